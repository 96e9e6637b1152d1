"""The derivative of a formula's expression by one column of the data, row by row."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmkit.analysis.effects.variables import Variables, moved
from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Column, Matrix, Numbers, Times, as_numbers, take
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Read
from glmkit.solvers.triangle import EPSILON

_FIRST_STEP = 1e-4  # Of the column's standard deviation, so that units don't matter.
_SHRINK = 16
_MOST_STEPS = 14
_SETTLED, _USABLE = 1e-7, 1e-4
_BATCH = 2**16


class Along(NamedTuple):
    """What moves: a column of the data, or if that is a matrix, its column at `place`."""

    name: str
    place: int | None = None

    def of(self, column: Column) -> Column:
        if self.place is None or not isinstance(column, Matrix):
            return column
        return Numbers(column.columns[self.place])

    def moved(self, column: Column, amounts: Floats) -> Column:
        if not isinstance(column, Matrix):
            return moved(column, amounts)
        parts = [it + amounts if at == self.place else it for at, it in enumerate(column.columns)]
        return replace(column, columns=tuple(parts))


def slopes(variables: Variables, expression: Expression, along: Along) -> Floats:
    """A row for each of the expression's columns. NaN where it has a jump or an infinite slope."""
    size = variables.block.size
    if isinstance(expression.tree, Read):
        width = 1 if along.place is None else len(variables.recipe.slots[expression.text])
        return np.broadcast_to(np.eye(width)[:, [along.place or 0]], (width, size))
    spread = spread_of(variables, along)
    batches = np.array_split(np.arange(size), 1 + size // _BATCH)
    found = np.hstack([_settled(variables, expression, along, rows, spread) for rows in batches])
    if isinstance(variables.column(along.name), Times) and is_step(found):
        # A count of whole days is a trend, if it moves as steadily over two days as over one.
        one, two = (_central(variables, expression, along, np.arange(size), d)[0] for d in (1, 2))
        if (np.abs(one - two) <= np.abs(one).max(axis=1, keepdims=True) / 4).all():
            return one
    return found


def is_step(rates: Floats) -> bool:
    """Whether an expression with these slopes changes only by jumps."""
    return not np.nan_to_num(rates).any()


def spread_of(variables: Variables, along: Along) -> float:
    """A column's standard deviation, or if that is 0, some other positive size."""
    values = as_numbers(along.of(variables.whole.column(along.name)))
    return float(np.nanstd(values)) or float(np.nanmax(np.abs(values))) or 1.0


def _settled(
    variables: Variables, expression: Expression, along: Along, rows: Integers, spread: float
) -> Floats:
    """Shrink each row's step until two agree: log(x) near 0 needs a far smaller one than most."""
    step = _FIRST_STEP * spread
    previous, _, typical = _central(variables, expression, along, rows, step)
    best, least = np.full_like(previous, np.nan), np.full(len(rows), _USABLE)
    unsettled = np.arange(len(rows))
    for _ in range(_MOST_STEPS):
        step /= _SHRINK
        current, noise, _ = _central(variables, expression, along, rows[unsettled], step)
        with np.errstate(all="ignore"):
            gap = np.maximum(np.abs(current - previous) - noise, 0)
            error = np.where(gap == 0, 0, gap / (np.abs(current) + typical / spread)).max(axis=0)
        # Where the two differ only by rounding, the longer step has less of it.
        better = error < least[unsettled]
        best[:, unsettled[better]] = np.where(gap == 0, previous, current)[:, better]
        least[unsettled[better]] = error[better]
        again = ~(error <= _SETTLED)
        unsettled, previous = unsettled[again], current[:, again]
        if not len(unsettled):
            break
    return best


def _central(
    variables: Variables, expression: Expression, along: Along, rows: Integers, step: float
) -> tuple[Floats, Floats, Floats]:
    """Central differences, a bound on their rounding, and how much each column varies."""
    columns = {other: take(variables.column(other), rows) for other in expression.columns}
    name = along.name
    ends = [along.moved(columns[name], np.full(len(rows), amount)) for amount in (-step, step)]
    low, high = (variables.evaluate(expression, {**columns, name: end}, len(rows)) for end in ends)
    # The step as floating point took it.
    width = as_numbers(along.of(ends[1])) - as_numbers(along.of(ends[0]))
    with np.errstate(all="ignore"):
        noise = 4 * EPSILON * np.abs(high) / width
        finite = [row[np.isfinite(row)] for row in high]
        variation = np.array([[row.std() if len(row) else 0.0] for row in finite])
        # A step so short that rounding swamps it proves nothing by agreeing.
        noise = np.minimum(noise, _USABLE * np.abs(high - low) / width)
        return (high - low) / width, noise, variation
