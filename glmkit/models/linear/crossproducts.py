"""Least squares from X'X, X'y, y'y and n alone, by the square-root method."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.design.storage import Storage
from glmkit.errors import (
    DataError,
    DataWarning,
    FitError,
    GlmkitWarning,
    check_choice,
    check_count,
    counted,
    listing,
    shorten,
)
from glmkit.inference.contract import Refusal, Report, Sample
from glmkit.inference.coordinates import Coordinates, TermColumns
from glmkit.inference.report import emit_warnings
from glmkit.models.common import read_constraint
from glmkit.models.linear.fit import LinearFit, fit_linear, from_least_squares
from glmkit.prepare import prepare
from glmkit.solvers.least_squares import LeastSquares
from glmkit.solvers.textbook import square_root
from glmkit.solvers.triangle import EPSILON, Triangle

_FEW_DIGITS = 1e-6
_NO_ROWS = Refusal(
    "This fit was made from cross-products, so it has no rows and no formula. Pass newdata to "
    "predict(), drop terms with constraints=, or fit the data with lm()."
)

_MAY_BE_CENTRED = (
    "The sums were taken as raw, with no intercept; intercept=False confirms that. If they are "
    "deviations from means, the df are one too many: give x_means and y_mean."
)
_NO_ONES = (
    "intercept=True takes the first column for the intercept's, but xtx[0, 0] isn't n. If the sums "
    "are of deviations from means, this fit is wrong: give x_means and y_mean. If they are "
    "weighted, name that column 'Intercept'."
)
_STANDARDISED = (
    "These look like correlations, or the sums of standardised variables, but were taken as raw "
    "sums, which gives one df too many. Give x_means and y_mean (zeros will do), or set "
    "intercept= to confirm that they are raw."
)


def lm_from_crossproducts(
    xtx: Any,
    xty: Any,
    yty: float,
    n: int,
    *,
    names: Any = None,
    intercept: bool | None = None,
    constraints: Any = None,
    x_means: Any = None,
    y_mean: float | None = None,
) -> LinearFit:
    """Fit a linear model from its sums. Whatever needs no rows works as after `lm`.

    Args:
        xtx: X'X, symmetric and positive definite. A frame's column labels name the coefficients.
        xty: X'y. A Series is matched by label to a frame, or to `names`.
        yty: y'y.
        n: The number of rows.
        names: The coefficients' names. By default Intercept, if there is one, then x1, x2, ...
        intercept: Whether the first column of X is all ones, which decides what R-squared and
            the overall test compare with. By default it is if `xtx[0, 0]` equals `n`, or if it
            is named Intercept.
        constraints: Equations that the coefficients must satisfy, as for `lm`.
        x_means: The predictors' means, if the sums are of deviations from the means. `xtx`,
            `xty` and `names` then leave the intercept out, and the fit gains one.
        y_mean: The response's mean, which goes with `x_means`.
    """
    check_choice("intercept", intercept, (None, True, False))
    gram, squares = _read_sums(xtx, yty)
    nobs, width = check_count("n", n), len(gram)
    labels = None if names is None else _read_names(names, width)
    order = _column_order(xtx, labels, xty, x_means)
    moment = _by_column("xty", xty, order)
    means = _read_means(x_means, y_mean, order, intercept)
    if nobs < width + (means is not None):
        raise DataError(
            f"With n={nobs}, X'X can't have {width} independent columns. n is the number of rows."
        )
    if names is None and isinstance(xtx, pd.DataFrame) and xtx.columns.inferred_type == "string":
        labels = _read_names(xtx.columns, width)
    is_guess, is_named = intercept is None, labels is not None and labels[0] == "Intercept"
    has_ones = is_named or math.isclose(gram[0, 0], nobs, rel_tol=1e-12)
    if means is not None:
        intercept = False
    elif intercept is None:
        intercept = has_ones
    first = int(intercept)
    if labels is None:
        labels = ("Intercept", *(f"x{j}" for j in range(1, width + 1)))[1 - first :][:width]

    solved, warnings = _solve(gram, moment, squares, nobs, labels)
    if intercept and not has_ones:
        warnings.append(DataWarning(_NO_ONES))
    elif is_guess and means is None and not is_named and _are_standard(gram, moment, squares, nobs):
        warnings.append(DataWarning(_STANDARDISED))
    reading = "the first column taken as the" if intercept else "no column taken as an"
    source = f"cross-products, with {reading} intercept"
    if means is not None:
        if "Intercept" in labels:
            raise DataError(
                "Sums of deviations have no column for the 'Intercept'. Leave it out, or if these "
                "are raw sums, leave out x_means and y_mean."
            )
        solved, labels = _with_intercept(solved, *means), ("Intercept", *labels)
        source, intercept, first = "sums of deviations, and the means", True, 1
    terms = [TermColumns(name, frozenset([name]), [j]) for j, name in enumerate(labels)]
    if intercept:
        terms[0] = TermColumns("Intercept", frozenset(), [0])
    coordinates = Coordinates.uncentred(labels, terms, solved.triangle.upper, nobs)
    # Predicting needs a recipe, which two made-up rows with these columns can teach.
    columns = {name: [0.0, 1.0] for name in ("(response)", *labels[first:])}
    data = prepare(f"`(response)` ~ {first} + ." if labels[first:] else "`(response)` ~ 1", columns)
    layout = data.recipe.layout
    sample = Sample(
        data, Design(layout, data.rows, coordinates.centring, Storage(layout)), fit_linear, {}
    )
    about = Report(
        "Linear model",
        kind="a linear model",
        formula="",
        rows=f"{nobs:,} used",
        facts=[("Source", source)],
        table_notes=[_MAY_BE_CENTRED] if is_guess and not intercept else [],
        warnings=warnings,
    )
    constraint = read_constraint(constraints, coordinates)
    fitted = from_least_squares(solved, coordinates, constraint, nobs, sample, about)
    fitted = replace(
        fitted, sample=_NO_ROWS, residuals=_NO_ROWS, influence=_NO_ROWS, scores=_NO_ROWS
    )
    return LinearFit(emit_warnings(fitted))


def _are_standard(gram: Floats, moment: Floats, squares: float, nobs: int) -> bool:
    """Whether every variable was scaled alike, which is the one trace that centring leaves."""
    sizes = np.append(gram.diagonal(), squares)
    # Columns of 1 and -1 also have squares that sum to n, but all their sums are whole.
    are_whole = not (np.append(gram, moment) % 1).any()
    scales = (1, nobs - 1, nobs)
    return not are_whole and any(np.allclose(sizes, scale, rtol=1e-9, atol=0) for scale in scales)


def _read_sums(xtx: Any, yty: Any) -> tuple[Floats, float]:
    gram, squares = _finite("xtx", xtx), _finite("yty", yty)
    if gram.ndim != 2 or gram.shape[0] != gram.shape[1] or not gram.size:
        raise DataError(f"xtx must be a square matrix, but its shape is {gram.shape}.")
    if squares.size != 1 or squares.item() < 0:
        raise DataError(f"yty must be one number of at least 0, not {shorten(repr(yty))}.")
    lengths = np.sqrt(np.abs(gram.diagonal()))
    if (uneven := np.abs(gram - gram.T) > 1e-10 * np.outer(lengths, lengths)).any():
        i, j = np.argwhere(uneven)[0]
        raise DataError(
            f"xtx must be symmetric, but entry [{i}, {j}] is {gram[i, j]:.12g} and entry "
            f"[{j}, {i}] is {gram[j, i]:.12g}. Give both triangles, and check for a typing slip."
        )
    return (gram + gram.T) / 2, float(squares.item())


def _labels_of(given: Any) -> pd.Index | None:
    is_labelled = isinstance(given, pd.Series | pd.DataFrame)
    return given.index if is_labelled and given.index.inferred_type == "string" else None


def _column_order(xtx: Any, names: tuple[str, ...] | None, *vectors: Any) -> pd.Index:
    """The labels by which the vectors are matched to the columns of xtx, or else positions."""
    if isinstance(xtx, pd.DataFrame) and xtx.columns.inferred_type == "string":
        return xtx.columns
    found = [labels for labels in map(_labels_of, vectors) if labels is not None]
    # Other labels may be older names for the same columns, and so say nothing of their order.
    for order in [pd.Index(names or ()), *found]:
        if len(order) == len(xtx) and all(sorted(set(own)) == sorted(order) for own in found):
            return order
    return pd.RangeIndex(len(xtx))


def _by_column(name: str, given: Any, columns: pd.Index) -> Floats:
    """A value for each column of xtx, matched by label if both have labels."""
    values, width, index = _finite(name, given), len(columns), _labels_of(given)
    if values.size != width or values.squeeze().ndim > 1:
        raise DataError(
            f"{name} must have {counted(width, 'value')}, one for each column of xtx, but its "
            f"shape is {values.shape}."
        )
    if index is None or columns.inferred_type != "string":
        return values.ravel()
    if not index.is_unique or set(index) != set(columns):
        raise DataError(
            f"{name} is labelled {listing(index)}, but xtx {listing(columns)}. "
            "Give both the same labels."
        )
    return values.ravel()[index.get_indexer(columns)]


def _read_means(
    x_means: Any, y_mean: Any, columns: pd.Index, intercept: bool | None
) -> tuple[Floats, float] | None:
    if x_means is None and y_mean is None:
        return None
    if x_means is None or y_mean is None or intercept is False:
        raise DataError(
            "Sums of deviations need both x_means and y_mean, and give a model with an intercept. "
            "Unknown means may be given as zeros, which leaves the slopes and their tests right."
        )
    level = _finite("y_mean", y_mean)
    if level.size != 1:
        raise DataError(f"y_mean must be one number, not {shorten(repr(y_mean))}.")
    return _by_column("x_means", x_means, columns), float(level.item())


def _with_intercept(slopes: LeastSquares, x_means: Floats, y_mean: float) -> LeastSquares:
    """The means make the triangle's first row. Going back to raw sums would lose digits."""
    width, root = len(x_means) + 1, math.sqrt(slopes.total_weight)
    upper = np.zeros((width, width))
    upper[0], upper[1:, 1:] = root * np.append(1, x_means), slopes.triangle.upper
    norms = np.linalg.norm(upper, axis=0)
    triangle = Triangle(np.arange(width), upper, np.empty((width, 0)), norms)
    coef = np.append(y_mean - x_means @ slopes.coef, slopes.coef)
    effects = np.append(root * y_mean, slopes.effects)
    return LeastSquares(triangle, coef, np.zeros(width), effects, slopes.rss, slopes.total_weight)


