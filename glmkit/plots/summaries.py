"""Plots of a fit's tables: its coefficients, their joint region and its calibration."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.diagnostics import calibration as binned
from glmkit.analysis.region import coefficient_columns, confidence_region
from glmkit.design.rows import MemoryRows
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes
from glmkit.drawing.intervals import BOUNDED, plot_intervals
from glmkit.errors import GlmkitError, counted
from glmkit.inference import distributions
from glmkit.inference.contract import FitBase, Fitted
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.intervals import confint
from glmkit.inference.report import forest_of, ratio_name, table_notes
from glmkit.plots.points import Points

_CALIBRATION_ROWS = 50_000  # Of a Dask frame, whose quantiles can't be exact.
_MOST_COEFFICIENTS = 100


def coefficients(
    fitted: Fitted[Any],
    *,
    terms: Any = None,
    level: float = 0.95,
    method: str = "wald",
    exponentiate: bool = False,
    adjust: str | None = None,
    ax: Any = None,
) -> Any:
    """The estimates and the intervals of `confint`, by default without the intercept."""
    columns, coordinates = coefficient_columns(fitted, terms), fitted.estimate.coordinates
    if terms is None:
        columns = _slopes(coordinates, columns) or columns
    if not 0 < len(columns) <= _MOST_COEFFICIENTS:
        raise GlmkitError(
            f"There are {len(columns):,} coefficients to draw, and the plot takes from 1 to "
            f"{_MOST_COEFFICIENTS}. Choose some with terms=."
        )
    notes = table_notes(fitted)
    if terms is None and len(coordinates.aliased):
        notes.append(f"Left out: {counted(len(coordinates.aliased), 'aliased coefficient')}.")
    is_default = (level, method, exponentiate, adjust) == (0.95, "wald", False, None)
    if is_default and not fitted.has_intervals:
        values = fitted.estimate.coef[columns, None] + [0, np.nan, np.nan]
        title = "Coefficients"
        notes.append("This kind of fit has no valid intervals.")
    else:
        table = confint(fitted, level, method, exponentiate, adjust)
        values = table.to_numpy()[columns]
        kind = "credible" if fitted.posterior else "" if method == "wald" else method
        how = filter(None, [kind, adjust and adjust.title()])
        what = f"{ratio_name(fitted).capitalize()}s" if exponentiate else "Coefficients"
        title = " ".join([what, "with", distributions.percent(level), *how, "intervals"])
    rows = pd.DataFrame(values, coordinates.index[columns], BOUNDED)
    return plot_intervals(rows, title, forest_of(fitted, exponentiate), ax, notes).figure.figure


def _slopes(coordinates: Coordinates, columns: list[int]) -> list[int]:
    """These columns without the intercept's, of which each linear predictor may have one."""
    intercepts = coordinates.terms[0].columns if coordinates.has_intercept else ()
    return [column for column in columns if column not in intercepts]


def ellipse(fitted: Fitted[Any], *, terms: Any = None, level: float = 0.95, ax: Any = None) -> Any:
    """The joint region of some coefficients; by default two, and the intercept only if needed."""
    if terms is None:
        columns, coordinates = coefficient_columns(fitted, None), fitted.estimate.coordinates
        slopes = _slopes(coordinates, columns)
        chosen = slopes if len(slopes) > 1 else columns
        terms = [coordinates.names[column] for column in chosen[:2]] or None
    return confidence_region(FitBase(fitted), terms, level).plot(ax=ax)


def calibration(fitted: Fitted[Any], *, groups: int = 10, ax: Any = None) -> Any:
    """The observed mean against the fitted one, in bins of fitted values."""
    sampled: list[str] = []
    if not isinstance(fitted.design.rows, MemoryRows):
        points = Points(fitted, _CALIBRATION_ROWS)
        fitted, sampled = points.sampled(), points.notes
    table = binned.calibration(FitBase(fitted), groups)
    means, observed, size = (table[name].to_numpy(float) for name in ("fitted", "observed", "n"))
    figure, ax = axes(ax)
    ax.plot(means, observed, "o", color=COLOURS[0], label="Observed in a bin", zorder=3)
    if fitted.predictor.model.family.name == "binomial":
        # Wilson's interval, which stays inside [0, 1] and has width even where all rows agree.
        pull = distributions.critical_value(0.025, np.inf) ** 2 / size
        centre = (observed + pull / 2) / (1 + pull)
        reach = np.sqrt(pull * observed * (1 - observed) + pull**2 / 4) / (1 + pull)
        ax.vlines(
            means, centre - reach, centre + reach, color=COLOURS[0], linewidth=1,
            label="95% interval",
        )  # fmt: skip
    ax.axline((means[0], means[0]), slope=1, label="Perfect calibration", **marks.GUIDE)
    marks.describe(
        ax, "Calibration", "Mean fitted value", "Mean response", [*sampled, *table.notes]
    )
    marks.legend(ax)
    return figure
