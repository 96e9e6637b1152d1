"""Efron's bias-corrected and accelerated interval."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.kernels import cell_totals
from glmkit.design.rows import MemoryRows
from glmkit.inference.contract import Fitted, need

_TIED = 1e-7  # In standard errors. Refits that agree this well differ only by their tolerance.


def bca_interval(
    estimate: float, replicates: Floats, acceleration: float, level: float
) -> tuple[float, float, float]:
    """The lower and upper limits, and how many replicates lie beyond the one nearer its end."""
    gaps, tie = replicates - estimate, _TIED * replicates.std() + 1e-13 * abs(estimate)
    below = (np.mean(gaps < -tie) + np.mean(gaps <= tie)) / 2
    if not 0 < below < 1:
        return np.nan, np.nan, 0.0
    bias = special.ndtri(below)
    z = bias + special.ndtri((1 + level) / 2) * np.array([-1, 1])
    # Past its pole the formula turns round, and the limit is the last replicate.
    chances = special.ndtr(bias + z / np.maximum(1 - acceleration * z, 1e-12))
    lower, upper = np.quantile(replicates, chances)
    return lower, upper, len(replicates) * min(chances[0], 1 - chances[1])


def jackknife_acceleration(left_out: Floats, repeats: Floats) -> Floats:
    """From a row of statistics for each unit left out, which stands for `repeats` units."""
    counts = np.where(np.isnan(left_out), 0, repeats[:, None])
    values = np.nan_to_num(left_out)
    influence = (counts * values).sum(axis=0) / np.maximum(counts.sum(axis=0), 1) - values
    influence = _at_most_one(np.where(counts > 0, influence, 0))
    return _acceleration(*((counts * influence**power).sum(axis=0) for power in (2, 3)))


def score_acceleration(fitted: Fitted[Any], clusters: Integers | None) -> Floats:
    """For the coefficients, from each row's or cluster's exact influence. It needs no refit."""
    scores, design, coordinates = need(fitted.scores), fitted.design, fitted.estimate.coordinates
    bread = scores.bread(design)
    # The skewness has no units, and with extreme ones the cubes would overflow.
    reported = _at_most_one(coordinates.report(bread[: len(coordinates.names)]).T)
    unit = float(np.abs(fitted.estimate.root).max(initial=0) / np.abs(bread).max(initial=1e-300))
    reported /= unit if unit > 0 else 1

    def influence(x: BlockMatrix, block: Block) -> Floats:
        return np.ascontiguousarray(scores.whitened(x, block, bread) @ reported)

    def moments(x: BlockMatrix, block: Block) -> Floats:
        values, copies = (
            influence(x, block),
            np.ones(block.size) if block.freq is None else block.freq,
        )
        squares = values * values
        return np.array([copies @ squares, copies @ (squares * values)])

    if clusters is None:
        return _acceleration(*design.reduce(moments, dense=True))
    assert isinstance(design.rows, MemoryRows)
    count = int(clusters.max()) + 1
    rows = replace(design.rows, block=replace(design.rows.block, groups=clusters))

    def totals(x: BlockMatrix, block: Block) -> Floats:
        assert block.groups is not None
        return cell_totals(block.groups, count, block.freq, influence(x, block))

    sums = design.on(rows).reduce(totals, dense=True, least_rows=count)
    return _acceleration((sums**2).sum(axis=0), (sums**3).sum(axis=0))


def _at_most_one(columns: Floats) -> Floats:
    sizes = np.abs(columns).max(axis=0, initial=0)
    return columns / np.where(sizes > 0, sizes, 1)


def _acceleration(squares: Floats, cubes: Floats) -> Floats:
    """A sixth of the skewness of the influences' sum."""
    return cubes / (6 * np.where(squares > 0, squares, np.inf) ** 1.5)
