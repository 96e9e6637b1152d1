"""Predictions for the rows of a block, with confidence or prediction intervals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.rows import side_by_side
from glmkit.design.storage import Storage
from glmkit.design.whitening import squared_lengths
from glmkit.errors import GlmkitError, check_choice, check_fraction
from glmkit.families.continuous import Gaussian
from glmkit.families.response_model import ResponseModel
from glmkit.inference import distributions
from glmkit.inference.estimate import Estimate
from glmkit.inference.residuals import PerRow

COLUMNS = ["fit", "se", "lower", "upper"]
_NODES = 15
_RATIOS = (0.03, 0.7, 3.0, 10.0, 40.0)


@dataclass(frozen=True)
class Request:
    """The options of `predict()` that say what to compute."""

    interval: str | None = None
    level: float = 0.95
    scale: str = "response"
    simultaneous: bool = False
    method: str = "link"

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, (None, "confidence", "prediction"))
        check_fraction("level", self.level)
        check_choice("scale", self.scale, ("response", "link"))
        check_choice("simultaneous", self.simultaneous, (True, False))
        check_choice("method", self.method, ("link", "delta"))
        if self.interval is None and self.simultaneous:
            raise GlmkitError("simultaneous widens an interval: add interval='confidence'.")
        if self.method == "delta" and self.interval != "confidence":
            raise GlmkitError("method='delta' is for interval='confidence'.")

    @property
    def title(self) -> str:
        band = "simultaneous " if self.simultaneous else ""
        return (
            f"Predictions with {band}{distributions.percent(self.level)} {self.interval} intervals"
        )


def predictor(
    request: Request, estimate: Estimate, storage: Storage, model: ResponseModel, dispersion: float
) -> PerRow:
    """A function that gives a block's predictions: a vector, or the columns of `COLUMNS`."""
    coef, df = estimate.working, estimate.df
    on_link = request.scale == "link"
    if request.interval is None:
        return lambda x, block: (
            linear_predictor(x, block, coef)
            if on_link
            else model.mean(linear_predictor(x, block, coef))
        )

    variances = squared_lengths(storage, estimate.root)
    critical = distributions.critical_value((1 - request.level) / 2, df)
    if request.simultaneous:
        rank = max(estimate.root.shape[1], 1)
        critical = distributions.scheffe_multiplier(request.level, rank, df)
    is_linear = isinstance(model.family, Gaussian) and model.link.name == "identity"
    if request.interval == "prediction" and not is_linear:
        if on_link:
            raise GlmkitError("A prediction interval is for the response: use scale='response'.")
        # A family without a distribution refuses now, and not later on a cluster.
        model.family.cdf(np.ones(1), np.full(1, 0.5), 1.0, np.ones(1))

    def compute(x: BlockMatrix, block: Block) -> Floats:
        eta, eta_se = linear_predictor(x, block, coef), np.sqrt(variances(x))
        fit = eta if on_link else model.mean(eta)
        se = eta_se if on_link else eta_se * np.abs(model.link.derivative(eta))
        if request.interval == "prediction":
            se = np.sqrt(se**2 + dispersion * model.family.variance(fit) / block.prior())
        if is_linear or on_link or request.method == "delta":
            bounds = fit - critical * se, fit + critical * se
        elif request.interval == "confidence":
            bounds = _mapped(model, eta, critical * eta_se)
        else:
            # The normal tail at t's critical value: wider, for an estimated dispersion.
            tail = float(special.ndtr(-critical))
            bounds = _response_bounds(model, eta, eta_se, dispersion, block.prior(), tail)
        return side_by_side(fit, se, *bounds)

    return compute


def _inside(model: ResponseModel, eta: Floats, trial: Floats) -> Floats:
    """Trial predictors, stopped at the ends of the range and at the inverse link's pole."""
    low, high = model.eta_range
    if model.link.name == "inverse":
        trial = np.where(trial * eta > 0, trial, np.copysign(0, eta))
    return np.where(trial <= low, low + 0.0, np.minimum(trial, high))


