"""Rows that two factors' effects can take to an end of the mean's range at no cost to any other.

A row whose eta may not rise puts its two levels in order, and one whose eta may not fall puts them
in the other. A row is free unless a cycle of such orders holds it. Weights play no part, so this
finds the rows that are too light for Newton's steps to show.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families.response_model import ResponseModel
from glmkit.models.absorbed.within import Absorber


def free_direction(absorber: Absorber, model: ResponseModel) -> Floats:
    """Whole numbers by level. Their sums move each free row towards its end, and no other row."""
    factors, cross = absorber.factors, absorber.crossings.summarise
    direction = np.zeros(sum(factors.sizes))
    if not np.isinf(model.ends).any():
        return direction

    def summarise(x: BlockMatrix, block: Block) -> tuple[Any, Any]:
        escape = model.escape(block.y)
        return cross(block, 1.0 * (escape <= 0)), cross(block, 1.0 * (escape >= 0))

    capped, floored = map(absorber.crossings.tables, factors.reduce(absorber.design, summarise))
    parts = factors.split(direction)
    for a, b in capped:
        down, up = (sparse.csr_array(tables[a, b] > 0) for tables in (capped, floored))
        heights = _heights(sparse.block_array([[None, down], [up.T, None]], format="coo"))
        parts[a] += heights[: len(parts[a])]
        parts[b] -= heights[len(parts[a]) :]
    return direction


def _heights(graph: Any) -> Floats:
    """Equal along cycles, and rising along every other edge."""
    count, groups = csgraph.connected_components(graph, connection="strong")
    start, end = groups[graph.row], groups[graph.col]
    start, end, heights = start[start != end], end[start != end], np.zeros(count)
    while (is_low := heights[end] <= heights[start]).any():
        np.maximum.at(heights, end[is_low], heights[start[is_low]] + 1)
    return heights[groups]
