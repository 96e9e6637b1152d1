"""From checked data and `glm()`'s options to a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import (
    GlmkitError,
    RankWarning,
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
    Resampling,
    Sample,
)
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.equations import read_equations
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import LinearPredictor
from glmkit.models.absorbed.report import absorbs
from glmkit.models.common import constraint_option, dispersion_warnings, read_constraint
from glmkit.models.glm import abilities
from glmkit.models.glm.absorbed import fit_absorbed
from glmkit.models.glm.irls import fit_glm
from glmkit.models.glm.refit import GeneralizedRefit
from glmkit.models.glm.report import GeneralizedSolution
from glmkit.models.glm.response import check_response
from glmkit.models.glm.reweighted import Reweighted
from glmkit.models.glm.solution import ALGORITHMS, Settings, covariance_root
from glmkit.models.glm.theta import fit_negative_binomial
from glmkit.solvers.factorise import find_rank
from glmkit.solvers.subspace import Subspace


def fit_generalized(data: ModelData, **options: Any) -> Fitted[GeneralizedSolution]:
    model, firth = resolve(options["family"], options["link"]), options["firth"]
    check_choice("algorithm", options["algorithm"], ALGORITHMS)
    max_iter, tol = check_count("max_iter", options["max_iter"]), options["tol"]
    check_fraction("tol", tol)
    _check_firth(model, firth, options["algorithm"])
    data = data.unfiltered or data
    if absorbs(data):
        return fit_absorbed(data, model, fit_generalized, options)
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
            dispersion, df = abilities.dispersion(design, mean, solution, df_resid), df_resid
            warnings += dispersion_warnings(df_resid, not dispersion)

    if coordinates is None:
        coordinates = Coordinates.of(design, solution.triangle, solution.total_weight)
    estimate = Estimate(coordinates, solution.coef, math.sqrt(dispersion) * root, df, constraint)
    solved = GeneralizedSolution(
        design, model, settings, solution, theta_se, data.recipe.has_offset
    )
    warnings = [
        *coordinates.warnings(),
        *warnings,
        *abilities.outcome(solved, coordinates, data.nobs),
    ]
    if solution.is_regular and np.isnan(root).any():
        message = (
            "The standard errors are NaN: some combination of coefficients rests only on rows "
            "whose means are at an end of the family's range, to rounding. Look for outlying "
            "predictors in a small baseline level, and merge that level or drop those rows."
        )
        warnings.append(RankWarning(message))
    options |= {"start": None, "constraints": constraint_option(constraint)}
    # From a warm start, a refit would miss a better optimum if there can be several.
    is_single = model.is_concave and solution.is_regular
    is_plain = is_single and not firth and theta_se is None
    resampling = Resampling(solver=Reweighted if is_plain else None, takes_start=is_single)
    sample = Sample(data, design, fit_generalized, options, resampling=resampling)
    refit = GeneralizedRefit(design, model, settings, coordinates, solution, root)
    return abilities.with_abilities(
        solved, estimate, root, dispersion, sample, warnings, mean, refit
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
