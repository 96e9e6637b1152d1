"""Forecasts from a model with lags of its response: each prediction feeds the later ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit.arrays import Floats, Integers
from glmkit.data.libraries import is_lazy
from glmkit.data.snapshot import Frame
from glmkit.design.rows import MemoryRows
from glmkit.errors import DataError, FitError, GlmkitError, counted, shorten
from glmkit.formula.parsing.syntax import Read
from glmkit.inference import distributions, new_rows, report
from glmkit.inference.back_transform import BackTransform, back_transform
from glmkit.inference.contract import Fitted, need
from glmkit.inference.prediction import PredictOptions

MOST_FORECASTS = 2000  # With intervals, each costs two passes and a column of a dense matrix.


@dataclass(frozen=True, eq=False)
class _Series:
    """New rows whose response, in the column `label`, is missing at the positions `unknown`."""

    fitted: Fitted[Any]
    frame: pd.DataFrame
    label: Any
    unknown: Integers
    back: BackTransform
    offset: Any
    unseen: str

    def filled(self, forecasts: Floats) -> pd.DataFrame:
        """The rows with these values, on the scale of the formula's left side, in the gaps."""
        frame = self.frame.copy(deep=False)
        values = frame[self.label].to_numpy(dtype=float, na_value=math.nan, copy=True)
        values[self.unknown] = self.back.apply(forecasts)
        frame[self.label] = values
        return frame

    def one_step(self, forecasts: Floats) -> Floats:
        """Each row's prediction, were those values observed. The caller gives any warnings."""
        frame, options = self.filled(forecasts), PredictOptions()
        found = new_rows.predict(
            self.fitted, options, frame, None, self.offset, self.unseen, lambda _: None
        )
        return np.asarray(found)

    def forecasts(self) -> Floats:
        values = np.full(len(self.unknown), math.nan)
        while True:
            found = self.one_step(values)[self.unknown]
            is_new = np.isnan(values) & np.isfinite(self.back.apply(found))
            if not is_new.any():
                return values
            values[is_new] = found[is_new]

    def slopes(self, forecasts: Floats, step: float) -> tuple[Integers, Floats]:
        """The rows that are forecasts or rest on one, and their derivatives in each forecast."""
        found = {}
        for place in np.flatnonzero(~np.isnan(forecasts)):
            move = np.zeros(len(forecasts))
            move[place] = max(step, 1e-7 * abs(forecasts[place]))
            change = self.one_step(forecasts + move) - self.one_step(forecasts - move)
            moved = np.flatnonzero(np.abs(change) > 0)
            found[place] = moved, change[moved] / (2 * move[place])
        known = self.unknown[list(found)]
        rows = np.unique(np.concatenate([known, *(moved for moved, _ in found.values())]))
        matrix = np.zeros((len(rows), len(found)))
        for column, (moved, slope) in enumerate(found.values()):
            matrix[np.searchsorted(rows, moved), column] = slope
        return rows, matrix


def forecast(
    fitted: Fitted[Any],
    options: PredictOptions,
    newdata: Any,
    weights: Any,
    offset: Any,
    unseen: str,
) -> Any:
    """`predict()`, with each missing response replaced by its own prediction."""
    series = _read(fitted, options, newdata, offset, unseen)
    forecasts = series.forecasts()
    if np.isnan(forecasts).all():
        raise DataError(
            f"No missing {shorten(str(series.label))!r} can be forecast. newdata must start with "
            "enough observed rows for the longest lag, and hold the other predictors throughout."
        )
    frame = series.filled(forecasts)
    table = new_rows.predict(fitted, options, frame, weights, offset, unseen)
    if options.interval is None:
        return table

    dispersion, estimate = need(fitted.glm).dispersion, fitted.estimate
    rows, slopes = series.slopes(forecasts, 1e-3 * math.sqrt(dispersion) or 1e-7)
    new = fitted.recipe.evaluate(frame, unseen=unseen, weights=weights, offset=offset)
    if not new.complete[rows].all():
        raise DataError("weights is missing in a row that is forecast. Give one for every row.")
    block = new.block.take(np.cumsum(new.complete)[rows] - 1)
    design = fitted.predictor.design.on(MemoryRows(block, pd.RangeIndex(len(rows))))
    gradients = design.per_row(lambda x, _: x.matrix(), range(design.width), dense=True).to_numpy()

    # A forecast's error is its own, plus `slopes` times those of the forecasts that it reads.
    own = np.searchsorted(rows, series.unknown[~np.isnan(forecasts)])
    carried = linalg.solve(np.eye(len(own)) - slopes[own].T, slopes.T).T
    gradients = gradients + carried @ gradients[own]
    variance = np.sum((gradients @ estimate.root) ** 2, axis=1)
    if options.interval == "prediction":
        noise = dispersion / block.prior()
        variance += noise + carried**2 @ noise[own]
    df = estimate.df_of(gradients)
    margin = distributions.critical_value((1 - options.level) / 2, df) * np.sqrt(variance)
    values = pd.DataFrame(table).copy()
    centre = values["fit"].to_numpy()[rows]
    values.iloc[rows, 1:] = np.column_stack([np.sqrt(variance), centre - margin, centre + margin])
    note = "Forecasts stand in for missing responses, and pass their errors on to later rows."
    return report.row_table(values, table.title, [note, *table.notes])


def _read(
    fitted: Fitted[Any], options: PredictOptions, newdata: Any, offset: Any, unseen: str
) -> _Series:
    if not fitted.is_least_squares:
        raise FitError(
            f"recursive=True is for lm(), but this is {fitted.report.kind}. Predict one step at "
            "a time, or fit lm()."
        )
    response = fitted.recipe.parsed.response
    back = back_transform(response.tree)
    if not isinstance(back.inner, Read) or back.inner.column not in fitted.recipe.columns:
        raise FitError(
            "recursive=True needs a column on the left, or its log or the like, and lags of it on "
            f"the right, as in y ~ lag(y, 1). Here the left is {shorten(response.text)}; if that "
            "is a difference, make it a column first."
        )
    if options.simultaneous or options.scale == "original":
        raise GlmkitError(
            "Forecasts have pointwise intervals, on the scale of the formula's left side. Leave "
            "out simultaneous and scale."
        )
    if fitted.absorbed and options.interval:
        raise FitError(
            "A forecast's interval needs the covariance of the absorbed effects, which isn't "
            "kept. Write the factors before the bar, as in + C(firm)."
        )
    name = back.inner.column
    if newdata is None or is_lazy(newdata):
        raise GlmkitError(
            "recursive=True needs newdata in memory: the last observed rows, and then the rows "
            f"to forecast, with {shorten(name)!r} missing."
        )
    given = Frame.of(newdata)
    fitted.recipe.require([name], given)
    frame, label = given.to_pandas(None), given.label(name)
    try:
        unknown = np.flatnonzero(np.isnan(frame[label].to_numpy(float, na_value=math.nan)))
    except (TypeError, ValueError):
        raise DataError(f"{shorten(name)!r} must hold numbers, and NaN to be forecast.") from None
    if not len(unknown):
        raise DataError(
            f"{shorten(name)!r} is known in every row, so there is nothing to forecast. Add rows "
            "in which it is missing, as with data.reindex(range(len(data) + 5))."
        )
    if options.interval and len(unknown) > MOST_FORECASTS:
        raise DataError(
            f"Intervals are for at most {MOST_FORECASTS:,} forecasts at once, and there are "
            f"{counted(len(unknown), 'row')} to fill. Forecast a few groups at a time."
        )
    return _Series(fitted, frame, label, unknown, back, offset, unseen)
