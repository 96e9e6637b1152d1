"""A fit's predictions along one predictor, with the others held still."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from glmkit.arrays import Floats
from glmkit.data.dtypes import as_dates
from glmkit.drawing.canvas import COLOURS
from glmkit.errors import (
    DataError,
    DataWarning,
    FitError,
    GlmkitError,
    RankWarning,
    check_choice,
    shorten,
)
from glmkit.formula.parsing.expressions import Expression, columns_of
from glmkit.inference.contract import Fitted
from glmkit.inference.new_rows import predict
from glmkit.inference.prediction import PredictOptions
from glmkit.plots.points import Points
from glmkit.plots.scale import Scale

_STEPS = 200
_WARNING_NOTES: dict[type[Warning], str] = {
    RankWarning: "Left out where the data can't determine the mean.",
    DataWarning: "In places the model is undefined or leaves its valid range.",
}


class Slices:
    """The predictor to move along, the one that splits the rows, and the values of the rest."""

    def __init__(
        self, points: Points, x: Any, by: Any, at: Any, *, as_groups: bool, splits: bool = True
    ) -> None:
        """With `splits` and no `by`, a factor with few levels splits the rows."""
        self.fitted = fitted = points.fitted
        recipe = fitted.recipe
        read = {name for variable in recipe.variables.values() for name in variable.columns}
        scales: dict[str, Scale] = {}
        self._matrices: dict[str, list[str]] = {}  # Each is drawn as its columns would be.
        for name in recipe.columns:
            if parts := points.matrix(name):
                self._matrices[name] = names = [str(part.name) for part in parts]
                scales |= dict(zip(names, map(Scale, names, parts), strict=True))
                read.update(names if name in read else ())
                continue
            values = points.column(name)
            # An indicator's mean describes no row, so it counts as a factor.
            is_indicator = name in read and values.dtype.kind in "iuf" and values.nunique() == 2
            scales[name] = Scale.of(fitted, values, as_groups=is_indicator)
        if not read:
            raise FitError("The model has no predictor to draw against. Use plot('observed').")
        if not isinstance(at, Mapping | None):
            raise GlmkitError(f"at must be a dict of values by column, not {shorten(repr(at))}.")
        at = dict(at or {})
        if by is None and splits:
            by = next((name for name in at if name != x and is_list_like(at[name])), None)
        free = [name for name in scales if name in read and name not in at and name != by]
        groups = [name for name in free if scales[name].levels is not None]
        if x is None:
            suited = groups if as_groups else [name for name in free if name not in groups] or free
            if not suited:
                raise FitError(
                    f"The model has no {'factor' if as_groups else 'predictor'} left to draw "
                    "against. Name a column with x=."
                )
            x = suited[0]
        check_choice("x", x, scales)
        self.x = Scale.of(fitted, scales.pop(x).values, as_groups=as_groups)
        if by is None and splits:
            few = [name for name in groups if name != x and _is_few(scales[name])]
            by = few[0] if few else None
        self.by: Scale | None = None
        self.has_groups = False  # Whether each value of `by` has rows of its own.
        if by is not None:
            check_choice("by", by, scales)
            self.has_groups = by not in at or scales[by].levels is not None
            self.by = _splitting(fitted, scales.pop(by), at.pop(by, None))
        for name, value in at.items():
            if name not in scales or not pd.api.types.is_scalar(value) or pd.isna(value):
                raise GlmkitError(
                    f"at can't hold {name!r} at {shorten(repr(value))}. It takes one value each "
                    f"for the predictors other than x and by, which here are {list(scales)}."
                )
        self._held = {
            name: at[name] if name in at else _typical(scale, points.freq)
            for name, scale in scales.items()
        }
        self._offset = None
        shown = dict(self._held)
        if recipe.offset_argument == "array":
            # Mixed with offset() terms, the array's own share is no longer known.
            total = None if recipe.offset_terms else points.offset
            self._offset = 0.0 if total is None else float(np.average(total, weights=points.freq))
            shown["offset"] = self._offset
        self.notes: list[str] = []
        self.y, adjusted = points.y, "not adjusted"
        ratios = self._exposure_ratios(points)
        self.is_rescaled = ratios is not None
        if ratios is not None:
            self.y, adjusted = points.y * ratios, "only rescaled to that exposure"
        if shown:
            held = [f"{name} = {_brief(value)}" for name, value in shown.items()]
            more = f" and {len(held) - 8} more" if len(held) > 8 else ""
            self.notes.append(f"Held at {', '.join(held[:8])}{more}; the points are {adjusted}.")

    def _exposure_ratios(self, points: Points) -> Floats | None:
        """Under a log link, the exposure that is held over each row's own."""
        recipe, own = self.fitted.recipe, points.offset
        if own is None or self.fitted.predictor.model.link.name != "log":
            return None
        offsets = [*recipe.parsed.offsets, recipe.offset_argument]
        moving = [scale for scale in (self.x, self.by) if scale is not None]
        columns = columns_of(offset for offset in offsets if isinstance(offset, Expression))
        if any(scale.name in columns for scale in moving):
            return None
        row = self._as_data(self._held | {s.name: s.values.to_numpy()[:1] for s in moving})
        held = recipe.evaluate(row, offset=self._offset, unseen="nan").block.offset
        return np.exp(held[0] - own) if held is not None and len(held) else None

    def _as_data(self, columns: dict[str, Any]) -> Any:
        """Values and arrays as new rows, with each matrix put together again."""
        frame = pd.DataFrame(columns)
        matrices = {name: frame[parts].to_numpy() for name, parts in self._matrices.items()}
        return dict(frame.items()) | matrices if matrices else frame

    def grid(self, rows: Any) -> pd.Series:
        """Every level of x, or even steps across the range that it has in these rows."""
        if self.x.levels is not None:
            return pd.Series(self.x.levels)
        values = self.x.values[rows] if self.has_groups else self.x.values
        low, high = values.min(), values.max()
        if values.dtype.kind in "mM":
            return _times([low + (high - low) * t for t in np.linspace(0, 1, _STEPS)])
        return pd.Series(np.linspace(float(low), float(high), _STEPS))

    def predict(self, grid: pd.Series, group: Any, weights: Any = None, **options: Any) -> Floats:
        """The result of `Fit.predict` along the grid, in one group."""
        columns = {**self._held, self.x.name: grid}
        if self.by is not None:
            columns[self.by.name] = group
        rows, asked = self._as_data(columns), PredictOptions(**options)
        ask = partial(predict, self.fitted, asked, rows, weights, self._offset)
        try:
            return ask("raise", self._note).to_numpy(dtype=float)
        except DataError:
            # The grid may cross a bin of cut() that has no rows. A slip in `at` spoils all of it.
            result = ask("nan", self._note).to_numpy(dtype=float)
            if np.isnan(result).all():
                raise
            self.notes.append(_WARNING_NOTES[RankWarning])
            return result

    def _note(self, warning: Warning) -> None:
        """A note in place of a warning about rows of a grid that the user never sees."""
        self.notes.append(_WARNING_NOTES.get(type(warning), str(warning)))

    def means(self, grid: pd.Series, group: Any) -> Floats:
        """The fitted means along the grid, if each depends on its own row alone."""
        means = self.predict(grid, group)
        backwards = self.predict(grid[::-1].reset_index(drop=True), group)[::-1]
        size = np.abs(means[np.isfinite(means)]).max(initial=0)
        if not np.allclose(means, backwards, rtol=0, atol=1e-7 * size, equal_nan=True):
            raise FitError(
                "A prediction here depends on the rows around it, as with lag(), so there is no "
                "one curve. Use plot('observed') or plot('residuals', x=...)."
            )
        return means


