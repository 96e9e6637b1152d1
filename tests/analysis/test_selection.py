"""drop1() and step(), against R's."""

import pickle

import numpy as np
import pytest
from findings_cases import cases, fit_of, read
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk

CARS, AIR = read("mtcars"), read("airquality")


@cases("deletions")
def test_drop1_is_rs(case):
    table = gk.drop1(fit_of(case["model"]), test=case["test"], criterion=case["criterion"])
    assert table.index.tolist() == case["rows"]
    assert_allclose(table, np.array(case["values"], dtype=float), rtol=1e-6, atol=1e-9)


@cases("selections")
def test_step_takes_rs_path(case):
    fit = fit_of(case["model"])
    chosen = gk.step(fit, **case["options"])

    def moves(changes):
        return [(change[0], set(change[2:].split(":"))) for change in changes]

    assert moves(chosen.path["change"][1:]) == moves(case["changes"])
    assert_allclose(chosen.path[case["options"]["criterion"]], case["values"], rtol=1e-7)
    assert (type(chosen), chosen.rank) == (type(fit), case["rank"])
    assert chosen.aic == pytest.approx(case["aic"])


def test_step_keeps_the_rows():
    data = AIR.assign(Solar=np.where(AIR["Solar.R"].isna(), np.nan, np.arange(len(AIR)) % 2))
    formula = "Ozone ~ Wind + Temp + Solar"
    chosen = gk.step(gk.lm(formula, data), criterion="bic")
    assert (chosen.formula, chosen.nobs) == ("Ozone ~ Wind + Temp", 111)
    assert_allclose(chosen.coef, gk.lm(chosen.formula, data.dropna()).coef)
    with pytest.raises(gk.DataError, match="same rows"):
        gk.step(gk.lm("Ozone ~ Wind", data), scope=formula)


def test_the_selected_fit_says_so_and_the_original_does_not():
    fit = gk.lm("mpg ~ wt + hp", CARS)
    chosen = pickle.loads(pickle.dumps(gk.step(fit)))
    assert chosen.path["change"].tolist() == ["start"]
    assert "optimistic" in repr(chosen.summary())
    assert "optimistic" in repr(chosen.with_vcov().anova())
    assert "optimistic" not in repr(fit.summary())
    assert not hasattr(fit, "path")


def test_a_robust_covariance_is_kept_and_used():
    fit = gk.lm("mpg ~ .", CARS).with_vcov("HC1")
    chosen = gk.step(fit)
    assert_allclose(chosen.se, gk.lm("mpg ~ wt + qsec + am", CARS).with_vcov("HC1").se)
    assert_allclose(gk.drop1(fit)["p_value"][1:], fit.tidy()["p_value"][1:])


def test_freq_repeats_rows():
    formula = "mpg ~ wt + hp + drat + qsec + vs"
    fits = gk.lm(formula, CARS, freq="carb"), gk.lm(formula, CARS.loc[CARS.index.repeat(CARS.carb)])
    assert_allclose(*(gk.drop1(fit, criterion="bic") for fit in fits))
    assert_allclose(*(gk.step(fit, scope="~ .^2", criterion="bic").path["bic"] for fit in fits))


def test_drop1_takes_named_terms():
    fit = gk.lm("mpg ~ wt * hp", CARS)
    assert gk.drop1(fit, "wt").loc["wt", "p_value"] == pytest.approx(fit.tidy().p_value["wt"])
    with pytest.raises(gk.GlmkitError, match="not a term"):
        gk.drop1(fit, ["qsec"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scope": "~ hp"}, "upper scope lacks"),
        ({"scope": ("~ hp", "~ . + hp")}, "model lacks"),
        ({"scope": {"top": "~ ."}}, "upper"),
        ({"scope": 3}, "must be a formula"),
        ({"scope": "~ . + hq"}, "no column 'hq'"),
        ({"direction": "up"}, "backward"),
        ({"criterion": "cp"}, "bic"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.step(gk.lm("mpg ~ wt", CARS), **options)


def test_fits_that_cannot_be_selected():
    for fit, reason in [
        (gk.glm("carb ~ wt", CARS, "quasipoisson"), "no likelihood"),
        (gk.glm("am ~ wt", CARS, "binomial", firth=True), "Firth"),
        (gk.lm("mpg ~ wt + hp", CARS, constraints="wt = hp"), "constrained"),
    ]:
        with pytest.raises(gk.FitError, match=reason):
            gk.step(fit)
    with pytest.warns(gk.GlmkitWarning, match="nothing to add"):
        gk.step(gk.lm("mpg ~ wt", CARS), direction="forward")


def test_other_kinds_of_fit():
    formula = "mpg ~ wt + hp + drat"
    normal, plain = gk.mle(formula, CARS, stats.norm()), gk.lm(formula, CARS)
    assert gk.step(normal).formula == gk.step(plain).formula == "mpg ~ wt + hp"
    assert gk.drop1(normal).loc["drat", "aic"] == pytest.approx(gk.lm("mpg ~ wt + hp", CARS).aic)
    x, y = plain.model_matrix(), CARS.mpg
    sums = gk.lm_from_crossproducts(x.T @ x, x.T @ y, y @ y, len(y))
    assert_allclose(gk.drop1(sums), gk.drop1(plain), rtol=1e-8)
    robust = gk.rlm(formula, CARS)
    assert_allclose(gk.drop1(robust)["p_value"][1:], robust.tidy()["p_value"][1:])
    for fit, reason in [(sums, "rows"), (robust, "AIC"), (gk.ridge(formula, CARS), "AIC")]:
        with pytest.raises(gk.FitError, match=reason):
            gk.step(fit)


def test_a_fit_can_be_the_scope_and_a_dot_that_offers_nothing_is_flagged():
    cars = read("mtcars")[["mpg", "wt", "hp", "drat"]]
    empty, full = gk.lm("mpg ~ 1", cars), gk.lm("mpg ~ .", cars)
    spelt = gk.step(empty, scope="~ wt + hp + drat")
    assert gk.step(empty, scope=full).formula == spelt.formula
    assert gk.step(full, scope=(full, full)).rank == full.rank
    with pytest.warns(gk.GlmkitWarning, match="nothing to add"):
        gk.step(empty, scope=full.formula)


def test_a_margin_has_the_criterion_of_the_model_that_is_tested():
    data = gk.datasets.load("birthwt")
    found = gk.drop1(gk.multinomial("low ~ C(smoke) * lwt", data), "lwt")
    assert_allclose(found["aic"].iloc[1], gk.glm("low ~ smoke + smoke:lwt", data, "binomial").aic)
    table = gk.drop1(gk.gp("bwt ~ age", data[::4], trend="C(smoke) * lwt"), "lwt")
    assert table["aic"].isna().tolist() == [False, True]
    assert "no aic for 'lwt'" in table.notes[-1]
