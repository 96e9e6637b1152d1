"""bootstrap() against R's boot and SciPy, and against fits to the resampled frames."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimator_helpers import simulate
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk
from glmkit import progress
from glmkit.analysis.resampling import bca
from glmkit.models.glm import reweighted

R = json.loads((Path(__file__).parents[2] / "reference" / "resampling.json").read_text())
D = simulate(60).assign(k=np.arange(60) // 3, won=lambda d: d.y + 3 * d.z > 103)
D["count"] = (D.y - D.y.min()).round() * (D.index % 4 > 0)


def frames(data, count, cluster=None):
    """The resamples of seed 0. `draw` numbers the clusters as they are drawn."""
    rng = np.random.default_rng(0)
    groups = data.groupby(np.arange(len(data)) if cluster is None else cluster).indices
    for _ in range(count):
        drawn = np.sort(rng.integers(len(groups), size=len(groups)))
        rows = [groups[group] for group in drawn]
        draws = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        yield data.iloc[np.concatenate(rows)].assign(draw=draws)


def test_a_skewed_slope_has_the_interval_of_r():
    fit = gk.lm("mpg ~ hp", gk.datasets.load("mtcars"))
    row = gk.bootstrap(fit, replicates=20_000).loc["hp"]
    assert row["se"] == pytest.approx(R["slope_se"], rel=0.02)
    assert_allclose(row[["lower", "upper"]], R["slope_bca"], atol=0.15 * R["slope_se"])


def test_a_statistic_has_the_interval_of_scipy_on_the_same_resamples():
    data = D[:20]
    table = gk.bootstrap(gk.lm("y ~ 1", data), lambda fit: fit.sigma, replicates=200, level=0.8)
    earlier = stats.bootstrap([data.y], np.std, n_resamples=2, method="basic")
    earlier.bootstrap_distribution = np.array([frame.y.std() for frame in frames(data, 200)])
    expected = stats.bootstrap(
        [data.y], stats.tstd, n_resamples=0, bootstrap_result=earlier, confidence_level=0.8
    )
    figures = [data.y.std(), expected.standard_error, *expected.confidence_interval]
    assert_allclose(table.loc["statistic"], figures)


@pytest.mark.parametrize("cluster", [None, "k"])
@pytest.mark.parametrize(
    "make",
    [
        lambda d: gk.lm("y ~ x + g", d, weights=d.w.to_numpy(), offset=d.z.to_numpy()),
        lambda d: gk.lm("y ~ x + z + g", d, constraints="x + z = 2"),
        lambda d: gk.lm("y ~ x + z | k", d),
        lambda d: gk.glm("won ~ x + w", d, "binomial", "probit"),
        lambda d: gk.glm("won ~ x + z", d, "binomial", firth=True),
        lambda d: gk.glm("y ~ x + g", d, "gamma", weights="w"),
        lambda d: gk.glm("count ~ x | k", d, "poisson"),
        lambda d: gk.ridge("y ~ x + z", d, 0.1),
        lambda d: gk.rlm("y ~ x + z", d),
        lambda d: gk.hurdle("count ~ x", d),
    ],
)
def test_a_replicate_is_the_fit_to_its_rows(make, cluster):
    expected = pd.DataFrame([make(frame).coef for frame in frames(D, 5, cluster)]).std()
    table = gk.bootstrap(make(D), replicates=5, cluster=cluster)
    assert_allclose(table["se"], expected, rtol=1e-5)
    assert_allclose(table["estimate"], make(D).coef)


def test_large_and_small_refits_agree_with_the_estimator(monkeypatch):
    fit = gk.glm("count ~ x + g", D, "poisson", weights="w", freq="f", offset="z / 10")
    together = gk.bootstrap(fit, replicates=20)
    assert_allclose(gk.bootstrap(fit, lambda fit: fit.coef, replicates=20).se, together.se, 1e-6)
    monkeypatch.setattr(reweighted, "_MOST_PRODUCTS", 0)
    assert np.isfinite(reweighted.Reweighted(fit._fitted)(D.f.to_numpy()[None, ::-1] * 1.0)).all()
    assert_allclose(gk.bootstrap(fit, replicates=20), together, rtol=1e-5)


def test_freq_counts_as_repeated_rows():
    counted = gk.lm("y ~ x", D.assign(f=20 * D.f), freq="f")
    assert_allclose(gk.bootstrap(counted)["se"], counted.with_vcov("HC0").se, rtol=0.05)
    repeated = gk.lm("y ~ x", D.loc[D.index.repeat(20 * D.f)])
    found, expected = (gk.bootstrap(fit, replicates=50, cluster="k") for fit in (counted, repeated))
    assert_allclose(found, expected)


def test_the_acceleration_of_a_mean_is_a_sixth_of_its_skewness():
    y = D.y.repeat(D.f)
    found = bca.score_acceleration(gk.lm("y ~ 1", D, freq="f")._fitted, None)
    assert_allclose(found, stats.skew(y) / 6 / np.sqrt(len(y)))


@pytest.mark.parametrize(
    "make",
    [
        lambda d: gk.glm("count ~ z", d, "poisson", weights="w"),
        lambda d: gk.lm("count ~ z | g", d),
        lambda d: gk.hurdle("count ~ z", d),
    ],
)
@pytest.mark.parametrize("cluster", [None, "k"])
def test_the_scores_give_the_acceleration_of_the_jackknife(make, cluster):
    """With many copies of each row, leaving one out is a derivative."""
    data = D[:24]
    units = data.index.to_numpy() if cluster is None else data.k.to_numpy()
    repeated = [data.loc[data.index.repeat(200 - (units == unit))] for unit in np.unique(units)]
    left_out = np.array([make(frame).coef for frame in repeated])
    expected = bca.jackknife_acceleration(left_out, np.ones(len(left_out)))
    found = bca.score_acceleration(make(data)._fitted, cluster and units)
    assert_allclose(found, expected, atol=5e-4)


@pytest.mark.parametrize("unit", [1e-120, 1e90])
@pytest.mark.parametrize("statistic", [None, lambda fit: fit.coef])
def test_intervals_follow_the_units(unit, statistic):
    def table(data):
        return gk.bootstrap(gk.lm("y ~ z", data[:20]), statistic, replicates=20, level=0.6)

    assert_allclose(table(D.assign(y=D.y * unit)) / unit, table(D))
    assert_allclose(table(D.assign(z=D.z * unit)).loc["z"] * unit, table(D).loc["z"])


def test_progress_counts_the_replicates(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    gk.bootstrap(gk.glm("won ~ x", D, "binomial", firth=True), replicates=3)
    assert "bootstrap: replicate 3 of 3, iteration 2" in capsys.readouterr().err


def test_a_statistic_sees_the_resample():
    data = D.assign(y=D.y.mask(D.index == 0))
    fit = gk.lm("y ~ x + z", data, subset="f < 3")
    used = data.loc[fit.fitted.index].assign(k=lambda d: pd.factorize(d.k)[0])

    def statistic(fit):
        return {"mean": fit.fitted.mean(), "x": fit.update(". ~ x").coef["x"], "se": fit.se["z"]}

    expected = [
        statistic(gk.lm("y ~ x + z", it).with_vcov(cluster="draw")) for it in frames(used, 5, "k")
    ]
    table = gk.bootstrap(fit.with_vcov(cluster=used.k.to_numpy()), statistic, replicates=5)
    assert_allclose(table["se"], pd.DataFrame(expected).std())
    assert "clusters" in str(table)


@pytest.mark.parametrize("others", [[], ["time"]])
@pytest.mark.parametrize("freq", [None, "f"])
def test_a_cluster_that_is_drawn_twice_counts_as_two(freq, others):
    def make(data, cluster):
        return gk.lm("y ~ z", data, freq=freq).with_vcov(cluster=[cluster, *others])

    data = D.assign(time=D.index % 7)
    expected = pd.DataFrame([make(it, "draw").se for it in frames(data, 4, "k")]).std()
    table = gk.bootstrap(make(data, "k"), lambda fit: fit.se, replicates=4, cluster="k")
    assert_allclose(table["se"], expected)


@pytest.mark.parametrize("effects", ["{0}", "time + {0}", "late:{0} + late:time"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_cluster_that_is_drawn_twice_has_two_sets_of_effects(effects, family):
    def make(data, cluster):
        formula = f"count ~ z | {effects.format(cluster)}"
        return gk.glm(formula, data, family, freq="f").with_vcov(cluster=cluster)

    def figures(fit):
        return [fit.coef["z"], fit.se["z"], fit.df_resid, fit.aic]

    data = D.assign(k=D.index // 10, time=D.index % 2, late=D.index % 10 > 4)
    expected = np.array([figures(make(it, "draw")) for it in frames(data, 4, "k")])
    table = gk.bootstrap(make(data, "k"), figures, replicates=4)
    assert_allclose(table["se"], expected.std(axis=0, ddof=1), rtol=1e-6)


def test_a_replicate_with_further_effects_still_predicts_by_label():
    data = D.assign(k=D.index // 10)
    first = data[:1]

    def predicted(fit):
        return fit.predict(first).iloc[0] if 0 in fit.fixed_effects()["k"].index else np.nan

    expected = pd.Series([predicted(gk.lm("y ~ z | k", it)) for it in frames(data, 8, "k")])
    with pytest.warns(gk.DataWarning, match="had no value"):
        table = gk.bootstrap(gk.lm("y ~ z | k", data), predicted, replicates=8, cluster="k")
    assert table["se"].iloc[0] == pytest.approx(expected.std())


def test_effects_of_a_pair_that_stay_shared_are_named():
    data = D.assign(a=D.index % 3, b=D.index // 3 % 5, time=D.index // 15)
    fit = gk.lm("y ~ z | a:b + a:time + b:time", data)
    table = gk.bootstrap(fit, lambda fit: fit.coef, replicates=3, cluster=D.index % 15)
    assert "shares its effects of 'a:b'" in " ".join(table.notes)


def test_a_statistic_may_cross_validate_the_resample():
    def error(fit):
        return gk.cross_validate(fit, "f").overall["estimate"]

    expected = pd.DataFrame([error(gk.lm("y ~ z", it)) for it in frames(D, 3, "k")]).std()
    table = gk.bootstrap(gk.lm("y ~ z", D), error, replicates=3, cluster="k")
    assert_allclose(table["se"], expected)


def test_a_statistic_may_cluster_the_resample_two_ways():
    def errors(fit):
        return fit.with_vcov(cluster=["k", "time"]).se

    data = D.assign(time=D.index % 7)
    expected = pd.DataFrame([errors(gk.lm("y ~ z", it)) for it in frames(data, 3)]).std()
    assert_allclose(gk.bootstrap(gk.lm("y ~ z", data), errors, replicates=3)["se"], expected)


@pytest.mark.parametrize("most", [0, 10**6])
def test_a_missing_reference_level_spoils_only_its_own_coefficients(most, monkeypatch):
    monkeypatch.setattr(reweighted, "_MOST_PRODUCTS", most)
    data = D.assign(g=D.g.mask(D.index == 0, "ZZ"))
    with pytest.warns(gk.DataWarning, match="had no value"):
        table = gk.bootstrap(gk.lm("y ~ x + g", data), replicates=20)
    coefs = pd.DataFrame([gk.lm("y ~ x + g", frame).coef for frame in frames(data, 20)])
    assert table.loc["x", "se"] == pytest.approx(coefs["x"].std())
    assert_allclose(
        table["se"], coefs.dropna().std().mask(lambda se: se.index == "x", coefs.x.std())
    )


def test_an_aliased_coefficient_stays_out():
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("y ~ x + I(2 * x) + z", D)
    table = gk.bootstrap(fit, replicates=30)
    assert_allclose(table.dropna(), gk.bootstrap(gk.lm("y ~ x + z", D), replicates=30))


@pytest.mark.parametrize("most", [0, 10**6])
def test_separated_replicates_are_counted(most, monkeypatch):
    monkeypatch.setattr(reweighted, "_MOST_PRODUCTS", most)
    data = D.assign(won=(D.z > 0) ^ (D.index == D.z.idxmax()))
    separated = sum(D.z.idxmax() not in frame.index for frame in frames(data, 30))
    with pytest.warns(gk.DataWarning, match=f"{separated} of 30 replicates failed: separation"):
        gk.bootstrap(gk.glm("won ~ z", data, "binomial"), replicates=30)
    with pytest.warns(gk.SeparationWarning):
        hopeless = gk.glm("won ~ z", data.assign(won=D.z > 0), "binomial")
    with pytest.raises(gk.FitError, match="firth"):
        gk.bootstrap(hopeless)


@pytest.mark.filterwarnings("ignore:.*so many ties")
def test_a_quantile_fit_does_not_resample_within_each_refit(monkeypatch):
    fit = gk.rq("y ~ x + z", D, 0.43, se="boot", replicates=5)
    monkeypatch.setattr("glmkit.models.quantile.covariance._bootstrap", pytest.fail)
    expected = pd.DataFrame([gk.rq("y ~ x + z", it, 0.43, se="ker").coef for it in frames(D, 3)])
    assert_allclose(gk.bootstrap(fit, replicates=3)["se"], expected.std())
    assert gk.cross_validate(fit, 2)["n"].sum() == len(D)


def test_a_chosen_penalty_is_held():
    fit = gk.lasso("y ~ x + z", D, folds=3)
    table = gk.bootstrap(fit, replicates=3, cluster="g")
    assert_allclose(table, gk.bootstrap(fit.update(penalty=fit.penalty), replicates=3, cluster="g"))
    assert "shrunk" in str(table)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"statistic": 500}, "replicates=500"),
        ({"statistic": lambda fit: fit.tidy()}, "pick one column"),
        ({"statistic": lambda fit: None}, "must give a number"),
        ({"replicates": 1}, "at least 2"),
        ({"level": 95}, "0.95"),
        ({"cluster": ["g", "k"]}, "one kind of cluster"),
        ({"cluster": "firm"}, "no column 'firm'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.bootstrap(gk.lm("y ~ x", D), **arguments)
