"""A maximum-likelihood fit with any error density, fitted again under a hypothesis."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.threads import single_blas_thread
from glmkit.errors import ConvergenceWarning, warn
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.restrictions import Hypothesis
from glmkit.models.mle.density import Density
from glmkit.models.mle.solver import Maximum, maximise, score_statistic


@dataclass(frozen=True, eq=False)
class DensityRefit:
    """Maximises on the hypothesis's subspace, sigma included, and remembers what is in use.

    Attributes:
        x: The columns that aren't aliased, with each row times the root of its weight.
        residuals: The full fit's, likewise.
        working: The full fit's working coefficients.
    """

    density: Density
    coordinates: Coordinates
    x: Floats
    residuals: Floats
    working: Floats
    full: Maximum
    _fitted: WeakKeyDictionary[Hypothesis, tuple[float, Floats | None]] = field(
        default_factory=WeakKeyDictionary
    )

    def excess(self, hypothesis: Hypothesis) -> float:
        return 2 * (self.full.loglik - self._fit(hypothesis)[0])

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        u = self._fit(hypothesis)[1]
        if u is None:
            return math.nan
        # At a corner of the density the null model's own score isn't zero, so it is taken off.
        wide, narrow = (self._restricted(one)[0] for one in (within, hypothesis))
        return score_statistic(self.density, wide, u) - score_statistic(self.density, narrow, u)

    def _restricted(self, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
        """The free columns, and the residuals at one point of the hypothesis."""
        space = hypothesis.within(self.coordinates.space, self.coordinates)
        kept = self.coordinates.triangle.kept
        gap = self.working - space.point(self.working[space.free])
        free = space.lift(np.eye(len(space.free)))
        return self.x @ free[kept], self.residuals + self.x @ gap[kept]

    def _fit(self, hypothesis: Hypothesis) -> tuple[float, Floats | None]:
        """The log-likelihood and the standardised residuals."""
        if not hypothesis.df:
            return self.full.loglik, self.residuals / self.full.sigma
        if hypothesis not in self._fitted:
            self._fitted[hypothesis] = self._solve(*self._restricted(hypothesis))
        return self._fitted[hypothesis]

    def _solve(self, x: Floats, y: Floats) -> tuple[float, Floats | None]:
        with single_blas_thread():
            found = maximise(self.density, x, y, self.residuals)
        if found is None:
            return -math.inf, None
        if not found.converged or found.loglik > self.full.loglik + 1e-4:
            warn(
                ConvergenceWarning(
                    "A refit under the null hypothesis did not converge, or passed the full fit's "
                    "likelihood, so its statistic is unsafe. Compare with test='wald'."
                )
            )
        return found.loglik, (y - x @ found.coef) / found.sigma
