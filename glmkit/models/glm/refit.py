"""A GLM fitted again under a hypothesis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.design.rows import Rows
from glmkit.errors import FitError
from glmkit.families.response_model import ResponseModel
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit, Refit
from glmkit.models.glm.irls import best_optimum, fit_glm
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.run import Guess
from glmkit.models.glm.solution import Settings, Solution
from glmkit.models.glm.start import InfeasibleError
from glmkit.models.glm.warm import WarmStart
from glmkit.solvers.factorise import factorise
from glmkit.solvers.secant import approach
from glmkit.solvers.triangle import solve_upper, upper_factor

# Beyond this, steps by the covariance's root would drift off a hypothesis.
_MOST_INFLATION = 1e8


@dataclass(frozen=True, eq=False)
class GeneralizedRefit(Refit):
    """Steps by the full fit's information, or failing that runs IRLS, on each subspace."""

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
        (found,) = self.solve_all([hypothesis], [None])
        return found

    def solve_all(
        self, hypotheses: Sequence[Hypothesis], near: Sequence[Floats | None]
    ) -> Iterable[NullFit]:
        if not self._starts_warm or not all(hypothesis.df for hypothesis in hypotheses):
            return map(self._by_newton, hypotheses)
        warm = WarmStart(self.design, self.model, self.full.state, self.root)
        return (
            found if found.converged else self._by_newton(hypothesis, found.point)
            for hypothesis, found in zip(hypotheses, warm.null_fits(hypotheses, near), strict=True)
        )

    def on_rows(self, rows: Rows) -> Floats | None:
        if not self._starts_warm:
            return None
        design, root, full = self.design.on(rows), self.root, self.full
        tol = self.settings.tol * math.sqrt(abs(full.state.deviance) / self.design.rows.count)
        try:
            with np.errstate(all="ignore"), design.running("refit"):
                score = GlmObjective(design, self.model).score
                coef = approach(score, lambda score: root @ (score @ root), full.coef, tol)
                found = fit_glm(design, self.model, full.space, self.settings, guess=Guess(coef))
        except FitError:
            return None
        return found.coef if found.is_regular and not found.triangle.null.size else None

    @cached_property
    def _starts_warm(self) -> bool:
        """Whether there is one optimum, and the information at the full fit can lead to it."""
        full = self.full
        is_plain = full.is_regular and self.settings.penalised is None and self.model.is_concave
        is_sharp = full.triangle.inflation < _MOST_INFLATION and np.isfinite(self.root).all()
        return bool(is_plain and is_sharp)

    def _by_newton(self, hypothesis: Hypothesis, near: Floats | None = None) -> NullFit:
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
        guess = self._guess(hypothesis) if near is None else Guess(near)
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
