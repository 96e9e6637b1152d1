"""Other starts for a GLM whose likelihood isn't concave, and so may have several optima.

Such a likelihood can give up on a row at a bounded cost. Its optima differ in which rows they give
up, so each start is a regression that heeds other rows.
"""

from __future__ import annotations

from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.models.glm.likelihood import GlmObjective, row_contributions
from glmkit.models.glm.solution import Solution

_MOST_ROWS = 20_000


def may_have_rival(likelihood: GlmObjective, solution: Solution) -> bool:
    """Whether a small fit has rows where the likelihood isn't concave."""
    design, model = likelihood.design, likelihood.model
    if design.rows.count > _MOST_ROWS or solution.separation is not None or model.is_concave:
        return False

    def least_curvature(x: BlockMatrix, block: Block) -> float:
        eta = linear_predictor(x, block, solution.coef)
        return float(row_contributions(model, block, eta, observed=True).information.min())

    return design.reduce(least_curvature, min) < 0
