"""Demos that set one method beside another."""

from __future__ import annotations

import math

import numpy as np

from glmkit import Table, lm
from glmkit.demos.page import Page
from glmkit.errors import FitError
from glmkit.solvers.least_squares import METHODS
from glmkit.tables import p_text


def constraints() -> None:
    """Constrained least squares."""
    page = Page("Constrained least squares")
    page.say("If a trunk is a cone, its volume goes as the girth squared times the height.")
    page.let("trees", 'gk.datasets.load("trees")')
    free = page.let("free", 'gk.lm("log(Volume) ~ log(Girth) + log(Height)", trees)')
    test = page.show('free.linear_hypothesis("log(Girth) = 2, log(Height) = 1")').iloc[0]
    page.say(
        f"The data allow that ({p_text(test['p_value'])}). A weaker claim is that the powers add "
        "up to 3, as for any solid. Impose it:"
    )
    tied = page.let("tied", 'free.update(constraints="log(Girth) + log(Height) = 3")')
    page.show("tied.summary()")
    page.say(
        f"The constraint returns one df to the residuals, and the standard error for height falls "
        f"from {free.se.iloc[2]:.3f} to {tied.se.iloc[2]:.3f}. Its cost in fit:"
    )
    page.show("gk.anova(tied, free)")
    page.draw("constraints-ellipse", 'free.plot("ellipse")')


def ridge() -> None:
    """Collinearity and the ridge trace on Longley's data."""
    page = Page("Collinearity and ridge regression")
    page.say("Longley's six economic series rise together, so their effects are hard to part.")
    page.let("data", 'gk.datasets.load("longley")')
    page.let("fit", 'gk.lm("Employed ~ .", data)')
    inflation = page.show("gk.vif(fit)")["vif"]
    page.say(
        f"The variance for {inflation.idxmax()} is {inflation.max():,.0f} times what it would be "
        "with uncorrelated columns. The small eigenvalues show which columns are to blame:"
    )
    page.show("gk.collinearity(fit)")
    page.say("Ridge regression accepts some bias for less variance. Its trace, as a table:")
    shrunk = page.let("shrunk", 'gk.ridge("Employed ~ .", data)')
    page.let("path", "shrunk.path([0, 1e-4, 1e-3, 1e-2, 0.1, 1])")
    page.show('path[["effective_df", "gcv", "GNP", "Population", "Year"]].round(4)')
    page.say(
        f"Small penalties already change some signs. Generalised cross-validation picks "
        f"{shrunk.penalty:.2g}."
    )
    page.say("Were its estimates the truth, the error would split into variance and bias:")
    page.let("grid", "[10 ** (k / 10) for k in range(-60, -24)]")
    page.show("shrunk.mse(shrunk.coef, 0.3)")
    page.draw("ridge-trace", 'shrunk.plot("trace")')
    page.draw("ridge-error", "shrunk.mse(shrunk.coef, 0.3, penalties=grid).plot()")


def factorisations() -> None:
    """The accuracy of the least-squares algorithms on an ill-conditioned design."""
    page = Page("Six ways to solve one ill-conditioned problem")
    degree, x = 7, np.arange(21.0)
    # Alternating binomial coefficients are orthogonal to every polynomial of lower degree.
    residuals = [(-1) ** k * math.comb(len(x) - 1, k) for k in range(len(x))]

    def error(method: str, degree: int) -> float:
        data = {"x": x, "y": np.polyval(np.ones(degree + 1), x) + residuals}
        fit = lm(f"y ~ poly(x, {degree}, raw=TRUE)", data, method=method)
        return float((fit.coef - 1).abs().max())

    page.say(
        f"The model is y ~ poly(x, {degree}, raw=TRUE) at x = 0 to {x[-1]:.0f}. The response is "
        "built so that every least-squares coefficient is exactly 1, which shows each algorithm's "
        "rounding error."
    )
    errors = np.array([error(name, degree) for name in METHODS])
    columns = {"largest_error": errors, "digits": np.floor(-np.log10(np.maximum(errors, 1e-15)))}
    print(Table(columns, METHODS, title="lm(method=...)"))
    page.say(
        "cholesky and lu work on X'X, whose condition number is the square of X's. qr, "
        "gram_schmidt and svd work on X itself. auto refines its answer with residuals computed "
        "in twice the precision."
    )
    page.keep("errors", Table(columns, METHODS))
    page.draw(
        "factorisations-digits",
        'errors.plot.barh(y="digits", title="Correct digits", legend=False, figsize=(9, 4)).figure',
    )
    try:
        error("cholesky", degree + 2)
    except FitError as refusal:
        page.say(f"At degree {degree + 2}, {refusal}")


