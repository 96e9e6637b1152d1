"""The reference grid: where marginal means are taken, and the design's rows averaged over it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmkit.analysis.effects.variables import (
    Variables,
    distinct,
    examples,
    has_at_most,
    is_defined,
    moved,
    without_rounding,
)
from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import (
    Column,
    Factor,
    Matrix,
    Times,
    as_numbers,
    label,
    missing_in,
    positions_in,
    take,
)
from glmkit.data.dtypes import to_column
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.errors import DataError, FitError, GlmkitError, listing, plain
from glmkit.inference.predictor import Predictor
from glmkit.tables import format_number

_MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Axis:
    """The values that one column of the data takes in the grid, and what to call each."""

    values: Column
    labels: Sequence[Any]

    def __len__(self) -> int:
        return len(self.labels)


class ReferenceGrid:
    """Every combination of the predictors' values. It is never written out in full.

    Attributes:
        shown: The columns that tell the means apart, the fastest varying first.
    """

    def __init__(self, variables: Variables, shown: list[str], at: Any) -> None:
        for expression in variables.expressions.values():
            variables.check_rowwise(expression)
        self._variables, self.shown = variables, shown
        given = given_axes(variables, at)
        self.axes = {
            name: given[name] if name in given else self._usual(name) for name in variables.readers
        }

    def rows(self, design: Design) -> Floats:
        """A row of working columns for each mean; NaN where a variable is undefined.

        A term's average involves only the columns that it reads, so each term gets a small grid.
        """
        cells = self._cells(self.shown)
        rows = np.ones((math.prod(self._shape(self.shown)), design.width))
        for term, span in zip(design.layout.terms, design.layout.spans, strict=True):
            if term.parts:
                own, means = self._averaged(design, term.variables, slice(span.start, span.stop))
                rows[:, span.start : span.stop] = means[self._position(own, cells)]
        return rows

    def average(self, predictor: Predictor, offset: float) -> tuple[Floats, Floats]:
        """Each mean and its gradient, on the link's scale unless that is nominal.

        It writes out the whole grid.
        """
        cells, block, defined = self._block(frozenset(self._variables.expressions))
        block = replace(block, offset=np.full(block.size, offset))
        x = BlockMatrix(predictor.design.storage, block)
        shares = self._shares(self.shown, cells)
        with np.errstate(all="ignore"):
            each = predictor.eta(x, block)
            values = shares @ np.where(defined, each, np.nan)
            if predictor.is_link_nominal:
                values = shares @ np.where(defined, predictor.model.mean(each), np.nan)
                shares = shares.multiply(predictor.model.link.derivative(each)).tocsr()
            gradients = shares @ predictor.gradient(x, block)
        return values, gradients.toarray() if sparse.issparse(gradients) else gradients

    def own_root(self, predictor: Predictor) -> Floats:
        """A root of the means' covariance at known coefficients."""
        cells, block, _ = self._block(frozenset(self._variables.expressions))
        return predictor.own_root(block, self._shares(self.shown, cells))

    def index(self, names: Sequence[str]) -> pd.MultiIndex:
        """Every combination of these columns' labels, the first varying fastest."""
        cells = self._cells(names)
        levels = [pd.Index(self.axes[name].labels, tupleize_cols=False) for name in names]
        return pd.MultiIndex(levels, [cells[name] for name in names], names=names)

    def notes(self) -> list[str]:
        hidden = {name: axis for name, axis in self.axes.items() if name not in self.shown}
        averaged = [name for name, axis in hidden.items() if len(axis) > 1]
        held = [f"{n} = {level_text(a.labels[0])}" for n, a in hidden.items() if len(a) == 1]
        notes = [f"Averaged equally over the levels of {', '.join(averaged)}."] if averaged else []
        if held:
            notes.append(f"At {', '.join(held)}.")
        terms = [self._read_by(term.variables) for term in self._variables.recipe.layout.terms]
        partners = {name for term in terms if set(term) & set(self.shown) for name in term}
        if involved := [name for name in averaged if name in partners]:
            notes.append(
                f"The model has an interaction with {', '.join(involved)}, which the average "
                f"hides. See by={involved[0]!r}."
            )
        return notes

    def _averaged(
        self, design: Design, chosen: frozenset[str], span: slice
    ) -> tuple[list[str], Floats]:
        """The shown columns that a term reads, and its average at each combination of them."""
        cells, block, defined = self._block(chosen)
        matrix = BlockMatrix(design.storage, block).sparse()[:, span]
        own = [name for name in self.shown if name in cells]
        shares = self._shares(own, cells)
        means = without_rounding((shares @ matrix).toarray(), (shares @ abs(matrix)).toarray())
        means[self._position(own, cells)[~defined]] = np.nan
        return own, means

    def _shares(self, names: Sequence[str], cells: Mapping[str, Integers]) -> Any:
        """The sparse matrix that averages the cells within each combination of these columns."""
        count, groups = math.prod(self._shape(names)), self._position(names, cells)
        size = len(groups)
        return sparse.csr_array((np.full(size, count / size), (groups, np.arange(size))))

    def _block(self, chosen: frozenset[str]) -> tuple[dict[str, Integers], Block, Flags]:
        """The cells of these variables' columns, a row for each, and where they are defined."""
        variables, names = self._variables, self._read_by(chosen)
        cells, size = self._cells(names), math.prod(self._shape(names))
        columns = {name: take(self.axes[name].values, cells[name]) for name in names}
        values = {v: variables.evaluate(variables.expressions[v], columns, size) for v in chosen}
        defined = np.logical_and.reduce([is_defined(value) for value in values.values()])
        blank = Block(
            size,
            (np.zeros(size),) * len(variables.block.numbers),
            (np.zeros(size, dtype=np.intp),) * len(variables.block.codes),
            np.empty(0),
        )
        usable = {name: np.where(defined, value, 0) for name, value in values.items()}
        return cells, variables.substituted(blank, usable), defined

    def _read_by(self, chosen: frozenset[str]) -> list[str]:
        readers = self._variables.readers
        return [name for name in readers if not chosen.isdisjoint(readers[name])]

    def _shape(self, names: Sequence[str]) -> list[int]:
        return [len(self.axes[name]) for name in names]

    def _cells(self, names: Sequence[str]) -> dict[str, Integers]:
        """Each column's place on its axis, for every combination."""
        shape = self._shape(names)
        if (size := math.prod(shape)) > _MOST_CELLS:
            raise FitError(
                f"{listing(names, 10)} have {size:,} combinations, which is too many. Choose "
                "fewer factors, or some of their levels with at=."
            )
        return dict(zip(names, np.unravel_index(np.arange(size), shape, order="F"), strict=True))

    def _position(self, names: Sequence[str], cells: Mapping[str, Integers]) -> Integers:
        """Which combination of some of its columns each cell belongs to."""
        position = np.zeros_like(next(iter(cells.values())))
        for name in reversed(names):
            position = position * len(self.axes[name]) + cells[name]
        return position

    def _usual(self, name: str) -> Axis:
        variables = self._variables
        column = variables.column(name)
        if isinstance(column, Matrix) and name not in self.shown:
            means = [np.average(it, weights=variables.block.freq) for it in column.columns]
            return Axis(Matrix(tuple(np.array(means)[:, None])), ["its columns' means"])
        if levels := variables.levels(name):
            return Axis(*levels)
        if has_at_most(column, 2):  # An indicator's mean describes no row.
            return Axis(*distinct(column))
        first, *others = [variables.recipe.variables[v] for v in variables.readers[name]]
        is_binned = first.levels is not None and not others and first.columns == (name,)
        if is_binned and first.levels and (name in self.shown or first.levels != (False, True)):
            rows = examples(variables.codes(first.name), len(first.levels))
            return Axis(take(column, rows), first.levels)
        if name in self.shown:
            raise FitError(
                f"{name!r} is numeric in this model, so it has no levels. Write C({name}) in the "
                f"formula, or choose values with at={{{name!r}: [...]}}."
            )
        values = as_numbers(column)
        rows = np.flatnonzero(~np.isnan(values))
        freq = None if variables.block.freq is None else variables.block.freq[rows]
        gap = np.average(values[rows] - values[rows[0]], weights=freq)
        mean = moved(take(column, rows[:1]), np.array([gap]))
        return Axis(mean, _labels(mean))


