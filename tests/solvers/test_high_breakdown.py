"""The S-estimator, against MASS, its defining equations and planted outliers."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose, assert_array_equal

from glmkit.errors import FitError
from glmkit.solvers.s_estimate import s_estimate

TESTS = ROOT / "tests"
CASES = json.loads((TESTS / "reference" / "quantile.json").read_text())["s_estimate"]


def simulate(n, p, noise=0.3):
    """Data whose true coefficients are all 1."""
    generator = np.random.default_rng(3)
    x = np.column_stack([np.ones(n), generator.normal(size=(n, p - 1))])
    return x, x.sum(axis=1) + noise * generator.normal(size=n)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["data"])
def test_matches_mass_and_solves_its_equations(case):
    frame = pd.read_csv(TESTS.parent / "datasets" / f"{case['data']}.csv")
    x, y = np.column_stack([np.ones(len(frame)), frame[case["x"]]]), frame[case["y"]].to_numpy()
    fit = s_estimate(x, y)
    # MASS stops its refinement early, a little above the minimum.
    assert case["scale"] * (1 - 1e-4) <= fit.scale <= case["scale"]
    u = np.clip((y - x @ fit.coef) / (1.548 * fit.scale), -1, 1)
    assert np.sum(1 - (1 - u**2) ** 3) == pytest.approx((len(y) - x.shape[1]) / 2, rel=1e-10)
    assert_allclose(u * (1 - u**2) ** 2 @ x / np.abs(x).sum(axis=0), 0, atol=1e-8)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("n", "p", "far"), [(100, 2, 10), (400, 10, 10), (300, 3, 1e8), (20_000, 5, 10)]
)
def test_survives_forty_percent_of_bad_leverage_points(n, p, far):
    x, y = simulate(n, p)
    bad = slice(int(0.4 * n))
    x[bad, 1] += far
    y[bad] -= 30
    assert_allclose(s_estimate(x, y).coef, 1, atol=0.2)


@pytest.mark.parametrize("n", [400, 6000])
def test_factors_with_rare_levels(n):
    numeric, y = simulate(n, 2, noise=0.05)
    levels = np.append(np.repeat([0, 1, 2], [5, 5, 1]), 3 + np.arange(n - 11) % 12)
    dummies = np.eye(15)[levels][:, 1:]
    y += dummies.sum(axis=1)
    y[[0, 5]] += 50
    y[11::5] += 50
    assert_allclose(s_estimate(np.column_stack([numeric, dummies]), y).coef, 1, atol=0.3)


@pytest.mark.parametrize(("n", "spoiled"), [(3, 0), (40, 0), (40, 15), (4000, 1500)])
def test_exact_fits_have_zero_scale(n, spoiled):
    x, y = simulate(n, 3, noise=0)
    y[:spoiled] += np.arange(1, spoiled + 1)
    fit = s_estimate(x, y)
    assert fit.scale == 0
    assert_allclose(fit.coef, 1, rtol=1e-10)
    assert not fit.warnings


def test_a_constant_response():
    fit = s_estimate(simulate(30, 2)[0], np.full(30, 7.0))
    assert fit.scale == 0
    assert_allclose(fit.coef, [7, 0], atol=1e-14)


def test_is_seeded_and_equivariant():
    x, y = simulate(80, 3)
    fit = s_estimate(x, y)
    assert_array_equal(s_estimate(x, y).coef, fit.coef)
    moved = s_estimate(x * [1, 1e-9, 1] + [0, 0, 1e6], 1e-15 * (y + 1e5))
    assert moved.scale * 1e15 == pytest.approx(fit.scale, rel=1e-7)
    assert_allclose(moved.coef[1:] * [1e6, 1e15], fit.coef[1:], rtol=1e-6)


def test_dependent_columns_are_refused():
    x, y = simulate(20, 2)
    with pytest.raises(FitError, match="dependent"):
        s_estimate(x[:, [0, 1, 1]], y)
