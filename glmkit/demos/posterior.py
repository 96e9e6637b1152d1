"""The demo of Bayesian regression."""

from __future__ import annotations

from glmkit.demos.page import Page


def bayes() -> None:
    """A posterior where maximum likelihood has no answer."""
    page = Page("Bayesian regression")
    page.say("With a flat prior, a linear model's credible intervals are those of least squares.")
    page.let("cars", 'gk.datasets.load("cars")')
    page.show('gk.bayes("dist ~ speed", cars, prior="flat").confint()')
    page.say(
        "In the endometrial data every patient with NV = 1 has a high grade, so the maximum "
        "likelihood estimate for NV is infinite. A weak prior gives it a posterior:"
    )
    page.let("data", 'gk.datasets.load("endometrial")')
    fit = page.let("fit", 'gk.bayes("HG ~ NV + PI + EH", data, "binomial")')
    page.show("fit.summary()")
    lower, upper = fit.confint().loc["NV", ["lower", "upper"]]
    page.say(
        f"The data set the lower bound of {lower:.1f}, but the upper one of {upper:.1f} comes from "
        "the prior. The chance that NV more than doubles the odds, and the average changes in risk:"
    )
    page.show('fit.probability("NV > 0.693")')
    page.show("gk.marginal_effects(fit)")
    page.draw("bayes-posterior", 'fit.plot("posterior")')
