"""Forecasts from a model with lags of its response: each prediction feeds the later ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Numbers
from glmkit.data.libraries import is_lazy
from glmkit.data.snapshot import Frame
from glmkit.design.rows import MemoryRows, side_by_side
from glmkit.drawing.intervals import ForecastTable
from glmkit.errors import (
    DataError,
    DataWarning,
    FitError,
    GlmkitError,
    counted,
    listing,
    shorten,
    warn,
)
from glmkit.formula.parsing.syntax import Read
from glmkit.inference import distributions, new_rows
from glmkit.inference.back_transform import BackTransform, back_transform
from glmkit.inference.contract import Fitted, need
from glmkit.inference.original_scale import lognormal
from glmkit.inference.prediction import PredictOptions

MOST_FORECASTS = 2000  # With intervals, each costs two passes and a column of a dense matrix.


@dataclass(frozen=True, eq=False)
class _Series:
    """New rows whose response, in the column `label`, is missing at the positions `unknown`.

    Attributes:
        name: That column as the formula has it.
        step: A change in a forecast that is small beside its error.
    """

    fitted: Fitted[Any]
    frame: pd.DataFrame
    name: str
    label: Any
    step: float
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
            self.fitted, options, frame, None, self.offset, self.unseen, lambda _: None, True
        )
        return np.asarray(found)

    def is_possible(self, forecasts: Floats) -> Any:
        """Whether some response gives each value, as none does for a negative sqrt(y)."""
        recipe, columns = self.fitted.recipe, {self.name: Numbers(self.back.apply(forecasts))}
        again = recipe.evaluate_variable(recipe.parsed.response, columns, len(forecasts))[0]
        return np.isclose(again, forecasts, rtol=1e-6, atol=self.step)

    def forecasts(self) -> tuple[Floats, Integers]:
        """The values that fill the gaps, and the rows whose prediction can't fill its own."""
        values = np.full(len(self.unknown), math.nan)
        while True:
            found = self.one_step(values)[self.unknown]
            is_new = np.isnan(values) & self.is_possible(found)
            if not is_new.any():
                return values, self.unknown[np.isnan(values) & ~np.isnan(found)]
            values[is_new] = found[is_new]

    def slopes(self, forecasts: Floats) -> tuple[Integers, Floats]:
        """The rows that are forecasts or rest on one, and their derivatives in each forecast."""
        found = {}
        for place in np.flatnonzero(~np.isnan(forecasts)):
            move = np.zeros(len(forecasts))
            move[place] = max(self.step, 1e-7 * abs(forecasts[place]))
            change = self.one_step(forecasts + move) - self.one_step(forecasts - move)
            moved = np.flatnonzero(np.abs(change) > 0)
            found[place] = moved, change[moved] / (2 * move[place])
        known = self.unknown[list(found)]
        rows = np.unique(np.concatenate([known, *(moved for moved, _ in found.values())]))
        matrix = np.zeros((len(rows), len(found)))
        for column, (moved, slope) in enumerate(found.values()):
            matrix[np.searchsorted(rows, moved), column] = slope
        return rows, matrix

    def is_linear(self, forecasts: Floats, rows: Integers, slopes: Floats, reach: Floats) -> bool:
        """Whether the slopes still hold when each forecast is out by `reach`."""
        centre, move = self.one_step(forecasts), np.zeros(len(forecasts))
        expected = np.zeros(len(centre))
        move[~np.isnan(forecasts)], expected[rows] = reach, slopes @ reach
        for sign in -1, 1:
            gap = self.one_step(forecasts + sign * move) - centre - sign * expected
            if not (np.abs(gap) <= 1e-3 * reach.max() + self.step)[~np.isnan(centre)].all():
                return False
        return True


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
    forecasts, stuck = series.forecasts()
    if len(stuck):
        warn(
            DataWarning(
                f"No {shorten(series.name)!r} gives the forecast of "
                f"{shorten(fitted.recipe.response.name)} in {counted(len(stuck), 'row')} "
                f"({listing(series.frame.index[stuck], 3)}), so the rows that rest on it are NaN. "
                "The model doesn't extend that far; try another transform."
            )
        )
    elif np.isnan(forecasts).all():
        raise DataError(
            f"No missing {shorten(series.name)!r} can be forecast. newdata must start with "
            "enough observed rows for the longest lag, and hold the other predictors throughout."
        )
    filled = series.filled(forecasts)
    table = new_rows.predict(fitted, options, filled, weights, offset, unseen, is_recursive=True)
    if not _needs_errors(options) or np.isnan(forecasts).all():
        return table

    errors, values = _errors(series, forecasts, weights), table.copy()
    eta = series.one_step(forecasts)[errors.rows]
    if options.scale == "original":
        undo = lognormal(fitted, options.interval, options.level)
        values.iloc[errors.rows] = undo(eta, errors.variance, errors.noise)
    else:
        se = np.sqrt(errors.variance + (errors.noise if options.interval == "prediction" else 0))
        margin = distributions.critical_value((1 - options.level) / 2, errors.df) * se
        values.iloc[errors.rows] = side_by_side(eta, se, eta - margin, eta + margin)
    if options.interval is None:
        return values
    notes = ["Forecasts stand in for missing responses, and pass their errors on to later rows."]
    if not errors.is_linear:
        notes.append(
            "The model isn't linear in its lags. After one step, the forecasts and intervals "
            "follow its tangent, and are rough."
        )
    return ForecastTable(values, title=table.title, notes=[*notes, *table.notes], copy=False)


