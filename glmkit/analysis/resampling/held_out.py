"""Predict the rows that each fold holds out, by the cheapest route that is exact."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.analysis.resampling.folds import Split
from glmkit.analysis.resampling.refits import Refits, trouble_in
from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import Factor, Matrix
from glmkit.data.dtypes import Schema, as_factor, codes_in
from glmkit.data.missing import MissingMask
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.rows import MemoryRows, side_by_side
from glmkit.errors import FitError, GlmkitError, shorten
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.model_frame import ModelFrame
from glmkit.formula.parsing.syntax import Read, walk
from glmkit.inference.contract import Fitted, need
from glmkit.inference.new_rows import is_estimable
from glmkit.inference.predictor import Predictor

_LEAST_ROOM = 1e-6  # With 1 - leverage below this, the closed form has too few digits.


@dataclass(eq=False)
class HeldOut:
    """What was predicted for each entry of `Split.held`. NaN where nothing could be.

    Attributes:
        values: A row an entry: the response, its predicted mean, and its weighted deviance.
        unseen: The levels that some fold's fit lacked, as text.
        troubles: The folds whose fit has no optimum, by the reason.
    """

    values: Floats
    unseen: dict[str, None] = field(default_factory=dict)
    troubles: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    is_closed_form: bool = False


def held_out(refits: Refits, split: Split) -> HeldOut:
    fitted, count = refits.fitted, len(split.labels)
    found, todo = HeldOut(np.full((split.held.nnz, 3), np.nan)), list(range(count))
    is_fixed = not any(map(_learns, refits.data.recipe.states.values()))
    if split.is_by_row and is_fixed and (closed := _leave_one_out(refits)) is not None:
        found.values, found.is_closed_form = closed, True
        todo = np.flatnonzero(np.isnan(closed[:, 1])).tolist()
    draws = (split.training(fold, refits.copies) for fold in todo)
    solved = refits.solved(draws) if is_fixed else ((copies, None) for copies in draws)
    for fold, (copies, coef) in zip(todo, solved, strict=True):
        progress.repeat(f"fold {fold + 1:,} of {count:,}")
        places = split.places(fold)
        rows = split.held.indices[places]
        if coef is not None:
            block = refits.block.take(rows)
            found.values[places] = _scored(replace(fitted.predictor, coef=coef), block)
            continue
        try:
            again, trained = _without(refits, copies, is_fixed, found)
        except GlmkitError as error:
            raise FitError(
                f"The model can't be fitted without {split.name([fold])}. {error}"
            ) from None
        if trouble := trouble_in(again):
            found.troubles[trouble].append(fold)
        block, known = _under(again, refits, rows, found.unseen)
        known &= ~trained[rows]
        if known.any():
            found.values[places][known] = _scored_by(again, block.take(np.flatnonzero(known)))
    return found


def _without(
    refits: Refits, copies: Floats, is_fixed: bool, found: HeldOut
) -> tuple[Fitted[Any], Flags]:
    """The fit to a fold's training rows, and any held-out rows that had to join them."""
    start = refits.fitted.estimate.coef if is_fixed else None

    def fit(copies: Floats) -> Fitted[Any]:
        return refits.fit(refits.relearnt(copies), start, **refits.sample.resampling.quick)

    try:
        return fit(copies), np.zeros(len(copies), dtype=bool)
    except GlmkitError:
        # A contrast, constraint or prior may name a level that only the fold has. Its rows
        # couldn't be scored in any case, so they can stay in the fit.
        rows, levels = refits.in_lost_levels(copies)
        if not levels:
            raise
    found.unseen |= dict.fromkeys(levels)
    return fit(np.where(rows, refits.copies, copies)), rows


def _learns(state: LearntState) -> bool:
    """Whether an expression's values depend on which rows were fitted, as those of poly() do."""
    return bool(
        state.transforms
        or state.needs_all_rows
        or any(isinstance(part, Read) for node in state.constants for part in walk(node))
        # Of a row-wise function only its result's type is kept, but it may read the levels.
        or any(state.levels or not isinstance(it, Schema) for it in state.by_node.values())
    )


