"""Least squares against the exact rational solution of the same float64 problem."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import glmkit as gk
from glmkit.solvers import compensated

pytestmark = pytest.mark.filterwarnings(
    "ignore::glmkit.RankWarning", "ignore:The fit is exact:glmkit.DataWarning"
)


def exact(matrix, y, weights=None):
    """The coefficients and the residual sum of squares, by Gauss-Jordan on fractions."""
    rational = np.vectorize(Fraction, otypes=[object])
    joined = rational(np.column_stack([matrix, y]))
    weighted = joined if weights is None else joined * rational(weights)[:, None]
    table = weighted.T @ joined
    for pivot in range(len(table) - 1):
        table[pivot] /= table[pivot, pivot]
        for row in range(len(table)):
            if row != pivot:
                table[row] -= table[row, pivot] * table[pivot]
    return table[:-1, -1].astype(float), float(table[-1, -1])


def digits(actual, expected):
    return -np.log10(np.max(np.abs(np.asarray(actual) / expected - 1)) + 1e-17)


def fit_columns(matrix, y, **options):
    frame = pd.DataFrame(matrix[:, 1:]).add_prefix("x").assign(y=y)
    return gk.lm("y ~ .", frame, **options)


@pytest.mark.parametrize("noise", [0, 1e-6, 1, 1e7])
@pytest.mark.parametrize(("start", "degree"), [(0, 5), (0, 8), (-30, 7), (100, 4), (2000, 3)])
def test_polynomials_keep_their_digits(start, degree, noise):
    rng = np.random.default_rng(degree)
    matrix = np.vander(start + np.arange(25.0), degree + 1, increasing=True)
    y = matrix.sum(axis=1) + noise * rng.normal(size=25)
    coef, rss = exact(matrix, y)
    fit = fit_columns(matrix, y)
    assert digits(fit.coef, coef) > 13
    if noise >= 1:
        assert digits(fit.deviance, rss) > 12


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e8, 1e10])
@pytest.mark.parametrize("weighted", [False, True])
def test_ill_conditioned_designs_keep_their_digits(condition, weighted):
    rng = np.random.default_rng(3)
    left, right = (np.linalg.qr(rng.normal(size=shape))[0] for shape in [(40, 5), (5, 5)])
    matrix = np.column_stack([np.ones(40), left * np.geomspace(1, 1 / condition, 5) @ right])
    y = matrix.sum(axis=1) + rng.normal(size=40)
    weights = rng.uniform(0.1, 9, 40) if weighted else None
    assert digits(fit_columns(matrix, y, weights=weights).coef, exact(matrix, y, weights)[0]) > 12


def test_a_distant_origin_costs_no_digits():
    rng = np.random.default_rng(4)
    matrix = np.column_stack([np.ones(50), 1e9 + rng.normal(size=50), 1e6 + rng.normal(size=50)])
    y = 1e10 + matrix[:, 1] + rng.normal(size=50)
    coef, rss = exact(matrix, y)
    fit = fit_columns(matrix, y)
    assert digits(fit.coef, coef) > 12
    assert digits(fit.deviance, rss) > 12


def test_analysis_of_variance_of_large_values_with_small_differences():
    groups = np.repeat(np.arange(4), 50)
    y = 1e12 + 0.1 * groups + np.random.default_rng(5).normal(0, 0.1, 200)
    matrix = np.column_stack([np.ones(200), np.eye(4)[groups, 1:]])
    within, total = exact(matrix, y)[1], exact(matrix[:, :1], y)[1]
    statistic = gk.lm("y ~ C(g)", {"y": y, "g": groups}).anova()["statistic"].iloc[0]
    assert digits(statistic, (total - within) / 3 / (within / 196)) > 12


def test_well_conditioned_fits_pay_for_no_refinement(monkeypatch):
    monkeypatch.delattr("glmkit.solvers.least_squares._refine")
    rng = np.random.default_rng(6)
    matrix = np.column_stack([np.ones(60), rng.normal(size=(60, 3))])
    y = matrix.sum(axis=1) + rng.normal(size=60)
    assert digits(fit_columns(matrix, y).coef, exact(matrix, y)[0]) > 14


def test_compensated_product_survives_cancellation():
    row = np.array([[1e16, 1 / 3, -1e16, 2 / 3]])
    vector = np.array([1 / 7, 3.0, 1 / 7, 0.1])
    high, low = compensated.times(row, compensated.Pair(vector, np.zeros(4)))
    truth = sum(Fraction(a) * Fraction(b) for a, b in zip(row[0], vector, strict=True))
    assert abs(Fraction(high[0]) + Fraction(low[0]) - truth) < 1e-15
