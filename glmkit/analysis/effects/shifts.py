"""Averages at each of many levels that only shift eta, without a pass for every level."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.effects.variables import Variables, is_defined, without_rounding
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.rows import MemoryRows
from glmkit.inference.contract import Fitted
from glmkit.solvers import chebyshev

_COUNTS = (5, 9, 17, 33)  # Each set of nodes holds the one before.
_TOLERANCE = 3e-14
_FEW = _COUNTS[-1]


def level_means(
    fitted: Fitted[Any], variables: Variables, block: Block, name: str, values: Mapping[str, Any]
) -> Floats | None:
    """The total of the mean over the rows, and its gradient, with all rows at each level in turn.

    `values` has the variables that read this column alone, at each level. None if there are few
    levels, or if they do more than shift every row's eta alike.
    """
    design, predictor, readers = fitted.design, fitted.predictor, {*variables.readers[name]}
    terms = [term.variables for term in design.layout.terms if term.variables & readers]
    if (
        not fitted.is_linear
        or fitted.absorbed
        or fitted.posterior
        or readers != values.keys()
        or not all(term <= readers for term in terms)
        or any(name in offset.columns for offset in variables.offsets)
        or not all(is_defined(value).all() for value in values.values())
        or (count := next(iter(values.values())).shape[-1]) <= _FEW
    ):
        return None
    copies = variables.substituted(block.take(np.zeros(count, np.intp)), values)
    moves = BlockMatrix(design.storage, copies).matrix()
    moves = moves - moves[0]
    first = variables.substituted(block, {key: value[..., [0]] for key, value in values.items()})
    rows, model = design.on(MemoryRows(first, pd.RangeIndex(block.size))), predictor.model

    def total(shift: float) -> Floats:
        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta = predictor.eta(x, block) + shift
            mean = block.weighted(model.link.inverse(eta)).sum()
            if model.is_bounded and (model.slack(eta) < 0).any():
                mean = np.nan
            rates = block.weighted(model.link.derivative(eta))
            return np.hstack([rates.sum(), mean, x.transpose_times(rates)])

        return rows.reduce(summarise)

    totals = _at_shifts(total, moves @ predictor.coef)
    slopes, gradients = totals[:, :1], totals[:, 2:]
    totals[:, 2:] = without_rounding(gradients + slopes * moves, np.abs(gradients))
    return np.where(np.isfinite(totals).all(axis=1, keepdims=True), totals[:, 1:], np.nan)


def _at_shifts(average: Callable[[float], Floats], shifts: Floats) -> Floats:
    """A row of averages for each shift. They are interpolated where that loses only rounding.

    `average` gives the mean's slope in eta, the mean, and any others that are as smooth.
    """
    distinct, places = np.unique(shifts, return_inverse=True)
    if len(distinct) <= _FEW:
        return np.array([average(shift) for shift in distinct])[places]
    low, high, known = distinct[0], distinct[-1], dict[float, Floats]()
    finest = chebyshev.nodes(low, high, _FEW)
    for count in _COUNTS:
        nodes = finest[:: (_FEW - 1) // (count - 1)]
        known |= {node: average(node) for node in nodes if node not in known}
        values = np.array([known[node] for node in nodes])
        slopes, means = np.abs(values[:, :2].T)
        # A steep average would leave its small end without digits.
        if not (np.isfinite(values).all() and slopes.max() <= 30 * slopes.min()):
            break
        # About the first node, so that what doesn't change stays exactly as it is.
        series = chebyshev.series(values - values[0])
        if (np.abs(series[-2:, :2]) <= _TOLERANCE * np.array([slopes.min(), means.max()])).all():
            return values[0] + chebyshev.terms(shifts, low, high, count) @ series
    is_low = shifts < (low + high) / 2
    lower, upper = _at_shifts(average, shifts[is_low]), _at_shifts(average, shifts[~is_low])
    result = np.empty((len(shifts), lower.shape[1]))
    result[is_low], result[~is_low] = lower, upper
    return result
