"""One pass of a GLM: the deviance, the score and the information at given coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.design.rows import add
from glmkit.design.whitening import squared_lengths
from glmkit.families.family import Contributions
from glmkit.families.links import Power
from glmkit.families.response_model import ResponseModel
from glmkit.solvers.factorise import Weights, factorise
from glmkit.solvers.newton import State
from glmkit.solvers.subspace import Subspace


@dataclass(frozen=True, eq=False, kw_only=True)
class GlmState(State):
    """A GLM at one point. Its information is X'WX.

    Attributes:
        total_weight: The sum of W.
        least_slack: How near a row comes to an end of eta's range.
        mean_slack: How near the rows are on average.
    """

    total_weight: float
    least_slack: float
    mean_slack: float


@dataclass(frozen=True)
class Barrier:
    """Adds 2 strength log(1 + reach / slack) to each row's deviance, to keep eta in its range."""

    strength: float
    reach: float


def _add_and_min(left: tuple[Any, float], right: tuple[Any, float]) -> tuple[Any, float]:
    (left_sums, left_least), (right_sums, right_least) = left, right
    return add(left_sums, right_sums), min(left_least, right_least)


def row_contributions(
    model: ResponseModel,
    block: Block,
    eta: Floats,
    observed: bool = False,
    barrier: Barrier | None = None,
) -> Contributions:
    """Each row's deviance, score and information, with its weight and freq."""
    deviance, score, information = model.contributions(block.y, eta, observed=observed)
    if (mass := block.mass) is not None:
        deviance, score, information = deviance * mass, score * mass, information * mass
    if barrier is None:
        return Contributions(deviance, score, information)
    for sign, end in zip((1, -1), model.eta_range, strict=True):
        if math.isfinite(end):
            strength = barrier.strength * (1 if block.freq is None else block.freq)
            near, far = 1 / (sign * (eta - end)), 1 / (sign * (eta - end) + barrier.reach)
            deviance = deviance + 2 * strength * np.log1p(barrier.reach * near)
            score = score + sign * strength * (near - far)
            information = information + strength * (near**2 - far**2)
    return Contributions(deviance, score, information)


@dataclass(frozen=True, eq=False)
class GlmObjective:
    """A GLM's deviance, plus any barrier or penalty, as a function of its coefficients.

    Attributes:
        penalised: The columns whose Jeffreys penalty, log det X'WX, is taken off the deviance,
            as in Firth's method. None for plain maximum likelihood.
    """

    design: Design
    model: ResponseModel
    barrier: Barrier | None = None
    penalised: Subspace | None = None

    def evaluate(self, coef: Floats, observed: bool = False) -> GlmState | None:
        """The state at `coef`, or None if a mean is out of range there."""
        model, barrier = self.model, self.barrier
        observed = observed and self.penalised is None

        def summarise(x: BlockMatrix, block: Block) -> tuple[Any, float]:
            eta = linear_predictor(x, block, coef)
            deviance, score, weights = row_contributions(model, block, eta, observed, barrier)
            slack = model.slack(eta) if model.is_bounded else None
            offsets = 0.0 if block.offset is None else abs(weights @ block.offset**2)
            totals = deviance.sum(), weights.sum(), offsets, 0.0 if slack is None else slack.sum()
            sums = totals, x.transpose_times(score), x.counts(weights)
            return sums, math.inf if slack is None else slack.min()

        (totals, score, counts), least_slack = self.design.reduce(summarise, _add_and_min)
        deviance, total_weight, offsets, slack = map(float, totals)
        if not (least_slack > 0 and math.isfinite(deviance + total_weight + sum(score.tolist()))):
            return None
        information = self.design.storage.assemble(counts)
        magnitude = float(np.abs(information.diagonal()).dot(coef * coef)) + offsets
        if not isinstance(model.link, Power):
            magnitude += abs(total_weight)  # Rounding mu moves eta by about one epsilon.
        if not math.isfinite(magnitude):
            return None
        state = GlmState(
            coef,
            deviance,
            score,
            information,
            observed,
            magnitude,
            total_weight=total_weight,
            least_slack=least_slack,
            mean_slack=slack / self.design.rows.count,
        )
        return state if self.penalised is None else self._penalise(state, self.penalised)

    def deviance(self, coef: Floats) -> float:
        """The plain deviance alone, which is infinite if a mean is out of range."""
        model = self.model

        def summarise(x: BlockMatrix, block: Block) -> float:
            eta = linear_predictor(x, block, coef)
            if model.is_bounded and not model.slack(eta).min() > 0:
                return math.inf
            return float(row_contributions(model, block, eta).deviance.sum())

        deviance = self.design.reduce(summarise)
        return deviance if math.isfinite(deviance) else math.inf

    def score(self, coef: Floats) -> Floats:
        """The plain score alone, at a third of the cost of `evaluate`."""
        model = self.model

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta = linear_predictor(x, block, coef)
            return x.transpose_times(block.weighted(model.score(block.y, eta)))

        return self.design.without_gram.reduce(summarise)

    def score_and_squares(self, coef: Floats) -> tuple[Floats, Floats]:
        """The plain score, and the expected information's diagonal for the wide terms."""
        model = self.model

        def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, Floats]:
            _, score, weights = row_contributions(model, block, linear_predictor(x, block, coef))
            return x.transpose_times(score), x.coded_squares(weights)

        return self.design.without_gram.reduce(summarise)

    def bend(self, coef: Floats, step: Floats) -> Floats:
        """What the score's change along a step has beyond its linear part."""
        model = self.model

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta, move = linear_predictor(x, block, coef), x.times(step)
            here = row_contributions(model, block, eta, observed=True)
            there = row_contributions(model, block, eta + move)
            return x.transpose_times(there.score - here.score + here.information * move)

        return self.design.reduce(summarise)

    def weights(self, coef: Floats) -> Weights:
        """The expected information of each row at `coef`."""
        model, barrier = self.model, self.barrier
        return lambda x, block: (
            row_contributions(
                model, block, linear_predictor(x, block, coef), barrier=barrier
            ).information
        )

    def _penalise(self, state: GlmState, columns: Subspace) -> GlmState | None:
        model, coef = self.model, state.coef
        triangle = factorise(self.design, columns, state.information, self.weights(coef))
        if triangle.rank < len(columns.free):
            return None
        variances = squared_lengths(self.design.storage, columns.lift(triangle.inverse))

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta = linear_predictor(x, block, coef)
            leverage = row_contributions(model, block, eta).information * variances(x)
            return x.transpose_times(np.where(leverage > 0, leverage * model.weight_slope(eta), 0))

        return replace(
            state,
            deviance=state.deviance - 2 * float(np.log(triangle.upper.diagonal()).sum()),
            score=state.score + self.design.reduce(summarise) / 2,
        )
