"""Panels too wide for dummies, checked by their normal equations."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from core_cases import close

import glmkit as gk
from glmkit.dask import aggregates
from glmkit.models.absorbed import system


def panel(moves, workers=6000, firms=1200):
    rng, n = np.random.default_rng(0), workers * 8
    steps = {
        "often": rng.integers(firms, size=(workers, 8)),
        "seldom": rng.integers(firms, size=(workers, 8)) * (rng.random((workers, 8)) < 0.03),
        "nearby": rng.integers(-2, 3, (workers, 8)) * (rng.random((workers, 8)) < 0.2),
    }[moves]
    firm = ((rng.integers(firms, size=(workers, 1)) + steps.cumsum(axis=1)) % firms).ravel()
    d = pd.DataFrame({"worker": np.arange(n) // 8, "year": np.arange(n) % 8, "firm": firm})
    d["x"] = rng.normal(size=n) + np.sin(firm / 100)
    d["y"] = rng.poisson(np.exp(1 + 0.2 * d.x + np.cos(firm) / 2))
    return d.sample(frac=1, random_state=0)


@pytest.mark.parametrize("moves", ["often", "seldom", "nearby"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_residuals_are_orthogonal_to_every_effect(moves, family, monkeypatch):
    monkeypatch.setattr(system, "_PIECE", 1)
    data, formula = panel(moves), "y ~ x | worker + firm + year"
    fit = gk.lm(formula, data) if family == "gaussian" else gk.glm(formula, data, family)
    residuals = fit.residuals("response")
    for name in ("worker", "firm", "year"):
        assert residuals.groupby(data[name]).mean().abs().max() < 1e-6
    assert abs((residuals * data.x).mean()) < 1e-9
    # The slope's variance is the inverse of what the effects leave of x.
    weights = np.maximum(fit.fitted, 1e-6) if family == "poisson" else None
    rest = gk.lm("x ~ 1 | worker + firm + year", data.loc[residuals.index], weights=weights)
    close(fit.se["x"], (1 if family == "poisson" else fit.sigma) / rest.deviance**0.5, rtol=1e-7)
    assert "upper bound" in " ".join(str(fit.summary()).split())


def test_a_solver_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(system, "MOST_ITERATIONS", 1)
    monkeypatch.setattr(system, "_PATIENCE", 1)
    with pytest.warns(gk.ConvergenceWarning, match="absorbed effects did not converge"):
        gk.lm("y ~ x | worker + firm", panel("often"))


def test_dask_keeps_every_level_of_an_absorbed_factor(monkeypatch):
    monkeypatch.setattr(aggregates, "MOST_LEVELS", 100)
    data = panel("nearby", 600, 300).assign(worker=lambda d: "w" + d.worker.astype(str))
    fits = [gk.lm("y ~ x | worker + firm", d) for d in (data, dd.from_pandas(data, 3))]
    close(*(fit.with_vcov(cluster="firm").tidy() for fit in fits))
    with pytest.raises(gk.DataError, match="more than"):
        gk.lm("y ~ x + worker", dd.from_pandas(data, 3))


@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + year"])
def test_very_unequal_weights_leave_the_effects_solved_and_estimable(effects):
    data, rng = panel("seldom", 4000, 1000), np.random.default_rng(0)
    data["w"] = np.exp(4 * rng.normal(size=1000))[data.firm]
    data["exact"] = data.x / 2 + np.sin(data.firm) + np.cos(data.worker)
    fit = gk.lm(f"I(exact + y / 1000) ~ x | {effects}", data, weights="w")
    close(fit.coef, 0.5 + gk.lm(f"y ~ x | {effects}", data, weights="w").coef / 1000)
    close(fit.predict(data), fit.fitted)


def test_firms_that_only_zeros_connect_run_off_without_harm():
    """Half of the firms trade workers freely, and the rest form a chain with few links."""
    rng, n = np.random.default_rng(0), 48_000
    worker, year = np.divmod(np.arange(n), 8)
    home, luck = rng.integers(1200, size=6000)[worker], rng.random(n)
    away = np.where(luck < 0.5, rng.integers(600, size=n), home)
    firm, x = np.where(home < 600, away, home - (luck < 0.05)), rng.normal(size=n)
    y = rng.poisson(np.exp(x / 5 + 2 * rng.normal(size=1200)[firm] + rng.normal(size=6000)[worker]))
    data = pd.DataFrame({"worker": worker, "firm": firm, "year": year, "x": x, "y": y})
    fit = gk.glm("y ~ x | worker + firm + year", data, "poisson")
    used, residuals = data.loc[fit.fitted.index], fit.residuals("response")
    assert residuals.groupby(used.firm).sum().abs().max() < 1e-5
    assert abs(residuals @ used.x) < 1e-5
    close(fit.predict(used), fit.fitted)


def islands():
    """Two groups of workers and firms, which only the first row connects."""
    rng, rows = np.random.default_rng(0), np.arange(200)
    d = pd.DataFrame({"worker": rows // 10, "firm": rng.integers(4, size=200) + rows // 100 * 4})
    d = d.assign(year=rng.integers(3, size=200), x=rng.normal(size=200), is_link=rows == 0)
    return d.assign(firm=d.firm.mask(d.is_link, 5), y=rng.poisson(20 * np.exp(d.x / 5)))


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + year"])
def test_a_light_link_keeps_its_digits_or_warns(effects, is_lazy):
    """A sole link is fitted exactly, so its weight changes nothing but its own variance."""
    data = islands()

    def fit(weight):
        own = data.assign(w=np.where(data.is_link, weight, 1))
        return gk.lm(f"y ~ x | {effects}", dd.from_pandas(own, 2) if is_lazy else own, weights="w")

    even, light = fit(1), fit(1e-7)
    found = light.predict(data, interval="confidence")
    close(found.iloc[:, 0], even.predict(data), rtol=1e-7)
    close(found["se"][0], even.sigma / 1e-7**0.5, rtol=1e-6)
    with pytest.warns(gk.RankWarning, match="far less weight"):
        lost = fit(1e-14)
    assert lost.df_resid == even.df_resid
    close(lost.tidy(), even.tidy())


@pytest.mark.parametrize("unit", [1, 10**4, 10**8, 10**14])
@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + year"])
def test_a_link_of_zeros_runs_off_beside_any_counts(effects, unit):
    data = islands().assign(y=lambda d: unit * d.y * ~d.is_link)
    fit = gk.glm(f"y ~ x | {effects}", data, "poisson")
    assert "predict 1 row perfectly" in " ".join(str(fit.summary()).split())
    rest = gk.glm(f"I(y / {unit}) ~ x | {effects}", data[1:], "quasipoisson")
    close([fit.coef["x"], fit.deviance / unit], [rest.coef["x"], rest.deviance], rtol=1e-7)
    assert fit.fitted[0] < 1e-6


@pytest.mark.parametrize("unit", [1, 10**4])
def test_rows_that_the_effects_and_a_slope_separate_are_all_counted(unit):
    data = islands().assign(z=lambda d: 1 * d.index.isin([20, 31]))
    data["y"] *= unit * (1 - data.z) * ~data.is_link
    with pytest.warns(gk.SeparationWarning, match="predict 3 rows perfectly"):
        gk.glm("y ~ x + z | worker + firm", data, "poisson")


def test_a_slope_that_only_rows_at_an_end_determine_is_named():
    data = islands().assign(y=lambda d: 10**5 * d.y * ~d.is_link, z=lambda d: d.firm**2.0)
    data.loc[10, ["firm", "y", "z"]] = 6, 0, 37
    with pytest.warns(gk.SeparationWarning, match="'z'"):
        gk.glm("y ~ x + z | worker + firm", data, "poisson")


@pytest.mark.parametrize("formula", ["y ~ x | worker + firm", "y ~ x + C(firm % 150)"])
def test_rows_sorted_by_group_give_the_same(formula):
    """Sorted rows are totalled a stretch of groups at a time, and a group may span two blocks."""
    data = panel("often", 12_000, 300).iloc[7:]
    frames = data, data.sort_values("worker")
    fits = [gk.lm(formula, d, freq=1 + d.year % 2) for d in frames]
    close(*(fit.with_vcov(cluster="worker").tidy() for fit in fits), rtol=1e-7)
