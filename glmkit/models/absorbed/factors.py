"""The absorbed factors: from a block's codes to each row's level of each."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.design import Design
from glmkit.design.kernels import cell_totals
from glmkit.design.rows import Rows
from glmkit.errors import DataError
from glmkit.formula import Recipe

_MOST_LOOKED_UP = 2**22  # An interaction with more possible cells is searched instead.


@dataclass(frozen=True, eq=False)
class Factor:
    """One term after the bar.

    Attributes:
        slots: Its variables' places in `Block.codes`.
        shape: Their numbers of levels.
        cells: For an interaction, the combinations that occur, as sorted flat positions.
    """

    name: str
    variables: tuple[str, ...]
    slots: tuple[int, ...]
    shape: tuple[int, ...]
    cells: Integers | None = None

    @property
    def size(self) -> int:
        return self.shape[0] if self.cells is None else len(self.cells)

    def codes(self, block: Block) -> Integers:
        """Each row's level, or -1 for a combination that the fit didn't see."""
        if self.cells is None:
            return block.codes[self.slots[0]]
        flat = _flat(self.slots, self.shape, block)
        if math.prod(self.shape) <= _MOST_LOOKED_UP:
            return self._places.take(flat)
        places = np.minimum(np.searchsorted(self.cells, flat), self.size - 1)
        return np.where(self.cells[places] == flat, places, -1)

    def index(self, recipe: Recipe) -> pd.Index:
        """The levels' labels."""
        levels = [pd.Index(recipe.variables[name].levels or ()) for name in self.variables]
        if self.cells is None:
            return levels[0].rename(self.name)
        names = [name.removeprefix("factor(")[:-1] for name in self.variables]
        return pd.MultiIndex(levels, np.unravel_index(self.cells, self.shape), names=names)

    @cached_property
    def _places(self) -> Integers:
        places = np.full(math.prod(self.shape), -1, dtype=np.int32)
        places[self.cells] = np.arange(self.size)
        return places


def _flat(slots: tuple[int, ...], shape: tuple[int, ...], block: Block) -> Integers:
    return np.asarray(np.ravel_multi_index([block.codes[slot] for slot in slots], shape))


def _cells_in(slots: tuple[int, ...], shape: tuple[int, ...], block: Block) -> Integers:
    return pd.unique(_flat(slots, shape, block))


def _union(first: Integers, second: Integers) -> Integers:
    return pd.unique(np.concatenate([first, second]))


@dataclass(frozen=True, eq=False)
class Factors:
    """All the terms after the bar, the widest first. Values by level are stacked in that order."""

    each: tuple[Factor, ...]

    @classmethod
    def of(cls, recipe: Recipe, rows: Rows) -> Factors:
        part, found = recipe.parsed.second, []
        assert part is not None
        for name, term in zip(part.names, part.terms, strict=True):
            variables = tuple([recipe.parsed.variables[place].text for place in term])
            slots = tuple([recipe.slots[variable].start for variable in variables])
            shape = tuple([len(recipe.variables[variable].levels or ()) for variable in variables])
            if math.prod(shape) >= 2**63:
                raise DataError(
                    f"{name} has too many possible combinations to number. Make it one column, as "
                    "with data.groupby([...]).ngroup()."
                )
            cells = None
            if len(term) > 1:
                cells = np.sort(rows.reduce(partial(_cells_in, slots, shape), _union, 2**22))
            found.append(Factor(name, variables, slots, shape, cells))
        return cls(tuple(sorted(found, key=lambda factor: -factor.size)))

    @cached_property
    def sizes(self) -> list[int]:
        return [factor.size for factor in self.each]

    def codes(self, block: Block) -> list[Integers]:
        return [factor.codes(block) for factor in self.each]

    def split(self, values: Any) -> list[Any]:
        """Views of values by level, one for each factor."""
        return np.split(values, np.cumsum(self.sizes[:-1], dtype=np.intp))

    def spread(self, values: Floats, block: Block) -> Floats:
        """D times a vector or a matrix: each row's sum of its levels' values."""
        pairs = zip(self.split(values), self.codes(block), strict=True)
        total, *others = (part.take(codes, axis=0) for part, codes in pairs)
        for other in others:
            total += other
        return np.asarray(total)

    def totals(self, block: Block, weights: Floats | None, columns: Floats) -> Floats:
        """D'W times the columns."""
        pairs = zip(self.codes(block), self.sizes, strict=True)
        return np.vstack([cell_totals(codes, size, weights, columns) for codes, size in pairs])

    def reduce(self, design: Design, summarise: Any, *merge: Any) -> Any:
        """A pass whose summaries have a value for each level. Larger blocks keep that linear."""
        return design.reduce(summarise, *merge, least_rows=sum(self.sizes))
