"""How nearly dependent the predictors are: VIFs, eigenvalues and the standardised model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit.analysis.requirements import caveats, check_fit, is_least_squares
from glmkit.analysis.triangles import (
    dependencies,
    original_factor,
    prior_triangle,
    weighted_triangle,
)
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.errors import FitError, listing
from glmkit.families import QuasiBinomial
from glmkit.fit import Fit
from glmkit.inference import report as reporting
from glmkit.models.glm.fit import GeneralizedLinearFit
from glmkit.models.linear.fit import LinearFit
from glmkit.solvers.triangle import Triangle, invert_upper, upper_factor
from glmkit.tables import Table, format_number

_LARGE_RATIO = 100  # The textbooks' threshold for moderate collinearity.
_SMALL_LOADING = 0.1  # Of the largest.
_MOST_EQUATIONS, _MOST_NAMES = 5, 6


def vif(fit: Fit[Any]) -> Table:
    """Variance inflation factors, generalised to terms of several columns as in `car::vif`.

    A GLM's come from its design under the working weights.

    Returns:
        A row for each term but the intercept: `vif` and `df`.
    """
    triangle, notes = _examined(fit, "vif")
    layout = fit._estimate.coordinates.layout
    if len(triangle.aliased):
        raise FitError(
            f"The VIF is infinite for {listing(layout.terms_of(triangle.aliased))}: aliased with "
            "other terms. collinearity(fit) names the dependencies; drop a term from each."
        )
    first = int(layout.has_intercept)
    centred = _centred(fit, triangle)
    unit = centred / np.linalg.norm(centred, axis=0)
    inverse = invert_upper(unit)
    rows = {}
    for term, span in zip(layout.terms[first:], layout.spans[first:], strict=True):
        own = slice(span.start - first, span.stop - first)
        # det(C_jj) det((C^-1)_jj), for the correlation matrix C = unit' unit.
        log_vif = _log_determinant(unit[:, own]) + _log_determinant(inverse[own].T)
        with np.errstate(over="ignore"):
            rows[term.name] = (max(float(np.exp(log_vif)), 1.0), len(span))
    if any(df > 1 for _, df in rows.values()):
        notes.insert(0, "To compare terms of different df, take vif^(1/df).")
    return Table(
        list(rows.values()),
        list(rows),
        ["vif", "df"],
        title="Variance inflation factors",
        notes=notes,
    )


def collinearity(fit: Fit[Any]) -> Table:
    """The eigenvalues of the predictors' correlation matrix, and the near-dependencies by name.

    Returns:
        A row for each eigenvalue, largest first: `eigenvalue`; `ratio`, the largest over this one;
        and for `lm` and `glm`, `variance`, its part in the total variance of the unit-length
        model's coefficients. The notes give the condition number, the determinant, the total
        variance, and an equation for each ratio of 100 or more.
    """
    triangle, notes = _examined(fit, "collinearity")
    names, eigenvalues, vectors, constant = _spectrum(fit, triangle)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"eigenvalue": eigenvalues, "ratio": eigenvalues[0] / eigenvalues}
        if isinstance(fit, LinearFit | GeneralizedLinearFit):
            columns["variance"] = _unit_dispersion(fit) / eigenvalues
    with np.errstate(divide="ignore", under="ignore"):
        determinant = float(np.exp(np.log(eigenvalues).sum()))
    figures = [
        f"Condition number {format_number(columns['ratio'][-1])}",
        f"determinant {format_number(determinant)}",
    ]
    if "variance" in columns:
        figures.append(f"total variance {format_number(columns['variance'].sum())}")
    remarks = [", ".join(figures) + "."]
    weak = np.flatnonzero(columns["ratio"] >= _LARGE_RATIO)[::-1]
    for place in weak[:_MOST_EQUATIONS]:
        size = "nearly" if eigenvalues[place] else "exactly"
        remarks.append(f"{place + 1}: {_combination(vectors[:, place], names)} is {size} 0.")
    if len(weak) > _MOST_EQUATIONS:
        remarks.append(f"And {len(weak) - _MOST_EQUATIONS:,} more dependencies.")
    remarks.append(
        "The equations are in unit-length columns, with small loadings left out."
        if len(weak)
        else f"No near-dependencies: every ratio is below {_LARGE_RATIO}."
    )
    if constant:
        remarks.append(f"Left out as constant: {listing(constant)}.")
    index = pd.RangeIndex(1, len(names) + 1, name="component")
    return Table(columns, index, title="Collinearity", notes=[*remarks, *notes])


def standardized(fit: Fit[Any]) -> Table:
    """The coefficients with the response and each column centred and scaled to unit length.

    They are the usual beta weights. A GLM's response can't be scaled, so its coefficients are
    given for one standard deviation of each column, on the link scale.

    Returns:
        A row for each coefficient but the intercept: `estimate` and `se`.
    """
    _check_predictors(fit, "standardized")
    if not fit._estimate.coordinates.layout.has_intercept:
        raise FitError(
            "standardized() centres the variables, which would change a model without an "
            "intercept. Refit with one."
        )
    triangle = prior_triangle(fit)
    lengths = np.linalg.norm(_centred(fit, triangle), axis=0)
    if isinstance(fit, GeneralizedLinearFit) and not is_least_squares(fit):
        total = float(triangle.norms[0] ** 2)
        count = max(total, fit.nobs) if isinstance(fit.family, QuasiBinomial) else fit.nobs
        squares, unit = total * (count - 1) / count, f"on the {fit.link.name} scale"
    else:
        squares, unit = _response_squares(fit), "in standard deviations of the response"
    if not squares > 0:
        raise FitError("The response is constant, so it can't be scaled to unit length.")
    scale, estimate = lengths / math.sqrt(squares), fit._estimate
    return Table(
        {"estimate": estimate.coef[1:] * scale, "se": estimate.se[1:] * scale},
        fit._names()[1:],
        title="Standardised coefficients",
        notes=[
            f"The change for one standard deviation of a column, {unit}.",
            *reporting.caveats(fit),
        ],
    )


def _check_predictors(fit: Fit[Any], caller: str) -> None:
    check_fit(fit, caller)
    layout = fit._estimate.coordinates.layout
    if layout.width == layout.has_intercept:
        raise FitError(f"{caller}() needs a model with at least one predictor.")


def _examined(fit: Fit[Any], caller: str) -> tuple[Triangle, list[str]]:
    """The factor whose collinearity is measured, and the notes that say which it is."""
    _check_predictors(fit, caller)
    if fit._estimate.constraint is not None:
        raise FitError(
            f"{caller}() describes the variances of free coefficients, and constraints change "
            "those. Call it on fit.update(constraints=None)."
        )
    notes = []
    if not fit._estimate.coordinates.layout.has_intercept:
        notes.append("Without an intercept the columns aren't centred, so their means count too.")
    if not isinstance(fit, LinearFit | GeneralizedLinearFit):
        notes.append("These describe the design as least squares would see it.")
    elif not is_least_squares(fit):
        notes.append("The design is weighted by the fit's working weights.")
    return weighted_triangle(fit), notes + caveats(fit)


def _centred(fit: Fit[Any], triangle: Triangle) -> Floats:
    """The factor of the centred columns: the intercept's row holds just their means."""
    coordinates = fit._estimate.coordinates
    first = int(coordinates.layout.has_intercept)
    return original_factor(triangle, coordinates.centring)[first:, first:]


