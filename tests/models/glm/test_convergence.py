"""IRLS arrives without starting values, or says that the optimum is on the boundary."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmkit as gk

# By family and link: how to draw y, and its log-likelihood's slope in eta, written independently.
BOUNDED = {
    ("binomial", "log"): (
        lambda rng, u: rng.random(len(u)) < np.exp(-2 * u),
        lambda y, eta: np.where(y == 1, 1, np.exp(eta) / np.expm1(eta)),
    ),
    ("binomial", "identity"): (
        lambda rng, u: rng.random(len(u)) < u,
        lambda y, eta: np.where(y == 1, 1 / eta, -1 / (1 - eta)),
    ),
    ("poisson", "identity"): (lambda rng, u: rng.poisson(6 * u**2), lambda y, eta: y / eta - 1),
    ("poisson", "sqrt"): (
        lambda rng, u: rng.poisson(9 * u**4),
        lambda y, eta: 2 * y / eta - 2 * eta,
    ),
    ("gamma", "identity"): (
        lambda rng, u: rng.gamma(1, np.exp(5 * u)),
        lambda y, eta: (y - eta) / eta**2,
    ),
    ("gamma", "inverse"): (lambda rng, u: rng.gamma(1, np.exp(6 * u)), lambda y, eta: 1 / eta - y),
    ("inverse_gaussian", "inverse_squared"): (
        lambda rng, u: rng.wald(np.exp(3 * u), 2),
        lambda y, eta: eta**-0.5 - y,
    ),
}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("family", "link"), BOUNDED)
def test_bounded_links_meet_the_conditions_for_an_optimum(family, link, seed):
    draw, slope = BOUNDED[family, link]
    rng = np.random.default_rng(seed)
    n = [40, 100, 400][seed % 3]
    data = pd.DataFrame({"u": rng.random(n), "z": rng.normal(size=n), "g": rng.random(n) < 0.5})
    data["y"] = 1.0 * draw(rng, data.u.to_numpy())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gk.ConvergenceWarning)
        algorithm = ["irls", "irls", "fisher", "newton"][seed % 4]
        fit = gk.glm("y ~ u + z + g", data, family, link, algorithm=algorithm)
    assert fit.converged

    # Karush-Kuhn-Tucker: the score is balanced by pushes from the rows on the boundary alone.
    matrix, eta = fit.model_matrix().to_numpy(), fit.predict(scale="link").to_numpy()
    slopes = slope(data.y.to_numpy(), eta)
    end = np.round(eta) if family == "binomial" and link == "identity" else 0
    touching = np.abs(eta - end) < 1e-7 * np.abs(eta).mean()
    pushes = np.vstack([(matrix.T * np.sign(end - eta)).T[touching], np.zeros(4)])
    assert optimize.nnls(pushes.T, slopes @ matrix)[1] < 1e-5 * np.abs(slopes).sum()
    assert ["boundary" in str(warning.message) for warning in caught] == [True] * int(
        touching.any()
    )


def test_a_valid_start_is_found_without_an_intercept():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.uniform(-1, 3, 80), "b": rng.uniform(1.01, 2, 80)})
    data["y"] = rng.gamma(3, (data.a + data.b) / 3)
    fit = gk.glm("y ~ 0 + a + b", data, "gamma", "identity")
    assert_allclose(data[["a", "b"]].T @ ((data.y - fit.fitted) / fit.fitted**2), 0, atol=1e-5)


def test_a_model_with_no_valid_means_is_refused():
    with pytest.raises(gk.FitError, match="No coefficients keep every mean"):
        gk.glm("y ~ 0 + x", {"x": [-1, 1, 2], "y": [1, 2, 3]}, "poisson", "identity")


@pytest.mark.parametrize("far", [1e2, 1e4, 1e8])
@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.parametrize("model", ["logit", "probit", "cloglog", "poisson"])
def test_a_point_of_extreme_leverage(model, outcome, far):
    rng = np.random.default_rng(1)
    x = np.append(rng.normal(size=200), far)
    y = np.append(rng.random(200) < special.expit(2 * x[:200]), outcome)
    family = ("poisson", "log") if model == "poisson" else ("binomial", model)
    fit = gk.glm("y ~ x", {"x": x, "y": y}, *family)
    errors = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}

    def loglik(coef):
        eta = coef[0] + coef[1] * x
        if model == "poisson":
            return np.sum(y * eta - np.exp(eta))
        return errors[model].logcdf(eta[y == 1]).sum() + errors[model].logsf(eta[y == 0]).sum()

    assert fit.converged
    with np.errstate(all="ignore"):
        assert fit.loglik == pytest.approx(best := loglik(fit.coef.to_numpy()))
        for nudge in np.vstack([np.eye(2), -np.eye(2)]) * 1e-3 * fit.se.to_numpy():
            assert loglik(fit.coef.to_numpy() + nudge) < best


def test_a_probit_row_far_in_the_wrong_tail_still_pulls():
    x = np.array([-1, -1, 1, 1, 60.0])
    data = {"x": x, "y": np.array([0, 1, 0, 1, 0]), "n": np.array([84, 16, 16, 84, 1e-4]) * 1e4}
    fit = gk.glm("y ~ x", data, "binomial", "probit", freq="n")
    sign, eta = 2 * data["y"] - 1, fit.predict(scale="link").to_numpy()
    scores = data["n"] * sign * np.exp(stats.norm.logpdf(eta) - stats.norm.logcdf(sign * eta))
    assert eta[-1] > 50
    assert_allclose([scores.sum(), scores @ x], 0, atol=1e-4)


@pytest.mark.parametrize("start", [[50, 0], [-300, 1], [0, 2], [5, -3]])
def test_a_poor_start_only_takes_longer(start):
    data = gk.datasets.load("admissions")
    fit = gk.glm("admit ~ GRE", data, "binomial", start=start)
    assert_allclose(fit.coef, [-19.7468, 0.0640], atol=5e-5)


@pytest.mark.parametrize("trap", ["none", "rare level", "leverage", "aliased"])
def test_a_start_from_a_sample_changes_nothing(trap):
    rng = np.random.default_rng(2)
    n = 200_000
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["y"] = rng.poisson(np.exp(0.5 * data.x))
    if trap == "rare level":
        data["z"] = np.isin(np.arange(n), [5, 6])
        data.loc[5, "y"] = 40
    elif trap == "leverage":
        data.loc[7, "x"] = 300
    elif trap == "aliased":
        data["z"] = 2 * data.x
    with warnings.catch_warnings(action="ignore", category=gk.RankWarning):
        fits = [gk.glm("y ~ x + z", data, "poisson", algorithm=name) for name in ("irls", "newton")]
    assert_allclose(*[fit.tidy()[["estimate", "se"]] for fit in fits], rtol=1e-8)


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "logit"), ("binomial", "cloglog"), ("gamma", "log"), ("gamma", "inverse")],
)
def test_passes_for_the_score_alone_leave_one_exact_iteration(family, link):
    rng, n = np.random.default_rng(3), 170_000
    data = pd.DataFrame({"x": rng.uniform(size=n) + 1e6, "w": rng.uniform(1, 2, n)})
    data["g"], data["h"] = (pd.Categorical(rng.integers(k, size=n)) for k in (5, 6))
    mu = 0.2 + 0.4 * (data.x - 1e6) + 0.05 * data.g.cat.codes
    data["y"] = rng.gamma(2, mu / 2) if family == "gamma" else 1.0 * (rng.random(n) < mu)
    options = {"weights": "w"} if family == "gamma" else {"offset": data.w / 10}
    fit = gk.glm("y ~ x + g + h", data, family, link, **options)
    exact = fit.update(algorithm="newton", tol=1e-10, start=fit.coef)
    assert fit.n_iter == 1
    assert_allclose(fit.se, exact.se, rtol=1e-8)
    assert ((fit.coef - exact.coef).abs() < 1e-7 * exact.se).all()


@pytest.mark.parametrize(
    ("family", "terms"),
    [("poisson", "x + g + h"), ("binomial", "h + g + x"), ("gamma", "h + g:x")],
)
def test_a_wide_factor_also_leaves_one_exact_iteration(family, terms):
    rng, n = np.random.default_rng(4), 200_000
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.integers(1, 3, n)})
    data["g"], data["h"] = (pd.Categorical(rng.integers(k, size=n)) for k in (210, 6))
    level = rng.normal(0, 0.3, 210)[data.g.cat.codes]
    mu = np.exp(0.1 * data.h.cat.codes + (level * data.x if ":" in terms else level + data.x / 3))
    draws = {"poisson": rng.poisson(mu), "gamma": rng.gamma(2, mu / 2)}
    data["y"] = draws.get(family, 1.0 * (rng.random(n) < mu / (1 + mu)))
    fit = gk.glm(f"y ~ {terms}", data, family, "log" if family == "gamma" else None, freq="w")
    exact = fit.update(algorithm="newton", tol=1e-10, start=fit.coef)
    assert fit.n_iter == 1
    assert_allclose(fit.se, exact.se, rtol=1e-8)
    assert ((fit.coef - exact.coef).abs() < 1e-7 * exact.se).all()


@pytest.mark.parametrize("family", ["binomial", "gamma"])
def test_rare_levels_do_not_spoil_a_large_fit_s_start(family):
    rng, n = np.random.default_rng(1), 170_000
    shares = np.arange(1, 61.0) ** -2
    g = rng.choice(60, n, p=shares / shares.sum())
    mu = np.exp(rng.normal(0, 0.5 if family == "binomial" else 2, 60))[g]
    y = rng.gamma(2, mu / 2) if family == "gamma" else 1.0 * (rng.random(n) < mu / (1 + mu))
    data = pd.DataFrame({"g": pd.Categorical(g), "y": y})
    fit = gk.glm("y ~ g", data, family, "log" if family == "gamma" else None)
    assert_allclose(fit.fitted, data.groupby("g", observed=True)["y"].transform("mean"))
    assert fit.n_iter <= 12
    assert fit.history["halvings"].sum() == 0


def test_rare_events_start_from_their_mean():
    # With three events a level, the sample has levels without any, and can't be the start.
    n = 200_000
    data = pd.DataFrame({"g": pd.Categorical(np.arange(n) % 40), "y": 1.0 * (np.arange(n) < 140)})
    fit = gk.glm("y ~ g", data, "binomial")
    assert_allclose(fit.fitted, data.groupby("g", observed=True)["y"].transform("mean"))
    assert fit.n_iter <= 5
    with pytest.warns(gk.SeparationWarning, match="g"):
        gk.glm("y ~ g", data.assign(y=data.y * (data.g != 7)), "binomial")


def test_the_better_of_two_local_optima_is_kept():
    x = np.array([0.1, 0.1, 0.1, 0.6, 0, 0.8, 0.2, 3.8])
    y = np.array([0.56, 0.86, 0.46, 0.67, 0.09, 3.89, 0.17, 4.7])

    def deviance(b):
        return np.sum((y * np.exp(-b[0] - b[1] * x) - 1) ** 2 / y)

    exact = {"method": "Nelder-Mead", "tol": 1e-12}
    near, far = (optimize.minimize(deviance, b, **exact).fun for b in ([-1, 1], [-2, 15]))
    assert far < 0.8 * near
    with pytest.warns(gk.DataWarning, match="gives up on 1 row"):
        fit = gk.glm("y ~ x", {"x": x, "y": y}, "inverse_gaussian", "log")
    assert_allclose(fit.deviance, far)


def test_max_iter_limits_each_of_the_negative_binomial_s_fits_not_their_sum():
    data, formula = gk.datasets.load("quine"), "Days ~ Eth + Sex + Age + Lrn"
    fit = gk.glm(formula, data, "negative_binomial", max_iter=15)
    assert fit.converged
    assert fit.n_iter > 15
    assert_allclose(fit.family.theta, 1.274893, rtol=1e-6)  # MASS::glm.nb
