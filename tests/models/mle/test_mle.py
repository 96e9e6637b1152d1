"""Maximum likelihood against survreg, linear programs and the estimators it must reproduce."""

import numpy as np
import pytest
from estimator_helpers import R, load, simulate
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmkit as gk

CARS, DATA = load("mtcars"), simulate(61)
SURVREG = {
    "gaussian": stats.norm(),
    "logistic": stats.logistic(),
    "extreme": stats.gumbel_l(),
    "t": stats.t(4),
}


@pytest.mark.parametrize("case", R["mle"], ids=lambda case: case["dist"])
def test_matches_survreg(case):
    fit = gk.mle("mpg ~ wt + hp + qsec", CARS, SURVREG[case["dist"]])
    assert_allclose([*fit.coef, fit.sigma], [*case["coef"], case["sigma"]], rtol=1e-6)
    assert_allclose([fit.loglik, fit.aic], [case["loglik"], case["aic"]], rtol=1e-10)
    assert_allclose(fit.vcov, case["vcov"], rtol=1e-5)
    between = gk.anova(fit.update(". ~ wt"), fit)["statistic"].iloc[1]
    within = fit.linear_hypothesis("hp = qsec = 0", test="lr")["statistic"].iloc[0]
    assert_allclose([between, within], case["lr"], rtol=1e-8)


