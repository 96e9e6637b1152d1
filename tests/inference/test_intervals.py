import math

import numpy as np
import pandas as pd
import pytest
from core_cases import DATA, cases, close, fit_of
from scipy import integrate, optimize, special, stats

import glmkit as gk

BOUNDS = ["lower", "upper"]


@cases(lambda expected: "last" in expected)
def test_profile_intervals_match_root_finding_in_r(expected):
    bounds = fit_of(expected).confint(method="profile")[BOUNDS].iloc[-1]
    close(bounds, expected["last"]["profile"], rtol=1e-6, atol=1e-8)


def test_a_linear_models_profile_is_its_t_interval():
    fit = gk.lm("y ~ x", DATA)
    close(fit.confint(method="profile"), fit.confint())


def test_a_profile_from_a_corner_of_the_range_is_finite():
    # Group a's likelihood is p^2, greatest at p = 1, where the standard error is 0.
    data = {"y": [1, 1, 0, 1], "g": list("aabb")}
    with pytest.warns(gk.ConvergenceWarning, match="boundary"):
        fit = gk.glm("y ~ 0 + g", data, "binomial", "identity", constraints="g[b] = 0.5")
    expected = [math.exp(-stats.chi2.ppf(0.95, 1) / 4), 1]
    close(fit.confint(method="profile").loc["g[a]", BOUNDS], expected, rtol=1e-6)


def test_a_profile_comes_back_from_an_estimate_that_ran_far():
    with pytest.warns(gk.SeparationWarning):
        fit = gk.glm("y ~ 0 + x", {"y": [0, 0, 1, 1], "x": [-1, -1, 1, 1]}, "binomial", "cauchit")
    lower = stats.cauchy.ppf(math.exp(-stats.chi2.ppf(0.95, 1) / 8))
    close(fit.confint(method="profile").loc["x", BOUNDS], [lower, math.inf], rtol=1e-5)


def test_a_separated_profile_is_open_on_one_side():
    table = {"g": [0, 1], "wins": [3, 8], "losses": [5, 0]}
    with pytest.warns(gk.SeparationWarning):
        fit = gk.glm("cbind(wins, losses) ~ g", table, "binomial")
    lower, upper = fit.confint(method="profile").loc["g", BOUNDS]
    held = gk.glm("cbind(wins, losses) ~ 1", table, "binomial", offset=[0, lower])
    close(held.deviance, stats.chi2.ppf(0.95, 1), rtol=1e-6)
    assert upper == math.inf


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_complete_separation_bounds_only_what_it_must(link):
    data = DATA[:20].assign(yes=DATA.x[:20] > 0.1)
    with pytest.warns(gk.SeparationWarning):
        fit = gk.glm("yes ~ x", data, "binomial", link)
    lower, upper = fit.confint(method="profile").loc["x", BOUNDS]
    held = gk.glm("yes ~ 1", data, "binomial", link, offset=lower * data.x)
    close(held.deviance, stats.chi2.ppf(0.95, 1), rtol=1e-5)
    assert upper == math.inf


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_multipliers(family):
    fit = gk.glm("count ~ x + a", DATA, family)
    law = stats.t(fit.df_resid) if family == "gaussian" else stats.norm
    joint = (
        4 * stats.f.ppf(0.9, 4, fit.df_resid) if family == "gaussian" else stats.chi2.ppf(0.9, 4)
    )
    multipliers = {None: law.isf(0.05), "bonferroni": law.isf(0.05 / 4), "scheffe": joint**0.5}
    for adjust, multiplier in multipliers.items():
        close(fit.confint(0.9, adjust=adjust)["upper"], fit.coef + multiplier * fit.se)
    band = fit.predict(interval="confidence", level=0.9, scale="link", simultaneous=True)
    close(band["upper"], band["fit"] + joint**0.5 * band["se"])
    close(fit.confint(method="profile", adjust="bonferroni"), fit.confint(0.9875, method="profile"))


def test_exponentiated_intervals_are_named_for_the_model():
    for left, family, name in (("yes", "binomial", "Odds"), ("count", "poisson", "Rate")):
        fit = gk.glm(f"{left} ~ x", DATA, family)
        close(fit.confint(exponentiate=True), np.exp(fit.confint()))
        assert fit.confint(exponentiate=True).title.startswith(f"{name} ratios")


@pytest.mark.parametrize("link", ["log", "inverse"])
def test_intervals_for_the_mean(link):
    fit = gk.glm("amount ~ x", DATA, "gamma", link)
    on_link = fit.predict(interval="confidence", scale="link")[BOUNDS].to_numpy()
    close(fit.predict(interval="confidence")[BOUNDS], np.sort(fit.link.inverse(on_link)))
    delta = fit.predict(interval="confidence", method="delta")
    close(delta["lower"], delta["fit"] - stats.t.ppf(0.975, fit.df_resid) * delta["se"])


def test_an_interval_stops_at_the_pole_of_the_inverse_link():
    fit = gk.glm("amount ~ x", DATA, "gamma")
    row = fit.predict({"x": -0.95 * fit.coef.iloc[0] / fit.coef["x"]}, interval="confidence")
    assert 0 < row["lower"].item() < row["fit"].item() < row["upper"].item() == math.inf