def given_axes(variables: Variables, at: Any, also: Container[str] = ()) -> dict[str, Axis]:
    """The values that `at=` sets, by column. It may name the predictors, and those in `also`."""
    if not isinstance(at, Mapping | None):
        raise GlmkitError("at must be a dict of values by predictor, such as {'wt': [2, 3]}.")
    given = {k if k in also else variables.named("at", k)[0]: v for k, v in (at or {}).items()}
    return {name: _given(variables, name, values) for name, values in given.items()}


def _given(variables: Variables, name: str, given: Any) -> Axis:
    wanted = [*map(plain, given)] if pd.api.types.is_list_like(given) else [plain(given)]
    if not wanted or any(map(pd.api.types.is_list_like, wanted)):
        raise GlmkitError(f"at: give {name!r} one value, or a list of values.")
    if name in variables.readers and (levels := variables.levels(name)):
        places = positions_in(tuple(levels[1]), wanted)
        if unknown := [*itertools.compress(wanted, [place < 0 for place in places])]:
            raise DataError(
                f"at: {name!r} has no level {listing(unknown)} in the fit. Its levels are "
                f"{listing(levels[1], 10)}."
            )
        axis = Axis(take(levels[0], np.array(places)), [levels[1][at] for at in places])
    else:
        column = to_column(np.array(wanted, dtype=object), name)
        column = variables.recipe.schema[name].cast(column, name)
        if missing_in(column).any() or np.isinf(as_numbers(column)).any():
            raise DataError(f"at: {name!r} needs finite values, not {listing(wanted)}.")
        axis = Axis(column, _labels(column))
    if len(set(axis.labels)) < len(axis):
        raise GlmkitError(f"at: a value of {name!r} is repeated. Give each once.")
    return axis


def _labels(column: Column) -> list[Any]:
    assert not isinstance(column, Factor)
    return list((column.values if isinstance(column, Times) else as_numbers(column)).tolist())


def level_text(level: object) -> str:
    if isinstance(level, float) and len(repr(level)) > 10:
        return format_number(level, 6)
    return label(level)
