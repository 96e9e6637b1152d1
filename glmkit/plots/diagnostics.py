"""Plots of residuals and influence. Each is worked out as a `Panel`, and only then drawn."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glmkit.arrays import Floats, Integers
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, GREY, axes, panels
from glmkit.errors import FitError, counted, listing
from glmkit.inference.contract import Fitted
from glmkit.inference.report import table_notes
from glmkit.plots.points import MAX_POINTS, Points, largest, left_out
from glmkit.plots.scale import Scale

_TAIL = 100  # The ranks at each end that a thinned Q-Q plot keeps.


@dataclass(frozen=True, eq=False)
class Panel:
    """A scatter plot with a value for every row.

    Attributes:
        names: The title, and the names of the two axes.
        notable: The rows with the largest of these are labelled.
        guides: Draws what the points are to be compared with.
        trend_along: The places along which to draw a smooth trend, if there is to be one.
        rows: The row behind each point, if the points are already the ones to draw.
    """

    names: tuple[str, str, str]
    x: Floats
    y: Floats
    notable: Floats
    guides: Callable[[Any], object] | None = None
    trend_along: Floats | None = None
    rows: Integers | None = None
    notes: Sequence[str] = ()

    def draw(self, points: Points, ax: Any, notes: Sequence[str]) -> None:
        x, y = self.x, self.y
        notable = np.where(np.isfinite(x) & np.isfinite(y), self.notable, np.nan)
        named = largest(notable, points.n_labels)
        if self.rows is None:
            drawn, extremes = points.sample, points.extremes(x, y, notable)
            marks.scatter(ax, x[drawn], y[drawn], points.repeats(drawn))
            marks.extremes(ax, x[extremes], y[extremes], COLOURS[0])
            drawn = np.append(drawn, extremes)
        else:
            drawn = np.arange(len(x))
            marks.scatter(ax, x, y, alpha=0.75)
        if self.trend_along is not None:
            # On the sample alone: the extreme rows beside it would bend the line.
            some = points.sample
            line = marks.trend(self.trend_along[some], y[some], points.freq[some])
            ax.plot(*line, color=COLOURS[1], linewidth=1.5)
        if self.guides is not None:
            self.guides(ax)
        marks.describe(ax, *self.names, [*self.notes, *notes])
        rows = named if self.rows is None else self.rows[named]
        others = np.column_stack([x[drawn], y[drawn]])
        marks.name_points(ax, x[named], y[named], points.index[rows].tolist(), others)


def overview(
    fitted: Fitted[Any], *, labels: int = 3, max_points: int = MAX_POINTS, ax: Any = None
) -> Any:
    """Residuals, Q-Q, scale-location and leverage; for a fit without leverages, observed values."""
    points = Points(fitted, max_points, labels)
    last = _observed if not fitted.influence else _leverage
    figure, grid = panels(ax, 4)
    makers: list[Callable[[Points], Panel]] = [_residuals, _qq, _scale_location, last]
    for make, panel in zip(makers, grid, strict=True):
        try:
            made = make(points)
        except FitError as reason:
            text = textwrap.fill(str(reason), 44)
            panel.text(0.5, 0.5, text, ha="center", va="center", color=GREY, fontsize="small")
            panel.set_axis_off()
        else:
            made.draw(points, panel, notes_of(points) if make is _scale_location else ())
    return figure


def residuals(
    fitted: Fitted[Any],
    *,
    x: Any = None,
    type: str | None = None,
    labels: int = 3,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """Residuals against the fitted values, or against a column or an array."""
    points = Points(fitted, max_points, labels)
    return _single(points, _residuals(points, x, type), ax)


def qq(
    fitted: Fitted[Any],
    *,
    type: str | None = None,
    labels: int = 3,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """Sorted residuals against the normal's quantiles."""
    points = Points(fitted, max_points, labels)
    return _single(points, _qq(points, type), ax)


