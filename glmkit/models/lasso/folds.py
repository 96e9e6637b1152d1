"""Which rows each fold of a cross-validation holds out."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import product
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

    def weights(self, block: Block, folds: list[int]) -> Iterator[tuple[Floats, Floats]]:
        """The rows' weights in the fit without each of these folds, and in the fold itself."""
        copies = np.ones(block.size) if block.freq is None else block.freq
        held_copies = self._dealer(block)
        for fold in folds:
            held = np.zeros(block.size) if fold == ALL_ROWS else held_copies(fold)
            yield product(copies - held, block.weights), product(held, block.weights)

    def _dealer(self, block: Block) -> Callable[[int], Floats]:
        """Gives how many of each row's copies are in a fold."""
        groups = np.zeros(block.size, np.int64) if block.groups is None else block.groups
        if self.seed is not None and block.freq is not None:
            ends = groups + block.freq.astype(np.int64)
            return lambda fold: (self._dealt(ends, fold) - self._dealt(groups, fold)).astype(float)
        if self.seed is not None:  # The numbers are consecutive, so whole runs can be dealt.
            first, skipped = divmod(int(groups[0]), self.count)
            turns = self._turn(np.arange(first, groups[-1] // self.count + 1))
            orders = sliding_window_view(np.tile(np.arange(self.count), 2), self.count)
            groups = orders[turns].ravel()[skipped : skipped + block.size]
        return lambda fold: product((groups == fold).astype(float), block.freq)

    def _dealt(self, copies: Integers, fold: int) -> Integers:
        """How many of the first so many copies a fold gets."""
        runs, rest = np.divmod(copies, self.count)
        return runs + ((fold - self._turn(runs)) % self.count < rest)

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
