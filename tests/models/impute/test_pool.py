"""pool() against mice, and against identities."""

import numpy as np
import pandas as pd
import pytest
from helpers import reference
from numpy.testing import assert_allclose
from scipy import special, stats

import glmkit as gk

MICE = reference("pool")
AIR = gk.datasets.load("airquality")
RIGHT = " ~ Wind + Solar.R * Temp"


def filled(k):
    data = AIR.copy()
    for name in "Ozone", "Solar.R":
        gaps, seen = np.flatnonzero(AIR[name].isna()), AIR[name].dropna().to_numpy()
        data.loc[data.index[gaps], name] = seen[((gaps + 1) * k) % len(seen)]
    return data


FRAMES = [filled(k) for k in range(1, 6)]
FITS = {
    "lm": [gk.lm("Ozone" + RIGHT, d) for d in FRAMES],
    "glm": [gk.glm("I(Ozone > 40)" + RIGHT, d, "binomial") for d in FRAMES],
}


@pytest.mark.parametrize("name", FITS)
def test_mice(name):
    fit, expected = gk.pool(FITS[name]), MICE[name]
    for column in "estimate", "se", "df", "fmi":
        assert_allclose(fit.tidy()[column], expected[column], rtol=1e-4)
    nested = gk.anova(fit.update(". ~ Wind + Temp"), fit)
    joint = fit.linear_hypothesis("Solar.R = 0, Solar.R:Temp = 0")
    for table, df in (nested, "df_denom"), (joint, "df_resid"):
        found = table[["statistic", df, "p_value"]].iloc[-1]
        assert_allclose(found, expected["d1"], rtol=1e-4)


def test_r_squared():
    assert_allclose(gk.pool(FITS["lm"]).glance()["r_squared"], MICE["r_squared"])


@pytest.mark.parametrize(
    "make",
    [
        lambda d: gk.lm("Ozone ~ I(Solar.R + 1e4) * Temp", d).with_vcov("HC1"),
        lambda d: gk.nls("Ozone ~ a * exp(b * Temp)", d, {"a": 2, "b": 0.04}),
    ],
)
def test_a_prediction_follows_rubins_rules(make):
    fits, new = [make(d) for d in FRAMES], FRAMES[0][:4]
    each = np.array([fit.predict(new, interval="confidence")[["fit", "se"]].T for fit in fits])
    table = gk.pool(fits).predict(new, interval="confidence")
    variance = (each[:, 1] ** 2).mean(axis=0) + 1.2 * each[:, 0].var(axis=0, ddof=1)
    assert_allclose(table["fit"], each[:, 0].mean(axis=0))
    assert_allclose(table["se"] ** 2, variance, rtol=1e-7)


def test_a_new_response_follows_rubins_rules():
    fits, new = FITS["lm"], FRAMES[0][:4]
    each = np.array([fit.predict(new, interval="prediction")[["fit", "se"]].T for fit in fits])
    between = 1.2 * each[:, 0].var(axis=0, ddof=1)
    total = (each[:, 1] ** 2).mean(axis=0) + between
    share, complete = between / total, len(AIR) - 5
    df = 1 / (share**2 / 4 + (complete + 3) / (complete * (complete + 1) * (1 - share)))
    table = gk.pool(fits).predict(new, interval="prediction")
    assert_allclose(table["upper"] - table["fit"], stats.t.ppf(0.975, df) * np.sqrt(total))


def test_effects_average_over_all_the_frames():
    frames = [d.assign(sky=np.where(d["Solar.R"] > 200, "clear", "dull")) for d in FRAMES]
    fit = gk.pool([gk.glm("Ozone ~ Wind + Solar.R", d, "poisson", freq="Day") for d in frames])
    rows = pd.concat(frames, ignore_index=True)
    totals = rows.assign(mean=fit.predict(rows) * rows.Day).groupby("sky").sum()
    found = gk.marginal_effects(fit, "Wind", by="sky").estimate
    assert_allclose(found, fit.coef["Wind"] * totals["mean"] / totals.Day)
    centre = np.average(rows["Solar.R"], weights=rows.Day)
    assert_allclose(gk.emmeans(fit, "Wind", at={"Wind": 5}).estimate, fit.coef @ [1, 5, centre])


def test_refusals_and_a_basis_that_moves():
    with pytest.raises(gk.GlmkitError, match="two or more"):
        gk.pool(FITS["lm"][0])
    with pytest.raises(gk.FitError, match="fit 2 differs in its coefficients"):
        gk.pool([FITS["lm"][0], gk.lm("Ozone ~ Wind", FRAMES[1])])
    with pytest.raises(gk.FitError, match=r"pool\(\) needs fits with standard errors.* Ridge"):
        gk.pool(gk.ridge("Ozone ~ Wind + Temp", d) for d in FRAMES[:2])
    with pytest.warns(gk.DataWarning, match="poly"):
        gk.pool(gk.lm("Ozone ~ poly(Solar.R, 2)", d) for d in FRAMES)


