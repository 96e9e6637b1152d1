"""A model's rows in the partitions of a Dask frame, rebuilt from the data by each pass."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.arrays import Flags, Floats, Integers
from glmkit.dask.partitions import Partitions, lazily, no_rows_of
from glmkit.dask.sampling import sample_size
from glmkit.design.block import Block
from glmkit.design.rows import (
    MemoryRows,
    Partial,
    Rows,
    beside,
    blank,
    fill_block,
    labelled,
    reduce_block,
    spread,
)
from glmkit.design.scratch import reusing_memory
from glmkit.design.threads import single_blas_thread
from glmkit.errors import DataError, FitError, counted

# From a partition to its block, and the flags of the rows that are in it.
ReadBlock = Callable[[pd.DataFrame], tuple[Block, Flags]]


@dataclass(frozen=True, eq=False)
class DaskRows:
    """Rows that stay in their files.

    Attributes:
        partitions: The columns that `read` needs.
        read: Makes a partition's block.
        sizes: By number, how many rows each partition has in use, if any.
        width: How many arrays a block has.
        shown: The data's columns, if per-row results are to come beside them.
        starts: By partition, its first row's number, if `reduce` is to number the rows.
    """

    partitions: Partitions
    read: ReadBlock
    sizes: dict[int, int]
    width: int
    shown: tuple[Hashable, ...] = ()
    starts: dict[int, int] = field(default_factory=dict)
    _samples: dict[int, Rows] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return DaskRows, (
            self.partitions,
            self.read,
            self.sizes,
            self.width,
            self.shown,
            self.starts,
        )

    @property
    def count(self) -> int:
        return sum(self.sizes.values())

    def reduce(
        self,
        summarise: Callable[[Block], Partial],
        merge: Callable[[Partial, Partial], Partial],
        size: int,
    ) -> Partial:
        read = self.read

        def work(partition: pd.DataFrame, detail: tuple[int, int | None]) -> Partial:
            expected, start = detail
            block = _unchanged(read, partition, expected)[0]
            block = block if start is None else block.numbered(start)
            return reduce_block(block, summarise, merge, size)

        details = {number: (count, self.starts.get(number)) for number, count in self.sizes.items()}
        return self.partitions.reduce(work, merge, details)

    def per_row(
        self, compute: Callable[[Block], Floats], names: str | Sequence[Hashable], size: int
    ) -> Any:
        read, shown = self.read, list(self.shown)

        def work(partition: pd.DataFrame) -> Any:
            values, used = blank(0, names), np.zeros(len(partition), dtype=bool)
            if len(partition):
                block, used = read(partition)
                values = blank(block.size, names)
                fill_block(values, block, compute, size)
            result = labelled(values, partition.index[used], names)
            return beside(partition.loc[used, shown], result) if shown else result

        frame = self.partitions.frame
        return lazily(frame, work, work(no_rows_of(frame)))

    def thinned(self, count: int) -> Rows:
        """A sample of bounded size. It is small enough that its `whole` and `per_row` collect."""
        drawn = sample_size(self.count, self.width, count)
        sample, client = self._samples.get(drawn), self.partitions.client
        if sample is None or (isinstance(sample, HeldRows) and not sample.is_held_by(client)):
            read = self.read

            def work(partition: pd.DataFrame, detail: tuple[int, Integers]) -> list[MemoryRows]:
                (expected, rows), index = detail, partition.index
                block, used = _unchanged(read, partition, expected)
                return [MemoryRows(block.take(rows), index[np.flatnonzero(used)[rows]])]

            positions = self._sample_positions(drawn)
            details = self._by_partition(positions)
            with progress.task("Drawing a sample"):
                held = self.partitions.reduce(work, list.__add__, details, _joined, hold=True)
            sample = held if client is None else HeldRows(held, len(positions))
            self._samples[drawn] = sample
        return sample.thinned(count)

    def keep_first_sample(self, scanned: Any) -> None:
        """Make the usual sample from the rows that a held `ScanResult` offers, to save a pass."""
        read, drawn = self.read, sample_size(self.count, self.width)
        shares = self.partitions.first_draw.accepted(self.sizes, drawn)

        def build(result: Any) -> MemoryRows:
            parts = []
            for number, share in shares.items():
                offered = result.offered[number]
                with single_blas_thread(), np.errstate(all="ignore"):
                    block = _unchanged(read, offered, len(offered))[0]
                parts.append(MemoryRows(block, offered.index).thinned(share))
            return _joined(parts)

        if count := sum(shares.values()):
            held = self.partitions.apply(build, scanned)
            self._samples[drawn] = held if self.partitions.client is None else HeldRows(held, count)

    def thinned_positions(self, count: int) -> Integers:
        """Where the rows of `thinned(count)` are among all the rows."""
        positions = self._sample_positions(sample_size(self.count, self.width, count))
        return positions[spread(len(positions), min(count, len(positions)))]

    def data_at(self, positions: Integers, sample: Block) -> pd.DataFrame:
        """The partitions' own columns on the rows of `sample`, which came from these positions."""
        read, wanted = self.read, _row_keys(sample)

        def work(partition: pd.DataFrame, detail: tuple[int, Integers]) -> list[_Keyed]:
            expected, rows = detail
            block, used = _unchanged(read, partition, expected)
            return [_Keyed(partition.iloc[np.flatnonzero(used)[rows]], _row_keys(block.take(rows)))]

        details = self._by_partition(positions)
        found: _Keyed = self.partitions.reduce(work, list.__add__, details, _Keyed.joined)
        # After a shuffle or a merge, each pass may meet a partition's rows in another order.
        return found.data if np.array_equal(found.keys, wanted) else self._with_keys(wanted)

    def _with_keys(self, wanted: Any) -> pd.DataFrame:
        """For each key, a row that has it. Rows with one key are the same to the model."""
        read, (distinct, counts) = self.read, np.unique(wanted, return_counts=True)

        def enough(rows: _Keyed) -> _Keyed:
            """As many rows of each key as are wanted, by key. The draws choose among them."""
            order = np.lexsort([rows.draws, rows.keys])
            keys = rows.keys[order]
            rank = np.arange(len(keys)) - np.searchsorted(keys, keys)
            kept = order[rank < counts[np.searchsorted(distinct, keys)]]
            return _Keyed(rows.data.iloc[kept], rows.keys[kept], rows.draws[kept])

        def work(partition: pd.DataFrame, number: int) -> _Keyed:
            block, used = read(partition)
            keys = _row_keys(block)
            rows = np.flatnonzero(np.isin(keys, distinct))
            draws = np.random.default_rng(number).random(len(rows))
            return enough(_Keyed(partition.iloc[np.flatnonzero(used)[rows]], keys[rows], draws))

        found: _Keyed = self.partitions.reduce(
            work, lambda a, b: enough(_Keyed.joined([a, b])), {it: it for it in self.sizes}
        )
        if len(found.keys) < len(wanted):
            raise changed("some rows are no longer there")
        return found.data.iloc[np.argsort(np.argsort(wanted))]

    def whole(self, purpose: str) -> Block:
        raise FitError(
            f"{purpose} needs all the rows at once, and a Dask frame's {self.count:,} are read a "
            "partition at a time. Start from data in memory: data[columns].compute() if the "
            "columns in use fit there, or a sample such as data.sample(frac=0.01).compute()."
        )

    def _sample_positions(self, drawn: int) -> Integers:
        """For a sample of the usual size, the rows that the first pass draws, if it can."""
        draw, is_usual = self.partitions.first_draw, drawn == sample_size(self.count, self.width)
        if not is_usual or not (shares := draw.accepted(self.sizes, drawn)):
            return spread(self.count, drawn)
        parts, start = [], 0
        for number, size in self.sizes.items():
            if number in shares:
                offered = draw.offered(number, size)
                parts.append(start + offered[spread(len(offered), shares[number])])
            start += size
        return np.concatenate(parts)

    def _by_partition(self, positions: Integers) -> dict[int, tuple[int, Integers]]:
        """For each partition that holds any of these rows, its size and their places in it."""
        found, start = {}, 0
        for number, size in self.sizes.items():
            first, last = np.searchsorted(positions, [start, start + size])
            if last > first:
                places = positions[first:last] - start
                found[number] = size, places.astype(np.min_scalar_type(size))
            start += size
        return found


