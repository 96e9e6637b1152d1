"""Nonlinear regression: y = f(x; parameters) + error, by least squares."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from glmkit.design.design import Design
from glmkit.errors import (
    FitError,
    FormulaError,
    check_count,
    counted,
    listing,
)
from glmkit.families.response_model import NORMAL_IDENTITY
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.formula.parsing.formula import sides
from glmkit.formula.parsing.formulaic_objects import formula_text, is_formula
from glmkit.inference import refit, report
from glmkit.inference.contract import Fitted, Likelihood, Resampling, Sample, kept, need
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictive import Predictive
from glmkit.inference.residuals import Influence, Residuals
from glmkit.inference.sandwich import ResidualScores
from glmkit.inference.tests import Tests
from glmkit.models.common import describe, dispersion_warnings
from glmkit.models.linear.fit import normal_loglik
from glmkit.models.nonlinear.curve import Curve, CurvePredictor
from glmkit.models.nonlinear.formula import (
    NonlinearFormula,
    names_in,
    read_formula,
    with_dots_filled,
)
from glmkit.models.nonlinear.refit import CurveRefit, embed
from glmkit.models.nonlinear.report import (
    check_identified,
    facts,
    glance,
    residual_sd,
    search_warnings,
    statistics,
)
from glmkit.models.nonlinear.self_starting import MODELS
from glmkit.models.nonlinear.solver import Problem
from glmkit.models.nonlinear.start import (
    by_name,
    first_point,
    parameter_of,
    read_bounds,
)
from glmkit.prepare import frame_of, prepare
from glmkit.solvers.subspace import Subspace


def nls(
    formula: Any,
    data: Any,
    start: Any = None,
    *,
    bounds: Any = None,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    missing: str = "drop",
    max_iter: int = 2000,
) -> NonlinearFit:
    """Fit a mean that is nonlinear in its parameters, by least squares.

    Args:
        formula: Such as "rate ~ Vm * conc / (K + conc)". The right side is arithmetic, and
            `Vm[group]` is a parameter with a value for each level.
        data: As for `lm`.
        start: A first guess for each parameter, by name. Those of `SSlogis`, `SSfpl`, `SSmicmen`,
            `SSasymp` and `SSgompertz` need none.
        bounds: A pair (lower, upper) for any parameters, by name, with None for no limit.
        weights: Precision weights.
        freq: How many times each row counts.
        offset: A known part of the mean.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        max_iter: The most steps in one search.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.nls("dist ~ a * speed^b", gk.datasets.load("cars"), start=dict(a=1, b=1))
        >>> fit.coef.round(3).to_dict()
        {'a': 0.59, 'b': 1.549}
    """
    if is_formula(data) and not is_formula(formula):
        formula, data = data, formula
    start = by_name("start", start)
    parsed = read_formula(_as_text(formula), frame_of(data).names, _started(start))
    prepared = prepare(
        parsed.inputs,
        data,
        weights=weights,
        freq=freq,
        offset=offset,
        subset=subset,
        missing=missing,
    )
    fitted = fit_nonlinear(parsed, prepared, start=start, bounds=bounds, max_iter=max_iter)
    return NonlinearFit(report.emit_warnings(fitted))


class NonlinearFit(Fit[CurveRefit]):
    """What `nls` returns."""

    @property
    def sigma(self) -> float:
        """The residual standard deviation, on `df_resid` degrees of freedom."""
        return residual_sd(self._fitted)

    @property
    @kept
    def converged(self) -> bool:
        """Whether the search reached a minimum."""
        return self._fitted.solution.solution.converged

    @property
    @kept
    def n_iter(self) -> int:
        """The number of steps that it tried."""
        return self._fitted.solution.solution.n_iter

    def model_matrix(self) -> pd.DataFrame:
        """The mean's derivatives by each parameter, which stand where a linear model has X."""
        return self._fitted.design.per_row(self._fitted.predictor.gradient, list(self._names))

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Fit again with changes. A robust covariance carries over.

        Args:
            formula: A new formula, in which `.` stands for that side of this one: ". ~ . + c".
            **options: New values for any arguments of `nls`. `start` need hold only the
                parameters that are new or that should start elsewhere.
        """
        if options.get("contrasts") is not None:
            raise FitError("nls() has no contrasts. Write a[group] for a value for each level.")
        fitted, sample = self._fitted, need(self._fitted.sample)
        text = self.formula
        if formula is not None:
            text = with_dots_filled(_as_text(formula), text)
        used, given = names_in(sides(text)[1]), by_name("start", options.get("start"))
        kept = {
            option: {k: v for k, v in sample.options[option].items() if parameter_of(k) in used}
            for option in ("start", "bounds")
        }
        start = {k: v for k, v in kept["start"].items() if parameter_of(k) not in given} | given
        options = {"bounds": kept["bounds"], **options, "start": start}
        if formula is None and set(_started(start)) <= set(fitted.solution.problem.curve.positions):
            return super().update(**options)
        columns = frame_of(options["data"]).names if "data" in options else sample.data.column_names
        # Parameters that found their own start carry their estimates into a formula that can't.
        curve = fitted.solution.problem.curve
        for name, places in curve.positions.items():
            if name in used and name not in _started(start) and not _self_starts(text):
                start[name] = float(fitted.estimate.coef[list(places)].mean())
        order = [name for name in curve.positions if name in _started(start)]
        parsed = read_formula(text, columns, list(dict.fromkeys([*order, *_started(start)])))
        changed = replace(fitted, sample=replace(sample, estimator=partial(fit_nonlinear, parsed)))
        return type(self)(report.emit_warnings(refit.update(changed, parsed.inputs, options)))


def _as_text(formula: Any) -> str:
    if is_formula(formula) and not isinstance(formula, str):
        raise FormulaError("A Formula object holds terms, not arithmetic. Give nls() the text.")
    return formula_text(formula)


def _self_starts(text: str) -> bool:
    return any(name in MODELS for name in names_in(sides(text)[1]))


def _started(start: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(map(parameter_of, start)))


def fit_nonlinear(formula: NonlinearFormula, data: ModelData, **options: Any) -> Fitted[CurveRefit]:
    """`data` has the rows of `formula.inputs`."""
    data.recipe.response.check_numeric("nls()")
    options |= {name: by_name(name, options[name]) for name in ("start", "bounds")}
    curve = Curve.of(formula.root, formula.parameters, data.recipe)
    width, df = len(curve.names), data.nobs - len(curve.names)
    if data.rows.count < width:
        raise FitError(
            f"{counted(data.rows.count, 'row')} can't determine the {width} parameters "
            f"{listing(curve.names)}. Add rows, or fix some parameters at known values."
        )
    bounds, max_iter = (
        read_bounds(curve, options["bounds"]),
        check_count("max_iter", options["max_iter"]),
    )
    problem = Problem(curve, data.rows, bounds, Subspace.whole(width), max_iter)
    design = Design.of(data.recipe.layout, data.rows)
    with design.running("nls"):
        solution = problem.solve_from_guess(first_point(formula, problem, options["start"]))
    point = solution.point
    check_identified(problem, solution)
    rss = point.rss if df and math.sqrt(point.rss) > point.rounding else 0.0
    dispersion = rss / df if df else math.nan
    upper = point.gradient[:-1] * np.sign(point.gradient.diagonal())[:, None]
    with np.errstate(all="ignore"):
        coordinates = Coordinates.uncentred(curve.names, (), upper, data.nobs)
    root = coordinates.whitening
    estimate = Estimate(coordinates, point.coef, math.sqrt(dispersion) * root, df)
    mean = CurvePredictor(design, NORMAL_IDENTITY, point.coef, curve)
    residuals, refits = Residuals(mean, dispersion), CurveRefit(problem, solution)
    about = describe(
        data,
        "Nonlinear least squares",
        kind="a nonlinear least-squares fit",
        facts=facts(formula, problem),
        statistics=statistics,
        glance=glance,
        warnings=[*search_warnings(problem, solution), *dispersion_warnings(df, not rss)],
    )
    weighted = design if "weights" in data.sources else None
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=replace(about, formula=formula.text),
        nobs=data.nobs,
        df_resid=df,
        deviance=rss,
        solution=refits,
        sample=Sample(
            data,
            design,
            partial(fit_nonlinear, formula),
            options,
            resampling=Resampling(takes_start=True),
        ),
        tests=Tests(
            estimate,
            df,
            rss,
            dispersion=dispersion,
            refit=refits,
            is_least_squares=True,
            nested_by="deviance",
            embed=embed,
        ),
        likelihood=Likelihood(partial(normal_loglik, rss, data.nobs, weighted), width + 1),
        residuals=residuals,
        influence=Influence(residuals, root, rss, df, student_df=df - 1),
        scores=ResidualScores(residuals, root),
        predictive=Predictive(NORMAL_IDENTITY, dispersion),
    )
