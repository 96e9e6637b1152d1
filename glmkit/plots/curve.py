"""The fitted mean over the data: a curve with bands along numbers, or intervals along groups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmkit.arrays import Flags, Floats
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, GREY, axes, palette
from glmkit.errors import FitError, GlmkitError, check_choice, check_fraction
from glmkit.inference.contract import Fitted
from glmkit.inference.distributions import percent
from glmkit.inference.new_rows import is_weighted
from glmkit.inference.report import interval_name, table_notes
from glmkit.plots.points import MAX_POINTS, Points, has_distribution
from glmkit.plots.slices import Slices

_INTERVALS = {
    "both": ("confidence", "prediction"),
    "confidence": ("confidence",),
    "prediction": ("prediction",),
    None: (),
}
_LONGEST_REPEATED_NAME = 12  # A longer one heads the legend.


@dataclass(frozen=True, eq=False)
class _Line:
    """One group's rows, its means, and the lower and upper bounds of each kind of interval."""

    name: str
    rows: Flags
    places: Floats
    means: Floats
    bounds: dict[str, Floats]


def fitted_curve(
    fitted: Fitted[Any],
    *,
    x: str | None = None,
    by: str | None = None,
    at: Any = None,
    interval: str | None = "auto",
    level: float = 0.95,
    simultaneous: bool = False,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """The fitted mean along one predictor, over the data, with its bands."""
    points = Points(fitted, max_points)
    slices = Slices(points, x, by, at, as_groups=False)
    return _draw(points, slices, interval, level, simultaneous, ax)


def group_means(
    fitted: Fitted[Any],
    *,
    x: str | None = None,
    by: str | None = None,
    at: Any = None,
    interval: str | None = "auto",
    level: float = 0.95,
    simultaneous: bool = False,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """The fitted mean of each level of a factor, beside the data, with its interval."""
    points = Points(fitted, max_points)
    slices = Slices(points, x, by, at, as_groups=True)
    return _draw(points, slices, interval, level, simultaneous, ax)


def several_fits(
    fits: Mapping[str, Fitted[Any]],
    *,
    as_groups: bool,
    x: str | None = None,
    at: Any = None,
    interval: str | None = None,
    level: float = 0.95,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """A named line for each of several fits of one model to the same rows."""
    points = Points(next(iter(fits.values())), max_points)
    slices = Slices(points, x, None, at, as_groups=as_groups, splits=False)
    return _draw(points, slices, interval, level, False, ax, fits)


def _draw(
    points: Points,
    slices: Slices,
    interval: str | None,
    level: float,
    simultaneous: bool,
    ax: Any,
    fits: Mapping[str, Fitted[Any]] | None = None,
) -> Any:
    fitted, is_curve = points.fitted, slices.x.levels is None
    kinds = _interval_kinds(slices, interval)
    options = {"level": check_fraction("level", level), "simultaneous": simultaneous}
    if not kinds and (simultaneous or level != 0.95):
        raise GlmkitError("level and simultaneous are for intervals, and this plot has none.")
    lines = [] if fits else _lines(points, slices, kinds, options)
    for name, one in (fits or {}).items():
        slices.fitted = one
        (line,) = _lines(points, slices, kinds, options)
        lines.append(replace(line, name=name, rows=np.zeros_like(line.rows)))
    is_own, (figure, ax) = ax is None, axes(ax)
    names, colours = marks.wrapped([line.name for line in lines], 30), palette(len(lines))
    places = slices.x.jittered(0.12 / len(lines))
    drawn = points.sample
    y = slices.y
    extremes = points.extremes(*([y, places] if is_curve else [y]))
    if fits or (slices.by is not None and not slices.has_groups):
        marks.scatter(ax, places[drawn], y[drawn], points.repeats(drawn), color=GREY)
        marks.extremes(ax, places[extremes], y[extremes])
    for i, line in enumerate(lines):
        shift = 0 if is_curve else 0.7 * (i - (len(lines) - 1) / 2) / len(lines)
        rows, colour, style = drawn[line.rows[drawn]], colours[i], i % len(COLOURS)
        marker = marks.MARKERS[style]
        marks.scatter(
            ax, places[rows] + shift, y[rows], points.repeats(rows), crowd=len(drawn),
            color=GREY if slices.by is None else colour, marker=marker,
            **({} if is_curve else {"alpha": 0.3}),
        )  # fmt: skip
        rows = extremes[line.rows[extremes]]
        marks.extremes(ax, places[rows] + shift, y[rows], colour)
        if is_curve:
            ax.plot(
                line.places, line.means, color=colour, linestyle=marks.DASHES[style], linewidth=2,
                label=names[i], zorder=4,
            )  # fmt: skip
        else:
            ax.plot(
                line.places + shift, line.means, marker, color=colour, markersize=8,
                markeredgecolor="white", label=names[i], zorder=4,
            )  # fmt: skip
        for kind, bounds in line.bounds.items():
            _interval(ax, line.places + shift, bounds, kind, is_curve, color=colour)
    for kind in kinds:
        name = interval_name(fitted) if kind == "confidence" else kind
        is_joint = simultaneous and kind == "confidence"
        words = f"{percent(level)} {'simultaneous ' if is_joint else ''}{name} "
        words += "band" if is_curve else "interval"
        if simultaneous and not is_joint:
            words += " (widened, not joint)"
        elif is_curve and not is_joint:
            words += " (pointwise)"
        _interval(
            ax, np.empty(0), np.empty((0, 2)), kind, is_curve,
            color=COLOURS[0] if len(lines) == 1 else GREY,
            label=words,
        )  # fmt: skip
    slices.x.mark(ax, is_own=is_own)
    if slices.is_rescaled:
        slices.notes += _keep_in_view(ax, lines, y)
    if _is_binomial(fitted) and ax.get_ylim()[1] > 0.9:
        ax.set_yticks([tick for tick in ax.get_yticks() if ax.get_ylim()[0] <= tick <= 1.001])
    notes = [*slices.notes, *points.notes, *table_notes(fitted)]
    title = "Fitted curve" if is_curve else "Fitted values by group"
    marks.describe(ax, title, slices.x.title, _response_name(fitted), notes)
    needs_room = not is_curve or _is_binomial(fitted) or len(lines) > 4
    marks.legend(ax, needs_room=needs_room, title=_heading(slices))
    return figure


def _heading(slices: Slices) -> str | None:
    if slices.by is None or len(slices.by.name) <= _LONGEST_REPEATED_NAME:
        return None
    return marks.wrapped([slices.by.name], 48)[0]


def _keep_in_view(ax: Any, lines: list[_Line], rates: Floats) -> list[str]:
    """One event in a tiny exposure is a huge rate, which would flatten the fit onto the axis."""
    means = np.concatenate([line.means for line in lines])
    top = 3 * means[np.isfinite(means)].max()
    if not 0 < 3 * top < rates.max():
        return []
    ax.set_ylim(-0.03 * top, top)
    return [f"The axis leaves out the highest rates, up to {rates.max():.4g}."]


def _interval(
    ax: Any, places: Floats, bounds: Floats, kind: str, is_curve: bool, **style: Any
) -> None:
    lower, upper = bounds.T
    if not is_curve:
        ax.vlines(places, lower, upper, linewidth=2.5 if kind == "confidence" else 0.8, **style)
    elif kind == "confidence":
        ax.fill_between(places, lower, upper, alpha=0.22, linewidth=0, **style)
    else:
        both = np.r_[places, np.nan, places], np.r_[lower, np.nan, upper]
        ax.plot(*both, linewidth=0.8, linestyle=(0, (4, 3)), **style)


def _interval_kinds(slices: Slices, interval: str | None) -> tuple[str, ...]:
    check_choice("interval", interval, ["auto", *_INTERVALS])
    fitted = slices.fitted
    if interval != "auto":
        return _INTERVALS[interval]
    if not fitted.has_intervals or not np.isfinite(fitted.estimate.root).all():
        return ()
    # A new observation's spread must be known, and the same for any row.
    can_predict = has_distribution(fitted) and fitted.sandwich is None and not is_weighted(fitted)
    is_useful = slices.x.levels is None and slices.by is None and not _is_binomial(fitted)
    return _INTERVALS["both" if can_predict and is_useful else "confidence"]


def _lines(
    points: Points, slices: Slices, kinds: tuple[str, ...], options: dict[str, Any]
) -> list[_Line]:
    groups = [("Fitted value", None, np.ones(len(points.y), dtype=bool))]
    if (by := slices.by) is not None and by.levels is not None:
        codes = by.places() if slices.has_groups else np.full(len(points.y), -1)
        prefix = "" if _heading(slices) else f"{by.name} = "
        groups = [(f"{prefix}{it}", it, codes == code) for code, it in enumerate(by.levels)]
    weights = {}
    if "prediction" in kinds and is_weighted(points.fitted):
        weights = {"prediction": 1}
        slices.notes.append("Predictions are for a weight of 1, or one trial.")
    lines = []
    for name, level, rows in groups:
        grid = slices.grid(rows)
        means = slices.means(grid, level)
        bounds = {
            kind: slices.predict(grid, level, interval=kind, weights=weights.get(kind), **options)
            for kind in kinds
        }
        ends = {kind: table[:, 2:] for kind, table in bounds.items()}
        lines.append(_Line(name, rows, slices.x.places(grid), means, ends))
    if not any(np.isfinite(line.means).any() for line in lines):
        raise FitError(
            f"The fit has no prediction along {slices.x.name!r} with the other predictors held "
            "still, as when they are aliased with it or lagged. Choose other values with at=, "
            "or use plot('observed')."
        )
    return lines


def _is_binomial(fitted: Fitted[Any]) -> bool:
    return fitted.predictor.model.is_proportion


def _response_name(fitted: Fitted[Any]) -> str:
    response = fitted.recipe.response
    if not _is_binomial(fitted):
        return response.name
    if response.kind == "counts":
        return "Probability of success"
    success = "" if response.labels is None else f" = {response.labels[1]}"
    return f"Probability of {response.name}{success}"
