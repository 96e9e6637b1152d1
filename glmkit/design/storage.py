"""How a layout's columns are held in a block: a few as dense rows, wide terms as integer codes.

A wide term's columns are Z C, with Z the indicators of its cells and C its contrast. Products
with Z are weighted counts, and C is applied afterwards, to the small result.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats, Integers
from glmkit.design.kernels import TILE
from glmkit.design.layout import Coded, Layout, Numeric, Term

# Up to this many columns, BLAS on a factor's dummies is quicker than counting its codes.
_NARROW = 12
# Once one term is counted, each dense row costs a further count against it.
_NARROW_BESIDE_CODES = 3
# Factors with this few cells between them are counted as one.
_FEW_CELLS = 256
# Without X'WX there are no cross-tabulations, so the cells need only stay in the core's cache.
_FEW_CELLS_WITHOUT_GRAM = 1024
# Blocks of a few megabytes: smaller ones stay nearer the core, but threads queue for the GIL.
_CACHE_FLOATS = 2**19

Shifted = tuple[int, float]
"""A numeric column's slot, and the centre that is taken off it."""


@dataclass(frozen=True, eq=False)
class Lookup:
    """A narrow factor: its slot, and a row of values by level for each of its columns."""

    slot: int
    table: Floats


@dataclass(frozen=True, eq=False)
class Strip:
    """A wide term's factor columns, times one product of numeric columns."""

    factors: tuple[tuple[int, int], ...]  # The slot and level count of each, fastest first.
    numbers: tuple[Shifted, ...]
    contrast: Any
    at: Integers

    @functools.cached_property
    def cells(self) -> int:
        return int(self.contrast.shape[0])

    @functools.cached_property
    def collect(self) -> Any:
        """The contrast's transpose, which takes sums by cell to sums by column."""
        return self.contrast.T


class ByCell(NamedTuple):
    """Coefficient vectors, one a row: the dense columns' part, and each strip's value by cell."""

    dense: Floats
    strips: list[Floats]


