"""Least squares with absorbed effects, usually in one pass."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families.response_model import NORMAL_IDENTITY
from glmkit.formula import ModelData
from glmkit.models.absorbed.effects import AbsorbedPredictor, Counts, Doubts
from glmkit.models.absorbed.report import effects_of
from glmkit.models.absorbed.within import Absorber, Panel, Within, Working
from glmkit.solvers.least_squares import LeastSquares, shifted_response
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, solve_upper


class AbsorbedSquares(NamedTuple):
    """The slopes' solution, and the sum of squares about the mean that the effects explain."""

    panel: Panel
    slopes: LeastSquares
    within: Within
    counts: Counts
    explained: float

    def predictor(self, coef: Floats) -> AbsorbedPredictor:
        """The mean at these slopes, which a constraint may have moved."""
        panel = self.panel
        with panel.design.running("lm"):
            values = self.within.level_effects(coef)
            values[: panel.factors.sizes[0]] += panel.level
            effects = effects_of(panel, self.within, self.counts, coef, values)
        return AbsorbedPredictor(panel.design, NORMAL_IDENTITY, coef, absorbed=effects)


def _problem(level: float, x: BlockMatrix, block: Block) -> Working:
    return Working(block.mass, shifted_response(block, level))


def absorbed_least_squares(data: ModelData) -> AbsorbedSquares:
    panel = Panel.of(data)
    absorber, problem = Absorber(panel), partial(_problem, panel.level)
    with panel.design.running("lm"):
        sums, space = absorber.sums(problem), Subspace.whole(panel.design.width)
        within = absorber.within(problem, sums, space)
        within = replace(within, doubts=Doubts(absorber.error(within.system)))
        counts = absorber.counts(within.system)
    triangle, count = within.triangle, panel.factors.sizes[0]
    coef = space.keep(triangle.kept).lift(solve_upper(triangle.upper, within.effects))
    weight, total = float(sums.weights[:count].sum()), sums.totals[:count, -1].sum()
    size = math.sqrt(sums.gram[-1, -1]) + abs(panel.level) * math.sqrt(weight)
    size += float((triangle.norms + np.abs(panel.shifts) * math.sqrt(weight)) @ np.abs(coef))
    rounding = (4 * EPSILON * size) ** 2
    rss = within.rss if within.rss > rounding else 0.0
    # A response that the effects explain leaves only rounding for the slopes.
    if within.effects @ within.effects <= rounding and not rss:
        coef = 0 * coef
    effects = within.effects if coef.any() else 0 * within.effects
    explained = sums.gram[-1, -1] - total**2 / weight - effects @ effects - rss
    slopes = LeastSquares(triangle, coef, np.zeros_like(coef), effects, rss, weight)
    return AbsorbedSquares(panel, slopes, within, counts, max(float(explained), 0.0))
