"""Whether one fit lies inside another, and the hypothesis that it amounts to there."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.centring import Centring
from glmkit.design.design import Design
from glmkit.design.layout import Coded, Layout, Numeric, Term
from glmkit.design.rows import MemoryRows, Rows
from glmkit.design.storage import Storage
from glmkit.errors import FitError
from glmkit.inference.contract import Fitted, need
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.parts import LinearPart, Offset
from glmkit.inference.restrictions import Hypothesis
from glmkit.solvers.factorise import Weights, find_rank, prior_weights
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import complement

_TOLERANCE = 1e-7


def difference(first: Fitted[Any], second: Fitted[Any]) -> str:
    """What two fits' rows differ in, or nothing if they have the same observations."""
    if first.nobs != second.nobs or first.data.rows.count != second.data.rows.count:
        return f"rows ({first.nobs:,} against {second.nobs:,})"
    a, b = first.data.rows, second.data.rows
    if isinstance(a, MemoryRows) and isinstance(b, MemoryRows):
        pairs = zip(_observed(a.block), _observed(b.block), strict=True)
        same = [np.allclose(x, y, rtol=1e-12, atol=0) for x, y in pairs]
        # Labels alone may differ, as after reset_index(). The columns are compared later.
        if not all(same) and not a.index.equals(b.index):
            return "rows"
    else:
        sums = [fitted.design.sum(_moments) for fitted in (first, second)]
        same = [np.allclose(x, y, rtol=1e-9, atol=0) for x, y in zip(*sums, strict=True)]
    return "" if all(same) else "response" if not same[0] else "weights"


def _observed(block: Block) -> list[Floats]:
    return [block.y, block.prior(), np.ones(block.size) if block.freq is None else block.freq]


def _moments(block: Block) -> Floats:
    return np.array([[np.abs(values).sum(), values @ values] for values in _observed(block)])


def as_hypothesis(small: Fitted[Any], large: Fitted[Any]) -> Hypothesis | None:
    """The restrictions that turn `large` into `small`, or None if it isn't nested in it."""
    if large.tests and large.tests.embed:
        return large.tests.embed(small, large)
    if small.absorbed or large.absorbed:
        return _beside_effects(small, large)
    if small.is_linear and large.is_linear:
        return _by_terms(small, large) or _by_columns(small, large, Offset(), Offset())
    if not large.parts or len(small.parts) != len(large.parts):
        return _by_names(small, large)
    if large.data.paired(small.data, partial(_joined, Offset(), Offset())) is None:
        return _by_names(small, large)
    rows, values = [], []
    for inner, outer in zip(small.parts, large.parts, strict=True):
        alone = _alone(small, inner), _alone(large, outer)
        found = _by_columns(*alone, inner.offset, outer.offset, outer.weights)
        if found is None:
            return None
        rows.append(np.zeros((found.df, len(large.estimate.working))))
        rows[-1][:, outer.places] = found.rows[:, outer.columns]
        values.append(found.values)
    return Hypothesis(np.vstack(rows), np.concatenate(values))


def absorbed_names(fitted: Fitted[Any]) -> set[frozenset[str]]:
    """Each absorbed term, as the set of its variables."""
    part, variables = fitted.recipe.parsed.second, fitted.recipe.parsed.variables
    terms = part.terms if part and fitted.absorbed else ()
    return {frozenset([variables[place].text for place in term]) for term in terms}


def _beside_effects(small: Fitted[Any], large: Fitted[Any]) -> Hypothesis | None:
    """The restrictions on the slopes, if the large fit's effects include the small one's."""
    outer = absorbed_names(large)
    if not all(any(own <= term for term in outer) for own in absorbed_names(small)):
        return None
    if small.estimate.constraint is not None and not small.absorbed:
        return None
    implied = {"Intercept"}
    for term, own in zip(small.design.layout.terms, small.estimate.coordinates.terms, strict=True):
        sources = {f"factor({_column_of(small, part.name)})" for part in term.parts}
        if not term.numerics and any(sources <= absorbed for absorbed in outer):
            implied |= {small.estimate.coordinates.names[column] for column in own.columns}
    if (hypothesis := _by_names(small, large, implied)) is not None:
        return hypothesis
    if large.estimate.rank < large.design.width or small.estimate.constraint is not None:
        return None
    found = _by_columns(_with_intercept(small), _with_intercept(large), Offset(), Offset())
    return found and Hypothesis(found.rows[:, 1:], found.values)


