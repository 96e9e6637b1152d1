"""A posterior distribution of the coefficients, and its summaries of what is computed from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families.response_model import ResponseModel
from glmkit.inference import distributions
from glmkit.inference.predictor import Predictor

SUMMARIES = ["estimate", "se", "lower", "upper"]
_CELLS = 2**19  # Rows times draws that are held at once.


@dataclass(frozen=True, eq=False)
class Student:
    """A multivariate t whose scale matrix is root root'. With infinite df it is a normal.

    Attributes:
        sigma: The scale of the errors, in the t of a new response.
    """

    root: Floats
    df: float
    sigma: float

    @property
    def sd(self) -> float:
        """The SD at unit scale."""
        return 1 / math.sqrt(1 - 2 / self.df) if self.df > 2 else math.inf

    def summary(self, centres: Floats, scales: Floats, level: float) -> Floats:
        margin = distributions.critical_value((1 - level) / 2, self.df) * scales
        se = np.where(scales == 0, 0, np.where(scales == 0, 1, scales) * self.sd)
        return np.column_stack([centres, se, centres - margin, centres + margin])


@dataclass(frozen=True, eq=False)
class Posterior:
    """It takes the place of tests. The methods' `values` are those at the posterior mean.

    Attributes:
        deviations: The working coefficients less their mean, with a column for each draw.
        ess: The effective number of draws of each reported coefficient.
        r_hat: How far the chains disagree about each. It is 1 if they don't.
        exact: The distribution itself, where it is known.
    """

    deviations: Floats
    ess: Floats
    r_hat: Floats
    exact: Student | None = None

    def draws(self, values: Floats, rows: Floats) -> Floats:
        """Draws of linear combinations, whose weights are in `rows`."""
        return values[:, None] + rows @ self.deviations

    def summary(
        self,
        values: Floats,
        rows: Floats,
        level: float,
        transform: Callable[[Floats], Floats] | None = None,
    ) -> Floats:
        """The `SUMMARIES` of linear combinations, or of a function of each."""
        parts = [np.empty((0, len(SUMMARIES)))]
        for some in self._pieces(len(values)):
            if transform is not None:
                parts.append(summarise(transform(self.draws(values[some], rows[some])), level))
            elif self.exact is not None:
                scales = np.linalg.norm(rows[some] @ self.exact.root, axis=1)
                parts.append(self.exact.summary(values[some], scales, level))
            else:
                parts.append(summarise(self.draws(values[some], rows[some]), level))
                parts[-1][:, 0] = values[some]
        return np.where(np.isnan(values)[:, None], np.nan, np.vstack(parts))

    def chance_positive(self, values: Floats, rows: Floats) -> Floats:
        """The probability that each linear combination is above zero."""
        if self.exact is None:
            return np.mean(self.draws(values, rows) > 0, axis=1)
        with np.errstate(all="ignore"):
            standard = values / np.linalg.norm(rows @ self.exact.root, axis=1)
        return distributions.lower_tail(np.nan_to_num(standard, nan=-np.inf), self.exact.df)

    def eta_draws(
        self, predictor: Predictor, x: BlockMatrix, block: Block
    ) -> Iterator[tuple[slice, Floats]]:
        """A few of a block's rows at a time, with the draws of their linear predictors."""
        for rows in self._pieces(block.size):
            progress.advance(rows.start / block.size)
            piece = block.take(rows)
            columns = BlockMatrix(x.storage, piece)
            moves = predictor.gradient_times(columns, piece, self.deviations)
            yield rows, predictor.eta(columns, piece)[:, None] + moves

    def _pieces(self, count: int) -> list[slice]:
        size = max(_CELLS // self.deviations.shape[1], 1)
        return [slice(start, start + size) for start in range(0, count, size)]


def summarise(draws: Floats, level: float) -> Floats:
    """The mean, the SD and the central interval of each row."""
    with np.errstate(all="ignore"):
        bounds = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
        return np.column_stack([draws.mean(axis=1), draws.std(axis=1, ddof=1), *bounds])


def means_of(model: ResponseModel, eta: Floats) -> Floats:
    """The mean at each draw. Beyond the data, one that leaves the link's range stops at its end."""
    return model.mean(np.clip(eta, *model.eta_range) if model.is_bounded else eta)