def tests() -> None:
    """Likelihood-ratio, Wald and score tests side by side."""
    page = Page("Likelihood-ratio, Wald and score tests")
    page.say(
        "Wald's test needs only the full fit, and the score test only the fit under the null. "
        "The likelihood ratio compares the two. Near the estimate they agree:"
    )
    page.let("data", 'gk.datasets.load("admissions")')
    page.let("fit", 'gk.glm("admit ~ GRE + GPA", data, family="binomial")')
    page.show('fit.linear_hypothesis("GPA = 1", test="all")')
    page.say("Further from it the log-likelihood is no longer a parabola, and they part:")
    far = page.show('fit.linear_hypothesis("GRE = GPA = 0", test="all")')["statistic"]
    page.say(
        f"Here they run from {far.min():.2f} ({far.idxmin()}) to {far.max():.2f} ({far.idxmax()}). "
        "No order holds in general. In small samples, trust the likelihood ratio most."
    )
    page.draw("tests-ellipse", 'fit.plot("ellipse")')


def counts() -> None:
    """From Poisson to negative binomial regression."""
    page = Page("From Poisson to negative binomial")
    page.say("A Poisson model of days absent from school says that the variance is the mean.")
    page.let("data", 'gk.datasets.load("quine")')
    poisson = page.let("poisson", 'gk.glm("Days ~ Eth + Sex + Age + Lrn", data, family="poisson")')
    test = page.show("gk.overdispersion_test(poisson)").iloc[0]
    page.say(
        f"The variance is far larger ({p_text(test['p_value'])}), so the Poisson's standard errors "
        "are too small. The negative binomial's variance is mu + mu^2 / theta:"
    )
    wider = page.let("wider", 'poisson.update(family="negative_binomial")')
    page.show("gk.compare(poisson, wider)")
    growth = (wider.se / poisson.se).mean()
    page.say(
        f"With theta = {wider.family.theta:.3f}, the AIC falls by {poisson.aic - wider.aic:,.0f}. "
        f"The estimates move little, but their errors grow {growth:.1f}-fold."
    )
    page.draw("counts-poisson-qq", 'poisson.plot("qq")')
    page.draw("counts-negative-binomial-qq", 'wider.plot("qq")')


def robust() -> None:
    """Least squares against robust and quantile fits."""
    page = Page("Least squares, robust and quantile regression")
    page.say("A few of these runs of a chemical plant don't follow the rest.")
    page.let("data", 'gk.datasets.load("stackloss")')
    page.let("squares", 'gk.lm("stack.loss ~ .", data)')
    resistant = page.let("resistant", 'gk.rlm("stack.loss ~ .", data, method="mm")')
    page.let("median", 'gk.rq("stack.loss ~ .", data, tau=0.5, se="ker")')
    page.show("gk.compare(squares, resistant, median)")
    doubted = resistant.robust_weights.nsmallest(2)
    page.say(
        f"The robust fit gives rows {doubted.index[0]} and {doubted.index[1]} weights of "
        f"{doubted.iloc[0]:.2f} and {doubted.iloc[1]:.2f}, while least squares bends towards them. "
        "Quantile regression also shows how a whole distribution shifts:"
    )
    page.let("engel", 'gk.datasets.load("engel")')
    page.show('gk.rq("foodexp ~ income", engel, tau=[0.1, 0.5, 0.9])')
    page.say("The slope rises with tau: richer households vary more in what they spend on food.")
    page.draw("robust-qq", 'resistant.plot("qq")')
    page.draw(
        "robust-quantiles", 'gk.rq("foodexp ~ income", engel, tau=[0.1, 0.3, 0.5, 0.7, 0.9]).plot()'
    )