def _column_of(fitted: Fitted[Any], variable: str) -> str:
    return ", ".join(fitted.recipe.variables[variable].columns)


def _with_intercept(fitted: Fitted[Any]) -> Fitted[Any]:
    """A fit's columns after a constant, which stands in for its absorbed effects."""
    if not fitted.absorbed:
        return fitted
    design = Design.of(Layout((Term(()), *fitted.design.layout.terms)), fitted.design.rows)
    coordinates = Coordinates.of(design, find_rank(design), fitted.nobs)
    estimate = replace(fitted.estimate, coordinates=coordinates)
    return replace(fitted, estimate=estimate, sample=replace(need(fitted.sample), design=design))


def _alone(fitted: Fitted[Any], part: LinearPart) -> Fitted[Any]:
    """A fit with the columns of one of its linear predictors."""
    estimate = replace(fitted.estimate, coordinates=part.coordinates)
    sample = replace(need(fitted.sample), design=part.design)
    return replace(fitted, estimate=estimate, sample=sample)


def _by_terms(small: Fitted[Any], large: Fitted[Any]) -> Hypothesis | None:
    """The usual case, without factorising: the small fit has some of the large one's very terms."""
    a, b, coordinates = small.design.rows, large.design.rows, large.estimate.coordinates
    if not (isinstance(a, MemoryRows) and isinstance(b, MemoryRows)) or len(coordinates.aliased):
        return None
    if (
        small.estimate.constraint
        or large.estimate.constraint
        or len(small.estimate.coordinates.aliased)
    ):
        return None
    inner, outer = a.whole("anova()"), b.whole("anova()")

    def is_same(own: Numeric | Coded, other: Numeric | Coded) -> bool:
        if isinstance(own, Coded) and isinstance(other, Coded):
            return np.array_equal(
                inner.codes[own.slot], outer.codes[other.slot]
            ) and np.array_equal(own.dense_contrast(), other.dense_contrast())
        if isinstance(own, Coded) or isinstance(other, Coded) or len(own.slots) != len(other.slots):
            return False
        slots = zip(own.slots, other.slots, strict=True)
        return all(np.array_equal(inner.numbers[i], outer.numbers[j]) for i, j in slots)

    layout = large.design.layout
    rest = {term.name: (term, span) for term, span in zip(layout.terms, layout.spans, strict=True)}
    for term in small.design.layout.terms:
        if term.name not in rest or not all(map(is_same, term.parts, rest.pop(term.name)[0].parts)):
            return None
    if not np.array_equal(Offset().of(inner), Offset().of(outer)):
        return None
    dropped = [column for _, span in rest.values() for column in span]
    return Hypothesis.zero(coordinates.dropping(np.array(dropped, dtype=np.intp)))


