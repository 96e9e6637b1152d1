"""Decide by linear programming whether a likelihood has no maximum.

It has none exactly when some direction d leaves x'd = 0 on every row whose response lies inside
its range, and moves each other row towards its own end of the range or not at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.start import InitialInformation
from glmkit.solvers.extreme_rows import linear_program, lowest_rows
from glmkit.solvers.factorise import factorise
from glmkit.solvers.triangle import complement

# A row whose score is this small may be escaping. An escaping row's is far smaller by now.
_FADED = 1e-4
_TOLERANCE = 1e-6
_ROUNDS = 50
_NAMING_ROUNDS = 5
_MOST_RETRIES = 30


@dataclass(frozen=True, eq=False)
class Separation:
    """The columns of a sparse separating direction, and how many rows it sends to infinity."""

    columns: Integers
    rows: int


def find_separation(
    likelihood: GlmObjective, initial: InitialInformation, coef: Floats
) -> Separation | None:
    """Look for separation from a point that the iterations have pushed as far as it will go."""
    design, model, space, sizes = likelihood.design, likelihood.model, initial.space, initial.sizes

    def signs(x: BlockMatrix, block: Block) -> Floats:
        """The way that each faded row escapes, and 0 for the others."""
        terms = model.contributions(block.y, linear_predictor(x, block, coef))
        return np.where(np.abs(terms.score) < _FADED, model.escape(block.y), 0)

    def firm(x: BlockMatrix, block: Block) -> Floats:
        return (signs(x, block) == 0).astype(float)

    directions = space.lift(factorise(design, space, design.gram(firm), firm).null)
    found = _separate(design, signs, directions, coef, sizes)
    if found is None:
        return None
    # Other terms can widen the margin without being needed. Blame only those that are.
    layout = design.layout
    spans = layout.spans[1:] if layout.has_intercept else layout.spans
    involved = [span for span in spans if np.isin(span, found.columns).any()]
    spare = [column for span in spans if span not in involved for column in span]
    for span in reversed(involved) if 1 < len(involved) <= _MOST_RETRIES else ():
        fewer = directions @ complement((directions.T * sizes)[:, [*spare, *span]], 1e-9)
        trial = _separate(design, signs, fewer, coef, sizes)
        if trial is not None and trial.rows >= found.rows:
            found, spare = trial, [*spare, *span]
    return found


def _separate(
    design: Design,
    signs: Callable[[BlockMatrix, Block], Floats],
    directions: Floats,
    coef: Floats,
    sizes: Floats,
) -> Separation | None:
    """Search the span of `directions`, adding to the program the rows that each answer breaks."""
    if not directions.size:
        return None
    directions = directions / np.abs(directions.T * sizes).max(axis=1)
    directions[np.abs(directions.T * sizes).T < 1e-10] = 0

    def margins(direction: Floats) -> tuple[Floats, Floats]:
        def margin(x: BlockMatrix, block: Block) -> Floats:
            way = signs(x, block)
            return np.where(way == 0, np.inf, way * x.times(direction))

        def describe(x: BlockMatrix, block: Block) -> Floats:
            return signs(x, block)[:, None] * x.times(directions)

        return lowest_rows(design, margin, describe, directions, 200 + 2 * directions.shape[1])

    # The sum of all the rows stands in for those that the program hasn't seen.
    total = design.reduce(lambda x, block: x.transpose_times(signs(x, block))) @ directions
    rows = _tidy(total[None, :] / max(np.abs(total).max(), 1))
    direction, (_, fresh) = None, margins(coef)
    costs = sparse.csr_array(directions * sizes[:, None])
    for attempt in range(_ROUNDS):
        known, rows = len(rows), _tidy(np.vstack([rows, fresh]))
        if direction is not None and (len(rows) == known or attempt >= _NAMING_ROUNDS):
            break
        trial = _sparsest_direction(rows, costs, design.layout.has_intercept)
        if trial is None:
            return None
        values, fresh = margins(directions @ trial)
        fresh = fresh[values < _TOLERANCE]
        direction = directions @ trial if values.min(initial=0) > -_TOLERANCE else None
    if direction is None:
        return None
    escaping = design.reduce(
        lambda x, block: block.total(signs(x, block) * x.times(direction) > _TOLERANCE)
    )
    moves = np.abs(direction * sizes)
    return Separation(np.flatnonzero(moves > 1e-7 * moves.max()), int(escaping))


def _tidy(rows: Floats) -> Floats:
    """Distinct rows, without the specks that rounding leaves where zeros belong."""
    rows = np.where(np.abs(rows) < 1e-10, 0, rows)
    _, first = np.unique(rows.round(9), axis=0, return_index=True)
    return rows[first]


def _sparsest_direction(
    rows: Floats, costs: sparse.csr_array, has_intercept: bool
) -> Floats | None:
    """The direction of least total size that separates all of `rows` that can be separated."""
    count, width = rows.shape
    left = sparse.csr_array(rows)
    gains = linear_program(
        np.append(np.zeros(width), -np.ones(count)),
        sparse.hstack([left, -sparse.eye_array(count)]),
        np.zeros(count),
        [(None, None)] * width + [(0, 1)] * count,
    )
    if gains is None or not (separable := gains[width:] > 0.5).any():
        return None
    used = np.flatnonzero(np.diff(costs.indptr))
    costs, bound = costs[used], sparse.eye_array(len(used))
    prices = np.where(has_intercept & (used == 0), 1e-3, 1.0)
    sparsest = linear_program(
        np.append(np.zeros(width), prices),
        sparse.block_array([[left, None], [costs, bound], [-costs, bound]]),
        np.append(separable.astype(float), np.zeros(2 * len(used))),
        (None, None),
    )
    return (gains if sparsest is None else sparsest)[:width]
