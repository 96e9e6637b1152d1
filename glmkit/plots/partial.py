"""One panel for each term, with the other terms allowed for."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.region import coefficient_columns
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.layout import Coded, Term
from glmkit.drawing.canvas import axes, panels
from glmkit.errors import FitError, GlmkitError, listing, shorten
from glmkit.inference.contract import Fitted, need
from glmkit.inference.fitted_rows import residuals_of_kind
from glmkit.plots.diagnostics import Panel, notes_of
from glmkit.plots.points import MAX_POINTS, Points
from glmkit.plots.scale import Scale

_MOST_PANELS = 16
_FITTED = {"color": "black", "linewidth": 1.3, "linestyle": "--"}


def partial_residuals(
    fitted: Fitted[Any],
    *,
    terms: Any = None,
    labels: int = 0,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """Each term's part of the linear predictor plus the residual, against that term."""
    points = _points(fitted, "partial", max_points, labels)
    layout, columns = fitted.design.layout, set(coefficient_columns(fitted, terms))
    crossed = {name for term in layout.terms if len(term.parts) > 1 for name in term.variables}
    asked = {
        term: span
        for term, span in zip(layout.terms, layout.spans, strict=True)
        if term.parts and columns.intersection(span)
    }
    mixed = [term.name for term in asked if term.variables & crossed]
    if mixed and (terms is not None or len(mixed) == len(asked)):
        raise FitError(
            f"A term in an interaction has no effect of its own to draw: {listing(mixed)}. Use "
            "plot('fit', by=...) or plot('added')."
        )
    residuals = points.values(residuals_of_kind(fitted, "working"))
    makers = [
        functools.partial(_partial, points, term, span, residuals)
        for term, span in asked.items()
        if term.name not in mixed
    ]
    notes = ["Dashed: the fitted term. Solid: the trend."]
    if mixed:
        notes.append(f"Left out, as they are in interactions: {listing(mixed)}.")
    return _draw(points, makers, notes, ax)


def added_variables(
    fitted: Fitted[Any],
    *,
    terms: Any = None,
    labels: int = 3,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """The response against each column, after both are regressed on the other columns."""
    points = _points(fitted, "added", max_points, labels)
    if not fitted.glm or fitted.estimate.constraint is not None:
        raise FitError(
            "An added-variable plot rests on least squares with free coefficients, as in lm() and "
            "glm() without constraints. Use plot('partial')."
        )
    columns = coefficient_columns(fitted, terms)
    if terms is None and fitted.estimate.coordinates.has_intercept:
        columns = columns[1:]
    residuals = need(fitted.residuals)
    roots = np.sqrt(points.values(lambda x, block: residuals.contributions(x, block).information))
    scaled = roots * points.values(residuals.working)
    makers = [functools.partial(_added, points, column, roots, scaled) for column in columns]
    notes = ["The line's slope is the coefficient."]
    if np.ptp(roots):
        notes.append("Rows are scaled by the roots of their weights.")
    return _draw(points, makers, notes, ax)


def _points(fitted: Fitted[Any], kind: str, max_points: int, labels: int) -> Points:
    if not fitted.is_linear:
        raise FitError(
            f"The {kind!r} plot needs one linear predictor with a column for each coefficient, "
            f"and {fitted.report.kind} has none. Use plot('residuals', x=...) or plot()."
        )
    return Points(fitted, max_points, labels)


def _draw(points: Points, makers: Sequence[Callable[[], Panel]], notes: list[str], ax: Any) -> Any:
    if not 0 < len(makers) <= _MOST_PANELS:
        raise GlmkitError(
            f"There are {len(makers):,} panels to draw, and the plot takes from 1 to "
            f"{_MOST_PANELS}. Choose some with terms=."
        )
    made = [make() for make in makers]
    figure, grid = panels(axes()[1] if ax is None and len(made) == 1 else ax, len(made))
    bottom_left = (len(made) - 1) // 2 * 2
    for place, (panel, one) in enumerate(zip(made, grid, strict=True)):
        panel.draw(points, one, [*notes, *notes_of(points)] if place == bottom_left else ())
    return figure


def _partial(points: Points, term: Term, span: range, residuals: Floats) -> Panel:
    coef = np.zeros_like(points.fitted.estimate.working)
    coef[span] = points.fitted.estimate.working[span]
    component = points.values(lambda x, block: x.times(coef))
    component = component - np.average(component, weights=points.freq)
    scale = _scale(points, term)
    places = scale.places()
    distinct, first = np.unique(places, return_index=True)

    def guides(ax: Any) -> None:
        if scale.levels is None:
            ax.plot(distinct, component[first], **_FITTED)
        else:
            ax.hlines(component[first], distinct - 0.3, distinct + 0.3, **_FITTED)
        scale.mark(ax)

    has_trend = scale.levels is None and not points.fitted.predictor.is_quantile
    return Panel(
        (term.name, scale.title, "Component + residual"),
        scale.jittered(0.15),
        component + residuals,
        np.abs(residuals),
        guides,
        places if has_trend else None,
    )


def _scale(points: Points, term: Term) -> Scale:
    """What a term is drawn against: its levels, its one column, or the column that it bends."""
    (part,), fitted = term.parts, points.fitted
    variable = fitted.recipe.variables[part.name]
    if isinstance(part, Coded):
        levels = pd.Index(variable.levels, tupleize_cols=False)
        codes = points.values(lambda x, block: block.codes[part.slot].astype(float))
        return Scale(part.name, pd.Series(levels[codes.astype(int)]), levels)
    is_one = len(variable.columns) == 1 and not points.matrix(variable.columns[0])
    if is_one and (len(part.slots) > 1 or variable.columns == (part.name,)):
        return Scale.of(fitted, points.column(variable.columns[0]))
    if len(part.slots) > 1:
        raise FitError(
            f"{shorten(part.name)} has several columns of the data, so it has no one axis. "
            "Choose other terms with terms=, or use plot('added')."
        )
    return Scale(part.name, pd.Series(points.values(lambda x, block: block.numbers[part.slots[0]])))


def _added(points: Points, column: int, roots: Floats, residuals: Floats) -> Panel:
    fitted = points.fitted
    coordinates, root = fitted.estimate.coordinates, need(fitted.glm).root
    # With V the inverse of X'WX, what the other columns leave of column j is X V[:, j] / V[j, j].
    row = coordinates.report(root)[column]
    direction = root @ row / (row @ row)

    def unexplained(x: BlockMatrix, block: Block) -> Floats:
        return fitted.predictor.gradient_times(x, block, direction[:, None])[:, 0]

    across, slope = roots * points.values(unexplained), fitted.estimate.coef[column]
    name = coordinates.names[column]
    response = "Working response" if points.is_glm else fitted.recipe.response.name

    def guides(ax: Any) -> None:
        ends = np.array([across.min(), across.max()])
        ax.plot(ends, slope * ends, **_FITTED)

    names = name, f"{name} | others", f"{response} | others"
    # A row moves the slope in proportion to this product.
    return Panel(names, across, slope * across + residuals, np.abs(across * residuals), guides)
