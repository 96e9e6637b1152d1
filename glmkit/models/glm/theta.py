"""The negative binomial's theta, by maximum likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.families.discrete import NegativeBinomial
from glmkit.families.links import Link
from glmkit.families.response_model import ResponseModel
from glmkit.inference.predictor import LinearPredictor, PerRow
from glmkit.models.glm.irls import fit_glm
from glmkit.models.glm.run import Guess
from glmkit.models.glm.solution import Settings, Solution
from glmkit.solvers.newton import Iterate, Objective, State, minimise
from glmkit.solvers.subspace import Subspace

_ROUNDS = 100
_SLOW_ROUNDS = 10
# With theta this many times the mean, the extra variance is below what can be computed.
_POISSON_BEYOND = 1e6


def fit_negative_binomial(
    design: Design, link: Link, space: Subspace, settings: Settings, start: Floats | None
) -> tuple[ResponseModel, Solution, float]:
    """Update the coefficients and theta in turn; they are nearly orthogonal, so this is quick.

    Returns:
        The model with its theta, the solution, and theta's standard error.
    """

    search = Search(settings)
    model = ResponseModel(NegativeBinomial(search.theta), link)
    solution = fit_glm(design, model, space, settings, start=start)
    history = solution.history
    while search.has_rounds:
        if search.is_settled_at(design, LinearPredictor(design, model, solution.coef).mean):
            return model, replace(solution, history=history), search.error
        model = ResponseModel(NegativeBinomial(search.theta), link)
        guess = Guess(solution.coef) if solution.is_regular else None
        solution = fit_glm(design, model, space, settings, guess=guess)
        history += solution.history[1:] if solution.is_regular else solution.history
        # Separated and boundary fits take many iterations each, and theta still has to settle.
        is_slow = solution.separation is not None or solution.on_boundary
        if search.rounds > _SLOW_ROUNDS if is_slow else not solution.converged:
            break
    return model, replace(solution, history=history, converged=False), search.error


class Search:
    """The thetas to try, one for each fit of the coefficients, and the last one's error."""

    def __init__(self, settings: Settings) -> None:
        # A start with heavy tails: from the Poisson fit, one outlier can hide the overdispersion.
        self.theta, self.error, self.rounds = 1.0, math.nan, 0
        self._settings, self._trail = settings, list[tuple[float, float]]()

    @property
    def has_rounds(self) -> bool:
        return self.rounds < min(_ROUNDS, self._settings.max_iter)

    def is_settled_at(self, design: Design, mean: PerRow) -> bool:
        """Whether `theta` is the best for these means. If not, it moves on."""
        previous, largest = self.theta, _POISSON_BEYOND * max(self._settings.typical, 1)
        self.theta, self.error = _best_theta(design, mean, min(previous, largest), largest)
        self.rounds += 1
        if math.isclose(self.theta, previous, rel_tol=self._settings.tol):
            return True
        if math.isfinite(self.theta + previous):
            self._trail.append((math.log(previous), math.log(self.theta / previous)))
            self.theta = min(_extrapolated(self._trail), largest)
        return False


def _extrapolated(trail: list[tuple[float, float]]) -> float:
    """The next theta, from each round's log(theta) and move. The secant sums shrinking moves."""
    (last_at, last_move), (at, move) = trail[-2 if len(trail) > 2 else -1], trail[-1]
    if at != last_at:
        slope = (move - last_move) / (at - last_at)
        if -2 < slope < -0.1 and abs(move) < 0.1:
            move /= -slope
    return math.exp(at + move)


def _best_theta(design: Design, mean: PerRow, theta: float, largest: float) -> tuple[float, float]:
    """The theta of greatest likelihood at fixed means, and its standard error."""

    def after(current: Iterate[State]) -> float:
        return math.exp(current.state.coef[0] + current.step[0])

    def leaves_range(current: Iterate[State]) -> bool:
        return not 1e-12 <= after(current) <= largest

    # The last step is added unchecked, which squares the error that this tolerance leaves.
    objective = _LogTheta(design, mean)
    last = minimise(objective, np.log([theta]), tol=1e-5, stop=leaves_range).last
    if after(last) > largest:
        return math.inf, math.nan
    state = last.state
    information = (state.information.item() + state.score.item()) / math.exp(2 * state.coef.item())
    return after(last), 1 / math.sqrt(information) if information > 0 else math.nan


@dataclass(frozen=True, eq=False)
class _LogTheta(Objective[State]):
    """The likelihood of log(theta), with the means held fixed."""

    design: Design
    mean: PerRow

    def evaluate(self, coef: Floats) -> State:
        mean, theta = self.mean, math.exp(coef.item())

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            return _totals(block, mean(x, block), theta)

        loglik, score, information = self.design.reduce(summarise).tolist()
        slope, curvature = theta * score, theta * (theta * information - score)
        # The log-gammas are larger than their difference.
        size = 200 * abs(loglik)
        return State(coef, -2 * loglik, np.array([slope]), np.array([[curvature]]), magnitude=size)

    def dispersion(self, state: State) -> float:
        """Measures steps in log(theta) itself, as its standard error can be vast."""
        return abs(float(state.information.item()))

    def aim(self, state: State, space: Subspace) -> Iterate[State]:
        """The likelihood levels off towards the Poisson's, so long steps are cut short."""
        slope, curvature = state.score.item(), state.information.item()
        step = min(max(slope / curvature, -2), 2) if curvature > 0 else math.copysign(2, slope)
        return Iterate(state, np.array([step]), is_reliable=curvature > 0)


def _totals(block: Block, mu: Floats, theta: float) -> Floats:
    """The log-likelihood less a constant, and the score and observed information for theta."""
    y, mass = block.y, block.mass
    gap = (y - mu) / (mu + theta)
    if theta < 100:
        growth = np.log1p(mu / theta)
        rows = np.array(
            [-(y + theta) * growth, -growth - gap, (1 - gap) / (mu + theta) - 1 / theta]
        )
        # Counts repeat, and the special functions are slow.
        counts, repeats = np.unique(y, return_counts=True)
        shares = repeats if mass is None else np.bincount(np.searchsorted(counts, y), mass)
        value = special.gammaln(counts + theta) - special.gammaln(theta) - counts * math.log(theta)
        first = special.digamma(counts + theta) - special.digamma(theta)
        second = special.zeta(2, theta) - special.zeta(2, counts + theta)
        gammas = np.array([value, first, second]) @ shares
        return np.asarray(block.weighted(rows).sum(axis=1) + gammas)
    # For large theta those differences cancel. Stirling's series gives them directly.
    near, far, growth = 1 / theta, 1 / (y + theta), np.log1p(gap)
    value = -np.log1p(y * near) / 2 - (near - far) / 12 + (near**3 - far**3) / 360
    first = y * near * far / 2 + (near**2 - far**2) / 12 - (near**4 - far**4) / 120
    second = (near**2 - far**2) / 2 + (near**3 - far**3) / 6 - (near**5 - far**5) / 30
    rows = np.array([value + growth / far - y, first + growth - gap, second - gap**2 * far])
    return np.asarray(block.weighted(rows).sum(axis=1))