class _Errors(NamedTuple):
    """For the `rows` that forecasts reach: the `variance` due to the coefficients, and the rest."""

    rows: Integers
    variance: Floats
    noise: Floats
    df: Any
    is_linear: bool


def _errors(series: _Series, forecasts: Floats, weights: Any) -> _Errors:
    fitted, (rows, slopes) = series.fitted, series.slopes(forecasts)
    new = fitted.recipe.evaluate(
        series.filled(forecasts), unseen=series.unseen, weights=weights, offset=series.offset
    )
    if not new.complete[rows].all():
        raise DataError("weights is missing in a row that is forecast. Give one for every row.")
    block = new.block.take(np.cumsum(new.complete)[rows] - 1)
    design = fitted.predictor.design.on(MemoryRows(block, pd.RangeIndex(len(rows))))
    gradients = design.per_row(lambda x, _: x.matrix(), range(design.width), dense=True).to_numpy()

    # A forecast's error is its own, plus `slopes` times those of the forecasts that it reads.
    own = np.searchsorted(rows, series.unknown[~np.isnan(forecasts)])
    carried = np.linalg.solve(np.eye(len(own)) - slopes[own].T, slopes.T).T
    gradients = gradients + carried @ gradients[own]
    noise = need(fitted.glm).dispersion / block.prior()
    noise = noise + carried**2 @ noise[own]
    return _Errors(
        rows,
        np.sum((gradients @ fitted.estimate.root) ** 2, axis=1),
        noise,
        fitted.estimate.df_of(gradients),
        series.is_linear(forecasts, rows, slopes, 2 * np.sqrt(noise[own])),
    )


def _needs_errors(options: PredictOptions) -> bool:
    return options.interval is not None or options.scale == "original"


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
    if options.simultaneous:
        raise GlmkitError("Forecasts have pointwise intervals. Leave out simultaneous.")
    if fitted.absorbed and _needs_errors(options):
        raise FitError(
            "A forecast's error needs the covariance of the absorbed effects, which isn't "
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
    if _needs_errors(options) and len(unknown) > MOST_FORECASTS:
        raise DataError(
            f"Intervals and scale='original' are for at most {MOST_FORECASTS:,} forecasts at once, "
            f"and there are {len(unknown):,}. Forecast a few groups at a time."
        )
    step = 1e-3 * math.sqrt(need(fitted.glm).dispersion)
    return _Series(
        fitted, frame, name, label, step if step > 0 else 1e-7, unknown, back, offset, unseen
    )
