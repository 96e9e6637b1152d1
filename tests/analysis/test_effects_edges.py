"""Effects of steps and scored factors, and means of a transformed response."""

import numpy as np
import pandas as pd
import pytest
from estimator_helpers import simulate
from numpy.testing import assert_allclose
from scipy import special

import glmkit as gk

DATA = simulate().assign(
    p=lambda d: special.expit((d.y - 103) / 3),
    dose=np.resize([10, 20, 40, 20], 60),
    day=pd.Timestamp("2019-06-01") + pd.to_timedelta(np.arange(60) * 17, unit="D"),
    won=lambda d: d.y + 4 * d.z > 103,
)
LIMITS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize(
    ("response", "inverse"),
    [
        ("log(p + 1)", np.expm1),
        ("log1p(p)", np.expm1),
        ("np.log1p(p)", np.expm1),
        ("log(p, 10)", lambda t: 10**t),
        ("log(p, base=2)", np.exp2),
        ("I(log(p))", np.exp),
        ("I(100 * log10(1 + p))", lambda t: 10 ** (t / 100) - 1),
        ("sqrt(p + 0.5)", lambda t: t**2 - 0.5),
        ("1/p", lambda t: 1 / t),
        ("I(-1000 / p)", lambda t: -1000 / t),
        ("I(p^(1/3))", lambda t: t**3),
        ("I((p^0.5 - 1) / 0.5)", lambda t: (t / 2 + 1) ** 2),
        ("asin(sqrt(p))", lambda t: np.sin(t) ** 2),
        ("qlogis(p)", special.expit),
        ("log(p / (1 - p))", special.expit),
        ("log(p / w)", np.exp),
    ],
)
def test_a_transformed_response_is_transformed_back(response, inverse):
    fit = gk.lm(f"{response} ~ g + x", DATA)
    plain, back = gk.emmeans(fit, "g"), gk.emmeans(fit, "g", scale="response")
    assert_allclose(back["estimate"], inverse(plain["estimate"]))
    assert_allclose(back[LIMITS[1:]], np.sort(inverse(plain[LIMITS[1:]].to_numpy()), axis=1))
    ends = [inverse(plain["estimate"] + sign * 1e-4 * plain["se"]) for sign in (-1, 1)]
    assert_allclose(back["se"], np.abs(ends[1] - ends[0]) / 2e-4, rtol=1e-6)
    (name, pair), (a, b, _) = (
        next(gk.pairwise(fit, "g", scale="response").iterrows()),
        back.estimate,
    )
    if "logi" in response or "1 - p" in response:
        a, b = a / (1 - a), b / (1 - b)
    assert_allclose(pair["estimate"], a / b if name == "a / b" else a - b)


def test_both_a_link_and_a_transform_are_undone():
    fit = gk.glm("sqrt(p) ~ g", DATA, "gamma", "log")
    expected = np.sqrt(DATA.p).groupby(DATA.g).mean() ** 2
    assert_allclose(gk.emmeans(fit, "g", scale="response")["estimate"], expected)


def test_an_interval_across_a_reciprocals_pole_is_unbounded():
    fit = gk.lm("1/y ~ g", {"g": list("aaabbb"), "y": [1, 50, 90, 2, 70, 30]})
    assert np.isposinf(gk.emmeans(fit, "g", scale="response")["upper"]).all()


@pytest.mark.parametrize("response", ["abs(z)", "I(z^2)", "scale(y)", "I(y * log(y))"])
@pytest.mark.parametrize("ask", [gk.emmeans, gk.pairwise])
def test_a_transform_without_an_inverse_is_named(response, ask):
    fit = gk.lm(f"{response} ~ g", DATA)
    with pytest.warns(gk.DataWarning, match="can't undo"):
        assert_allclose(ask(fit, "g", scale="response"), ask(fit, "g"))


@pytest.mark.parametrize(
    "step", ["ifelse(x > 50, 1, 0)", "np.where(x > 50, 1, 0)", "round(x)", "day.dt.year"]
)
def test_a_step_has_the_effect_of_its_own_value(step):
    fit = gk.lm(f"y ~ {step} + z", DATA)
    effects = gk.marginal_effects(fit)
    assert_allclose(effects.loc[[step, "z"], ["estimate", "se"]], fit.tidy().iloc[1:, :2])
    assert step in " ".join(effects.notes)


def test_a_step_between_two_values_is_the_same_as_a_bin():
    step, bins = (
        gk.marginal_effects(gk.glm(f"won ~ x + {term}", DATA, "binomial"))
        for term in ("ifelse(x > 50, 7, 2)", "I(x > 50)")
    )
    assert_allclose(step, bins, rtol=1e-6)


def test_a_trend_in_whole_days_has_a_slope():
    days = "(day - pd.Timestamp('2019-06-01')).dt.days"
    dated = gk.marginal_effects(gk.lm(f"y ~ I({days}) + I({days}^2)", DATA))
    counted = gk.marginal_effects(gk.lm("y ~ t + I(t^2)", DATA.assign(t=np.arange(60) * 17)))
    assert list(dated.index) == ["day"]
    assert_allclose(dated, counted, rtol=1e-6)


@pytest.mark.parametrize("score", ["as.numeric(factor(dose))", "dose.map({10: 1, 20: 2, 40: 3})"])
def test_a_scored_factor_has_levels(score):
    fit = gk.lm(f"y ~ {score}", DATA)
    intercept, slope = fit.coef
    assert_allclose(gk.marginal_effects(fit)["estimate"], [slope, 2 * slope])
    assert_allclose(gk.emmeans(fit, "dose")["estimate"], intercept + slope * np.arange(1, 4))
    assert_allclose(gk.pairwise(fit, "dose")["estimate"], [-slope, -2 * slope, -slope])
