"""One block's part of the design matrix X, and the products on it."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.kernels import cell_totals, padded_width, transposed, weighted_square
from glmkit.design.scratch import scratch
from glmkit.design.storage import ByCell, Lookup, Shifted, Storage, Strip

_PIECE = 2**15  # Floats that stay in the core's own cache.


class BlockMatrix:
    """X for one block. The dense part is held transposed, so that each column is contiguous."""

    def __init__(self, storage: Storage, block: Block) -> None:
        self.storage, self.size = storage, block.size
        width = len(storage.dense_at)
        self._padded = scratch(padded_width(width, block.size), block.size)
        self.dense, self._padded[width:] = self._padded[:width], 0
        for rows, sources in storage.products:
            _fill_product(self.dense[rows], sources, block)
        cells = {strip.factors: _cells(strip, block) for strip in storage.strips}
        self.coded = [(cells[s.factors], _multiplier(s, block)) for s in storage.strips]
        self._starts_with_ones = storage.has_intercept

    def with_dense(self, dense: Floats) -> BlockMatrix:
        """The same coded terms beside as many other dense columns."""
        other = copy.copy(self)
        other.dense, other._padded, other._starts_with_ones = dense, dense, False
        return other

    def times(self, coef: Floats) -> Floats:
        """X times a vector, or times a matrix with a row for each column of X."""
        if not self.coded:
            plain: Floats = self.dense.T.dot(coef)  # On few rows, `@` takes twice as long to start.
            return plain
        result: Floats = self.dense.T @ coef[self.storage.dense_at]
        for strip, (cells, values) in zip(self.storage.strips, self.coded, strict=True):
            part = (strip.contrast @ coef[strip.at]).take(cells, axis=0)
            result += part if values is None else (part.T * values).T
        return result

    def transpose_times(self, vector: Floats) -> Floats:
        """X'v."""
        if not self.coded:
            plain: Floats = self.dense.dot(vector)
            return plain
        result = np.empty(self.storage.width)
        result[self.storage.dense_at] = self.dense.dot(vector)
        for strip, (cells, values) in zip(self.storage.strips, self.coded, strict=True):
            totals = np.bincount(cells, product(vector, values), strip.cells)
            result[strip.at] = strip.collect @ totals
        return result

    def coded_squares(self, weights: Floats) -> Floats:
        """The diagonal of X'WX for the strips' columns, and zeros for the dense ones."""
        result = np.zeros(self.storage.width)
        for strip, (cells, values) in zip(self.storage.strips, self.coded, strict=True):
            mass = product(product(weights, values), values)
            result[strip.at] = strip.collect.power(2) @ np.bincount(cells, mass, strip.cells)
        return result

    def times_each(self, coefs: ByCell) -> Floats:
        """Xb for many b, with a row for each."""
        result: Floats = coefs.dense @ self.dense
        for table, (cells, values) in zip(coefs.strips, self.coded, strict=True):
            size = max(_PIECE // max(self.size, 1), 1)
            for start in range(0, len(table), size):
                part = table[start : start + size].take(cells, axis=1, mode="clip")
                result[start : start + size] += product(part, values)
        return result

    def transpose_times_each(self, vectors: Floats) -> Floats:
        """X'v for each row v."""
        result = np.empty((len(vectors), self.storage.width))
        result[:, self.storage.dense_at] = vectors.dot(self.dense.T)
        for strip, (cells, values) in zip(self.storage.strips, self.coded, strict=True):
            totals = [np.bincount(cells, product(v, values), strip.cells) for v in vectors]
            result[:, strip.at] = (strip.collect @ np.reshape(totals, (-1, strip.cells)).T).T
        return result

    def counts(self, weights: Floats | None) -> tuple[Any, ...]:
        """The sums that `Storage.assemble` turns into X'WX."""
        width = len(self.dense)
        square = weighted_square(self._padded, weights)[:width, :width]
        if not self.coded:
            return square, (), ()
        rows = transposed(self.dense)
        crosses = tuple(
            cell_totals(cells, strip.cells, product(weights, values), rows)
            for strip, (cells, values) in zip(self.storage.strips, self.coded, strict=True)
        )
        tables = tuple(self._table(a, b, weights, crosses[b]) for a, b in self.storage.pairs)
        return square, crosses, tables

    def _table(self, first: int, second: int, weights: Floats | None, cross: Floats) -> Floats:
        """Two strips' weighted cross-tabulation; just its diagonal if they share their cells."""
        a, b = self.storage.strips[first], self.storage.strips[second]
        if a.factors == b.factors and not a.numbers and self._starts_with_ones:
            return cross[:, 0]  # The second strip's totals against the column of ones.
        (cells_a, values_a), (cells_b, values_b) = self.coded[first], self.coded[second]
        mass = product(product(weights, values_a), values_b)
        if a.factors == b.factors:
            return np.bincount(cells_a, mass, a.cells).astype(float, copy=False)
        table = np.bincount(cells_a * b.cells + cells_b, mass, a.cells * b.cells)
        return table.astype(float, copy=False).reshape(a.cells, b.cells)

    def matrix(self) -> Floats:
        """X written out. It may be a view: don't write to it."""
        return self.sparse().toarray() if self.coded else self.dense.T

    def sparse(self) -> Any:
        """X as a SciPy sparse array."""
        parts, places = [sparse.csr_array(self.dense.T)], [self.storage.dense_at]
        for strip, (cells, values) in zip(self.storage.strips, self.coded, strict=True):
            part = strip.contrast.tocsr()[cells]
            parts.append(part if values is None else part.multiply(values[:, None]))
            places.append(strip.at)
        joined = sparse.csr_array(sparse.hstack(parts, format="csr"))
        at = np.concatenate(places)[joined.indices]
        return sparse.csr_array((joined.data, at, joined.indptr), joined.shape)


def linear_predictor(x: BlockMatrix, block: Block, coef: Floats) -> Floats:
    """Xb plus the offset."""
    eta = x.times(coef)
    if block.offset is not None:
        eta += block.offset
    return eta


def product(left: Any, right: Floats | None) -> Any:
    """A product in which None stands for ones."""
    if left is None or right is None:
        return right if left is None else left
    return left * right


def _fill(out: Floats, source: Lookup | list[Shifted], block: Block) -> Floats:
    if isinstance(source, Lookup):
        # The codes are known to be in range, and any other mode copies through a buffer.
        return source.table.take(block.codes[source.slot], axis=1, out=out, mode="clip")
    np.concatenate([block.numbers[slot] for slot, _ in source], out=out.reshape(-1))
    for row, (_, centre) in enumerate(source):
        if centre:
            out[row] -= centre
    return out


def _fill_product(out: Floats, sources: list[Lookup | list[Shifted]], block: Block) -> None:
    if len(sources) == 1:
        _fill(out, sources[0], block)
        return
    if not sources:
        out[:] = 1
        return
    widths = [len(source.table if isinstance(source, Lookup) else source) for source in sources]
    result, *slower = (
        _fill(np.empty((width, block.size)), source, block)
        for width, source in zip(widths, sources, strict=True)
    )
    for part in slower:
        result = (part[:, None] * result).reshape(len(part) * len(result), block.size)
    out[:] = result


def _cells(strip: Strip, block: Block) -> Integers:
    (slot, _), *faster = reversed(strip.factors)
    cells = block.codes[slot].astype(np.intp)
    for slot, n_levels in faster:
        cells *= n_levels
        cells += block.codes[slot]
    return cells


def _multiplier(strip: Strip, block: Block) -> Floats | None:
    values = None
    for slot, centre in strip.numbers:
        values = product(values, block.numbers[slot] - centre)
    return values