def _splitting(fitted: Fitted[Any], scale: Scale, chosen: Any) -> Scale:
    """`by` with the values that get a curve: those chosen, or all of them."""
    if chosen is None:
        scale = Scale.of(fitted, scale.values, as_groups=True)
    else:
        levels = pd.Index(chosen if is_list_like(chosen) else [chosen]).unique()
        if levels.empty or levels.hasnans:
            raise GlmkitError(f"at needs one or more values of {scale.name!r}, and none missing.")
        scale = replace(scale, levels=levels)
    if not _is_few(scale):
        raise GlmkitError(
            f"by={scale.name!r} has more than {len(COLOURS)} values, too many to tell apart. "
            f"Choose a few with at={{{scale.name!r}: [...]}}."
        )
    return scale


def _times(times: list[Any]) -> pd.Series:
    values = pd.Series(times)
    return as_dates(times) if values.dtype == object else values


def _is_few(scale: Scale) -> bool:
    return scale.levels is not None and len(scale.levels) <= len(COLOURS)


def _typical(scale: Scale, freq: Floats) -> Any:
    """The commonest level, or the mean."""
    values = scale.values
    known = values.notna().to_numpy()
    values, freq = values[known], freq[known]
    if scale.levels is not None:
        return scale.levels[np.bincount(scale.places(values).astype(int), freq).argmax()]
    if values.dtype.kind in "mM":
        days, first = scale.places(values), values.min()
        share = (np.average(days, weights=freq) - days.min()) / (np.ptp(days) or 1)
        return first + (values.max() - first) * share  # In the column's unit, which can hold it.
    return float(np.average(scale.places(values), weights=freq))


def _brief(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return value.isoformat(" ", "seconds")
    is_fraction = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
    return f"{float(value):.5g}" if is_fraction else shorten(str(value), 60)
