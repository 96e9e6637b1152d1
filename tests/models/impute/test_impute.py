"""impute() and missing="impute". `tests/simulations/imputation.py` measures their coverage."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmkit as gk

AIR = gk.datasets.load("airquality")


def test_types_and_observed_values_stay():
    rng, size = np.random.default_rng(0), 80
    x = rng.normal(size=size)
    whole = pd.DataFrame(
        {
            "x": x,
            "count": pd.array(rng.poisson(3, size), "Int64"),
            "side": np.where(x > 0, "right", "left"),
            "grade": pd.Categorical(rng.choice(["b", "a"], size), ["c", "b", "a"], ordered=True),
            "flag": pd.array(x > 1, "boolean"),
            "day": pd.date_range("2020-01-01", periods=size),
        },
        index=np.arange(size) // 2,
    )
    gaps = rng.random(whole.shape) < 0.15
    data = whole.mask(gaps).assign(id=[f"p{i}" for i in range(size)])
    before = data.copy()
    frames = gk.impute(data, 2)
    pd.testing.assert_frame_equal(data, before)
    for frame in frames:
        assert frame.notna().all().all()
        pd.testing.assert_frame_equal(frame.mask(data.isna().to_numpy()), data)
        assert (frame.side == whole.side)[gaps[:, 2] & ~gaps[:, 0]].mean() > 0.7
    assert not frames[0].equals(frames[1])
    assert frames[0].equals(gk.impute(data, 1)[0])
    assert not frames[0].equals(gk.impute(data, 1, seed=1)[0])


def test_units_and_libraries_change_nothing():
    (plain,) = gk.impute(AIR, 1, formula="Ozone ~ Solar.R * Temp")
    moved = pl.from_pandas(AIR.assign(Ozone=AIR.Ozone * 1e-9, Temp=AIR.Temp * 1e9))
    (other,) = gk.impute(moved, 1, formula="Ozone ~ Solar.R * Temp")
    assert_allclose(other[["Ozone", "Solar.R"]] * [1e9, 1], plain[["Ozone", "Solar.R"]])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_interaction_survives_gaps_that_depend_on_the_response(family):
    rng, size = np.random.default_rng(2), 1500
    x, z = rng.normal(size=(2, size))
    eta = x + z + x * z
    y = eta + rng.normal(size=size) if family == "gaussian" else eta > rng.logistic(size=size)
    whole = pd.DataFrame({"y": y, "x": x, "z": z})
    data = whole.assign(x=whole.x.mask(rng.random(size) < np.where(y > 0.5, 0.6, 0.1)))
    full, frames = gk.glm("y ~ x * z", whole, family), gk.impute(data, 4, formula="y ~ x * z")
    pooled = gk.pool([gk.glm("y ~ x * z", frame, family) for frame in frames])
    assert (abs(pooled.coef - full.coef) < 2 * pooled.se).all()
    dropped = gk.glm("y ~ x * z", data, family)
    assert (abs(dropped.coef - full.coef) > 3 * dropped.se).any()
    assert "missing='impute'" in str(dropped.summary())


def test_one_call_does_both_steps():
    fit = gk.lm(
        "Ozone ~ poly(Solar.R, 2) + Temp", AIR, missing="impute", subset=AIR.Month.to_numpy() > 5
    )
    assert (fit.m, fit.nobs) == (20, 122)
    assert fit.tidy()["fmi"].between(0.05, 0.8).all()
    nested = gk.anova(fit.update(". ~ . - Temp"), fit)
    assert nested["p_value"].iloc[-1] == pytest.approx(fit.anova(2).loc["Temp", "p_value"])


def test_a_glm_with_an_incomplete_offset():
    rng = np.random.default_rng(0)
    time, x = rng.uniform(1, 20, 150), rng.normal(size=150)
    data = pd.DataFrame({"y": rng.poisson(time * np.exp(x)), "x": x, "time": time})
    full = gk.glm("y ~ x + offset(log(time))", data, "poisson")
    data.loc[::4, "time"] = np.nan
    fit = gk.glm("y ~ x + offset(log(time))", data, "poisson", missing="impute")
    assert fit.nobs == 150
    assert (abs(fit.coef - full.coef) < 2 * fit.se).all()


def test_a_column_with_nothing_to_learn_from_is_named():
    with pytest.raises(gk.DataError, match="'empty' is missing in every row"):
        gk.impute(AIR.assign(empty=np.nan))
    with pytest.raises(gk.DataError, match="'name' has 116 levels"):
        gk.impute(AIR.assign(name=AIR.index.map("day {}x".format).where(AIR.Ozone.notna())))
    with pytest.warns(gk.DataWarning, match="'Ozone' is never seen beside"):
        gk.impute(AIR[["Ozone"]], 1)


def test_refusals():
    with pytest.raises(gk.DataError, match="freq"):
        gk.lm("Ozone ~ Temp", AIR, freq="Day", missing="impute")
    with pytest.raises(gk.GlmkitError, match=r"gk\.pool"):
        gk.rlm("Ozone ~ Temp", AIR, missing="impute")
    with pytest.raises(gk.DataError, match="other rows"):
        gk.impute(AIR, formula="Temp ~ lag(Ozone)")


def test_an_update_can_impute():
    data = AIR[:60]
    complete = gk.glm("Ozone ~ Wind", data, "gamma", "log", missing="drop").with_vcov("HC1")
    updated = complete.update(". ~ . + Temp", missing="impute", seed=3)
    direct = gk.glm("Ozone ~ Wind + Temp", data, "gamma", "log", missing="impute", seed=3)
    assert_allclose(updated.tidy(), direct.with_vcov("HC1").tidy())
    assert gk.lm("Ozone ~ Wind", data).update(missing="impute").nobs == 60


def test_clusters_by_position_do_not_follow_a_pooled_fit_to_other_rows():
    fit = gk.lm("Ozone ~ Wind", AIR, missing="impute").with_vcov(cluster=AIR.Month.to_numpy())
    with pytest.raises(gk.DataError, match="by position"):
        fit.update(data=AIR[::-1])


def test_a_response_of_classes_keeps_its_interaction():
    rng, size = np.random.default_rng(0), 1200
    x, z = rng.normal(size=(2, size))
    etas = np.column_stack([0 * x, 1.5 * x * z, -1.5 * x * z])
    y = np.array(["a", "b", "c"])[np.argmax(etas + rng.gumbel(size=etas.shape), axis=1)]
    whole, formula = pd.DataFrame({"y": y, "x": x, "z": z}), "y ~ x * z"
    data = whole.mask(rng.random(whole.shape) < [0.15, 0.4, 0])
    aware, blind = (
        gk.pool([gk.multinomial(formula, d) for d in gk.impute(data, 3, formula=given)]).coef
        for given in (formula, None)
    )
    names = ["b~x:z", "c~x:z"]
    assert_allclose(aware[names], [1.5, -1.5], atol=0.4)
    assert (blind[names].abs() < 0.9).all()


def test_what_follows_a_bar_is_read_as_the_fit_will_read_it():
    data = AIR.assign(Wind=AIR.Wind.mask(AIR.Day < 6))[["Ozone", "Wind", "Temp", "Month"]]

    def filled(right):
        return gk.impute(data, 1, formula=f"Ozone ~ {right}")[0]

    assert filled("Wind + Temp | Temp").equals(filled("Wind + Temp"))  # A zero part's terms.
    assert filled("Temp | Wind").equals(filled("Temp + Wind"))
    assert filled("Wind | 1").equals(filled("Wind"))
    assert filled("Wind | Month").equals(filled("Wind + C(Month)"))  # Absorbed effects.
    assert filled(". | Month").equals(filled("Wind + Temp + C(Month)"))
    with pytest.raises(gk.DataError, match="id has 153 classes"):
        gk.impute(data.assign(id=[f"p{i}" for i in range(153)]), formula="id ~ Wind")


@pytest.mark.parametrize("effects", ["| firm", "+ C(firm)"])
def test_a_predictor_is_drawn_within_its_group(effects):
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(55), 6)
    level = 3 * rng.normal(size=55)[firm]
    x = level + rng.normal(size=330)
    y = 2 * x - 3 * level + rng.normal(size=330)
    data = pd.DataFrame({"y": y, "x": np.where(rng.random(330) < 0.3, np.nan, x), "firm": firm})
    formula = f"y ~ x {effects}"
    fit = gk.pool([gk.lm(formula, frame) for frame in gk.impute(data, 3, formula=formula)])
    assert fit.coef["x"] == pytest.approx(2, abs=0.2)


def test_too_many_absorbed_effects_are_refused():
    data = pd.DataFrame({"y": np.arange(12_000.0), "x": [1, 2, np.nan] * 4000})
    with pytest.raises(gk.DataError, match="at most 2,000 absorbed effects, and firm has 4,000"):
        gk.lm("y ~ x | firm", data.assign(firm=data.index // 3), missing="impute")


@pytest.mark.parametrize("subset", ["Month > 7", "Solar.R > 200"])
def test_rows_outside_the_subset_have_no_say(subset):
    inside = AIR.rename(columns={"Solar.R": "sun"}).eval(subset.replace("Solar.R", "sun"))
    fit = gk.lm("Temp ~ Ozone + Solar.R", AIR, missing="impute", subset=subset)
    alone = gk.lm("Temp ~ Ozone + Solar.R", AIR[inside], missing="impute")
    assert_allclose(fit.tidy(), alone.tidy())


def test_a_response_with_weights_or_trials_is_not_copied():
    data = AIR.assign(hits=(AIR.Day * AIR.Ozone / 200).round())
    for fit in (
        lambda **how: gk.lm("Ozone ~ Temp", data, weights="Day", **how),
        lambda **how: gk.glm("cbind(hits, Day - hits) ~ Temp", data, "binomial", **how),
    ):
        pooled, complete = fit(missing="impute"), fit()
        assert_allclose([pooled.coef, pooled.se], [complete.coef, complete.se])
        assert "missing='impute'" not in str(pooled.summary())
    with pytest.raises(gk.DataError, match="copied from other rows"):
        gk.impute(data, formula="cbind(hits, Day - hits) ~ Temp")


def test_the_formulas_own_filler_is_honoured():
    formula = "Temp ~ Wind + Ozone.fillna(0)"
    assert_allclose(gk.lm(formula, AIR, missing="impute").coef, gk.lm(formula, AIR).coef)


def test_new_contrasts_keep_the_imputations():
    fit = gk.lm("Ozone ~ C(Month)", AIR, missing="impute")
    recoded = fit.update(contrasts={"Month": "sum"})
    assert recoded.coef.index[1] == "C(Month)[S.5]"
    assert_allclose(recoded.fitted, fit.fitted)


@pytest.mark.parametrize("term", ["log(w)", "cos(log(w))"])
def test_a_predictor_is_drawn_given_the_other_terms(term):
    rng = np.random.default_rng(0)
    w = np.exp(2 * rng.normal(size=1000))
    shared = np.log(w) if term == "log(w)" else np.cos(np.log(w))
    x = shared + 0.5 * rng.normal(size=1000)
    whole, formula = pd.DataFrame({"y": x - shared + rng.normal(size=1000)}), f"y ~ x + {term}"
    data = whole.assign(w=w, x=np.where(rng.random(1000) < 0.35, np.nan, x))
    fit = gk.pool([gk.lm(formula, frame) for frame in gk.impute(data, 5, formula=formula)])
    assert (abs(fit.coef - [0, 1, -1]) < 3 * fit.se).all()


def test_weights_are_not_imputed_though_the_formula_reads_them():
    fit = gk.lm("Temp ~ Solar.R", AIR, weights="Solar.R", missing="impute")
    assert_allclose(fit.coef, gk.lm("Temp ~ Solar.R", AIR, weights="Solar.R").coef)


def test_a_filler_with_gaps_of_its_own_is_imputed():
    fit = gk.lm("Temp ~ Ozone.fillna(Solar.R)", AIR[:30], missing="impute")
    assert fit.nobs == 30
    assert fit.augment().Ozone.isna().equals(AIR.Ozone[:30].isna())
