"""Predictions of y itself from a normal linear model of log(y)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.rows import side_by_side
from glmkit.errors import FitError, shorten
from glmkit.families.links import Log
from glmkit.inference import distributions
from glmkit.inference.back_transform import (
    BackTransform,
    Linear,
    arithmetic_text,
    back_transform,
    count_columns,
)
from glmkit.inference.contract import Fitted, need
from glmkit.inference.predictor import PerRow


def note(fitted: Fitted[Any]) -> str:
    """Says whose mean it is: that of y after log(y + 1), but that of y / n after log(y / n)."""
    name = arithmetic_text(_logarithm(fitted)[0].inner) or "what is inside the logarithm"
    return f"fit is the mean of {name}, not its median, if the errors are normal."


def lognormal_predictions(fitted: Fitted[Any], interval: str | None, level: float) -> PerRow:
    """exp(eta + sigma^2 / 2), or with an interval the columns `fit, se, lower, upper`."""
    undo = lognormal(fitted, interval, level)
    predictor, dispersion = fitted.predictor, need(fitted.glm).dispersion
    variances = predictor.full_variances(fitted.estimate.root, dispersion)

    def compute(x: BlockMatrix, block: Block) -> Floats:
        variance = variances(x, block) if interval else np.zeros(block.size)
        return undo(predictor.eta(x, block), variance, dispersion / block.prior())

    return compute


def lognormal(
    fitted: Fitted[Any], interval: str | None, level: float
) -> Callable[[Floats, Floats, Floats], Floats]:
    """The same from eta, its variance, and the variance of the logarithm about it."""
    (back, rate), df = _logarithm(fitted), fitted.df_resid
    tail = (1 - level) / 2
    critical = distributions.critical_value(tail, df)
    # How far sigma^2's own interval reaches below and above it, as shares of it.
    reach = np.abs(df / special.chdtri(df, [tail, 1 - tail]) - 1)
    below, above = reach if rate > 0 else reach[::-1]

    def undo(eta: Floats, variance: Floats, noise: Floats) -> Floats:
        shift = rate * noise / 2
        mean = back.apply(eta + shift)
        if interval is None:
            return mean
        # The mean less any constant that was added before the logarithm.
        size = np.abs(mean - back.apply(np.full(1, -rate * math.inf)))
        relative = rate**2 * (variance + 2 * shift**2 / df)
        if interval == "prediction":
            margin = critical * np.sqrt(variance + noise)
            low, high = eta - margin, eta + margin
            relative = relative + np.expm1(rate**2 * noise)
        else:
            # Eta and sigma^2 are independent, so on each side their margins add in squares.
            margin = critical * np.sqrt(variance)
            low = eta + shift - np.hypot(margin, shift * below)
            high = eta + shift + np.hypot(margin, shift * above)
        ends = back.apply(low), back.apply(high)
        return side_by_side(mean, size * np.sqrt(relative), np.minimum(*ends), np.maximum(*ends))

    return undo


def _logarithm(fitted: Fitted[Any]) -> tuple[BackTransform, float]:
    """What undoes the response's logarithm, and the natural log's change for one unit of it."""
    if not fitted.is_least_squares:
        raise FitError(
            f"scale='original' is for lm() of log(y), but this is {fitted.report.kind}. "
            "A GLM with link='log' predicts the mean of y as it is."
        )
    if fitted.sandwich is not None and fitted.sandwich.is_robust:
        raise FitError(
            "The mean of y rests on the model's own variance, which the "
            f"{fitted.sandwich.label} covariance gives up. Use the fit before with_vcov(), or "
            "glm() of y with link='log'."
        )
    back = back_transform(fitted.recipe.parsed.response.tree)
    links = [step.link for step in back.steps]
    curved = [link for link in links if not isinstance(link, Linear)]
    if len(curved) != 1 or not isinstance(curved[0], Log) or not count_columns(back.inner):
        raise FitError(
            "scale='original' undoes a logarithm in the formula, as in log(y) ~ x, but the "
            f"response is {shorten(fitted.recipe.response.name)}. Leave scale out, or fit y "
            "itself with glm() and a link."
        )
    outer = links[: links.index(curved[0])]
    return back, 1 / math.prod(link.factor for link in outer if isinstance(link, Linear))
