"""ordinal() against MASS::polr, against the binomial model, and on bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from response_cases import ARTICLES, HOUSING, ROWS, R, unrelated
from scipy import stats

import glmkit as gk

LINKS = ["logit", "probit", "cloglog", "cauchit"]
FIT = gk.ordinal("grade ~ fem + kid5 + ment", ARTICLES)


@pytest.mark.parametrize("link", LINKS)
def test_it_has_rs_answers(link):
    fit = FIT.update(link=link, weights="w", offset="phd / 5")
    known = R["ordinal"][link.replace("logit", "logistic")]
    assert list(fit.coef.index) == ["fem[T.Women]", "kid5", "ment", "0|1", "1|2", "2|3"]
    assert_allclose(fit.coef, known["coef"], atol=1e-5)
    assert_allclose(fit.se, known["se"], rtol=1e-3)  # polr's Hessian is numerical.
    assert fit.loglik == pytest.approx(known["loglik"], rel=1e-9)
    assert_allclose(fit.fitted.iloc[ROWS], known["fitted"], rtol=1e-4)


def test_its_inference_is_rs():
    known = R["ordinal_inference"]
    assert_allclose(gk.emmeans(FIT, "fem")[["estimate", "se"]], known["means"], rtol=1e-3)
    assert_allclose(FIT.confint(method="profile").iloc[:3, 1:], known["profile"], atol=1e-4)
    assert_allclose(FIT.with_vcov().se, known["hc0"], rtol=1e-3)
    assert_allclose(FIT.with_vcov(cluster="lab").se, known["clustered"], rtol=1e-3)


def test_the_summary_tests_proportional_odds():
    row = FIT.glance().iloc[0]
    assert (row.parallel_statistic, row.parallel_df) == (pytest.approx(R["parallel"], 1e-5), 6)
    assert "Proportional odds  score chi-square" in str(FIT.summary())
    assert "Proportional odds" not in str(FIT.update("(art > 0) ~ .").summary())


@pytest.mark.parametrize("link", LINKS)
def test_two_classes_make_a_binomial_model_of_the_lower(link):
    data = ARTICLES.assign(year=ARTICLES.phd + 2000)
    ours = gk.ordinal("(art > 0) ~ fem * year", data, link)
    known = gk.glm("(art == 0) ~ fem * year", data, "binomial", link)
    assert_allclose(ours.coef, [*-known.coef.iloc[1:], known.coef.iloc[0]], rtol=1e-5)
    assert_allclose(ours.fitted[False], known.fitted, rtol=1e-6)
    assert_allclose(ours.anova(3)["statistic"], known.anova(3)["statistic"], rtol=1e-5)


def test_a_constant_column_is_aliased_with_the_thresholds():
    with pytest.warns(gk.RankWarning, match="'five'"):
        fit = FIT.update(". ~ . + five", data=ARTICLES.assign(five=5.0))
    assert_allclose(fit.tidy().drop("five"), FIT.tidy(), rtol=1e-6)
    assert fit.predict(ARTICLES[:1].assign(five=5)).notna().all(axis=None)
    with pytest.warns(gk.RankWarning, match="prediction is NaN"):
        fit.predict(ARTICLES[:1].assign(five=6))


def test_probabilities_keep_their_digits_in_the_tails():
    fit = FIT.update(". ~ ment", link="probit")
    slope, *cuts = fit.coef
    chances = fit.predict({"ment": -800}).iloc[0]
    above = stats.norm.sf([cut + 800 * slope for cut in cuts])
    assert_allclose(chances[[2, 3]], [above[1] - above[2], above[2]], rtol=1e-9)
    assert 0 < chances[3] < 1e-50


def test_quantile_residuals_lie_in_their_classs_interval():
    upper = FIT.fitted.cumsum(axis=1).to_numpy()[ARTICLES.index, ARTICLES.grade]
    own = FIT.fitted.to_numpy()[ARTICLES.index, ARTICLES.grade]
    shares = (upper - stats.norm.cdf(FIT.residuals("quantile"))) / own
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    assert (FIT.residuals()[ARTICLES.grade == 0] < 0).all()


@pytest.mark.parametrize("link", LINKS)
def test_separation_names_the_term_and_its_level(link):
    data = unrelated().assign(k=lambda d: d.k.where(d.g != "c", 3))
    with pytest.warns(gk.SeparationWarning, match="'g' .* k = 1 where g is 'c'"):
        fit = gk.ordinal("k ~ x + g", data, link)
    assert fit.loglik == pytest.approx(gk.ordinal("k ~ x + g", data[data.g != "c"], link).loglik)


def test_the_order_must_be_known():
    text = HOUSING.astype({"Sat": str})
    with pytest.raises(gk.DataError, match=r"Sat is text .* no order"):
        gk.ordinal("Sat ~ Infl", text)
    with pytest.warns(gk.DataWarning, match="alphabetically"):
        gk.ordinal("Sat ~ Infl", text.astype({"Sat": "category"}))
    ordered = text.assign(Sat=pd.Categorical(text.Sat, ordered=True))
    assert "High|Low" in gk.ordinal("Sat ~ Infl", ordered).coef
    for left in "cut(Freq, c(0, 20, 40, 99))", "factor(Sat, levels=['High', 'Low', 'Medium'])":
        assert not gk.ordinal(f"{left} ~ Infl", text).summary().warnings


def test_the_intercept_stays():
    with pytest.raises(gk.FormulaError, match="thresholds take the intercept's place"):
        FIT.update(". ~ . - 1")


def test_a_far_cauchit_threshold_is_not_separation():
    rows = np.arange(30_000)
    x = rows % 3
    y = np.where(rows < 5, 2, rows % 7 < 3 + x)
    fit = gk.ordinal("y ~ x", {"x": x, "y": y}, link="cauchit")
    assert fit.converged
    slope, low, high = fit.coef
    upper = stats.cauchy(slope * x)
    # The last threshold's score is zero.
    gains = upper.pdf(high) / (upper.cdf(high) - upper.cdf(low))
    assert_allclose(gains[y == 1].sum(), (upper.pdf(high) / upper.sf(high))[y == 2].sum())
