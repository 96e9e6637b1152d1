"""Some rows of a model's data, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmkit.arrays import Floats, Integers

_PER_ROW = ("y", "weights", "freq", "offset", "trials", "groups")


@dataclass(frozen=True, slots=True)
class Block:
    """Complete rows. Every array has one finite value a row, and may be a view: never write to it.

    Attributes:
        size: The number of rows.
        numbers: A float64 array for each column of each numeric variable.
        codes: An integer array for each factor, counting its levels from 0.
        y: The response, which is a proportion for `cbind()`. Empty for new data.
        weights: Positive precision weights, times the trials of `cbind()`.
        freq: How many times each row counts.
        offset: The sum of all offsets.
        trials: The row totals of `cbind()`.
        groups: Each row's cluster, as a code from 0; or its number, after `numbered`.
    """

    size: int
    numbers: tuple[Floats, ...]
    codes: tuple[Integers, ...]
    y: Floats
    weights: Floats | None = None
    freq: Floats | None = None
    offset: Floats | None = None
    trials: Floats | None = None
    groups: Integers | None = None

    @classmethod
    def stacked(cls, blocks: Sequence[Block]) -> Block:
        """The rows of several blocks of one model, one after another."""
        arrays = {
            name: np.concatenate([getattr(block, name) for block in blocks])
            for name in _PER_ROW
            if getattr(blocks[0], name) is not None
        }
        numbers = tuple(map(np.concatenate, zip(*(it.numbers for it in blocks), strict=True)))
        codes = tuple(map(np.concatenate, zip(*(it.codes for it in blocks), strict=True)))
        return cls(sum([block.size for block in blocks]), numbers, codes, **arrays)

    def take(self, rows: slice | Integers) -> Block:
        """The given rows: views for a slice, copies for an array of positions."""
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        arrays = {name: getattr(self, name) for name in _PER_ROW}
        return Block(
            size,
            tuple([column[rows] for column in self.numbers]),
            tuple([column[rows] for column in self.codes]),
            **{name: a if a is None or not len(a) else a[rows] for name, a in arrays.items()},
        )

    def counted(self, copies: Floats) -> Block:
        """With `copies` as its freq, and without the rows that have none."""
        return replace(self, freq=copies).take(np.flatnonzero(copies))

    def numbered(self, first: int) -> Block:
        """With `groups` counting up from `first`. A row takes a number for each of its copies."""
        if self.freq is None:
            return replace(self, groups=np.arange(first, first + self.size))
        copies = self.freq.astype(np.int64)
        return replace(self, groups=first + np.cumsum(copies) - copies)

    @property
    def mass(self) -> Floats | None:
        """Each row's weight in a sum over rows: weights times freq, or None for all ones."""
        if self.weights is None or self.freq is None:
            return self.freq if self.weights is None else self.weights
        return self.weights * self.freq

    def weighted(self, values: Floats) -> Floats:
        """Values times weights and freq."""
        mass = self.mass
        return values if mass is None else values * mass

    def total(self, values: Floats) -> float:
        """The sum of one value a row, counting each row `freq` times."""
        return float(np.sum(values) if self.freq is None else self.freq @ values)

    def prior(self) -> Floats:
        """The precision weights, with ones where none were given."""
        return np.ones(self.size) if self.weights is None else self.weights