@pytest.mark.parametrize("model", [gk.multinomial, gk.ordinal])
def test_pooled_classes(model):
    frames = [filled(k).assign(grade=np.digitize(AIR.Temp, [74, 84])) for k in (1, 2, 3)]
    fits = [model("grade ~ Ozone + Wind", frame) for frame in frames]
    fit = gk.pool(fits)
    chances = np.mean([one.predict(frames[0]) for one in fits], axis=0)
    assert_allclose(fit.fitted, chances)
    assert_allclose(fit.residuals("response"), np.eye(3)[frames[0].grade] - chances, atol=1e-12)
    assert gk.marginal_effects(fit, "Wind").estimate.sum() == pytest.approx(0, abs=1e-9)
    means = gk.emmeans(fit, "Wind", at={"Wind": [5], "Ozone": 40})
    each = [gk.emmeans(one, "Wind", at={"Wind": [5], "Ozone": 40}) for one in fits]
    assert_allclose(means.estimate, np.mean([one.estimate for one in each], axis=0))
    assert len(fit.plot(x="Wind").axes[0].lines) == 3


def test_residuals_of_several_parts_are_at_the_pooled_coefficients():
    frames = [filled(k).assign(grade=np.digitize(AIR.Temp, [74, 84])) for k in (1, 2, 3)]
    fit = gk.pool([gk.multinomial("grade ~ Ozone", frame) for frame in frames])
    a, b = np.vstack([[0, 0], fit.coef.to_numpy().reshape(2, 2)]).T
    logs = special.log_softmax(a + np.outer(frames[0].Ozone, b), axis=1)
    assert_allclose(fit.residuals() ** 2, -2 * logs[np.arange(len(AIR)), frames[0].grade])


def test_a_pooled_hurdles_counts():
    fit = gk.pool([gk.hurdle("I(Ozone * (Day > 5)) ~ 1 | Solar.R", d) for d in FRAMES])
    zeros = special.expit(
        -fit.coef["zero~Intercept"] - fit.coef["zero~Solar.R"] * FRAMES[0]["Solar.R"]
    )
    assert_allclose(fit.plot("counts").axes[0].lines[0].get_ydata()[0], zeros.sum())
    with pytest.raises(AttributeError, match="Average what the fits that were pooled give"):
        fit.predict_counts()


def test_one_imputations_theta_is_not_passed_off_as_pooled():
    fits = [gk.glm("Ozone ~ Wind", filled(k), "negative_binomial") for k in (1, 2)]
    assert "in the first imputation" in " ".join(str(gk.pool(fits).summary()).split())
    fits = [gk.glm("Ozone ~ Wind", filled(k), "gamma") for k in (1, 2)]
    assert "first" not in str(gk.pool(fits).summary())


@pytest.mark.parametrize(
    ("model", "family"),
    [(gk.glm, "poisson"), (gk.glm, "gamma"), (gk.hurdle, "negative_binomial")],
)
def test_prediction_intervals_beyond_the_normal(model, family):
    left = "I(Ozone * (Day > 5))" if model is gk.hurdle else "Ozone"
    fits = [model(f"{left} ~ Wind", filled(k), family) for k in (1, 2, 3, 4)]

    def bounds(fit):
        return fit.predict(AIR[:4], interval="prediction")[["lower", "upper"]].to_numpy()

    assert_allclose(bounds(gk.pool([fits[0]] * 2)), bounds(fits[0]), rtol=0.02, atol=1)
    assert_allclose(bounds(gk.pool(fits)), bounds(gk.pool(fits[::-1])), rtol=1e-6)
    assert_allclose(bounds(gk.pool(fits)), np.mean([*map(bounds, fits)], axis=0), rtol=0.15, atol=1)


def test_models_that_share_only_their_coefficients_names_are_refused():
    one, two = FRAMES[:2]
    start = {"a": 1, "b": 1}
    for fits in (
        [gk.lm("Ozone ~ Temp", one, constraints="Temp = 1"), gk.lm("Ozone ~ Temp", two)],
        [gk.lm("Ozone ~ Temp | Month", one), gk.lm("Ozone ~ Temp | Day", two)],
        [gk.nls("Ozone ~ a + b * Wind", one, start), gk.nls("Ozone ~ a * Wind^b", two, start)],
    ):
        with pytest.raises(gk.FitError, match=r"differs in its (constraints|formula)"):
            gk.pool(fits)


def robust(*arguments, **options):
    return lambda d: gk.lm("Ozone ~ Temp", d).with_vcov(*arguments, **options)


def linear(formula="Ozone ~ Temp", **options):
    return lambda d: gk.lm(formula, d, **options)


def classes(*labels):
    def fit(d):
        hot = pd.Categorical(np.where(d.Temp > 80, "hot", "cool"), labels)
        return gk.glm("hot ~ Wind", d.assign(hot=hot), "binomial")

    return fit


def coded(*numbers):
    return linear("Ozone ~ C(Month)", subset="Month < 7", contrasts={"Month": np.c_[[*numbers]]})


