"""The posterior of a Gaussian process at new rows: its mean, and both parts of its error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.layout import Layout
from glmkit.design.storage import Storage
from glmkit.errors import FitError
from glmkit.inference.predictor import PerRow, Predictor
from glmkit.models.gp.kernels import Kernel, strips
from glmkit.models.gp.likelihood import factorise
from glmkit.solvers.triangle import solve_upper

_SOLVE_FLOATS = 2**21  # A triangular solve is quick only with many columns at once.


@dataclass(frozen=True, eq=False)
class Inputs:
    """Where a block holds the process's inputs, and the offsets that were written among them."""

    layout: Layout
    offset_slots: tuple[int, ...]

    def of(self, block: Block) -> Floats:
        return BlockMatrix(Storage(self.layout), block).matrix()

    def offset(self, block: Block) -> Floats:
        return sum((block.numbers[slot] for slot in self.offset_slots), np.zeros(block.size))


@dataclass(frozen=True, eq=False)
class ProcessPredictor(Predictor):
    """eta = trend + k' C^-1 (y - trend at the sites), where k holds a row's correlations with them.

    Attributes:
        sites: The inputs of the distinct rows that were fitted.
        noise: What C has on its diagonal beyond the kernel.
        dual: C^-1 (y - trend).
        trend_dual: C^-1 times the trend's columns.
    """

    inputs: Inputs
    kernel: Kernel
    amplitude: float
    sites: Floats
    noise: Floats
    dual: Floats
    trend_dual: Floats

    has_own_error = True

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        process = self.kernel.times(self.inputs.of(block), self.sites, self.dual)
        return linear_predictor(x, block, self.coef) + self.inputs.offset(block) + process

    def gradient(self, x: BlockMatrix, block: Block) -> Floats:
        return x.matrix() - self.kernel.times(self.inputs.of(block), self.sites, self.trend_dual)

    def variances(self, root: Floats) -> PerRow:
        of_trend, upper = super().variances(root), self._upper

        def compute(x: BlockMatrix, block: Block) -> Floats:
            points, known = self.inputs.of(block), np.empty(block.size)
            for rows in strips(block.size, len(self.sites), _SOLVE_FLOATS):
                near = self.kernel.between(points[rows], self.sites).T
                known[rows] = np.sum(solve_upper(upper, near, transpose=True) ** 2, axis=0)
            return of_trend(x, block) + self.amplitude**2 * np.maximum(1 - known, 0)

        return compute

    def total_slope(self, block: Block, rates: Mapping[int, Floats]) -> Floats | None:
        parts = [part for term in self.inputs.layout.terms for part in term.numerics]
        moved = [part.name for part in parts if not rates.keys().isdisjoint(part.slots)]
        if moved and self.kernel.name == "matern12":
            raise FitError(
                f"Under the matern12 kernel the function has no slope in {moved[0]!r}. Use a "
                "smoother kernel, or compare two values with pairwise(at=...)."
            )
        return None

    def own_root(self, block: Block, weights: Any) -> Floats:
        # Rows with the same inputs share one value of the process.
        points, place = np.unique(self.inputs.of(block), axis=0, return_inverse=True)
        shares = np.zeros((len(points), weights.shape[0]))
        np.add.at(shares, place.ravel(), weights.T @ np.eye(weights.shape[0]))
        near = self.kernel.times(self.sites, points, shares)
        known = solve_upper(self._upper, near, transpose=True)
        prior = shares.T @ self.kernel.times(points, points, shares)
        values, axes = np.linalg.eigh(prior - known.T @ known)
        return self.amplitude * axes * np.sqrt(np.maximum(values, 0))

    @cached_property
    def _upper(self) -> Floats:
        """C's factor. It is large, so it is made again when an interval first needs it."""
        return factorise(self.kernel, self.sites, self.noise)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_upper"}
