"""A fit's `predict()` and `classify()`: labelled results, lazy on a Dask frame."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.dask.partitions import lazily, no_rows_of
from glmkit.dask.predict import for_each_partition
from glmkit.data.libraries import is_lazy
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.rows import MemoryRows, labelled
from glmkit.drawing.intervals import PredictionTable
from glmkit.errors import (
    DataWarning,
    FitError,
    GlmkitError,
    GlmkitWarning,
    RankWarning,
    check_choice,
    counted,
    listing,
    warn,
)
from glmkit.formula import Recipe
from glmkit.inference import original_scale, report
from glmkit.inference.contract import Fitted
from glmkit.inference.fitted_rows import joined
from glmkit.inference.prediction import COLUMNS, PredictOptions, predictions
from glmkit.inference.predictor import PerRow, Predictor


def predict(
    fitted: Fitted[Any],
    options: PredictOptions,
    newdata: Any = None,
    weights: Any = None,
    offset: Any = None,
    unseen: str = "raise",
    on_warning: Callable[[GlmkitWarning], None] = warn,
    is_recursive: bool = False,
) -> Any:
    check_choice("unseen", unseen, ("raise", "nan"))
    fitted, is_new_observation = fitted.with_nuisance, options.interval == "prediction"
    compute, names = _columns(fitted, options)
    if weights is not None and fitted.predictive and not fitted.predictive.takes_weights:
        raise GlmkitError("This kind of fit's weights don't describe a new row: leave them out.")
    needs_variance = is_new_observation or options.scale == "original"
    if weights is not None and not needs_variance:
        on_warning(GlmkitWarning("weights has no effect here. Did you mean interval='prediction'?"))
    elif options.interval is None and options.level != 0.95:
        on_warning(GlmkitWarning("level has no effect here. Did you mean interval='confidence'?"))

    if newdata is None:
        if weights is not None or offset is not None:
            raise GlmkitError("weights and offset describe new rows: pass newdata as well.")
        values = fitted.design.per_row(compute, names)
    else:
        if needs_variance and is_weighted(fitted) and weights is None:
            message = (
                "The fit has weights or trials, but the new rows have none, so each counts as 1. "
                "Pass weights= to say what they are."
            )
            on_warning(DataWarning(message))
        coordinates = fitted.estimate.coordinates
        probes = coordinates.null_probes() if len(coordinates.aliased) else None
        predictors = [one.predictor for one in fitted.outcomes.values() or [fitted]]
        apply = _NewRows(fitted.recipe, predictors, probes, compute, names, unseen, on_warning)
        arguments = {"weights": weights, "offset": offset}
        if is_lazy(newdata) and newdata.ndim == 2:
            values = for_each_partition(apply, fitted.recipe, newdata, names, arguments)
        else:
            values = apply(newdata, **arguments)
            if not is_recursive and (stopped := _stopped_forecast(fitted, newdata, values)):
                on_warning(stopped)
    if options.interval is None:
        return values
    notes = ["se is that of a new observation, not of its mean."] if is_new_observation else []
    if is_new_observation and options.simultaneous:
        notes.append("They use Scheffe's multiplier, but don't hold for many new rows at once.")
    if options.scale == "original":
        notes.append(original_scale.note(fitted))
    notes += report.absorbed_notes(fitted)
    if fitted.outcomes and isinstance(values, pd.DataFrame):
        values.columns = pd.MultiIndex.from_tuples(names)
    title = options.title.replace("confidence", report.interval_name(fitted))
    return report.row_table(values, title, [*notes, *report.table_notes(fitted)], PredictionTable)


def _stopped_forecast(fitted: Fitted[Any], newdata: Any, values: Any) -> DataWarning | None:
    """A warning if new rows lack the response, and so do the earlier rows that they lag."""
    recipe = fitted.recipe
    lagged = {
        name for it in recipe.expressions if recipe.reads_other_rows(it) for name in it.columns
    }
    own = [name for name in recipe.parsed.response.columns if name in lagged]
    if not own or isinstance(newdata, pd.Series | list):
        return None
    is_nan = pd.DataFrame(values).isna().all(axis=1).to_numpy()
    if not is_nan.any():
        return None
    frame = Frame.of(newdata)
    rows = frame.to_pandas(None)
    gaps = rows[[*map(frame.label, own)]].isna().any(axis=1).to_numpy()
    others = rows[[frame.label(name) for name in recipe.columns if name not in own]]
    stopped = is_nan & gaps & others.notna().all(axis=1).to_numpy()
    if gaps.sum() < 2 or not stopped.any():
        return None
    advice = "predict(newdata, recursive=True) lets each forecast stand in for it."
    if not fitted.is_least_squares:
        advice = "Predict one step at a time; recursive=True does that after lm()."
    return DataWarning(
        f"The prediction is NaN for {counted(int(stopped.sum()), 'row')} "
        f"({listing(frame.index[stopped], 3)}): it needs an earlier {own[0]!r}, which is missing. "
        + advice
    )


def is_weighted(fitted: Fitted[Any]) -> bool:
    """Whether the response's variance differs by row, through weights or trials."""
    if fitted.predictive and not fitted.predictive.takes_weights:
        return False
    return "weights" in fitted.report.sources or fitted.recipe.response.kind == "counts"


