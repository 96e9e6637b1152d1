"""The textbook least-squares algorithms, unrefined, so that each shows its own accuracy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import norm, qr, svd
from scipy.linalg.lapack import dpotrf

from glmkit.arrays import Floats
from glmkit.errors import FitError
from glmkit.solvers.triangle import EPSILON, solve_upper


class Solved(NamedTuple):
    """Coefficients, the R of R'R = X'X with a positive diagonal, and the t of R coef = t."""

    coef: Floats
    upper: Floats
    effects: Floats


def gram_schmidt(x: Floats, y: Floats) -> Solved:
    """Modified Gram-Schmidt.

    The response is swept as one more column. That makes the solution backward stable even when
    the computed Q has lost its orthogonality, which forming Q'y afterwards would not.
    """
    method = "Gram-Schmidt orthogonalisation"
    _check_finite(method, x, y)
    p = x.shape[1]
    remainder = np.array([*x.T, y], dtype=float)
    lengths = [norm(column) for column in remainder]
    factor = np.zeros((p, p + 1))
    for k in range(p):
        factor[k, k] = norm(remainder[k])
        if factor[k, k] <= 4 * p * EPSILON * lengths[k]:
            raise _breakdown(method)
        direction = remainder[k] / factor[k, k]
        for later in range(k + 1, p + 1):
            factor[k, later] = direction @ remainder[later]
            remainder[later] -= factor[k, later] * direction
    triangle, effects = factor[:, :p], factor[:, p]
    return Solved(solve_upper(triangle, effects), triangle, effects)


def singular_values(x: Floats, y: Floats) -> Solved:
    """The singular value decomposition X = U S V', with coef = V S^-1 U'y."""
    method = "The singular value decomposition"
    _check_finite(method, x, y)
    n, p = x.shape
    if not p:
        return Solved(np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    # Singular values depend on the columns' units. Powers of two remove those exactly.
    units = np.ldexp(1.0, np.frexp(np.abs(x).max(axis=0))[1])
    try:
        left, values, right = svd(x / units, full_matrices=False, lapack_driver="gesvd")
    except np.linalg.LinAlgError:
        raise _breakdown(method) from None
    if n < p or values[-1] <= p * EPSILON * values[0]:
        raise _breakdown(method)
    projection = left.T @ y
    rotation, triangle = qr(values[:, None] * right)
    signs = np.sign(np.diag(triangle))
    coef = right.T @ (projection / values) / units
    return Solved(coef, signs[:, None] * triangle * units, signs * (rotation.T @ projection))


def square_root(gram: Floats, moment: Floats) -> Solved:
    """Cholesky's square-root method on X'X and X'y."""
    method = "The Cholesky factorisation of X'X"
    _check_finite(method, gram, moment)
    triangle, failed = dpotrf(gram)
    if failed:
        raise _breakdown(method)
    _check_digits_remain(method, triangle, gram)
    effects = solve_upper(triangle, moment, transpose=True)
    return Solved(solve_upper(triangle, effects), triangle, effects)


def doolittle(gram: Floats, moment: Floats) -> Solved:
    """The Gauss-Doolittle method on X'X and X'y: X'X = LU, with ones on the diagonal of L.

    LAPACK's LU always exchanges rows. A positive definite matrix needs no exchanges, and
    without them U is the Cholesky triangle with its rows rescaled.
    """
    method = "The Gauss-Doolittle factorisation of X'X"
    _check_finite(method, gram, moment)
    p = len(moment)
    lower, upper = np.eye(p), np.zeros((p, p))
    for k in range(p):
        upper[k, k:] = gram[k, k:] - lower[k, :k] @ upper[:k, k:]
        if not upper[k, k] > 0:
            raise _breakdown(method)
        lower[k + 1 :, k] = upper[k, k + 1 :] / upper[k, k]
    roots = np.sqrt(np.diag(upper))
    triangle = upper / roots[:, None]
    _check_digits_remain(method, triangle, gram)
    swept = solve_upper(lower.T, moment, transpose=True)
    return Solved(solve_upper(upper, swept), triangle, swept / roots)


def _check_finite(method: str, *arrays: Floats) -> None:
    if not all(np.isfinite(values).all() for values in arrays):
        raise FitError(
            f'{method} met values that are not finite. Rescale the data, or use method="qr".'
        )


def _check_digits_remain(method: str, triangle: Floats, gram: Floats) -> None:
    """Refuse a factor of a matrix that is singular to rounding: its pivots can still be > 0."""
    values = np.linalg.svd(triangle / np.sqrt(np.diag(gram)), compute_uv=False)
    if values.size and values[-1] ** 2 <= EPSILON * values[0] ** 2:
        raise _breakdown(method)


def _breakdown(method: str) -> FitError:
    return FitError(
        f"{method} broke down, because the columns are too nearly dependent for it. "
        'Use method="qr".'
    )
