"""The weight that each pair of factors has in each pair of their levels."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.rows import MemoryRows, Rows
from glmkit.models.absorbed.factors import Factors

Tables = dict[tuple[int, int], Any]
"""By two factors' places, the wider first: a dense or a sparse array of weights."""

_CELLS_PER_ROW = 2  # A table with no more cells than this is dense.
_LINKS_PER_LEVEL = 20


@dataclass(frozen=True, eq=False)
class _Pattern:
    """Where each row falls in one table. `indices` and `indptr` are None if it is dense."""

    shape: tuple[int, int]
    places: Integers
    indices: Any = None
    indptr: Any = None

    @classmethod
    def of(cls, first: Integers, second: Integers, shape: tuple[int, int], n_rows: int) -> _Pattern:
        if shape[0] * shape[1] <= _CELLS_PER_ROW * n_rows:
            kind = np.int32 if shape[0] * shape[1] < 2**31 else np.int64
            return cls(shape, first.astype(kind) * shape[1] + second)
        # SciPy's change of format is a counting sort, which takes linear time.
        count = len(first)
        steps = np.arange(count + 1, dtype=np.int32 if count < 2**31 - 1 else np.int64)
        by_first = sparse.csc_array((second, first, steps), (shape[0], count)).tocsr()
        table = sparse.csr_array((by_first.indices, by_first.data, by_first.indptr), shape)
        table.sort_indices()
        is_new = np.ones(count + 1, dtype=bool)
        is_new[1:-1] = table.indices[1:] != table.indices[:-1]
        is_new[table.indptr] = True
        numbers = np.cumsum(is_new, dtype=steps.dtype) - 1
        places = np.empty(count, dtype=steps.dtype)
        places[table.data] = numbers[:-1]
        return cls(shape, places, table.indices[is_new[:-1]], numbers[table.indptr])

    def table(self, weights: list[Floats]) -> Any:
        """From each block's weights."""
        size = self.shape[0] * self.shape[1] if self.indices is None else len(self.indices)
        totals, start = np.zeros(size), 0
        # Unlike bincount, this copies neither the places nor the weights.
        for part in weights:
            np.add.at(totals, self.places[start : start + len(part)], part)
            start += len(part)
        if self.indices is None:
            return totals.reshape(self.shape)
        return sparse.csr_array((totals, self.indices, self.indptr), self.shape)


def _patterns(factors: Factors, n_rows: int, block: Block) -> dict[tuple[int, int], _Pattern]:
    codes, sizes = factors.codes(block), factors.sizes
    return {
        (a, b): _Pattern.of(codes[a], codes[b], (sizes[a], sizes[b]), n_rows)
        for a, b in itertools.combinations(range(len(sizes)), 2)
    }


def _row_weights(block: Block, weights: Floats | None) -> list[Floats]:
    return [np.broadcast_to(1.0, block.size) if weights is None else weights]


def _own_tables(factors: Factors, n_rows: int, block: Block, weights: Floats | None) -> Any:
    patterns = _patterns(factors, n_rows, block).values()
    return tuple([one.table(_row_weights(block, weights)) for one in patterns])


class Crossings:
    """Makes the tables in a pass. In memory, the rows are sorted into their cells only once.

    Attributes:
        summarise: From a block and its weights to what `add` merges and `tables` takes.
    """

    def __init__(self, factors: Factors, rows: Rows) -> None:
        self._pairs = list(itertools.combinations(range(len(factors.each)), 2))
        self._known = None
        self.summarise: Callable[[Block, Floats | None], Any]
        if isinstance(rows, MemoryRows):
            self._known, self.summarise = _patterns(factors, rows.count, rows.block), _row_weights
        else:
            self.summarise = partial(_own_tables, factors, rows.count)

    def tables(self, merged: Any) -> Tables:
        if self._known is None:
            return dict(zip(self._pairs, merged, strict=True))
        return {pair: pattern.table(merged) for pair, pattern in self._known.items()}


def components(table: Any) -> Integers:
    """For each level of a table's two factors, the number of the group that rows connect it to."""
    sizes = np.diff(table.indptr) if sparse.issparse(table) else np.count_nonzero(table, axis=1)
    # Often the first rows connect all of the second factor already, and the rest need no search.
    count = int(np.searchsorted(np.cumsum(sizes), _LINKS_PER_LEVEL * table.shape[1])) + 1
    if 2 * count < len(sizes) and not np.ptp(_search(table[:count])[count:]):
        is_empty = np.append(sizes == 0, np.zeros(table.shape[1], dtype=bool))
        return np.cumsum(is_empty) * is_empty
    return _search(table)


def _search(table: Any) -> Integers:
    table, count = sparse.csr_array(table), sum(table.shape)
    indptr = np.append(table.indptr, np.repeat(table.indptr[-1:], table.shape[1]))
    graph = sparse.csr_array((table.data, table.indices + table.shape[0], indptr), (count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])
