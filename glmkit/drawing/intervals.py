"""Estimates as points with intervals, and the table that draws itself so."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.data.columns import label
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes
from glmkit.drawing.predictions import draw_predictions
from glmkit.drawing.table import DrawnTable
from glmkit.tables import Table
from glmkit.tables.cells import Presentation

BOUNDED = ["estimate", "lower", "upper"]

_MOST_LABELS = 120
_WIDEST_LABEL = 48
_HUGE_RATIO = 1e100  # Beyond this a logarithmic axis overflows.


class Forest(NamedTuple):
    """How to draw estimates.

    Attributes:
        quantity: The name of the axis.
        null: Where to draw a guide. At 1 the estimates are ratios, on a logarithmic axis.
        by: The names of the index levels that pick a row's colour.
        groups: The colours' labels, if they aren't to be in the order that the rows give.
    """

    quantity: str = "Estimate"
    null: float | None = 0.0
    by: Sequence[Hashable] = ()
    groups: Sequence[str] = ()


class EstimatesTable(DrawnTable):
    """A table with the columns `estimate`, `lower` and `upper`, which `plot()` draws."""

    _metadata: ClassVar[list[str]] = [*Table._metadata, "_forest"]
    _drawn_columns: ClassVar[Sequence[str]] = BOUNDED
    _forest: Forest = Forest()

    def _drawn_as(self, forest: Forest) -> Self:
        self._forest = forest
        return self

    def _presentation(self) -> Presentation:
        return replace(super()._presentation(), ratios=BOUNDED if self._forest.null == 1 else ())

    def _draw(self, title: str | None, ax: Any) -> Any:
        return plot_intervals(self, self.title if title is None else title, self._forest, ax)


class MeansTable(EstimatesTable):
    """Marginal means or their comparisons. Its `plot()` returns the figure, as a fit's does."""

    def _draw(self, title: str | None, ax: Any) -> Any:
        return super()._draw(title, ax).figure.figure


class PredictionTable(DrawnTable):
    """Rows with `fit`, `lower` and `upper`, or a group of such columns for each outcome."""

    _drawn_columns = ("fit", "lower", "upper")
    _is_series: ClassVar[bool] = False

    def _draw(self, title: str | None, ax: Any) -> Any:
        is_own, ax, title = ax is None, axes(ax)[1], self.title if title is None else title
        draw_predictions(ax, self, title, is_series=self._is_series, is_own=is_own)
        return ax


class ForecastTable(PredictionTable):
    """Predictions of a series, which `plot()` draws as a band."""

    _is_series = True


def plot_intervals(
    table: pd.DataFrame, title: str, forest: Forest, ax: Any, notes: Sequence[str] = ()
) -> Any:
    """A line for each row, from the top down. Returns the axes."""
    is_own, (figure, ax) = ax is None, axes(ax)
    names = table.index.names
    by = [level for level, name in enumerate(names) if name in forest.by]
    if not by and len(names) > 1 and names[0] == "outcome":
        by = [0]
    rest = [level for level in range(len(names)) if level not in by]
    (group_of, groups), (place_of, places) = _keys(table.index, by), _keys(table.index, rest)
    if forest.groups:
        group_of = pd.Index(forest.groups).get_indexer(groups)[group_of]
        groups = list(forest.groups)
    heights = place_of + (group_of - (len(groups) - 1) / 2) * 0.6 / len(groups)
    values = table[BOUNDED].to_numpy(dtype=float)
    if forest.null == 1:
        values = np.where(values > _HUGE_RATIO, np.inf, values)
        values = np.where(values < 1 / _HUGE_RATIO, -np.inf, values)
        _ratio_axis(ax, values)
    shown = [*values[np.isfinite(values)], *([] if forest.null is None else [forest.null])]
    ax.update_datalim([(value, 0) for value in shown or [0]])
    ax.autoscale_view()
    ax.set_xlim(ax.get_xlim())
    for number, group in enumerate(marks.wrapped(groups, 24)):
        own = group_of == number
        _whiskers(ax, heights[own], values[own], number, group)
    if forest.null is not None:
        ax.axvline(forest.null, **marks.GUIDE)

    ticks = range(0, len(places), -(-len(places) // _MOST_LABELS))
    has_room = len(ticks) <= 60 if is_own else marks.inches_of(ax)[1] >= 0.4 * len(ticks)
    labels = marks.wrapped([places[tick] for tick in ticks], _WIDEST_LABEL, 3 if has_room else 1)
    ax.set_yticks(ticks, labels)
    ax.set_ylim(len(places) - 0.4, -0.6)
    if is_own:
        # Long labels widen the figure, and leave the intervals their room.
        lines = [text.split("\n") for text in labels]
        longest = max(len(line) for one in lines for line in one)
        width = 5.4 + 0.075 * max(longest, 13)
        width += 0.08 * np.clip(max(map(len, groups)), 15, 24) if by else 0
        pitch = max(0.13 + 0.12 * len(table) / len(places), 0.06 + 0.17 * max(map(len, lines)))
        height = 1.6 + pitch * len(places) + 0.25 * max(3 - len(places), 0)
        figure.set_size_inches(width, min(height, 36))
    rows = ", ".join(label(names[level]) for level in rest if names[level] not in (None, "term"))
    marks.describe(ax, title, forest.quantity, rows, notes)
    if by:
        heading = marks.wrapped([", ".join(label(names[level]) for level in by)], 24)[0]
        ax.legend(title=heading, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _keys(index: pd.Index, levels: list[int]) -> tuple[Any, list[str]]:
    """Each row's code among the distinct labels on these levels, and those labels as text."""
    rows = [key if index.nlevels > 1 else (key,) for key in index]
    keys = pd.Series([tuple(row[level] for level in levels) for row in rows], dtype=object)
    codes, distinct = pd.factorize(keys)
    return codes, [", ".join(map(label, key)) for key in distinct]


def _whiskers(ax: Any, heights: Floats, values: Floats, number: int, name: str) -> None:
    """Rows of estimate, lower and upper. An unbounded interval ends in an arrow at the edge."""
    colour, edges, estimate = COLOURS[number % len(COLOURS)], ax.get_xlim(), values[:, 0]
    marker = marks.MARKERS[number % (len(marks.MARKERS) - 1)]  # Out of step with the colours.
    finite = np.where(np.isfinite(estimate), estimate, np.nan)
    ax.plot(finite, heights, marker, color=colour, label=name, zorder=3)
    ax.hlines(heights, *np.clip(values[:, 1:], *edges).T, color=colour, linewidth=1.8)
    for bounds, edge, arrow in zip(values[:, 1:].T, edges, "<>", strict=True):
        if len(open_ended := heights[np.isinf(bounds)]):
            ax.plot([edge] * len(open_ended), open_ended, arrow, color=colour, clip_on=False)
    for height in heights[np.isnan(estimate)]:
        across = ax.get_yaxis_transform()
        ax.text(0.02, height, "not estimable", color=colour, va="center", transform=across)


def _ratio_axis(ax: Any, values: Floats) -> None:
    """Logarithmic, so that a ratio and its inverse are equally far from 1; in plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(np.append(values[np.isfinite(values)], 1)))
    if decades < 4:
        close = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        wide = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
        ax.xaxis.set_major_locator(close if decades < 0.7 else wide)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
