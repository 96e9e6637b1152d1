"""A maximum-likelihood fit with any error density, fitted again under a hypothesis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.threads import single_blas_thread
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit, Refit
from glmkit.models.in_memory import Groundwork
from glmkit.models.mle.density import Density
from glmkit.models.mle.solver import Maximum, maximise, score_statistic


def weighted_rows(ground: Groundwork) -> tuple[Floats, Floats]:
    """The columns that aren't aliased and the response, each row times the root of its weight."""
    x, y, weights = ground.arrays(copies=5, spare=52)
    root = np.sqrt(weights)
    return x * root[:, None], y * root


@dataclass(frozen=True, eq=False)
class DensityRefit(Refit):
    """Maximises on the hypothesis's subspace, sigma included.

    Attributes:
        working: The full fit's working coefficients.
        residuals: Its residuals, each times the root of the row's weight.
    """

    density: Density
    ground: Groundwork
    full: Maximum
    working: Floats
    residuals: Floats

    @property
    def unit(self) -> float:
        return self.full.sigma * self.density.spread

    def solve(self, hypothesis: Hypothesis) -> NullFit:
        """The point of the result is the standardised residuals."""
        x, y = self._restricted(hypothesis)
        with single_blas_thread():
            found = maximise(self.density, x, y, self.residuals)
        if found is None:
            return NullFit(math.inf)
        # To pass the full fit's likelihood shows that one of the two isn't the maximum.
        converged = found.converged and found.loglik <= self.full.loglik + 1e-4
        u = (y - x @ found.coef) / found.sigma
        return NullFit(2 * (self.full.loglik - found.loglik), u, converged)

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        u = self.null_fit(hypothesis).point if hypothesis.df else self.residuals / self.full.sigma
        if u is None:
            return math.nan
        # At a corner of the density the null model's own score isn't zero, so it is taken off.
        wide, narrow = (self._restricted(one)[0] for one in (within, hypothesis))
        return score_statistic(self.density, wide, u) - score_statistic(self.density, narrow, u)

    def _restricted(self, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
        """The free columns, and the residuals at one point of the hypothesis."""
        coordinates, (x, _) = self.ground.coordinates, weighted_rows(self.ground)
        space, kept = hypothesis.within(coordinates.space, coordinates), coordinates.triangle.kept
        gap = self.working - space.point(self.working[space.free])
        free = space.lift(np.eye(len(space.free)))
        return x @ free[kept], self.residuals + x @ gap[kept]