def _mapped(model: ResponseModel, eta: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """An interval on the link scale, carried to the mean by a link that rises or falls."""
    ends = [model.mean(_inside(model, eta, eta + sign * margin)) for sign in (-1, 1)]
    return np.minimum(*ends), np.maximum(*ends)


def _response_bounds(
    model: ResponseModel, eta: Floats, se: Floats, dispersion: float, weights: Floats, tail: float
) -> tuple[Floats, Floats]:
    """Quantiles of a new response. NaN where the mean is out of range or the weight is 0."""
    mu, (least, most) = model.mean(eta), model.family.mean_range
    noise = np.sqrt(dispersion * model.family.variance(mu) / weights)
    doubt = se * np.abs(model.link.derivative(eta))
    valid = np.isfinite(mu + noise + doubt) & (least <= mu) & (mu <= most)
    # Rows go by grade, so that one far outside the data doesn't make every row costly.
    grades = np.searchsorted(_RATIOS[:-1], doubt / noise)
    bounds = np.full((2, len(eta)), np.nan)
    for grade in np.unique(grades[valid]):
        rows = valid & (grades == grade)
        cdf = _predictive_cdf(model, eta[rows], se[rows], dispersion, weights[rows], _RATIOS[grade])
        spread = np.hypot(noise[rows], doubt[rows])
        for side, chance in enumerate((tail, 1 - tail)):
            bounds[side, rows] = _quantile(cdf, chance, model, mu[rows], spread, weights[rows])
    return bounds[0], bounds[1]


def _predictive_cdf(
    model: ResponseModel, eta: Floats, se: Floats, dispersion: float, weights: Floats, ratio: float
) -> Callable[[Floats], Floats]:
    """The response's cdf, averaged over the normal uncertainty of eta.

    `ratio` bounds the mean's error over the response's. Where it is large, the integrand is
    nearly a step.
    """
    if ratio < 1:
        nodes, shares = np.polynomial.hermite_e.hermegauss(3 if ratio == _RATIOS[0] else _NODES)
    else:
        nodes = np.linspace(-6, 6, math.ceil(16 * ratio) + 25)
        shares = np.exp(-(nodes**2) / 2)
    means = model.mean(_inside(model, eta, eta + nodes[:, None] * se))
    means = np.clip(means, np.maximum(model.mean_range[0], -1e150), min(model.mean_range[1], 1e150))
    means, shares = np.where(means == 0, 1e-150, means), shares / shares.sum()
    return lambda y: shares @ model.family.cdf(y, means, dispersion, weights)


def _quantile(
    cdf: Callable[[Floats], Floats],
    chance: float,
    model: ResponseModel,
    fit: Floats,
    se: Floats,
    weights: Floats,
) -> Floats:
    """The least response at which the cdf reaches `chance`, by bisection on all rows at once."""
    family = model.family
    least, most = family.mean_range
    grain = 1 / weights if family.discrete else 0.0
    reach = np.where(se + grain > 0, 3 * se + grain, np.nan)
    low, high = fit - reach, fit + reach
    for _ in range(200):
        too_high, too_low = cdf(low) >= chance, cdf(high) < chance
        if not (too_high | too_low).any():
            break
        reach = 4 * reach
        low, high = np.where(too_high, fit - reach, low), np.where(too_low, fit + reach, high)
    low, high = np.maximum(low, least - grain), np.minimum(np.where(too_low, np.inf, high), most)
    for _ in range(200):
        if not (
            high - low > np.maximum(grain / 2, 1e-9 * np.maximum(np.abs(high), 1e-9 * se))
        ).any():
            break
        middle = (low + high) / 2
        reached = cdf(middle) >= chance
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    if family.discrete:
        return np.floor(high * weights + 1e-7) / weights
    return np.where(low == least, least, high)
