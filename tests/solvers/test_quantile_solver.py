"""Regression quantiles and their covariances, against quantreg, HiGHS and identities."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from glmkit.errors import DataError, FitError, GlmkitError
from glmkit.models.quantile.covariance import KINDS, quantile_covariance
from glmkit.solvers.quantile.problem import QuantileProblem, solve_quantile
from glmkit.solvers.quantile.simplex import Simplex

TESTS = ROOT / "tests"
CASES = json.loads((TESTS / "reference" / "quantile.json").read_text())["quantile"]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c['tau']}")


def problem_of(case):
    frame = pd.read_csv(TESTS.parent / "datasets" / f"{case['data']}.csv")
    values = frame[[case["y"], *case["x"]]].dropna().to_numpy(float)
    n = len(values)
    weights = 1 + np.arange(n) % 5 / 3 if case["weighted"] else None
    return QuantileProblem(np.column_stack([np.ones(n), values[:, 1:]]), values[:, 0], weights)


def simulate(kind, n):
    generator = np.random.default_rng(5)
    x = np.column_stack([np.ones(n), generator.normal(size=(n, 4))])
    errors = generator.standard_t(3, n)
    if kind == "ties":
        x, errors = np.round(x), np.round(errors)
    elif kind == "rare levels":
        levels = np.append([0, 1, 1, 2], generator.integers(3, 5, n - 4))
        x[:, 1:] = np.eye(5)[levels][:, 1:]
    elif kind == "no intercept":
        x[:, 0] = generator.standard_cauchy(n)
        x[0] = 0
    elif kind == "mostly exact":
        errors[n // 4 :] = 0
    return x, x.sum(axis=1) + errors


def covariance(x, y, kind, tau=0.5, **options):
    problem = QuantileProblem(x, y)
    return quantile_covariance(problem, problem.solve(tau), kind, **options)


def standard_errors(result):
    return np.linalg.norm(result.root, axis=1)


@each_case
@pytest.mark.parametrize("kind", ["iid", "nid", "ker"])
def test_matches_quantreg(case, kind):
    problem = problem_of(case)
    solution = problem.solve(case["tau"])
    assert_allclose(solution.coef, case["coef"], rtol=1e-10)
    root = quantile_covariance(problem, solution, kind).root
    assert_allclose(root @ root.T, case[kind], rtol=1e-6)


@pytest.mark.parametrize("case", [CASES[0], CASES[3]], ids=["plain", "weighted"])
def test_bootstrap_is_near_quantregs(case):
    problem = problem_of(case)
    result = quantile_covariance(problem, problem.solve(case["tau"]), "boot", replicates=500)
    assert_allclose(standard_errors(result), case["boot_se"], rtol=0.15)


def test_bootstrap_is_seeded():
    x, y = simulate("plain", 60)
    first, again, other = (covariance(x, y, "boot", replicates=10, seed=s) for s in (1, 1, 2))
    assert_array_equal(first.root, again.root)
    assert not np.allclose(first.root, other.root)


@pytest.mark.parametrize("kind", ["plain", "ties", "rare levels", "no intercept", "mostly exact"])
@pytest.mark.parametrize(("n", "tau"), [(30, 0.5), (300, 1e-4), (2500, 0.9), (4000, 0.3)])
def test_reaches_the_linear_programs_optimum(kind, n, tau):
    x, y = simulate(kind, n)
    weights = 1.0 + np.arange(n) % 3
    solution = solve_quantile(x, y, tau, weights)
    dual = linprog(-y, A_eq=x.T, b_eq=np.zeros(5), bounds=np.outer(weights, [tau - 1, tau]))
    residuals = y - x @ solution.coef
    assert weights @ (residuals * (tau - (residuals < 0))) == pytest.approx(-dual.fun, rel=1e-8)
    assert solution.loss == pytest.approx(-dual.fun, rel=1e-8)
    assert_allclose(solution.residuals, residuals, atol=1e-9)
    assert np.count_nonzero(solution.residuals == 0) >= 5


@pytest.mark.parametrize("tau", [0.5, 0.9993])
def test_many_rows_meet_the_optimality_condition(tau):
    x, y = simulate("plain", 40_000)
    residuals = y - x @ solve_quantile(x, y, tau).coef
    on_fit = np.abs(residuals) < 1e-11
    dual = np.linalg.solve(x[on_fit].T, -x[~on_fit].T @ (tau - (residuals[~on_fit] < 0)))
    assert np.all((tau - 1 <= dual) & (dual <= tau))


def test_falls_back_when_pivoting_fails(monkeypatch):
    descend, failures = Simplex.descend, [None]
    monkeypatch.setattr(Simplex, "descend", lambda *a: failures.pop() if failures else descend(*a))
    assert_allclose(problem_of(CASES[0]).solve(0.5).coef, CASES[0]["coef"])
    monkeypatch.setattr(Simplex, "descend", lambda *a: None)
    with pytest.raises(FitError, match="proved optimal"):
        problem_of(CASES[0]).solve(0.5)


@pytest.mark.parametrize("kind", ["plain", "ties", "rare levels"])
@pytest.mark.parametrize("n", [40, 4000])
def test_units_origins_seed_and_start_do_not_matter(kind, n):
    x, y = simulate(kind, n)
    x, y = np.round(x * 1024) / 1024, np.round(y * 1024) / 1024
    coef = solve_quantile(x, y, 0.5).coef
    units = np.array([3, 1e-9, 1e9, -7, 1])
    assert_allclose(solve_quantile(x * units, y * 1e-20, 0.5).coef * units * 1e20, coef, atol=1e-9)
    shifted = solve_quantile(x + np.array([0, 1e9, 0, -1e6, 0]), y + 1e10, 0.5)
    assert_allclose(shifted.coef[1:], coef[1:], atol=1e-9)
    assert_allclose(QuantileProblem(x, y).solve(0.5, np.arange(5.0)).coef, coef, atol=1e-9)


def test_dummies_stand_in_for_an_intercept():
    x = np.column_stack([np.eye(2)[np.arange(10) % 2], 1e12 + np.arange(10)])
    assert solve_quantile(x, 3.0 * np.arange(10) + x[:, 0], 0.5).coef[2] == pytest.approx(3, 1e-12)


def test_how_far_an_outlier_lies_does_not_matter():
    x, y = simulate("plain", 4000)
    near, far = (solve_quantile(x, np.append(y[:-1], last), 0.5).coef for last in (1e3, 1e18))
    assert_allclose(far, near, rtol=1e-10)


@pytest.mark.parametrize(
    ("y", "median", "is_unique"),
    [([3, 1, 2], 2, True), ([4, 1, 3, 2], 2, False), ([1, 2, 2, 3], 2, True), ([5], 5, True)],
)
def test_sample_medians(y, median, is_unique):
    solution = solve_quantile(np.ones((len(y), 1)), np.array(y), 0.5)
    assert solution.coef == pytest.approx([median])
    assert solution.is_unique == is_unique
    assert bool(solution.warnings) != is_unique


def test_ties_make_group_medians_unique():
    x = np.eye(3)[np.repeat([0, 1, 2], 4)]
    solution = solve_quantile(x, np.array([1, 2, 2, 3, 0, 5, 5, 6, 7, 8, 8, 9]), 0.5)
    assert_allclose(solution.coef, [2, 5, 8])
    assert solution.is_unique


@pytest.mark.parametrize("n", [5, 50, 4000])
def test_exact_fits(n):
    x, _ = simulate("plain", n)
    y = 1e6 + x @ np.arange(1, 6) / 10
    solution = solve_quantile(x, y, 0.2)
    assert_allclose(solution.coef, [1e6 + 0.1, 0.2, 0.3, 0.4, 0.5], rtol=1e-7)
    assert solution.loss == 0
    for kind in KINDS:
        result = covariance(x, y, kind)
        assert np.isnan(result.root).all()
        assert "exact" in str(result.warnings[0])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_standard_errors_follow_the_units_of_y(kind, unit):
    x, y = simulate("plain", 150)
    plain, scaled = (covariance(x, y * u, kind, replicates=20) for u in (1, unit))
    assert_allclose(standard_errors(scaled), unit * standard_errors(plain), rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_heavy_ties_are_flagged(kind):
    assert covariance(*simulate("mostly exact", 200), kind, replicates=20).warnings


def test_degenerate_densities_and_resamples_are_flagged():
    problem = problem_of(CASES[2])
    assert "cross" in str(quantile_covariance(problem, problem.solve(0.98)).warnings[0])
    x, y = simulate("rare levels", 100)
    assert "median density" in str(covariance(x, y, "nid").warnings[0])
    assert covariance(x, y, "boot", replicates=20).warnings
    assert "extreme" in str(covariance(*simulate("plain", 100), "ker", tau=0.001).warnings[-1])


def test_bad_input_is_refused():
    x, y = simulate("plain", 20)
    with pytest.raises(GlmkitError, match="tau"):
        solve_quantile(x, y, 1)
    with pytest.raises(DataError, match="positive weights"):
        solve_quantile(x, y, 0.5, np.zeros(20))
    with pytest.raises(FitError, match="dependent"):
        solve_quantile(x[:, [0, 1, 1]], y, 0.5)
    with pytest.raises(GlmkitError, match="se='rank'"):
        covariance(x, y, "rank")
