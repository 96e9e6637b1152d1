"""A fit's rows as the plots see them: their values, and which of them to draw."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Matrix
from glmkit.design.block_matrix import product
from glmkit.design.rows import MemoryRows, spread
from glmkit.errors import FitError, GlmkitError, check_choice, check_count, counted
from glmkit.families import Gaussian
from glmkit.inference.contract import Fitted, need
from glmkit.inference.fitted_rows import residuals_of_kind
from glmkit.inference.predictor import PerRow
from glmkit.inference.residuals import INFLUENCE, RESIDUALS

MAX_POINTS = 5_000
_EXTREMES = 25  # Rows kept at each end of each axis, beside a sample.
_MAD_OF_NORMAL = 0.6744897501960817


class Points:
    """All rows if they are in memory, and otherwise a sample. Values are computed on demand."""

    def __init__(self, fitted: Fitted[Any], max_points: int, labels: int = 0) -> None:
        rows, predictor = fitted.design.rows, fitted.predictor
        self.fitted, self.is_glm = fitted, bool(fitted.glm and not fitted.squares)
        self.limit = check_count("max_points", max_points, 10)
        self.n_labels = check_count("labels", labels, 0)
        self._is_gaussian = isinstance(fitted.predictor.model.family, Gaussian)
        self.is_whole = isinstance(rows, MemoryRows)
        self._design = fitted.design.on(rows if self.is_whole else rows.thinned(self.limit))
        frame = self._frame(
            lambda x, block: np.column_stack(
                [block.y, predictor.eta(x, block), product(np.ones(block.size), block.freq)]
            ),
            3,
        )
        self.index = frame.index
        self.y, self.eta, self.freq = frame.to_numpy().T
        self.sample = spread(len(frame), min(self.limit, len(frame)))

    @property
    def notes(self) -> list[str]:
        total, count = self.fitted.design.rows.count, len(self.sample)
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
        return self.freq[rows] if "freq" in self.fitted.report.sources else None

    def column(self, spec: Any) -> pd.Series:
        """A column of the data, or an array, on these rows."""
        data = self.fitted.data
        if self.is_whole:
            return data.column(spec)
        values = data.thinned_column(spec, self.limit)
        # The numbers of C(year) are groups, even if the sample lacks a rare one.
        variables = [v for v in data.recipe.variables.values() if v.columns == (values.name,)]
        is_coded = any(v.levels and set(values) <= set(v.levels) for v in variables)
        return values.astype("category") if is_coded else values

    def matrix(self, name: str) -> list[pd.Series]:
        """The columns of a matrix in the data, on these rows. No columns if it isn't a matrix."""
        data = self.fitted.data
        if not self.is_whole or not isinstance(column := data.typed_column(name), Matrix):
            return []
        pairs = zip(column.columns, column.names(name), strict=True)
        return [pd.Series(values, self.index, name=text) for values, text in pairs]

    def sampled(self) -> Fitted[Any]:
        """The same estimate with only these rows, for a table that needs them all at once."""
        return replace(self.fitted, sample=replace(need(self.fitted.sample), design=self._design))

    @property
    def offset(self) -> Floats | None:
        """The sum of the offsets on these rows."""
        return self._design.rows.whole("A plot").offset

    @cached_property
    def influence(self) -> dict[str, Floats]:
        values = self._frame(need(self.fitted.influence).measures(), len(INFLUENCE)).to_numpy()
        return dict(zip(INFLUENCE, values.T, strict=True))

    def residuals(self, kind: str | None) -> tuple[Floats, str]:
        """Residuals and their name. By default Pearson's, whose mean is 0 under the model."""
        check_choice("type", kind, (None, "standardized", *RESIDUALS))
        if kind == "standardized":
            return self._standardised
        name = f"{(kind or 'pearson').capitalize()} residual"
        if kind is None and not self.is_glm:
            name = "Weighted residual" if "weights" in self.fitted.report.sources else "Residual"
        values = self.values(residuals_of_kind(self.fitted, kind or "pearson"))
        if np.isnan(values).all():
            raise _no_variation()
        return values, name

    @cached_property
    def normal_scores(self) -> tuple[Floats, str]:
        """The residuals that are nearest to standard normal if the model is right."""
        use_quantiles = not self._is_gaussian and has_distribution(self.fitted)
        return self.residuals("quantile" if use_quantiles else "standardized")

    @cached_property
    def _standardised(self) -> tuple[Floats, str]:
        if self.fitted.influence:
            values = self.influence["std_resid"]
            if np.isnan(values).all():
                raise _no_variation()
            return (
                values,
                "Standardised deviance residual" if self.is_glm else "Standardised residual",
            )
        values = self.residuals("pearson")[0]
        order = np.argsort(np.abs(values))
        middle = order[np.searchsorted(np.cumsum(self.freq[order]), self.freq.sum() / 2)]
        if abs(values[middle]) <= 1e-12 * np.abs(self.y[middle]):
            raise _no_variation()
        return values * _MAD_OF_NORMAL / abs(values[middle]), "Residual / robust scale"

    def values(self, compute: PerRow) -> Floats:
        """One number for each of these rows."""
        return self._frame(compute, 1).to_numpy(dtype=float)[:, 0]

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


def has_distribution(fitted: Fitted[Any]) -> bool:
    """Whether the fit gives the response a distribution, as a quasi family doesn't."""
    try:
        need(fitted.predictive).check()
    except GlmkitError:
        return False
    return True


def left_out(values: Floats) -> list[str]:
    """A note on the rows that have no value to draw."""
    count = int(np.count_nonzero(~np.isfinite(values)))
    note = f"Left out: {counted(count, 'row')} with no finite value, as at leverage 1."
    return [note] if count else []


def _no_variation() -> FitError:
    return FitError(
        "The residuals have no spread to scale them by, as the fit is exact in most or all rows. "
        "Use plot('observed') or plot('residuals')."
    )
