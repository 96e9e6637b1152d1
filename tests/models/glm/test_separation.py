"""Separation is found exactly when the likelihood has no maximum."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import glmkit as gk

LINKS = ["logit", "probit", "cloglog", "cauchit"]


def is_separated(matrix, signs):
    """By Stiemke's theorem it is, unless weights with the rows' signs make the columns sum to 0."""
    bounds = [(None, None) if sign == 0 else (1, None) for sign in signs]
    signed = matrix * np.where(signs == 0, 1, signs)[:, None]
    zeros = np.zeros(matrix.shape[1])
    return not linprog(np.zeros(len(signs)), A_eq=signed.T, b_eq=zeros, bounds=bounds).success


def quietly(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gk.GlmkitWarning)
        fit = gk.glm(*args, **options)
    return fit, {warning.category for warning in caught} - {gk.RankWarning}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("algorithm", ["irls", "fisher", "newton"])
def test_complete_separation_names_the_term_and_the_remedy(link, algorithm):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"noise": rng.normal(size=40), "dose": np.arange(40.0) + 1e6})
    data["y"] = data.index > 19
    with pytest.warns(gk.SeparationWarning, match="Complete separation: 'dose' .*firth=True"):
        fit = gk.glm("y ~ noise + dose", data, "binomial", link, algorithm=algorithm)
    assert not fit.converged
    assert "separation" in str(fit.summary())


def test_quasi_separation_leaves_the_other_estimates_right():
    data = gk.datasets.load("endometrial")
    with pytest.warns(gk.SeparationWarning, match="Quasi-complete separation: 'NV' .* 13 rows"):
        fit = gk.glm("HG ~ NV + PI + EH", data, "binomial")
    rest = gk.glm("HG ~ PI + EH", data[data.NV == 0], "binomial")
    assert_allclose(fit.tidy().drop("NV"), rest.tidy(), rtol=1e-5)
    bounds = fit.confint(method="profile").loc["NV"]
    assert bounds["upper"] == np.inf
    held = gk.glm("HG ~ PI + EH", data, "binomial", offset=bounds["lower"] * data.NV)
    assert held.deviance - fit.deviance == pytest.approx(3.841458820694124, abs=1e-5)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negative_binomial", "geometric"])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_cell_of_zero_counts(family, level):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(list("abc"), 30), "x": rng.normal(size=90)})
    data["y"] = rng.negative_binomial(2, 0.3, 90) * (data.g != level)
    with pytest.warns(gk.SeparationWarning, match="'g' .* 30 rows of zeros"):
        fit = gk.glm("y ~ x + g", data, family)
    rest = gk.glm("y ~ x + g", data[data.g != level], family)
    assert fit.coef["x"] == pytest.approx(rest.coef["x"], rel=1e-5)


def test_zero_cells_among_many_levels_and_rows():
    rng = np.random.default_rng(2)
    g = rng.integers(100, size=200_000)
    data = pd.DataFrame({"g": pd.Categorical(g), "x": rng.normal(size=len(g))})
    data["y"] = rng.poisson(2, len(g)) * (g % 25 != 0)
    with pytest.warns(gk.SeparationWarning, match=f"'g' .* {np.sum(g % 25 == 0):,} rows"):
        fit = gk.glm("y ~ x + g", data, "poisson")
    rest = gk.glm("y ~ x + g", data[g % 25 != 0], "poisson")
    assert_allclose([fit.coef["x"], fit.se["x"]], [rest.coef["x"], rest.se["x"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "value"),
    [("binomial", 0), ("binomial", 1), ("poisson", 0), ("negative_binomial", 0)],
)
@pytest.mark.filterwarnings("ignore:The counts are not overdispersed")
def test_a_response_at_the_end_of_its_range(family, value):
    with pytest.warns(gk.SeparationWarning, match="never varies"):
        gk.glm("y ~ x", {"y": [value] * 9, "x": range(9)}, family)


def test_saturated_fits_are_not_separated():
    data = pd.DataFrame({"g": list("abc"), "wins": [1, 50, 9999], "losses": [9999, 3, 1]})
    assert_allclose(gk.glm("wins ~ g", data, "poisson").fitted, data.wins)
    shares = gk.glm("cbind(wins, losses) ~ g", data, "binomial").fitted
    assert_allclose(shares, data.wins / (data.wins + data.losses))


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5])
def test_the_slightest_overlap_has_a_maximum(gap):
    x = np.append(np.linspace(-9, 9, 40), [gap, -gap])
    y = np.append(x[:40] > 0, [False, True])
    fit = gk.glm("y ~ x", {"x": x, "y": y}, "binomial")
    assert fit.converged
    assert_allclose(fit.model_matrix().T @ fit.residuals("response"), 0, atol=1e-9)


@pytest.mark.parametrize("seed", [*range(80), 223, 367])
def test_the_verdict_agrees_with_the_dual_program(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(8, 30)
    data = pd.DataFrame({"x": rng.integers(-3, 4, n), "z": rng.normal(size=n)})
    data["g"] = rng.permutation(np.resize(list("abc"), n))
    eta = rng.normal() * data.x + data.z
    if seed % 3:
        y, options = rng.logistic(size=n) < eta, {"family": "binomial", "link": LINKS[seed % 4]}
        signs = np.where(y, 1, -1)
    else:
        y, options = rng.poisson(np.exp(np.minimum(eta - 1, 4))), {"family": "poisson"}
        signs = np.where(y == 0, -1, 0)
    fit, caught = quietly("y ~ x + z + g", data.assign(y=y), **options)
    separated = is_separated(fit.model_matrix().to_numpy(), signs)
    assert caught == ({gk.SeparationWarning} if separated else set())
    assert fit.converged != separated


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_separated_rows_are_found_with_almost_none_of_the_weight(family):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=200), "rare": np.arange(200) < 3})
    y = (rng.random(200) < 0.6) * ~d.rare
    d = d.assign(y=y * 10**12, w=1) if family == "poisson" else d.assign(y=y, w=1 + 1e12 * ~d.rare)
    assert quietly("y ~ x + rare", d, family, weights="w")[1] == {gk.SeparationWarning}
