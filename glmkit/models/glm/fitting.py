"""From checked data and `glm()`'s options to a solution, with warnings about how it ended."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.design.layout import Layout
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
from glmkit.families import Binomial, NegativeBinomial, Poisson, QuasiBinomial
from glmkit.families.response_model import ResponseModel, resolve
from glmkit.formula import ModelData
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.equations import read_equations
from glmkit.inference.estimate import Estimate
from glmkit.inference.residuals import Rowwise
from glmkit.models.common import Parts, constraint_option, dispersion_warnings, read_constraint
from glmkit.models.glm import deviances
from glmkit.models.glm.irls import fit_glm
from glmkit.models.glm.response import check_response
from glmkit.models.glm.solution import ALGORITHMS, Settings, Solution, covariance_root
from glmkit.models.glm.theta import fit_negative_binomial
from glmkit.solvers.factorise import find_rank
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON


@dataclass(frozen=True, eq=False)
class GeneralizedSolution:
    """A GLM's estimate, and what a refit needs.

    Attributes:
        estimate: With the model's own covariance.
        root: A root of that covariance without the dispersion.
        theta_se: None unless a negative binomial's theta was estimated.
    """

    estimate: Estimate
    root: Floats
    dispersion: float
    model: ResponseModel
    settings: Settings
    solution: Solution
    theta_se: float | None


def fit_generalized(
    data: ModelData, layout: Layout, **options: Any
) -> tuple[Parts, GeneralizedSolution]:
    model, firth = resolve(options["family"], options["link"]), options["firth"]
    check_choice("algorithm", options["algorithm"], ALGORITHMS)
    max_iter, tol = check_count("max_iter", options["max_iter"]), options["tol"]
    check_fraction("tol", tol)
    _check_firth(model, firth, options["algorithm"])
    design = Design.of(layout, data.rows)

    with design.running("glm"):
        typical, total_weight, warnings = check_response(data, design, model)
        space, coordinates, constraint = Subspace.whole(design.width), None, None
        if firth or options["constraints"] is not None:
            coordinates = Coordinates(layout, design.centring, find_rank(design), total_weight)
            constraint, space = (
                read_constraint(options["constraints"], coordinates),
                coordinates.space,
            )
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
        dispersion, df = 1.0, math.inf
        if not model.family.fixed_dispersion:
            dispersion, df = _dispersion(design, model, solution, df_resid), df_resid
            warnings += dispersion_warnings(df_resid, not dispersion)

    if coordinates is None:
        coordinates = Coordinates(layout, design.centring, solution.triangle, solution.total_weight)
    estimate = Estimate(coordinates, solution.coef, math.sqrt(dispersion) * root, df, constraint)
    solved = GeneralizedSolution(estimate, root, dispersion, model, settings, solution, theta_se)
    warnings = [*data.warnings, *coordinates.warnings(), *warnings, *_outcome(solved, data.nobs)]
    options |= {"start": None, "constraints": constraint_option(constraint)}
    return Parts(data, design, estimate, options, tuple(warnings)), solved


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


def _dispersion(design: Design, model: ResponseModel, solution: Solution, df_resid: int) -> float:
    if df_resid <= 0:
        return math.nan
    rowwise = Rowwise(design.storage, model, solution.coef, np.empty((0, 0)), 1.0, 0.0, df_resid)
    pearson = deviances.pearson(design, rowwise)
    return 0.0 if pearson <= 64 * EPSILON**2 * solution.state.magnitude else pearson / df_resid


def _outcome(solved: GeneralizedSolution, nobs: int) -> list[GlmkitWarning]:
    model, solution, found = solved.model, solved.solution, list[GlmkitWarning]()
    if solution.separation is not None:
        found.append(SeparationWarning(_separation(solved, nobs)))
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
    if solved.theta_se is not None and getattr(model.family, "theta", None) == math.inf:
        found.append(
            DataWarning(
                "The counts are not overdispersed, so theta is infinite and this is the Poisson "
                "fit. Use family='poisson', or 'quasipoisson' if they are underdispersed."
            )
        )
    return found


def _separation(solved: GeneralizedSolution, nobs: int) -> str:
    separation, layout = solved.solution.separation, solved.estimate.coordinates.layout
    assert separation is not None
    columns = [j for j in separation.columns if j or not layout.has_intercept] or [0]
    terms, names = layout.terms_of(columns), [layout.names[j] for j in columns]
    cause = listing(terms) + ("" if terms == names else f" (through {listing(names)})")
    family = solved.model.family
    if isinstance(family, QuasiBinomial):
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