def _finite(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if not np.isfinite(values).all():
        raise DataError(f"{name} must hold finite numbers only, not {shorten(repr(given))}.")
    return values


def _read_names(names: Any, width: int) -> tuple[str, ...]:
    labels = tuple(map(str, names)) if np.iterable(names) and not isinstance(names, str) else ()
    if len(labels) != width or len(set(labels)) != width:
        raise DataError(
            f"names must list {counted(width, 'different name')}, one for each column of xtx, "
            f"not {shorten(repr(names))}."
        )
    return labels


def _solve(
    gram: Floats, moment: Floats, squares: float, nobs: int, names: tuple[str, ...]
) -> tuple[LeastSquares, list[GlmkitWarning]]:
    try:
        coef, upper, effects = square_root(gram, moment)
    except FitError:
        raise DataError(
            f"xtx is not positive definite: the square-root method stops at column "
            f"{names[_first_failure(gram)]!r}. Either an entry is wrong, or that column is a "
            "combination of earlier ones and must be left out."
        ) from None
    width, norms = len(gram), np.sqrt(gram.diagonal())
    triangle = Triangle(np.arange(width), upper, np.empty((width, 0)), norms)
    explained = float(effects @ effects)
    rss, rounding = squares - explained, EPSILON * (math.sqrt(squares) + norms @ np.abs(coef)) ** 2
    if rss < -8 * rounding:
        raise DataError(
            f"These sums imply a negative residual sum of squares: yty is {squares:.10g}, but the "
            f"fit explains {explained:.10g}. They must come from the same rows, all centred or "
            "none, and keep enough digits."
        )
    error = max(EPSILON * triangle.inflation, rounding / rss if rss > 2 * rounding else 0)
    lost = DataWarning(
        f"Rounding in the sums leaves only about {counted(max(-math.log10(error), 0), 'digit')} "
        "of the results: the columns are nearly dependent, or the fit nearly exact. Centre the "
        "variables before summing, or fit the rows with lm()."
    )
    rss = rss if rss > 2 * rounding else 0.0
    solved = LeastSquares(triangle, coef, np.zeros(width), effects, rss, nobs)
    return solved, [lost] if error > _FEW_DIGITS else []


def _first_failure(gram: Floats) -> int:
    """The first column with which the leading block can't be factored."""
    good, bad = 0, len(gram)
    while bad - good > 1:
        size = (good + bad) // 2
        try:
            square_root(gram[:size, :size], np.zeros(size))
            good = size
        except FitError:
            bad = size
    return bad - 1
