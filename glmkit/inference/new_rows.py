"""A fit's `predict()`, `classify()` and `augment()`: labelled results, lazy on a Dask frame."""

from __future__ import annotations

import functools
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.dask.partitions import lazily, no_rows_of
from glmkit.dask.predict import for_each_partition
from glmkit.data.libraries import is_lazy
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.design.rows import MemoryRows, labelled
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
from glmkit.families.discrete import QuasiBinomial
from glmkit.families.response_model import ResponseModel
from glmkit.formula import Recipe
from glmkit.inference import report as reporting
from glmkit.inference.estimate import Estimate
from glmkit.inference.prediction import COLUMNS, Request, predictor
from glmkit.inference.residuals import INFLUENCE, PerRow

if TYPE_CHECKING:
    from glmkit.fit import Fit


def predict(
    fit: Fit[Any], request: Request, newdata: Any, weights: Any, offset: Any, unseen: str
) -> Any:
    check_choice("unseen", unseen, ("raise", "nan"))
    is_new_observation = request.interval == "prediction"
    if request.interval is not None:
        fit._require("prediction" if is_new_observation else "tests")
    if is_new_observation and fit._parts.robust is not None:
        raise FitError(
            "A prediction interval needs the model's own variance, which the "
            f"{fit._parts.robust.label} covariance gives up. Use interval='confidence', or the "
            "fit before with_vcov()."
        )
    if (weights is not None and not is_new_observation) or (
        request.interval is None and request.level != 0.95
    ):
        unused, needed = ("level", "confidence") if weights is None else ("weights", "prediction")
        warn(GlmkitWarning(f"{unused} has no effect here. Did you mean interval={needed!r}?"))

    design, estimate, model = fit._design, fit._estimate, fit._model
    compute = predictor(request, estimate, design.storage, model, fit._rowwise.dispersion)
    names = "fit" if request.interval is None else COLUMNS
    if newdata is None:
        if weights is not None or offset is not None:
            raise GlmkitError("weights and offset describe new rows: pass newdata as well.")
        values = design.per_row(compute, names)
    else:
        is_weighted = "weights" in fit._data.sources or fit._data.recipe.response.kind == "counts"
        if is_new_observation and is_weighted and weights is None:
            warn(
                DataWarning(
                    "The fit has weights or trials, but the new rows have none, so each counts as "
                    "1. Pass weights= to say what they are."
                )
            )
        # The design goes without its rows, so that this can be sent to where the new data is.
        columns = design.on(MemoryRows(Block(0, (), (), np.empty(0)), pd.RangeIndex(0)))
        recipe, arguments = fit._data.recipe, {"weights": weights, "offset": offset}
        apply = _NewRows(recipe, columns, estimate, model, compute, names, unseen)
        if is_lazy(newdata) and newdata.ndim == 2:
            values = for_each_partition(apply, recipe, newdata, names, arguments)
        else:
            values = apply(newdata, **arguments)
    notes = ["se is that of a new observation, not of its mean."] * is_new_observation
    return reporting.row_table(values, request.title, [*notes, *reporting.caveats(fit)])


@dataclass(frozen=True, eq=False)
class _NewRows:
    """Predicts for every row of a frame in memory, with NaN where there is no answer."""

    recipe: Recipe
    design: Design
    estimate: Estimate
    model: ResponseModel
    compute: PerRow
    names: str | list[str]
    unseen: str

    def __call__(self, newdata: Any, **options: Any) -> Any:
        new = self.recipe.evaluate(newdata, unseen=self.unseen, **options)
        for warning in new.warnings:
            warn(warning)
        width = 1 if isinstance(self.names, str) else len(self.names)
        result = np.full((len(new.index), width), np.nan, order="F")
        if new.block.size:
            design = self.design.on(MemoryRows(new.block, pd.RangeIndex(new.block.size)))
            values = design.per_row(self._checked(), range(width + 2)).to_numpy()
            estimable, in_range = values[:, -2] > 0, values[:, -1] > 0
            for column in range(width):
                result[:, column][new.complete] = np.where(estimable, values[:, column], np.nan)
            if not estimable.all():
                warn(_not_estimable(new.index[new.complete][~estimable]))
            if not in_range[estimable].all():
                warn(self._out_of_range(new.index[new.complete][estimable & ~in_range]))
        return labelled(result[:, 0] if width == 1 else result, new.index, self.names)

    def _checked(self) -> PerRow:
        """The predictions, then whether each row is estimable and whether its mean is valid."""
        check, model = self.estimate.coordinates.row_check(), self.model

        def compute(x: BlockMatrix, block: Block) -> Floats:
            estimable = in_range = np.ones(block.size, dtype=bool)
            if check is not None:
                estimable = check(x)
            if model.is_bounded:
                in_range = model.slack(linear_predictor(x, block, self.estimate.working)) >= 0
            return np.vstack([self.compute(x, block).T, estimable, in_range]).T

        return compute

    def _out_of_range(self, labels: pd.Index) -> DataWarning:
        return DataWarning(
            f"In {counted(len(labels), 'row')} ({listing(labels, 3)}) the prediction leaves the "
            f"range that the {self.model.family.name} family allows with the "
            f"{self.model.link.name} link. The model doesn't extend that far; try another link."
        )


def _not_estimable(labels: pd.Index) -> RankWarning:
    return RankWarning(
        f"The prediction is NaN for {counted(len(labels), 'row')} ({listing(labels, 3)}): it "
        "depends on an aliased coefficient, as for a combination of levels that the data lack. "
        "Drop the aliased terms to predict there."
    )


def classify(fit: Fit[Any], newdata: Any, threshold: Any, options: dict[str, Any]) -> pd.Series:
    if not isinstance(fit._model.family, QuasiBinomial):
        raise FitError(
            "classify() needs probabilities, and this fit predicts a mean. Use predict(), or fit "
            "glm(..., family='binomial')."
        )
    for name in options:
        check_choice("option", name, ("offset", "unseen"))
    if not isinstance(threshold, numbers.Real) or not 0 <= float(threshold) <= 1:
        raise GlmkitError(f"threshold must be a probability from 0 to 1, not {threshold!r}.")
    response = fit._data.recipe.response
    chances = fit.predict(newdata, **options)
    choices = pd.Series(list(response.labels or (0, 1)), name=response.name)
    # Lazy new rows may hold a gap in any partition, and all must have one type.
    if newdata is not None and (is_lazy(chances) or chances.hasnans):
        choices = choices.convert_dtypes()  # Plain ints and bools can't be missing.
    pick = functools.partial(_classes, choices, threshold)
    return lazily(chances, pick, pick(no_rows_of(chances))) if is_lazy(chances) else pick(chances)


def _classes(choices: pd.Series, threshold: Any, chances: pd.Series) -> pd.Series:
    picks = np.where(chances.notna().to_numpy(), chances.to_numpy() >= threshold, -1)
    return pd.Series(choices.array.take(picks, allow_fill=True), chances.index, name=choices.name)


def augment(fit: Fit[Any]) -> pd.DataFrame:
    rowwise = fit._rowwise
    computes = [rowwise.fitted, rowwise.residuals(fit._default_residuals)]
    names = ["fitted", "resid"]
    if "influence" not in fit._lacks:
        computes, names = [*computes, rowwise.influence()], names + INFLUENCE
    return fit._data.augmented(
        fit._design, lambda x, block: np.column_stack([one(x, block) for one in computes]), names
    )
