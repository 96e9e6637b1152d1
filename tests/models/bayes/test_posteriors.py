"""Posteriors against closed forms, and against quadrature of SciPy's own densities."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmkit as gk
from glmkit.models.bayes.mixing import mixing_of

CARS = gk.datasets.load("cars")
SEPARATED = pd.DataFrame({"x": [-2, -1.5, -1, -0.4, 0.3, 0.8, 1.2, 2], "y": [0] * 4 + [1] * 4})
SMALL = pd.DataFrame(
    {
        "x": [0.2, 0.5, 0.9, 1.1, 1.6, 2.0, 2.3, 3.0],
        "count": [0, 3, 0, 1, 9, 2, 14, 6],
        "size": [0.7, 2.1, 1.2, 3.5, 2.2, 6.1, 4.0, 9.3],
        "w": [1, 2, 1, 3, 1, 2, 2, 1],
    }
)
X, COUNT, SIZE, W = (SMALL[name].to_numpy()[:, None, None] for name in SMALL)
SEPARATED_PRIORS = [(stats.norm(0, 10), 60)]
if os.environ.get("GLMKIT_SLOW"):  # A tail with no mean takes too long to sample in every run.
    SEPARATED_PRIORS.append((stats.cauchy(0, 2.5), 1e5))


def axis(low, high, count=300):
    """Midpoints of cells that are fine near zero and wide far out, and the cells' edges."""
    edges = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), count + 1))
    return (edges[1:] + edges[:-1]) / 2, edges


def shares_on(axes, log_density):
    points = np.meshgrid(*(middles for middles, _ in axes), indexing="ij")
    widths = np.meshgrid(*(np.diff(edges) for _, edges in axes), indexing="ij")
    logs = log_density(*points)
    shares = np.exp(logs - logs.max()) * np.prod(widths, axis=0)
    return points, shares / shares.sum()


def assert_follows(draws, edges, shares):
    """At five quantiles the true cdf is within four standard errors, at 1,000 effective draws."""
    chances = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    found = np.interp(np.quantile(draws, chances), edges[1:], np.cumsum(shares))
    assert (np.abs(found - chances) < 4 * np.sqrt(chances * (1 - chances) / 1000)).all(), found


def assert_pair(draws, ranges, log_density):
    axes = [axis(*ends) for ends in ranges]
    points, shares = shares_on(axes, log_density)
    for j, values in enumerate(draws):
        assert_follows(values, axes[j][1], shares.sum(axis=1 - j))
    return points, shares


def test_a_flat_prior_gives_the_t_of_least_squares():
    data = CARS.assign(w=1 + CARS.index % 3)
    fit, known = (
        gk.bayes("dist ~ speed", data, prior="flat", weights="w"),
        gk.lm("dist ~ speed", data, weights="w"),
    )
    assert_allclose(fit.confint(0.9), known.confint(0.9))
    assert_allclose(fit.vcov, known.vcov * 48 / 46)
    one_sided = known.estimate("speed = 3", alternative="greater").iloc[0]
    assert fit.probability("speed > 3") == pytest.approx(1 - one_sided["p_value"])
    assert fit.estimate("speed", alternative="greater")["lower"].iloc[0] == pytest.approx(
        one_sided["lower"]
    )
    for kind in "confidence", "prediction":
        ours, theirs = (f.predict(interval=kind)[["fit", "lower", "upper"]] for f in (fit, known))
        assert_allclose(ours, theirs)
    assert stats.kstest(known.deviance / fit.sigma_draws**2, stats.chi2(48).cdf).pvalue > 0.001
    standard = (fit.draws["speed"] - known.coef["speed"]) / known.se["speed"]
    assert stats.kstest(standard, stats.t(48).cdf).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::glmkit.RankWarning")
