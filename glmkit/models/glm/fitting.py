"""From checked data and `glm()`'s options to a fit, with warnings about how it ended."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import (
    ConvergenceWarning,
    DataWarning,
    GlmkitError,
    GlmkitWarning,
    SeparationWarning,
    check_choice,
    check_count,
    check_fraction,
    counted,
    listing,
)
from glmkit.families import Binomial, NegativeBinomial, Poisson
from glmkit.families.response_model import ResponseModel, resolve
from glmkit.formula import ModelData
from glmkit.inference.contract import (
    Fitted,
    GeneralizedLinear,
    Likelihood,
    Sample,
)
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.equations import read_equations
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Influence, Residuals
from glmkit.inference.sandwich import ResidualScores
from glmkit.inference.tests import Tests
from glmkit.models.common import constraint_option, dispersion_warnings, read_constraint
from glmkit.models.glm import deviances
from glmkit.models.glm.irls import fit_glm
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.plot import convergence
from glmkit.models.glm.refit import GeneralizedRefit
from glmkit.models.glm.report import GeneralizedSolution, report_of
from glmkit.models.glm.response import check_response
from glmkit.models.glm.rivals import abandoned_rows
from glmkit.models.glm.solution import ALGORITHMS, Settings, Solution, covariance_root
from glmkit.models.glm.theta import fit_negative_binomial
from glmkit.solvers.factorise import find_rank
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON


def fit_generalized(data: ModelData, **options: Any) -> Fitted[GeneralizedSolution]:
    model, firth = resolve(options["family"], options["link"]), options["firth"]
    check_choice("algorithm", options["algorithm"], ALGORITHMS)
    max_iter, tol = check_count("max_iter", options["max_iter"]), options["tol"]
    check_fraction("tol", tol)
    _check_firth(model, firth, options["algorithm"])
    design = Design.of(data.recipe.layout, data.rows)

    with design.running("glm"):
        typical, total_weight, warnings = check_response(data, design, model)
        space, coordinates, constraint = Subspace.whole(design.width), None, None
        if firth or options["constraints"] is not None:
            coordinates = Coordinates.of(design, find_rank(design), total_weight)
            constraint = read_constraint(options["constraints"], coordinates)
            space = coordinates.space
        settings = Settings(options["algorithm"], max_iter, tol, typical, space if firth else None)
        if constraint is not None and coordinates is not None:
            space = constraint.hypothesis.within(space, coordinates)

        start, theta_se = _read_start(options["start"], design, coordinates), None
        if isinstance(model.family, NegativeBinomial) and model.family.theta is None:
            model, solution, theta_se = fit_negative_binomial(
                design, model.link, space, settings, start
            )
        else:
            solution = fit_glm(design, model, space, settings, start=start)
        root = covariance_root(design, model, solution)
        df_resid = data.nobs - root.shape[1]
        mean, dispersion, df = LinearPredictor(design, model, solution.coef), 1.0, math.inf
        if not model.family.fixed_dispersion:
            dispersion, df = _dispersion(design, mean, solution, df_resid), df_resid
            warnings += dispersion_warnings(df_resid, not dispersion)

    if coordinates is None:
        coordinates = Coordinates.of(design, solution.triangle, solution.total_weight)
    estimate = Estimate(coordinates, solution.coef, math.sqrt(dispersion) * root, df, constraint)
    solved = GeneralizedSolution(
        design, model, settings, solution, theta_se, data.recipe.has_offset
    )
    warnings = [*coordinates.warnings(), *warnings, *_outcome(solved, coordinates, data.nobs)]
    options |= {"start": None, "constraints": constraint_option(constraint)}
    sample = Sample(data, design, fit_generalized, options)
    return _with_abilities(solved, estimate, root, dispersion, sample, warnings)


def _with_abilities(
    solved: GeneralizedSolution,
    estimate: Estimate,
    root: Floats,
    dispersion: float,
    sample: Sample,
    warnings: list[GlmkitWarning],
) -> Fitted[GeneralizedSolution]:
    """`root` is that of the covariance without the dispersion."""
    data, design, model, solution = sample.data, sample.design, solved.model, solved.solution
    estimates_theta, df_resid = solved.theta_se is not None, data.nobs - root.shape[1]
    deviance = max(solution.state.deviance, 0.0)
    if solved.is_penalised or solution.on_boundary:
        deviance = GlmObjective(design, model).deviance(solution.coef)
    mean = LinearPredictor(design, model, solution.coef)
    residuals = Residuals(mean, dispersion, default="deviance")
    tests = Tests(
        estimate,
        df_resid,
        deviance,
        dispersion=dispersion,
        refit=GeneralizedRefit(
            design, model, solved.settings, estimate.coordinates, solution, root
        ),
        pearson=partial(residuals.pearson_statistic, design),
        nested_by="deviance",
    )
    if solved.is_penalised:  # Both models must carry the larger one's penalty.
        note = "Changes in deviance include those in the full model's Firth penalty."
        tests = replace(tests, nested_by="refit", notes=[note])
    elif estimates_theta:  # Each deviance has its own theta.
        tests = replace(tests, nested_by="loglik", notes=["Refits hold theta at its estimate."])
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=report_of(data, solved, warnings),
        nobs=data.nobs,
        df_resid=df_resid,
        deviance=deviance,
        solution=solved,
        sample=sample,
        tests=tests,
        likelihood=Likelihood(
            partial(deviances.log_likelihood, design, residuals, deviance, data.nobs),
            estimate.rank + (estimates_theta or not model.family.fixed_dispersion),
            held={"family": model.family},
        ),
        residuals=residuals,
        influence=Influence(residuals, root, deviance, df_resid, student_df=math.inf),
        scores=ResidualScores(residuals, root),
        predictive=Predictive(model, dispersion),
        glm=GeneralizedLinear(root, dispersion, solved.is_penalised, estimates_theta),
        plots={"convergence": convergence},
    )


def _check_firth(model: ResponseModel, firth: object, algorithm: str) -> None:
    check_choice("firth", firth, (True, False))
    if firth and (not isinstance(model.family, Binomial | Poisson) or model.is_bounded):
        raise GlmkitError(
            "firth=True is for the binomial family with the logit, probit, cloglog or cauchit "
            "link, and the Poisson with the log link; "
            f"not for {model.family.name} with {model.link.name}."
        )
    if firth and algorithm == "newton":
        raise GlmkitError("firth=True steps by the expected information: leave out algorithm=.")


def _read_start(start: Any, design: Design, coordinates: Coordinates | None) -> Floats | None:
    if start is None:
        return None
    names = design.layout.names
    try:
        if isinstance(start, pd.Series):
            start = start.fillna(0)  # Another fit's coefficients, where aliased ones are NaN.
        values = start if isinstance(start, Mapping | pd.Series) else np.array(start, dtype=float)
        (values,) = read_equations(values, None, names).matrix
    except (TypeError, ValueError):
        raise GlmkitError(
            f"start must hold {counted(len(names), 'finite number')}, one for each of "
            f"{listing(names, 10)}; or be a dict of some of them by name."
        ) from None
    working = design.centring.working(values)
    return working if coordinates is None else coordinates.triangle.canonical(working)


def _dispersion(design: Design, mean: LinearPredictor, solution: Solution, df_resid: int) -> float:
    if df_resid <= 0:
        return math.nan
    pearson = Residuals(mean, 1.0).pearson_statistic(design)
    return 0.0 if pearson <= 64 * EPSILON**2 * solution.state.magnitude else pearson / df_resid


def _outcome(
    solved: GeneralizedSolution, coordinates: Coordinates, nobs: int
) -> list[GlmkitWarning]:
    model, solution, found = solved.model, solved.solution, list[GlmkitWarning]()
    if solution.separation is not None:
        found.append(SeparationWarning(_separation(solved, coordinates, nobs)))
    elif not solution.converged:
        found.append(
            ConvergenceWarning(
                f"The fit did not converge in {counted(len(solution.history), 'iteration')}, so "
                "the estimates are not the optimum. Look at `history`; raise max_iter, or try "
                "algorithm='newton' or another link."
            )
        )
    if solution.on_boundary:
        found.append(
            ConvergenceWarning(
                f"The optimum lies on the boundary: with the {model.link.name} link, some fitted "
                f"means are at the end of the {model.family.name} family's range. The estimates "
                "are right, but standard errors and tests are not. Another link avoids this."
            )
        )
    if count := abandoned_rows(solved.design, model, solution.coef, solved.settings.typical):
        found.append(
            DataWarning(
                f"The best fit gives up on {counted(count, 'row')}, with a mean over 1e12 times "
                "the average response. Transform a far-flung predictor, as with log(x), or use "
                "another family or link."
            )
        )
    if solved.theta_se is not None and getattr(model.family, "theta", None) == math.inf:
        found.append(
            DataWarning(
                "The counts are not overdispersed, so theta is infinite and this is the Poisson "
                "fit. Use family='poisson', or 'quasipoisson' if they are underdispersed."
            )
        )
    return found


def _separation(solved: GeneralizedSolution, coordinates: Coordinates, nobs: int) -> str:
    separation = solved.solution.separation
    assert separation is not None
    columns = [j for j in separation.columns if j or not coordinates.has_intercept] or [0]
    terms, names = coordinates.terms_of(columns), [coordinates.names[j] for j in columns]
    cause = listing(terms) + ("" if terms == names else f" (through {listing(names)})")
    family = solved.model.family
    if solved.model.is_proportion:
        kind = "Complete" if separation.rows == nobs else "Quasi-complete"
        effect = f"predicts {counted(separation.rows, 'row')} perfectly"
    else:
        kind, effect = "Zero-count", f"singles out {counted(separation.rows, 'row')} of zeros"
    if terms == ["Intercept"]:
        cause = "the response never varies, so the 'Intercept'"
    firth = (
        "Use firth=True for finite estimates, or drop"
        if isinstance(family, Binomial | Poisson)
        else "Drop"
    )
    return (
        f"{kind} separation: {cause} {effect}. The likelihood has no maximum, so the estimates "
        f"involved are really infinite and their standard errors and Wald tests mean nothing. "
        f"{firth} the term or merge levels."
    )
