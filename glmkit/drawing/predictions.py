"""Predictions and their intervals, along the rows' labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmkit.data.columns import label
from glmkit.drawing import marks
from glmkit.drawing.canvas import palette

_MOST_ROWS = 2_000  # More than there are pixels across.


def draw_predictions(
    ax: Any, table: pd.DataFrame, title: str, *, is_series: bool = False, is_own: bool = False
) -> None:
    """A line in a band along dates or a named number, and otherwise an interval for each row."""
    frame, index = pd.DataFrame(table), table.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)  # The ticks are then on the local clock.
    is_ordered = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    is_placed = is_ordered or (index.dtype.kind in "iufM" and not is_series)
    are_dates = is_placed and index.dtype.kind == "M"
    is_band = is_series or (is_ordered and index.is_unique and (are_dates or bool(index.name)))
    rows = np.linspace(0, len(frame) - 1, min(len(frame), _MOST_ROWS)).round().astype(int)
    x, frame = index.to_numpy()[rows] if is_placed else rows, frame.iloc[rows]
    groups = {"": frame}
    if frame.columns.nlevels > 1:
        prefix = f"{frame.columns.names[0]} = " if frame.columns.names[0] else ""
        groups = {prefix + label(key): frame[key] for key in frame.columns.unique(0)}
    names, colours = marks.wrapped([*groups], 30), palette(len(groups))
    can_shift = not is_placed or index.dtype.kind in "iu"
    for number, (name, one) in enumerate(zip(names, groups.values(), strict=True)):
        style = {"color": colours[number]}
        if is_band:
            ax.fill_between(x, one["lower"], one["upper"], alpha=0.2, linewidth=0, **style)
            ax.plot(x, one["fit"], ".-", label=name, **style)
        else:
            at = x + 0.6 * (number - (len(groups) - 1) / 2) / len(groups) if can_shift else x
            size = np.interp(len(x), [20, 200], [6, 2])
            ax.vlines(at, one["lower"], one["upper"], linewidth=size / 4, alpha=0.7, **style)
            marker = marks.MARKERS[number % len(marks.MARKERS)]
            ax.plot(at, one["fit"], marker, markersize=size, label=name, **style)
    if are_dates:
        marks.date_ticks(ax)
    elif not is_placed and not is_series:
        keys = [key if index.nlevels > 1 else [key] for key in index]
        marks.level_ticks(ax, [", ".join(map(label, key)) for key in keys], is_own=is_own)
    elif can_shift:
        ax.locator_params("x", integer=True, min_n_ticks=1)
    has_name = index.name and (is_placed or not is_series)
    across = str(index.name) if has_name else "Date" if are_dates else "Row"
    notes = [f"Drawn: {len(rows):,} of the {len(table):,} rows."] if len(rows) < len(table) else []
    if np.isinf(frame.to_numpy(dtype=float)).any():
        notes.append("Intervals with an infinite end are left out.")
    marks.describe(ax, title, across, "Prediction", notes)
    marks.legend(ax, needs_room=True)
