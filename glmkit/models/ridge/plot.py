"""The ridge trace."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, GREY, axes, literal
from glmkit.errors import FitError
from glmkit.fit import Fit
from glmkit.models.ridge.fit import RidgeFit


def trace(fit: Fit[Any], ax: Any = None) -> Any:
    """The standardised coefficients against the penalty, with the fit's own marked."""
    if not isinstance(fit, RidgeFit):
        raise FitError("The ridge trace follows a penalty, which this fit lacks. Use ridge().")
    return fit.path().plot(ax)


def draw_path(slopes: pd.DataFrame, chosen: float, ax: Any) -> Any:
    """Draw a frame with a row for each penalty. Only the largest slopes get a colour and a name."""
    figure, ax = axes(ax)
    slopes = slopes.sort_index()
    penalties, values = slopes.index.to_numpy(), slopes.to_numpy()
    named = np.sort(np.argsort(-np.abs(values).max(axis=0))[: len(COLOURS)])
    ax.axhline(0, color=GREY, linewidth=0.6)
    if (others := np.delete(values, named, axis=1)).size:
        ax.plot(penalties, others, color=GREY, linewidth=0.6, alpha=0.4)
    for column, colour, dashes in zip(named, COLOURS, marks.DASHES, strict=False):
        name = literal(slopes.columns[column])
        ax.plot(penalties, values[:, column], color=colour, linestyle=dashes, label=name)
    if penalties[0] <= chosen <= penalties[-1]:
        ax.axvline(chosen, label=f"penalty {chosen:.3g}", **marks.GUIDE)
    if penalties[0] > 0:
        ax.set_xscale("log")
    notes = [f"The {others.shape[1]:,} in grey are the smallest."] * (others.shape[1] > 1)
    marks.describe(ax, "Ridge trace", "Penalty", "Coefficient of the unit-length column", notes)
    marks.legend(ax)
    return figure
