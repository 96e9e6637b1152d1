"""How nearly dependent the predictors are: VIFs, eigenvalues and the standardised model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit.analysis.requirements import check_not_absorbed, unsuited
from glmkit.analysis.triangles import (
    dependencies,
    original_factor,
    prior_triangle,
    weighted_triangle,
)
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.errors import FitError, listing
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.report import table_notes
from glmkit.solvers.triangle import Triangle, invert_upper, upper_factor
from glmkit.tables import Table, format_number

_LARGE_RATIO = 100  # The textbooks' threshold for moderate collinearity.
_SMALL_LOADING = 0.1  # Of the largest.
_MOST_EQUATIONS, _MOST_NAMES = 5, 6


def vif(fit: FitBase[Any]) -> Table:
    """Variance inflation factors, generalised to terms of several columns as in `car::vif`.

    A GLM's come from its design under the working weights.

    Returns:
        A row for each term but the intercept: `vif` and `df`.
    """
    fitted = contract_of(fit, "vif")
    triangle, notes = _examined(fitted, "vif")
    coordinates = fitted.estimate.coordinates
    if len(triangle.aliased):
        raise FitError(
            f"The VIF is infinite for {listing(coordinates.terms_of(triangle.aliased))}: "
            "aliased with other terms. collinearity(fit) names the dependencies; drop a term from "
            "each."
        )
    first = int(coordinates.has_intercept)
    centred = _centred(fitted, triangle)
    unit = centred / np.linalg.norm(centred, axis=0)
    inverse = invert_upper(unit)
    rows = {}
    for term in coordinates.tested_terms:
        own = np.array(term.columns) - first
        # det(C_jj) det((C^-1)_jj), for the correlation matrix C = unit' unit.
        log_vif = _log_determinant(unit[:, own]) + _log_determinant(inverse[own].T)
        with np.errstate(over="ignore"):
            rows[term.name] = (max(float(np.exp(log_vif)), 1.0), len(own))
    if any(df > 1 for _, df in rows.values()):
        notes.insert(0, "To compare terms of different df, take vif^(1/df).")
    return Table(
        list(rows.values()),
        list(rows),
        ["vif", "df"],
        title="Variance inflation factors",
        notes=notes,
    )


class CollinearityTable(Table):
    """What `collinearity` returns: a row for each eigenvalue."""

    _metadata: ClassVar[list[str]] = [*Table._metadata, "_vectors", "_canonical"]
    _vectors: pd.DataFrame | None = None
    _canonical: pd.DataFrame | None = None

    @property
    def eigenvectors(self) -> Table:
        """A column for each component, of unit length and with its largest loading positive."""
        return Table(self._vectors, title="Eigenvectors of the correlation matrix")

    @property
    def canonical(self) -> Table:
        """The unit-length model's coefficients along the eigenvectors: `estimate` and `se`.

        For `lm` they are uncorrelated, and `eigenvectors` times them is `standardized`. A GLM's
        response isn't scaled. They are NaN where the eigenvalue is 0.
        """
        return Table(self._canonical, title="Canonical form")


def collinearity(fit: FitBase[Any]) -> CollinearityTable:
    """The eigenvalues of the predictors' correlation matrix, and the near-dependencies by name.

    Returns:
        A row for each eigenvalue, largest first: `eigenvalue`; `ratio`, the largest over this one;
        and for `lm` and `glm`, `variance`, its part in the total variance of the unit-length
        model's coefficients. The notes give the condition number, the determinant, the total
        variance, and an equation for each ratio of 100 or more. It also has `eigenvectors` and
        the `canonical` form.
    """
    fitted = contract_of(fit, "collinearity")
    triangle, notes = _examined(fitted, "collinearity")
    names, eigenvalues, vectors, constant = _spectrum(fitted, triangle)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"eigenvalue": eigenvalues, "ratio": eigenvalues[0] / eigenvalues}
        if fitted.glm:
            columns["variance"] = _unit_dispersion(fitted) / eigenvalues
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
    table = CollinearityTable(columns, index, title="Collinearity", notes=[*remarks, *notes])
    largest = np.abs(vectors).round(9).argmax(axis=0)
    vectors = vectors * np.sign(vectors[largest, np.arange(len(names))])
    table._vectors = pd.DataFrame(vectors, names, index)
    canonical = pd.DataFrame(_canonical(fitted, triangle, vectors), index, ["estimate", "se"])
    table._canonical = canonical.mask(pd.Series(eigenvalues == 0, index), axis=0)
    return table


def _canonical(fitted: Fitted[Any], triangle: Triangle, vectors: Floats) -> Floats:
    """A row for each vector: the unit-length slopes' part along it, and its standard error."""
    estimate, lengths = fitted.estimate, np.linalg.norm(_centred(fitted, triangle), axis=0)
    scale = (math.sqrt(_response_squares(fitted)) or math.nan) if _scales_response(fitted) else 1.0
    varies = np.flatnonzero(lengths > 0)
    rows = np.zeros((vectors.shape[1], len(estimate.coordinates.names)))
    rows[:, varies + estimate.coordinates.has_intercept] = vectors.T * lengths[varies] / scale
    return np.column_stack(estimate.combine(rows))


