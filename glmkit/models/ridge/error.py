"""The bias and mean squared error of ridge slopes, if the truth were as given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes
from glmkit.drawing.table import DrawnTable
from glmkit.errors import GlmkitError, check_choice, listing
from glmkit.inference.contract import Fitted
from glmkit.models.penalty_path import read_numbers, read_penalties
from glmkit.models.ridge.path import RidgeSolution

_CURVES = {"mse": "Mean squared error", "variance": "Variance", "bias_squared": "Squared bias"}


class RidgeErrorTable(DrawnTable):
    """A row for each penalty: `penalty, variance, bias_squared, mse`. `plot()` draws the curves."""

    _drawn_columns = ("penalty", *_CURVES)

    def _draw(self, title: str | None, ax: Any) -> Any:
        _, ax = axes(ax)
        rows = self.sort_values("penalty")
        is_wide = rows["penalty"].gt(0).sum() > 2
        shown = rows[rows["penalty"] > 0] if is_wide else rows
        for (column, name), colour, dashes in zip(
            _CURVES.items(), COLOURS, marks.DASHES, strict=False
        ):
            ax.plot(shown["penalty"], shown[column], color=colour, linestyle=dashes, label=name)
        if rows["penalty"].iloc[0] == 0:
            ax.axhline(rows["mse"].iloc[0], label="Least squares", **marks.GUIDE)
        if is_wide:
            ax.set_xscale("log")
        title = "Bias against variance" if title is None else title
        marks.describe(ax, title, "Penalty", "Error of the slopes", self.notes)
        marks.legend(ax)
        return ax


def error_table(
    fitted: Fitted[RidgeSolution], beta: Any, sigma: float, penalties: Any
) -> RidgeErrorTable:
    spectrum, slopes = fitted.solution.spectrum, _true_slopes(fitted, beta)
    if penalties is None:
        rows = [("ridge", fitted.solution.penalty)]
    else:
        rows = [("ridge", c) for c in read_penalties(penalties)]
    if len(spectrum.values) == len(slopes):
        rows.append(("least squares", 0.0))
    parts = [(c, *spectrum.error_parts(slopes, sigma, c)) for _, c in rows]
    return RidgeErrorTable(
        [(c, variance, bias, variance + bias) for c, variance, bias in parts],
        [name for name, _ in rows],
        ["penalty", "variance", "bias_squared", "mse"],
        title="Mean squared error of the slopes",
        notes=["Summed over the unit-length columns, with the penalty held fixed."],
    )


def bias(fitted: Fitted[RidgeSolution], beta: Any) -> pd.Series:
    spectrum, slopes = fitted.solution.spectrum, _true_slopes(fitted, beta)
    scaled = spectrum.bias(slopes, fitted.solution.penalty)
    # A constant column's coefficient is 0, whatever the truth.
    values = np.divide(scaled, spectrum.lengths, out=-slopes, where=spectrum.lengths > 0)
    return pd.Series(values, fitted.estimate.coordinates.index[-len(slopes) :], name="bias")


def _true_slopes(fitted: Fitted[RidgeSolution], beta: Any) -> Floats:
    names, count = fitted.estimate.coordinates.names, len(fitted.solution.spectrum.lengths)
    if isinstance(beta, Mapping | pd.Series):
        for name in dict(beta):
            check_choice("beta", name, list(names))
        if absent := [name for name in names[-count:] if name not in beta]:
            raise GlmkitError(f"beta has no value for {listing(absent)}. Give every slope.")
        beta = [beta[name] for name in names[-count:]]
    values = read_numbers("beta", beta)
    if len(values) not in (count, len(names)):
        raise GlmkitError(f"beta has {len(values)} values. Give one for each of {count} slopes.")
    return values[-count:]
