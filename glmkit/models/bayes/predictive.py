"""Predictions that average over the posterior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families.response_model import ResponseModel
from glmkit.inference.inversion import quantile
from glmkit.inference.posterior import Posterior, means_of
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import LinearPredictor

_COMPONENTS = 500


@dataclass(frozen=True, eq=False)
class PosteriorMean(LinearPredictor):
    """Under a curved link the posterior mean is not the mean at the coefficients' means."""

    posterior: Posterior

    def mean(self, x: BlockMatrix, block: Block) -> Floats:
        if self.model.link.name == "identity":
            return self.eta(x, block)
        means = np.empty(block.size)
        for rows, eta in self.posterior.eta_draws(self, x, block):
            means[rows] = means_of(self.model, eta).mean(axis=1)
        return means


@dataclass(frozen=True, eq=False)
class PosteriorPredictive(Predictive):
    """A new response follows a mixture of the family's distributions, one for each draw.

    Attributes:
        sigma: Its draws, which are 1 if the family has none.
        has_theta: Whether they stand for a negative binomial's 1 / sqrt(theta).
    """

    predictor: PosteriorMean
    sigma: Floats
    has_theta: bool

    def variance(self, x: BlockMatrix, block: Block, mean: Floats) -> Floats:
        if (exact := self.predictor.posterior.exact) is not None:
            return (exact.sigma * exact.sd) ** 2 / block.prior()
        variances = np.empty(block.size)
        for rows, eta in self.predictor.posterior.eta_draws(self.predictor, x, block):
            variances[rows] = self._variances(means_of(self.model, eta), self.sigma).mean(axis=1)
        return variances / block.prior()

    def bounds(
        self, x: BlockMatrix, block: Block, eta: Floats, se: Floats, critical: float
    ) -> tuple[Floats, Floats]:
        posterior, tail = self.predictor.posterior, float(special.ndtr(-critical))
        if (exact := posterior.exact) is not None:
            squares = (
                self.predictor.variances(exact.root)(x, block) + exact.sigma**2 / block.prior()
            )
            lower, upper = exact.summary(eta, np.sqrt(squares), 1 - 2 * tail)[:, 2:].T
            return lower, upper
        bounds, weights = np.empty((2, block.size)), block.prior()
        for rows, draws in posterior.eta_draws(self.predictor, x, block):
            bounds[:, rows] = self._quantiles(draws, weights[rows], tail)
        return bounds[0], bounds[1]

    def _quantiles(self, eta: Floats, weights: Floats, tail: float) -> list[Floats]:
        # Evenly spaced quantiles of eta stand for the draws, and far better than a sample would.
        count = min(max(_COMPONENTS, round(10 / tail)), eta.shape[1])
        ranks = ((np.arange(count) + 0.5) * eta.shape[1] / count).astype(np.intp)
        chosen = np.argsort(eta, axis=1, kind="stable")[:, ranks]
        model, sigma = self.model, self.sigma[chosen].T
        means = means_of(model, np.take_along_axis(eta, chosen, axis=1)).T
        means = np.clip(means, max(model.mean_range[0], -1e150), 1e150)
        means[means == 0] = 1e-150

        def cdf(y: Floats, rows: Integers) -> Floats:
            mu, scale, prior = means[:, rows], sigma[:, rows], weights[rows]
            if not self.has_theta:
                return _family_cdf(model, y, mu, scale, prior).mean(axis=0)
            events, theta = np.floor(y * prior + 1e-7), scale**-2
            inner = special.betainc(theta * prior, np.maximum(events, 0) + 1, theta / (theta + mu))
            return np.where(events < 0, 0, inner.mean(axis=0))

        low, centre, high = np.quantile(means, [0.16, 0.5, 0.84], axis=0)
        noise = np.sqrt(self._variances(centre, np.median(self.sigma, keepdims=True)) / weights)
        spread = np.hypot(noise, (high - low) / 2)
        return [quantile(cdf, p, model.family, centre, spread, weights) for p in (tail, 1 - tail)]

    def _variances(self, means: Floats, sigma: Floats) -> Floats:
        if self.has_theta:
            return means + (sigma * means) ** 2
        return sigma**2 * self.model.family.variance(means)


def _family_cdf(
    model: ResponseModel, y: Floats, means: Floats, sigma: Floats, weights: Floats
) -> Floats:
    """A family takes one dispersion, so each draw's goes in with the weights that it divides."""
    return model.family.cdf(y, means, 1.0, weights if model.family.discrete else weights / sigma**2)