@pytest.mark.parametrize("rows", [40, 6])
def test_normal_priors_and_a_known_sigma_are_conjugate(rows):
    x = np.random.default_rng(0).normal(5, 1, (rows, 10))
    data = pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0] ** 2)
    prior = {"Intercept": stats.norm(3, 10)} | {f"x{j}": stats.norm(1, 0.5) for j in range(10)}
    fit = gk.bayes("y ~ .", data, prior=prior, sigma=2)
    x, precision = np.column_stack([np.ones(rows), x]), np.array([0.01] + [4] * 10)
    covariance = np.linalg.inv(x.T @ x / 4 + np.diag(precision))
    mean = covariance @ (x.T @ data.y / 4 + precision * ([3] + [1] * 10))
    assert_allclose(fit.coef, mean, rtol=1e-9)
    assert_allclose(fit.vcov, covariance, atol=1e-9)
    spread = np.sqrt(np.diag(x @ covariance @ x.T) + 4)
    assert_allclose(
        fit.predict(interval="prediction")["upper"], stats.norm.ppf(0.975, x @ mean, spread)
    )


@pytest.mark.parametrize(
    "prior", [stats.norm(1, 0.4), stats.laplace(0, 0.2), stats.uniform(0, 2.5)]
)
def test_a_linear_model_with_priors_on_the_slope_and_sigma(prior):
    sigma = stats.halfcauchy(0, 1)
    fit = gk.bayes("size ~ 0 + x", SMALL, prior=prior, sigma=sigma, weights="w")

    def log_density(b, s):
        rows = stats.norm.logpdf(SIZE, b * X, s / np.sqrt(W))
        return rows.sum(axis=0) + prior.logpdf(b) + sigma.logpdf(s)

    ranges = [(max(-4, prior.support()[0]), min(6, prior.support()[1])), (0, 60)]
    (b, s), shares = assert_pair([fit.draws["x"], fit.sigma_draws], ranges, log_density)
    if prior.dist.name == "norm":  # The moments are exact.
        assert_allclose([fit.coef["x"], fit.sigma], [np.sum(b * shares), np.sum(s * shares)], 2e-4)
        assert fit.se["x"] ** 2 == pytest.approx(np.sum((b - fit.coef["x"]) ** 2 * shares), 2e-4)


@pytest.mark.filterwarnings("ignore:The posterior of .* has so long a tail")
@pytest.mark.parametrize(("prior", "reach"), SEPARATED_PRIORS)
def test_separated_data(prior, reach):
    fit = gk.bayes("y ~ x", SEPARATED, "binomial", prior={"Intercept": prior, "x": prior})
    x, sign = (np.array(column)[:, None, None] for column in (SEPARATED.x, 2 * SEPARATED.y - 1))

    def log_density(a, b):
        return special.log_expit(sign * (a + b * x)).sum(axis=0) + prior.logpdf(a) + prior.logpdf(b)

    (a, b), shares = assert_pair(fit.draws.to_numpy().T, [(-reach, reach)] * 2, log_density)
    expected = np.sum(special.expit(a + 0.2 * b) * shares)
    assert fit.predict({"x": [0.2]}).iloc[0] == pytest.approx(expected, abs=0.03)
    assert any("long a tail" in text for text in fit.summary().warnings) == (reach > 60)


def negative_binomial(b, s):
    return stats.nbinom(s**-2, 1 / (1 + np.exp(b * X) * s**2))


def gamma(mean, s):
    return stats.gamma(W / s**2, scale=mean * s**2 / W)


