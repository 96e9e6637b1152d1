"""lm()'s named algorithms, its triangle, and fits from cross-products."""

import numpy as np
import pytest
from estimator_helpers import simulate
from numpy.testing import assert_allclose

import glmkit as gk

DATA = simulate()
METHODS = ["auto", "qr", "cholesky", "gram_schmidt", "lu", "svd"]
PLAIN = gk.lm("y ~ x + z", DATA)
X = PLAIN.model_matrix()
SUMS = {"xtx": X.T @ X, "xty": X.T @ DATA.y, "yty": DATA.y @ DATA.y, "n": len(DATA)}


@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_and_factors(method):
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("y ~ x + I(2 * x) + z * g", DATA, weights="w", offset="z", method=method)
    root = np.sqrt(DATA.w.to_numpy())
    x = fit.model_matrix().drop(columns=fit.coef.index[2]).to_numpy() * root[:, None]
    coef, (rss,), *_ = np.linalg.lstsq(x, (DATA.y - DATA.z) * root, rcond=None)
    assert_allclose([*fit.coef.dropna(), fit.deviance], [*coef, rss], rtol=1e-8)
    upper, effects = fit.triangular
    assert_allclose(upper, np.linalg.cholesky(x.T @ x).T, atol=1e-8)
    assert_allclose(upper @ coef, effects, atol=1e-8)


def test_normal_equations_lose_twice_the_digits():
    t = np.linspace(0, 1, 50)
    data = {"t": t, "y": np.polyval(np.ones(9), t) + 1e-3 * np.cos(40 * t)}
    fits = {m: gk.lm("y ~ poly(t, 8, raw=TRUE)", data, method=m).coef for m in METHODS}
    error = {m: np.abs(coef - fits["auto"]).max() for m, coef in fits.items()}
    orthogonal = max(error["qr"], error["gram_schmidt"], error["svd"])
    assert 100 * orthogonal < min(error["cholesky"], error["lu"])


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.tidy(),
        lambda fit: fit.glance(),
        lambda fit: fit.anova(),
        lambda fit: fit.anova(3),
        lambda fit: fit.confint(adjust="scheffe"),
        lambda fit: fit.estimate("Intercept + 50*x"),
        lambda fit: fit.linear_hypothesis("x = 2, z = 0"),
        lambda fit: fit.triangular.T,
        lambda fit: fit.predict({"z": 1, "x": 40}),
        lambda fit: fit.predict({"x": [40, None], "z": [1, 2]}, interval="prediction"),
        lambda fit: fit.predict(DATA, interval="confidence", level=0.9, simultaneous=True),
    ],
)
def test_sums_give_what_rows_give(ask):
    assert_allclose(ask(gk.lm_from_crossproducts(**SUMS)), ask(PLAIN), rtol=1e-7)


def test_a_small_example_by_hand():
    # x = 0, 1, 2 and y = 1, 3, 2.
    fit = gk.lm_from_crossproducts([[3, 3], [3, 5]], [6, 7], 14, 3)
    assert fit.coef.to_dict() == pytest.approx({"Intercept": 1.5, "x1": 0.5})
    assert_allclose([fit.deviance, fit.r_squared], [1.5, 0.25])
    named = gk.lm_from_crossproducts([[3, 3], [3, 5]], [6, 7], 14, 3, names=["a", "b"])
    assert list(named.coef.index) == ["a", "b"]
    assert_allclose(named.r_squared, 0.25)
    uncentred = gk.lm_from_crossproducts([[3, 3], [3, 5]], [6, 7], 14, 3, intercept=False)
    assert_allclose(uncentred.r_squared, 1 - 1.5 / 14)


def test_labels_are_aligned_and_constraints_hold():
    fit = gk.lm_from_crossproducts(**{**SUMS, "xty": SUMS["xty"][::-1]}, constraints="x + z = 2")
    assert_allclose(fit.coef, PLAIN.update(constraints="x + z = 2").coef, rtol=1e-7)


def test_lost_digits_and_exact_fits_are_flagged():
    x = X.assign(x=X.x + 1e5)
    with pytest.warns(gk.DataWarning, match="digits"):
        gk.lm_from_crossproducts(x.T @ x, x.T @ DATA.y, SUMS["yty"], len(x))
    with pytest.warns(gk.DataWarning, match="exact"):
        assert gk.lm_from_crossproducts([[3, 3], [3, 5]], [6, 8], 14, 3).sigma == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"xtx": np.triu(SUMS["xtx"])}, "symmetric"),
        ({"xtx": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "positive definite.*'x2'"),
        ({"xtx": np.ones((3, 3))}, "positive definite"),
        ({"xtx": np.ones((3, 2))}, "square"),
        ({"xtx": "X'X"}, "finite numbers"),
        ({"xty": [1, 2]}, "3 values"),
        ({"yty": 1}, "negative residual"),
        ({"yty": np.nan}, "finite"),
        ({"n": 2}, "number of rows"),
        ({"n": 7.5}, "whole number"),
        ({"names": ["a", "a", "b"]}, "different names"),
    ],
)
def test_impossible_sums_are_refused(change, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.lm_from_crossproducts(**{**SUMS, **change})
