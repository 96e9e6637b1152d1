"""Transforms that learn from the fitted rows. Each returns a frozen function of any rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.config import options
from glmkit.data.columns import Matrix, Numbers
from glmkit.errors import DataError, FormulaError, check_choice, check_count
from glmkit.formula.functions.aggregates import PIECE, Population, mean

HIGHEST_DEGREE = 30


def matrix_of(
    columns: Iterable[Floats], width: int, size: int, labels: Iterable[str] = ()
) -> Matrix:
    """The room is claimed first, so that a matrix too large for memory fails before any work."""
    room = np.empty((width, size))
    for place, column in zip(room, columns, strict=True):
        place[:] = column
    return Matrix(tuple(room), tuple(labels))


@dataclass(frozen=True)
class Rescale:
    centre: float
    spread: float = 1.0

    def __call__(self, x: Floats) -> Numbers:
        return Numbers((x - self.centre) / self.spread)


@dataclass(frozen=True)
class Powers:
    degree: int

    def __call__(self, x: Floats) -> Matrix:
        return matrix_of((x**power for power in range(1, self.degree + 1)), self.degree, len(x))


@dataclass(frozen=True)
class Orthonormal:
    """Polynomials in x - centre, by length[k+1] p[k+1] = (x - shift[k]) p[k] - length[k] p[k-1]."""

    centre: float
    shifts: tuple[float, ...]
    lengths: tuple[float, ...]

    def __call__(self, x: Floats) -> Matrix:
        columns = np.empty((len(self.shifts), len(x)))
        for at in range(0, len(x), PIECE):
            _, *columns[:, at : at + PIECE] = self._polynomials(x[at : at + PIECE])
        return Matrix(tuple(columns))

    def moments(self, x: Floats) -> list[Floats]:
        """The terms of the last polynomial's squared length, and of the next shift times that."""
        *_, last = self._polynomials(x)
        return [last**2, (x - self.centre) * last**2]

    def extended(self, shift: float, length: float) -> Orthonormal:
        return Orthonormal(self.centre, (*self.shifts, shift), (*self.lengths, length))

    def _polynomials(self, x: Floats) -> Iterator[Floats]:
        x = x - self.centre
        previous, current = np.zeros(len(x)), np.full(len(x), 1 / self.lengths[0])
        yield current
        for shift, (old, new) in zip(self.shifts, itertools.pairwise(self.lengths), strict=True):
            previous, current = current, ((x - shift) * current - old * previous) / new
            yield current


def check_width(option: str, value: object, least: int = 1) -> int:
    """A count that sets how many columns get built."""
    count = check_count(option, value, least)
    if count > options.max_columns:
        raise FormulaError(
            f"{option}={count:,} passes the limit of {options.max_columns:,} columns. Lower it, "
            "or raise gk.options.max_columns."
        )
    return count


def center(x: Population) -> Rescale:
    return Rescale(mean(x))


def scale(
    x: Population, center: bool | float = True, scale: bool | float = True, ddof: float = 1
) -> Rescale:
    centre = mean(x) if center is True else float(center)
    if scale is not True:
        return Rescale(centre, 1.0 if scale is False else float(scale))
    squares = x.power_sum(centre, 2)
    if squares == 0 or x.count <= ddof:
        raise DataError("the values are all the same, so they can't be scaled. Remove the term.")
    return Rescale(centre, float(np.sqrt(squares / (x.count - ddof))))


def standardize(
    x: Population, center: bool = True, rescale: bool = True, ddof: float = 0
) -> Rescale:
    """The statsmodels spelling, which divides by n."""
    centred = scale(x, True, rescale, ddof)
    return centred if center else Rescale(0.0, centred.spread)


def poly(x: Population, degree: int = 1, *, raw: bool = False) -> Powers | Orthonormal:
    degree = check_width("degree", degree)
    check_choice("raw", raw, [True, False])
    if raw:
        return Powers(degree)
    if not x.has_distinct(degree + 1):
        raise DataError(f"degree {degree} needs {degree + 1} different values. Lower the degree.")
    if degree > HIGHEST_DEGREE:
        raise FormulaError(
            f"above degree {HIGHEST_DEGREE}, polynomials can't be computed accurately. Use a "
            f"spline, such as ns(x, df={degree})."
        )
    basis = Orthonormal(mean(x), (), (float(np.sqrt(x.count)),))
    shift = x.power_sum(basis.centre, 1) / x.count
    for _ in range(degree):
        squares, moment = x.totals(basis.extended(shift, 1.0).moments)
        basis, shift = basis.extended(shift, float(np.sqrt(squares))), float(moment / squares)
    return basis


def check_products(n_variables: int, degree: object) -> None:
    count = math.comb(n_variables + check_width("degree", degree), n_variables) - 1
    if count > options.max_columns:
        raise FormulaError(
            f"the products pass the limit of {options.max_columns:,} columns. Lower the degree, "
            "or raise gk.options.max_columns."
        )


def products(bases: list[Matrix]) -> Matrix:
    """R's `poly()` of several variables: their polynomials' products, up to the same degree."""
    degree = len(bases[0].columns)
    powers: list[tuple[int, ...]] = [()]
    for _ in bases:  # The first variable's power varies fastest.
        powers = [(*old, k) for k in range(degree + 1) for old in powers if sum(old) + k <= degree]
    columns = (
        np.prod([basis.columns[k - 1] for basis, k in zip(bases, each, strict=True) if k], axis=0)
        for each in powers[1:]
    )
    labels = [".".join(map(str, each)) for each in powers[1:]]
    return matrix_of(columns, len(labels), len(bases[0].columns[0]), labels)