def test_normal_errors_reproduce_lm():
    fit, plain = gk.mle("y ~ x + g", DATA, stats.norm, weights="w"), gk.lm("y ~ x + g", DATA)
    plain = plain.update(weights="w")
    assert_allclose([*fit.coef, fit.sigma], [*plain.coef, plain.sigma_mle], rtol=1e-6)
    assert_allclose(fit.aic, plain.aic, rtol=1e-12)
    ratio = plain.update(". ~ x").deviance / plain.deviance
    tests = fit.linear_hypothesis("g[T.b] = g[T.c] = 0", test="all")["statistic"]
    assert_allclose(tests, 61 * np.array([np.log(ratio), ratio - 1, 1 - 1 / ratio]), rtol=1e-5)
    reach = plain.se * np.sqrt(plain.df_resid * np.expm1(stats.chi2.ppf(0.95, 1) / 61))
    assert_allclose(fit.confint(method="profile")["upper"], plain.coef + reach, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The fits at tau")
@pytest.mark.parametrize(
    ("errors", "tau"),
    [(stats.laplace(), 0.5), (stats.laplace_asymmetric(2), 0.8), (stats.laplace(1, 2), 0.5)],
)
def test_laplace_errors_give_a_regression_quantile(errors, tau):
    with pytest.warns(gk.DataWarning, match="observed information doesn't exist"):
        fit = gk.mle("y ~ x + z", DATA, errors)
    quantile = gk.rq("y ~ x + z", DATA, tau)
    assert_allclose(fit.coef[1:], quantile.coef[1:], rtol=1e-5)
    assert_allclose(fit.loglik, quantile.loglik, rtol=1e-7)
    plain = gk.lm("y ~ x + z", DATA)
    scale = quantile.deviance / 61 / np.sqrt(tau * (1 - tau))
    assert_allclose(fit.se[1:], scale * plain.se[1:] / plain.sigma, rtol=1e-3)


@pytest.mark.parametrize("errors", [stats.uniform(-1, 2), stats.expon()], ids=["two", "one"])
def test_abrupt_ends_give_a_linear_program_and_no_tests(errors):
    with pytest.warns(gk.DataWarning, match="Neither the observed nor"):
        fit = gk.mle("y ~ x + z", DATA, errors)
    x, y, ones = fit.model_matrix().to_numpy(), DATA.y.to_numpy(), np.ones((61, 1))
    if errors.dist.name == "uniform":
        limits = np.block([[x, -ones], [-x, -ones]])
        best = optimize.linprog([0, 0, 0, 1], limits, np.append(y, -y), bounds=(None, None))
    else:
        best = optimize.linprog(-x.mean(axis=0), x, y, bounds=(None, None))
    assert_allclose(fit.coef, best.x[:3], rtol=1e-6)
    assert fit.se.isna().all()
    with pytest.raises(gk.FitError, match="information"):
        fit.confint()


@pytest.mark.filterwarnings("ignore::glmkit.DataWarning")
@pytest.mark.parametrize(
    "errors",
    [
        stats.cauchy(), stats.skewnorm(5), stats.gennorm(1.3), stats.gamma(5), stats.gamma(1.5),
        stats.lognorm(1), stats.beta(3, 4), stats.triang(0.3), stats.weibull_max(3),
        stats.pareto(3),
    ],
    ids=lambda errors: errors.dist.name,
)  # fmt: skip
@pytest.mark.parametrize("formula", ["y ~ z", "y ~ x - 1"])
def test_no_nearby_point_is_better(errors, formula):
    rng = np.random.default_rng(2)
    data = DATA.assign(y=2 * DATA.x * ("x" in formula) + errors.rvs(61, rng) / np.sqrt(DATA.w))
    fit = gk.mle(formula, data, errors, weights="w")
    x, root = fit.model_matrix().to_numpy(), np.sqrt(data.w.to_numpy())
    points = np.append(fit.coef, fit.sigma)
    moves = rng.normal(size=(300, len(points))) * np.geomspace(1e-7, 1e-2, 300)[:, None]
    points = np.vstack([points, points + moves])
    scales = points[:, -1:] / root
    heights = errors.logpdf((data.y.to_numpy() - points[:, :-1] @ x.T) / scales) - np.log(scales)
    assert fit.converged
    assert_allclose(heights[0].sum(), fit.loglik, rtol=1e-9)
    assert heights.sum(axis=1).max() < fit.loglik + 1e-6


def test_heavy_tails_shrug_off_a_gross_outlier():
    near, far = (
        gk.mle("y ~ x", DATA.assign(y=DATA.y.mask(DATA.index == 5, size)), stats.t(3))
        for size in (1e8, 1e13)
    )
    assert_allclose(far.tidy().iloc[:, :2], near.tidy().iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize("errors", [stats.gumbel_r(), stats.cauchy()], ids=["skewed", "heavy"])
def test_prediction_intervals_and_residuals_follow_the_density(errors):
    data = simulate(4000).assign(y=3 * errors.rvs(4000, np.random.default_rng(0)))
    fit = gk.mle("y ~ 1", data, errors)
    row = fit.predict(data[:1], interval="prediction", level=0.9).iloc[0]
    bounds = row["fit"] + fit.sigma * errors.ppf([0.05, 0.95])
    assert_allclose(row[["lower", "upper"]], bounds, rtol=2e-3)
    assert np.isinf(row["se"]) == (errors.dist.name == "cauchy")
    expected = stats.norm.ppf(errors.cdf(fit.residuals() / fit.sigma))
    assert_allclose(fit.residuals("quantile"), expected, atol=1e-8)


def test_unbounded_likelihoods_are_refused():
    with pytest.raises(gk.FitError, match="infinite"):
        gk.mle("y ~ x", DATA, stats.gamma(0.5))
    with pytest.raises(gk.FitError, match="exactly"):
        gk.mle("I(2 * x) ~ x", DATA, stats.norm())
    with pytest.raises(gk.FitError, match="no maximum"):
        gk.mle("y ~ x", DATA.assign(y=DATA.y.where(DATA.index < 10, 2 * DATA.x)), stats.cauchy())
    with pytest.raises(gk.FitError, match="Add an intercept"):
        gk.mle("I(y - 103) ~ z - 1", DATA, stats.expon())
    with pytest.raises(gk.FitError, match="one peak"):
        gk.mle("y ~ x", DATA, stats.dweibull(2))


@pytest.mark.parametrize(
    "errors", ["normal", None, stats.t, stats.poisson(2), stats.t(-1), stats.norm([0, 1])]
)
def test_what_is_no_density_is_refused(errors):
    with pytest.raises(gk.GlmkitError, match="distribution"):
        gk.mle("y ~ x", DATA, errors)
