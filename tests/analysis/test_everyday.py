"""The tests and sizes that follow a fit, against R and against identities."""

import numpy as np
import pandas as pd
import pytest
from helpers import reference
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk

R = reference("everyday")
CARS, BIRTHS, QUINE = map(gk.datasets.load, ["mtcars", "birthwt", "quine"])
LINEAR = gk.lm("mpg ~ wt + log(hp) + factor(cyl)", CARS)
ORIGIN = gk.lm("mpg ~ 0 + wt + qsec", CARS)
LOGISTIC = gk.glm("low ~ lwt + age * C(smoke)", BIRTHS, "binomial")
DAYS = gk.lm("Days ~ Age + Lrn + Eth", QUINE)
RESULT = ["statistic", "p_value"]


@pytest.mark.parametrize(("number", "fit"), [(0, LINEAR), (1, ORIGIN)])
def test_reset_and_breusch_godfrey_match_lmtest(number, fit):
    assert_allclose(gk.reset_test(fit)[RESULT].iloc[0], R["reset"][number])
    assert_allclose(gk.breusch_godfrey(fit, 3)[RESULT].iloc[0], R["godfrey"][number])


def test_weighted_tests_are_those_of_the_weighted_regressions():
    fit = LINEAR.update(weights="carb")
    larger = fit.update(". ~ . + I(f^2) + I(f^3)", data=CARS.assign(f=fit.fitted))
    assert_allclose(gk.reset_test(fit)[RESULT], gk.anova(fit, larger)[RESULT][1:])
    roots = np.sqrt(CARS.carb)
    scaled = gk.lm("mpg ~ 0 + .", CARS[["mpg", "wt", "qsec"]].mul(roots, axis=0))
    assert_allclose(gk.breusch_godfrey(ORIGIN.update(weights="carb")), gk.breusch_godfrey(scaled))


def test_reset_keeps_its_digits_far_from_zero():
    moved = LINEAR.update(data=CARS.assign(mpg=1e-9 * (CARS.mpg + 1e6)))
    assert_allclose(gk.reset_test(moved)[RESULT].iloc[0], R["reset"][0], rtol=1e-6)


