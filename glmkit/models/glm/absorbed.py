"""A GLM with absorbed effects: from checked data and `glm()`'s options to a fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.errors import FitError, GlmkitWarning, SeparationWarning, counted, listing
from glmkit.families import NegativeBinomial
from glmkit.families.response_model import ResponseModel
from glmkit.formula import ModelData
from glmkit.inference.contract import Fitted, Sample
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit, Refit
from glmkit.models.absorbed import report
from glmkit.models.absorbed.effects import AbsorbedPredictor
from glmkit.models.absorbed.factors import Factors
from glmkit.models.absorbed.objective import FirstStep, PanelObjective, Reached, eta_at
from glmkit.models.absorbed.separated import without_separated
from glmkit.models.absorbed.within import Absorber, Panel, Within
from glmkit.models.common import constraint_option, dispersion_warnings, read_constraint
from glmkit.models.glm import abilities, theta
from glmkit.models.glm.likelihood import GlmState
from glmkit.models.glm.report import GeneralizedSolution
from glmkit.models.glm.response import check_response
from glmkit.models.glm.solution import Settings, Solution
from glmkit.models.glm.start import InitialInformation
from glmkit.solvers.least_squares import restricted
from glmkit.solvers.subspace import Subspace


def fit_absorbed(
    data: ModelData,
    model: ResponseModel,
    estimator: Callable[..., Fitted[Any]],
    options: dict[str, Any],
) -> Fitted[GeneralizedSolution]:
    report.refuse_options(options, algorithm="irls", start=None, firth=False)
    panel = Panel.of(data)
    with panel.design.running("glm"):
        typical, total_weight, warnings = check_response(data, panel.design, model)
        left, limits = without_separated(data, panel.factors, model)
        if left is not data:
            panel = Panel.of(left, panel.factors)
            typical, total_weight, warnings = check_response(left, panel.design, model)
        settings = Settings("irls", options["max_iter"], options["tol"], typical)
        design, absorber = panel.design, Absorber(panel)
        is_theta_free = isinstance(model.family, NegativeBinomial) and model.family.theta is None
        if is_theta_free:
            model = ResponseModel(NegativeBinomial(1.0), model.link)

        first = FirstStep.of(absorber, model, typical)
        coordinates, counts = (
            Coordinates.of(design, first.triangle, first.total_weight),
            first.counts,
        )
        constraint = read_constraint(options["constraints"], coordinates)
        space = coordinates.space
        if constraint is not None:
            space = constraint.hypothesis.within(space, coordinates)
        df_resid = left.nobs - counts.rank - len(space.free)
        solver = _Solver(panel, model, settings, df_resid, first.total_weight / left.nobs)
        reached = solver.run(absorber, space, first.projection, [first.point(space)])
        theta_se = None
        if is_theta_free:
            solver, reached, theta_se = solver.with_theta(absorber, space, reached)

        model, (coef, values) = solver.model, np.split(reached.point, [design.width])
        root = _root(reached.within, space)
        values = np.where(np.isinf(limits), limits, values)
        effects = report.effects_of(panel, reached.within, counts, coef, values)
        mean, dispersion, df = (
            AbsorbedPredictor(design, model, coef, absorbed=effects),
            1.0,
            math.inf,
        )
        state = GlmState(
            coef, reached.deviance, np.zeros(len(coef)), np.empty((0, 0)), True, reached.magnitude,
            total_weight=total_weight, least_slack=math.inf, mean_slack=math.inf,
        )  # fmt: skip
        sizes = first.triangle.norms / math.sqrt(coordinates.total_weight)
        initial = InitialInformation(first.triangle, space, sizes, coordinates.total_weight)
        running = _running_terms(reached, design, coordinates)
        converged = not running if reached.n_running else reached.converged
        solution = Solution(state, initial, reached.history, converged)
        if not model.family.fixed_dispersion:
            dispersion, df = abilities.dispersion(design, mean, solution, df_resid), df_resid
            warnings += dispersion_warnings(df_resid, not dispersion)

    solved = GeneralizedSolution(
        design, model, settings, solution, theta_se, data.recipe.has_offset, True
    )
    if running:
        warnings.append(_separation(running, reached.n_running))
    elif reached.within.converged:
        warnings += abilities.outcome(solved, coordinates, left.nobs)
    options = options | {"constraints": constraint_option(constraint)}
    fitted = abilities.with_abilities(
        solved,
        Estimate(coordinates, coef, math.sqrt(dispersion) * root, df, constraint),
        root,
        dispersion,
        Sample(panel.data, design, estimator, options),
        [*report.rank_warnings(coordinates), *warnings],
        mean,
        _AbsorbedRefit(solver, coordinates, space, reached),
    )
    about = report.with_effects(fitted.report, data.recipe, effects, reached.within.converged)
    if reached.n_running and not running:
        note = (
            f"Sums of the effects predict {counted(reached.n_running, 'row')} perfectly, so some "
            "of fixed_effects() are really infinite. The coefficients are unaffected."
        )
        about = replace(about, notes=(*about.notes, note))
    if left is not data:
        about = report.with_separated(about, panel.factors, limits, data.nobs - left.nobs, model)
    return replace(fitted, report=about)


def _root(within: Within, space: Subspace) -> Floats:
    """A root of the slopes' inverse information."""
    if within.triangle.rank < len(space.free):
        return np.full((len(space.origin), len(space.free)), math.nan)
    return space.lift(within.triangle.inverse)


