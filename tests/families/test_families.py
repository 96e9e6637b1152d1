import math

import numpy as np
import pytest
from core_cases import DATA, close
from scipy import stats

import glmkit as gk
from glmkit import families
from glmkit.families.response_model import resolve

LINK_NAMES = [
    "identity",
    "log",
    "logit",
    "probit",
    "cloglog",
    "cauchit",
    "inverse",
    "inverse_squared",
    "sqrt",
]
LINKS = [resolve("gaussian", name).link for name in LINK_NAMES]
LINKS += [families.Power(1 / 3), families.NegativeBinomial(2).canonical_link()]
NAMES = ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "geometric", "exponential"]
FAMILIES = [resolve(name).family for name in [*NAMES, "quasibinomial", "quasipoisson"]]
FAMILIES += [families.NegativeBinomial(theta) for theta in (2.5, math.inf)]
FAMILIES += [families.Tweedie(power) for power in (0, 1, 1.4, 2, 2.6, 3)]
# Inside the range of every family and link.
MU, Y = np.array([0.07, 0.3, 0.52, 0.9]), np.array([0.2, 0.1, 0.8, 0.6])


def slope(function, at):
    step = 1e-6 * np.abs(at)
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("link", LINKS, ids=repr)
def test_links_invert_and_differentiate(link):
    eta = link.link(MU)
    close(link.inverse(eta), MU, rtol=1e-12)
    close(link.derivative(eta), slope(link.inverse, eta))
    close(link.curvature(eta) * link.derivative(eta), slope(link.derivative, eta), atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_deviance_follows_from_the_variance(family):
    close(family.unit_deviance(Y, Y), 0)
    close(slope(lambda mu: family.unit_deviance(Y, mu), MU), 2 * (MU - Y) / family.variance(MU))
    close(family.variance_derivative(MU), slope(family.variance, MU), atol=1e-8)
    link = resolve(family, "canonical").link
    ratio = link.derivative(link.link(MU)) / family.variance(MU)
    close(ratio, ratio[0])


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_score_and_information_are_derivatives_with_every_link(family):
    for link in LINKS:
        model, eta = resolve(family, link), link.link(MU)
        deviance, score, observed = model.contributions(Y, eta, observed=True)
        slopes = slope(lambda at, m=model: np.array(m.contributions(Y, at)), eta)
        expected = model.contributions(Y, eta).information
        close(deviance, family.unit_deviance(Y, MU))
        close(expected, link.derivative(eta) ** 2 / family.variance(MU))
        derivatives = [-2 * score, -observed, model.weight_slope(eta) * expected]
        close(derivatives, slopes, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "dispersion", "law"),
    [
        (families.Gaussian(), 0.4, stats.norm(2.5, 0.4**0.5)),
        (families.Gamma(), 0.4, stats.gamma(2.5, scale=1)),
        (families.Exponential(), 1, stats.expon(scale=2.5)),
        (families.InverseGaussian(), 0.4, stats.invgauss(1, scale=2.5)),
        (families.Poisson(), 1, stats.poisson(2.5)),
        (families.NegativeBinomial(1.5), 1, stats.nbinom(1.5, 1.5 / 4)),
        (families.NegativeBinomial(math.inf), 1, stats.poisson(2.5)),
        (families.Geometric(), 1, stats.geom(1 / 3.5, loc=-1)),
    ],
)
def test_distributions_match_scipy(family, dispersion, law):
    y = np.array([-1, 0, 1, 2, 2.5, 7, 30])
    arguments = np.full(7, 2.5), dispersion, np.ones(7)
    close(family.cdf(y, *arguments), law.cdf(y))
    y = np.arange(7.0) + (not family.discrete)
    close(family.log_density(y, *arguments), (law.logpmf if family.discrete else law.logpdf)(y))


def test_a_weight_makes_the_response_a_mean_of_that_many():
    counts, weights = np.arange(-1.0, 9), np.full(10, 7.0)
    for family, law in [
        (families.Binomial(), stats.binom(7, 0.3)),
        (families.Poisson(), stats.poisson(2.1)),
        (families.NegativeBinomial(2), stats.nbinom(14, 2 / 2.3)),
        (families.Exponential(), stats.gamma(7, scale=0.3)),
    ]:
        close(family.cdf(counts / 7, np.full(10, 0.3), 1.0, weights), law.cdf(counts))


@pytest.mark.parametrize(("power", "dispersion"), [(1.2, 2.0), (1.5, 0.5), (1.8, 0.004)])
def test_the_tweedie_is_a_poisson_sum_of_gammas(power, dispersion):
    mu, y, claims = 3.0, np.array([0, 1, 2.9, 3.2, 8]), np.arange(1, 4000)[:, None]
    rate = mu ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mu ** (power - 1)
    mixed = stats.poisson.pmf(claims, rate) * stats.gamma.cdf(y, claims * shape, scale=scale)
    actual = families.Tweedie(power).cdf(y, np.full(5, mu), dispersion, np.ones(5))
    close(actual, math.exp(-rate) + mixed.sum(axis=0))


