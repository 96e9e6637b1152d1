"""A fit's rows as the plots see them: their values, and which of them to draw."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.design.rows import MemoryRows, spread
from glmkit.errors import FitError, GlmkitError, check_choice, check_count, counted
from glmkit.families import Gaussian
from glmkit.fit import Fit
from glmkit.inference.residuals import INFLUENCE, RESIDUALS, PerRow
from glmkit.models.glm.fit import GeneralizedLinearFit

MAX_POINTS = 5_000
_EXTREMES = 25  # Rows kept at each end of each axis, beside a sample.
_MAD_OF_NORMAL = 0.6744897501960817


class Points:
    """All rows if they are in memory, and otherwise a sample. Values are computed on demand."""

    def __init__(self, fit: Fit[Any], max_points: int, labels: int = 0) -> None:
        if fit._parts.data is None:
            raise FitError(
                "A fit from cross-products has no rows to draw. Use plot('coefficients') or "
                "plot('ellipse'), or fit the data with lm()."
            )
        self.fit, self.is_glm = fit, isinstance(fit, GeneralizedLinearFit)
        self.limit = check_count("max_points", max_points, 10)
        self.n_labels = check_count("labels", labels, 0)
        self._is_gaussian = isinstance(fit._model.family, Gaussian)
        rows = fit._design.rows
        self.is_whole = isinstance(rows, MemoryRows)
        self._design = fit._design.on(rows if self.is_whole else rows.thinned(self.limit))
        rowwise = fit._rowwise
        frame = self._frame(
            lambda x, block: np.column_stack(
                [block.y, rowwise.eta(x, block), np.ones(block.size) * _or_one(block.freq)]
            ),
            3,
        )
        self.index = frame.index
        self.y, self.eta, self.freq = frame.to_numpy().T
        self.sample = spread(len(frame), min(self.limit, len(frame)))

    @property
    def notes(self) -> list[str]:
        total, count = self.fit._design.rows.count, len(self.sample)
        extremes = ", and the extremes (+)" if self.is_whole else ""
        sampled = [f"Drawn: a sample of {count:,} of the {total:,} rows{extremes}."]
        return sampled if count < total else []

    def extremes(self, *values: Floats) -> Integers:
        """The rows outside the sample with the least and the greatest of each of these values."""
        if len(self.sample) == len(self.y):
            return np.arange(0)
        most = max(_EXTREMES, self.n_labels)
        ends = [largest(sign * one, most) for one in values for sign in (-1, 1)]
        return np.setdiff1d(np.concatenate(ends), self.sample)

    def repeats(self, rows: Integers) -> Floats | None:
        return self.freq[rows] if "freq" in self.fit._data.sources else None

    def column(self, spec: Any) -> pd.Series:
        """A column of the data, or an array, on these rows."""
        data = self.fit._data
        if self.is_whole:
            return data.column(spec)
        values = data.thinned_column(spec, self.limit)
        # The numbers of C(year) are groups, even if the sample lacks a rare one.
        variables = [v for v in data.recipe.variables.values() if v.columns == (values.name,)]
        is_coded = any(v.levels and set(values) <= set(v.levels) for v in variables)
        return values.astype("category") if is_coded else values

    def sampled_fit(self) -> Fit[Any]:
        """The same estimate with only these rows, for a table that needs them all at once."""
        return type(self.fit)(replace(self.fit._parts, design=self._design), self.fit._solved)

    @property
    def offset(self) -> Floats | None:
        """The sum of the offsets on these rows."""
        return self._design.rows.whole("A plot").offset

    @cached_property
    def influence(self) -> dict[str, Floats]:
        self.fit._require("influence")
        values = self._frame(self.fit._rowwise.influence(), len(INFLUENCE)).to_numpy()
        return dict(zip(INFLUENCE, values.T, strict=True))

    def residuals(self, kind: str | None) -> tuple[Floats, str]:
        """Residuals and their name. By default Pearson's, whose mean is 0 under the model."""
        check_choice("type", kind, (None, "standardized", *RESIDUALS))
        if kind == "standardized":
            return self._standardised
        if kind == "quantile":
            self.fit._require("prediction")
        if kind == "deviance" and not (self.is_glm or self._is_gaussian):
            raise FitError("Deviance residuals are for GLMs. Use type='quantile'.")
        name = f"{(kind or 'pearson').capitalize()} residual"
        if kind is None and not self.is_glm:
            name = "Weighted residual" if "weights" in self.fit._data.sources else "Residual"
        values = self._frame(self.fit._rowwise.residuals(kind or "pearson"), 1).to_numpy()[:, 0]
        if np.isnan(values).all():
            raise _no_variation()
        return values, name

    @cached_property
    def normal_scores(self) -> tuple[Floats, str]:
        """The residuals that are nearest to standard normal if the model is right."""
        use_quantiles = not self._is_gaussian and has_distribution(self.fit)
        return self.residuals("quantile" if use_quantiles else "standardized")

    @cached_property
    def _standardised(self) -> tuple[Floats, str]:
        if "influence" not in self.fit._lacks:
            values = self.influence["std_resid"]
            if np.isnan(values).all():
                raise _no_variation()
            return values, f"Standardised {'deviance ' * self.is_glm}residual"
        values = self.residuals("pearson")[0]
        order = np.argsort(np.abs(values))
        middle = order[np.searchsorted(np.cumsum(self.freq[order]), self.freq.sum() / 2)]
        if abs(values[middle]) <= 1e-12 * np.abs(self.y[middle]):
            raise _no_variation()
        return values * _MAD_OF_NORMAL / abs(values[middle]), "Residual / robust scale"

    def _frame(self, compute: PerRow, width: int) -> pd.DataFrame:
        frame = self._design.per_row(
            lambda x, block: compute(x, block).reshape(block.size, width), range(width)
        )
        return frame if isinstance(frame, pd.DataFrame) else frame.compute()


def largest(values: Floats, count: int) -> Integers:
    """The positions of the largest values, the very largest first, and never of a NaN."""
    known = np.flatnonzero(~np.isnan(values))
    if 0 < count < len(known):
        known = np.sort(known[np.argpartition(-values[known], count)[:count]])
    return known[np.argsort(-values[known], kind="stable")[:count]]


def has_distribution(fit: Fit[Any]) -> bool:
    """Whether the fit gives the response a distribution, as a quasi family doesn't."""
    try:
        fit._require("prediction")
        fit._model.family.cdf(np.ones(1), np.full(1, 0.5), 1.0, np.ones(1))
    except GlmkitError:
        return False
    return True


def left_out(values: Floats) -> list[str]:
    """A note on the rows that have no value to draw."""
    count = int(np.count_nonzero(~np.isfinite(values)))
    note = f"Left out: {counted(count, 'row')} with no finite value, as at leverage 1."
    return [note] if count else []


def _or_one(values: Floats | None) -> Floats | float:
    return 1.0 if values is None else values


def _no_variation() -> FitError:
    return FitError(
        "The residuals have no spread to scale them by, as the fit is exact in most or all rows. "
        "Use plot('observed') or plot('residuals')."
    )
