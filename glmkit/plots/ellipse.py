"""A joint confidence region beside the individual intervals."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from glmkit.analysis.region import ConfidenceRegion, coefficient_columns, confidence_region
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes, panels
from glmkit.errors import GlmkitError, listing
from glmkit.fit import Fit
from glmkit.inference import distributions
from glmkit.inference.equations import find_coefficient

_MOST_COEFFICIENTS = 4


def ellipse(fit: Fit[Any], *, terms: Any = None, level: float = 0.95, ax: Any = None) -> Any:
    """The joint region of some coefficients; by default two, and the intercept only if needed."""
    if terms is None:
        columns, layout = coefficient_columns(fit, None), fit._estimate.coordinates.layout
        first = int(layout.has_intercept and len(columns) > 2)
        terms = [layout.names[column] for column in columns[first : first + 2]] or None
    return draw_region(confidence_region(fit, terms, level), None, ax)


def draw_region(region: ConfidenceRegion, terms: Any, ax: Any) -> Any:
    """One panel for each pair of the region's coefficients, or for the pair in `terms`."""
    names = region._names
    chosen = list(range(len(names)))
    if terms is not None:
        is_pair = isinstance(terms, list | tuple) and len(terms) == 2
        chosen = [find_coefficient(str(name), names) for name in terms] if is_pair else []
    if not 0 < len(set(chosen)) == len(chosen) <= _MOST_COEFFICIENTS:
        raise GlmkitError(
            f"Name two of the region's coefficients to draw, as in terms=[a, b]. They are "
            f"{listing(names, 10)}."
        )
    if len(chosen) <= 2:
        figure, ax = axes(ax)
        if len(chosen) == 1:
            _interval(region, ax)
        else:
            _shadow(region, chosen, ax, has_key=True)
        return figure
    pairs = list(itertools.combinations(chosen, 2))
    figure, grid = panels(ax, len(pairs))
    for pair, panel in zip(pairs, grid, strict=True):
        _shadow(region, list(pair), panel, has_key=pair == pairs[-1])
    return figure


def _shadow(region: ConfidenceRegion, pair: list[int], ax: Any, *, has_key: bool) -> None:
    centre, root, level = region._centre[pair], region._root[pair], region.level
    angles = np.linspace(0, 2 * np.pi, 241)
    upper = np.linalg.qr(root.T, mode="r")  # One row only, if a constraint leaves one dimension.
    circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, : len(upper)]
    outline = centre + region._radius * circle @ upper
    percent = distributions.percent(level)
    ax.fill(
        *outline.T, facecolor=(COLOURS[0], 0.2), edgecolor=COLOURS[0], linewidth=1.5,
        label=f"{percent} joint region",
    )  # fmt: skip
    critical = distributions.critical_value((1 - level) / 2, region._df_resid)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    box = centre + corners * critical * np.linalg.norm(root, axis=1)
    ax.plot(*box.T, "--", color=COLOURS[1], linewidth=1.3, label=f"{percent} individual intervals")
    ax.plot(*centre, "o", color="black", markersize=5, label="Estimate")
    ax.margins(0.08)
    for (low, high), line in ((ax.get_xlim(), ax.axvline), (ax.get_ylim(), ax.axhline)):
        if low < 0 < high:
            line(0, **marks.GUIDE)
    notes = list(region._notes)
    if len(region._names) > 2:
        notes.insert(0, f"The shadow of the region of all {len(region._names)} coefficients.")
    x, y = (region._names[j] for j in pair)
    marks.describe(ax, "Confidence region", x, y, notes if has_key else ())
    if has_key:
        marks.legend(ax, needs_room=True)


def _interval(region: ConfidenceRegion, ax: Any) -> None:
    """With one coefficient, the region is the individual interval."""
    reach = region._radius * np.linalg.norm(region._root)
    label = f"{distributions.percent(region.level)} interval"
    ax.errorbar(region._centre, [0], xerr=reach, fmt="o", color=COLOURS[0], label=label)
    ax.set_yticks([])
    marks.describe(ax, "Confidence region", region._names[0], "", region._notes)
    marks.legend(ax)
