"""What a fit says about each row: fitted values, residuals and influence."""

from __future__ import annotations

import zlib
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
from glmkit.families import Binomial, Poisson
from glmkit.families.response_model import ResponseModel

RESIDUALS = ("response", "pearson", "deviance", "working", "quantile")
INFLUENCE = ["leverage", "std_resid", "std_pearson", "student_resid", "cooks_d", "dffits"]

PerRow = Callable[[BlockMatrix, Block], Floats]


@dataclass(frozen=True, eq=False)
class Rowwise:
    """A fit without its rows, so that its methods can be sent to wherever the rows are.

    A row with a `freq` gets the values of one of its copies.

    Attributes:
        coef: The working coefficients.
        root: A root of the inverse of X'WX, without the dispersion.
    """

    storage: Storage
    model: ResponseModel
    coef: Floats
    root: Floats
    dispersion: float
    deviance: float
    df_resid: float

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        return linear_predictor(x, block, self.coef)

    def fitted(self, x: BlockMatrix, block: Block) -> Floats:
        return self.model.mean(self.eta(x, block))

    def terms(self, x: BlockMatrix, block: Block) -> tuple[Floats, Floats, Floats]:
        """Each row's deviance, score and expected information, with its weight but not its freq."""
        deviance, score, information = self.model.contributions(block.y, self.eta(x, block))
        weights = 1.0 if block.weights is None else block.weights
        return np.maximum(deviance, 0) * weights, score * weights, information * weights

    def residuals(self, kind: str) -> PerRow:
        return getattr(self, f"{kind}_residuals")

    def response_residuals(self, x: BlockMatrix, block: Block) -> Floats:
        return block.y - self.fitted(x, block)

    def pearson_residuals(self, x: BlockMatrix, block: Block) -> Floats:
        mu = self.fitted(x, block)
        scaled = (block.y - mu) / np.sqrt(self.model.family.variance(mu) / block.prior())
        return np.where(block.y == mu, 0, scaled)

    def deviance_residuals(self, x: BlockMatrix, block: Block) -> Floats:
        return np.copysign(np.sqrt(self.terms(x, block)[0]), self.response_residuals(x, block))

    def working_residuals(self, x: BlockMatrix, block: Block) -> Floats:
        _, score, information = self.terms(x, block)
        return score / information

    def quantile_residuals(self, x: BlockMatrix, block: Block) -> Floats:
        """Dunn and Smyth's: normal under the model, with each jump of the cdf spread at random."""
        family, mu, weights = self.model.family, self.fitted(x, block), block.prior()
        if not self.dispersion > 0:
            return np.full(block.size, np.nan)
        y = block.y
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
        far = self.deviance_residuals(x, block) / np.sqrt(self.dispersion)
        return np.where((chance > 1e-300) & (chance < 1 - 1e-10), special.ndtri(chance), far)

    @property
    def _leverage_root(self) -> Floats:
        return self.root

    def leverage(self) -> PerRow:
        variances = squared_lengths(self.storage, self._leverage_root)

        def compute(x: BlockMatrix, block: Block) -> Floats:
            leverage = self.terms(x, block)[2] * variances(x)
            return np.where(leverage > 1 - 1e-10, 1, leverage)

        return compute

    def deleted_sigma(self, residuals: Floats, leverage: Floats) -> Floats:
        """The root mean deviance without each row, from its deviance residual."""
        if self.df_resid <= 1 or not self.deviance:
            return np.full_like(residuals, np.nan)
        rest = self.deviance - residuals**2 / np.where(leverage < 1, 1 - leverage, np.inf)
        return np.sqrt(np.maximum(rest, 0) / (self.df_resid - 1))

    def influence(self) -> PerRow:
        """The columns of `INFLUENCE`, by the usual one-step formulas. NaN at leverage 1."""
        leverages, rank = self.leverage(), self.root.shape[1]
        dispersion = self.dispersion or np.nan
        is_unscaled = isinstance(self.model.family, Binomial | Poisson)  # As in R.

        def compute(x: BlockMatrix, block: Block) -> Floats:
            leverage = leverages(x, block)
            room = np.where(leverage < 1, 1 - leverage, np.nan)
            spread = np.sqrt(dispersion * room)
            deviance, pearson = self.deviance_residuals(x, block), self.pearson_residuals(x, block)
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
