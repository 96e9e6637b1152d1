"""The shortcuts for many rows or levels must give what the plain way gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmkit as gk
from glmkit.analysis.effects import multiplicity, shifts
from glmkit.families.response_model import resolve
from glmkit.inference.mixture import Mixture

Tweedie = gk.families.Tweedie


@pytest.fixture
def solved(monkeypatch):
    """The number of rows in each search."""
    counts, solve = [], Mixture.solve
    monkeypatch.setattr(Mixture, "solve", lambda *a: counts.append(len(a[1])) or solve(*a))
    return counts


@pytest.mark.parametrize(
    ("family", "dispersion", "exact"),
    [
        ("gamma", 10.0, lambda mu: stats.gamma(0.1, scale=10 * mu)),
        ("gamma", 1e-8, lambda mu: stats.gamma(1e8, scale=1e-8 * mu)),
        ("inverse_gaussian", 0.01, lambda mu: stats.invgauss(mu / 100, scale=100)),
        ("gaussian", 4.0, lambda mu: stats.norm(mu, 2)),
        ("poisson", 1.0, stats.poisson),
        (gk.families.NegativeBinomial(0.7), 1.0, lambda mu: stats.nbinom(0.7, 0.7 / (0.7 + mu))),
    ],
)
@pytest.mark.parametrize("chance", [0.05, 0.999])
def test_a_known_mean_gives_the_familys_quantile(family, dispersion, exact, chance):
    eta = np.linspace(-3, 6, 1000)
    mixture = Mixture(resolve(family, "log"), dispersion, chance, 0.03)
    found = mixture.quantiles(eta, 0 * eta, np.ones(len(eta)))
    np.testing.assert_allclose(found, exact(np.exp(eta)).ppf(chance), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "link", "ratio"),
    [
        ("gamma", "inverse", 0.7),
        (Tweedie(1.5), "log", 0.03),
        ("poisson", "sqrt", 0.7),
        ("binomial", "probit", 0.03),
    ],
)
@pytest.mark.parametrize("chance", [0.025, 0.975])
def test_shared_quantiles_are_those_of_each_row(family, link, ratio, chance, solved):
    rng, size = np.random.default_rng(0), 6000
    eta, weights = rng.uniform(0.5, 1.5, size), rng.choice([1.0, 2.0], size)
    se = rng.uniform(0.002, 0.004, size) * (1 if ratio < 0.1 else 3)
    mixture = Mixture(resolve(family, link), 0.9, chance, ratio)
    alone = mixture.solve(eta[:600], se[:600], weights[:600])
    solved.clear()
    np.testing.assert_allclose(mixture.quantiles(eta, se, weights)[:600], alone, rtol=2e-10)
    assert sum(solved) < size / 2


@pytest.mark.parametrize(
    ("family", "weight", "exact"),
    [
        ("poisson", 0.3, lambda mu: stats.poisson(0.3 * mu)),
        (gk.families.NegativeBinomial(2.3), 2.0, lambda mu: stats.nbinom(4.6, 2.3 / (2.3 + mu))),
    ],
)
@pytest.mark.parametrize("chance", [0.025, 0.975])
def test_huge_counts_are_exact_without_a_search_for_each(family, weight, exact, chance, solved):
    eta = np.linspace(12, 15, 1000)
    found = Mixture(resolve(family), 1.0, chance, 0.03).quantiles(eta, 0 * eta, 0 * eta + weight)
    np.testing.assert_array_equal(found, exact(np.exp(eta)).ppf(chance) / weight)
    assert sum(solved) < 200


@pytest.mark.parametrize(
    ("family", "centre"), [("poisson", 1), ("geometric", 16), (Tweedie(1.4), 2), (Tweedie(1.5), -7)]
)
@pytest.mark.parametrize("chance", [0.025, 0.975])
def test_a_rows_limit_ignores_the_other_rows(family, centre, chance, solved):
    """The Poisson's and the Tweedie's limits are 0 in some of these rows."""
    rng, ones = np.random.default_rng(1), np.full(3000, 3.0)
    eta, se = rng.normal(centre, 0.7, 3000), rng.uniform(0.02, 0.06, 3000)
    mixture = Mixture(resolve(family), 3.0 if isinstance(family, Tweedie) else 1.0, chance, 0.7)
    together = mixture.quantiles(eta, se, ones)[:200]
    assert sum(solved) < len(eta) / 2
    alone = mixture.solve(eta[:200], se[:200], ones[:200])
    np.testing.assert_allclose(together, alone, rtol=2e-10)


def test_tweedie_quantiles_invert_the_cdf_above_its_jump():
    eta, ones, family = np.linspace(-4, 8, 60), np.ones(60), Tweedie(1.7)
    found = Mixture(resolve(family), 1.0, 0.1, 0.03).solve(eta, 0 * eta, ones)
    at_zero = np.exp(-np.exp(0.3 * eta) / 0.3)
    np.testing.assert_array_equal(found == 0, at_zero >= 0.1)
    chances = family.cdf(found, np.exp(eta), 1.0, ones)
    np.testing.assert_allclose(chances, np.maximum(at_zero, 0.1), rtol=1e-11)


def levels(count, size=6000):
    rng = np.random.default_rng(2)
    codes, x = np.arange(size) % count, rng.normal(size=size)
    eta = 0.5 * x + rng.normal(0, 0.4, count)[codes]
    y, k = 1.0 * (rng.logistic(size=size) < eta), rng.integers(1, 3, size)
    return pd.DataFrame({"f": pd.Categorical(codes), "x": x + 1e4, "y": y, "k": k})


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("factor", ["f", "C(f, Sum)"])
def test_effects_of_many_levels_are_those_of_a_pass_for_each(family, factor, monkeypatch):
    fit = gk.glm(f"y ~ x + {factor}", levels(90), family, freq="k")
    quick = gk.marginal_effects(fit, "f")
    monkeypatch.setattr(shifts, "_FEW", 1000)
    pd.testing.assert_frame_equal(quick, gk.marginal_effects(fit, "f"), rtol=1e-10, atol=1e-13)


@pytest.mark.filterwarnings("ignore::glmkit.RankWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda data: gk.lm("y ~ x + f", data).with_vcov("HC1"),
        lambda data: gk.lm("y ~ z + f", data.assign(z=1.0 * (data.f == 3))),
        lambda data: gk.lm("y ~ f", data, constraints="f[T.1] = f[T.2]"),
        lambda data: gk.lm("y ~ f", data.assign(y=data.y * (data.f.cat.codes > 1))).with_vcov(
            "HC0"
        ),
    ],
)
def test_all_pairs_agree_with_those_against_one_level(make):
    fit = make(levels(30, 600))
    every = gk.pairwise(fit, "f", adjust="none")
    for ref in (0, 1):
        some = gk.pairwise(fit, "f", adjust="none", ref=ref, reverse=True).iloc[ref:]
        np.testing.assert_allclose(every.loc[some.index], some, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("df", [3, 1e5])
def test_tukey_p_values_of_very_many_pairs(df):
    family = multiplicity.Family("tukey", 300, 44_850)
    statistics = np.append(np.nan, np.geomspace(1e-3, 800, 44_849))
    many, few = family.p_values(statistics, df), family.p_values(statistics[::50], df)
    np.testing.assert_allclose(many[::50], few, rtol=1e-9)


def test_shared_names_do_not_make_models_nested():
    data = levels(4, 200)
    large = gk.lm("y ~ x + f", data)
    for other in (data.assign(x=data.x[::-1].to_numpy()), data.assign(x=data.x**2)):
        with pytest.raises(gk.FitError, match="not nested"):
            gk.anova(gk.lm("y ~ x", other), large)