class _Keyed(NamedTuple):
    """Rows of the data, a key for each, and if some are to be chosen, a random number for each."""

    data: pd.DataFrame
    keys: Any
    draws: Floats = np.empty(0)

    @staticmethod
    def joined(parts: list[_Keyed]) -> _Keyed:
        data, keys, draws = zip(*parts, strict=True)
        return _Keyed(pd.concat(data), np.concatenate(keys), np.concatenate(draws))


def _row_keys(block: Block) -> Any:
    """A hash of all that the model knows of each row."""
    arrays = [*block.numbers, *block.codes, block.y, block.weights, block.freq, block.offset]
    columns = {i: np.asarray(it, dtype=float) for i, it in enumerate(arrays) if it is not None}
    return pd.util.hash_pandas_object(pd.DataFrame(columns, copy=False), index=False).to_numpy()


def _unchanged(read: ReadBlock, partition: pd.DataFrame, expected: int) -> tuple[Block, Flags]:
    block, used = read(partition)
    if block.size != expected:
        raise changed(
            f"a partition had {counted(expected, 'row')} in use and now has {block.size:,}"
        )
    return block, used


def changed(how: str) -> DataError:
    return DataError(
        f"The data has changed since the model first read it: {how}. Each pass reads the Dask "
        "frame again, so keep its files as they are and seed any sampling, or fit again."
    )


def _joined(parts: list[MemoryRows]) -> MemoryRows:
    block = Block.stacked([part.block for part in parts])
    return MemoryRows(block, parts[0].index.append([part.index for part in parts[1:]]))


@dataclass(frozen=True, eq=False)
class HeldRows:
    """A sample on one worker. If the worker is lost, Dask draws the same sample again.

    Attributes:
        future: Of a `MemoryRows`.
    """

    future: Any
    count: int

    def is_held_by(self, client: Any) -> bool:
        return self.future.client is client and not self.future.cancelled()

    def reduce(
        self,
        summarise: Callable[[Block], Partial],
        merge: Callable[[Partial, Partial], Partial],
        size: int,
    ) -> Partial:
        return self._submit(lambda rows: reduce_block(rows.block, summarise, merge, size)).result()

    def per_row(
        self, compute: Callable[[Block], Floats], names: str | Sequence[Hashable], size: int
    ) -> Any:
        return self._submit(lambda rows: rows.per_row(compute, names, size)).result()

    def thinned(self, count: int) -> HeldRows:
        if count >= self.count:
            return self
        future = self._submit(lambda rows: rows.thinned(count))
        return replace(self, future=future, count=count)

    def whole(self, purpose: str) -> Block:
        return self.future.result().block

    def _submit(self, work: Callable[[MemoryRows], Any]) -> Any:
        return self.future.client.submit(
            functools.partial(_on_sample, work), self.future, pure=False
        )


def _on_sample(work: Callable[[MemoryRows], Any], rows: MemoryRows) -> Any:
    with single_blas_thread(), reusing_memory():
        return work(rows)
