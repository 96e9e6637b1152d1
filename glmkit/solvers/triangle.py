"""The triangular factor R'R = X'WX, with dependent columns found in order and left out.

Nothing here depends on the columns' units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from glmkit.arrays import Floats, Integers
from glmkit.errors import FitError

EPSILON = float(np.finfo(float).eps)
# A column is aliased if what is new in it is this small a share of the columns that cancel in it,
DEPENDENT = 1e-12
# or this small a share of their lengths before any shift, which is what storing them rounds away.
ROUNDING = 1e-14
# A squared pivot below this is too near the rounding of X'WX to be trusted.
_SUSPECT = 1e-9
_MOST_INVERTED = 200
_PROBES = 16


@dataclass(frozen=True, eq=False)
class Triangle:
    """The factor of the kept columns.

    Attributes:
        kept: The positions of the independent columns.
        upper: R, with a positive diagonal.
        null: For each aliased column, the coefficients that give zero, with 1 on that column.
        norms: The weighted length of every column.
    """

    kept: Integers
    upper: Floats
    null: Floats
    norms: Floats

    @classmethod
    def unfactored(cls, kept: Integers, width: int) -> Triangle:
        """For a fit that chose its columns without factoring X'WX. It tells only the rank."""
        return cls(kept, np.empty((0, 0)), np.empty((width, 0)), np.full(width, np.nan))

    @property
    def rank(self) -> int:
        return len(self.kept)

    @property
    def aliased(self) -> Integers:
        return np.delete(np.arange(len(self.norms)), self.kept)

    @cached_property
    def inverse(self) -> Floats:
        """The inverse of R, so that the inverse of X'WX is inverse @ inverse.T."""
        return invert_upper(self.upper)

    @cached_property
    def inflation(self) -> float:
        """The largest uncentred variance inflation factor: about the squared condition number."""
        largest = float(np.maximum.reduce(self.spreads * self.norms[self.kept], initial=1.0))
        return largest * largest

    @cached_property
    def spreads(self) -> Floats:
        """The lengths of the inverse's rows. For a wide design they are estimated, roughly."""
        if self.rank <= _MOST_INVERTED:
            with np.errstate(over="ignore"):  # A fit that ran off has weights of nearly 0.
                return np.sqrt(np.add.reduce(self.inverse * self.inverse, axis=1))
        probes = np.random.default_rng(0).normal(size=(self.rank, _PROBES)) / _PROBES**0.5
        return np.linalg.norm(solve_upper(self.upper, probes), axis=1)

    def with_aliased(self) -> Floats:
        """R with a column for every column of X, aliased or not."""
        factor = np.empty((self.rank, len(self.norms)))
        factor[:, self.kept] = self.upper
        factor[:, self.aliased] = -self.upper @ self.null[self.kept]
        return factor

    def effects(self, moment: Floats) -> Floats:
        """The t of R't = X'Wy, from that moment for all columns."""
        return solve_upper(self.upper, moment[self.kept], transpose=True)

    def solve(self, moment: Floats) -> Floats:
        """The b of R'Rb = moment, for the kept columns."""
        return solve_normal(self.upper, moment)

    def canonical(self, coef: Floats) -> Floats:
        """Coefficients with the same fitted values, and zeros on the aliased columns."""
        return coef - self.null @ coef[self.aliased] if self.null.size else coef


def _checked(result: Floats, code: int) -> Floats:
    """A LAPACK routine's result. When it fails, what it returns is its input."""
    if code:
        cause = f"pivot {code} is exactly 0" if code > 0 else f"argument {-code} is invalid"
        raise FitError(
            f"LAPACK could not solve a triangular system: its {cause}. Some columns carry no "
            "information here. Drop terms, or change their units."
        )
    return result


def solve_upper(upper: Floats, right: Floats, *, transpose: bool = False) -> Floats:
    # Called directly: SciPy's checks cost more than a small solve.
    return _checked(*lapack.dtrtrs(upper, right, 0, transpose)) if right.size else right.copy()


def solve_normal(upper: Floats, moment: Floats) -> Floats:
    """The b of R'Rb = moment."""
    return solve_upper(upper, solve_upper(upper, moment, transpose=True))


def invert_upper(upper: Floats) -> Floats:
    # LAPACK's inverse is accurate from the left, and X times it needs one accurate from the right.
    return _checked(*lapack.dtrtri(upper.T, lower=True)).T if upper.size else upper


def upper_factor(matrix: Floats) -> Floats:
    """Householder's R, with as many rows as the matrix has, or columns if those are fewer."""
    count = min(matrix.shape)
    if not count:
        return np.zeros((0, matrix.shape[1]))
    # The recursive routine works by matrix products, and is much the faster on tall blocks.
    return np.triu(_checked(*lapack.dgeqrt(min(count, 32), matrix)[::2])[:count])