def pp(fitted: Fitted[Any], *, max_points: int = MAX_POINTS, ax: Any = None) -> Any:
    """The normal probability of each sorted residual against its plotting position."""
    points = Points(fitted, max_points)
    values, name = points.normal_scores
    positions, rows = _ranked(points, values)
    names = "Normal P-P", "Plotting position", f"Normal probability of {name.lower()}"
    chances = special.ndtr(values[rows])
    panel = Panel(names, positions, chances, chances, _diagonal, rows=rows, notes=left_out(values))
    return _single(points, panel, ax)


def scale_location(
    fitted: Fitted[Any], *, labels: int = 3, max_points: int = MAX_POINTS, ax: Any = None
) -> Any:
    """The size of the residuals against the fitted values."""
    points = Points(fitted, max_points, labels)
    return _single(points, _scale_location(points), ax)


def leverage(
    fitted: Fitted[Any], *, labels: int = 3, max_points: int = MAX_POINTS, ax: Any = None
) -> Any:
    """Standardised residuals against leverage, with contours of Cook's distance."""
    points = Points(fitted, max_points, labels)
    return _single(points, _leverage(points), ax)


def observed(
    fitted: Fitted[Any], *, labels: int = 3, max_points: int = MAX_POINTS, ax: Any = None
) -> Any:
    """The response against its fitted mean."""
    points = Points(fitted, max_points, labels)
    return _single(points, _observed(points), ax)


def _single(points: Points, panel: Panel, ax: Any) -> Any:
    figure, ax = axes(ax)
    panel.draw(points, ax, notes_of(points, is_ranked=panel.rows is not None))
    return figure


def notes_of(points: Points, *, is_ranked: bool = False) -> list[str]:
    sampled = points.notes
    if sampled and is_ranked and points.is_whole:
        sampled = [f"Drawn: a sample of the ranks of all {len(points.y):,} rows."]
    return [*sampled, *table_notes(points.fitted, uses_covariance=False)]


def _predictor_name(points: Points) -> str:
    return (
        "Fitted value"
        if points.fitted.predictor.model.link.name == "identity"
        else "Linear predictor"
    )


def _residuals(points: Points, x: Any = None, kind: str | None = None) -> Panel:
    values, name = points.residuals(kind)
    notes = left_out(values)
    # A quantile fit's residuals needn't average zero, so a trend in their mean would mislead.
    has_trend = not points.fitted.predictor.is_quantile
    if x is None:
        along = points.eta if has_trend else None
        names = "Residuals against fitted", _predictor_name(points), name
        return Panel(names, points.eta, values, np.abs(values), _zero, along, notes=notes)
    scale = Scale.of(points.fitted, points.column(x))
    places = scale.places()
    if absent := int(np.count_nonzero(~np.isfinite(places))):
        notes.append(f"Left out: {counted(absent, 'row')} without {scale.name}.")

    def guides(ax: Any) -> None:
        _zero(ax)
        scale.mark(ax)

    names = f"Residuals against {scale.name}", scale.title, name
    along = places if has_trend and scale.levels is None else None
    return Panel(names, scale.jittered(0.15), values, np.abs(values), guides, along, notes=notes)


def _qq(points: Points, kind: str | None = None) -> Panel:
    values, name = points.normal_scores if kind is None else points.residuals(kind)
    positions, rows = _ranked(points, values)
    normal, ordered = special.ndtri(positions), values[rows]
    is_first_copy = np.diff(rows, prepend=-1) != 0

    def quartile_line(ax: Any) -> None:
        low, high = np.interp([0.25, 0.75], positions, ordered)
        slope = (high - low) / (2 * special.ndtri(0.75))
        ax.axline((0, (low + high) / 2), slope=slope, **marks.GUIDE)

    # Residuals that should be standard normal are held to that, so that a wrong spread shows.
    is_standard = kind in (None, "quantile", "standardized") and "robust" not in name
    guide = _diagonal if is_standard else quartile_line
    names = "Normal Q-Q", "Normal quantile", name
    notable = np.where(is_first_copy, np.abs(ordered), np.nan)
    return Panel(names, normal, ordered, notable, guide, rows=rows, notes=left_out(values))


