"""A GLM's deviance as a function of its slopes and its absorbed effects, for Newton's method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmkit.arrays import Flags, Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor, product
from glmkit.errors import FitError
from glmkit.families.links import Power
from glmkit.families.response_model import ResponseModel
from glmkit.models.absorbed.effects import Counts, Doubts
from glmkit.models.absorbed.factors import Factors
from glmkit.models.absorbed.one_way import free_direction
from glmkit.models.absorbed.system import TOLERANCE, System
from glmkit.models.absorbed.within import Absorber, Problem, Sums, Within, Working
from glmkit.solvers.least_squares import restricted
from glmkit.solvers.newton import Iterate, Iteration, Objective, State, minimise
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, Triangle, solve_upper

_USUAL_STEPS = 5
_OPPOSED_UNTIL = 1e-6
_TRUSTED = 1e-6
_LOOSE = 1e-3  # How far each iteration shrinks the error of the last one's effects.
_UNSOLVED = 1e-4  # A last step this long is too long to take on trust.
_LEAST_CURVATURE = 1e-3  # Of the expected information, where the observed is less.
_ON_EDGE = 1e-7  # Of the greatest distance from the edge of the link's range.
_ADRIFT = 1e7  # A column's length over what the effects and the others leave of it.
_AT_END = 40.0  # An eta at which most links give their limit to rounding.
_RUNS_OFF = 0.02  # A step in eta this long, when the deviance has stopped falling.


def eta_at(factors: Factors, point: Floats, x: BlockMatrix, block: Block) -> Floats:
    """`point` holds the slopes and then the effects."""
    slopes, effects = np.split(point, [x.storage.width])
    return linear_predictor(x, block, slopes) + factors.spread(effects, block)


def _working(model: ResponseModel, block: Block, eta: Floats, observed: bool) -> Working:
    """The weights and the working residuals, with the deviance and its rounding's scale."""
    deviance, score, information = model.contributions(block.y, eta)
    if observed:
        curvature = model.contributions(block.y, eta, observed=True).information
        information = np.maximum(curvature, _LEAST_CURVATURE * information)
    information = np.maximum(information, 1e-150)
    weights, total = product(information, block.mass), product(deviance, block.mass).sum()
    if model.is_bounded and not model.slack(eta).min() > 0:
        total = math.inf
    magnitude = (weights * eta) @ eta + (0 if isinstance(model.link, Power) else weights.sum())
    return Working(weights, score / information, np.array([total, magnitude]))


def _at_point(
    factors: Factors,
    model: ResponseModel,
    point: Floats,
    observed: bool,
    x: BlockMatrix,
    block: Block,
) -> Working:
    return _working(model, block, eta_at(factors, point, x, block), observed)


def _from_data(model: ResponseModel, typical: float, x: BlockMatrix, block: Block) -> Working:
    """The first step's problem, which needs no coefficients."""
    eta = model.start(block.y, block.weights, typical)
    weights, residuals, _ = _working(model, block, eta, False)
    return Working(weights, eta + residuals - (0 if block.offset is None else block.offset))


