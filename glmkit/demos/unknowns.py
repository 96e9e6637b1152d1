"""Demos of a curve whose shape is unknown, and of values that are."""

from __future__ import annotations

from glmkit.demos.page import Page


def gp() -> None:
    """Gaussian-process regression of ozone on the weather."""
    page = Page("Gaussian-process regression")
    page.say("Ozone rises with heat and falls with wind, but not along straight lines.")
    page.let("air", 'gk.datasets.load("airquality").dropna()')
    line = page.let("line", 'gk.lm("Ozone ~ Temp + Wind", air)')
    curve = page.let("curve", 'gk.gp("Ozone ~ Temp + Wind", air)')
    page.show("curve.summary()")
    page.say(
        f"The plane's AIC is {line.aic:.1f}, and the process's is {curve.aic:.1f}. Far from the "
        "data, as on a day of 120 degrees, the prediction returns to the trend and its interval "
        "widens:"
    )
    page.show('curve.predict({"Temp": [70, 90, 120], "Wind": 8}, interval="confidence")')
    page.draw("gp-curve", 'curve.plot("fit", x="Temp")')


def impute() -> None:
    """Multiple imputation of the gaps in the air-quality data."""
    page = Page("Multiple imputation")
    page.let("air", 'gk.datasets.load("airquality")')
    page.let("formula", '"log(Ozone) ~ Solar.R + Temp * Wind"')
    dropped = page.let("dropped", "gk.lm(formula, air)")
    pooled = page.let("pooled", 'gk.lm(formula, air, missing="impute")')
    page.say(
        f"Only {dropped.nobs} of the {pooled.nobs} days are complete. The second fit fills the "
        f"gaps {pooled.m} times at random, and its errors include the spread of those fits."
    )
    page.show('gk.compare({"dropped": dropped, "imputed": pooled})')
    page.say("The share of each coefficient's information that the gaps cost:")
    page.show('pooled.tidy()[["df", "fmi"]].round(2)')
    page.draw("impute-curve", 'pooled.plot("fit", x="Temp")')
