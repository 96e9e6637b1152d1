"""B-spline and natural cubic spline bases, with the knots and columns that R gives them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.data.columns import Matrix
from glmkit.errors import DataError, FormulaError, check_choice, listing
from glmkit.formula.functions.aggregates import Population
from glmkit.formula.functions.transforms import check_width


@dataclass(frozen=True, eq=False)
class Spline:
    """Combinations of B-splines, continued past the boundary as polynomials or straight lines."""

    knots: Floats
    degree: int
    combinations: Floats
    is_natural: bool

    def __call__(self, x: Floats) -> Matrix:
        spline = _b_spline(self.knots, self.combinations, self.degree)
        if self.is_natural:
            inside = np.clip(x, self.knots[0], self.knots[-1])
            values, beyond = spline(inside), np.flatnonzero(x != inside)
            values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
        else:
            values = spline(x)
        values[np.isnan(x)] = np.nan
        return Matrix(tuple(np.ascontiguousarray(values.T)))

    def outside(self, x: Floats) -> int:
        """How many values a polynomial piece is stretched to reach, where it soon runs wild."""
        return 0 if self.is_natural else int(np.sum((x < self.knots[0]) | (x > self.knots[-1])))


def bs(
    x: Population,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Spline:
    """R's `bs()`. The keyword-only arguments are the statsmodels spellings."""
    degree = check_width("degree", degree)
    check_choice("intercept", intercept, [True, False])
    intercept = intercept or include_intercept
    low, high = _boundary(x, boundary_knots)
    ends = [
        low if lower_bound is None else lower_bound,
        high if upper_bound is None else upper_bound,
    ]
    sequence = _knots(x, df, knots, _boundary(x, ends), degree, degree + intercept)
    columns = np.eye(len(sequence) - degree - 1)[:, 0 if intercept else 1 :]
    return Spline(sequence, degree, columns, is_natural=False)


def ns(
    x: Population,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Spline:
    """R's `ns()`: the cubic splines that have no curvature at either boundary."""
    check_choice("intercept", intercept, [True, False])
    boundary = _boundary(x, boundary_knots)
    sequence = _knots(x, df, knots, boundary, 3, 1 + intercept)
    columns = np.eye(len(sequence) - 4)[:, 0 if intercept else 1 :]
    curvature = _b_spline(sequence, columns, 3)(boundary, nu=2)
    uncurved = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return Spline(sequence, 3, columns @ uncurved, is_natural=True)


def _b_spline(knots: Floats, combinations: Floats, degree: int) -> Any:
    # Imported late, as it is slow to load and most formulas have no spline.
    from scipy.interpolate import BSpline

    return BSpline(knots, combinations, degree)


def _boundary(x: Population, given: Any) -> tuple[float, float]:
    ends = np.sort(np.asarray(x.extremes() if given is None else given, dtype=float).ravel())
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise DataError(f"a spline needs two different boundary values, not {listing(ends)}.")
    return float(ends[0]), float(ends[1])


def _knots(
    x: Population, df: object, given: Any, boundary: tuple[float, float], degree: int, least: int
) -> Floats:
    """The whole knot sequence, for a basis that has `least` columns without inner knots."""
    low, high = boundary
    if given is None:
        count = 0 if df is None else check_width("df", df, least) - least
        shares = np.arange(1, count + 1) * (1 / (count + 1))
        inner = _off_boundary(x.quantiles(shares, boundary), low, high) if count else shares
    else:
        inner = np.sort(np.asarray(given, dtype=float).ravel())
        width = check_width("the number of knots", len(inner), 0) + least
        if df is not None and df != width:
            raise FormulaError(f"these knots give {width} columns, not df={df}. Leave df out.")
        if not np.all((inner > low) & (inner < high)):
            raise DataError(
                f"the knots {listing(inner)} must lie strictly between {low:g} and {high:g}. "
                "Move them, or widen Boundary.knots."
            )
    return np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])


def _off_boundary(inner: Floats, low: float, high: float) -> Floats:
    """Move knots that ties have put on a boundary an eighth of the way to the next knot."""
    if np.all(inner == low) or np.all(inner == high):
        raise DataError(
            f"so many values equal {inner[0]:g} that every knot falls on the boundary. Give "
            "knots= yourself."
        )
    inner = np.where(inner == low, low + (inner[inner > low].min() - low) / 8, inner)
    return np.where(inner == high, high - (high - inner[inner < high].max()) / 8, inner)
