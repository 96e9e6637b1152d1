"""A ridge fit at many penalties."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, GREY, axes, literal
from glmkit.errors import GlmkitError, shorten
from glmkit.inference.contract import Fitted
from glmkit.models.ridge.solver import Spectrum, leave_one_out
from glmkit.tables import Table

_CRITERIA = ["effective_df", "gcv", "loocv"]
_POINTS = 50


class RidgeSolution(NamedTuple):
    """The decomposition that gives the fit at any penalty, and the penalty in use."""

    spectrum: Spectrum
    penalty: float


class RidgePath(Table):
    """A row for each penalty: `effective_df, gcv, loocv`, then the coefficients."""

    _metadata: ClassVar[list[str]] = [*Table._metadata, "_lengths", "_chosen"]
    _lengths: tuple[float, ...]
    _chosen: float

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients alone, in the data's units."""
        return self.iloc[:, len(_CRITERIA) :].copy()

    @property
    def standardized(self) -> pd.DataFrame:
        """The slopes of the unit-length columns, in the response's units."""
        return self.iloc[:, -len(self._lengths) :] * np.array(self._lengths)

    def plot(self, ax: Any = None) -> Any:
        """The ridge trace, as a Matplotlib figure.

        Args:
            ax: Existing axes to draw on.
        """
        return _draw(self.standardized, self._chosen, ax)


def trace(fitted: Fitted[RidgeSolution], ax: Any = None) -> Any:
    """The standardised coefficients against the penalty, with the fit's own marked."""
    return ridge_path(fitted, None).plot(ax)


def ridge_path(fitted: Fitted[RidgeSolution], penalties: Any) -> RidgePath:
    spectrum, chosen = fitted.solution
    coordinates = fitted.estimate.coordinates
    if penalties is None:
        low, high = spectrum.values[-1] ** 2 / 100, spectrum.values[0] ** 2 * 100
        low, high = min(low, chosen / 2 or low), max(high, 2 * chosen)
        # Rounded, so that the labels can be read and typed.
        grid = np.array([float(f"{c:.2g}") for c in np.geomspace(low, high, _POINTS)])
    else:
        grid = read_numbers("penalties", penalties)
        if grid.min() < 0:
            raise GlmkitError(f"penalties must be at least 0, not {grid.min():g}.")
    criteria = [
        spectrum.nobs - spectrum.df_resid(grid),
        spectrum.gcv(grid),
        leave_one_out(fitted.design, spectrum, grid),
    ]
    path = RidgePath(
        np.vstack([*criteria, coordinates.report(spectrum.working(grid))]).T,
        pd.Index(grid, name="penalty"),
        [*_CRITERIA, *coordinates.names],
        title="Ridge path",
    )
    path._lengths, path._chosen = tuple(spectrum.lengths), chosen
    return path


def read_numbers(name: str, given: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise GlmkitError(f"{name} must be a list of finite numbers, not {shorten(repr(given))}.")
    return values


def _draw(slopes: pd.DataFrame, chosen: float, ax: Any) -> Any:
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
    notes = [f"The {others.shape[1]:,} in grey are the smallest."] if others.shape[1] > 1 else []
    marks.describe(ax, "Ridge trace", "Penalty", "Coefficient of the unit-length column", notes)
    marks.legend(ax)
    return figure
