"""The pooled prediction of fits whose mean isn't simply linear in their coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import FitError
from glmkit.inference.predictor import PerRow, Predictor


@dataclass(frozen=True, eq=False)
class Averaged(Predictor):
    """The mean of several fits' eta.

    Attributes:
        changes: What takes each one's gradient into the first one's basis.
        roots: Each one's covariance root.
    """

    parts: Sequence[Predictor]
    changes: Sequence[Floats]
    roots: Sequence[Floats]

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        return np.mean([part.eta(_columns(part, block), block) for part in self.parts], axis=0)

    def gradient(self, x: BlockMatrix, block: Block) -> Floats:
        self._check_errors()
        pairs = zip(self.parts, self.changes, strict=True)
        return np.mean(
            [it.gradient_times(_columns(it, block), block, m) for it, m in pairs], axis=0
        )

    def variances(self, root: Floats) -> PerRow:
        """Rubin's rules for each row. With the pooled root, the delta method would be too wide."""
        self._check_errors()
        pairs = [(it, it.variances(own)) for it, own in zip(self.parts, self.roots, strict=True)]

        def compute(x: BlockMatrix, block: Block) -> Floats:
            etas = [part.eta(_columns(part, block), block) for part in self.parts]
            within = np.mean(
                [variance(_columns(it, block), block) for it, variance in pairs], axis=0
            )
            return within + (1 + 1 / len(etas)) * np.var(etas, axis=0, ddof=1)

        return compute

    def _check_errors(self) -> None:
        if self.parts[0].absorbed is not None:
            raise FitError(
                "Only the slopes of a fit with absorbed effects are pooled, so its predictions "
                "have no errors. Write the factors before the bar, as in y ~ x + C(firm)."
            )


class AveragedOnNominalLink(Averaged):
    """The mean of the fits' means, so that the classes' probabilities still add up to 1."""

    is_link_nominal = True

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        means = [part.mean(_columns(part, block), block) for part in self.parts]
        return self.model.link.link(np.mean(means, axis=0))

    def gradient(self, x: BlockMatrix, block: Block) -> Floats:
        slope, total = self.model.link.derivative, np.zeros((block.size, len(self.coef)))
        for part, change in zip(self.parts, self.changes, strict=True):
            own = _columns(part, block)
            total += slope(part.eta(own, block))[:, None] * part.gradient_times(own, block, change)
        scale = len(self.parts) * slope(self.eta(x, block))[:, None]
        return total / np.where(scale > 0, scale, np.inf)


def _columns(part: Predictor, block: Block) -> BlockMatrix:
    return BlockMatrix(part.design.storage, block)
