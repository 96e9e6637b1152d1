"""Three examples from F. J. Hickernell's MATH 476 lecture notes (Illinois Tech)."""

from __future__ import annotations

from glmkit.demos.page import Page
from glmkit.tables import p_text


def anova() -> None:
    """One-way analysis of variance."""
    page = Page("One-way analysis of variance")
    page.say("Do three groups share one mean? First look at the groups.")
    page.let("data", 'gk.datasets.load("three_groups")')
    page.show('gk.group_summary("y ~ group", data)')
    page.say("C() makes the group numbers a factor, so that each group gets its own mean.")
    page.let("fit", 'gk.lm("y ~ C(group)", data)')
    table = page.show('fit.anova(type="one-way")')
    between, within = table.iloc[0], table.iloc[1]
    page.say(
        f"The total sum of squares splits into {between['sum_sq']:.4f} between the groups and "
        f"{within['sum_sq']:.4f} within them. Each over its df is a mean square. If the means were "
        f"equal, their ratio F would be near 1. It is {between['statistic']:.4f} "
        f"({p_text(between['p_value'])}), so they differ. But do groups 1 and 2?"
    )
    test = page.show('fit.linear_hypothesis("C(group)[T.2] = 0")').iloc[0]
    page.say(
        f"That coefficient is group 2's mean less group 1's. With F = {test['statistic']:.4f} "
        f"({p_text(test['p_value'])}) the data show no difference. To compare all pairs at once:"
    )
    page.show('gk.pairwise(fit, "group")')
    page.draw("anova-means", 'fit.plot("means")')
    page.draw("anova-pairs", 'gk.pairwise(fit, "group").plot()')


def admissions() -> None:
    """Logistic regression of admission on GRE and GPA."""
    page = Page("Logistic regression: graduate admissions")
    page.say("The applicants are simulated. The log-odds of admission are linear in their scores.")
    page.let("data", 'gk.datasets.load("admissions")')
    page.let("fit", 'gk.glm("admit ~ GRE + GPA", data, family="binomial")')
    page.show("fit.summary()")
    page.say(
        "An estimate is the change in log-odds for one more point, and z is the estimate over its "
        "standard error. Odds ratios are easier to read:"
    )
    ratios = page.show("fit.confint(exponentiate=True)")["estimate"]
    page.say(
        f"At equal GPA, one more GRE point multiplies the odds by {ratios['GRE']:.3f}. "
        "Does GPA add anything to GRE?"
    )
    test = page.show('gk.anova(fit.update(". ~ . - GPA"), fit)').iloc[1]
    page.say(
        f"It lowers the deviance by {test['statistic']:.3f} for one df "
        f"({p_text(test['p_value'])}), so it does. For two new applicants:"
    )
    page.let("new", '{"GRE": [300, 320], "GPA": [3.2, 3.8]}')
    page.show('fit.predict(new, interval="confidence")')
    page.say("If the probabilities are right, each bin's admitted share is near its fitted one:")
    page.show("gk.calibration(fit)")
    page.draw("admissions-curve", 'fit.plot("fit", x="GRE")')
    page.draw("admissions-calibration", 'fit.plot("calibration")')


def quadratic() -> None:
    """A quadratic curve, with and without its intercept."""
    page = Page("A quadratic curve")
    page.say(
        "These points are simulated about a parabola. The model is linear in its coefficients."
    )
    page.let("data", 'gk.datasets.load("quadratic")')
    fit = page.let("fit", 'gk.lm("y ~ I(x^2)", data)')
    page.show("fit.summary()")
    page.say(f"The curve explains {fit.r_squared:.1%} of the variation about the mean.")
    bounds = page.show("fit.confint()").loc["Intercept"]
    page.say(
        f"The intercept's interval, {bounds['lower']:.4f} to {bounds['upper']:.4f}, includes 0. "
        "Could the curve pass through the origin?"
    )
    origin = page.let("origin", 'gk.lm("y ~ 0 + I(x^2)", data)')
    test = page.show("gk.anova(origin, fit)").iloc[1]
    page.say(
        f"It could: F = {test['statistic']:.4f} ({p_text(test['p_value'])}). That model's "
        f"R-squared, {origin.r_squared:.4f}, is higher only because it is measured about zero. "
        "An interval for a new point is wider than one for the curve, as it includes the noise:"
    )
    page.show('fit.predict({"x": [1, 2]}, interval="confidence")')
    page.show('fit.predict({"x": [1, 2]}, interval="prediction")')
    page.draw("quadratic-pointwise", 'fit.plot("fit")')
    page.draw("quadratic-simultaneous", 'fit.plot("fit", simultaneous=True)')
    page.draw("quadratic-ellipse", 'fit.plot("ellipse")')
    page.draw("quadratic-diagnostics", "fit.plot()")
