"""Refits that start from the full fit must equal fits of the smaller models themselves."""

import numpy as np
import pandas as pd
import pytest

import glmkit as gk
from glmkit.analysis.selection import step
from glmkit.design.rows import MemoryRows
from glmkit.models.glm.refit import GeneralizedRefit
from glmkit.models.glm.warm import WarmStart

TERMS = ["a", "far", "f", "wide", "f:a"]
MODELS = [
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("poisson", "log"),
    ("gamma", "log"),
    ("gamma", "inverse"),
]


def frame(family, n=3000):
    rng = np.random.default_rng(1)
    a, b, f, wide = *rng.normal(size=(2, n)), rng.integers(3, size=n), rng.integers(15, size=n)
    eta = 0.2 * a + 0.1 * b + 0.1 * f + 0.01 * wide
    y = {
        "binomial": 1.0 * (rng.logistic(size=n) < eta),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
    }[family]
    factors = {"f": pd.Categorical(f), "wide": pd.Categorical(wide)}
    others = {"k": rng.integers(1, 4, n), "o": rng.uniform(0, 0.1, n)}
    return pd.DataFrame({"y": y, "a": a, "far": 1e6 * (b + 1e3), **factors, **others})


@pytest.fixture
def no_newton(monkeypatch):
    monkeypatch.delattr(GeneralizedRefit, "_by_newton")


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_sequential_deviances_are_those_of_the_smaller_fits(family, link, no_newton):
    data, options = frame(family), {"link": link, "freq": "k", "offset": "o"}
    fits = [
        gk.glm("y ~ " + " + ".join(["1", *TERMS[:count]]), data, family, **options)
        for count in range(len(TERMS) + 1)
    ]
    falls = -np.diff([fit.deviance for fit in fits])
    np.testing.assert_allclose(fits[-1].anova()["deviance"], falls, rtol=0, atol=1e-9)


def test_profile_bounds_raise_the_deviance_by_the_critical_value(no_newton):
    data = frame("binomial")
    fit = gk.glm("y ~ a + far + f", data, "binomial")
    for bound in fit.confint(method="profile").loc["a", ["lower", "upper"]]:
        held = gk.glm("y ~ far + f", data, "binomial", offset=bound * data.a)
        assert held.deviance - fit.deviance == pytest.approx(1.959963984540054**2, abs=1e-8)


def test_a_null_far_from_the_fit_is_left_to_newton():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 200))
    data = pd.DataFrame({"x": x, "z": z, "y": rng.poisson(np.exp(5 * x + z))})
    table = gk.drop1(gk.glm("y ~ x + z", data, "poisson"))
    for term, rest in ("xz", "zx"):
        smaller = gk.glm(f"y ~ {rest}", data, "poisson")
        assert table.loc[term, "resid_deviance"] == pytest.approx(smaller.deviance, rel=1e-12)


def test_passes_are_shared_and_threads_change_no_digit(monkeypatch):
    fit = gk.glm("y ~ a + far + f + wide", frame("binomial", 150_000), "binomial")
    passes, one_pass, tables = [], WarmStart._pass, []
    monkeypatch.setattr(WarmStart, "_pass", lambda *given: passes.append(1) or one_pass(*given))
    for threads in (1, 3):
        monkeypatch.setattr(gk.options, "threads", threads)
        tables.append(fit.anova(type=2).to_numpy())
    np.testing.assert_array_equal(*tables)
    assert 0 < len(passes) <= 2 * 4


def test_a_resample_is_fitted_from_the_full_fit():
    data = frame("poisson")
    fitted = gk.glm("y ~ a + far + f", data, "poisson")._fitted

    def on(positions):
        block = fitted.design.rows.block.take(positions)
        return fitted.tests.refit.on_rows(MemoryRows(block, pd.RangeIndex(block.size)))

    drawn = np.random.default_rng(0).integers(len(data), size=len(data))
    expected = gk.glm("y ~ a + far + f", data.iloc[drawn], "poisson").coef
    np.testing.assert_allclose(fitted.estimate.coordinates.report(on(drawn)), expected, rtol=1e-8)
    assert on(np.flatnonzero(data.f != 2)) is None  # A level is lost.


@pytest.mark.parametrize("family", ["binomial", "gamma", "negative_binomial", "gaussian"])
def test_steps_within_the_largest_model_are_those_of_separate_fits(family, monkeypatch):
    data = frame(family if family == "binomial" else "gamma", 1000)
    data = data.assign(y=np.ceil(data.y**2)) if family == "negative_binomial" else data
    start = gk.glm("y ~ k", data, family, link="log" if family == "gamma" else None)
    used, within = [], step._Search._within_largest
    monkeypatch.setattr(
        step._Search, "_within_largest", lambda *given: used.append(within(*given)) or used[-1]
    )
    shared = gk.step(start, scope="~ k + wide + f * a + far * o").path
    monkeypatch.setattr(step, "_MOST_COLUMNS", 0)
    pd.testing.assert_frame_equal(shared, gk.step(start, scope="~ k + wide + f * a + far * o").path)
    assert used[0]
