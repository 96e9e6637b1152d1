"""The posterior of a linear model with normal or flat priors, which needs no Markov chain.

Given sigma the coefficients are normal, and sigma's own posterior is a curve in one dimension.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from glmkit.arrays import Floats
from glmkit.inference.posterior import Student
from glmkit.models.bayes.density import from_support, to_support
from glmkit.models.bayes.likelihood import BatchLikelihood
from glmkit.models.bayes.priors import Prior
from glmkit.solvers.triangle import upper_factor

_NODES = 2001
_NEGLIGIBLE = 40.0  # A fall in the log density.


class Draws(NamedTuple):
    """A posterior: its mean, a root of its covariance, and draws with a row for each.

    Attributes:
        exact: Its distribution, if that is a normal or a t.
        is_chain: Whether the draws come from Markov chains. Otherwise they are independent.
    """

    mean: Floats
    root: Floats
    coef: Floats
    sigma: Floats
    sigma_mean: float
    method: str
    exact: Student | None = None
    is_chain: bool = False


@dataclass(frozen=True, eq=False)
class _Diagonal:
    """The model as independent readings, effect = gain z + sigma e, of origin + basis z.

    Attributes:
        precision: Of each z under the prior: 1, or 0 if that is flat.
        axes: The rotation that made the readings independent.
    """

    origin: Floats
    basis: Floats
    axes: Floats
    gains: Floats
    effects: Floats
    precision: float
    rss: float
    df: float

    @classmethod
    def of(cls, likelihood: BatchLikelihood, priors: Sequence[Prior]) -> _Diagonal:
        upper, width = likelihood.x.T[:-1], len(priors)
        origin = np.array([prior.centre for prior in priors])
        gaps, rest = (likelihood.y - likelihood.eta(origin))[:-1], likelihood.y[-1] ** 2
        if priors[0].is_flat:
            basis, axes = linalg.solve_triangular(upper, np.eye(width)), np.eye(width)
            return cls(origin, basis, axes, np.ones(width), gaps, 0, rest, likelihood.nobs - width)
        spreads = np.array([prior.spread for prior in priors])
        # With the longest columns first, priors of very different widths all keep their digits.
        order = np.argsort(-np.linalg.norm(upper * spreads, axis=0), kind="stable")
        left, gains, right = linalg.svd((upper * spreads)[:, order], lapack_driver="gesvd")
        axes = right.T[np.argsort(order)]
        basis, df = spreads[:, None] * axes, likelihood.nobs - width
        return cls(origin, basis, axes, gains, gaps @ left, 1, rest, df)

    def given(self, sigma: Floats) -> tuple[Floats, Floats]:
        """The means and SDs of z, with a row for each sigma."""
        total = self.gains**2 + self.precision * sigma[:, None] ** 2
        return self.gains * self.effects / total, sigma[:, None] / np.sqrt(total)

    def log_likelihood(self, sigma: Floats) -> Floats:
        """With the coefficients integrated out."""
        total = self.gains**2 + self.precision * sigma[:, None] ** 2
        readings = np.sum(np.log(total) + self.precision * self.effects**2 / total, axis=1)
        return -self.df * np.log(sigma) - (readings + self.rss / sigma**2) / 2


def conjugate_posterior(
    likelihood: BatchLikelihood,
    priors: Sequence[Prior],
    sigma: Prior | float,
    count: int,
    rng: np.random.Generator,
) -> Draws:
    """`likelihood` must be compressed. The draws are independent, and the moments are exact."""
    model = _Diagonal.of(likelihood, priors)
    if isinstance(sigma, Prior):
        grid, shares = _sigma_posterior(model, sigma)
        nodes = to_support(sigma, grid).values
        drawn = np.interp(rng.random(count), np.cumsum(shares) - shares / 2, grid)
        sigmas = to_support(sigma, drawn).values
    else:
        nodes, shares, sigmas = np.array([sigma]), np.ones(1), np.full(count, sigma)
    means, spreads = model.given(sigmas)
    z = means + spreads * (rng.standard_normal(means.shape) @ model.axes)
    means, spreads = model.given(nodes)
    centre = shares @ means
    parts = [np.diag(np.sqrt(shares @ spreads**2)), (means - centre) * np.sqrt(shares)[:, None]]
    root = model.basis @ upper_factor(np.vstack(parts)).T
    exact, method = None, "moments by quadrature over sigma"
    if not isinstance(sigma, Prior):
        exact, method = Student(root, math.inf, sigma), "exact (normal)"
    elif sigma.is_flat and not model.precision:
        scale = math.sqrt(model.rss / model.df)
        exact, method = (
            Student(scale * model.basis, model.df, scale),
            f"exact (t on {model.df:,.0f} df)",
        )
        root = exact.root * (exact.sd if model.df > 2 else math.nan)
    mean, coef = model.origin + model.basis @ centre, model.origin + z @ model.basis.T
    return Draws(mean, root, coef, sigmas, float(shares @ nodes), method, exact)


def _sigma_posterior(model: _Diagonal, prior: Prior) -> tuple[Floats, Floats]:
    """An even grid of sigma's unbounded coordinate over all its mass, and each node's share."""
    centre = from_support(prior, math.sqrt(model.rss / max(model.df, 1)))
    low, high = centre - 100, centre + 100
    for _ in range(4):
        grid = np.linspace(low, high, _NODES)
        sigma, slopes, _ = to_support(prior, grid)
        logs = model.log_likelihood(sigma) + prior.log_density(sigma) + np.log(slopes)
        logs = np.where(np.isfinite(logs), logs, -math.inf)
        (held,) = np.nonzero(logs >= logs.max() - _NEGLIGIBLE)
        low, high = grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, _NODES - 1)]
    shares = np.exp(logs - logs.max())
    return grid, shares / shares.sum()