def standardized(fit: FitBase[Any]) -> Table:
    """The coefficients with the response and each column centred and scaled to unit length.

    They are the usual beta weights. A GLM's response can't be scaled, so its coefficients are
    given for one standard deviation of each column, on the link scale.

    Returns:
        A row for each coefficient but the intercept: `estimate` and `se`.
    """
    fitted = contract_of(fit, "standardized")
    _check_predictors(fitted, "standardized")
    check_not_absorbed(fitted, "standardized", "Put scale() around its variables instead. ")
    if not fitted.estimate.coordinates.has_intercept:
        raise FitError(
            "standardized() centres the variables, which would change a model without an "
            "intercept. Refit with one."
        )
    triangle = prior_triangle(fitted)
    lengths = np.linalg.norm(_centred(fitted, triangle), axis=0)
    if not _scales_response(fitted):
        total, model = float(triangle.norms[0] ** 2), fitted.predictor.model
        count = max(total, fitted.nobs) if model.is_proportion else fitted.nobs
        squares, unit = total * (count - 1) / count, f"on the {model.link.name} scale"
    else:
        squares, unit = _response_squares(fitted), "in standard deviations of the response"
    if not squares > 0:
        raise FitError("The response is constant, so it can't be scaled to unit length.")
    scale, estimate = lengths / math.sqrt(squares), fitted.estimate
    return Table(
        {"estimate": estimate.coef[1:] * scale, "se": estimate.se[1:] * scale},
        fitted.estimate.coordinates.index[1:],
        title="Standardised coefficients",
        notes=[
            f"The change for one standard deviation of a column, {unit}.",
            *table_notes(fitted),
        ],
    )


def _scales_response(fitted: Fitted[Any]) -> bool:
    if fitted.glm:
        return fitted.is_least_squares
    return fitted.predictor.model.link.name == "identity"


def _check_predictors(fitted: Fitted[Any], caller: str) -> None:
    if not fitted.is_linear:
        remedy = "Call it on an lm() of the same predictors."
        raise unsuited(fitted, caller, "one coefficient for each column", remedy)
    if not fitted.estimate.coordinates.tested_terms:
        raise FitError(f"{caller}() needs a model with at least one predictor.")


def _examined(fitted: Fitted[Any], caller: str) -> tuple[Triangle, list[str]]:
    """The factor whose collinearity is measured, and the notes that say which it is."""
    _check_predictors(fitted, caller)
    if fitted.estimate.constraint is not None:
        raise FitError(
            f"{caller}() describes the variances of free coefficients, and constraints change "
            "those. Call it on fit.update(constraints=None)."
        )
    notes = []
    if fitted.absorbed:
        notes.append("The columns are what the absorbed effects leave of them.")
    elif not fitted.estimate.coordinates.has_intercept:
        notes.append("Without an intercept the columns aren't centred, so their means count too.")
    if not fitted.glm:
        notes.append("These describe the design as least squares would see it.")
    elif not fitted.is_least_squares:
        notes.append("The design is weighted by the fit's working weights.")
    return weighted_triangle(fitted), notes + table_notes(fitted, uses_covariance=False)


def _centred(fitted: Fitted[Any], triangle: Triangle) -> Floats:
    """The factor of the centred columns: the intercept's row holds just their means."""
    coordinates = fitted.estimate.coordinates
    first = int(coordinates.has_intercept)
    return original_factor(triangle, coordinates.centring)[first:, first:]


def _log_determinant(columns: Floats) -> float:
    """Of columns' columns, without forming that product."""
    return 2 * float(np.log(np.abs(upper_factor(columns).diagonal())).sum())


def _spectrum(
    fitted: Fitted[Any], triangle: Triangle
) -> tuple[list[str], Floats, Floats, list[str]]:
    """The varying columns' names, eigenvalues and vectors, and the constant columns' names."""
    coordinates = fitted.estimate.coordinates
    first = int(coordinates.has_intercept)
    names, centred = np.array(coordinates.names[first:], dtype=object), _centred(fitted, triangle)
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
    if len(order) > _MOST_NAMES:
        parts.append("+ ...")
    return " ".join(parts).removeprefix("+ ")


def _unit_dispersion(fitted: Fitted[Any]) -> float:
    """The dispersion of the unit-length model."""
    if not fitted.is_least_squares:
        return need(fitted.glm).dispersion
    return need(fitted.glm).dispersion / (_response_squares(fitted) or math.nan)


def _response_squares(fitted: Fitted[Any]) -> float:
    """The weighted squares of the response less its offset, centred if there is an intercept."""
    if fitted.squares:
        return fitted.squares.total
    design, coordinates = fitted.design, fitted.estimate.coordinates

    def moments(centre: float) -> Floats:
        def summarise(block: Block) -> Floats:
            gap = (block.y if block.offset is None else block.y - block.offset) - centre
            return np.array([block.weighted(gap**power).sum() for power in range(3)])

        return design.sum(summarise)

    weight, total, squares = moments(coordinates.centring.level if coordinates.has_intercept else 0)
    if not coordinates.has_intercept:
        return float(squares)
    return float(squares and moments(coordinates.centring.level + total / weight)[2])