def _by_columns(
    small: Fitted[Any],
    large: Fitted[Any],
    small_offset: Offset,
    large_offset: Offset,
    weights: Weights = prior_weights,
) -> Hypothesis | None:
    paired = large.data.paired(small.data, partial(_joined, large_offset, small_offset))
    if paired is None:
        if (hypothesis := _by_names(small, large)) is None:
            raise FitError(
                "The fits come from different frames, one of them Dask's, and their coefficients' "
                "names don't show them to be nested. Fit both to the same frame."
            )
        return hypothesis
    joint, coordinates = _joint_design(small, large, paired), large.estimate.coordinates
    triangle, width = find_rank(joint, weights), large.design.width
    if (triangle.kept >= width).any() or not np.array_equal(
        triangle.kept, coordinates.triangle.kept
    ):
        return None
    # Each further column's null vector writes it in terms of the large fit's columns.
    expressed = -triangle.null[:width, triangle.aliased >= width]
    inner, outer = _allowed(small), _allowed(large)
    directions = expressed[:, :-1] @ inner.lift(np.eye(len(inner.free)))
    origin = expressed @ np.append(inner.origin, 1)
    norms = triangle.norms[:width]
    for vectors in (directions, (origin - outer.origin)[:, None]):
        stray = np.linalg.norm((vectors - outer.lift(vectors[outer.free])).T * norms, axis=1)
        size = np.linalg.norm(vectors.T * norms, axis=1) + np.linalg.norm(outer.origin * norms)
        if (stray > _TOLERANCE * size).any():
            return None
    across = complement((directions.T * norms).T[outer.free], 1e-12).T
    rows = np.zeros((len(across), width))
    rows[:, outer.free] = across * norms[outer.free]
    return Hypothesis(rows, rows @ origin)


def _allowed(fitted: Fitted[Any]) -> Subspace:
    coordinates, constraint = fitted.estimate.coordinates, fitted.estimate.constraint
    space = coordinates.space
    return space if constraint is None else constraint.hypothesis.within(space, coordinates)


def _joined(first_offset: Offset, second_offset: Offset, first: Block, second: Block) -> Block:
    offsets = [first_offset.of(first), second_offset.of(second)]
    gap = offsets[1] - offsets[0]
    gap[np.abs(gap) <= 1e-14 * np.abs(offsets[0])] = 0
    return replace(
        first, numbers=(*first.numbers, *second.numbers, gap), codes=first.codes + second.codes
    )


def _joint_design(small: Fitted[Any], large: Fitted[Any], rows: Rows) -> Design:
    """The large fit's working columns, then the small one's, then the gap between the offsets."""
    a, b = large.design, small.design
    n_numbers, n_codes = large.recipe.n_numbers, large.recipe.n_codes

    def moved(part: Numeric | Coded) -> Numeric | Coded:
        if isinstance(part, Coded):
            return replace(part, slot=part.slot + n_codes)
        return replace(part, slots=tuple(slot + n_numbers for slot in part.slots))

    terms = [Term(tuple(map(moved, term.parts))) for term in b.layout.terms]
    last = Term((Numeric("offset", ("offset",), (n_numbers + small.recipe.n_numbers,)),))
    layout = Layout((*a.layout.terms, *terms, last))
    shifts = [{slot + n_numbers: c for slot, c in centre.items()} for centre in b.centring.centres]
    centres = (*a.centring.centres, *shifts, {})
    change = np.zeros((layout.width, len(a.centring.moved) + len(b.centring.moved)))
    change[: a.width, : len(a.centring.moved)] = a.centring.change
    change[a.width : -1, len(a.centring.moved) :] = b.centring.change
    centring = Centring(
        centres, np.append(a.centring.moved, b.centring.moved + a.width), change, None, 0.0
    )
    return Design(layout, rows, centring, Storage(layout, centres))


def _by_names(
    small: Fitted[Any], large: Fitted[Any], implied: Iterable[str] = ()
) -> Hypothesis | None:
    """Where the columns can't be laid side by side, nesting means a subset of coefficients."""
    coordinates, names = large.estimate.coordinates, set(small.estimate.coordinates.names)
    offsets = [(f.recipe.offset_terms, f.report.sources.get("offset")) for f in (small, large)]
    constraint = small.estimate.constraint
    if (
        not names <= {*coordinates.names, *implied}
        or offsets[0] != offsets[1]
        or large.estimate.constraint
    ):
        return None
    dropped = [place for place, name in enumerate(coordinates.names) if name not in names]
    if constraint is not None:
        return None if dropped else constraint.hypothesis
    return Hypothesis.zero(coordinates.dropping(np.array(dropped, dtype=np.intp)))
