"""The likelihood of a model whose rows each depend on several parameters, and its maximum."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.kernels import weighted_squares
from glmkit.design.rows import MemoryRows, add
from glmkit.errors import FitError
from glmkit.models.multipart.problem import Problem
from glmkit.models.multipart.stack import Parameters, Stack
from glmkit.solvers.newton import Iterate, Objective, Optimum, State, halve, minimise
from glmkit.solvers.secant import approach
from glmkit.solvers.subspace import Subspace

_MOST_ITERATIONS = 200
# A linear predictor may move by this much plus its own size. Beyond that Newton's model is poor.
_REACH = 3.0
# Estimates are running off if a step gains less than this for each unit of weight,
_NO_GAIN = 1e-11
# and the rows that it moves have less than this much information each.
_FADED = 1e-7
_FURTHER_STEPS = 16
_NEAR = 0.05  # Standard errors. From there, one exact step and a check of it end the fit.
# A sample that leaves a parameter's error above this may lead to another maximum than all rows do.
_VAGUE = 1.0
_NARROW = 16  # Up to this many columns, the pairs of linear predictors share their products.


class Derivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives in the row's parameters.

    Attributes:
        score: A row for each linear predictor, and then for each constant.
        information: Yields `(a, b, minus the second derivative)` for a <= b, without the pairs
            that are always zero. It is computed only if it is read.
    """

    loglik: Floats
    score: Floats
    information: Iterator[tuple[int, int, Floats]]


class Distribution(ABC):
    """The distribution of one row's response. It holds no rows."""

    @property
    def is_concave(self) -> bool:
        """Whether every local maximum of the likelihood is the highest."""
        return False

    @abstractmethod
    def derivatives(self, y: Floats, at: Parameters) -> Derivatives:
        """For a weight of 1."""

    def n_classes(self, at: Parameters) -> int:
        """How many values the response can take, or 0 for a count."""
        return 0

    def chance(self, value: float, at: Parameters) -> Derivatives:
        """The same, had every row had this response."""
        return self.derivatives(np.full(at.etas.shape[1], float(value)), at)

    def cdf(self, y: Floats, at: Parameters) -> Floats:
        """P(Y <= y), if the responses have an order."""
        raise NotImplementedError