def _columns(
    fitted: Fitted[Any], options: PredictOptions
) -> tuple[PerRow, str | Sequence[Hashable]]:
    """What computes the result's columns, and their names. Each outcome gets its own."""
    outcomes = fitted.outcomes
    if not outcomes:
        return predictions(fitted, options), COLUMNS if options.interval else "fit"
    compute = joined([predictions(one, options) for one in outcomes.values()])
    pairs = [(label, name) for label in outcomes for name in COLUMNS]
    return compute, pairs if options.interval else list(outcomes)


@dataclass(frozen=True, eq=False)
class _NewRows:
    """Predicts for every row of a frame in memory, with NaN where there is no answer.

    It holds none of the fit's rows, so it can be sent to where the new data is.
    """

    recipe: Recipe
    predictors: Sequence[Predictor]
    null_probes: Floats | None
    compute: PerRow
    names: str | Sequence[Hashable]
    unseen: str
    on_warning: Callable[[GlmkitWarning], None]

    def __call__(self, newdata: Any, **options: Any) -> Any:
        new = self.recipe.evaluate(newdata, unseen=self.unseen, **options)
        for warning in new.warnings:
            self.on_warning(warning)
        width = 1 if isinstance(self.names, str) else len(self.names)
        if absorbed := self.predictors[0].absorbed:
            seen, complete = absorbed.is_seen(new.block, self.unseen), new.complete.copy()
            if not seen.all():
                complete[new.complete] = seen
                new = replace(new, block=new.block.take(np.flatnonzero(seen)), complete=complete)
        result = np.full((len(new.index), width), np.nan, order="F")
        if new.block.size:
            rows = MemoryRows(new.block, pd.RangeIndex(new.block.size))
            design = self.predictors[0].design.on(rows)
            values = design.per_row(self._checked, range(width + 2)).to_numpy()
            estimable, in_range = values[:, -2] > 0, values[:, -1] > 0
            for column in range(width):
                result[:, column][new.complete] = np.where(estimable, values[:, column], np.nan)
            if not estimable.all():
                self.on_warning(_not_estimable(new.index[new.complete][~estimable]))
            if (undefined := np.isnan(values[:, 0]) & estimable & in_range).any():
                self.on_warning(_undefined(new.index[new.complete][undefined]))
            if not in_range[estimable].all():
                self.on_warning(self._out_of_range(new.index[new.complete][estimable & ~in_range]))
        return labelled(result[:, 0] if width == 1 else result, new.index, self.names)

    def _checked(self, x: BlockMatrix, block: Block) -> Floats:
        """The predictions, then whether each row is estimable and whether its mean is valid."""
        estimable = is_estimable(self.predictors, self.null_probes, x, block)
        in_range = np.ones(block.size, dtype=bool)
        for predictor in self.predictors:
            if predictor.model.is_bounded:
                in_range &= predictor.model.slack(predictor.eta(x, block)) >= 0
        return np.vstack([self.compute(x, block).T, estimable, in_range]).T

    def _out_of_range(self, labels: pd.Index) -> DataWarning:
        model = self.predictors[0].model
        return DataWarning(
            f"In {counted(len(labels), 'row')} ({listing(labels, 3)}) the prediction leaves the "
            f"range that the {model.family.name} family allows with the {model.link.name} link. "
            "A confidence interval and its fit stop at the range's end, or the interval is NaN if "
            "all of it is outside. The model doesn't extend that far; try another link."
        )


