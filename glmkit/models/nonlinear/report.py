"""What a nonlinear fit says about its search and its result."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from glmkit.errors import (
    ConvergenceWarning,
    FitError,
    GlmkitWarning,
    counted,
    listing,
)
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Lines
from glmkit.models.nonlinear.corners import switches
from glmkit.models.nonlinear.curve import Curve, Parameter
from glmkit.models.nonlinear.formula import (
    NonlinearFormula,
)
from glmkit.models.nonlinear.refit import CurveRefit
from glmkit.models.nonlinear.solver import Bounds, Problem, Solution
from glmkit.models.nonlinear.start import (
    values_text,
)
from glmkit.tables import format_number


def check_identified(problem: Problem, solution: Solution) -> None:
    curve, point = problem.curve, solution.point
    if not (loose := problem.undetermined(point)).any():
        return
    names = [curve.names[j] for j in np.flatnonzero(loose)]
    effect = "it has no effect on" if len(names) == 1 else "they can change without changing"
    corners = (
        " A break needs two distinct rows on each side, so start it among them. The place of a "
        "jump has no derivative: compare fits with it fixed at several numbers."
    )
    raise FitError(
        f"The data don't determine {listing(names)}: where the search ended "
        f"({values_text(curve, point.coef, loose)}), {effect} the fitted values. If the formula "
        "has a parameter too many, as a * b * x has, drop one or fix it at a number. If they ran "
        "off, the data don't show that part of the curve: try a simpler one, or another start."
        + (corners if switches(curve) else "")
    )


def search_warnings(problem: Problem, solution: Solution) -> list[GlmkitWarning]:
    curve, point = problem.curve, solution.point
    warnings: list[GlmkitWarning] = []
    if not solution.converged:
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.abs(solution.step / point.coef))
        moving = values_text(curve, point.coef, change >= min(change.max() / 10, 0.1))
        limit = "raise max_iter, " if solution.n_iter >= problem.max_iter else ""
        warnings.append(
            ConvergenceWarning(
                f"The search did not converge in {counted(solution.n_iter, 'step')}, with {moving} "
                f"still unsettled. Try another start, {limit}or set bounds. A parameter that keeps "
                "growing means that the data don't show that part of the curve."
            )
        )
    elif len(curve.linear) < len(curve.names) and point.rss > 2 * _spread(problem) > 0:
        warnings.append(
            ConvergenceWarning(
                f"At {values_text(curve, point.coef)}, the curve fits far worse than a "
                "constant does. That is probably a false minimum: look at plot('fit'), and try "
                "another start or set bounds."
            )
        )
    if (reached := problem.bounds.reached(point.coef)).any():
        warnings.append(
            ConvergenceWarning(
                f"The estimate is on a bound: {values_text(curve, point.coef, reached)}. Standard "
                "errors and tests ignore that. Use confint(method='profile'), which respects "
                "bounds, or write the value in the formula."
            )
        )
    return warnings


def _spread(problem: Problem) -> float:
    """The sum of squares that a constant leaves, or 0 if it fits exactly."""
    level = Curve(Parameter("level"), ("level",), {"level": (0,)}, (), ())
    free = Bounds(np.array([-math.inf]), np.array([math.inf]))
    point = replace(problem, curve=level, bounds=free).at(np.zeros(1))
    left = abs(float(point.residuals[-1]))
    return left**2 if left > 100 * point.rounding else 0.0


def facts(formula: NonlinearFormula, problem: Problem) -> Lines:
    limits = zip(problem.curve.names, *problem.bounds, strict=True)
    bounded = [
        (f"{low:g} <= " if low > -math.inf else "")
        + name
        + (f" <= {high:g}" if high < math.inf else "")
        for name, low, high in limits
        if low > -math.inf or high < math.inf
    ]
    lines = [
        (
            "Constants",
            ", ".join(f"{name} = {value:g}" for name, value in formula.constants.items()),
        ),
        ("Bounds", ", ".join(bounded)),
        ("Derivatives", "" if problem.curve.has_exact_gradient else "by finite differences"),
    ]
    return [(label, text) for label, text in lines if text]


def residual_sd(fitted: Fitted[CurveRefit]) -> float:
    return math.sqrt(fitted.deviance / fitted.df_resid) if fitted.df_resid else math.nan


def glance(fitted: Fitted[CurveRefit]) -> dict[str, Any]:
    return {
        "sigma": residual_sd(fitted),
        "deviance": fitted.deviance,
        **report.criteria(fitted),
        "converged": fitted.solution.solution.converged,
    }


def statistics(fitted: Fitted[CurveRefit]) -> Lines:
    solution = fitted.solution.solution
    return [
        ("Residual SD", f"{format_number(residual_sd(fitted))} on {fitted.df_resid:,} df"),
        *report.usual_lines(fitted),
        report.iterations_line(solution.n_iter, solution.converged),
    ]
