"""Changes to the data that must not change the model."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmkit as gk

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10_000)
models = st.sampled_from(
    [
        ("amount", None),
        ("amount", ("gamma", "log")),
        ("amount", ("inverse_gaussian", "log")),
        ("count", ("poisson", "log")),
        ("count", ("negative_binomial", "log")),
        ("event", ("binomial", "logit")),
        ("event", ("binomial", "probit")),
    ]
)


def simulate(seed, n=150):
    rng = np.random.default_rng(seed)
    # Multiples of 1/16 survive float32 and any shift below.
    x, z = rng.integers(-32, 33, (2, n)) / 16
    mean = np.exp(1 + 0.3 * x)
    return pd.DataFrame(
        {"x": x, "z": z, "g": rng.choice(list("abc"), n), "times": rng.integers(0, 4, n)}
        | {"amount": rng.gamma(5, mean / 5), "count": rng.poisson(rng.gamma(1.5, mean))}
        | {"event": rng.logistic(size=n) < 0.5 * x}
    )


def fit(model, data, right="x * g + z", **options):
    response, family = model
    if family is None:
        return gk.lm(f"{response} ~ {right}", data, **options)
    return gk.glm(f"{response} ~ {right}", data, *family, **options)


def everything(result):
    tables = [result.tidy(), result.glance(), result.anova(2), result.with_vcov("HC3").se]
    return np.concatenate([np.asarray(table, dtype=float).ravel() for table in tables])


def statistics(result):
    tables = [result.anova(1), result.anova(2, "wald"), result.anova(2, "score")]
    return np.concatenate([table["statistic"] for table in tables])


@quick
@given(models, seeds)
def test_row_order(model, seed):
    data = simulate(seed)
    shuffled = data.sample(frac=1, random_state=seed)
    assert_allclose(everything(fit(model, shuffled)), everything(fit(model, data)), rtol=1e-6)


@quick
@given(models, seeds, st.sampled_from(["float32", "Float64", "float64[pyarrow]", object]))
def test_dtype(model, seed, dtype):
    data = simulate(seed)
    cast = data.astype({"x": dtype, "z": dtype, "g": "category", "count": "int16"})
    assert_allclose(everything(fit(model, cast)), everything(fit(model, data)), rtol=1e-12)


@quick
@given(models, seeds, st.integers(-100, 100), st.sampled_from([0, 2020, -1e6, 1e11]))
def test_units_and_origin(model, seed, power, origin):
    data = simulate(seed)
    moved = data.assign(x=(data.x + origin) * 2.0**power, z=(data.z - origin) / 2.0**power)
    if model[0] == "amount":
        moved["amount"] *= 10.0 ** (power // 10)
    assert_allclose(statistics(fit(model, moved)), statistics(fit(model, data)), atol=1e-4)


@quick
@given(models, seeds, st.sampled_from(["Sum", "Helmert", "Poly", "Treatment('c')"]))
def test_contrasts(model, seed, contrast):
    data = simulate(seed)
    coded, plain = fit(model, data, f"x * C(g, {contrast}) + z"), fit(model, data)
    assert_allclose(coded.fitted, plain.fitted, rtol=1e-7)
    assert_allclose(statistics(coded), statistics(plain), atol=1e-4)
    assert_allclose(coded.anova(3), plain.anova(3), atol=1e-6)


@quick
@given(models, seeds)
def test_freq_is_repeated_rows(model, seed):
    data = simulate(seed)
    right, weights = "poly(x, 2) + g + scale(z)", None if model[0] == "event" else "w"
    data["w"] = 1 + data.z**2
    counted = fit(model, data, right, freq="times", weights=weights)
    repeated = fit(model, data.loc[data.index.repeat(data.times)], right, weights=weights)
    assert_allclose(everything(counted), everything(repeated), rtol=1e-6)
