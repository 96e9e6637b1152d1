"""A fit's mean as a function of a row, with its gradient in the coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.design.rows import MemoryRows
from glmkit.design.whitening import squared_lengths, whitened_gram
from glmkit.families.response_model import ResponseModel
from glmkit.inference.absorbed import Absorbed

PerRow = Callable[[BlockMatrix, Block], Floats]

NO_ROWS = MemoryRows(Block(0, (), (), np.empty(0)), pd.RangeIndex(0))


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """mean = inverse link of eta, where eta is any smooth function of the coefficients.

    A subclass gives `eta` and `gradient`. It holds no rows, so it can be sent to where they are.

    Attributes:
        design: Makes the `x` that the methods take. Its rows are dropped.
        coef: The working coefficients.
        is_quantile: Whether what is predicted is a quantile of the response, not its mean.
        absorbed: Effects in eta that have no coefficients of their own.
    """

    design: Design
    model: ResponseModel
    coef: Floats
    is_quantile: bool = field(default=False, kw_only=True)
    absorbed: Absorbed | None = field(default=None, kw_only=True)
    # Whether the link merely keeps intervals in range. Marginal means then average the mean itself.
    is_link_nominal: ClassVar[bool] = False
    # Whether eta is uncertain even at known coefficients. `variances` and `own_root` then say how.
    has_own_error: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "design", self.design.on(NO_ROWS))

    @abstractmethod
    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        """The prediction on the link's scale, with any offset."""

    @abstractmethod
    def gradient(self, x: BlockMatrix, block: Block) -> Any:
        """Eta's derivatives: a dense or sparse matrix G with a column for each coefficient."""

    def mean(self, x: BlockMatrix, block: Block) -> Floats:
        return self.model.mean(self.eta(x, block))

    def gradient_times(self, x: BlockMatrix, block: Block, matrix: Floats) -> Floats:
        return self.gradient(x, block) @ matrix

    def products(self, matrix: Floats) -> PerRow:
        """`gradient_times` for a wide matrix, with what all blocks share done once."""
        return lambda x, block: self.gradient_times(x, block, matrix)

    def total_gradient(self, x: BlockMatrix, block: Block, weights: Floats) -> Floats:
        """G'w."""
        return weights @ self.gradient(x, block)

    def total_slope(self, block: Block, rates: Mapping[int, Floats]) -> Floats | None:
        """The weighted sum of the mean's slopes, then its gradient. None to use differences.

        `rates` says how fast some of `block.numbers` change, by their places.
        """
        return None

    def variances(self, root: Floats) -> PerRow:
        """Eta's variance in each row, if the coefficients' covariance is root root'."""
        return lambda x, block: np.sum(self.gradient_times(x, block, root) ** 2, axis=1)

    def full_variances(self, root: Floats, dispersion: float = 1.0) -> PerRow:
        """`variances`, with the part of any absorbed effects."""
        slopes = self.variances(root)
        if self.absorbed is None:
            return slopes
        effects = self.absorbed.variances()
        return lambda x, block: slopes(x, block) + dispersion * effects(block)

    def own_root(self, block: Block, weights: Any) -> Floats:
        """A root of the covariance of `weights @ eta` at known coefficients."""
        return np.empty((weights.shape[0], 0))

    def whitened_gram(self, design: Design, root: Floats, weights: PerRow) -> Floats:
        """root' G'WG root, over the rows of `design`."""

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            rows = self.gradient_times(x, block, root)
            return (rows.T * weights(x, block)) @ rows

        return design.reduce(summarise, dense=True)


class LinearPredictor(Predictor):
    """eta = Xb + offset. The gradient is X itself, whose wide factors are never written out."""

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        return linear_predictor(x, block, self.coef)

    def gradient(self, x: BlockMatrix, block: Block) -> Any:
        return x.sparse()

    def gradient_times(self, x: BlockMatrix, block: Block, matrix: Floats) -> Floats:
        return x.times(matrix)

    def products(self, matrix: Floats) -> PerRow:
        if self.absorbed is not None:
            return super().products(matrix)
        columns = self.design.storage.by_cell(matrix.T)
        return lambda x, block: x.times_each(columns).T

    def total_gradient(self, x: BlockMatrix, block: Block, weights: Floats) -> Floats:
        return x.transpose_times(weights)

    def variances(self, root: Floats) -> PerRow:
        lengths = squared_lengths(self.design.storage, root)
        return lambda x, block: lengths(x)

    def whitened_gram(self, design: Design, root: Floats, weights: PerRow) -> Floats:
        return whitened_gram(design, root, weights)
