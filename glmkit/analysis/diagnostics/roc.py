"""The ROC curve: how well a binomial fit's probabilities tell successes from failures."""

from __future__ import annotations

import re
from typing import Any, ClassVar, NamedTuple

import numpy as np

from glmkit.analysis.requirements import unsuited
from glmkit.arrays import Floats
from glmkit.data.columns import Factor
from glmkit.data.dtypes import codes_in
from glmkit.data.missing import MissingMask
from glmkit.data.snapshot import Frame
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes, literal
from glmkit.errors import DataError, counted, listing, shorten
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.model_frame import LeftSide
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.request import numbers_for
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.new_rows import predict
from glmkit.inference.prediction import PredictOptions
from glmkit.inference.report import table_notes
from glmkit.tables import Table

_TIED = 1e-12  # Equal rows' probabilities can differ in the last bits.


class RocTable(Table):
    """Sensitivity and specificity at each threshold.

    Attributes:
        auc: The area under the curve: the chance that a success outranks a failure.
    """

    _metadata: ClassVar[list[str]] = [*Table._metadata, "auc"]
    auc: float

    def plot(self, ax: Any = None, *, label: str | None = None) -> Any:
        """A Matplotlib figure of the curve.

        Args:
            ax: The axes to draw on. Several curves can share them.
            label: The curve's name in the legend.
        """
        is_own, (figure, ax) = ax is None, axes(ax)
        number = len(ax.get_legend_handles_labels()[0]) % len(COLOURS)
        ax.plot(
            1 - self["specificity"].to_numpy(), self["sensitivity"].to_numpy(), linewidth=2,
            color=COLOURS[number], linestyle=marks.DASHES[number],
            label=literal(f"{label}: " if label else "") + f"AUC {self.auc:.3f}",
        )  # fmt: skip
        ax.plot([0, 1], [0, 1], **marks.GUIDE)
        ax.set_aspect("equal")
        if is_own:
            figure.set_size_inches(4.8, 4.8)
        marks.describe(ax, "ROC curve", "1 - specificity", "Sensitivity")
        ax.legend(loc="lower right", edgecolor="0.85")
        return figure


class _Outcomes(NamedTuple):
    """Each row's fitted probability, its share of successes and its number of trials."""

    chance: Floats
    y: Floats
    trials: Floats
    notes: list[str]


def roc(fit: FitBase[Any], newdata: Any = None) -> RocTable:
    """Sensitivity and specificity of `classify` at every threshold, and the area under them.

    Args:
        fit: A binomial fit. Grouped rows count once for each trial.
        newdata: Other rows, with the response. By default those of the fit, which flatter it.

    Returns:
        A row for each distinct probability: `threshold`, `sensitivity` and `specificity`. The
        table has the attribute `auc`, and its `plot()` draws the curve.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.glm("low ~ smoke + lwt", gk.datasets.load("birthwt"), "binomial")
        >>> round(gk.roc(fit).auc, 3)
        0.64
    """
    fitted = contract_of(fit, "roc")
    if not fitted.predictor.model.is_proportion:
        remedy = "Fit glm(..., family='binomial'), or use calibration()."
        raise unsuited(fitted, "roc", "the probabilities of a binary response", remedy)
    chance, y, trials, notes = _fitted_rows(fitted) if newdata is None else _new(fitted, newdata)
    successes, failures = trials * y, trials * (1 - y)
    if not (successes.any() and failures.any()):
        raise DataError(
            f"roc() needs both outcomes, but these rows have no "
            f"{'failures' if successes.any() else 'successes'}. Give it more rows."
        )
    curve = roc_curve(chance, successes, failures)
    table = RocTable(
        {
            "threshold": curve.threshold,
            "sensitivity": curve.sensitivity,
            "specificity": curve.specificity,
        },
        title=f"ROC curve: AUC = {curve.auc:.4f}",
        notes=[
            "A row is called a success if its probability is at least the threshold.",
            *notes,
            *table_notes(fitted, uses_covariance=False),
        ],
    )
    table.auc = curve.auc
    return table


