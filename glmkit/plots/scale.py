"""A column of any kind as places along an axis: numbers, times or levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from glmkit.arrays import Floats
from glmkit.data.columns import Times, as_numbers
from glmkit.data.dtypes import arrow_array, as_dates
from glmkit.drawing.marks import date_ticks, level_ticks
from glmkit.errors import DataError
from glmkit.inference.contract import Fitted


@dataclass(frozen=True, eq=False)
class Scale:
    """Values, with their levels if they are to be drawn as groups."""

    name: str
    values: pd.Series
    levels: pd.Index | None = None

    @classmethod
    def of(cls, fitted: Fitted[Any], values: pd.Series, *, as_groups: bool = False) -> Scale:
        name = "x" if values.name is None else str(values.name)
        if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "mM":
            times = arrow_array(values.array.__arrow_array__())
            values = pd.Series(times, values.index, name=values.name)
        if types.is_object_dtype(values):
            values = values.infer_objects()
            if types.infer_dtype(values) == "decimal":
                values = values.astype(float)
            elif types.infer_dtype(values) == "date":
                values = as_dates(values.to_numpy()).set_axis(values.index).rename(values.name)
        variables = fitted.recipe.variables.values()
        factors = [v.levels for v in variables if v.columns == (name,) and v.levels is not None]
        # C(cyl) makes groups of a column of numbers, but I(cyl > 4) leaves it as numbers.
        is_coded = any(len(levels) == values.nunique() for levels in factors)
        if values.dtype.kind in "iufmM" and not (as_groups or is_coded):
            return cls(name, values)
        try:
            return cls(name, values, pd.factorize(values, sort=True)[1])
        except TypeError:
            raise DataError(f"{name!r} must hold numbers, times or labels to be drawn.") from None

    def places(self, values: pd.Series | None = None) -> Floats:
        """Where values go on the axis, by default the column's own; NaN if they are missing."""
        values = self.values if values is None else values
        if self.levels is not None:
            codes = self.levels.get_indexer(values)
            return np.where(codes < 0, np.nan, codes)
        if values.dtype.kind in "mM":  # Matplotlib's dates are days since 1970, on the local clock.
            local = values.dt.tz_localize(None) if values.dtype.kind == "M" else values
            return np.asarray(as_numbers(Times(local)))
        return values.to_numpy(dtype=float, na_value=np.nan)

    def jittered(self, width: float) -> Floats:
        """The places, with each group's rows spread sideways so that they can be told apart."""
        if self.levels is None:
            return self.places()
        return self.places() + np.random.default_rng(0).uniform(-width, width, len(self.values))

    @property
    def title(self) -> str:
        is_duration = self.levels is None and self.values.dtype.kind == "m"
        return f"{self.name} (days)" if is_duration else self.name

    def mark(self, ax: Any, *, is_own: bool = False) -> None:
        """Put the levels or the dates along the horizontal axis."""
        if self.levels is not None:
            level_ticks(ax, [*map(str, self.levels)], is_own=is_own)
        elif self.values.dtype.kind == "M":
            date_ticks(ax)
