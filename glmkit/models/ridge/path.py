"""A ridge fit at many penalties."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from glmkit.inference.contract import Fitted
from glmkit.models.penalty_path import PenaltyPath, read_penalties
from glmkit.models.ridge.solver import Spectrum, leave_one_out

_CRITERIA = ["effective_df", "gcv", "loocv"]
_POINTS = 50


class RidgeSolution(NamedTuple):
    """The decomposition that gives the fit at any penalty, and the penalty in use."""

    spectrum: Spectrum
    penalty: float


class RidgePath(PenaltyPath):
    """A row for each penalty: `effective_df, gcv, loocv`, then the coefficients."""

    _plot_title = "Ridge trace"
    _plot_label = "Coefficient of the unit-length column"
    _metadata: ClassVar[list[str]] = [*PenaltyPath._metadata, "_response_length"]
    _response_length: float

    @property
    def beta_weights(self) -> pd.DataFrame:
        """`standardized` with the response of unit length too, as `gk.standardized` has it."""
        return self.standardized / self._response_length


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
        grid = read_penalties(penalties)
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
    path._response_length = spectrum.total**0.5
    return path._marked(len(_CRITERIA), spectrum.lengths, chosen)
