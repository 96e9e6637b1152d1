"""Drops the groups whose outcome is all at one end of its range, as their effects are infinite."""

from __future__ import annotations

from functools import partial

import numpy as np

from glmkit.arrays import Flags, Floats
from glmkit.design.block import Block
from glmkit.design.rows import add
from glmkit.errors import DataError
from glmkit.families.response_model import ResponseModel
from glmkit.formula import ModelData
from glmkit.models.absorbed.factors import Factors


def without_separated(
    data: ModelData, factors: Factors, model: ResponseModel
) -> tuple[ModelData, Floats]:
    """The rows that are left, and each level's effect if it is infinite, or else 0."""
    limits = np.zeros(sum(factors.sizes))
    size = max(2**18, len(limits))
    while np.isinf(model.ends).any():
        tally = data.rows.reduce(partial(_tally, factors, model, limits), add, size)
        count, total = tally.T
        is_separated = (count > 0) & (np.abs(total) == count)
        if not is_separated.any():
            break
        limits = np.where(is_separated, np.copysign(np.inf, total), limits)
        # Losing rows of zeros can't leave another group with only zeros; with two ends it can.
        if not np.isinf(model.ends).all() or not model.is_proportion:
            break
    if not limits.any():
        return data, limits
    left = data.where(partial(_is_kept, factors, limits))
    if not left.nobs:
        raise DataError(
            f"{data.recipe.response.name} doesn't vary within the groups of the absorbed factors, "
            "so they predict every row and nothing is left to fit. Absorb a coarser factor."
        )
    return left, limits


def _is_kept(factors: Factors, limits: Floats, block: Block) -> Flags:
    return factors.spread(np.abs(limits), block) == 0


def _tally(factors: Factors, model: ResponseModel, limits: Floats, block: Block) -> Floats:
    """Each level's number of rows, and the sum of the directions in which they fit best."""
    kept = _is_kept(factors, limits, block).astype(float) if limits.any() else None
    columns = np.ones((block.size, 2))
    columns[:, 1] = model.escape(block.y)
    return factors.totals(block, kept, columns)