def _log_determinant(columns: Floats) -> float:
    """Of columns' columns, without forming that product."""
    return 2 * float(np.log(np.abs(upper_factor(columns).diagonal())).sum())


def _spectrum(fit: Fit[Any], triangle: Triangle) -> tuple[list[str], Floats, Floats, list[str]]:
    """The varying columns' names, eigenvalues and vectors, and the constant columns' names."""
    coordinates = fit._estimate.coordinates
    first = int(coordinates.layout.has_intercept)
    names, centred = np.array(coordinates.names[first:], dtype=object), _centred(fit, triangle)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 0
    if not varies.any():
        raise FitError(f"Every predictor is constant in these rows: {listing(names)}.")
    _, values, right = linalg.svd(centred[:, varies] / lengths[varies], full_matrices=False)
    # Each aliased column's own dependency says more than an arbitrary basis of them all.
    exact = coordinates.centring.original(dependencies(triangle))[first:] * lengths[:, None]
    exact = exact[np.ix_(varies, varies[triangle.aliased - first])]
    vectors = np.hstack([right.T, exact / np.linalg.norm(exact, axis=0)])
    eigenvalues = np.append(values**2, np.zeros(exact.shape[1]))
    return list(names[varies]), eigenvalues, vectors, list(names[~varies])


def _combination(loadings: Floats, names: Sequence[str]) -> str:
    sizes = np.abs(loadings)
    # Rounded, so that equal loadings keep the columns' order on any machine.
    order = np.argsort(-sizes.round(9), kind="stable")
    order = order[sizes[order] >= _SMALL_LOADING * sizes.max()]
    signs = np.where(loadings * loadings[order[0]] < 0, "-", "+")
    parts = [f"{signs[j]} {sizes[j]:.2f} {names[j]}" for j in order[:_MOST_NAMES]]
    return " ".join(parts + ["+ ..."] * (len(order) > _MOST_NAMES)).removeprefix("+ ")


def _unit_dispersion(fit: LinearFit | GeneralizedLinearFit) -> float:
    """The dispersion of the unit-length model."""
    if not is_least_squares(fit):
        return fit._classical.dispersion
    return fit._classical.dispersion / (_response_squares(fit) or math.nan)


def _response_squares(fit: Fit[Any]) -> float:
    """The weighted squares of the response less its offset, centred if there is an intercept."""
    if isinstance(fit, LinearFit):
        return fit._explained + fit._solved.free_rss
    design, coordinates = fit._design, fit._estimate.coordinates

    def moments(centre: float) -> Floats:
        def summarise(block: Block) -> Floats:
            gap = (block.y if block.offset is None else block.y - block.offset) - centre
            return np.array([block.weighted(gap**power).sum() for power in range(3)])

        return design.sum(summarise)

    weight, total, squares = moments(coordinates.centring.level * coordinates.layout.has_intercept)
    if not coordinates.layout.has_intercept:
        return float(squares)
    return float(squares and moments(coordinates.centring.level + total / weight)[2])
