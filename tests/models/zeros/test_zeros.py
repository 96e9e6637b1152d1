"""zero_inflated() and hurdle() against pscl, at their boundaries, and on bad input."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from response_cases import ARTICLES, ROWS, R, unrelated
from scipy import stats

import glmkit as gk

IN_R = {gk.zero_inflated: "zeroinfl", gk.hurdle: "hurdle"}
both = pytest.mark.parametrize("fitter", IN_R)


@both
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_it_has_rs_answers(fitter, family):
    formula = "art ~ fem + kid5 + ment | ment + offset(-phd / 5)"
    weights = None if (fitter, family) == (gk.zero_inflated, "negative_binomial") else "w"
    fit = fitter(formula, ARTICLES, family, weights=weights, offset="phd / 10")
    known, new = R[IN_R[fitter]][family.replace("ative_binomial", "bin")], ARTICLES.iloc[ROWS]
    assert list(fit.coef.index[[0, 3, 4]]) == ["count~Intercept", "count~ment", "zero~Intercept"]
    assert_allclose(fit.coef, known["coef"], atol=1e-5)
    assert_allclose(fit.se, known["se"], rtol=1e-3)  # pscl's Hessian is numerical.
    assert fit.loglik == pytest.approx(known["loglik"], rel=1e-9)
    assert_allclose(fit.predict(new), known["fitted"], rtol=1e-5)
    assert_allclose(fit.residuals().iloc[ROWS], known["pearson"], rtol=1e-5)
    assert_allclose(fit.predict_parts(new)["count"], known["count"], rtol=1e-5)
    assert_allclose(fit.predict_counts(new, range(4)), known["chances"], rtol=1e-4)
    if known["theta"]:
        assert fit.family.theta == pytest.approx(known["theta"], rel=1e-5)
        error = fit.glance().theta_se[0] / fit.family.theta
        assert error == pytest.approx(known["log_theta_se"], rel=1e-3)


@both
def test_its_inference_is_rs(fitter):
    fit, known = fitter("art ~ fem + kid5 + ment", ARTICLES), R[IN_R[fitter]]["inference"]
    assert_allclose(fit.with_vcov().se, known["hc0"], rtol=2e-3)
    assert_allclose(fit.with_vcov(cluster="lab").se, known["clustered"], rtol=2e-3)
    assert_allclose(gk.emmeans(fit, "fem")[["estimate", "se"]], known["means"], rtol=1e-3)


@both
def test_without_a_bar_an_offset_term_is_in_both_parts(fitter):
    fit = fitter("art ~ fem + mar + ment + offset(phd / 10)", ARTICLES)
    assert fit.loglik == pytest.approx(R[IN_R[fitter]]["no_bar"]["loglik"], rel=1e-9)
    assert "in both parts" in str(fit.summary())


def test_errors_allow_for_theta():
    fit, known = gk.hurdle("art ~ ment", ARTICLES, "negative_binomial"), R["with_theta"]
    assert_allclose(fit.with_vcov().se, known["hc0"], rtol=1e-4)
    for one, key in (fit, "mean_se"), (fit.with_vcov(), "robust_mean_se"):
        table = one.predict(ARTICLES.iloc[ROWS], interval="confidence")
        assert_allclose(table["se"], known[key], rtol=1e-4)


def test_a_hurdles_zero_part_is_a_logistic_regression():
    ours = gk.hurdle("art ~ kid5 | fem + ment", ARTICLES).predict_parts(interval="confidence")
    known = gk.glm("(art > 0) ~ fem + ment", ARTICLES, "binomial").predict(interval="confidence")
    assert_allclose(ours["zero"], known, rtol=1e-6)


def test_marginal_means_take_the_offset_through_the_truncation():
    fit = gk.hurdle("art ~ fem | fem", ARTICLES, offset="phd / 5")
    expected = fit.predict({"fem": ["Men", "Women"], "phd": 10})
    assert_allclose(gk.emmeans(fit, "fem", offset=2)["estimate"], expected)


@both
def test_intervals_and_residuals_follow_the_counts_probabilities(fitter):
    fit = fitter("art ~ fem + ment | ment", ARTICLES.assign(f=1000), "negative_binomial", freq="f")
    chances = fit.predict_counts(counts=range(150)).to_numpy()
    below = chances.cumsum(axis=1)
    assert_allclose(chances @ np.arange(150), fit.fitted, rtol=1e-6)
    upper = fit.predict(ARTICLES[:50], interval="prediction", level=0.9)["upper"]
    assert_allclose(upper, (below[:50] < 0.95).sum(axis=1))
    own = ARTICLES.index, ARTICLES.art
    shares = (below[own] - stats.norm.cdf(fit.residuals("quantile"))) / chances[own]
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    ax = fit.plot("counts", max_count=5).axes[0]
    assert_allclose(ax.lines[0].get_ydata()[:6], 1000 * chances[:, :6].sum(axis=0))
    assert [bar.get_height() / 1000 for bar in ax.patches] == [275, 246, 178, 84, 67, 27, 38]
    plt.close("all")


@both
def test_large_counts_and_a_large_theta(fitter):
    rng = np.random.default_rng(0)
    y = rng.poisson(1e6 * rng.gamma(5000, 1 / 5000, 200))
    fit = fitter("y ~ 1", {"y": np.append(y, [0] * 100)}, "negative_binomial")
    known = gk.glm("y ~ 1", {"y": y}, "negative_binomial")
    assert fit.family.theta == pytest.approx(known.family.theta, rel=1e-5)
    assert fit.loglik == pytest.approx(known.loglik + 200 * math.log(2) - 300 * math.log(3))


def test_an_inflation_that_runs_to_zero():
    with pytest.warns(gk.ConvergenceWarning, match="c has no excess zeros"):
        fit = gk.zero_inflated("c ~ x | 1", unrelated())
    known = gk.glm("c ~ x", unrelated(), "poisson")
    assert_allclose(fit.tidy()[:2], known.tidy(), rtol=1e-5)


def test_a_theta_that_runs_to_infinity():
    with pytest.warns(gk.DataWarning, match="theta is infinite"):
        fit = gk.hurdle("c ~ x", unrelated(), "negative_binomial")
    known = gk.hurdle("c ~ x", unrelated())
    assert fit.family.theta == math.inf
    assert_allclose(fit.tidy(), known.tidy(), rtol=1e-6)
    assert_allclose(fit.anova()["statistic"], known.anova()["statistic"], atol=1e-5)


def test_a_theta_that_runs_to_zero():
    data = unrelated().assign(c=lambda d: np.random.default_rng(0).zipf(1.8, 150) * (d.k > 1))
    with pytest.warns(gk.ConvergenceWarning, match="Theta runs to 0"):
        gk.hurdle("c ~ x", data, "negative_binomial")


@pytest.mark.parametrize(
    ("change", "ruled_out"), [(lambda c: c + 1, "zeros"), (np.sign, "counts above 1")]
)
def test_separation_names_the_term_and_its_level(change, ruled_out):
    data = unrelated().assign(c=lambda d: d.c.where(d.g != "b", change(d.c)))
    with pytest.warns(gk.SeparationWarning, match=f"rules out {ruled_out} where g is 'b'"):
        gk.hurdle("c ~ x + g", data)


@both
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(art + 1) ~ ment", {}, "no zeros"),
        ("I(art / 2) ~ ment", {}, "whole counts .* 0.5"),
        ("I(art - 1) ~ ment", {}, "whole counts .* -1"),
        ("I(0 * art) ~ ment", {}, "0 in every row"),
        ("(art > 0) ~ ment", {}, "only ever 0 or 1"),
        ("fem ~ ment", {}, "numeric response"),
        ("art ~ ment", {"family": "gamma"}, "'poisson' or 'negative_binomial'"),
        ("art ~ offset(phd)", {"offset": "w"}, "after a |"),
    ],
)
def test_what_it_refuses(fitter, formula, options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        fitter(formula, ARTICLES, **options)


@pytest.mark.parametrize(
    ("seed", "is_weighted", "in_pscl"), [(7, False, -2047.81866931), (1, True, -137541.662628)]
)
def test_a_sample_does_not_lead_to_a_lower_maximum(seed, is_weighted, in_pscl):
    """Rare events, or unequal weights, leave a twelfth of the rows with little to say."""
    rng, n = np.random.default_rng(seed), 12_000
    x, z, g = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 4, n)
    weights = np.exp(2 * rng.normal(size=n)) if is_weighted else None
    mean = np.exp(0.3 + x / 2 + rng.normal(size=4)[g] / 2 - (0 if is_weighted else 3.5))
    y = rng.poisson(mean * rng.gamma(3, 1 / 3, n))
    y *= rng.logistic(size=n) + x / 2 + rng.normal(size=4)[g] > -0.5
    fit = gk.zero_inflated("y ~ x + z + C(g)", {"x": x, "z": z, "g": g, "y": y}, weights=weights)
    assert fit.loglik == pytest.approx(in_pscl, rel=1e-10)


@pytest.mark.parametrize(("seed", "term"), [(23, "c"), (363, "b")])
def test_a_refit_reaches_the_maximum_that_a_fresh_fit_does(seed, term):
    """From the full fit, the way leads to a lower one."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n := rng.choice([60, 150, 400]), 3))
    y = rng.poisson(rng.gamma(2, np.exp(rng.uniform(0, 1.5) + x @ rng.normal(0, 0.4, 3)) / 2))
    y *= rng.random(n) > stats.logistic.cdf(rng.uniform(-1.5, 0.5) + x @ rng.normal(0, 0.6, 3))
    data = dict(zip("abc", x.T, strict=True), y=y)
    fit = gk.zero_inflated("y ~ a + b + c", data, "negative_binomial")
    assert gk.drop1(fit, term).aic[term] == pytest.approx(fit.update(f". ~ . - {term}").aic)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_hurdle_with_a_vanishing_count_mean_is_a_coin(family):
    fit, share = gk.hurdle("art ~ ment | 1", ARTICLES, family), (ARTICLES.art > 0).mean()
    far = {"ment": np.array([-45, -100, -500, -1e4]) / fit.coef["count~ment"]}
    table = fit.predict(far, interval="prediction")
    se = math.sqrt(share * (1 - share) * (1 + 1 / len(ARTICLES)))
    assert_allclose(table[["fit", "se", "lower", "upper"]], [[share, se, 0, 1]] * 4, rtol=1e-6)