@pytest.mark.parametrize("power", [1.02, 1.3, 1.7, 1.98])
@pytest.mark.parametrize("rate", [0.01, 6, 17, 70])
def test_the_tweedie_keeps_its_digits_in_both_tails(power, rate):
    y, claims = np.geomspace(1e-12, 1e4, 200), np.arange(1, 300)[:, None]
    dispersion, shape = 1 / (rate * (2 - power)), (2 - power) / (power - 1)
    below = stats.gamma.cdf(y, claims * shape, scale=dispersion * (power - 1))
    exact = math.exp(-rate) + (stats.poisson.pmf(claims, rate) * below).sum(axis=0)
    for cdf in families.Tweedie(power).cdf, families.Tweedie(power)._quick_cdf:
        actual = cdf(y, np.ones(200), dispersion, np.ones(200))
        np.testing.assert_allclose(actual, exact, rtol=1e-12)


class Squared(families.Family):
    default_link = "log"
    mean_range = (0, math.inf)

    def variance(self, mu):
        return mu**2

    def unit_deviance(self, y, mu):
        return 2 * (y / mu - 1 - np.log(y / mu))


class Exposure(families.Link):
    """The logit of a daily chance of survival, where mu is survival for `days`."""

    mean_range = (0, 1)

    def __init__(self, days):
        self.days = days

    def link(self, mu):
        return -np.log(mu ** (-1 / self.days) - 1)

    def inverse(self, eta):
        return (1 + np.exp(-eta)) ** -self.days

    def derivative(self, eta):
        return self.days * self.inverse(eta) / (1 + np.exp(eta))


@pytest.mark.parametrize("algorithm", ["irls", "fisher", "newton"])
def test_a_users_own_family_and_link(algorithm):
    for left, own, known in [
        ("amount", [Squared()], ["gamma", "log"]),
        ("yes", ["binomial", Exposure(1)], ["binomial"]),
    ]:
        fit = gk.glm(f"{left} ~ x + a", DATA, *own, algorithm=algorithm)
        same = gk.glm(f"{left} ~ x + a", DATA, *known)
        close(fit.tidy(), same.tidy(), rtol=1e-6)
        close(fit.anova(2, "all"), same.anova(2, "all"), rtol=1e-5)
        close(fit.predict(interval="confidence"), same.predict(interval="confidence"))
        assert "Deviance" in str(fit.summary())


def test_a_users_family_says_what_it_lacks():
    fit = gk.glm("amount ~ x", DATA, Squared())
    assert math.isnan(fit.aic)
    with pytest.raises(gk.FitError, match="no distribution"):
        fit.predict(interval="prediction")
    with pytest.raises(gk.DataError, match="claims"):
        fit.update("claims ~ x")


def test_links_with_other_parameters_are_other_models():
    small = gk.glm("yes ~ 1", DATA, "binomial", Exposure(1))
    assert gk.anova(small, small.update("yes ~ x", link=Exposure(1)))["df"].iloc[1] == 1
    with pytest.raises(gk.FitError, match="one kind"):
        gk.anova(small, small.update("yes ~ x", link=Exposure(3)))


def test_default_links_and_rs_spellings():
    defaults = {
        "gaussian": "identity", "binomial": "logit", "quasibinomial": "logit", "poisson": "log",
        "quasipoisson": "log", "Gamma": "inverse", "inverse.gaussian": "inverse_squared",
        "negative_binomial": "log", "geometric": "log", "exponential": "inverse",
    }  # fmt: skip
    assert {name: resolve(name).link.name for name in defaults} == defaults


def test_numpy_numbers_serve_as_parameters():
    assert families.Power(np.int64(-1)).name == "inverse"
    close(families.Tweedie(np.float32(1.5)).unit_deviance(Y, Y), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: resolve("poison"), "Did you mean 'poisson'"),
        (lambda: resolve("tweedie"), "needs its power"),
        (lambda: resolve(families.Poisson), "not a class"),
        (lambda: resolve("poisson", np.log), "takes a name"),
        (lambda: resolve("negative_binomial", "canonical"), "theta"),
        (lambda: families.Tweedie(0.5), "at least 1"),
        (lambda: families.NegativeBinomial(-1), "positive"),
        (lambda: families.Power(0), "log"),
    ],
)
def test_bad_families_and_links_are_refused(make, message):
    with pytest.raises(gk.GlmkitError, match=message):
        make()
