"""Marginal means and their comparisons, as points with intervals."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from glmkit.data.columns import label
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes, literal

_MOST_LABELS = 120


def plot_means(table: Any, quantity: str, null: float | None, n_by: int, ax: Any) -> Any:
    """A line for each row, from the top down. The first `n_by` index levels pick its colour."""
    is_own = ax is None
    figure, ax = axes(ax)
    keys = [key if table.index.nlevels > 1 else (key,) for key in table.index]
    group_of, groups = pd.factorize(pd.Series([key[:n_by] for key in keys], dtype=object))
    place_of, places = pd.factorize(pd.Series([key[n_by:] for key in keys], dtype=object))
    heights = place_of + (group_of - (len(groups) - 1) / 2) * 0.6 / len(groups)
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    for number, group in enumerate(groups):
        own, colour = group_of == number, COLOURS[number % len(COLOURS)]
        ax.hlines(heights[own], lower[own], upper[own], color=colour)
        marker = marks.MARKERS[number % (len(marks.MARKERS) - 1)]  # Out of step with the colours.
        ax.plot(estimate[own], heights[own], marker, color=colour, label=_text(group))
        for height in heights[own & np.isnan(estimate)]:
            across = ax.get_yaxis_transform()
            ax.text(0.02, height, "not estimable", color=colour, va="center", transform=across)
    if null is not None:
        ax.axvline(null, **marks.GUIDE)
    if null == 1 and (estimate > 0).any():
        _ratio_axis(ax)

    ticks = range(0, len(places), -(-len(places) // _MOST_LABELS))
    ax.set_yticks(ticks, [_text(places[tick]) for tick in ticks])
    ax.set_ylim(len(places) - 0.5, -0.5)
    title = textwrap.fill(table.title, 55)
    marks.describe(ax, title, quantity, " ".join(map(label, table.index.names[n_by:])))
    if n_by:
        title = _text(table.index.names[:n_by])
        ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    if is_own:
        figure.set_figheight(float(np.clip(1.5 + 0.2 * len(table), 3, 24)))
    return figure


def _text(parts: Any) -> str:
    return literal(" ".join(map(label, parts)))


def _ratio_axis(ax: Any) -> None:
    """Logarithmic, so that a ratio and its inverse are equally far from 1; in plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = np.log10(ax.get_xlim())
    if high - low < 1:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif high - low < 3:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
