"""Degenerate and aliased models give a sensible result or a clear message."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmkit as gk


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.normal(size=n), "y": rng.normal(size=n)}
        | {"a": np.tile(list("pqr"), 20), "b": np.repeat(list("uv"), 30), "k": rng.poisson(4, n)}
    )


def test_exact_fit_has_zero_errors_and_no_tests(frame):
    with pytest.warns(gk.DataWarning, match="exact"):
        fit = gk.lm("y ~ x + z", frame.assign(y=0.1 + 0.3 * frame.x))
    assert_allclose(fit.coef, [0.1, 0.3, 0], atol=1e-15)
    assert (fit.sigma, fit.r_squared) == (0, 1)
    assert fit.tidy()["p_value"].isna().all()
    assert fit.anova()["p_value"].isna().all()
    assert "exact" in str(fit.summary())


@pytest.mark.parametrize("family", ["gaussian", "gamma", "quasipoisson"])
def test_constant_response(frame, family):
    with pytest.warns(gk.DataWarning, match="constant"):
        fit = gk.glm("y ~ x", frame.assign(y=0.7), family)
    assert fit.converged
    assert_allclose(fit.fitted, 0.7)
    assert fit.dispersion == 0
    with pytest.warns(gk.DataWarning, match="constant"):
        assert np.isnan(gk.lm("y ~ x", frame.assign(y=0.7)).r_squared)


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_no_more_rows_than_columns(frame, rows):
    with pytest.warns(gk.RankWarning) as caught:
        fit = gk.lm("y ~ x + z", frame.head(rows))
    assert any("no residual degrees" in str(warning.message) for warning in caught)
    assert (fit.rank, fit.df_resid) == (rows, 0)
    assert fit.coef.isna().tolist() == [False] * rows + [True] * (3 - rows)
    assert_allclose(fit.fitted, frame.y.head(rows))
    assert fit.se.isna().all()
    assert "no residual degrees" in " ".join(str(fit.summary()).split())


def test_intercept_only_and_empty_models(frame):
    mean = gk.lm("y ~ 1", frame)
    assert_allclose([mean.coef.iloc[0], mean.se.iloc[0]], [frame.y.mean(), frame.y.sem()])
    empty = gk.lm("y ~ 0", frame)
    assert (empty.rank, empty.deviance) == (0, pytest.approx((frame.y**2).sum()))
    rate = gk.glm("k ~ 0 + offset(log(4) + 0 * x)", frame, "poisson")
    assert_allclose(rate.fitted, 4)
    for fit in (mean, empty, rate):
        assert "Rows" in str(fit.summary())
        assert fit.anova()["p_value"].isna().all()
        assert len(fit.predict(frame, interval="confidence")) == len(fit.influence()) == 60


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("origin", [0, 1e4, 1e9])
@pytest.mark.parametrize("rows", [60, 60_000])
def test_the_later_dependent_column_is_aliased_in_any_units(frame, unit, origin, rows):
    data = frame.sample(rows, replace=True, random_state=0)
    data = data.assign(x=(data.x + origin) * unit, s=0.3 * (data.x + origin) + 0.7 * data.z)
    for fit_model in (gk.lm, lambda *args: gk.glm(*args, "poisson")):
        with pytest.warns(gk.RankWarning, match="'s' is a combination of"):
            fit = fit_model("k ~ x + z + s + a", data)
        reduced = fit_model("k ~ x + z + a", data)
        assert fit.coef.index[fit.coef.isna()].tolist() == ["s"]
        assert_allclose(fit.tidy().dropna(), reduced.tidy(), rtol=1e-7, atol=1e-300)
        assert_allclose(fit.predict(data.head(60)), reduced.fitted.head(60), rtol=1e-7)


def test_a_column_that_is_constant_up_to_rounding_is_aliased(frame):
    with pytest.warns(gk.RankWarning, match="'c'"):
        fit = gk.lm("y ~ c + x", frame.assign(c=np.where(frame.x > 0, 0.1 + 0.2, 0.3)))
    assert_allclose(fit.coef.dropna(), gk.lm("y ~ x", frame).coef)


def test_a_nearly_dependent_column_is_kept_with_a_warning(frame):
    with pytest.warns(gk.RankWarning, match="ten million"):
        fit = gk.lm("y ~ x + near", frame.assign(near=frame.x + 1e-9 * frame.z))
    assert_allclose(fit.fitted, gk.lm("y ~ x + z", frame).fitted, atol=1e-6)


def test_an_empty_cell_is_aliased_and_not_predicted(frame):
    data = frame[(frame.a != "p") | (frame.b != "v")]
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("y ~ a * b", data)
    assert_allclose(fit.fitted, data.groupby(["a", "b"]).y.transform("mean"))
    with pytest.warns(gk.RankWarning, match="NaN for 1 row"):
        predicted = fit.predict({"a": ["p", "q"], "b": ["v", "v"]})
    assert predicted.isna().tolist() == [True, False]


def test_a_factor_nested_in_a_wide_one_is_aliased():
    rng = np.random.default_rng(1)
    town = rng.integers(300, size=20_000)
    data = pd.DataFrame({"town": town, "region": town // 30, "y": rng.normal(size=len(town))})
    with pytest.warns(gk.RankWarning, match="9 coefficients"):
        fit = gk.lm("y ~ C(region) + C(town)", data)
    assert_allclose(fit.predict(data), data.groupby("town").y.transform("mean"), atol=1e-11)
    assert fit.anova()["df"].tolist() == [9, 290, 19_700]


def test_underdispersed_counts_give_the_poisson_fit(frame):
    data = frame.assign(k=np.random.default_rng(2).binomial(6, 0.7, 60))
    with pytest.warns(gk.DataWarning, match="not overdispersed"):
        fit = gk.glm("k ~ x", data, "negative_binomial")
    poisson = gk.glm("k ~ x", data, "poisson")
    assert (fit.family.theta, fit.converged) == (np.inf, True)
    assert_allclose([*fit.coef, fit.loglik], [*poisson.coef, poisson.loglik])


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_values_beyond_floating_point_are_refused(frame, size):
    with pytest.raises(gk.DataError, match="'x' has values of size"):
        gk.lm("y ~ x", frame.assign(x=frame.x * size))
