"""The derivative of a formula's expression by one column of the data, row by row."""

from __future__ import annotations

import numpy as np

from glmkit.analysis.effects.variables import Variables, moved
from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Times, as_numbers, take
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Read
from glmkit.solvers.triangle import EPSILON

_FIRST_STEP = 1e-4  # Of the column's standard deviation, so that units don't matter.
_SHRINK = 16
_MOST_STEPS = 14
_SETTLED, _USABLE = 1e-7, 1e-4
_BATCH = 2**16


def slopes(variables: Variables, expression: Expression, name: str) -> Floats:
    """A row for each of the expression's columns. NaN where it has a jump or an infinite slope."""
    size = variables.block.size
    if isinstance(expression.tree, Read):
        return np.broadcast_to(1.0, (1, size))
    spread = spread_of(variables, name)
    batches = np.array_split(np.arange(size), 1 + size // _BATCH)
    found = np.hstack([_settled(variables, expression, name, rows, spread) for rows in batches])
    if isinstance(variables.column(name), Times) and is_step(found):
        # A count of whole days is a trend, if it moves as steadily over two days as over one.
        one, two = (_central(variables, expression, name, np.arange(size), d)[0] for d in (1, 2))
        if (np.abs(one - two) <= np.abs(one).max(axis=1, keepdims=True) / 4).all():
            return one
    return found


def is_step(rates: Floats) -> bool:
    """Whether an expression with these slopes changes only by jumps."""
    return not np.nan_to_num(rates).any()


def spread_of(variables: Variables, name: str) -> float:
    """A column's standard deviation, or if that is 0, some other positive size."""
    values = as_numbers(variables.whole.column(name))
    return float(np.nanstd(values)) or float(np.nanmax(np.abs(values))) or 1.0


def _settled(
    variables: Variables, expression: Expression, name: str, rows: Integers, spread: float
) -> Floats:
    """Shrink each row's step until two agree: log(x) near 0 needs a far smaller one than most."""
    step = _FIRST_STEP * spread
    previous, _, typical = _central(variables, expression, name, rows, step)
    best, least = np.full_like(previous, np.nan), np.full(len(rows), _USABLE)
    unsettled = np.arange(len(rows))
    for _ in range(_MOST_STEPS):
        step /= _SHRINK
        current, noise, _ = _central(variables, expression, name, rows[unsettled], step)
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
    variables: Variables, expression: Expression, name: str, rows: Integers, step: float
) -> tuple[Floats, Floats, Floats]:
    """Central differences, a bound on their rounding, and how much each column varies."""
    columns = {other: take(variables.column(other), rows) for other in expression.columns}
    ends = [moved(columns[name], np.full(len(rows), amount)) for amount in (-step, step)]
    low, high = (variables.evaluate(expression, {**columns, name: end}, len(rows)) for end in ends)
    width = as_numbers(ends[1]) - as_numbers(ends[0])  # The step as floating point took it.
    with np.errstate(all="ignore"):
        noise = 4 * EPSILON * np.abs(high) / width
        variation = np.ma.masked_invalid(high).std(axis=1).filled(0)[:, None]
        # A step so short that rounding swamps it proves nothing by agreeing.
        noise = np.minimum(noise, _USABLE * np.abs(high - low) / width)
        return (high - low) / width, noise, variation