def _running_terms(reached: Reached, design: Design, coordinates: Coordinates) -> list[str]:
    """The terms whose coefficients were still on their way to infinity."""
    if not reached.n_running:
        return []
    # Unweighted, as the rows that run off may have almost none of the weight.
    sizes = design.reduce(
        lambda x, block: np.abs(x.matrix()).max(axis=0), lambda a, b: np.maximum(a, b), dense=True
    )
    return coordinates.terms_of(np.flatnonzero(np.abs(reached.step[: design.width]) * sizes > 1e-3))


def _separation(terms: list[str], n_rows: int) -> GlmkitWarning:
    return SeparationWarning(
        f"Separation: {listing(terms)} and the effects predict {counted(n_rows, 'row')} "
        "perfectly. The likelihood has no maximum, so the estimates involved are really infinite "
        "and their standard errors and Wald tests mean nothing. Drop the term or merge levels."
    )


def _mean_at(
    factors: Factors, model: ResponseModel, point: Floats, x: BlockMatrix, block: Block
) -> Floats:
    return model.mean(eta_at(factors, point, x, block))


@dataclass(frozen=True, eq=False)
class _Solver:
    panel: Panel
    model: ResponseModel
    settings: Settings
    df_resid: int
    information: float

    def run(
        self, absorber: Absorber, space: Subspace, near: Floats, starts: list[Floats]
    ) -> Reached:
        """Each start is tried in turn, and then a constant mean."""
        constant = np.append(space.origin, np.zeros(len(near)))
        typical = self.settings.typical
        first = slice(len(space.origin), len(space.origin) + self.panel.factors.sizes[0])
        with np.errstate(all="ignore"):
            constant[first] = self.model.start(np.array([typical]), None, typical)
        objective = PanelObjective(
            absorber, self.model, space, self.df_resid, near, self.information
        )
        steps = self.settings.max_iter - 1  # The start is the first iteration.
        return objective.solve([*starts, constant], self.settings.tol, steps)

    def with_theta(
        self, absorber: Absorber, space: Subspace, reached: Reached
    ) -> tuple[_Solver, Reached, float]:
        """Update theta and the rest in turn. Also returns theta's standard error."""
        solver, history, search = self, reached.history, theta.Search(self.settings)
        while search.has_rounds and (reached.converged or reached.n_running):
            mean = partial(_mean_at, self.panel.factors, solver.model, reached.point)
            if search.is_settled_at(self.panel.design, mean):
                return solver, reached._replace(history=history), search.error
            solver = replace(
                self, model=ResponseModel(NegativeBinomial(search.theta), self.model.link)
            )
            reached = solver.run(absorber, space, reached.within.projection, [reached.point])
            history += reached.history[1:]
        return solver, reached._replace(history=history, converged=False), search.error


@dataclass(frozen=True, eq=False)
class _AbsorbedRefit(Refit):
    solver: _Solver
    coordinates: Coordinates
    space: Subspace
    full: Reached

    @property
    def is_separated(self) -> bool:
        return bool(self.full.n_running)

    def solve(self, hypothesis: Hypothesis) -> NullFit:
        space, full = hypothesis.within(self.space, self.coordinates), self.full
        coef, values = np.split(full.point, [len(space.origin)])
        nearest = restricted(self.coordinates.triangle, coef, space)[0]
        # The effects make up for the slopes' move as far as they can.
        start = np.append(nearest, values - full.within.projection[:, :-1] @ (nearest - coef))
        starts = [] if self.is_separated else [start]
        with self.solver.panel.design.running("refit"):
            try:
                found = self.solver.run(
                    Absorber(self.solver.panel), space, full.within.projection, starts
                )
            except FitError:
                return NullFit(math.inf)
        is_optimum = found.converged or bool(found.n_running)
        return NullFit(found.deviance - full.deviance, found.point, is_optimum)

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        point = self.null_fit(hypothesis).point if hypothesis.df else self.full.point
        if point is None:
            return math.nan
        solver, space = self.solver, within.within(self.space, self.coordinates)
        absorber, near = Absorber(solver.panel), self.full.within.projection
        found = PanelObjective(absorber, solver.model, space, 1, near).expected_at(point)
        return math.nan if found is None else float(found.effects @ found.effects)
