"""The linear predictors of a model that has several, such as one for each outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.design import Design
from glmkit.inference.coordinates import Coordinates
from glmkit.solvers.factorise import Weights, prior_weights


@dataclass(frozen=True)
class Offset:
    """Where a linear predictor's offset is in a block.

    Attributes:
        is_shared: Whether it includes `Block.offset`.
        slots: The places in `Block.numbers` of the offsets after a formula's bar.
    """

    is_shared: bool = True
    slots: tuple[int, ...] = ()

    def of(self, block: Block) -> Floats:
        total = np.zeros(block.size) if block.offset is None or not self.is_shared else block.offset
        return sum([block.numbers[slot] for slot in self.slots], total)


@dataclass(frozen=True, eq=False)
class LinearPart:
    """One linear predictor, as a linear model of its own.

    Attributes:
        places: Where the coefficients of its last columns are among the fit's. That is all its
            columns, unless thresholds stand in for the intercept.
        weights: Those that decided its rank. They are 0 on any rows that it doesn't learn from.
    """

    design: Design
    coordinates: Coordinates
    places: Integers
    offset: Offset
    weights: Weights = prior_weights

    @property
    def columns(self) -> Integers:
        """The columns of the design that `places` belong to."""
        return np.arange(self.design.width - len(self.places), self.design.width)