def _leave_one_out(refits: Refits) -> Floats | None:
    """Where a fit is linear in y, a row's error without it is its residual over 1 - leverage."""
    fitted, block, leverage = refits.fitted, refits.block, refits.sample.resampling.leverage
    if leverage is None and fitted.is_least_squares and fitted.influence:
        leverage = fitted.influence.leverage()
    if leverage is None:
        return None
    room = 1 - fitted.design.per_row(leverage, "leverage").to_numpy()
    residuals = block.y - fitted.design.per_row(fitted.predictor.mean, "fitted").to_numpy()
    errors = residuals / np.where(room > _LEAST_ROOM, room, np.nan)
    return side_by_side(block.y, block.y - errors, block.prior() * errors**2)


def _under(
    again: Fitted[Any], refits: Refits, rows: Integers, unseen: dict[str, None]
) -> tuple[Block, Flags]:
    """Some rows as another fit's recipe codes them, and which of them it can code."""
    recipe, request, positions = again.recipe, refits.data.request, refits.positions[rows]
    environment = recipe.environment(request.frame)
    environment.refuses_unseen = False
    offset = {what: it for what, it in request.arguments.items() if what == "offset"}
    request = replace(request, arguments=offset, only=None)
    values = ModelFrame(request, environment, MissingMask(request.frame.index))
    known, values.rows = values.used[positions], positions

    def coded(name: str, levels: tuple[Any, ...], column: Factor | Matrix) -> Integers:
        factor = as_factor(column)
        codes, own = codes_in(levels, factor)[positions], factor.codes[positions]
        for code in np.unique(own[(codes < 0) & (own >= 0)]):
            unseen[shorten(f"{name} = {factor.levels[code]}")] = None
        known[codes < 0] = False
        return codes

    pairs = zip(recipe.parsed.variables, values.columns, strict=True)
    codes = [
        coded(expression.text, levels, column)
        for expression, column in pairs
        if (levels := recipe.variables[expression.text].levels) is not None
    ]
    if isinstance(left := values.left.values, Factor):
        y = coded(recipe.response.name, recipe.response.labels or (), left).astype(float)
    else:
        y = values.left.on(positions)[1]
    weights = refits.block.weights
    block = replace(values.block(y, codes), weights=None if weights is None else weights[rows])
    if again.absorbed and known.any():
        known[known] = again.absorbed.is_seen(block.take(np.flatnonzero(known)), "nan")
    return block, known


def _scored_by(again: Fitted[Any], block: Block) -> Floats:
    """`_scored`, with NaN for a row that depends on an aliased coefficient."""
    again = again.with_nuisance
    predictors = [one.predictor for one in again.outcomes.values() or [again]]
    coordinates = again.estimate.coordinates
    probes = coordinates.null_probes() if len(coordinates.aliased) else None
    values = _scored(predictors[-1], block, need(again.sample).resampling.deviances)
    design = predictors[0].design.on(MemoryRows(block, pd.RangeIndex(block.size)))
    known = design.per_row(lambda x, part: is_estimable(predictors, probes, x, part), "known")
    return np.where(known.to_numpy()[:, None], values, np.nan)


def _scored(predictor: Predictor, block: Block, deviances: Any = None) -> Floats:
    def compute(x: BlockMatrix, block: Block) -> Floats:
        mean = predictor.mean(x, block)
        if deviances is not None:
            return side_by_side(block.y, mean, deviances(x, block))
        unit = predictor.model.contributions(block.y, predictor.eta(x, block)).deviance
        # A mean that the family rules out is infinitely wrong, and must not just drop out.
        unit = np.where(block.y == mean, 0, np.where(np.isnan(unit), np.inf, np.maximum(unit, 0)))
        return side_by_side(block.y, mean, unit * block.prior())

    design = predictor.design.on(MemoryRows(block, pd.RangeIndex(block.size)))
    return design.per_row(compute, ["y", "mean", "deviance"]).to_numpy()
