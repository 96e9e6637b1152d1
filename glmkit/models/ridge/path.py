"""A ridge fit at many penalties."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.errors import GlmkitError, shorten
from glmkit.models.ridge.solver import leave_one_out
from glmkit.tables import Table

if TYPE_CHECKING:
    from glmkit.models.ridge.fit import RidgeFit

_CRITERIA = ["effective_df", "gcv", "loocv"]
_POINTS = 50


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
        from glmkit.models.ridge.plot import (
            draw_path,  # Matplotlib is optional, and slow to import.
        )

        return draw_path(self.standardized, self._chosen, ax)


def ridge_path(fit: RidgeFit, penalties: Any) -> RidgePath:
    spectrum = fit._solved.spectrum
    if penalties is None:
        low, high = spectrum.values[-1] ** 2 / 100, spectrum.values[0] ** 2 * 100
        low, high = min(low, fit.penalty / 2 or low), max(high, 2 * fit.penalty)
        # Rounded, so that the labels can be read and typed.
        grid = np.array([float(f"{c:.2g}") for c in np.geomspace(low, high, _POINTS)])
    else:
        grid = read_numbers("penalties", penalties)
        if grid.min() < 0:
            raise GlmkitError(f"penalties must be at least 0, not {grid.min():g}.")
    criteria = [
        spectrum.nobs - spectrum.df_resid(grid),
        spectrum.gcv(grid),
        leave_one_out(fit._design, spectrum, grid),
    ]
    path = RidgePath(
        np.vstack([*criteria, fit._estimate.coordinates.report(spectrum.working(grid))]).T,
        pd.Index(grid, name="penalty"),
        [*_CRITERIA, *fit._names()],
        title="Ridge path",
    )
    path._lengths, path._chosen = tuple(spectrum.lengths), fit.penalty
    return path


def read_numbers(name: str, given: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise GlmkitError(f"{name} must be a list of finite numbers, not {shorten(repr(given))}.")
    return values