def curve(**options):
    return lambda d: gk.nls("Ozone ~ a + b * Wind", d, {"a": 1, "b": 1}, **options)


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        (linear(weights="Day"), linear(weights="Wind"), "weights: 'Wind', where .* 'Day'"),
        (linear(weights="Day"), linear(), "weights: none"),
        (linear(freq="Day"), linear(freq="Month"), "freq: 'Month'"),
        (linear(offset="Day"), linear(offset="Wind"), "offset: 'Wind'"),
        (linear(), linear("Ozone ~ Temp + offset(Wind)"), "offset"),
        (linear(subset="Month > 5"), linear(subset="Month > 6"), "subset"),
        (robust(cluster="Day"), robust(cluster="Month"), "covariance: 'clustered by Month"),
        (robust(cluster="Day"), robust("HC1"), "covariance"),
        (robust(lags=1), robust(lags=2), "covariance"),
        (robust("HC1", df=5), robust("HC1"), "covariance"),
        (classes("cool", "hot"), classes("hot", "cool"), "success"),
        (coded(0, 1), coded(0, 2), "contrasts"),
        (curve(), curve(bounds={"a": (0, 500)}), "bounds"),
        (
            lambda d: gk.rq("Ozone ~ Wind", d, 0.41, se="boot", replicates=20),
            lambda d: gk.rq("Ozone ~ Wind", d, 0.41, se="ker"),
            "covariance: 'ker'",
        ),
        (
            lambda d: gk.hurdle("I(Ozone * (Day > 5)) ~ 1 | 1", d),
            lambda d: gk.hurdle("I(Ozone * (Day > 5)) ~ 1 | offset(Wind / 9)", d),
            "zero part's offset",
        ),
        (
            lambda d: gk.lm("Ozone ~ C(Month)", d[d.Month != 5]),
            lambda d: gk.lm("Ozone ~ C(Month)", d[d.Month != 6]),
            "levels",
        ),
    ],
)
def test_other_options_make_another_model(one, other, message):
    with pytest.raises(gk.FitError, match=f"fit 2 differs in its {message}"):
        gk.pool([one(FRAMES[0]), other(FRAMES[1])])


@pytest.mark.parametrize(
    "make",
    [
        linear(weights="Solar.R", freq="Ozone", offset="log(Solar.R)", subset="Solar.R > 50"),
        lambda d: gk.lm("Ozone ~ Temp", d, weights=d["Solar.R"].to_numpy()),
        lambda d: robust(cluster=["pair", "Day"])(d.assign(pair=d.Ozone * 1000 + d.Month)),
    ],
)
def test_one_column_may_hold_other_imputed_values(make):
    fits = [make(d) for d in FRAMES]
    assert_allclose(gk.pool(fits).coef, np.mean([fit.coef for fit in fits], axis=0))


def test_a_theta_that_is_infinite_in_only_some_fits():
    counts = [[0] * 20 + [7, 8, 9] * 10, [0] * 20 + [4, 10, 20] * 10]
    with pytest.warns(gk.DataWarning, match="theta is infinite"):
        fits = [gk.zero_inflated("y ~ 1", {"y": y}, "negative_binomial") for y in counts]
    with pytest.raises(gk.FitError, match="Theta is infinite in some"):
        gk.pool(fits)


def test_cr2_keeps_satterthwaites_df(tmp_path):
    one = gk.lm("Ozone ~ Temp + I(Day > 28)", FRAMES[0]).with_vcov("CR2", cluster="Day")
    gk.pool([one, one]).save(tmp_path / "fit.json")
    df, test = one.tidy()["df"], "Temp = 0"
    for fit in gk.pool([one, one]), gk.load(tmp_path / "fit.json"):
        # With no spread between the fits, this is all that is left of Barnard and Rubin's rule.
        assert_allclose(fit.tidy()["df"], df * (df + 1) / (df + 3), rtol=2e-4)
        found = fit.linear_hypothesis(test)["df_resid"].iloc[-1]
        assert found == pytest.approx(fit.tidy().loc["Temp", "df"], rel=2e-4)


def test_pooled_fits_are_joined_by_their_imputations():
    fits = FITS["lm"]
    assert_allclose(gk.pool([gk.pool(fits[:2]), gk.pool(fits[2:])]).tidy(), gk.pool(fits).tidy())


def test_each_of_the_fits_warnings_is_given_once():
    with pytest.warns(gk.DataWarning):
        fits = [gk.lm("log(Ozone - 9.5) ~ sqrt(Wind - 3)", d) for d in FRAMES]
    with pytest.warns(gk.DataWarning) as caught:
        gk.pool(fits)
    assert sorted(str(it.message)[:3] for it in caught) == ["log", "sqr"]


def test_update_keeps_the_zero_part_of_pooled_hurdle_fits():
    fits = [gk.hurdle("I(Ozone // 20) ~ Wind", d) for d in FRAMES[:2]]
    names = gk.pool(fits).update(". ~ . | . + Day").coef.index
    assert list(names[-3:]) == ["zero~Intercept", "zero~Wind", "zero~Day"]


def test_fits_that_were_imputed_apart_are_told_to_update():
    small, large = (
        gk.lm(f"Temp ~ {terms}", AIR[:40], missing="impute") for terms in ("Ozone", "Ozone + Wind")
    )
    with pytest.raises(gk.FitError, match=r"with update\(\)"):
        gk.anova(small, large)
