"""From a GLM's solution to its fit, with warnings about how it ended."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import (
    ConvergenceWarning,
    DataWarning,
    GlmkitWarning,
    SeparationWarning,
    counted,
    listing,
)
from glmkit.families import Binomial, Poisson
from glmkit.inference.contract import (
    Fitted,
    GeneralizedLinear,
    Likelihood,
    Sample,
)
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Influence, Residuals
from glmkit.inference.sandwich import ResidualScores
from glmkit.inference.tests import Refit, Tests
from glmkit.models.glm import deviances
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.plot import convergence
from glmkit.models.glm.report import GeneralizedSolution, report_of
from glmkit.models.glm.rivals import abandoned_rows
from glmkit.models.glm.solution import Solution
from glmkit.solvers.triangle import EPSILON


def with_abilities(
    solved: GeneralizedSolution,
    estimate: Estimate,
    root: Floats,
    dispersion: float,
    sample: Sample,
    warnings: list[GlmkitWarning],
    mean: LinearPredictor,
    refit: Refit,
) -> Fitted[GeneralizedSolution]:
    """`root` is that of the covariance without the dispersion."""
    data, design, model, solution = sample.data, sample.design, solved.model, solved.solution
    estimates_theta = solved.theta_se is not None
    rank = root.shape[1] + (mean.absorbed.rank if mean.absorbed else 0)
    df_resid = data.nobs - rank
    deviance = max(solution.state.deviance, 0.0)
    if solved.is_penalised or solution.on_boundary:
        deviance = GlmObjective(design, model).deviance(solution.coef)
    residuals = Residuals(mean, dispersion, default="deviance")
    tests = Tests(
        estimate,
        df_resid,
        deviance,
        dispersion=dispersion,
        refit=refit,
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
            rank + (estimates_theta or not model.family.fixed_dispersion),
            held={"family": model.family},
        ),
        residuals=residuals,
        influence=Influence(residuals, root, deviance, df_resid, student_df=math.inf),
        scores=ResidualScores(residuals, root),
        predictive=Predictive(model, dispersion),
        glm=GeneralizedLinear(root, dispersion, solved.is_penalised, estimates_theta),
        plots={"convergence": convergence},
    )


def dispersion(design: Design, mean: LinearPredictor, solution: Solution, df_resid: int) -> float:
    if df_resid <= 0:
        return math.nan
    pearson = Residuals(mean, 1.0).pearson_statistic(design)
    return 0.0 if pearson <= 64 * EPSILON**2 * solution.state.magnitude else pearson / df_resid


def outcome(
    solved: GeneralizedSolution, coordinates: Coordinates, nobs: int
) -> list[GlmkitWarning]:
    model, solution, found = solved.model, solved.solution, list[GlmkitWarning]()
    if solution.separation is not None:
        found.append(SeparationWarning(_separation(solved, coordinates, nobs)))
    elif not solution.converged:
        remedy = "C() in place of the bar" if solved.has_effects else "algorithm='newton'"
        found.append(
            ConvergenceWarning(
                f"The fit did not converge in {counted(len(solution.history), 'iteration')}, so "
                "the estimates are not the optimum. Look at `history`; raise max_iter, or try "
                f"{remedy} or another link."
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
    typical = solved.settings.typical
    if not solved.has_effects and (
        count := abandoned_rows(solved.design, model, solution.coef, typical)
    ):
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
