"""A GLM fitted again under a hypothesis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import FitError
from glmkit.families.response_model import ResponseModel
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit, Refit
from glmkit.models.glm.irls import Guess, best_optimum, fit_glm
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.solution import Settings, Solution
from glmkit.models.glm.start import InfeasibleError
from glmkit.solvers.factorise import factorise
from glmkit.solvers.triangle import solve_upper, upper_factor


@dataclass(frozen=True, eq=False)
class GeneralizedRefit(Refit):
    """Runs IRLS on the hypothesis's subspace."""

    design: Design
    model: ResponseModel
    settings: Settings
    coordinates: Coordinates
    full: Solution
    root: Floats

    @property
    def is_separated(self) -> bool:
        return self.full.separation is not None

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        coef = self.null_fit(hypothesis).point if hypothesis.df else self.full.coef
        objective = GlmObjective(self.design, self.model, penalised=self.settings.penalised)
        state = None if coef is None else objective.evaluate(coef)
        if state is None:
            return math.nan
        space = within.within(self.full.space, self.coordinates)
        triangle = factorise(self.design, space, state.information, objective.weights(state.coef))
        score = space.project(state.score)[triangle.kept]
        return float(score @ triangle.solve(score))

    def solve(self, hypothesis: Hypothesis) -> NullFit:
        least = self.full.state.deviance
        space = hypothesis.within(self.full.space, self.coordinates)
        if self.full.separation is not None and hypothesis.df == 1:
            # Where the estimates ran off, a multiple of them often fits as well as any refit.
            with np.errstate(all="ignore"):
                coef = self.full.coef * (hypothesis.values / (hypothesis.rows @ self.full.coef))
                coef = space.point(coef[space.free])
                deviance = GlmObjective(self.design, self.model).deviance(coef)
            if self._is_as_good(deviance):
                return NullFit(deviance - least, coef)
        # A loose or short run was the user's choice for the fit, not for its tests.
        settings = replace(self.settings, algorithm="irls", tol=1e-6, max_iter=300)
        guess = self._guess(hypothesis)
        if guess is not None:
            guess = replace(guess, coef=space.point(guess.coef[space.free]))
        best = NullFit(math.inf, converged=False)
        # A null far from the data can spoil the usual start. The full fit is another.
        for start in (None, self.full.coef):
            try:
                with self.design.running("refit"):
                    found = fit_glm(
                        self.design, self.model, space, settings, guess=guess, start=start
                    )
                    if guess is not None or start is not None:  # Else that was done already.
                        objective = GlmObjective(self.design, self.model, None, settings.penalised)
                        found = best_optimum(objective, space, settings, found)
            except InfeasibleError:
                return NullFit(math.inf)
            except FitError:
                continue  # The means overflow there.
            finally:
                guess = None
            deviance = found.state.deviance
            if found.converged or found.separation is not None or self._is_as_good(deviance):
                # To beat the full fit shows that it isn't at its best optimum.
                is_beaten = self.full.is_regular and deviance < least - 1e-4 * abs(least) - 1e-9
                return NullFit(deviance - least, found.coef, converged=not is_beaten)
            if deviance - least < best.excess:
                best = NullFit(deviance - least, found.coef, converged=False)
        return best

    def _is_as_good(self, deviance: float) -> bool:
        """Whether a separated fit's deviance is matched, so that no refit can do better."""
        return self.full.separation is not None and deviance <= self.full.state.deviance + 1e-6

    def _guess(self, hypothesis: Hypothesis) -> Guess | None:
        """The nearest point of the hypothesis, if the quadratic approximation is good that far."""
        spread = (hypothesis.rows @ self.root).T
        if not self.full.is_regular or not np.isfinite(spread).all():
            return None
        upper, deviance = upper_factor(spread), self.full.state.deviance
        if len(upper) < hypothesis.df or not upper.diagonal().all():
            return None
        gap = solve_upper(
            upper, hypothesis.rows @ self.full.coef - hypothesis.values, transpose=True
        )
        if gap @ gap > 0.05 * abs(deviance):
            return None
        coef = self.full.coef - self.root @ (spread @ solve_upper(upper, gap))
        return Guess(coef, deviance + 2 * float(gap @ gap) + 1e-6 * abs(deviance))