def _ranked(points: Points, values: Floats) -> tuple[Floats, Integers]:
    """Plotting positions (i - 1/2) / n among all rows and their copies, and the row at each."""
    known = np.flatnonzero(np.isfinite(values))
    order = known[np.argsort(values[known])]
    reached = np.cumsum(points.freq[order])
    total = int(reached[-1])
    tail = np.arange(min(max(_TAIL, points.n_labels), total))
    evenly = np.linspace(0, total - 1, min(total, points.limit)).round()
    # Even steps in rank leave gaps towards the ends, where the normal's quantiles spread out.
    ends = np.append(tail, np.geomspace(len(tail), total, _TAIL).round() - 1)
    ranks = np.unique(np.concatenate([ends, evenly, total - 1 - ends]))
    return (ranks + 0.5) / total, order[np.searchsorted(reached, ranks, side="right")]


def _scale_location(points: Points) -> Panel:
    values, name = points.residuals("standardized")
    size = np.sqrt(np.abs(values))
    names = "Scale-location", _predictor_name(points), f"\N{SQUARE ROOT}|{name}|"
    return Panel(names, points.eta, size, size, None, points.eta, notes=left_out(values))


def _leverage(points: Points) -> Panel:
    influence = points.influence
    points.residuals("standardized")  # Refuses an exact fit.
    hat, values = influence["leverage"], influence["std_pearson"]
    notes = []
    if len(alone := points.index[hat == 1]):
        notes = [f"Left out, with leverage 1 and so no residual: {listing(alone)}."]
    name = "Standardised Pearson residual" if points.is_glm else "Standardised residual"
    if len(known := hat[np.isfinite(hat)]) > 1 and np.ptp(known) < 1e-9 * known[0]:
        # As in a balanced design, where the points would all lie on one upright line.
        notes.append(f"Every row has the leverage {known[0]:.3g}.")
        names = "Residuals in the rows' order", "Position", name
        return Panel(names, np.arange(float(len(hat))), values, np.abs(values), _zero, notes=notes)
    absorbed = points.fitted.absorbed
    rank = points.fitted.estimate.rank + (absorbed.rank if absorbed else 0)

    def guides(ax: Any) -> None:
        _zero(ax)
        _cook_contours(ax, rank)

    names = "Residuals against leverage", "Leverage", name
    return Panel(names, hat, values, influence["cooks_d"], guides, notes=notes)


def _cook_contours(ax: Any, rank: int) -> None:
    """Where D = r^2 h / (rank (1 - h)) is 0.5 and 1, if that is within the view."""
    right = min(1.03 * ax.get_xlim()[1], 1.02)
    low, high = ax.get_ylim()
    ax.set(xlim=(0, right), ylim=(low, high))
    hat = np.linspace(right / 1000, min(right, 1), 300)
    for distance, dashes in ((0.5, "--"), (1, "-")):
        reach = np.sqrt(distance * rank * (1 - hat) / hat)
        if rank and reach[-1] < max(high, -low):
            ax.plot(
                np.r_[hat, np.nan, hat], np.r_[reach, np.nan, -reach], color=COLOURS[1],
                linestyle=dashes, linewidth=1, label=f"Cook's distance {distance}",
            )  # fmt: skip
    marks.legend(ax)


def _observed(points: Points) -> Panel:
    with np.errstate(all="ignore"):
        fitted = points.fitted.predictor.model.mean(points.eta)
    names = "Observed against fitted", "Fitted value", points.fitted.recipe.response.name
    return Panel(names, fitted, points.y, np.abs(points.y - fitted), _diagonal)


def _zero(ax: Any) -> None:
    ax.axhline(0, **marks.GUIDE)


def _diagonal(ax: Any) -> None:
    # Anchored inside the view, as the anchor counts towards the limits.
    middle = np.mean(ax.get_ylim()).clip(*sorted(ax.get_xlim()))
    ax.axline((middle, middle), slope=1, **marks.GUIDE)
