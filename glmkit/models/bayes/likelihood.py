"""The log-likelihood of many parameter vectors at once, which is what makes sampling quick."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.families import Gaussian, NegativeBinomial, Poisson
from glmkit.families.links import Log, Logit
from glmkit.families.response_model import ResponseModel
from glmkit.solvers.triangle import upper_factor

_CELLS = 2**15  # Rows times parameter vectors in one step, so that the work stays in the cache.
_ROWS = 2**12


class LogLikelihood(NamedTuple):
    """For each parameter vector: the value, and its slopes in the coefficients and in log sigma."""

    value: Floats
    score: Floats
    sigma_score: Floats


@dataclass(frozen=True, eq=False)
class BatchLikelihood:
    """A GLM's likelihood, up to a constant.

    Attributes:
        x: A row for each column of the design.
        mass: The weights times freq.
        block: The data's own rows, which `x` and `y` may stand for in fewer.
    """

    model: ResponseModel
    x: Floats
    y: Floats
    mass: Floats
    offset: Floats | None
    block: Block

    @classmethod
    def of(cls, model: ResponseModel, x: Floats, block: Block) -> BatchLikelihood:
        mass = np.ones(block.size) if block.mass is None else block.mass
        return cls(model, np.ascontiguousarray(x.T), block.y, mass, block.offset, block)

    @cached_property
    def nobs(self) -> float:
        return self.block.total(np.ones(self.block.size))

    @property
    def has_theta(self) -> bool:
        """Whether sigma stands for a negative binomial's theta, as 1 / sqrt(theta)."""
        return isinstance(self.model.family, NegativeBinomial) and self.model.family.theta is None

    def eta(self, coef: Floats, rows: slice = slice(None)) -> Floats:
        eta = coef @ self.x[:, rows]
        return eta if self.offset is None else eta + self.offset[rows]

    def evaluate(self, coef: Floats, sigma: Floats, *, slopes: bool) -> LogLikelihood:
        """`coef` has a row for each vector. The value isn't finite where a mean is out of range."""
        total = LogLikelihood(np.zeros(len(coef)), np.zeros(coef.shape), np.zeros(len(coef)))
        count = max(_CELLS // min(len(self.y), _ROWS), 1)
        for first in range(0, len(self.y), _ROWS):
            rows = slice(first, first + _ROWS)
            for start in range(0, len(coef), count):
                some = slice(start, start + count)
                eta = self.eta(coef[some], rows)
                value, score, sigma_score = self._rows(eta, sigma[some], rows, slopes)
                if self.model.is_bounded:
                    value = np.where(self.model.slack(eta).min(axis=1) > 0, value, -math.inf)
                total.value[some] += value
                if slopes:
                    total.score[some] += (score * self.mass[rows]) @ self.x[:, rows].T
                    total.sigma_score[some] += sigma_score
        if self.has_theta or not self.model.family.fixed_dispersion:
            total.value[:] += self._normaliser(sigma)
            if slopes:
                above, below = (self._normaliser(sigma * math.exp(h)) for h in (1e-4, -1e-4))
                total.sigma_score[:] += (above - below) / 2e-4
        return total

    def information(self, coef: Floats, sigma: float) -> tuple[Floats, float]:
        """The expected information of each row's eta, and roughly that of log sigma."""
        eta = self.eta(coef)
        if not self.has_theta:
            unit = self.model.contributions(self.y, eta).information
            return self.mass * unit / sigma**2, 2 * self.nobs
        mu = self.model.link.inverse(eta)
        extra = mu * sigma**2  # The variance beyond the Poisson's, as a multiple of that.
        unit = self.model.link.derivative(eta) ** 2 / (np.maximum(mu, 1e-300) * (1 + extra))
        return self.mass * unit, 2 * float(self.mass @ (extra / (1 + extra)) ** 2)

    def _rows(self, eta: Floats, sigma: Floats, rows: slice, slopes: bool) -> LogLikelihood:
        """The part that depends on the means. Here the score is by row, at unit weight."""
        y, mass, link, none = self.y[rows], self.mass[rows], self.model.link, np.zeros(1)
        if self.has_theta:
            theta, mu = sigma[:, None] ** -2, link.inverse(eta)
            log_mu, growth = eta if type(link) is Log else np.log(mu), np.log1p(mu / theta)
            value = (y * log_mu - (y + theta) * growth) @ mass
            if not slopes:
                return LogLikelihood(value, none, none)
            score = (y - mu) / (1 + mu / theta)
            sigma_score = 2 * (theta * growth - (y + theta) * mu / (theta + mu)) @ mass
            rate = 1.0 if type(link) is Log else link.derivative(eta) / mu
            return LogLikelihood(value, score * rate, sigma_score)
        if self.model.is_proportion and type(link) is Logit:
            size = np.abs(eta)
            odds = np.exp(-size)
            value = eta @ (mass * (y - 0.5)) - size @ mass / 2 - np.log(1 + odds) @ mass
            score = y - 0.5 - np.copysign(1 / (1 + odds) - 0.5, eta) if slopes else none
            return LogLikelihood(value, score, none)
        if isinstance(self.model.family, Poisson) and type(link) is Log:
            # About the counts, or large ones would leave the sum no digits.
            mu = np.exp(eta)
            value = (eta - np.log(np.maximum(y, 1))) @ (mass * y) + (y - mu) @ mass
            return LogLikelihood(value, y - mu if slopes else none, none)
        unit = self.model.contributions(y, eta)
        deviance = unit.deviance @ mass / sigma**2
        return LogLikelihood(-deviance / 2, unit.score / sigma[:, None] ** 2, deviance)

    def _normaliser(self, sigma: Floats) -> Floats:
        """The part that depends on sigma alone."""
        if isinstance(self.model.family, Gaussian):
            return -self.nobs * np.log(sigma)
        values, counts = self._tally
        precision = sigma[:, None] ** -2
        parts = []
        for some in np.array_split(precision, -(-len(sigma) * max(len(values), 1) // _CELLS)):
            if self.has_theta:
                parts.append((-special.betaln(values, some) - values * np.log(some)) @ counts)
                continue
            shape = values * some
            exact = shape * np.log(shape) - shape - special.gammaln(shape)
            stirling = np.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)
            parts.append(np.where(shape < 1e3, exact, stirling) @ counts)
        return np.concatenate(parts)

    @cached_property
    def _tally(self) -> tuple[Floats, Floats]:
        """The distinct positive counts, or the gamma's distinct weights, and how often each is."""
        block = self.block
        keys, mass = (block.y, block.mass) if self.has_theta else (block.prior(), block.freq)
        values, places = np.unique(keys, return_inverse=True)
        return values[values > 0], np.bincount(places, mass)[values > 0].astype(float)


def compressed(likelihood: BatchLikelihood, near: Floats) -> BatchLikelihood:
    """A linear model's likelihood in a triangle of rows, of which the last holds only a residual.

    The coefficients `near` are taken off first, so that a response far from zero keeps its digits.
    """
    width = len(near)
    rows = np.vstack([likelihood.x, likelihood.y - likelihood.eta(near)]) * np.sqrt(likelihood.mass)
    upper = np.zeros((width + 1, width + 1))
    upper[: len(likelihood.y)] = upper_factor(rows.T)
    upper *= np.where(upper.diagonal() < 0, -1, 1)[:, None]
    x, y = np.ascontiguousarray(upper[:, :-1].T), upper[:, -1]
    return BatchLikelihood(likelihood.model, x, y, np.ones(width + 1), -near @ x, likelihood.block)
