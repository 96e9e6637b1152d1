"""What a fit says about each row: residuals and influence.

A row with a `freq` gets the values of one of its copies.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.rows import side_by_side
from glmkit.errors import FitError
from glmkit.families import Binomial, Poisson
from glmkit.families.family import Contributions
from glmkit.inference.predictor import PerRow, Predictor

RESIDUALS = ("response", "pearson", "deviance", "working", "quantile")
INFLUENCE = ["leverage", "std_resid", "std_pearson", "student_resid", "cooks_d", "dffits"]


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of a response that scatters about the mean as the predictor's family says.

    Attributes:
        default: The kind that `residuals()` gives.
        refused: The kinds that have no meaning for this fit, each with the reason.
    """

    predictor: Predictor
    dispersion: float
    default: str = "response"
    refused: Mapping[str, str] = field(default_factory=dict)

    def about(self, predictor: Predictor, dispersion: float) -> Residuals:
        """The same kind of residuals, from the model at other coefficients."""
        return replace(self, predictor=predictor, dispersion=dispersion)

    def of_kind(self, kind: str | None) -> PerRow:
        if kind and kind in self.refused:
            raise FitError(self.refused[kind])
        return getattr(self, kind or self.default)

    def contributions(self, x: BlockMatrix, block: Block) -> Contributions:
        """Each row's deviance, score and expected information, with its weight but not its freq."""
        unit = self.predictor.model.contributions(block.y, self.predictor.eta(x, block))
        weights = 1.0 if block.weights is None else block.weights
        deviance = np.maximum(unit.deviance, 0)
        return Contributions(deviance * weights, unit.score * weights, unit.information * weights)

    def response(self, x: BlockMatrix, block: Block) -> Floats:
        return block.y - self.predictor.mean(x, block)

    def pearson(self, x: BlockMatrix, block: Block) -> Floats:
        mu = self.predictor.mean(x, block)
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.sqrt(self.predictor.model.family.variance(mu) / block.prior())
            scaled = (block.y - mu) / spread
        if (overflows := np.isinf(spread)).any():
            _, score, information = self.contributions(x, block)
            scaled[overflows] = score[overflows] / np.sqrt(information[overflows])
        return np.where(block.y == mu, 0, scaled)

    def deviance(self, x: BlockMatrix, block: Block) -> Floats:
        return np.copysign(np.sqrt(self.contributions(x, block).deviance), self.response(x, block))

    def working(self, x: BlockMatrix, block: Block) -> Floats:
        contributions = self.contributions(x, block)
        return contributions.score / contributions.information

    def quantile(self, x: BlockMatrix, block: Block) -> Floats:
        """Dunn and Smyth's: normal under the model, with each jump of the cdf spread at random."""
        family, weights = self.predictor.model.family, block.prior()
        if not self.dispersion > 0:
            return np.full(block.size, np.nan)
        y, mu = block.y, self.predictor.mean(x, block)
        if family.discrete:  # With fractional weights, the nearest count; the cdf would round down.
            y = np.where(y < family.mean_range[1], np.rint(y * weights) / weights, y)
        upper = family.cdf(y, mu, self.dispersion, weights)
        if family.discrete:
            lower = family.cdf(y - 1 / weights, mu, self.dispersion, weights)
        else:
            lower = np.where(block.y == family.mean_range[0], 0, upper)
        # Seeded by the block's own data: the same on every call, but not in every block.
        seed = zlib.crc32(np.ascontiguousarray(block.y).tobytes())
        chance = lower + np.random.default_rng(seed).random(block.size) * (upper - lower)
        # Where the cdf rounds to 0 or 1, the deviance residual is the nearest thing to it.
        far = self.deviance(x, block) / np.sqrt(self.dispersion)
        return np.where((chance > 1e-300) & (chance < 1 - 1e-10), special.ndtri(chance), far)

    def pearson_statistic(self, design: Design) -> float:
        return design.reduce(lambda x, block: block.total(self.pearson(x, block) ** 2))


def leverages(
    predictor: Predictor, root: Floats, contributions: Callable[[BlockMatrix, Block], Contributions]
) -> PerRow:
    """The hat matrix's diagonal, where `root` is a root of the inverse of X'WX."""
    variances = predictor.full_variances(root)

    def compute(x: BlockMatrix, block: Block) -> Floats:
        leverage = contributions(x, block).information * variances(x, block)
        return np.where(leverage > 1 - 1e-10, 1, leverage)

    return compute


@dataclass(frozen=True, eq=False)
class Influence:
    """What leaving out each row would change, by the usual one-step formulas.

    Attributes:
        root: A root of the inverse of X'WX, without the dispersion.
        student_df: The df of a studentised residual's t; infinite to refer it to the normal.
    """

    residuals: Residuals
    root: Floats
    deviance: float
    df_resid: float
    student_df: float

    def leverage(self) -> PerRow:
        return leverages(self.residuals.predictor, self.root, self.residuals.contributions)

    def deleted_sigma(self, residuals: Floats, leverage: Floats) -> Floats:
        """The root mean deviance without each row, from its deviance residual."""
        if self.df_resid <= 1 or not self.deviance:
            return np.full_like(residuals, np.nan)
        rest = self.deviance - residuals**2 / np.where(leverage < 1, 1 - leverage, np.inf)
        return np.sqrt(np.maximum(rest, 0) / (self.df_resid - 1))

    def measures(self) -> PerRow:
        """The columns of `INFLUENCE`. NaN at leverage 1."""
        hat, rank, residuals = self.leverage(), self.root.shape[1], self.residuals
        rank += residuals.predictor.absorbed.rank if residuals.predictor.absorbed else 0
        dispersion = residuals.dispersion or np.nan
        is_unscaled = isinstance(residuals.predictor.model.family, Binomial | Poisson)  # As in R.

        def compute(x: BlockMatrix, block: Block) -> Floats:
            leverage = hat(x, block)
            room = np.where(leverage < 1, 1 - leverage, np.nan)
            spread = np.sqrt(dispersion * room)
            deviance, pearson = residuals.deviance(x, block), residuals.pearson(x, block)
            sigma = self.deleted_sigma(deviance, leverage)
            student = np.copysign(np.sqrt(deviance**2 + leverage * pearson**2 / room), deviance)
            return side_by_side(
                leverage,
                deviance / spread,
                pearson / spread,
                student if is_unscaled else student / sigma,
                (pearson / room) ** 2 * leverage / (dispersion * rank),
                deviance * np.sqrt(leverage) / (sigma * room),
            )

        return compute
