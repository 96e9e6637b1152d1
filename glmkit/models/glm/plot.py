"""The plot of a GLM's iterations."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes
from glmkit.errors import FitError, counted
from glmkit.inference.contract import Fitted
from glmkit.inference.report import table_notes
from glmkit.models.glm.report import GeneralizedSolution


def convergence(fitted: Fitted[GeneralizedSolution], *, ax: Any = None) -> Any:
    """How far each iteration still was from the end, on a logarithmic scale."""
    history = fitted.solution.history()
    if not len(history):
        raise FitError("This fit has no history of iterations to draw: it began at its optimum.")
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
    outcome = "Converged in" if fitted.solution.solution.converged else "Not converged after"
    title = f"{outcome} {counted(len(history), 'iteration')}"
    marks.describe(ax, title, "Iteration", "Distance from the end", table_notes(fitted))
    marks.legend(ax)
    return figure
