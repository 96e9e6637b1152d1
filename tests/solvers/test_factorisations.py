"""The named least-squares algorithms, against exact arithmetic and identities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from glmkit.errors import FitError
from glmkit.solvers.textbook import doolittle, gram_schmidt, singular_values, square_root

ORTHOGONAL = {"gram_schmidt": gram_schmidt, "svd": singular_values}
NORMAL = {
    "cholesky": lambda x, y: square_root(x.T @ x, x.T @ y),
    "lu": lambda x, y: doolittle(x.T @ x, x.T @ y),
}
METHODS = ORTHOGONAL | NORMAL


def lauchli(small):
    """A design of condition sqrt(3) / small, with a response whose coefficients are 1, 2, 3."""
    x = np.vstack([np.ones(3), small * np.eye(3)])
    return x, x @ [1, 2, 3]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("units", [[1, 1, 1], [1e-20, 1, 1e20]])
def test_recovers_a_known_factorisation(method, units):
    q = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]).T / 2
    known = np.array([[2, 6, -8], [0, 1, 5], [0, 0, 3]]) * units
    x, y = q[:, :3] @ known, q @ [-10, 17, 9, 4]
    before = x.copy(), y.copy()
    coef, triangle, effects = METHODS[method](x, y)
    assert_allclose(triangle, known, rtol=1e-12)
    assert_allclose(effects, [-10, 17, 9], rtol=1e-12)
    assert_allclose(coef * units, [1, 2, 3], rtol=1e-11)
    assert_array_equal(x, before[0])
    assert_array_equal(y, before[1])


@pytest.mark.parametrize("method", ORTHOGONAL)
def test_orthogonal_methods_do_not_square_the_condition(method):
    assert_allclose(METHODS[method](*lauchli(2.0**-30))[0], [1, 2, 3], rtol=1e-6)


@pytest.mark.parametrize("method", NORMAL)
@pytest.mark.parametrize("small", [2.0**-30, 2.0**-26])
def test_normal_equations_break_down_sooner(method, small):
    with pytest.raises(FitError, match='method="qr"'):
        METHODS[method](*lauchli(small))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("second", [0.1, 0, np.nan])
def test_a_breakdown_recommends_qr(method, second):
    with pytest.raises(FitError, match='method="qr"'):
        METHODS[method](np.tile([1.0, second], (4, 1)), np.arange(4.0))


@pytest.mark.parametrize("method", METHODS)
def test_no_columns(method):
    shapes = [part.shape for part in METHODS[method](np.zeros((4, 0)), np.ones(4))]
    assert shapes == [(0,), (0, 0), (0,)]
