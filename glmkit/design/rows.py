"""A model's rows, and the one way to run over them: summarise each block, then merge."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.threads import in_parallel

Partial = TypeVar("Partial")

# A thread's batch is a few blocks: enough to hide its cost, few enough for a prompt Ctrl-C.
_BLOCKS_PER_BATCH = 8


class Rows(Protocol):
    """Rows in memory or on a cluster.

    The functions passed in may run in other threads or processes, and more than once. They must
    be pure, and must not refer to the `Rows` or to anything that holds it.
    """

    @property
    def count(self) -> int:
        """The number of rows, each counted once whatever its `freq`."""

    def reduce(
        self,
        summarise: Callable[[Block], Partial],
        merge: Callable[[Partial, Partial], Partial],
        size: int,
    ) -> Partial:
        """Merge the summaries of non-empty blocks of at most `size` rows."""

    def per_row(
        self, compute: Callable[[Block], Floats], names: str | Sequence[Hashable], size: int
    ) -> Any:
        """Floats on the data's index: a Series for one name, else a frame; lazy on a cluster."""

    def thinned(self, count: int) -> Rows:
        """About `count` rows spread over the data, the same ones each time, left where they are."""

    def whole(self, purpose: str) -> Block:
        """All rows as one block. A cluster refuses, and says that `purpose` needs them at once."""


def add(left: Any, right: Any) -> Any:
    """The usual merge: a sum, entry by entry through tuples."""
    if isinstance(left, tuple):
        return tuple(map(add, left, right))
    return None if left is None else left + right


def reduce_block(
    block: Block,
    summarise: Callable[[Block], Partial],
    merge: Callable[[Partial, Partial], Partial],
    size: int,
) -> Partial:
    """Summarise a non-empty block in pieces of at most `size` rows, in the calling thread."""
    if block.size <= size:
        return summarise(block)
    return functools.reduce(merge, (summarise(block.take(s)) for s in _slices(block.size, size)))


def blank(count: int, names: str | Sequence[Hashable]) -> Floats:
    """Room for per-row values: a vector for one name, else a column for each."""
    return np.empty(count if isinstance(names, str) else (count, len(names)), order="F")


def fill_block(out: Floats, block: Block, compute: Callable[[Block], Floats], size: int) -> None:
    """Write a block's per-row values in pieces of at most `size` rows, in the calling thread."""
    for rows in _slices(block.size, size):
        out[rows] = compute(block.take(rows))


def side_by_side(*columns: Floats) -> Floats:
    """Vectors as a matrix's columns, each contiguous, which is how pandas keeps them."""
    return np.array(columns).T


def labelled(values: Floats, index: pd.Index, names: str | Sequence[Hashable]) -> Any:
    """Per-row values as a Series for one name, or as a frame for a list of names. No copy."""
    if isinstance(names, str):
        return pd.Series(values, index=index.copy(), name=names, copy=False)
    return pd.DataFrame(values, index=index.copy(), columns=list(names), copy=False)


def spread(total: int, count: int, seed: int = 0) -> Integers:
    """`count` rising positions, one at random from each of as many equal stretches."""
    edges = np.arange(count + 1, dtype=np.int64) * total // count
    # A fixed stride could fall in step with a repeating design and miss levels.
    shares = np.random.default_rng(seed).random(count)
    return edges[:-1] + (shares * np.diff(edges)).astype(np.intp)


def _slices(total: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, total, size)]


def _no_check() -> None:
    pass


@dataclass(frozen=True, eq=False)
class MemoryRows:
    """Rows in this process, run over by threads.

    Attributes:
        check: Raises an error if the block shares the user's arrays and they have been edited.
    """

    block: Block
    index: pd.Index
    check: Callable[[], None] = _no_check

    @property
    def count(self) -> int:
        return self.block.size

    def reduce(
        self,
        summarise: Callable[[Block], Partial],
        merge: Callable[[Partial, Partial], Partial],
        size: int,
    ) -> Partial:
        self.check()
        if self.count <= size + size // 4:  # A second thread would have too little to do.
            return reduce_block(self.block, summarise, merge, size)

        def run(rows: slice) -> Partial:
            return reduce_block(self.block.take(rows), summarise, merge, size)

        return functools.reduce(merge, in_parallel(run, self._batches(size)))

    def per_row(
        self, compute: Callable[[Block], Floats], names: str | Sequence[Hashable], size: int
    ) -> Any:
        self.check()
        if self.count <= size:
            return labelled(np.array(compute(self.block)), self.index, names)
        values = blank(self.count, names)

        def fill(rows: slice) -> None:
            fill_block(values[rows], self.block.take(rows), compute, size)

        for _ in in_parallel(fill, self._batches(size)):
            pass
        return labelled(values, self.index, names)

    def thinned(self, count: int) -> MemoryRows:
        self.check()
        if count >= self.count:
            return self
        positions = spread(self.count, count)
        return MemoryRows(self.block.take(positions), self.index[positions])

    def whole(self, purpose: str) -> Block:
        self.check()
        return self.block

    def _batches(self, size: int) -> list[slice]:
        blocks = min(_BLOCKS_PER_BATCH, max(1, self.count // (16 * size)))
        return _slices(self.count, size * blocks)


def beside(data: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """The data with more columns. Its own column of the same name is kept."""
    frame = data.copy()
    taken, padding = {*frame.columns.get_level_values(0)}, ("",) * (frame.columns.nlevels - 1)
    for name in added.columns:
        free = name
        while free in taken:
            free += "_"
        taken.add(free)
        # An array, because labels may repeat.
        frame[(free, *padding) if padding else free] = added[name].to_numpy()
    return frame