class Storage:
    """A layout, sorted into dense rows and strips."""

    def __init__(
        self, layout: Layout, centres: Sequence[Mapping[int, float]] = (), *, gram: bool = True
    ) -> None:
        """Choose how to hold each term.

        Args:
            layout: The terms.
            centres: For each term, what to take off its numeric columns, by slot.
            gram: False if only Xb and X'v are wanted. Then codes pay for nearly any factor.
        """
        self.width, self.has_intercept = layout.width, layout.has_intercept
        self.products: list[tuple[slice, list[Lookup | list[Shifted]]]] = []
        self.strips: list[Strip] = []
        any_wide = not gram or any(_is_wide(term, _NARROW) for term in layout.terms)
        narrow = _NARROW_BESIDE_CODES if any_wide else _NARROW
        dense_at: list[int] = []
        for number, (term, span) in enumerate(zip(layout.terms, layout.spans, strict=True)):
            centre = centres[number] if centres else {}
            if any_wide and _is_wide(term, narrow):
                self.strips += _strips(term, span, centre)
            elif span:
                rows = slice(len(dense_at), len(dense_at) + len(span))
                self._add_product(rows, [_source(part, centre) for part in term.parts])
                dense_at += span
        self.dense_at = np.array(dense_at, dtype=np.intp)
        self.strips = _joined(self.strips, _FEW_CELLS if gram else _FEW_CELLS_WITHOUT_GRAM)

    def _add_product(self, rows: slice, sources: list[Lookup | list[Shifted]]) -> None:
        """Neighbouring numeric columns are joined, so that a block copies them in one call."""
        match self.products[-1:], sources:
            case [(earlier, [list() as numbers])], [list() as more]:
                numbers += more
                self.products[-1] = slice(earlier.start, rows.stop), [numbers]
            case _:
                self.products.append((rows, sources))

    @functools.cached_property
    def diagonal(self) -> Integers:
        """The columns of the widest strip whose own part of X'WX is diagonal, if there is one."""
        plain = [s.at for s in self.strips if np.bincount(s.contrast.indices).max() == 1]
        return max(plain, key=len, default=np.arange(0))

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations_with_replacement(range(len(self.strips)), 2))

    @functools.cached_property
    def block_size(self) -> int:
        """Rows a block: the dense part stays in cache, unless count tables need more rows."""
        size = min(max(_CACHE_FLOATS // max(len(self.dense_at), 1), TILE), 2**16)
        for first, second in self.pairs:
            a, b = self.strips[first], self.strips[second]
            cells = a.cells if a.factors == b.factors else a.cells * b.cells
            size = max(size, min(cells // 2, 2**17))
        # One cache line more, or every dense row would compete for the same lines of the cache.
        return size - size % TILE + 8

    @property
    def dense_block_size(self) -> int:
        """Rows a block, for work that writes out every column."""
        return min(max(_CACHE_FLOATS // 4 // max(self.width, 1), 2 * self.width, 1024), 16384)

    def by_cell(self, coefs: Floats) -> ByCell:
        """Rows of coefficients with the contrasts applied, once for all blocks."""
        strips = [np.ascontiguousarray((s.contrast @ coefs.T[s.at]).T) for s in self.strips]
        return ByCell(coefs[:, self.dense_at], strips)

    def assemble(self, counts: tuple[Any, ...]) -> Floats:
        """X'WX, from the merged results of `BlockMatrix.counts`."""
        dense, crosses, tables = counts
        if not self.strips:
            return np.asarray(dense)
        at, gram = self.dense_at, np.zeros((self.width, self.width))
        gram[np.ix_(at, at)] = dense
        for strip, cross in zip(self.strips, crosses, strict=True):
            _place(gram, strip.at, at, strip.collect @ cross)
        for (first, second), table in zip(self.pairs, tables, strict=True):
            a, b = self.strips[first], self.strips[second]
            if table.ndim == 1:
                part = (a.collect.multiply(table) @ b.contrast).tocoo()
                rows, columns = a.at[part.row], b.at[part.col]
                gram[rows, columns] = gram[columns, rows] = part.data
            else:
                _place(gram, a.at, b.at, a.collect @ (b.collect @ table.T).T)
        return gram


def _place(gram: Floats, rows: Integers, columns: Integers, part: Floats) -> None:
    spans = [_as_slice(at) for at in (rows, columns)]
    if any(isinstance(span, slice) for span in spans):
        gram[spans[0], spans[1]], gram[spans[1], spans[0]] = part, part.T
    else:
        gram[np.ix_(rows, columns)], gram[np.ix_(columns, rows)] = part, part.T


def _as_slice(at: Integers) -> slice | Integers:
    """Adjacent positions as a slice, which NumPy fills many times faster."""
    return slice(at[0], at[-1] + 1) if len(at) and (np.diff(at) == 1).all() else at


def _is_wide(term: Term, narrow: int) -> bool:
    if term.width <= narrow:
        return False
    columns = math.prod([len(factor.labels) for factor in term.factors])
    # High-order interactions have far more cells than columns, and are better off dense.
    return columns > narrow and math.prod([f.n_levels for f in term.factors]) <= 4 * columns


def _shifted(part: Numeric, centre: Mapping[int, float]) -> list[Shifted]:
    return [(slot, centre.get(slot, 0.0)) for slot in part.slots]


def _source(part: Numeric | Coded, centre: Mapping[int, float]) -> Lookup | list[Shifted]:
    if isinstance(part, Numeric):
        return _shifted(part, centre)
    return Lookup(part.slot, np.ascontiguousarray(part.dense_contrast().T, dtype=float))


def _strips(term: Term, span: range, centre: Mapping[int, float]) -> list[Strip]:
    factors, numerics = term.factors, term.numerics
    contrasts = [sparse.csc_array(factor.contrast, dtype=float) for factor in reversed(factors)]
    contrast = sparse.csc_array(functools.reduce(sparse.kron, contrasts))
    key = tuple((factor.slot, factor.n_levels) for factor in factors)
    positions = span.start + term.positions([*factors, *numerics]).reshape(-1, contrast.shape[1])
    products = itertools.product(*[_shifted(part, centre) for part in reversed(numerics)])
    pairs = zip(products, positions, strict=True)
    return [Strip(key, numbers, contrast, at) for numbers, at in pairs]


def _joined(strips: list[Strip], most_cells: int) -> list[Strip]:
    """The same columns in fewer strips: each costs a count against every other, and every row."""
    result: list[Strip] = []
    for strip in strips:
        for place, other in enumerate(result):
            factors = tuple(dict.fromkeys(other.factors + strip.factors))
            if other.numbers == strip.numbers and math.prod(dict(factors).values()) <= most_cells:
                contrasts = [
                    one.contrast.tocsr()[_cells_in(one, factors)] for one in (other, strip)
                ]
                contrast = sparse.csc_array(sparse.hstack(contrasts))
                result[place] = Strip(
                    factors, strip.numbers, contrast, np.append(other.at, strip.at)
                )
                break
        else:
            result.append(strip)
    return result


def _cells_in(strip: Strip, factors: tuple[tuple[int, int], ...]) -> Integers:
    """The strip's own cell for each combination of more factors."""
    shape = [n_levels for _, n_levels in factors]
    codes = np.unravel_index(np.arange(math.prod(shape)), shape, order="F")
    own = [codes[factors.index(factor)] for factor in strip.factors]
    return np.asarray(np.ravel_multi_index(own, [n for _, n in strip.factors], order="F"))