def cholesky(gram: Floats, least: float) -> Floats | None:
    """R, or None if a squared pivot is below `least` times its diagonal entry."""
    if not gram.size:
        return gram
    # The transpose of a symmetric array is itself in LAPACK's order, which saves a slow copy.
    upper, failed = lapack.dpotrf(gram.T if gram.flags.c_contiguous else gram)
    if failed:
        return None
    pivots = upper.diagonal()
    return (
        upper if np.count_nonzero(pivots * pivots > least * gram.diagonal()) == len(gram) else None
    )


def inverse_root(gram: Floats, least: float = 0) -> Floats | None:
    """A root of the inverse, or None where `cholesky` refuses."""
    upper = cholesky(gram, least)
    return None if upper is None else invert_upper(upper)


def from_gram(gram: Floats, upper: Floats | None = None) -> Triangle:
    """Cholesky's factor. Its aliased columns are only suspects: X'WX holds half of X's digits.

    `upper` is R for all columns, if a quicker route has found it.
    """
    if upper is None or not (upper.diagonal() ** 2 > _SUSPECT * gram.diagonal()).all():
        upper = cholesky(gram, _SUSPECT)
    if upper is not None:
        return _triangle(np.arange(len(gram)), upper, np.sqrt(gram.diagonal()))
    squares = np.maximum(gram.diagonal(), 0)
    kept, rows = _cholesky_in_order(gram, squares)
    return _triangle(kept, rows, np.sqrt(squares))


def _cholesky_in_order(gram: Floats, squares: Floats) -> tuple[Integers, Floats]:
    """The kept columns and their rows of R, by halves, so that most of the work stays in LAPACK."""
    width = len(gram)
    upper = cholesky(gram, 0)
    if upper is not None and (upper.diagonal() ** 2 > _SUSPECT * squares).all():
        return np.arange(width), upper
    if width == 1 or (gram.diagonal() <= _SUSPECT * squares).all():
        return np.arange(0), np.empty((0, width))
    half = width // 2
    first, top = _cholesky_in_order(gram[:half, :half], squares[:half])
    cross = solve_upper(top[:, first], gram[first, half:], transpose=True)
    second, bottom = _cholesky_in_order(gram[half:, half:] - cross.T @ cross, squares[half:])
    rows = np.block([[top, cross], [np.zeros((len(second), half)), bottom]])
    return np.concatenate([first, half + second]), rows


def from_householder(factor: Floats, original_norms: Floats) -> tuple[Triangle, Floats]:
    """Find the rank in Householder's R.

    Args:
        factor: R for the design's columns, and then for any extra ones such as the response.
        original_norms: The design columns' lengths before any shift.

    Returns:
        The triangle, and the extra columns' coordinates along the kept columns.
    """
    width = len(original_norms)
    work = np.array(factor, order="F")
    norms = np.linalg.norm(work[:, :width], axis=0)
    settled = np.zeros((min(width, len(work)),) * 2, order="F")
    kept: list[int] = []
    for column in range(width):
        rank = len(kept)
        below = work[rank : column + 1, column]
        length = float(np.linalg.norm(below))
        if length < 1e-2 * original_norms[column] or not length:
            sizes = np.abs(solve_upper(settled[:rank, :rank], work[:rank, column]))
            noise = np.maximum(DEPENDENT * norms, ROUNDING * original_norms)
            if length <= noise[column] + sizes @ noise[kept]:
                below[:] = 0
                continue
        _reflect(work[rank : column + 1, column:], length)
        settled[: rank + 1, rank] = work[: rank + 1, column]
        kept.append(column)
    rows = work[: len(kept)]
    return _triangle(np.array(kept, dtype=np.intp), rows[:, :width], norms), rows[:, width:]


def _reflect(part: Floats, length: float) -> None:
    """Turn the rows in place so that the first column is (length, 0, ..., 0)."""
    if len(part) > 1:
        mirror = part[:, 0].copy()
        mirror[0] += np.copysign(length, mirror[0])
        mirror /= np.linalg.norm(mirror)
        part -= np.outer(2 * mirror, mirror @ part)
        part[1:, 0] = 0
    if part[0, 0] < 0:
        part[0] *= -1


def _triangle(kept: Integers, rows: Floats, norms: Floats) -> Triangle:
    width = len(norms)
    if len(kept) == width:
        return Triangle(kept, rows, np.empty((width, 0)), norms)
    aliased = np.delete(np.arange(width), kept)
    upper = rows[:, kept]
    null = np.zeros((width, len(aliased)))
    # An aliased column is made of earlier ones alone, so what later rows hold of it is rounding.
    null[kept] = -solve_upper(upper, np.where(kept[:, None] < aliased, rows[:, aliased], 0))
    null[aliased, np.arange(len(aliased))] = 1
    return Triangle(kept, upper, null, norms)


def complement(vectors: Floats, tolerance: float) -> Floats:
    """Orthonormal columns that span what is orthogonal to the given ones, of any lengths."""
    lengths = np.linalg.norm(vectors, axis=0)
    if not lengths.any():
        return np.eye(len(vectors))
    left, values, _ = linalg.svd(vectors[:, lengths > 0] / lengths[lengths > 0])
    return left[:, np.count_nonzero(values > tolerance) :]
