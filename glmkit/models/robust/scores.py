"""An M-estimate's estimating equations, for sandwich covariances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.families.family import Contributions
from glmkit.inference.sandwich import ResidualScores
from glmkit.models.robust.solver import Weighting
from glmkit.solvers.triangle import inverse_root


@dataclass(frozen=True, eq=False)
class RobustScores(ResidualScores):
    """Scores and leverages are those of the last weighted fit, whose weights are in `root`.

    Attributes:
        whitening: A root of the inverse of X'WX without those weights.
    """

    weighting: Weighting
    whitening: Floats

    def contributions(self, x: BlockMatrix, block: Block) -> Contributions:
        plain, robustness = super().contributions(x, block), self.weighting.robustness(x, block)
        return Contributions(
            plain.deviance, plain.score * robustness, plain.information * robustness
        )

    def scores(self, x: BlockMatrix, block: Block) -> Floats:
        return self.contributions(x, block).score

    def bread(self, design: Design) -> Floats:
        """A root of the inverse of X' diag(w psi') X, or NaN if that isn't positive definite."""
        weighting, whitening = self.weighting, self.whitening
        if not weighting.scale:
            return whitening

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            slopes = weighting.loss.psi_derivative(weighting.residuals(x, block) / weighting.scale)
            columns = x.times(whitening)
            return np.asarray((columns.T * block.weighted(slopes)) @ columns)

        root = inverse_root(design.reduce(summarise, dense=True), 1e-12)
        return whitening * np.nan if root is None else whitening @ root
