"""Ridge regression against MASS, exact arithmetic and brute force."""

from fractions import Fraction

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimator_helpers import R, load, simulate
from numpy.testing import assert_allclose

import glmkit as gk

LONGLEY = gk.datasets.load("longley")


def smoother(x, weights, penalty):
    """The matrix that takes y to the coefficients, and the penalty's matrix."""
    lengths = weights @ (x - np.average(x, axis=0, weights=weights)) ** 2
    lengths[0] = 0
    ridge = penalty * np.diag(lengths)
    return np.linalg.solve((x.T * weights) @ x + ridge, x.T * weights), ridge


def wide():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(15, 40)) + rng.normal(size=(15, 1))).add_prefix("x")
    return data.assign(y=data.x0 + rng.normal(size=15), w=rng.uniform(1, 2, 15))


@pytest.mark.parametrize("case", R["ridge"], ids=lambda case: case["formula"][-20:])
def test_matches_mass(case):
    fit = gk.ridge(case["formula"], load(case["data"]), case["penalty"])
    assert_allclose(fit.coef, case["coef"], rtol=1e-9)


@pytest.mark.parametrize("penalty", [0, 1e-8, 1e-3])
def test_longley_keeps_its_digits(penalty):
    x = np.vectorize(Fraction)(LONGLEY.to_numpy(float))
    means = x.sum(axis=0) / 16
    system = ((x - means).T @ (x - means))[:6]
    for k in range(6):
        system[k, k] *= 1 + Fraction(penalty)
    for k in range(6):
        pivot = system[k] / system[k, k]
        system -= np.outer(system[:, k], pivot)
        system[k] = pivot
    exact = np.array([means[6] - means[:6] @ system[:, 6], *system[:, 6]], dtype=float)
    assert_allclose(gk.ridge("Employed ~ .", LONGLEY, penalty).coef, exact, rtol=1e-11)


@pytest.mark.parametrize(
    ("formula", "data"),
    [("y ~ x + z * g", simulate()), ("y ~ z + I(2 * z) + x", simulate()), ("y ~ . - w", wide())],
    ids=["plain", "dependent", "wide"],
)
def test_everything_matches_brute_force(formula, data):
    fit = gk.ridge(formula, data, 0.3, weights="w")
    x, y, w = fit.model_matrix().to_numpy(), data.y.to_numpy(), data.w.to_numpy()
    solve, ridge = smoother(x, w, 0.3)
    rss, df = w @ (y - x @ solve @ y) ** 2, np.trace(x @ solve)
    assert_allclose(fit.coef, solve @ y, rtol=1e-7)
    assert_allclose([fit.deviance, fit.effective_df], [rss, df], rtol=1e-9)
    assert_allclose(fit.gcv, len(y) * rss / (len(y) - df) ** 2, rtol=1e-9)
    assert_allclose(fit.vcov, rss / (len(y) - df) * (solve / w) @ solve.T, rtol=1e-6)
    assert_allclose(fit.predict(data), x @ solve @ y, rtol=1e-9)
    errors = []
    for row in range(len(y)):
        rest = x.T * np.where(np.arange(len(y)) == row, 0, w)
        errors.append(y[row] - x[row] @ np.linalg.solve(rest @ x + ridge, rest @ y))
    assert_allclose(fit.loocv, np.mean(w * np.square(errors)), rtol=1e-8)

    beta = np.linspace(1, 2, x.shape[1])
    squares = ridge.diagonal() / 0.3
    variance = 4 * squares @ np.diag((solve / w) @ solve.T)
    bias = squares @ (solve @ x @ beta - beta) ** 2
    assert_allclose(fit.mse(beta, 2).loc["ridge"], [0.3, variance, bias, variance + bias], 1e-7)


@pytest.mark.parametrize("rule", ["gcv", "loocv"])
def test_the_chosen_penalty_is_the_best(rule):
    fit = gk.ridge("Employed ~ .", LONGLEY, rule)
    others = [*np.geomspace(1e-9, 1e3, 200), fit.penalty * 0.9999, fit.penalty * 1.0001]
    assert getattr(fit, rule) < fit.path(others)[rule].min()


def test_hkb_is_the_original_rule():
    # MASS has p - 2 for p, and columns of length sqrt(n).
    expected = R["modified_hkb"] * 6 / 4 / 16
    assert_allclose(gk.ridge("Employed ~ .", LONGLEY, "hkb").penalty, expected, rtol=1e-9)


def test_many_blocks_agree_with_one():
    data = simulate(50)
    many = gk.ridge("y ~ x + z + g", pd.concat([data] * 3000), 0.1)
    one = gk.ridge("y ~ x + z + g", data.assign(f=3000), 0.1, freq="f")
    assert_allclose([*many.coef, *many.se, many.loocv], [*one.coef, *one.se, one.loocv], rtol=1e-8)


def test_path_and_trace():
    fit = gk.ridge("Employed ~ .", LONGLEY)
    path = fit.path([0, 0.01])
    assert_allclose(path.coef.loc[0], gk.lm("Employed ~ .", LONGLEY).coef, rtol=1e-10)
    assert_allclose(path.coef.loc[0.01], fit.update(penalty=0.01).coef, rtol=1e-12)
    figure = fit.path().plot()
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    year = fit.path().coef["Year"] * np.sqrt(15) * LONGLEY.Year.std()
    assert_allclose(lines["Year"].get_ydata(), year)
    plt.close(figure)


@pytest.mark.parametrize("constant", [0, 0.1, 1e9])
def test_a_constant_column_gets_zero(constant):
    data = simulate().assign(k=constant)
    with pytest.warns(gk.RankWarning, match="'k': constant"):
        fit = gk.ridge("y ~ x + k + z", data, 0.1)
    assert fit.coef["k"] == 0
    assert_allclose(fit.coef.drop("k"), gk.ridge("y ~ x + z", data, 0.1).coef)


def test_no_p_values_are_printed():
    fit = gk.ridge("Employed ~ .", LONGLEY)
    assert "p_value" not in str(fit.summary())
    assert fit.tidy()["p_value"].isna().all()


@pytest.mark.parametrize("penalty", [-1, np.nan, np.inf, "cv", [1, 2], None, True, 0, "hkb"])
def test_impossible_penalties_are_refused(penalty):
    with pytest.raises(gk.GlmkitError, match="penalty"):
        gk.ridge("y ~ .", wide(), penalty)
