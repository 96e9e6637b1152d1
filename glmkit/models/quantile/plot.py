"""Quantile regression's coefficients against the quantile."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes, panels
from glmkit.errors import GlmkitError, check_choice
from glmkit.inference.distributions import percent

_MOST_PANELS = 12


def coefficients(table: pd.DataFrame, terms: Any, level: float, ax: Any) -> Any:
    """A panel for each coefficient of a tidy table, with pointwise intervals."""
    names = _chosen(table, terms)
    if len(names) == 1 and not np.iterable(ax):
        figure, only = axes(ax)
        drawn = [only]
    else:
        figure, drawn = panels(ax, len(names))
    for name, panel in zip(names, drawn, strict=True):
        rows = table.xs(name, level="term").sort_index()
        taus, lower, upper = rows.index.to_numpy(), rows["lower"], rows["upper"]
        panel.fill_between(taus, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
        panel.plot(taus, rows["estimate"].to_numpy(), "o-", color=COLOURS[0], markersize=4)
        if lower.min() <= 0 <= upper.max():
            panel.axhline(0, **marks.GUIDE)
        marks.describe(panel, name, "Quantile", f"Estimate, with {percent(level)} intervals")
    return figure


def _chosen(table: pd.DataFrame, terms: Any) -> list[str]:
    known = list(table["estimate"].dropna().index.unique("term"))
    if terms is None:
        names = known
    else:
        names = list(terms) if np.iterable(terms) and not isinstance(terms, str) else [terms]
    for name in names:
        check_choice("terms", name, known)
    if not names or (terms is None and len(names) > _MOST_PANELS):
        raise GlmkitError(
            f"Name from 1 to {_MOST_PANELS} of the {len(known)} coefficients to draw, as in "
            f"plot([{known[-1]!r}])."
        )
    return names
