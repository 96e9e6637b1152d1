"""What a model with several linear predictors says of each row: means, scores and residuals."""

from __future__ import annotations

import zlib
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, product
from glmkit.design.design import Design
from glmkit.families.response_model import resolve
from glmkit.inference.predictor import PerRow, Predictor
from glmkit.inference.residuals import Residuals
from glmkit.inference.sandwich import Scores
from glmkit.models.multipart.likelihood import Derivatives, Distribution
from glmkit.models.multipart.stack import Parameters, Stack

LOGISTIC = resolve("binomial")
_COLUMNS_AT_ONCE = 32
_LEAST_LOG = -1e100  # Of a probability. Beyond it, the square of a score may overflow.


@dataclass(frozen=True, eq=False)
class Estimated:
    """A distribution for each row, at the estimate. It holds no rows."""

    stack: Stack
    distribution: Distribution
    coef: Floats

    def parameters(self, x: BlockMatrix, block: Block) -> Parameters:
        return self.stack.parameters(x, block, self.coef)

    def derivatives(self, x: BlockMatrix, block: Block) -> Derivatives:
        return self.distribution.derivatives(block.y, self.parameters(x, block))

    def deviances(self, x: BlockMatrix, block: Block) -> Floats:
        return np.maximum(-2 * self.derivatives(x, block).loglik, 0) * block.prior()


@dataclass(frozen=True, eq=False)
class MultipartPredictor(Predictor):
    """Something that depends on a row through its parameters. A subclass gives `on_link`."""

    estimated: Estimated
    is_link_nominal: ClassVar[bool] = True

    @abstractmethod
    def on_link(self, at: Parameters) -> tuple[Floats, Floats]:
        """Eta, and a row of its slopes in each parameter."""

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        return self.on_link(self.estimated.parameters(x, block))[0]

    def gradient(self, x: BlockMatrix, block: Block) -> Any:
        return self.estimated.stack.gradient(x, self._slopes(x, block))

    def gradient_times(self, x: BlockMatrix, block: Block, matrix: Floats) -> Floats:
        return self.estimated.stack.gradient_times(x, self._slopes(x, block), matrix)

    def total_gradient(self, x: BlockMatrix, block: Block, weights: Floats) -> Floats:
        return self.estimated.stack.total(x, self._slopes(x, block) * weights)

    def variances(self, root: Floats) -> PerRow:
        def compute(x: BlockMatrix, block: Block) -> Floats:
            slopes, total = self._slopes(x, block), np.zeros(block.size)
            for start in range(0, root.shape[1], _COLUMNS_AT_ONCE):
                part = root[:, start : start + _COLUMNS_AT_ONCE]
                total += np.sum(self.estimated.stack.gradient_times(x, slopes, part) ** 2, axis=1)
            return total

        return compute

    def _slopes(self, x: BlockMatrix, block: Block) -> Floats:
        return self.on_link(self.estimated.parameters(x, block))[1]


@dataclass(frozen=True, eq=False)
class Chance(MultipartPredictor):
    """The probability of one value of the response. Its log odds keep intervals within 0 and 1."""

    value: int

    def on_link(self, at: Parameters) -> tuple[Floats, Floats]:
        distribution = self.estimated.distribution
        rows = distribution.chance(self.value, at)
        # Nearer to 0 or 1 than this, the odds are rounding.
        log_chance = np.clip(rows.loglik, _LEAST_LOG, -1e-15)
        rest = -np.expm1(log_chance)
        log_odds = log_chance - np.log(rest)
        slopes = np.where(log_chance > _LEAST_LOG, rows.score, 0) / rest
        if (count := distribution.n_classes(at)) and (sure := rest < 1e-8).any():
            # The other classes' chances keep the digits that 1 - p has lost.
            few = Parameters(at.etas[:, sure], at.constants)
            others = [distribution.chance(code, few) for code in range(count) if code != self.value]
            logs = np.array([other.loglik for other in others])
            scores = np.array([other.score for other in others])
            log_odds[sure] = rows.loglik[sure] - special.logsumexp(logs, axis=0)
            shares = special.softmax(logs, axis=0)
            slopes[:, sure] = rows.score[:, sure] - np.einsum("kn,kpn->pn", shares, scores)
        return log_odds, slopes


@dataclass(frozen=True, eq=False)
class MultipartScores(Scores):
    """The likelihood's own scores. `root` is that of the inverse information."""

    estimated: Estimated
    root: Floats

    def bread(self, design: Design) -> Floats:
        return self.root

    def rows(self, x: BlockMatrix, block: Block) -> Any:
        return self.estimated.stack.gradient(x, self._slopes(x, block))

    def whitened(self, x: BlockMatrix, block: Block, bread: Floats) -> Floats:
        return self.estimated.stack.gradient_times(x, self._slopes(x, block), bread)

    def _slopes(self, x: BlockMatrix, block: Block) -> Floats:
        with np.errstate(all="ignore"):  # A far tail may overflow on its way to 0.
            return product(self.estimated.derivatives(x, block).score, block.weights)


@dataclass(frozen=True, eq=False)
class MultipartResiduals(Residuals):
    """Residuals from the row's whole distribution, and not from its mean alone."""

    estimated: Estimated = field(kw_only=True)

    def about(self, predictor: Predictor, dispersion: float) -> Residuals:
        estimated = replace(self.estimated, coef=predictor.coef)
        return replace(self, predictor=predictor, estimated=estimated)

    def deviance(self, x: BlockMatrix, block: Block) -> Floats:
        """The root of -2 times the log of the observed class's probability. It has no sign."""
        return np.sqrt(self.estimated.deviances(x, block))

    def quantile(self, x: BlockMatrix, block: Block) -> Floats:
        distribution, at = self.estimated.distribution, self.estimated.parameters(x, block)
        lower, upper = distribution.cdf(block.y - 1, at), distribution.cdf(block.y, at)
        # Seeded by the block's own data, so that every call gives the same values.
        draws = np.random.default_rng(zlib.crc32(block.y.tobytes())).random(block.size)
        chance = lower + draws * (upper - lower)
        # Where the cdf rounds to 0 or 1, the response's own probability is nearly the whole tail.
        tail = special.ndtri_exp(distribution.derivatives(block.y, at).loglik)
        is_inside = (chance > 1e-300) & (chance < 1 - 1e-12)
        return np.where(is_inside, special.ndtri(chance), np.copysign(tail, chance - 0.5))
