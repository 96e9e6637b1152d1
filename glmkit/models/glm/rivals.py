"""Look for a better optimum of a GLM whose likelihood isn't concave.

Such a likelihood can give up on a row at a bounded cost, and its optima differ in which rows they
give up. So many starts, each through a few rows, climb side by side, and the laggards drop out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.families.family import Contributions
from glmkit.families.response_model import ResponseModel
from glmkit.models.glm.likelihood import GlmObjective, row_contributions
from glmkit.models.glm.solution import Solution

_MOST_ROWS = 20_000
_MOST_CELLS = 4e6
_ABSURD = 1e12
_FEWEST_STARTS, _MOST_STARTS = 4, 96
_FLOPS_PER_STEP = 3e6
# After each of these many steps, the worse half of the starts stop.
_ROUNDS = (12, 6, 6, 6, 8)


def may_have_rival(likelihood: GlmObjective, solution: Solution) -> bool:
    """Whether a small fit has rows where the likelihood isn't concave."""
    design, model, width = likelihood.design, likelihood.model, len(solution.space.free)
    is_small = design.rows.count <= _MOST_ROWS and 0 < design.rows.count * width <= _MOST_CELLS
    if not is_small or solution.separation is not None or model.is_concave:
        return False

    def least_curvature(x: BlockMatrix, block: Block) -> float:
        eta = linear_predictor(x, block, solution.coef)
        return float(row_contributions(model, block, eta, observed=True).information.min())

    return design.reduce(least_curvature, min) < 0


def find_rival(
    likelihood: GlmObjective, solution: Solution, anchor: Floats, typical: float
) -> Floats | None:
    """Coefficients with a lower deviance than the solution's, if the search finds any.

    `anchor` is a point that keeps every mean well in range, and `typical` the mean response.
    """
    model, directions = likelihood.model, solution.space.lift(solution.triangle.inverse)

    def gather(x: BlockMatrix, block: Block) -> Floats:
        eta, mass = linear_predictor(x, block, anchor), block.weighted(np.ones(block.size))
        target = model.start(block.y, block.weights, 1e-9 * typical)
        fitted = linear_predictor(x, block, solution.coef)
        return np.column_stack([fitted, block.y, mass, eta, target, x.times(directions)])

    table = likelihood.design.reduce(gather, lambda a, b: np.vstack([a, b]), dense=True)
    # Sorted, so that the rows' order doesn't change which are drawn.
    _, y, mass, eta, target, *columns = table[np.lexsort(table.T[:2])].T
    rows = _Rows(model, np.array(columns), y, mass, eta)
    moves = rows.starts(target)
    for steps in _ROUNDS:
        moves, deviances = rows.climb(moves, steps)
        moves = moves[np.argsort(deviances)[: (len(moves) + 1) // 2]]
    coef = anchor + directions @ moves[0]
    is_better = likelihood.deviance(coef) < (1 - 1e-7) * likelihood.deviance(solution.coef)
    return coef if is_better else None


@dataclass(frozen=True, eq=False)
class _Rows:
    """All rows at once. A move m, a row of `moves`, gives the predictor eta + m @ columns."""

    model: ResponseModel
    columns: Floats
    y: Floats
    mass: Floats
    eta: Floats

    def starts(self, target: Floats) -> Floats:
        """The anchor, and regressions of each row's own best eta that heed different rows."""
        width, size = self.columns.shape
        count = int(np.clip(_FLOPS_PER_STEP / size / (width**2 + 30), _FEWEST_STARTS, _MOST_STARTS))
        draws = np.random.default_rng(0).random((count, size))
        weights = np.where(draws <= np.sort(draws, axis=1)[:, [width - 1]], 1, 1e-6 / size)
        weights[0], weights[1] = self.mass * self.model.contributions(self.y, target).information, 1
        moves = self._solve(weights, weights * (target - self.eta))
        if self.model.is_proportion:
            moves[1::2] *= 4  # A 0 or a 1 is fitted best at infinity.
        moves[2] = 0
        if self.model.is_bounded:  # Stop short of the first row's leaving the range.
            change, (low, high) = moves @ self.columns, self.model.eta_range
            room = np.abs(np.where(change < 0, low - self.eta, high - self.eta) / change)
            moves *= np.minimum(0.95 * room.min(axis=1, keepdims=True), 1)
        return moves

    def climb(self, moves: Floats, steps: int) -> tuple[Floats, Floats]:
        """Newton's steps from each point, shortened after a failure. Gives the deviances too."""
        now, lengths = self._evaluate(moves), np.ones((len(moves), 1))
        for _ in range(steps):
            trial = moves + lengths * self._solve(now.information, now.score)
            new = self._evaluate(trial)
            gains = new.deviance <= now.deviance
            moves = np.where(gains, trial, moves)
            now = Contributions(*(np.where(gains, *pair) for pair in zip(new, now, strict=True)))
            lengths = np.where(gains, np.minimum(2 * lengths, 1), lengths / 4)
        return moves, now.deviance[:, 0]

    def _evaluate(self, moves: Floats) -> Contributions:
        """For each move, the total deviance, and every row's score and information."""
        eta = self.eta + moves @ self.columns
        each = self.model.contributions(np.tile(self.y, len(eta)), eta.ravel(), observed=True)
        deviance, score, information = (part.reshape(eta.shape) * self.mass for part in each)
        is_valid = np.isfinite(deviance + score + information) & (self.model.slack(eta) > 0)
        total = np.where(is_valid, deviance, np.inf).sum(axis=1, keepdims=True)
        return Contributions(total, score, information)

    def _solve(self, weights: Floats, scores: Floats) -> Floats:
        """Newton's step for each set of weights, turned downhill at any negative curvature."""
        grams = (self.columns * weights[:, None]) @ self.columns.T
        values, axes = np.linalg.eigh(np.where(np.isfinite(grams), grams, 0))
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(axis=1, keepdims=True))
        slopes = np.einsum("kij,ki->kj", axes, scores @ self.columns.T)
        return np.einsum("kij,kj->ki", axes, slopes / values)


def abandoned_rows(design: Design, model: ResponseModel, coef: Floats, typical: float) -> int:
    """How many rows the fit gives up on, by sending their means far beyond every response."""
    if model.is_proportion or not typical > 0 or model.is_concave:
        return 0
    limit = _ABSURD * typical
    return design.reduce(
        lambda x, block: int(np.count_nonzero(model.mean(linear_predictor(x, block, coef)) > limit))
    )
