"""A joint confidence region beside the individual intervals."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glmkit.arrays import Floats
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes, panels


class Ellipsoid(NamedTuple):
    """The points centre + radius root u with |u| <= 1. `critical` has each interval's radius."""

    names: Sequence[str]
    centre: Floats
    root: Floats
    radius: float
    critical: Floats
    percent: str
    notes: Sequence[str]


def draw_ellipsoid(region: Ellipsoid, chosen: list[int], ax: Any) -> Any:
    """One panel for each pair of the chosen coordinates."""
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


def _shadow(region: Ellipsoid, pair: list[int], ax: Any, *, has_key: bool) -> None:
    centre, root = region.centre[pair], region.root[pair]
    angles = np.linspace(0, 2 * np.pi, 241)
    upper = np.linalg.qr(root.T, mode="r")  # One row only, if a constraint leaves one dimension.
    circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, : len(upper)]
    outline = centre + region.radius * circle @ upper
    ax.fill(
        *outline.T, facecolor=(COLOURS[0], 0.2), edgecolor=COLOURS[0], linewidth=1.5,
        label=f"{region.percent} joint region",
    )  # fmt: skip
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    box = centre + corners * region.critical[pair] * np.linalg.norm(root, axis=1)
    ax.plot(
        *box.T,
        "--",
        color=COLOURS[1],
        linewidth=1.3,
        label=f"{region.percent} individual intervals",
    )
    ax.plot(*centre, "o", color="black", markersize=5, label="Estimate")
    ax.margins(0.08)
    for (low, high), line in ((ax.get_xlim(), ax.axvline), (ax.get_ylim(), ax.axhline)):
        if low < 0 < high:
            line(0, **marks.GUIDE)
    notes = list(region.notes)
    if len(region.names) > 2:
        notes.insert(0, f"The shadow of the region of all {len(region.names)} coefficients.")
    x, y = (region.names[j] for j in pair)
    marks.describe(ax, "Confidence region", x, y, notes if has_key else ())
    if has_key:
        marks.legend(ax, needs_room=True)


def _interval(region: Ellipsoid, ax: Any) -> None:
    """With one coefficient, the region is the individual interval."""
    reach = region.radius * np.linalg.norm(region.root)
    label = f"{region.percent} interval"
    ax.errorbar(region.centre, [0], xerr=reach, fmt="o", color=COLOURS[0], label=label)
    ax.set_yticks([])
    marks.describe(ax, "Confidence region", region.names[0], "", region.notes)
    marks.legend(ax)