@pytest.mark.parametrize("x", [0.0, 6.0])
def test_prediction_intervals_are_quantiles_of_the_mixture(x):
    def mixture(fit, cdf):
        eta, se = fit.predict({"x": x}, interval="confidence", scale="link").iloc[0, :2]
        z = np.linspace(-8, 8, 801)
        return lambda y: integrate.trapezoid(cdf(y, np.exp(eta + z * se)) * stats.norm.pdf(z), z)

    counts = gk.glm("count ~ x", DATA, "poisson")
    cdf = mixture(counts, stats.poisson.cdf)
    bounds = counts.predict({"x": x}, interval="prediction")[BOUNDS].iloc[0]
    for bound, chance in zip(bounds, (0.025, 0.975), strict=True):
        assert cdf(bound - 1) < chance <= cdf(bound)

    amounts = gk.glm("amount ~ x", DATA, "gamma", "log")
    shape, tail = 1 / amounts.dispersion, stats.norm.cdf(stats.t.ppf(0.025, amounts.df_resid))
    cdf = mixture(amounts, lambda y, mu: special.gammainc(shape, shape * y / mu))
    expected = [optimize.brentq(lambda y, p=p: cdf(y) - p, 0, 1e3) for p in (tail, 1 - tail)]
    close(amounts.predict({"x": x}, interval="prediction")[BOUNDS].iloc[0], expected, rtol=1e-5)


DRAWS = {
    "gamma": lambda rng, mu: rng.gamma(4, mu / 4),
    "inverse_gaussian": lambda rng, mu: rng.wald(mu, 40),
    "poisson": lambda rng, mu: rng.poisson(mu),
    "negative_binomial": lambda rng, mu: rng.negative_binomial(3, 3 / (3 + mu)),
}


@pytest.mark.parametrize("family", DRAWS)
def test_prediction_intervals_cover(family):
    rng, x, covered = np.random.default_rng(1), np.linspace(-1, 1, 60), []
    for _ in range(25):
        y, *later = DRAWS[family](rng, np.tile(np.exp(2 + x / 2), (11, 1)))
        fit = gk.glm("y ~ x", {"x": x, "y": y}, family, "log")
        lower, upper = fit.predict(interval="prediction", level=0.9)[BOUNDS].to_numpy().T
        covered.append((lower <= later) & (later <= upper))
    # Whole-number bounds can only be conservative.
    assert 0.875 < np.mean(covered) < (0.95 if fit.family.discrete else 0.925)


def test_confidence_intervals_and_bands_cover():
    rng, x, runs = np.random.default_rng(2), np.linspace(-1, 2, 30), 100
    mu, covered = np.exp(x), []
    for _ in range(runs):
        fit = gk.glm("y ~ x", {"x": x, "y": rng.poisson(mu)}, "poisson")
        tables = [
            (fit.confint(0.8).to_numpy()[1:], 1),
            (fit.update("y ~ 0 + x").confint(0.8, method="profile").to_numpy(), 1),
            (fit.predict(interval="confidence", level=0.8, simultaneous=True).to_numpy(), mu),
        ]
        covered.append([((t[:, -2] < truth) & (truth < t[:, -1])).all() for t, truth in tables])
    close(np.mean(covered, axis=0), 0.8, atol=3 * math.sqrt(0.8 * 0.2 / runs))


def test_a_binomial_prediction_interval_is_a_share_of_the_trials():
    fit = gk.glm("cbind(wins, m - wins) ~ x", DATA, "binomial")
    new = pd.DataFrame({"x": [0.0, 0.0], "trials": [1, 20]})
    bounds = fit.predict(new, interval="prediction", weights="trials")[BOUNDS]
    close(bounds.iloc[0], [0, 1])
    close(20 * bounds.iloc[1], stats.binom.interval(0.95, 20, fit.predict(new)[0]), atol=1)
    with pytest.warns(gk.DataWarning, match="Pass weights="):
        fit.predict(new, interval="prediction")


def test_a_tweedie_interval_can_start_at_zero():
    fit = gk.glm("claims ~ x", DATA, gk.families.Tweedie(1.4))
    row = fit.predict({"x": -1}, interval="prediction").iloc[0]
    assert row["lower"] == 0 < row["fit"] < row["upper"]


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_rows_interval_does_not_depend_on_the_other_rows(family):
    fit = gk.glm("m ~ x", DATA, family, "log")
    together = fit.predict({"x": [0, 300, 1e6]}, interval="prediction")
    close(together.iloc[:1], fit.predict({"x": [0]}, interval="prediction"), rtol=1e-6)


def test_prediction_intervals_far_outside_the_data():
    sure = gk.glm("yes ~ x", DATA, "binomial").predict({"x": [-1e4, 1e4]}, interval="prediction")
    assert sure[BOUNDS].isin([0, 1]).all(axis=None)
    fit = gk.glm("count ~ x", DATA, "poisson", "identity")
    with pytest.warns(gk.DataWarning, match="leaves the range"):
        assert fit.predict({"x": -100}, interval="prediction")[BOUNDS].isna().all(axis=None)