def is_estimable(
    predictors: Sequence[Predictor], null_probes: Floats | None, x: BlockMatrix, block: Block
) -> Any:
    """Which new rows depend on no aliased coefficient, and on no effects that aren't connected."""
    estimable = np.ones(block.size, dtype=bool)
    for predictor in predictors:
        if null_probes is not None:
            exposure = predictor.gradient_times(x, block, null_probes)
            estimable &= np.abs(exposure).max(axis=1) <= 1
            if predictor.absorbed:  # A separated group's mean is known whatever the slopes.
                estimable |= np.isinf(predictor.eta(x, block))
        if predictor.absorbed:
            estimable &= predictor.absorbed.is_estimable(block)
    return estimable


def _undefined(labels: pd.Index) -> DataWarning:
    return DataWarning(
        f"The prediction is NaN for {counted(len(labels), 'row')} ({listing(labels, 3)}): the "
        "model's mean is undefined there, as the logarithm of a negative number is."
    )


def _not_estimable(labels: pd.Index) -> RankWarning:
    return RankWarning(
        f"The prediction is NaN for {counted(len(labels), 'row')} ({listing(labels, 3)}): it "
        "depends on an aliased coefficient, as for a combination of levels that the data lack. "
        "Drop the aliased terms to predict there."
    )


def classify(
    fitted: Fitted[Any], newdata: Any, threshold: Any, options: dict[str, Any]
) -> pd.Series:
    if not all(one.predictor.model.is_proportion for one in fitted.outcomes.values() or [fitted]):
        raise FitError(
            "classify() needs probabilities, and this fit predicts a mean. Use predict(), or fit "
            "glm(..., family='binomial')."
        )
    for name in options:
        check_choice("option", name, ("offset", "unseen"))
    if not isinstance(threshold, numbers.Real) or not 0 <= float(threshold) <= 1:
        raise GlmkitError(f"threshold must be a probability from 0 to 1, not {threshold!r}.")
    if fitted.outcomes and threshold != 0.5:
        raise GlmkitError(
            "This fit picks the most probable class, so leave out threshold. For another rule, "
            "use the probabilities of predict()."
        )
    response = fitted.recipe.response
    chances = predict(fitted, PredictOptions(), newdata, **options)
    choices = pd.Series(list(response.labels or (0, 1)), name=response.name)
    # Lazy new rows may hold a gap in any partition, and all must have one type.
    if newdata is not None and (is_lazy(chances) or chances.isna().any(axis=None)):
        choices = choices.convert_dtypes()  # Plain ints and bools can't be missing.
    pick = functools.partial(_classes, choices, threshold)
    return lazily(chances, pick, pick(no_rows_of(chances))) if is_lazy(chances) else pick(chances)


def _classes(choices: pd.Series, threshold: Any, chances: pd.Series | pd.DataFrame) -> pd.Series:
    values = chances.to_numpy()
    if values.ndim == 1:
        picks = np.where(np.isnan(values), -1, values >= threshold)
    else:
        picks = np.where(np.isnan(values).any(axis=1), -1, values.argmax(axis=1))
    return pd.Series(choices.array.take(picks, allow_fill=True), chances.index, name=choices.name)
