"""multinomial() against nnet, against the logistic model, and on bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from response_cases import ARTICLES, HOUSING, R, unrelated

import glmkit as gk

FIT = gk.multinomial("Sat ~ Infl + Type + Cont", HOUSING, freq="Freq")
KNOWN = R["multinomial"]


def test_it_has_rs_answers():
    assert list(FIT.coef.index[[0, 1, 7]]) == [
        "Medium~Intercept",
        "Medium~Infl[T.Medium]",
        "High~Intercept",
    ]
    assert_allclose(FIT.coef, KNOWN["coef"], atol=1e-6)
    assert_allclose(FIT.se, KNOWN["se"], rtol=1e-6)
    assert FIT.loglik == pytest.approx(KNOWN["loglik"], rel=1e-10)
    assert_allclose(FIT.predict(HOUSING.iloc[[0, 39, 71]]), KNOWN["predict"], rtol=1e-6)
    assert_allclose(FIT.anova(2)["statistic"], KNOWN["lr"], rtol=1e-7)
    assert FIT.anova(2)["df"].tolist() == [4, 6, 2]


@pytest.mark.parametrize("scale", ["link", "response"])
def test_marginal_means_average_the_probabilities(scale):
    table = gk.emmeans(FIT, "Infl", scale=scale)
    assert_allclose(table[["estimate", "se"]], KNOWN["means"], rtol=1e-5)
    assert "logit" not in table.title


def test_two_classes_make_a_logistic_regression():
    formula, options = "(art > 1) ~ fem + ment", {"weights": "w"}
    ours = gk.multinomial(formula, ARTICLES, **options)
    known = gk.glm(formula, ARTICLES, "binomial", **options)
    for ask in [
        lambda fit: fit.tidy(),
        lambda fit: fit.with_vcov("HC0").se,
        lambda fit: fit.with_vcov(cluster="lab").tidy(),
        lambda fit: fit.with_vcov("HAC").se,
        lambda fit: fit.anova(2, "all")["statistic"],
        lambda fit: fit.confint(method="profile", exponentiate=True),
        lambda fit: fit.residuals("deviance").abs(),
        lambda fit: fit.classify(),
    ]:
        assert_allclose(np.asarray(ask(ours), float), np.asarray(ask(known), float), rtol=1e-6)
    interval = {"newdata": ARTICLES[:5], "interval": "confidence"}
    assert_allclose(ours.predict(**interval)[True], known.predict(**interval), rtol=1e-6)
    assert_allclose(gk.marginal_effects(ours).loc[True], gk.marginal_effects(known), rtol=1e-4)
    assert "Odds ratios" in ours.confint(exponentiate=True).title


def test_classify_picks_the_most_probable_class_and_keeps_gaps():
    new = pd.DataFrame({"Infl": ["High", "Low", None], "Type": "Terrace", "Cont": "Low"})
    assert FIT.classify(new).fillna("gap").tolist() == ["High", "Low", "gap"]
    with pytest.raises(gk.GlmkitError, match="leave out threshold"):
        FIT.classify(threshold=0.3)


def test_response_residuals_are_indicators_less_probabilities():
    indicators = pd.get_dummies(HOUSING.Sat).to_numpy(float)
    assert_allclose(FIT.residuals("response"), indicators - FIT.fitted)
    assert_allclose(FIT.residuals("pearson"), (indicators - FIT.fitted) / FIT.fitted**0.5)
    assert HOUSING.Freq @ FIT.residuals() ** 2 == pytest.approx(FIT.deviance)


@pytest.mark.parametrize(("level", "outcome"), [("a", 2), ("b", 1)])
def test_separation_names_the_term_its_level_and_the_class(level, outcome):
    data = unrelated().query(f"not (g == '{level}' and k == {outcome})")
    with pytest.warns(gk.SeparationWarning, match=f"'g' .* k = {outcome} where g is '{level}'"):
        assert not gk.multinomial("k ~ x + g", data).converged


def test_one_far_row_is_not_separation():
    data = unrelated().assign(x=lambda d: d.x + d.k)
    far = pd.concat([data, pd.DataFrame({"x": [1e7], "k": [3]})])
    assert_allclose(gk.multinomial("k ~ x", far).coef, gk.multinomial("k ~ x", data).coef, 1e-6)


def test_a_class_without_rows_is_named_and_left_out():
    with pytest.warns(gk.DataWarning, match="no rows at 'Low'"):
        fit = FIT.update(subset="Sat != 'Low'")
    assert list(fit.fitted) == ["Medium", "High"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(0 * art) ~ fem", "in every row used"),
        ("I(phd + lab / 1000) ~ fem", "different values"),
        ("cbind(art, kid5) ~ fem", "freq="),
        ("I(1 / art) ~ fem", "inf"),
        ("grade ~ fem + offset(phd)", "no offset"),
    ],
)
def test_what_it_refuses(formula, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.multinomial(formula, ARTICLES)


@pytest.mark.parametrize("formula", ["Sat ~ Infl", "Freq ~ Infl"])
def test_glm_points_here(formula):
    with pytest.raises(gk.DataError, match=r"gk\.multinomial\(\).*gk\.ordinal\(\)"):
        gk.glm(formula, HOUSING, "binomial")
