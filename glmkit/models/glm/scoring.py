"""How a GLM steps: by Fisher scoring and then by Newton, on designs that may be ill-conditioned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.models.glm.likelihood import GlmObjective, GlmState
from glmkit.models.glm.start import InitialInformation
from glmkit.solvers.elimination import gram_solver, orthogonal_positions
from glmkit.solvers.factorise import careful_factor
from glmkit.solvers.newton import LEAST_PIVOT, Iterate, Objective, halve
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, solve_normal

# A step needs only a digit or two, so Cholesky serves for far worse designs than at the end.
_MOST_INFLATION = 1e12
# Scoring converges only linearly for other links than the canonical one. Newton then takes over.
_SCORING_STEPS = 8
# Along a step whose squared length in standard errors is below this, the score hardly bends.
_STRAIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Scoring(Objective[GlmState]):
    """A GLM's likelihood with its own ways of finding a step.

    Attributes:
        observed: Whether to use the observed information from the first step on.
        sample: The likelihood of a sample of the rows, which improves the long steps.
    """

    likelihood: GlmObjective
    initial: InitialInformation
    observed: bool
    sample: GlmObjective | None = None

    def evaluate(self, coef: Floats) -> GlmState | None:
        return self.likelihood.evaluate(coef, self.observed)

    @property
    def is_bounded(self) -> bool:
        return self.likelihood.model.is_bounded

    def dispersion(self, state: GlmState) -> float:
        return abs(state.deviance) / self.likelihood.design.rows.count

    def aim(self, state: GlmState, space: Subspace) -> Iterate[GlmState]:
        """The step by Cholesky, else by Householder, else by the initial information."""
        likelihood, initial = self.likelihood, self.initial.triangle
        score, step = space.project(state.score), None
        if initial.inflation < _MOST_INFLATION:
            gram = space.project_gram(state.information)
            solve = gram_solver(gram, self._diagonal, LEAST_PIVOT)
            step = None if solve is None else solve(score)
        if step is None and state.observed:
            expected = likelihood.evaluate(state.coef)
            assert expected is not None
            return self.aim(expected, space)
        if step is None:
            triangle, _ = careful_factor(likelihood.design, space, likelihood.weights(state.coef))
            step = triangle.solve(score) if triangle.rank == len(space.free) else None
        # Where nearly all information has underflowed, the step overflows.
        if step is None or not sum(map(abs, step.tolist())) < 1e300:
            return Iterate(state, space.lift(solve_normal(initial.upper, score)), is_reliable=False)
        noise = 64 * EPSILON**2 * (state.magnitude + initial.inflation * abs(state.deviance))
        return Iterate(state, space.lift(step), noise=noise)

    def search(self, current: Iterate[GlmState], space: Subspace) -> tuple[GlmState, int] | None:
        state, step = current.state, current.step
        if self.sample is not None and current.decrement > _STRAIGHT * current.dispersion:
            # Correct the step for how the score bends along it. A sample shows most of that.
            share = self.sample.design.rows.count / self.likelihood.design.rows.count
            bend = self.sample.bend(state.coef, step) / share
            if np.isfinite(bend).all():
                correction = self.aim(replace(state, score=bend), space)
                if correction.decrement < current.decrement / 4:
                    step = step + correction.step
        observed = self.observed or current.number + 1 >= _SCORING_STEPS
        return halve(partial(self.likelihood.evaluate, observed=observed), state, step)

    @cached_property
    def _diagonal(self) -> Integers:
        return orthogonal_positions(self.likelihood.design.storage, self.initial.space)
