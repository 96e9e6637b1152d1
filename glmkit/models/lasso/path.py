"""A lasso fit at many penalties: the table and its two plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes
from glmkit.errors import ConvergenceWarning, DataError, FitError, counted, shorten, warn
from glmkit.families.links import REAL_LINE
from glmkit.families.response_model import ResponseModel
from glmkit.formula import ModelData
from glmkit.inference.contract import Fitted, need
from glmkit.models.lasso.folds import ALL_ROWS, Folds, split
from glmkit.models.lasso.loss import Loss
from glmkit.models.lasso.solver import Path, follow
from glmkit.models.penalty_path import PenaltyPath, read_penalties


@dataclass(frozen=True, eq=False)
class LassoSolution:
    """What a lasso fit found.

    Attributes:
        spreads: Each column's standard deviation.
        path: The one that chose the penalty, if it wasn't given.
    """

    penalty: float
    l1_ratio: float
    null_deviance: float
    spreads: Floats
    path: Path | None


class LassoPath(PenaltyPath):
    """A row for each penalty: `nonzero, deviance`, any `cv_deviance, cv_se`, the coefficients."""

    _plot_title = "Lasso path"
    _plot_label = "Coefficient of the standardised column"


def loss_of(data: ModelData, design: Design, model: ResponseModel, options: Any = None) -> Loss:
    """The rows for passes, in folds if the fit's `options` are given."""
    rows, folds = data.rows, Folds(0)
    if options is not None:
        rows, folds = split(data, options["folds"], options["seed"])
    loss, (low, high) = Loss.of(design, model, rows, folds), model.mean_range
    name = shorten(data.recipe.response.name)
    if not design.layout.has_intercept:  # Then no coefficient is free to run off.
        low, high = REAL_LINE
    if not low < (mean := loss.moments[ALL_ROWS].response) < high:
        raise DataError(
            f"The mean of {name} is {mean:g}, which the {model.family.name} family with the "
            f"{model.link.name} link can't reach. Is the response constant?"
        )
    for moments in loss.moments[:ALL_ROWS]:
        if not low < moments.response < high:
            raise DataError(
                f"Outside one fold the mean of {name} is {moments.response:g}, so those rows have "
                "no fit. Spread the rare outcome over the folds with folds= or another seed=, or "
                "give a number as the penalty."
            )
    if not loss.moments[ALL_ROWS].spreads.any():
        raise FitError("lasso() has nothing to shrink, as no predictor varies. Use lm() or glm().")
    return loss


def failures(path: Path) -> list[ConvergenceWarning]:
    message = (
        f"{counted(path.n_failed, 'fit')} along the path didn't converge, so its figures at small "
        "penalties are unsafe. Give a number as the penalty, or use the family's log or logit link."
    )
    return [ConvergenceWarning(message)] if path.n_failed else []


def _path_of(fitted: Fitted[LassoSolution], penalties: Floats | None, *, has_folds: bool) -> Path:
    solution = fitted.solution
    if penalties is None and solution.path is not None:
        return solution.path
    sample = need(fitted.sample)
    with sample.design.running("lasso"):
        options = sample.options if has_folds else None
        loss = loss_of(sample.data, sample.design, fitted.predictor.model, options)
        path = follow(loss, solution.l1_ratio, penalties)
    for warning in failures(path):
        warn(warning)
    return path


def lasso_path(fitted: Fitted[LassoSolution], penalties: Any) -> LassoPath:
    solution, coordinates = fitted.solution, fitted.estimate.coordinates
    falling, first = None, int(coordinates.has_intercept)
    if penalties is not None:
        rising, places = np.unique(read_penalties(penalties), return_inverse=True)
        falling = rising[::-1]
    path = _path_of(fitted, falling, has_folds=solution.path is not None)
    criteria = {"nonzero": np.count_nonzero(path.coef[:, first:], axis=1)}
    criteria["deviance"] = path.deviance
    if path.cv_deviance is not None:
        criteria |= {"cv_deviance": path.cv_deviance, "cv_se": path.cv_se}
    frame = pd.concat(
        [pd.DataFrame(criteria), pd.DataFrame(path.coef, columns=coordinates.index)], axis=1
    ).set_index(pd.Index(path.penalties, name="penalty"))
    if penalties is not None:
        frame = frame.iloc[len(frame) - 1 - places]
    table = LassoPath(frame, title="Lasso path")
    style = ".3e" if any("e" in f"{size:.4g}" for size in path.penalties) else ".4g"
    table._marks = {size: format(size, style) for size in path.penalties}  # For print alone.
    return table._marked(len(criteria), solution.spreads[first:], solution.penalty)


def plot_path(fitted: Fitted[LassoSolution], ax: Any = None) -> Any:
    """The standardised coefficients against the penalty, with the fit's own marked."""
    return lasso_path(fitted, None).plot(ax)


def plot_cv(fitted: Fitted[LassoSolution], ax: Any = None) -> Any:
    """The held-out deviance against the penalty, with each rule's choice marked."""
    path = _path_of(fitted, None, has_folds=True)
    assert path.cv_deviance is not None
    assert path.cv_se is not None
    figure, ax = axes(ax)
    mean = np.where(np.isfinite(path.cv_deviance), path.cv_deviance, np.nan)
    low, high = mean - path.cv_se, mean + path.cv_se
    ax.fill_between(path.penalties, low, high, color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.plot(path.penalties, mean, color=COLOURS[0])
    first = int(fitted.estimate.coordinates.has_intercept)
    styles = zip(path.chosen().items(), COLOURS[1:], marks.MARKERS, strict=False)
    for (rule, place), colour, marker in styles:
        size, count = path.penalties[place], int(np.count_nonzero(path.coef[place, first:]))
        label = f"{rule}: {size:.3g}, {counted(count, 'slope')}"
        ax.plot(size, mean[place], marker, color=colour, label=label)
    if fitted.solution.path is None and (given := fitted.solution.penalty):
        ax.axvline(given, label=f"penalty {given:.3g}", **marks.GUIDE)
    ax.set_xscale("log")
    notes = ["The band is one standard error either side."]
    marks.describe(ax, "Cross-validation", "Penalty", "Mean held-out deviance", notes)
    marks.legend(ax)
    return figure
