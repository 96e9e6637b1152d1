"""Imputed values keep a model's slopes where copying from donors, or a normal model, would not.

The right answer is the fit to the same rows before their gaps were made.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmkit as gk

AIR = gk.datasets.load("airquality")
SIZE = 300
Z, NOISE, ERROR = np.random.default_rng(0).normal(size=(3, SIZE))
CHANCE = np.random.default_rng(1).random(SIZE)
IS_GAP = np.where(Z > 0.7, 0.7, 0.15) > CHANCE


def masked(whole, *names):
    return whole.assign(**{name: whole[name].mask(IS_GAP) for name in names})


def assert_recovers(formula, whole, data, family="gaussian", *, aware=True):
    frames = gk.impute(data, 3, formula=formula if aware else None)
    fit, full = gk.pool(gk.glm(formula, d, family) for d in frames), gk.glm(formula, whole, family)
    assert fit.nobs == SIZE
    assert (abs(fit.coef - full.coef) < 2.5 * full.se).all()
    assert (fit.se < 2.5 * full.se).all()


@pytest.mark.parametrize("aware", [False, True])
@pytest.mark.parametrize("spread", [0.1, 0.03, 1e-4])
def test_a_nearly_collinear_predictor(spread, aware):
    whole = pd.DataFrame({"y": spread * (NOISE + ERROR), "x": Z + spread * NOISE, "z": Z})
    assert_recovers("y ~ x + z", whole, masked(whole, "x"), aware=aware)


@pytest.mark.parametrize("aware", [False, True])
def test_two_like_columns_that_are_missing_together(aware):
    whole = pd.DataFrame({"y": 3 * NOISE + ERROR, "x": NOISE, "twin": NOISE + 0.02 * Z})
    data = whole.mask((CHANCE < 0.3)[:, None] & [False, True, True])
    assert_recovers("y ~ x", whole, data, aware=aware)


@pytest.mark.parametrize("left", ["y", "log(y)", "I(1 / y)"])
def test_the_response_of_a_close_fit(left):
    eta = 5 + Z + 0.02 * ERROR
    whole = pd.DataFrame({"y": {"y": eta, "log(y)": np.exp(eta)}.get(left, 1 / eta), "z": Z})
    assert_recovers(f"{left} ~ z", whole, masked(whole, "y"))


def test_a_term_that_most_random_values_would_leave_undefined():
    start = 100 + 30 * Z
    whole = pd.DataFrame({"y": NOISE / 4 + ERROR / 4, "a": start, "b": start + np.exp(NOISE / 4)})
    assert_recovers("y ~ log(b - a)", whole, masked(whole, "b"))


def test_counts_are_not_weighed_as_normal():
    counts = np.random.default_rng(0).poisson(np.exp(2 + NOISE + 0.5 * ERROR))
    whole = pd.DataFrame({"y": counts, "x": ERROR, "time": np.exp(NOISE)})
    assert_recovers("y ~ x + offset(log(time))", whole, masked(whole, "x"), "poisson")


def test_an_offset_that_a_log_scale_could_not_take():
    whole = pd.DataFrame({"y": 1e5 + 1e4 * Z + NOISE + ERROR, "x": NOISE, "base": 1e4 * Z})
    assert_recovers("y ~ x + offset(base)", whole, masked(whole, "x"))


def test_overdispersion_does_not_steepen_a_poisson_slope():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(
        {"y": rng.poisson(np.exp(3 + NOISE / 4) * rng.gamma(1, 1, SIZE)), "x": NOISE}
    )
    full = gk.glm("y ~ x", whole, "quasipoisson")
    fit = gk.glm("y ~ x", masked(whole, "x"), "poisson", missing="impute")
    assert (abs(fit.coef - full.coef) < 1.5 * full.se).all()


@pytest.mark.parametrize("formula", [None, "y ~ x + z", "x ~ y + z"])
def test_values_are_observed_ones_wherever_those_will_do(formula):
    whole = pd.DataFrame({"y": 2 * Z + 3 * NOISE + ERROR, "x": NOISE, "z": Z})
    data = whole.assign(x=whole.x.mask(CHANCE < 0.3))
    assert all(frame.x.isin(data.x).all() for frame in gk.impute(data, 5, formula=formula))


def test_an_exact_sum_is_kept():
    whole = pd.DataFrame({"a": Z, "b": NOISE, "total": Z + NOISE})
    assert_allclose(gk.impute(masked(whole, "total"), 1)[0], whole, atol=1e-8)


@pytest.mark.parametrize("dtype", ["float32", "Float64", "UInt8", "int64[pyarrow]"])
def test_new_values_keep_the_type_and_the_sign(dtype):
    values = pd.Series(np.clip(np.round(130 + 60 * Z + NOISE), 1, 255)).astype(dtype)
    data = pd.DataFrame({"x": values.mask(abs(Z) > 1.5), "z": Z})
    (frame,) = gk.impute(data, 1)
    pd.testing.assert_frame_equal(frame.mask(data.isna()), data)
    assert 0 < frame.x.min() < data.x.min()
    assert (frame.x.astype(float) % 1 == 0).all()


def test_new_values_stay_where_the_formula_is_defined():
    data = pd.DataFrame({"y": ERROR, "x": np.where(Z < -1, np.nan, Z + 0.05 * NOISE), "z": Z})
    assert gk.impute(data, 1, formula="y ~ log(x + 1.2) + z")[0].x.min() > -1.2


def test_a_close_column_that_can_only_be_copied_is_named():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(100 * Z + NOISE), unit="D")
    with pytest.warns(gk.DataWarning, match="'day' is nearly determined"):
        gk.impute(masked(pd.DataFrame({"day": days, "z": Z}), "day"), 2)


def test_relations_that_are_never_seen_are_named():
    data = AIR.assign(Ozone=AIR.Ozone.where(AIR.Month != 6))[["Ozone", "Temp", "Month"]]
    with pytest.warns(gk.DataWarning, match=r"'Ozone' is never seen where 'C\(Month\) = 6'"):
        gk.impute(data, 1, formula="Ozone ~ Temp + C(Month)")
    with pytest.warns(gk.DataWarning, match="'Ozone' is never seen where 'Month = 6'"):
        gk.impute(data.astype({"Month": "category"}), 1)
    with pytest.warns(gk.DataWarning, match="is never seen beside '(Wind|Ozone)'"):
        gk.impute(data.assign(Wind=AIR.Wind.where(AIR.Month == 6)), 1)
    with pytest.warns(gk.DataWarning, match="'Ozone' has only 3 values"):
        gk.impute(data.assign(Ozone=data.Ozone.where(data.index < 3)), 1)


def test_the_units_of_weights_change_nothing():
    one, other = (
        gk.glm(
            "Ozone ~ Solar.R", AIR[:40], "gamma", "log", weights=AIR.Day * unit, missing="impute"
        )
        for unit in (1, 1e-9)
    )
    assert_allclose(one.coef, other.coef, rtol=1e-6)
