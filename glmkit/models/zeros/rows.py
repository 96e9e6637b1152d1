"""What a zero-inflated or hurdle fit says of each row: its mean, its parts and its spread."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families import Poisson
from glmkit.inference.inversion import quantile
from glmkit.inference.predictive import Predictive
from glmkit.models.multipart.rows import Estimated, MultipartPredictor, MultipartResiduals
from glmkit.models.multipart.stack import Parameters
from glmkit.models.zeros.distributions import COUNT, ZeroHeavy

_NODES = 15
_MOST_SPREAD = 3.0  # Of the log mean. A coefficient that ran off has an error of thousands.


def zero_heavy(estimated: Estimated) -> ZeroHeavy:
    assert isinstance(estimated.distribution, ZeroHeavy)
    return estimated.distribution


class Mean(MultipartPredictor):
    """The mean response, with the zeros. Its log keeps intervals positive."""

    def on_link(self, at: Parameters) -> tuple[Floats, Floats]:
        log_scale, slopes = zero_heavy(self.estimated).log_scale(at)
        slopes[COUNT] += 1
        return log_scale + at.etas[COUNT], slopes


@dataclass(frozen=True, eq=False)
class OnePart(MultipartPredictor):
    """The count's mean or the zero part's probability."""

    which: int

    def on_link(self, at: Parameters) -> tuple[Floats, Floats]:
        slopes = np.zeros((len(at.etas) + len(at.constants), at.etas.shape[1]))
        slopes[self.which] = 1
        return at.etas[self.which], slopes


class ZeroHeavyResiduals(MultipartResiduals):
    def pearson(self, x: BlockMatrix, block: Block) -> Floats:
        variance = zero_heavy(self.estimated).variance(self.estimated.parameters(x, block))
        gaps = self.response(x, block)
        return np.where(gaps == 0, 0, gaps * np.sqrt(block.prior() / variance))


@dataclass(frozen=True, eq=False)
class ZeroHeavyPredictive(Predictive):
    """A new count, allowing for the error in the count part's mean.

    Attributes:
        root: That of the covariance of all parameters.
    """

    count: OnePart
    root: Floats
    takes_weights: ClassVar[bool] = False

    def about(self, coef: Floats, root: Floats, dispersion: float) -> Predictive:
        count = replace(self.count, coef=coef, estimated=replace(self.count.estimated, coef=coef))
        return replace(self, count=count, root=root)

    def variance(self, x: BlockMatrix, block: Block, mean: Floats) -> Floats:
        estimated = self.count.estimated
        return zero_heavy(estimated).variance(estimated.parameters(x, block))

    def bounds(
        self, x: BlockMatrix, block: Block, eta: Floats, se: Floats, critical: float
    ) -> tuple[Floats, Floats]:
        estimated, tail = self.count.estimated, float(special.ndtr(-critical))
        (log_mean, log_odds), constants = estimated.parameters(x, block)
        error = np.minimum(np.sqrt(self.count.variances(self.root)(x, block)), _MOST_SPREAD)
        nodes, shares = np.polynomial.hermite_e.hermegauss(3 if error.max() < 0.02 else _NODES)
        near = [Parameters(np.array([log_mean + z * error, log_odds]), constants) for z in nodes]

        def cdf(y: Floats, rows: Integers) -> Floats:
            own = (Parameters(at.etas[:, rows], constants) for at in near)
            return shares @ [estimated.distribution.cdf(y, at) for at in own] / shares.sum()

        mean, family = np.exp(eta), Poisson()  # For the search, any count will do.
        spread, ones = np.sqrt(self.variance(x, block, mean)), np.ones(block.size)
        lower, upper = (quantile(cdf, p, family, mean, spread, ones) for p in (tail, 1 - tail))
        return lower, upper
