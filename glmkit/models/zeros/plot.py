"""How often each count occurs, beside how often the fit expects it."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes
from glmkit.errors import check_count
from glmkit.inference.contract import Fitted
from glmkit.inference.report import table_notes
from glmkit.models.multipart.rows import MultipartResiduals
from glmkit.plots.points import MAX_POINTS, Points

_MOST_BARS = 30


def counts(fitted: Fitted[Any], *, max_count: int | None = None, ax: Any = None) -> Any:
    """Observed and expected frequencies. Counts above `max_count` share the last bar."""
    if max_count is None:
        points = Points(fitted, MAX_POINTS)
        order = np.argsort(points.y)
        reached = np.cumsum(points.freq[order])
        max_count = max(int(points.y[order[np.searchsorted(reached, 0.995 * reached[-1])]]), 2)
    step = -(-check_count("max_count", max_count) // _MOST_BARS)
    assert isinstance(fitted.residuals, MultipartResiduals)  # A pooled fit's are too.
    tops, estimated = np.arange(0, max_count + step, step), fitted.residuals.estimated

    def summarise(x: BlockMatrix, block: Block) -> Floats:
        at, cdf = estimated.parameters(x, block), estimated.distribution.cdf
        pairs = [(block.y <= top, cdf(np.full(block.size, float(top)), at)) for top in tops]
        return block.weighted(np.array([*pairs, np.ones((2, block.size))])).sum(axis=2)

    observed, expected = np.diff(fitted.design.reduce(summarise), axis=0, prepend=0).T
    figure, ax = axes(ax)
    places = np.arange(len(observed))
    ax.bar(places, observed, color="0.8", label="Observed")
    ax.plot(places, expected, "o-", color=COLOURS[0], markersize=5, linewidth=1, label="Expected")
    names = [*map(str, tops), f">{tops[-1]}"]
    shown = [*range(0, len(tops), every := 1 if len(tops) < 18 else 4)]
    shown = [place for place in shown if place + every <= len(tops)] + [len(tops)]
    ax.set_xticks(shown, [names[place] for place in shown])
    notes = [f"After 0, a bar holds the {step:,} counts up to its label."] if step > 1 else []
    notes += table_notes(fitted, uses_covariance=False)
    marks.describe(ax, "Observed and expected counts", fitted.recipe.response.name, "Rows", notes)
    marks.legend(ax)
    return figure
