"""Which rows each fold of a cross-validation holds out."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.rows import Rows
from glmkit.errors import DataError, check_count, counted
from glmkit.formula import ModelData

ALL_ROWS = -1  # In place of a fold: the fit that holds nothing out.


@dataclass(frozen=True)
class Folds:
    """`Block.groups` holds each row's fold or, if there is a seed, the number of its first copy.

    With a seed, every run of `count` copies is dealt to the folds in turn from a random one. So
    folds are equal in size, and the same whether rows are repeated, counted or in partitions.
    """

    count: int
    seed: int | None = None

    def weights(self, block: Block, folds: list[int]) -> tuple[Floats, Floats]:
        """The rows' weights in the fit without each of these folds, and in the fold itself."""
        copies = np.ones(block.size) if block.freq is None else block.freq
        which = np.array(folds)[:, None]
        if block.groups is None:
            held = np.zeros((len(folds), block.size))
        elif self.seed is None:
            held = (block.groups == which) * copies
        elif block.freq is None:
            turn = self._turn(block.groups // self.count)
            held = ((block.groups + turn) % self.count == which).astype(float)
        else:
            ends = block.groups + copies.astype(np.int64)
            dealt = self._dealt(ends, which) - self._dealt(block.groups, which)
            held = np.where(which == ALL_ROWS, 0.0, dealt)
        if block.weights is None:
            return copies - held, held
        return (copies - held) * block.weights, held * block.weights

    def _dealt(self, copies: Integers, folds: Integers) -> Integers:
        """How many of the first so many copies each fold gets."""
        runs, rest = np.divmod(copies, self.count)
        return runs + ((folds - self._turn(runs)) % self.count < rest)

    def _turn(self, runs: Integers) -> Integers:
        """A random fold for each run, by a hash, as no block knows what the others drew."""
        salt, first, second = np.random.SeedSequence(self.seed).generate_state(3, np.uint64) | 1
        bits = (runs.astype(np.uint64) + salt) * first
        bits = (bits ^ (bits >> np.uint64(32))) * second
        return (bits >> np.uint64(33)).astype(np.int64) % self.count


def check_folds(folds: Any, seed: Any) -> None:
    check_count("seed", seed, 0)
    if folds is None or isinstance(folds, numbers.Number):
        check_count("folds", folds, 2)


def split(data: ModelData, folds: Any, seed: int) -> tuple[Rows, Folds]:
    """The rows, marked as their `Folds` need. `folds` is a number or the rows' labels."""
    if isinstance(folds, numbers.Real):
        if (count := int(float(folds))) > data.nobs:
            raise DataError(
                f"folds={count} is more than the {counted(data.nobs, 'row')}. Use fewer folds, or "
                "give a number as the penalty."
            )
        return data.numbered(), Folds(count, int(seed))
    try:
        rows, count, name = data.clustered(folds)
    except DataError as error:
        text = str(error).replace("The cluster", "The fold").replace("cluster", "folds", 1)
        raise DataError(text) from None
    if count < 2:
        raise DataError(f"folds ({name}) has one value in these rows. Give at least two.")
    return rows, Folds(count)
