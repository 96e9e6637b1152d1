"""What an M-estimate says about each row, in the form that sandwich covariances use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.inference.residuals import Rowwise
from glmkit.models.robust.solver import Weighting
from glmkit.solvers.triangle import cholesky, invert_upper


@dataclass(frozen=True, eq=False)
class RobustRowwise(Rowwise):
    """Scores and leverages are those of the last weighted fit, and `root` is from `bread_root`.

    Attributes:
        weighted_root: A root of the inverse of X'WX, with the final weights in W.
    """

    weighting: Weighting
    weighted_root: Floats

    def terms(self, x: BlockMatrix, block: Block) -> tuple[Floats, Floats, Floats]:
        squares, score, information = super().terms(x, block)
        robustness = self.weighting.robustness(x, block)
        return squares, score * robustness, information * robustness

    def working_residuals(self, x: BlockMatrix, block: Block) -> Floats:
        return self.response_residuals(x, block)

    @property
    def _leverage_root(self) -> Floats:
        return self.weighted_root


def bread_root(design: Design, weighting: Weighting, whitening: Floats) -> Floats:
    """A root of the inverse of X' diag(w psi') X, or NaN if that isn't positive definite."""
    if not weighting.scale:
        return whitening

    def summarise(x: BlockMatrix, block: Block) -> Floats:
        slopes = weighting.loss.psi_derivative(weighting.residuals(x, block) / weighting.scale)
        columns = x.times(whitening)
        return np.asarray((columns.T * block.weighted(slopes)) @ columns)

    upper = cholesky(design.reduce(summarise, dense=True), 1e-12)
    return whitening * np.nan if upper is None else whitening @ invert_upper(upper)
