"""A layout and its rows, in the working basis: what the solvers and the inference run over."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.centring import Centring, choose_centring
from glmkit.design.layout import Layout
from glmkit.design.rows import MemoryRows, Rows, add
from glmkit.design.storage import Storage
from glmkit.design.threads import single_blas_thread

Partial = TypeVar("Partial")
Result = TypeVar("Result")

_MOST_REMEMBERED = 100  # Columns.
_SMALL = 20_000  # Floats. A block this small is built once and kept.
# Rows. Dask's workers fetch fresh memory from the system for each vector of 128 kB or more.
_MOST_ON_A_WORKER = 8200


@dataclass(frozen=True, eq=False)
class Design:
    """The functions passed in see the working columns, and follow the rules of `Rows`.

    With `dense=True` the blocks are sized for work that writes out every column.
    """

    layout: Layout
    rows: Rows
    centring: Centring
    storage: Storage

    @classmethod
    def of(cls, layout: Layout, rows: Rows) -> Design:
        centring = choose_centring(layout, rows)
        is_plain = layout.width <= _MOST_REMEMBERED and not any(centring.centres)
        storage = _plain_storage(layout) if is_plain else Storage(layout, centring.centres)
        return cls(layout, rows, centring, storage)

    @property
    def width(self) -> int:
        return self.storage.width

    def on(self, rows: Rows) -> Design:
        """The same columns on other rows."""
        return replace(self, rows=rows)

    @cached_property
    def without_gram(self) -> Design:
        """The same columns, held for passes that need only Xb and X'v."""
        return replace(self, storage=Storage(self.layout, self.centring.centres, gram=False))

    def reduce(
        self,
        summarise: Callable[[BlockMatrix, Block], Partial],
        merge: Callable[[Partial, Partial], Partial] = add,
        *,
        dense: bool = False,
        least_rows: int = 0,
    ) -> Partial:
        """One pass: summarise each block, then merge. A large summary asks for `least_rows`."""
        if self._only_block is not None:
            with np.errstate(all="ignore"):
                return summarise(*self._only_block)
        run: Callable[[Block], Partial] = _with_columns(self.storage, summarise)
        return self.rows.reduce(run, merge, max(self._size(dense), least_rows))

    def sum(self, summarise: Callable[[Block], Partial]) -> Partial:
        """One pass that needs no columns."""

        def quietly(block: Block) -> Partial:
            with np.errstate(all="ignore"):
                return summarise(block)

        return self.rows.reduce(quietly, add, 2**17)

    def per_row(
        self,
        compute: Callable[[BlockMatrix, Block], Floats],
        names: str | Sequence[Hashable],
        *,
        dense: bool = False,
    ) -> Any:
        """Values for each row, labelled by the data's index."""
        return self.rows.per_row(_with_columns(self.storage, compute), names, self._size(dense))

    def gram(self, weights: Callable[[BlockMatrix, Block], Floats | None]) -> Floats:
        """X'WX."""
        return self.storage.assemble(self.reduce(lambda x, block: x.counts(weights(x, block))))

    def whole(self, purpose: str) -> tuple[Floats, Block]:
        """The working matrix written out, and its rows, for the few methods that need that."""
        block = self.rows.whole(purpose)
        return BlockMatrix(self.storage, block).matrix(), block

    def running(self, name: str) -> AbstractContextManager[None]:
        """Wrap several passes: shows progress, and keeps BLAS's threads asleep between them."""
        is_threaded = self.rows.count > self.storage.block_size
        return _threaded_task(name) if is_threaded else progress.task(name)

    def _size(self, dense: bool) -> int:
        size = self.storage.dense_block_size if dense else self.storage.block_size
        if isinstance(self.rows, MemoryRows) or self.storage.strips:
            return size
        return min(size, _MOST_ON_A_WORKER)

    @cached_property
    def _only_block(self) -> tuple[BlockMatrix, Block] | None:
        rows = self.rows
        if isinstance(rows, MemoryRows) and rows.count * self.width <= _SMALL:
            return BlockMatrix(self.storage, rows.block), rows.block
        return None


@contextmanager
def _threaded_task(name: str) -> Iterator[None]:
    with progress.task(name), single_blas_thread():
        yield


# Layouts are remembered too, so a model that is fitted again and again meets the same one.
_plain_storage = lru_cache(maxsize=32)(Storage)


def _with_columns(
    storage: Storage, work: Callable[[BlockMatrix, Block], Result]
) -> Callable[[Block], Result]:
    def run(block: Block) -> Result:
        # Trial steps overflow on purpose. The solvers check what comes out.
        with np.errstate(all="ignore"):
            return work(BlockMatrix(storage, block), block)

    return run
