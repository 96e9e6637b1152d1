"""Marginal means, their comparisons and marginal effects, from a posterior's draws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from glmkit.analysis.effects.variables import in_batches, with_errors, without_rounding
from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families.response_model import ResponseModel
from glmkit.inference.contract import Fitted, need
from glmkit.inference.credible import refuse_option
from glmkit.inference.posterior import SUMMARIES, Posterior, means_of, summarise

POSTERIOR_COLUMNS = [*SUMMARIES, "probability"]


def posterior_means(
    posterior: Posterior, values: Floats, rows: Floats, undo: Sequence[ResponseModel], level: float
) -> Floats:
    """`undo` leads from the link's scale to the one that was asked for."""
    return posterior.summary(values, rows, level, partial(_undone, undo) if undo else None)


def posterior_pairs(
    fitted: Fitted[Any],
    values: Floats,
    rows: Floats,
    pairs: tuple[Integers, Integers],
    undo: Sequence[ResponseModel],
    is_ratio: bool,
    level: float,
) -> Floats:
    """One family's comparisons. `pairs` holds the positions of their first and second means."""
    posterior, parts = need(fitted.posterior), []
    by_draw = bool(undo) and not is_ratio
    if by_draw:
        known = with_errors(fitted.estimate, values, rows)[:, 0]
        draws = _undone(undo, posterior.draws(known, rows))
    for first, second in in_batches(pairs, len(rows)):
        if by_draw:
            parts.append(_with_probability(draws[first] - draws[second], level))
            continue
        weights = without_rounding(rows[first] - rows[second], np.abs(rows[first]))
        gaps = with_errors(fitted.estimate, values[first] - values[second], weights)[:, 0]
        columns = posterior.summary(gaps, weights, level, np.exp if is_ratio else None)
        parts.append(np.column_stack([columns, posterior.chance_positive(gaps, weights)]))
    return _blanked(np.vstack(parts))


def posterior_notes(adjust: str, is_ratio: bool) -> list[str]:
    if adjust not in ("tukey", "none"):
        raise refuse_option("adjust", adjust)
    return [
        f"probability is the posterior probability of a value above {int(is_ratio)}.",
        "Each credible interval stands alone, with no adjustment for multiple comparisons.",
    ]


def is_curved(fitted: Fitted[Any]) -> bool:
    """Whether a posterior's effects need the mean at every draw, and not just a gradient."""
    return bool(fitted.posterior) and fitted.predictor.model.link.name != "identity"


def total_by_draw(fitted: Fitted[Any], x: BlockMatrix, block: Block) -> Floats:
    """The sum of the rows' means at each draw."""
    posterior, predictor = need(fitted.posterior), fitted.predictor
    weights, total = block.weighted(np.ones(block.size)), np.zeros(posterior.deviations.shape[1])
    for rows, eta in posterior.eta_draws(predictor, x, block):
        total += weights[rows] @ means_of(predictor.model, eta)
    return total


def posterior_effects(fitted: Fitted[Any], values: Floats, rest: Floats, level: float) -> Floats:
    """`rest` holds each effect's gradient and then, under a curved link, its draws."""
    posterior = need(fitted.posterior)
    if is_curved(fitted):
        draws = rest[:, len(posterior.deviations) :]
        return _blanked(
            _with_probability(np.where(np.isnan(values)[:, None], np.nan, draws), level)
        )
    columns = posterior.summary(values, rest, level)
    return _blanked(np.column_stack([columns, posterior.chance_positive(values, rest)]))


def _with_probability(draws: Floats, level: float) -> Floats:
    return np.column_stack([summarise(draws, level), np.mean(draws > 0, axis=1)])


def _blanked(columns: Floats) -> Floats:
    return np.where(np.isnan(columns[:, :1]), np.nan, columns)


def _undone(undo: Sequence[ResponseModel], draws: Floats) -> Floats:
    for step in undo:
        draws = means_of(step, draws)
    return draws
