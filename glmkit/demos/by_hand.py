"""Demos that work a formula by hand, beside the call that gives its result."""

from __future__ import annotations

from glmkit.demos.page import Page
from glmkit.tables import p_text


def sums() -> None:
    """A fit from X'X by the square-root method, and its reductions."""
    page = Page("Computing from sums")
    page.say("A few sums hold all that least squares needs of 50 cars' stopping distances.")
    page.let("xtx", "[[50, 770], [770, 13228]]")
    page.let("xty", "[2149, 38482]")
    page.let("names", '["Intercept", "speed"]')
    page.let("fit", "gk.lm_from_crossproducts(xtx, xty, 124903, 50, names=names)")
    page.say(
        "The square-root method finds the triangle T with T'T = X'X, and t with T't = X'y. "
        "Then Tb = t gives the coefficients, from the last up."
    )
    page.show("fit.triangular.T.assign(t=fit.triangular.t, b=fit.coef).round(3)")
    page.say(
        "Each t squared is what its column takes off the sum of squares, after the columns before "
        "it. So the last is R(speed | Intercept), and what is left of y'y is the error:"
    )
    page.show("(fit.triangular.t ** 2).round(1).tolist()")
    page.show('gk.reduction_table(fit, "speed = 0")')
    page.say("Sums of deviations from the means are smaller, and with the means give the same fit:")
    page.let("means", '{"x_means": [15.4], "y_mean": 42.98, "names": ["speed"]}')
    page.let("again", "gk.lm_from_crossproducts([[1370]], [5387.4], 32538.98, 50, **means)")
    page.show("again.confint()")
    page.draw("sums-ellipse", 'fit.plot("ellipse")')


def diagnostics() -> None:
    """A GLM's deviance, leverage, Cook's distance and variance inflation."""
    page = Page("Checking a generalised linear model")
    page.say("Do days absent from school follow a Poisson model?")
    page.let("data", 'gk.datasets.load("quine")')
    fit = page.let("fit", 'gk.glm("Days ~ Eth + Sex + Age + Lrn", data, family="poisson")')
    deviance = page.show("gk.goodness_of_fit(fit)").iloc[0]
    page.say(
        "Each statistic is a sum of squared residuals, and if the model holds it is near its df. "
        f"The deviance is {fit.deviance / fit.df_resid:.1f} times that "
        f"({p_text(deviance['p_value'])}). Is one row to blame?"
    )
    page.let("rows", 'fit.influence()[["leverage", "std_pearson", "cooks_d"]]')
    worst = page.show('rows.nlargest(3, "cooks_d").round(4)').iloc[0]
    h, r = worst["leverage"], worst["std_pearson"]
    page.say(
        "A residual is standardised by the root of 1 - h, where h is its leverage. With p "
        "coefficients, Cook's distance is its square times h / (1 - h) / p. For the first row:"
    )
    page.show(f"round({r} ** 2 * {h} / (1 - {h}) / {fit.rank}, 2)")
    page.say(
        "That row matters, but it is not alone: the counts vary too much throughout. "
        "Last, the variance inflation, which in a GLM uses the weighted columns. Age and learning "
        "speed blur each other a little:"
    )
    page.show("gk.vif(fit)")
    page.draw("diagnostics-panels", "fit.plot()")
