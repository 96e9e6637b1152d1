"""Plots of a fit's tables: its coefficients, its calibration and its iterations."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmkit.analysis.diagnostics import calibration as binned
from glmkit.analysis.region import coefficient_columns
from glmkit.design.rows import MemoryRows
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes, literal
from glmkit.errors import FitError, GlmkitError, counted, shorten
from glmkit.fit import Fit
from glmkit.inference import distributions
from glmkit.inference import report as reporting
from glmkit.plots.points import Points

_CALIBRATION_ROWS = 50_000  # Of a Dask frame, whose quantiles can't be exact.
_MOST_COEFFICIENTS = 100
_HUGE_RATIO = 1e100  # Beyond this a logarithmic axis overflows.


def coefficients(
    fit: Fit[Any],
    *,
    terms: Any = None,
    level: float = 0.95,
    method: str = "wald",
    exponentiate: bool = False,
    adjust: str | None = None,
    ax: Any = None,
) -> Any:
    """The estimates and the intervals of `confint`, by default without the intercept."""
    columns, coordinates = coefficient_columns(fit, terms), fit._estimate.coordinates
    if terms is None and coordinates.layout.has_intercept and len(columns) > 1:
        columns = columns[1:]
    if not 0 < len(columns) <= _MOST_COEFFICIENTS:
        raise GlmkitError(
            f"There are {len(columns):,} coefficients to draw, and the plot takes from 1 to "
            f"{_MOST_COEFFICIENTS}. Choose some with terms=."
        )
    notes = reporting.caveats(fit)
    if terms is None and len(coordinates.aliased):
        notes.append(f"Left out: {counted(len(coordinates.aliased), 'aliased coefficient')}.")
    if "tests" in fit._lacks and (level, method, exponentiate, adjust) == (
        0.95,
        "wald",
        False,
        None,
    ):
        values = fit._estimate.coef[columns, None] + [0, np.nan, np.nan]
        title = "Coefficients"
        notes.append("This kind of fit has no valid intervals.")
    else:
        table = fit.confint(level, method=method, exponentiate=exponentiate, adjust=adjust)
        values = table.to_numpy()[columns]
        how = [method] * (method != "wald") + ([adjust.title()] if adjust else [])
        title = " ".join(["Coefficients with", distributions.percent(level), *how, "intervals"])
    if exponentiate:
        values = np.where(values > _HUGE_RATIO, np.inf, values)
        values = np.where(values < 1 / _HUGE_RATIO, -np.inf, values)

    is_new, (figure, ax) = ax is None, axes(ax)
    if is_new:
        figure.set_figheight(1.6 + 0.25 * max(len(columns), 3))
    heights = np.arange(len(columns))
    if exponentiate:
        _ratio_axis(ax, values)
    ax.axvline(int(exponentiate), **marks.GUIDE)
    _whiskers(ax, heights, values)
    names = [literal(shorten(coordinates.names[column], 40)) for column in columns]
    ax.set_yticks(heights, names)
    ax.set_ylim(len(columns) - 0.4, -0.6)
    unit = reporting.ratio_name(fit).capitalize() if exponentiate else "Estimate"
    marks.describe(ax, title, unit, "", notes)
    return figure


def _ratio_axis(ax: Any, values: Any) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(np.append(values[np.isfinite(values)], 1)))
    if decades < 4:
        close, wide = ticker.MaxNLocator(8, steps=[1, 2, 5]), ticker.LogLocator(subs=(1, 2, 5))
        ax.xaxis.set_major_locator(close if decades < 0.8 else wide)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())


def _whiskers(ax: Any, heights: Any, values: Any) -> None:
    """Rows of estimate, lower and upper. An unbounded interval ends in an arrow at the edge."""
    finite = np.where(np.isfinite(values), values, np.nan)
    ax.plot(finite[:, 0], heights, "o", color=COLOURS[0], zorder=3)
    ax.update_datalim([(value, 0) for value in values[np.isfinite(values)]] or [(1, 0)])
    ax.autoscale_view()
    edges = ax.get_xlim()
    ax.hlines(heights, *np.clip(values[:, 1:], *edges).T, color=COLOURS[0], linewidth=1.8)
    for bounds, edge, arrow in zip(values[:, 1:].T, edges, "<>", strict=True):
        if len(open_ended := heights[np.isinf(bounds)]):
            ax.plot([edge] * len(open_ended), open_ended, arrow, color=COLOURS[0], clip_on=False)
    ax.set_xlim(edges)


def calibration(fit: Fit[Any], *, groups: int = 10, ax: Any = None) -> Any:
    """The observed mean against the fitted one, in bins of fitted values."""
    sampled: list[str] = []
    if fit._parts.data is not None and not isinstance(fit._design.rows, MemoryRows):
        points = Points(fit, _CALIBRATION_ROWS)
        fit, sampled = points.sampled_fit(), points.notes
    table = binned.calibration(fit, groups)
    fitted, observed, size = (table[name].to_numpy(float) for name in ("fitted", "observed", "n"))
    figure, ax = axes(ax)
    ax.plot(fitted, observed, "o", color=COLOURS[0], label="Observed in a bin", zorder=3)
    if fit._model.family.name == "binomial":
        # Wilson's interval, which stays inside [0, 1] and has width even where all rows agree.
        pull = distributions.critical_value(0.025, np.inf) ** 2 / size
        centre = (observed + pull / 2) / (1 + pull)
        reach = np.sqrt(pull * observed * (1 - observed) + pull**2 / 4) / (1 + pull)
        ax.vlines(
            fitted, centre - reach, centre + reach, color=COLOURS[0], linewidth=1,
            label="95% interval",
        )  # fmt: skip
    ax.axline((fitted[0], fitted[0]), slope=1, label="Perfect calibration", **marks.GUIDE)
    marks.describe(
        ax, "Calibration", "Mean fitted value", "Mean response", [*sampled, *table.notes]
    )
    marks.legend(ax)
    return figure


def convergence(fit: Fit[Any], *, ax: Any = None) -> Any:
    """How far each iteration still was from the end, on a logarithmic scale."""
    history = getattr(fit, "history", None)
    if history is None or not len(history):
        raise FitError(
            "This fit has no history of iterations to draw: it was solved directly, or doesn't "
            "record them. glm() does."
        )
    deviance, iterations = history["deviance"].to_numpy(float), history.index.to_numpy()
    curves = {
        "Step still to take, in standard errors": history["step"].to_numpy(float),
        "Deviance above its least value": deviance - deviance.min(),
    }
    figure, ax = axes(ax)
    for i, (name, values) in enumerate(curves.items()):
        # Zero has no place on this scale, so it is drawn as the smallest step that floats resolve.
        values = np.maximum(values, 1e-16) if i == 0 else np.where(values > 0, values, np.nan)
        style = {"color": COLOURS[i], "marker": marks.MARKERS[i], "linestyle": marks.DASHES[i]}
        ax.plot(iterations, values, label=name, markersize=4, **style)
    if len(halved := iterations[history["halvings"].to_numpy() > 0]):
        foot = {"transform": ax.get_xaxis_transform(), "color": "black"}
        ax.plot(halved, np.full(len(halved), 0.02), "x", label="Step halved", **foot)
    ax.set_yscale("log")
    ax.margins(y=0.12)
    ax.set_xlim(iterations[0] - 0.5, iterations[-1] + 0.5)
    ticks = iterations[:: -(-len(iterations) // 10)]
    ax.set_xticks(ticks, ticks)
    outcome = "Converged in" if getattr(fit, "converged", True) else "Not converged after"
    title = f"{outcome} {counted(len(history), 'iteration')}"
    marks.describe(ax, title, "Iteration", "Distance from the end", reporting.caveats(fit))
    marks.legend(ax)
    return figure
