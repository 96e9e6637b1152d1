"""Values for the rows that a fit used, under the data's labels. On a Dask frame they are lazy."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.storage import Storage
from glmkit.errors import FitError, check_choice
from glmkit.inference.contract import Fitted, need
from glmkit.inference.predictor import PerRow
from glmkit.inference.report import row_table
from glmkit.inference.residuals import INFLUENCE, RESIDUALS

MOST_HAT_ROWS = 5000  # 200 MB.


def joined(computes: list[PerRow]) -> PerRow:
    return lambda x, block: np.column_stack([compute(x, block) for compute in computes])


def fitted_values(fitted: Fitted[Any]) -> Any:
    if outcomes := fitted.outcomes:
        means = joined([one.predictor.mean for one in outcomes.values()])
        return fitted.design.per_row(means, list(outcomes))
    return fitted.design.per_row(fitted.predictor.mean, "fitted")


def residuals_of_kind(fitted: Fitted[Any], kind: str | None) -> PerRow:
    check_choice("type", kind, (None, *RESIDUALS))
    if kind == "quantile" and not fitted.outcomes:
        need(fitted.predictive)
    return need(fitted.residuals).of_kind(kind)


def residuals(fitted: Fitted[Any], kind: str | None) -> Any:
    """One value a row. For classes, "response" and "pearson" have a column for each class."""
    outcomes = fitted.outcomes
    if not outcomes or kind not in ("response", "pearson"):
        return fitted.design.per_row(residuals_of_kind(fitted, kind), "resid")
    predictors = [one.predictor for one in outcomes.values()]

    def compute(x: BlockMatrix, block: Block) -> Floats:
        chances = np.array([predictor.mean(x, block) for predictor in predictors])
        gaps = (block.y == np.arange(len(chances))[:, None]) - chances
        if kind == "pearson":
            gaps = np.where(gaps == 0, 0, gaps * np.sqrt(block.prior() / chances))
        return gaps.T

    return fitted.design.per_row(compute, list(outcomes))


def influence(fitted: Fitted[Any]) -> Any:
    values = fitted.design.per_row(need(fitted.influence).measures(), INFLUENCE)
    return row_table(values, "Influence of each row")


def augment(fitted: Fitted[Any]) -> Any:
    means = {f"fitted_{label}": one for label, one in fitted.outcomes.items()} or {"fitted": fitted}
    computes: list[PerRow] = [one.predictor.mean for one in means.values()]
    names = list(means)
    if fitted.residuals:
        computes, names = [*computes, fitted.residuals.of_kind(None)], [*names, "resid"]
    if fitted.influence:
        computes, names = [*computes, fitted.influence.measures()], names + INFLUENCE
    return fitted.data.augmented(fitted.design, joined(computes), names)


def model_matrix(fitted: Fitted[Any]) -> Any:
    layout = fitted.design.layout
    uncentred = replace(fitted.design, storage=Storage(layout))
    return uncentred.per_row(lambda x, block: x.matrix(), layout.names, dense=True)


def orthonormal_columns(fitted: Fitted[Any], root: Floats, caller: str) -> pd.DataFrame:
    """W^1/2 X root, where `root` is a root of the inverse of X'WX."""
    residuals = need(fitted.residuals)
    if fitted.absorbed:
        raise FitError(
            f"{caller} needs a column for every effect, and this fit absorbs some. Write the "
            "factors before the bar, as in + C(firm)."
        )
    fitted.design.rows.whole(caller)

    def compute(x: BlockMatrix, block: Block) -> Floats:
        weights = residuals.contributions(x, block).information
        if block.freq is not None:
            weights = weights * block.freq
        return residuals.predictor.gradient_times(x, block, root) * np.sqrt(weights)[:, None]

    return fitted.design.per_row(compute, range(root.shape[1]), dense=True)


def hat_matrix(fitted: Fitted[Any]) -> pd.DataFrame:
    root, count = need(fitted.influence).root, fitted.design.rows.count
    if count > MOST_HAT_ROWS:
        raise FitError(
            f"The hat matrix of {count:,} rows would take {8e-9 * count**2:,.1f} GB, and is given "
            f"for at most {MOST_HAT_ROWS:,}. Its diagonal is influence()['leverage']."
        )
    columns = orthonormal_columns(fitted, root, "hat_matrix()")
    values = columns.to_numpy()
    return pd.DataFrame(values @ values.T, columns.index, columns.index, copy=False)
