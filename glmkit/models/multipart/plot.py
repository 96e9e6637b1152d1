"""Each class's probability along one predictor."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

from glmkit.data.columns import label
from glmkit.drawing import marks
from glmkit.drawing.canvas import axes, palette
from glmkit.errors import check_choice, check_fraction
from glmkit.inference.contract import Fitted
from glmkit.inference.distributions import percent
from glmkit.inference.prediction import COLUMNS
from glmkit.inference.report import table_notes
from glmkit.plots.points import MAX_POINTS, Points
from glmkit.plots.slices import Slices


def probabilities(
    as_groups: bool,
    fitted: Fitted[Any],
    *,
    x: str | None = None,
    at: Any = None,
    interval: str | None = "confidence",
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """A curve for each class, or for a factor a point at each level, with the rest held still."""
    check_choice("interval", interval, ("confidence", None))
    level, outcomes = check_fraction("level", level), fitted.outcomes
    points = Points(next(iter(outcomes.values())), MAX_POINTS)
    slices = Slices(points, x, None, at, as_groups=as_groups, splits=False)
    slices.fitted = fitted
    grid = slices.grid(slice(None))
    table = slices.predict(grid, None, interval="confidence", level=level)
    table = table.reshape(len(grid), len(outcomes), len(COLUMNS))
    is_own, (figure, ax) = ax is None, axes(ax)
    names = marks.wrapped([*map(label, outcomes)], 30)
    for number, (name, colour) in enumerate(zip(names, palette(len(names)), strict=True)):
        places, (chances, _, lower, upper) = slices.x.places(grid), table[:, number].T
        style = {"color": colour, "label": name}
        if slices.x.levels is None:
            dashes = marks.DASHES[number % len(marks.DASHES)]
            ax.plot(places, chances, linestyle=dashes, linewidth=2, **style)
            if interval:
                ax.fill_between(places, lower, upper, color=colour, alpha=0.18, linewidth=0)
        else:
            places = places + 0.6 * (number - (len(outcomes) - 1) / 2) / len(outcomes)
            ax.plot(places, chances, marks.MARKERS[number % len(marks.MARKERS)], **style)
            if interval:
                ax.vlines(places, lower, upper, color=colour, linewidth=2)
    slices.x.mark(ax, is_own=is_own)
    ax.set_ylim(bottom=0 if slices.x.levels is None else -0.01)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= min(ax.get_ylim()[1], 1.001)])
    title = "Probabilities" + (f" with {percent(level)} intervals" if interval else "")
    # No rows are drawn here, so the remark about them would puzzle.
    notes = [re.sub("; the points are [^.]*", "", note) for note in slices.notes]
    quantity = f"Probability of each class of {fitted.recipe.response.name}"
    marks.describe(ax, title, slices.x.title, quantity, [*notes, *table_notes(fitted)])
    marks.legend(ax, needs_room=True)
    return figure


CLASS_PLOTS = {
    "probabilities": partial(probabilities, False),
    "fit": partial(probabilities, False),
    "means": partial(probabilities, True),
}
