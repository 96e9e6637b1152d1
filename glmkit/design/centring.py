"""The working basis: the same model, with variables that lie far from zero moved near it.

A year or a timestamp is nearly parallel to the intercept, and cross-products of the two lose
most of their digits. The solvers therefore see X T, where T is unit upper triangular, so the
order of the columns, their ranks and all sequential sums of squares stay as they were.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.layout import Coded, Layout, Numeric, Term
from glmkit.design.rows import Rows
from glmkit.errors import DataError

_SAMPLE = 2000
_MOST_SHIFTED = 4  # A term's margins double with each variable that is shifted in it.
_LARGEST = 1e120  # Beyond this or its inverse, sums of squares leave the range of float64.


class _Extent(NamedTuple):
    """A number of rows, and each column's sum, least value and greatest."""

    size: int
    totals: Floats
    lows: Floats
    highs: Floats

    def merge(self, later: _Extent) -> _Extent:
        ends = np.minimum(self.lows, later.lows), np.maximum(self.highs, later.highs)
        return _Extent(self.size + later.size, self.totals + later.totals, *ends)


@dataclass(frozen=True, eq=False)
class Centring:
    """T = I + E, where coefficients = T times working coefficients.

    Attributes:
        centres: For each term, what is taken off its numeric columns, by slot.
        moved: The columns of E that aren't zero.
        change: Those columns.
        constant: The coefficients that give a column of ones, if the layout has any.
        level: A round number near the response, or 0 if the response lies near zero.
    """

    centres: tuple[Mapping[int, float], ...]
    moved: Integers
    change: Floats
    constant: Floats | None
    level: float

    def original(self, working: Floats) -> Floats:
        """T times working coefficients, or times a matrix of them by column."""
        return working + self.change @ working[self.moved] if len(self.moved) else working

    def working(self, original: Floats) -> Floats:
        """The inverse of `original`."""
        result = np.array(original, dtype=float)
        for column, change in zip(self.moved[::-1], self.change.T[::-1], strict=True):
            result -= np.multiply.outer(change, result[column])
        return result

    def working_rows(self, rows: Floats) -> Floats:
        """A T: linear combinations of the coefficients, as ones of the working coefficients."""
        result = np.array(rows, dtype=float)
        result[:, self.moved] += rows @ self.change
        return result

    def original_rows(self, rows: Floats) -> Floats:
        """The inverse of `working_rows`."""
        result = np.array(rows, dtype=float)
        for column, change in zip(self.moved, self.change.T, strict=True):
            result[:, column] -= result @ change
        return result

    def original_norms(self, norms: Floats) -> Floats:
        """Bounds on the columns' lengths before the shift, which set the size of their rounding."""
        result = norms.copy()
        for column, change in zip(self.moved, self.change.T, strict=True):
            result[column] += np.abs(change) @ result
        return result


def choose_centring(layout: Layout, rows: Rows) -> Centring:
    """Shift each variable wherever the earlier columns can make up for the shift."""
    *by_slot, level = _centres(layout, rows.thinned(_SAMPLE))
    wanted = {slot: centre for slot, centre in enumerate(by_slot) if centre}
    if layout.has_intercept and not wanted:
        ones, unmoved = np.zeros(layout.width), np.empty((layout.width, 0))
        ones[0] = 1
        return Centring(({},) * len(layout.terms), np.arange(0), unmoved, ones, level)
    centres: list[Mapping[int, float]] = []
    moved: list[int] = []
    changes = [np.empty((layout.width, 0))]
    for number, (term, span) in enumerate(zip(layout.terms, layout.spans, strict=True)):
        shifted: list[Numeric] = []
        change = None
        for part in term.numerics if wanted and span else ():
            if len(shifted) < _MOST_SHIFTED and not wanted.keys().isdisjoint(part.slots):
                trial = _change(layout, number, [*shifted, part], wanted)
                if trial is not None:
                    shifted, change = [*shifted, part], trial
        centres.append({slot: wanted.get(slot, 0.0) for part in shifted for slot in part.slots})
        if change is not None:
            moved += span
            changes.append(change)
    constant = _express(layout, len(layout.terms), [], {})
    return Centring(
        tuple(centres),
        np.array(moved, dtype=np.intp),
        np.hstack(changes),
        None if constant is None else constant[:, 0],
        0.0 if constant is None else level,
    )


def _centres(layout: Layout, sample: Rows) -> list[float]:
    """A centre for each numeric slot and then for the response; 0 where none is needed."""

    def summarise(block: Block) -> _Extent:
        y = block.y if block.offset is None else block.y - block.offset
        values = np.array([*block.numbers, y])
        return _Extent(block.size, values.sum(axis=1), values.min(axis=1), values.max(axis=1))

    count, totals, lows, highs = sample.reduce(summarise, _Extent.merge, 2 * _SAMPLE)
    centres = []
    for slot, (total, low, high) in enumerate(np.array([totals, lows, highs]).T.tolist()):
        size = max(-low, high)
        if size and not 1 / _LARGEST < size < _LARGEST:
            raise _out_of_range(layout, slot, size)
        centres.append(_round_centre(total / count, low, high))
    return centres