@pytest.mark.parametrize("function", [gk.reset_test, gk.box_cox, gk.effect_sizes])
def test_freq_is_repeating_rows(function):
    repeated = LINEAR.update(data=CARS.loc[CARS.index.repeat(CARS.carb)])
    assert_allclose(function(LINEAR.update(freq="carb")), function(repeated), rtol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_box_cox_matches_the_profile_in_mass(unit):
    fit = LINEAR.update(data=CARS.assign(mpg=unit * CARS.mpg))
    assert_allclose(gk.box_cox(fit).iloc[0], R["box_cox"], atol=1e-4)


@pytest.mark.parametrize(
    "model", [ORIGIN, LINEAR.update(weights="carb")], ids=["origin", "weights"]
)
def test_box_cox_bounds_are_where_the_likelihood_falls(model):
    def loglik(power):
        fit = model.update(data=CARS.assign(mpg=(CARS.mpg**power - 1) / power))
        return fit.loglik + (power - 1) * np.log(CARS.mpg).sum()

    best, *bounds = map(loglik, gk.box_cox(model, level=0.9).iloc[0])
    assert_allclose(2 * (best - np.array(bounds)), stats.chi2.ppf(0.9, 1))


def test_levene_matches_car():
    assert_allclose(gk.levene("Days ~ Age * Sex", QUINE)[RESULT].iloc[0], R["levene"][0])
    assert_allclose(gk.levene("Days ~ Age", QUINE, center="mean")[RESULT].iloc[0], R["levene"][1])
    counted = QUINE.value_counts(["Days", "Age", "Sex"]).reset_index()
    found = gk.levene("Days ~ Age * Sex", counted, freq="count")
    assert_allclose(found[RESULT].iloc[0], R["levene"][0])


def test_effect_sizes_follow_from_the_sums_of_squares():
    squares, residual = np.array(R["squares"][:-1]), R["squares"][-1]
    total, variance = 31 * CARS.mpg.var(), residual / LINEAR.df_resid
    omega = (squares - np.array([1, 1, 2]) * variance) / (total + variance)
    expected = [squares / total, squares / (squares + residual), omega]
    assert_allclose(gk.effect_sizes(LINEAR).T, expected)
    assert_allclose(gk.effect_sizes(LINEAR.with_vcov()).T, expected)
    assert_allclose(gk.effect_sizes(LINEAR, 1)["eta_sq"].sum(), LINEAR.r_squared)


@pytest.mark.parametrize(
    ("name", "fit", "scope", "test"),
    [
        ("add_lm", LINEAR, ["qsec", "wt:factor(cyl)"], None),
        ("add_lr", LOGISTIC.update(". ~ lwt"), "~ . + factor(race) * ui", None),
        ("add_score", LOGISTIC.update(". ~ lwt"), "ui", "score"),
        ("add_gamma", gk.glm("mpg ~ wt", CARS, "gamma"), gk.lm("mpg ~ wt + hp + am", CARS), None),
        ("add_gamma_lr", gk.glm("mpg ~ wt", CARS, "gamma"), ". ~ . + hp + am", "lr"),
    ],
)
def test_add1_matches_r(name, fit, scope, test):
    table = gk.add1(fit, scope, test=test)
    assert list(table) == list(gk.drop1(fit, test=test))
    assert_allclose(table[RESULT][1:], R[name]["tests"], rtol=1e-6)
    assert_allclose(table["aic"], R[name]["aic"], rtol=1e-6)
    assert_allclose(table["df"][1:], R[name]["df"])


def test_add1_uses_a_robust_covariance():
    larger = LINEAR.update(". ~ . + qsec").with_vcov("HC1")
    found = gk.add1(LINEAR.with_vcov("HC1"), "qsec").loc["qsec", "p_value"]
    assert_allclose(found, larger.tidy().loc["qsec", "p_value"])


def test_auc_is_mann_and_whitneys_statistic_and_thresholds_are_classifys():
    fit = LOGISTIC.update(". ~ C(race) + smoke")
    table, chance, low = gk.roc(fit), fit.fitted.round(12), BIRTHS.low == 1
    u = stats.mannwhitneyu(chance[low], chance[~low]).statistic
    assert_allclose(table.auc, u / low.sum() / (~low).sum())
    assert len(table) == 7
    for threshold, sensitivity, specificity in table[:-1].to_numpy():
        called = fit.classify(threshold=threshold) == 1
        assert_allclose([called[low].mean(), 1 - called[~low].mean()], [sensitivity, specificity])
    groups = BIRTHS.groupby(["race", "smoke"]).low.agg(["sum", "size", "mean"]).reset_index()
    for left, options in [("cbind(`sum`, size - `sum`)", {}), ("`mean`", {"weights": "size"})]:
        grouped = gk.glm(f"{left} ~ C(race) + smoke", groups, "binomial", **options)
        assert_allclose(gk.roc(grouped), table, atol=1e-7)
        assert_allclose(gk.roc(grouped, groups), table, atol=1e-7)


def test_roc_on_new_rows_reads_the_fits_classes():
    data = BIRTHS.assign(low=pd.Categorical.from_codes(BIRTHS.low, ["normal", "low"]))
    fit, new = LOGISTIC.update(data=data[::2]), data[1::2].astype({"low": str})
    new.loc[1, "lwt"] = np.nan
    chance, low = fit.predict(new[1:]).round(12), new.low[1:] == "low"
    u = stats.mannwhitneyu(chance[low], chance[~low]).statistic
    assert_allclose(gk.roc(fit, new).auc, u / low.sum() / (~low).sum())
    assert "1 row dropped as incomplete." in gk.roc(fit, new).notes


def test_pseudo_r_squared_is_mcfaddens_for_a_binary_response():
    expected = 1 - LOGISTIC.loglik / LOGISTIC.update(". ~ 1").loglik
    assert_allclose(LOGISTIC.glance()["pseudo_r_squared"], expected)


def test_dunnett_matches_the_multivariate_t():
    table = gk.pairwise(DAYS, "Age", ref="F0", adjust="dunnett")
    assert list(table.index) == ["F1 - F0", "F2 - F0", "F3 - F0"]
    assert_allclose(table["estimate"], DAYS.coef[1:4])
    assert_allclose(table["p_value"], R["dunnett"], rtol=1e-4)


@pytest.mark.parametrize(("treatments", "critical"), [(2, 2.38), (5, 2.73), (9, 2.95)])
def test_dunnett_matches_his_table_for_20_df(treatments, critical):
    # A pair of rows in each group, and a factor of extra rows to make up the df.
    g = np.append(np.repeat(np.arange(treatments + 1), 2), np.zeros(20 - treatments, int))
    extra = np.arange(len(g)) >= 2 * treatments + 2
    fit = gk.lm("y ~ C(g) + extra", {"g": g, "extra": extra, "y": np.sin(np.arange(len(g)))})
    table = gk.pairwise(fit, "g", ref=0, adjust="dunnett")
    assert fit.df_resid == 20
    assert_allclose((table["upper"] - table["estimate"]) / table["se"], critical, atol=0.005)


def test_reversed_pairs_with_fdr_match_emmeans():
    table, expected = gk.pairwise(DAYS, "Age", reverse=True, adjust="fdr"), pd.DataFrame(R["fdr"])
    assert list(table.index) == list(expected["contrast"])
    assert_allclose(table[["estimate", "p_value"]], expected[["estimate", "p.value"]])


def test_an_odds_ratio_can_be_turned_round():
    fit = LOGISTIC.update(". ~ smoke")
    expected = fit.confint(exponentiate=True).loc["smoke"]
    for options in ({"ref": 0}, {"reverse": True}, {"ref": 1, "reverse": True}):
        table = gk.pairwise(fit, "smoke", scale="response", **options)
        assert_allclose(table.iloc[0][expected.index], expected)


def test_effects_by_group_average_to_the_whole():
    table = gk.marginal_effects(LOGISTIC, by="race")
    assert table.index.names == ["term", "race"]
    shares = BIRTHS.race.value_counts(normalize=True)
    whole = gk.marginal_effects(LOGISTIC)["estimate"]
    assert_allclose((table["estimate"].unstack() @ shares)[whole.index], whole)


def test_effects_at_values_are_combinations_of_coefficients():
    fit = gk.lm("mpg ~ wt * hp + I(wt^2) + C(am) * wt + offset(wt * qsec / 9)", CARS)
    table = gk.marginal_effects(fit, ["wt", "am"], at={"wt": [0, 3.3], "hp": 100}, by="am")
    slope = fit.estimate("wt + 100 * wt:hp + 6.6 * I(wt^2)").iloc[0]
    shift = CARS.qsec[CARS.am == 0].mean() / 9
    found = table.loc[("wt", 0, 3.3, 100)]
    assert_allclose(found[["estimate", "se"]], [slope.estimate + shift, slope.se], rtol=1e-6)
    assert_allclose(table.loc[("am[T.1]", 1, 0, 100), "estimate"], fit.coef["C(am)[T.1]"])
    assert list(table.index.unique("term")) == ["wt", "am[T.1]"]


def test_effects_at_values_move_the_offset():
    fit = gk.glm("carb ~ hp + offset(log(wt))", CARS, "poisson")
    found = gk.marginal_effects(fit, "hp", at={"wt": 2})["estimate"]
    assert_allclose(found, fit.coef["hp"] * fit.predict(CARS.assign(wt=2)).mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.roc(LINEAR), "binary response"),
        (lambda: gk.roc(LOGISTIC, BIRTHS.drop(columns="low")), "Add 'low'"),
        (lambda: gk.roc(LOGISTIC, BIRTHS[BIRTHS.low == 1]), "no failures"),
        (lambda: gk.roc(LOGISTIC.update(". ~ C(race)"), BIRTHS.assign(race=9)), "Leave those"),
        (lambda: gk.box_cox(DAYS), "Days is 0 or less in 9 rows"),
        (lambda: gk.box_cox(LINEAR.update(offset="wt")), "offset"),
        (lambda: gk.reset_test(DAYS.update(". ~ Eth")), "no form to test"),
        (lambda: gk.reset_test(DAYS.update(". ~ 1")), "no form to test"),
        (lambda: gk.breusch_godfrey(LINEAR, 27), "fewer lags"),
        (lambda: gk.breusch_godfrey(LINEAR.update(freq="carb")), "in order"),
        (lambda: gk.effect_sizes(LOGISTIC), "binomial GLM"),
        (lambda: gk.effect_sizes(DAYS.update(". ~ 1")), "no term"),
        (lambda: gk.levene("mpg ~ wt", CARS), "breusch_pagan"),
        (lambda: gk.levene("mpg ~ 1", CARS), "form one"),
        (lambda: gk.add1(LINEAR, "~ ."), "no term that the model lacks"),
        (lambda: gk.pairwise(DAYS, "Age", adjust="dunnett"), "ref="),
        (lambda: gk.pairwise(DAYS, "Age", ref="F9"), "Choose one of 'F0'"),
        (lambda: gk.marginal_effects(LINEAR, at={"hp": -1}), "undefined"),
        (lambda: gk.marginal_effects(LINEAR, by="colour"), "no column"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(gk.GlmkitError, match=message):
        call()


def test_effect_sizes_say_what_they_leave_out():
    assert "about 0 and not the mean" in " ".join(gk.effect_sizes(ORIGIN).notes)
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("mpg ~ wt + hp + I(2 * hp)", CARS)
    assert "No df are left for 'hp', 'I(2 * hp)'" in " ".join(gk.effect_sizes(fit).notes)


def test_roc_says_which_rows_it_has():
    # No car with three gears is manual, and all five with five gears are.
    absorbed = gk.glm("am ~ mpg | gear", CARS, "binomial")
    assert "leaves out the 20 rows" in " ".join(gk.roc(absorbed).notes)
    pooled = gk.pool([LOGISTIC, LOGISTIC])
    assert "first completed frame" in " ".join(gk.roc(pooled).notes)
    with pytest.raises(gk.DataError, match="name of a column"):
        gk.roc(LOGISTIC.update(offset=np.zeros(len(BIRTHS))), BIRTHS)