class Curve(NamedTuple):
    threshold: Floats
    sensitivity: Floats
    specificity: Floats
    auc: float


def roc_curve(chance: Floats, successes: Floats, failures: Floats) -> Curve:
    """From each row's probability and its counts. There must be some of each outcome."""
    order = np.argsort(chance)
    starts = np.flatnonzero(np.diff(chance[order], prepend=-np.inf) > _TIED * chance[order])
    missed, rejected = (
        np.append(0, np.cumsum(np.add.reduceat(counts[order], starts)))
        for counts in (successes, failures)
    )
    sensitivity, specificity = 1 - missed / missed[-1], rejected / rejected[-1]
    auc = float(np.diff(specificity) @ (sensitivity[1:] + sensitivity[:-1]) / 2)
    return Curve(np.append(chance[order][starts], np.inf), sensitivity, specificity, auc)


def _fitted_rows(fitted: Fitted[Any]) -> _Outcomes:
    block = fitted.design.rows.whole("roc() without newdata")
    chance = fitted.design.per_row(fitted.predictor.mean, "fitted").to_numpy()
    notes = ["These are the rows of the fit, so the curve is optimistic."]
    if everything := fitted.data.unfiltered:
        left_out = counted(everything.nobs - fitted.nobs, "row")
        notes.append(f"It leaves out the {left_out} in separated groups.")
    if need(fitted.sample).versions:
        notes.append("It is that of the first completed frame, imputed outcomes included.")
    return _Outcomes(chance, block.y, block.weighted(np.ones(block.size)), notes)


def _new(fitted: Fitted[Any], newdata: Any) -> _Outcomes:
    recipe, frame = fitted.recipe, Frame.of(newdata)
    response, environment = recipe.parsed.response, recipe.environment(frame)
    if absent := [name for name in response.columns if name not in frame.names]:
        raise DataError(f"roc() needs the response in the new data too. Add {listing(absent)}.")
    if recipe.offset_argument == "array":
        raise DataError(
            "The fit's offset was given as an array, so roc() can't find it for new rows. Fit "
            "with offset= the name of a column."
        )
    mask = MissingMask(frame.index)
    left = LeftSide(response.text, evaluate(response, environment).column, mask, as_classes=False)
    y, trials = _successes(fitted, left), np.ones(frame.size)
    if left.trials is not None:
        y, trials = y / np.where(left.trials > 0, left.trials, 1), left.trials
    notes = []
    for what in ("weights", "freq"):
        given = fitted.data.request.arguments.get(what) if fitted.sample else None
        if isinstance(given, Expression) and {*given.columns} <= {*frame.names}:
            counts = numbers_for(what, evaluate(given, environment).column)
            mask.counts(what, counts)
            trials = trials * counts
        elif what in fitted.report.sources:
            notes.append(f"The new data lacks the fit's {what}, so its rows count equally.")
    if ((y < 0) | (y > 1)).any():
        raise DataError(f"{shorten(response.text)} must lie from 0 to 1 in the new data too.")
    try:
        chance = predict(fitted, PredictOptions(), newdata, None, None).to_numpy()
    except DataError as error:  # roc() doesn't have the options of predict().
        raise DataError(re.sub("Pass unseen=.*", "Leave those rows out.", str(error))) from None
    known = np.isfinite(chance + y + trials)
    if not known.all():
        notes.append(f"{counted(int((~known).sum()), 'row')} dropped as incomplete.")
    return _Outcomes(chance[known], y[known], trials[known], notes)


def _successes(fitted: Fitted[Any], left: LeftSide) -> Floats:
    """The response as numbers, with classes read by the fit's own labels."""
    if not isinstance(left.values, Factor):
        return left.values
    labels = fitted.recipe.response.labels or (False, True)
    codes = codes_in(labels, left.values)
    if (strange := (codes < 0) & (left.values.codes >= 0)).any():
        raise DataError(
            f"{shorten(left.name)} is {left.values.objects()[strange][0]!r} in the new data, but "
            f"the fit's classes are {listing(labels)}. Recode or drop those rows."
        )
    return np.where(codes < 0, np.nan, codes)