def evaluate(design: Design, stack: Stack, distribution: Distribution, coef: Floats) -> State:
    """The deviance, which is -2 times the log-likelihood, with its score and information."""
    n_linear = len(stack.linear)

    def summarise(x: BlockMatrix, block: Block) -> tuple[Any, dict[tuple[int, int], Any]]:
        rows = distribution.derivatives(block.y, stack.parameters(x, block, coef))
        sums: dict[tuple[int, int], Any] = {}
        waiting: dict[tuple[int, int], Floats] = {}
        is_batched = not x.coded and len(x.dense) <= _NARROW and 3 <= n_linear <= _NARROW
        for a, b, values in rows.information:
            weights = block.weighted(values)
            if b < n_linear and is_batched:
                waiting[a, b] = weights
            elif b < n_linear:
                sums[a, b] = x.counts(weights)
            else:
                sums[a, b] = x.transpose_times(weights) if a < n_linear else weights.sum()
        if waiting:
            squares = weighted_squares(x.dense, np.array([*waiting.values()]))
            sums |= {pair: (square, (), ()) for pair, square in zip(waiting, squares, strict=True)}
        score = stack.total(x, block.weighted(rows.score))
        return (block.weighted(rows.loglik).sum(), score, block.weighted(block.y).sum()), sums

    def merge(left: Any, right: Any) -> Any:
        return add(left[0], right[0]), {k: add(left[1][k], right[1][k]) for k in left[1]}

    (loglik, score, total), sums = design.reduce(summarise, merge)
    information = np.zeros((stack.width, stack.width))
    for (a, b), part in sums.items():
        if b < n_linear:
            gram = design.storage.assemble(part)
            part = gram[np.ix_(stack.linear[a].columns, stack.linear[b].columns)]
        elif a < n_linear:
            part = part[stack.linear[a].columns, None]
        information[np.ix_(stack.places(a), stack.places(b))] = part
        information[np.ix_(stack.places(b), stack.places(a))] = np.transpose(part)
    # In a count's likelihood, terms of about y log(y) cancel.
    return State(coef, -2 * float(loglik), score, information, magnitude=30 * float(total))


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the iterations ended.

    Attributes:
        runaway: The direction in which the estimates run to infinity, if they do.
        is_settled: Whether the deviance is at its least, or at its limit in that direction.
    """

    state: State
    n_iter: int
    is_settled: bool
    runaway: Floats | None = None

    @property
    def converged(self) -> bool:
        return self.is_settled and self.runaway is None


@dataclass(frozen=True, eq=False)
class MultipartObjective(Objective[State]):
    problem: Problem
    distribution: Distribution

    def evaluate(self, coef: Floats) -> State | None:
        state = evaluate(self.problem.design, self.problem.stack, self.distribution, coef)
        total = state.deviance + state.score.sum() + state.information.sum()
        return state if np.isfinite(total) else None

    def score(self, coef: Floats) -> Floats:
        """The score alone, at a fraction of the cost of `evaluate`."""
        stack, distribution = self.problem.stack, self.distribution

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            rows = distribution.derivatives(block.y, stack.parameters(x, block, coef))
            return stack.total(x, block.weighted(rows.score))

        return self.problem.design.reduce(summarise)

    def dispersion(self, state: State) -> float:
        """So that convergence doesn't depend on the weights' units."""
        return self.problem.mean_weight

    def search(self, current: Iterate[State], space: Subspace) -> tuple[State, int] | None:
        if current.is_stalled and not self._moves_far(current.step):
            return None
        share = self._share_in_reach(current.state.coef, current.step)
        found = halve(self.evaluate, current.state, share * current.step)
        return None if found is None else (found[0], found[1] + (share < 1))

    @cached_property
    def pilot(self) -> MultipartObjective:
        """The same on a sample of the rows, if that is cheaper and there is no wide factor."""
        design = self.problem.design
        count = max(design.rows.count // 12, 100 * self.problem.stack.width, 2000)
        is_quick = isinstance(design.rows, MemoryRows) and not design.storage.strips
        if not is_quick or 4 * count > design.rows.count:
            return self
        sample = design.on(design.rows.thinned(count))
        return replace(self, problem=replace(self.problem, design=sample))

    def improved(self, start: Floats) -> Floats | State:
        """A start near the maximum if a sample of the rows can find one, or else `start` itself."""
        if self.pilot is self:
            return start
        problem, is_concave = self.problem, self.distribution.is_concave
        tol = 1.0 if is_concave else 0.1
        found = self.pilot.climb(start, problem.coordinates.space, tol=tol, max_iter=8)
        if not found.converged or (root := found.covariance_root()) is None:
            return start
        # Steps by the score alone aren't checked, and could otherwise end on a plateau.
        if not is_concave:
            return found.state.coef if self.pilot._largest_error(root) < _VAGUE else start
        root *= math.sqrt(self.pilot.problem.design.rows.count / problem.design.rows.count)
        tol = _NEAR * math.sqrt(problem.mean_weight)
        with np.errstate(all="ignore"):
            near = approach(self.score, lambda score: root @ (score @ root), found.state.coef, tol)
            return self.evaluate(near) or found.state.coef

    def _largest_error(self, root: Floats) -> float:
        """About the largest standard error of a row's parameter, were the rows a random sample."""
        stack = self.problem.stack

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            variances = sum(stack.moves(x, column) ** 2 for column in root.T)
            mass = block.weighted(np.ones(block.size))
            return np.array([[np.max(variances), mass.sum(), mass @ mass]])

        parts = self.problem.design.reduce(summarise, lambda a, b: np.vstack([a, b]))
        variance = np.max(np.sum(root[stack.n_slopes :] ** 2, axis=1), initial=parts[:, 0].max())
        return math.sqrt(variance * parts[:, 2].sum() / parts[:, 1].sum())

    def climb(self, start: Floats | State, space: Subspace, **options: Any) -> Optimum[State]:
        """`minimise`, whose own advice is to give a start, which these models don't take."""
        try:
            return minimise(self, start, space, **options)
        except FitError:
            raise FitError(
                "The likelihood is zero at the start, as when an offset is far too large. Check "
                "that any offset is on the link's scale, as in offset(log(n))."
            ) from None

    def maximise(self, start: Floats | State, space: Subspace, tol: float = 1e-8) -> Maximum:
        """Raises a FitError if the likelihood is zero at the start."""

        def run(start: Floats | State, **options: Any) -> Optimum[State]:
            return self.climb(start, space, tol=tol, **options)

        found = run(start, max_iter=_MOST_ITERATIONS, stop=self._runs_off)
        count = len(found.history) - 1
        while self._runs_off(found.last) and count < _MOST_ITERATIONS:
            # One row far from the rest looks the same, until its share of the information fades.
            further = run(found.last.state, max_iter=_FURTHER_STEPS)
            # A cauchit threshold in the thousands has as little information, but keeps it.
            step = found.last.step
            is_kept = step @ further.state.information @ step > found.last.decrement / 2
            if further.converged and is_kept and not self._moves_far(further.last.step):
                return Maximum(further.state, count + len(further.history) - 1, True)
            gain = found.last.state.deviance - further.state.deviance
            if gain <= 100 * abs(found.last.decrement) + found.state.rounding:
                return Maximum(found.last.state, count, True, step)
            found = run(further.state.coef, max_iter=_MOST_ITERATIONS, stop=self._runs_off)
            count += len(further.history) + len(found.history) - 2
        is_flat = found.last.decrement < _NO_GAIN * self.problem.coordinates.total_weight
        return Maximum(found.state, count, found.converged or is_flat)

    def _movement(self, step: Floats) -> float:
        """The weighted sum of the squared changes that a step makes in the rows' parameters."""
        triangle = self.problem.coordinates.triangle
        return float(np.sum((triangle.upper @ step[triangle.kept]) ** 2))

    def _runs_off(self, current: Iterate[State]) -> bool:
        """Whether the step still moves some rows far, but has nothing left to gain."""
        if current.decrement > _NO_GAIN * self.problem.coordinates.total_weight:
            return False
        step = current.step
        return current.decrement < _FADED * self._movement(step) and self._moves_far(step)

    def _moves_far(self, step: Floats) -> bool:
        return self._movement(step) > 1e-4 * self._least_weight

    @cached_property
    def _least_weight(self) -> float:
        """That of the lightest row, as a rare level in a table of counts is, within reason."""
        problem = self.problem
        least = problem.design.reduce(lambda x, block: block.weighted(np.ones(1)).min(), min)
        return max(float(least), 1e-12 * problem.mean_weight)

    def _share_in_reach(self, coef: Floats, step: Floats) -> float:
        """How much of a step to try. A long one can land a rare level where all is flat."""
        if self._movement(step) <= _REACH**2 * self.problem.mean_weight:
            return 1.0
        stack = self.problem.stack

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            return np.array([np.abs(stack.moves(x, one)).max(axis=1) for one in (coef, step)])

        constants = np.abs([coef[stack.n_slopes :], step[stack.n_slopes :]])
        linear = self.problem.design.reduce(summarise, lambda a, b: np.maximum(a, b))
        sizes, moves = np.hstack([linear, constants])
        return 1 / max(float(np.max(moves / (_REACH + sizes))), 1.0)