def _round_centre(mean: float, low: float, high: float) -> float:
    """The mean, in so few bits that subtracting it is exact. 0 if the range hides the mean."""
    if low == high:
        return low
    if abs(mean) <= high - low:
        return 0.0
    grain = 2.0 ** (math.floor(math.log2(high - low)) - 4)
    return round(mean / grain) * grain


def _out_of_range(layout: Layout, slot: int, size: float) -> DataError:
    parts = [part for term in layout.terms for part in term.numerics if slot in part.slots]
    name = repr(parts[0].name) if parts else "the response"
    return DataError(
        f"{name} has values of size {size:.0e}, whose squares are beyond floating point. "
        "Change its units."
    )


def _change(
    layout: Layout, number: int, shifted: list[Numeric], centres: Mapping[int, float]
) -> Floats | None:
    """A term's columns of E, from multiplying out the shifts: (x - c) z = xz - cz."""
    term = layout.terms[number]
    codings = {factor.name: factor for factor in term.factors}
    change = np.zeros((layout.width, term.width))
    for count in range(1, len(shifted) + 1):
        for dropped in itertools.combinations(shifted, count):
            rest = [part for part in term.numerics if part not in dropped]
            margin = _express(layout, number, rest, codings)
            if margin is None:
                return None
            for part in dropped:
                shifts = [-centres.get(slot, 0.0) for slot in part.slots]
                margin = np.hstack([shift * margin for shift in shifts])
            change[:, term.positions([*rest, *term.factors, *dropped])] += margin
    return change


def _express(
    layout: Layout, before: int, numerics: list[Numeric], factors: Mapping[str, Coded]
) -> Floats | None:
    """The product of these parts in terms of the first `before` terms, if the layout shows how.

    The result has a column for each column of the product, numeric parts varying fastest.
    """
    names = {part.name for part in numerics}
    for term, span in zip(layout.terms[:before], layout.spans, strict=False):
        if span and {part.name for part in term.numerics} == names:
            within = _within(term, numerics, factors)
            if within is not None:
                result = np.zeros((layout.width, within.shape[1]))
                result[span.start : span.stop] = within
                return result
    return _split_indicators(layout, before, numerics, factors)


def _within(term: Term, numerics: list[Numeric], factors: Mapping[str, Coded]) -> Floats | None:
    """The product in terms of one term with the same numeric parts."""
    own = {factor.name: factor for factor in term.factors}
    if not own.keys() >= factors.keys():
        return None
    maps: list[Floats] = [np.eye(len(part.labels)) for part in numerics]
    for name in [*factors, *(name for name in own if name not in factors)]:
        if own[name].is_full:
            ones = np.ones((own[name].n_levels, 1))
            maps.append(factors[name].dense_contrast() if name in factors else ones)
        elif name in factors and not factors[name].is_full:
            maps.append(np.eye(len(own[name].labels)))
        else:
            return None
    by_name = {part.name: part for part in term.parts}
    order = [*(part.name for part in numerics), *factors, *(n for n in own if n not in factors)]
    product = functools.reduce(lambda fast, slow: np.kron(slow, fast), maps) if maps else np.eye(1)
    result = np.empty_like(product, dtype=float)
    result[term.positions([by_name[name] for name in order]) if maps else 0] = product
    return result


def _split_indicators(
    layout: Layout, before: int, numerics: list[Numeric], factors: Mapping[str, Coded]
) -> Floats | None:
    """Write a factor's indicators as a constant plus its contrasts, and express each of those."""
    earlier = [factor for term in layout.terms[:before] for factor in term.factors]
    reduced = {f.name: f for f in earlier if len(f.labels) == f.n_levels - 1 > 0}
    name = next((name for name, f in factors.items() if f.is_full and name in reduced), None)
    if name is None:
        return None
    coding = np.column_stack([np.ones(reduced[name].n_levels), reduced[name].dense_contrast()])
    others = {key: factor for key, factor in factors.items() if key != name}
    without = _express(layout, before, numerics, others)
    with_contrast = _express(layout, before, numerics, {**factors, name: reduced[name]})
    if without is None or with_contrast is None or np.linalg.slogdet(coding)[0] == 0:
        return None
    faster = itertools.takewhile(lambda factor: factor.name != name, factors.values())
    inner = Term((*numerics, *faster)).width
    outer = without.shape[1] // inner
    stacked = np.concatenate(
        [part.reshape(layout.width, outer, -1, inner) for part in (without, with_contrast)], axis=2
    )
    indicators = stacked.swapaxes(2, 3) @ np.linalg.inv(coding)
    return np.asarray(indicators.swapaxes(2, 3).reshape(layout.width, -1))