class FirstStep(NamedTuple):
    """The least-squares fit to a transform of the data, which decides the ranks."""

    triangle: Triangle
    total_weight: float
    counts: Counts
    coef: Floats
    projection: Floats

    @classmethod
    def of(cls, absorber: Absorber, model: ResponseModel, typical: float) -> FirstStep:
        problem, whole = partial(_from_data, model, typical), Subspace.whole(absorber.design.width)
        with np.errstate(all="ignore"):
            within = absorber.within(problem, absorber.sums(problem), whole, tolerance=_LOOSE)
        triangle, system = within.triangle, within.system
        counts = absorber.counts(system)
        coef = whole.keep(triangle.kept).lift(solve_upper(triangle.upper, within.effects))
        return cls(triangle, system.weights[0].sum(), counts, coef, within.projection)

    def point(self, space: Subspace) -> Floats:
        """Its slopes and effects, moved to satisfy any constraints."""
        coef = self.coef
        if len(space.free) < self.triangle.rank:
            coef = restricted(self.triangle, coef, space)[0]
        return np.append(coef, self.projection @ np.append(-coef, 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelState(State):
    """Its `information` is only the diagonal. The rest is in `sums`."""

    problem: Problem
    sums: Sums


class Reached(NamedTuple):
    """Where the iterations ended.

    Attributes:
        point: The slopes, and then the effects.
        within: The least-squares problem there, under the expected information.
        n_running: How many rows are still running off to an end of the mean's range.
        step: The last step. It is infinite for a slope that nothing determines.
    """

    point: Floats
    deviance: float
    magnitude: float
    within: Within
    history: tuple[Iteration, ...]
    converged: bool
    n_running: int
    step: Floats


class PanelObjective(Objective[PanelState]):
    """The slopes move in `space`, and the effects freely.

    `near` is a nearby projection, and `information` about that of an average row.
    """

    def __init__(
        self,
        absorber: Absorber,
        model: ResponseModel,
        space: Subspace,
        df_resid: int,
        near: Floats,
        information: float = 1.0,
    ) -> None:
        self._absorber, self._model, self._space = absorber, model, space
        self._df_resid, self._near = df_resid, near
        # With tiny weights or responses, every step would be short in standard errors.
        self._unit = min(1.0, 10 * information)
        self._system: System | None = None
        self._tolerance, self._has_leapt = _LOOSE, False
        self._is_observed = not _is_canonical(model)

    @property
    def is_bounded(self) -> bool:
        return self._model.is_bounded

    def evaluate(self, coef: Floats, observed: bool = True) -> PanelState | None:
        observed = observed and self._is_observed
        problem = partial(_at_point, self._absorber.factors, self._model, coef, observed)
        sums = self._absorber.sums(problem)
        deviance, magnitude = sums.own.tolist()
        if not math.isfinite(deviance + magnitude + sums.gram.sum()):
            return None
        score = np.append(sums.gram[:-1, -1], sums.totals[:, -1])
        diagonal = np.append(sums.gram.diagonal()[:-1], sums.weights)
        information = sparse.diags_array(np.where(diagonal > 0, diagonal, 1))
        magnitude += diagonal @ coef**2
        return PanelState(
            coef, deviance, score, information, observed, magnitude, problem=problem, sums=sums
        )

    def dispersion(self, state: PanelState) -> float:
        if self._model.family.fixed_dispersion:
            return self._unit
        return max(state.deviance, 0) / max(self._df_resid, 1)

    def aim(self, state: PanelState, space: Subspace) -> Iterate[PanelState]:
        step = self._step(self._within(state, self._tolerance))
        return Iterate(state, step, noise=(32 * EPSILON) ** 2 * state.magnitude)

    def search(
        self, current: Iterate[PanelState], space: Subspace
    ) -> tuple[PanelState, int] | None:
        """Once weights are uneven, free rows leap to their ends, as steps would soon be noise."""
        if self._system and self._system.is_uneven and not self._has_leapt:
            self._has_leapt = True
            if state := self._leap(current.state.coef):
                return state, 1
        return super().search(current, space)

    @cached_property
    def _free_direction(self) -> Floats:
        """In the effects alone."""
        return free_direction(self._absorber, self._model)

    def _leap(self, point: Floats) -> PanelState | None:
        """Go far enough along the free direction to take all its rows to their ends."""
        factors, design = self._absorber.factors, self._absorber.design
        direction = self._free_direction

        def furthest(x: BlockMatrix, block: Block) -> float:
            signs = np.sign(factors.spread(direction, block))
            left = _AT_END * np.abs(signs) - signs * eta_at(factors, point, x, block)
            return float(left.max(initial=0))

        if not direction.any() or not (length := design.reduce(furthest, max)):
            return None
        return self.evaluate(point + np.append(np.zeros(design.width), length * direction))

    def _within(self, state: PanelState, tolerance: float, is_again: bool = False) -> Within:
        """`is_again` goes on from the last call, which was at the same state."""
        start = self._near.copy()
        if not is_again:
            start[:, -1], self._system = 0, None  # The old tables go before new ones are made.
        within = self._absorber.within(
            state.problem,
            state.sums,
            self._space,
            system=self._system,
            start=start,
            tolerance=tolerance,
        )
        self._near, self._system = within.projection, within.system
        return within

    def _step(self, within: Within) -> Floats:
        free = solve_upper(within.triangle.upper, within.effects)
        slopes = self._space.keep(within.triangle.kept).lift(free)
        return np.append(slopes, within.level_effects(slopes))

    def solve(self, starts: list[Floats], tol: float, max_iter: int) -> Reached:
        """Minimise from the first of these points that gives every row a valid mean."""
        with np.errstate(all="ignore"):
            state = next(filter(None, map(self.evaluate, starts)), None)
        if state is None:
            raise FitError(
                f"No start was found that gives every row a valid mean with the "
                f"{self._model.link.name} link. Use the log link, or write the factors as C()."
            )

        def runs_off(current: Iterate[PanelState]) -> bool:
            is_slow = current.number > _USUAL_STEPS and math.isinf(current.shrinkage)
            return is_slow and current.length < 1e-3 and self._running(current) > 0

        # The step's length sums over all the effects, and `tol` is meant for one of them.
        tol = max(tol, min(tol * math.sqrt(len(state.coef)), _TRUSTED))
        found = minimise(self, state, tol=tol, max_iter=max_iter, stop=runs_off)
        history, within = found.history, self._within(found.last.state, TOLERANCE, is_again=True)
        if within.system.is_uneven and np.abs(self._step(within)).max() > _UNSOLVED:
            # Loose steps overlook the effects that only light rows determine.
            self._tolerance, max_iter = TOLERANCE, max_iter - found.last.number
            found = minimise(self, found.last.state, tol=tol, max_iter=max_iter, stop=runs_off)
            history += found.history[1:]
            within = self._within(found.last.state, TOLERANCE, is_again=True)
        point, deviance, state = found.state.coef, found.state.deviance, found.last.state
        step = self._step(within)
        if point is not state.coef:  # The last step is taken on trust, so it must be a precise one.
            point = state.coef + step
        running = 0
        # Rows of little weight can still be running when all others have converged.
        if found.last.length < max(tol, 1e-3):
            is_stalled = found.last.number < max_iter and not found.last.is_within(tol)
            running = self._running(found.last, is_stalled, with_free=within.system.is_uneven)
        if self._is_observed:
            within = self.expected_at(point) or within
        if running:
            step[self._adrift(within.triangle)] = math.inf
        is_exempt = partial(_is_at_an_end, self._model) if running else None
        is_inside, is_concave = self._shape(point)
        doubts = Doubts(self._absorber.error(within.system, is_exempt), not is_concave)
        within = replace(within, doubts=doubts)
        converged = found.converged and within.converged and is_inside
        return Reached(point, deviance, state.magnitude, within, history, converged, running, step)

    def _shape(self, point: Floats) -> tuple[bool, bool]:
        """Whether every row is off the edge of the link's range, and has a concave likelihood."""
        factors, model = self._absorber.factors, self._model
        if model.is_concave and not model.is_bounded:
            return True, True

        def extremes(x: BlockMatrix, block: Block) -> tuple[float, float, float]:
            eta = eta_at(factors, point, x, block)
            bend = model.contributions(block.y, eta, observed=True).information.min()
            # Only a response at an end of the mean's range can have its optimum there.
            slack, is_at_end = model.slack(eta), np.isin(block.y, model.mean_range)
            return slack[is_at_end].min(initial=math.inf), slack.max(), bend

        nearest, furthest, bend = self._absorber.design.reduce(
            extremes, lambda a, b: (min(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]))
        )
        is_on_edge = model.is_bounded and nearest < _ON_EDGE * furthest
        return not is_on_edge, model.is_concave or bend >= 0

    def _adrift(self, triangle: Triangle) -> Integers:
        """The slopes that only rows at an end of the mean's range determined."""
        is_adrift = np.ones(len(triangle.norms), dtype=bool)
        is_adrift[triangle.kept] = triangle.spreads * triangle.norms[triangle.kept] > _ADRIFT
        return self._space.free[is_adrift]

    def expected_at(self, point: Floats) -> Within | None:
        """The least-squares problem of a step from a point, by the expected information."""
        state = self.evaluate(point, observed=False)
        return None if state is None else self._within(state, TOLERANCE)

    def _running(
        self, current: Iterate[PanelState], is_stalled: bool = False, with_free: bool = False
    ) -> int:
        """How many rows a step that barely lowers the deviance still moves towards an end.

        `with_free` adds the free rows, which may have leapt there and stopped.
        """
        factors, model, step = self._absorber.factors, self._model, current.step
        direction = self._free_direction if with_free else None

        def count(x: BlockMatrix, block: Block) -> Floats:
            move = eta_at(factors, step, x, replace(block, offset=None))
            towards = move * model.escape(block.y) > _RUNS_OFF
            against = (np.abs(move) > _RUNS_OFF) & ~towards
            is_free = np.zeros(block.size, dtype=bool)
            if direction is not None:
                is_free = factors.spread(direction, block) != 0
            return np.array([block.total(1.0 * it) for it in (is_free, is_free | towards, against)])

        free, running, opposed = self._absorber.design.reduce(count)
        # A group that is only nearly separated also walks for a while, but against some rows.
        is_walking = opposed and current.length > _OPPOSED_UNTIL and not is_stalled
        return int(free if is_walking else running)


def _is_at_an_end(model: ResponseModel, block: Block) -> Flags:
    return model.escape(block.y) != 0


def _is_canonical(model: ResponseModel) -> bool:
    """Whether the observed information is the expected."""
    try:
        link = model.family.canonical_link()
    except FitError:
        return False
    return link in (model.link, model.link.name)
