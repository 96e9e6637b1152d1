"""Where a GLM's iterations begin, and the rank of its design."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.errors import FitError
from glmkit.families.links import Log
from glmkit.models.glm.likelihood import GlmObjective, row_contributions
from glmkit.solvers.extreme_rows import linear_program, lowest_rows
from glmkit.solvers.factorise import factorise
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import Triangle

_ROUNDS = 100
_FAR_BELOW = 3.0


@dataclass(frozen=True, eq=False)
class InitialInformation:
    """The information where the iterations start. It gives the rank and the columns' scales.

    Attributes:
        triangle: Its factor, for the free columns of the subspace asked for.
        space: That subspace, without its aliased columns.
        sizes: Each column's root mean square.
        total_weight: The sum of the rows' information.
    """

    triangle: Triangle
    space: Subspace
    sizes: Floats
    total_weight: float

    @classmethod
    def of(cls, triangle: Triangle, space: Subspace, gram: Floats, total_weight: float) -> Self:
        sizes = np.sqrt(np.abs(gram.diagonal()) / total_weight)
        return cls(triangle, space.keep(triangle.kept), sizes, total_weight)


@dataclass(frozen=True, eq=False)
class Starts:
    """The first step of IRLS from the data, and the fit nearest to a constant predictor."""

    regression: Floats
    constant: Floats
    typical_eta: float


def first_pass(
    likelihood: GlmObjective, space: Subspace, typical: float
) -> tuple[InitialInformation, Starts]:
    """One pass with each mean set near its own response. `typical` is the mean response."""
    design, model = likelihood.design, likelihood.model

    def weights(x: BlockMatrix, block: Block) -> Floats:
        eta = model.start(block.y, block.weights, typical)
        return row_contributions(model, block, eta).information

    def summarise(x: BlockMatrix, block: Block) -> tuple[Any, Floats, Floats]:
        eta = model.start(block.y, block.weights, typical)
        _, score, information = row_contributions(model, block, eta)
        linear = eta if block.offset is None else eta - block.offset
        totals = np.array([information.sum(), information.dot(linear), information.dot(eta)])
        return x.counts(information), x.transpose_times(information * linear + score), totals

    counts, moment, (total_weight, linear, eta) = design.reduce(summarise)
    if not 0 < total_weight < math.inf:
        raise FitError(
            f"The {model.family.name} family with the {model.link.name} link has no finite "
            "weights near this response. Change the response's units, or choose another link."
        )
    gram = design.storage.assemble(counts)
    triangle = factorise(design, space, gram, weights)
    initial = InitialInformation.of(triangle, space, gram, total_weight)

    def nearest(target: Floats) -> Floats:
        kept = initial.space
        return kept.point(triangle.solve(kept.project(target - gram.dot(kept.origin))))

    ones = design.centring.constant
    unit = np.zeros_like(moment) if ones is None else gram.dot(ones)
    constant = nearest(unit * (linear / total_weight))
    # From far below a few huge responses, scoring overshoots and takes hundreds of steps back.
    if type(model.link) is Log and typical > 0:
        gap = math.log(typical) - eta / total_weight
        if gap > _FAR_BELOW:
            raised = nearest(unit * (linear / total_weight + gap))
            constant = min(constant, raised, key=likelihood.deviance)
    return initial, Starts(nearest(moment), constant, eta / total_weight)


def constant_mean(likelihood: GlmObjective, space: Subspace, typical: float) -> Floats | None:
    """Coefficients that give the `typical` mean at the mean offset, if the model has a constant."""
    design, model = likelihood.design, likelihood.model
    (low, high), ones = model.mean_range, design.centring.constant
    if ones is None or len(space.free) < design.width or not low < typical < high:
        return None
    offset = design.sum(lambda block: 0.0 if block.offset is None else float(block.offset.sum()))
    return ones * (model.link.link(np.array([typical])) - offset / design.rows.count)


def feasible_point(likelihood: GlmObjective, initial: InitialInformation, starts: Starts) -> Floats:
    """Coefficients that keep every mean in range: the constant fit, or a linear program's."""
    design, model, space = likelihood.design, likelihood.model, initial.space
    coef = starts.constant
    if not model.is_bounded:
        return coef
    low, high = model.eta_range
    unit = float(model.slack(np.array(starts.typical_eta)))
    directions = space.lift(initial.triangle.inverse) * math.sqrt(initial.total_weight)
    width = directions.shape[1]

    def describe(x: BlockMatrix, block: Block) -> Floats:
        eta = linear_predictor(x, block, starts.constant) / unit
        return np.column_stack([x.times(directions), eta])

    rows = np.empty((0, width + 1))
    for _ in range(_ROUNDS):

        def slack(x: BlockMatrix, block: Block, coef: Floats = coef) -> Floats:
            return model.slack(linear_predictor(x, block, coef)) / unit

        slacks, fresh = lowest_rows(design, slack, describe, directions, 50 + 2 * width)
        if slacks.min() > 1e-9:
            return coef
        # Maximise the least slack of the rows seen so far, then look for rows that it breaks.
        rows = np.vstack([rows, fresh])
        sides = [(sign, end / unit) for sign, end in ((1, low), (-1, high)) if math.isfinite(end)]
        best = linear_program(
            np.append(np.zeros(width), -1),
            np.vstack([np.insert(sign * rows[:, :-1], width, -1, axis=1) for sign, _ in sides]),
            np.concatenate([sign * (end - rows[:, -1]) for sign, end in sides]),
            [(None, None)] * width + [(None, 1)],
        )
        if best is None or best[-1] <= 1e-9:
            break
        coef = starts.constant + unit * directions @ best[:-1]
    raise InfeasibleError(
        f"No coefficients keep every mean of the {model.family.name} family in range with the "
        f"{model.link.name} link. Add an intercept, relax any constraint, or use another link."
    )


class InfeasibleError(FitError):
    """A model can't give every row a valid mean, so its likelihood is zero."""
