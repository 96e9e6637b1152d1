"""Factoring X'WX around a wide factor gives what LAPACK gives for the whole matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from glmkit.solvers.elimination import wide_cholesky

LEVELS = 300


def cross_products(before, after):
    """X'X for some columns on either side of a factor's dummies, and where those lie."""
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(LEVELS + 1), rng.integers(2, 9, LEVELS + 1))
    noise = rng.normal(size=len(codes))
    columns = {
        "1": np.ones(len(codes)),
        "noise": noise,
        "huge": 1e80 * (codes + rng.normal(size=len(codes))),
        "tiny": 1e-80 * noise**2,
        "first levels": (codes == 5) + 1e-5 * noise,
        "a level": 1.0 * (codes == 5),
    }
    dummies = np.eye(LEVELS + 1)[codes, 1:]
    x = np.column_stack([*map(columns.get, before), dummies, *map(columns.get, after)])
    return x.T @ x, len(before) + np.arange(LEVELS)


@pytest.mark.parametrize(
    ("before", "after"),
    [([], []), (["1"], []), ([], ["1", "huge"]), (["1", "tiny", "noise"], ["huge"])],
)
def test_the_factor_is_lapack_s(before, after):
    gram, diagonal = cross_products(before, after)
    norms = np.sqrt(gram.diagonal())
    assert_allclose(
        wide_cholesky(gram, diagonal) / norms, linalg.cholesky(gram) / norms, atol=1e-11
    )


@pytest.mark.parametrize("before", [["1", "first levels"], ["1", "a level"]])
def test_a_column_that_the_first_levels_explain_is_left_to_lapack(before):
    assert wide_cholesky(*cross_products(before, [])) is None


def test_scattered_columns_are_left_to_lapack():
    gram, diagonal = cross_products(["1"], [])
    assert wide_cholesky(gram, np.delete(diagonal, 7)) is None