@pytest.mark.parametrize(
    ("response", "family", "link", "distribution"),
    [
        ("count", "negative_binomial", "log", negative_binomial),
        ("size", "gamma", "log", lambda b, s: gamma(np.exp(b * X), s)),
        ("size", "gamma", "inverse", lambda b, s: gamma(1 / (b * X), s)),
        ("size", "gaussian", "log", lambda b, s: stats.norm(np.exp(b * X), s / np.sqrt(W))),
    ],
)
def test_families_with_a_dispersion(response, family, link, distribution):
    prior, sigma, is_count = stats.norm(0, 1), stats.lognorm(0.7), response == "count"
    weights = None if is_count else "w"
    fit = gk.bayes(
        f"{response} ~ 0 + x", SMALL, family, link, prior=prior, sigma=sigma, weights=weights
    )

    def log_density(b, s):
        rows = distribution(b, s).logpmf(COUNT) if is_count else distribution(b, s).logpdf(SIZE)
        return rows.sum(axis=0) + prior.logpdf(b) + sigma.logpdf(s)

    ranges = [(0 if link == "inverse" else -3, 3, 150), (0, 15, 60)]
    (b, s), shares = assert_pair([fit.draws["x"], fit.sigma_draws], ranges, log_density)
    bounds = fit.predict(interval="prediction", level=0.8)["upper"].to_numpy()[:, None, None]
    below, at = (
        (distribution(b, s).cdf(y) * shares).sum(axis=(1, 2)) for y in (bounds - 1e-6, bounds)
    )
    assert (below < 0.91).all()
    assert (at > 0.89).all()


def test_a_flat_prior_on_a_rate_gives_a_gamma():
    data = pd.DataFrame({"y": [0, 2, 0, 0], "time": [1.0, 2, 3, 4]})
    fit = gk.bayes("y ~ offset(log(time))", data, "poisson", prior="flat")
    edges = np.linspace(-12, 2, 2000)
    assert_follows(
        fit.draws["Intercept"], edges, np.diff(stats.gamma(2, scale=0.1).cdf(np.exp(edges)))
    )
    table = fit.predict({"time": [20.0]}, interval="prediction", level=0.8).iloc[0]
    expected = stats.nbinom(2, 1 / 3)
    assert_allclose(table[["fit", "se"]], [expected.mean(), expected.std()], rtol=0.06)
    assert table[["lower", "upper"]].tolist() == expected.ppf([0.1, 0.9]).tolist()


def test_many_coefficients_on_sparse_counts():
    """Sixty groups, half without an event. Rotating the columns hides that they are independent."""
    counts = np.tile([0, 0, 0, 1, 2, 20], 10)
    rotation = stats.ortho_group.rvs(60, random_state=0)
    data = pd.DataFrame(rotation).add_prefix("x").assign(y=counts)
    fit = gk.bayes("y ~ 0 + .", data, "poisson", prior=stats.norm(0, 3))
    middles, edges = axis(-18, 5, 1000)
    for count, draws in zip(counts, rotation @ fit.draws.to_numpy().T, strict=True):
        density = stats.poisson.pmf(count, np.exp(middles)) * stats.norm.pdf(middles, 0, 3)
        assert_follows(draws, edges, density * np.diff(edges) / (density @ np.diff(edges)))


def test_the_weak_prior_leaves_correlated_columns_alone():
    data = pd.DataFrame({"year": np.arange(1990.0, 2020)})
    data["y"] = (data.year - 2003) ** 2 + np.random.default_rng(0).normal(0, 9, 30)
    fit, known = (f("y ~ year + I(year^2)", data) for f in (gk.bayes, gk.lm))
    assert (np.abs(fit.coef - known.coef) < 0.1 * known.se).all()


def test_mixing_of_known_chains():
    noise = np.random.default_rng(0).standard_normal((4, 20_000))
    chains = noise.copy()
    for step in range(1, 20_000):
        chains[:, step] += 0.6 * chains[:, step - 1]
    apart, wider = noise + np.eye(4, 1), noise * (1 + 2 * np.eye(4, 1))
    found = mixing_of(np.array([noise, chains, apart, wider]))
    assert_allclose(found.ess[:2], [80_000, 80_000 * 0.4 / 1.6], rtol=0.08)
    assert (found.r_hat[:2] < 1.001).all()
    assert (found.r_hat[2:] > 1.05).all()
