"""The distribution of a new response, allowing for the error in its mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.threads import single_blas_thread
from glmkit.families.response_model import ResponseModel
from glmkit.inference.mixture import RATIOS, Mixture, moments


@dataclass(frozen=True, eq=False)
class Predictive:
    """A new response follows the model's family about its mean."""

    model: ResponseModel
    dispersion: float
    takes_weights: ClassVar[bool] = True  # Whether a row's weight changes its distribution.

    def about(self, coef: Floats, root: Floats, dispersion: float) -> Predictive:
        """The same distribution at another estimate. `coef` and `root` include any nuisance."""
        return replace(self, dispersion=dispersion)

    def check(self) -> None:
        """Let a family without a distribution refuse now, and not later on a cluster."""
        self.model.family.cdf(np.ones(1), np.full(1, 0.5), 1.0, np.ones(1))

    def variance(self, x: BlockMatrix, block: Block, mean: Floats) -> Floats:
        """The response's own variance, without that of the estimated mean."""
        return self.dispersion * self.model.family.variance(mean) / block.prior()

    def bounds(
        self, x: BlockMatrix, block: Block, eta: Floats, se: Floats, critical: float
    ) -> tuple[Floats, Floats]:
        """The lower and upper quantiles, where eta has this standard error."""
        # The normal tail at t's critical value: wider, for an estimated dispersion.
        tail = float(special.ndtr(-critical))
        with single_blas_thread():  # The products are small, and threads would only wait.
            return _response_bounds(self.model, eta, se, self.dispersion, block.prior(), tail)


def _response_bounds(
    model: ResponseModel, eta: Floats, se: Floats, dispersion: float, weights: Floats, tail: float
) -> tuple[Floats, Floats]:
    """Quantiles of a new response. NaN where the mean is out of range or the weight is 0."""
    mu, noise, mean_se = moments(model, eta, se, dispersion, weights)
    least, most = model.family.mean_range
    valid = (
        np.isfinite(mu + noise + mean_se) & (least <= mu) & (mu <= most) & (model.slack(eta) >= 0)
    )
    # Rows go by grade, so that one far outside the data doesn't make every row costly.
    grades = np.searchsorted(RATIOS[:-1], mean_se / noise)
    bounds = np.full((2, len(eta)), np.nan)
    for grade in np.flatnonzero(np.bincount(grades[valid])):
        rows = np.flatnonzero(valid & (grades == grade))
        for side, chance in enumerate((tail, 1 - tail)):
            mixture = Mixture(model, dispersion, chance, RATIOS[grade])
            bounds[side, rows] = mixture.quantiles(eta[rows], se[rows], weights[rows])
    return bounds[0], bounds[1]
