import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from core_cases import close
from helpers import reference
from scipy import linalg, stats

import glmkit as gk
from glmkit.inference import wide

R = reference("clusters")
DATA = gk.datasets.load("birthwt").assign(
    site=lambda d: np.minimum(d.ftv, 3) + 4 * (d.age > 23),
    w=lambda d: 1 + d.lwt % 7,
    half=lambda d: (d.lwt % 5 > 0) + 2 * (d.lwt % 11 == 0),
)
RIGHT = "smoke + lwt + C(race)"
FITS = {
    "lm": gk.lm(f"bwt ~ {RIGHT}", DATA),
    "weighted": gk.lm(f"bwt ~ {RIGHT}", DATA, weights="w"),
    "dummies": gk.lm(f"bwt ~ {RIGHT} + C(site)", DATA),
    "logit": gk.glm(f"low ~ {RIGHT}", DATA, "binomial"),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(("key", "cluster"), [("CR2", "site"), ("many", "lwt")])
def test_cr2_matches_clubsandwich(name, key, cluster):
    fit, expected = FITS[name].with_vcov("CR2", cluster=cluster), R[name][key]
    for column in ("se", "df", "p_value"):
        close(fit.tidy()[column].iloc[1:5], expected[column], rtol=1e-6)
    joint = fit.linear_hypothesis(np.eye(len(fit.coef))[3:5]).loc["F"]
    close(joint[["statistic", "df_resid", "p_value"]], expected["joint"], rtol=1e-6)
    for table in (fit.anova(2), gk.drop1(fit)):
        close(table.loc["C(race)", ["statistic", "df_denom", "p_value"]], expected["joint"], 1e-6)


def test_cr2_in_a_large_cluster_with_unequal_variances():
    fit = gk.glm("low ~ lwt", DATA, "binomial").with_vcov("CR2", cluster="half")
    close(fit.tidy()[["se", "df"]].T, [R["large"]["se"], R["large"]["df"]], rtol=1e-7)


def test_cr2_counts_freq_as_repeated_rows():
    counted = gk.glm("low ~ lwt", DATA, "binomial", freq="w")
    repeated = gk.glm("low ~ lwt", DATA.loc[DATA.index.repeat(DATA.w)], "binomial")
    close(*(fit.with_vcov("CR2", cluster="site").tidy() for fit in (counted, repeated)), 1e-7)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("name", FITS)
def test_several_columns_match_sandwich(name):
    fit = FITS[name].with_vcov(cluster=["site", "race"])
    close(fit.se, R[name]["two"], rtol=1e-6)
    close(fit.tidy()["p_value"], 2 * stats.t.sf(abs(fit.coef / fit.se), 2))
    close(FITS[name].with_vcov(cluster=["age", DATA.lwt, "site"]).se, R[name]["three"], rtol=1e-6)


def test_several_columns_on_dask():
    lazy = dd.from_pandas(DATA, npartitions=3)
    fit = gk.lm(f"bwt ~ {RIGHT}", lazy).with_vcov(cluster=["age", lazy.lwt, "site"])
    close(fit.se, R["lm"]["three"], rtol=1e-6)


@pytest.mark.parametrize("name", ["lm", "logit"])
@pytest.mark.parametrize(
    ("options", "df"), [({}, 7), ({"df": 3.5}, 3.5), ({"type": "CR2"}, None)], ids=str
)
def test_every_test_and_interval_has_the_same_df(name, options, df):
    fit = FITS[name].update(". ~ lwt + C(smoke)").with_vcov(cluster="site", **options)
    row = fit.tidy().iloc[2]
    critical = stats.t.isf(0.025, df or row["df"])
    close(row["upper"], row["estimate"] + critical * row["se"])
    close(row["p_value"], 2 * stats.t.sf(abs(row["statistic"]), df or row["df"]))
    close(fit.estimate([0, 0, 1]).iloc[0], row)
    close(fit.confint().iloc[2], row[["estimate", "lower", "upper"]])
    p_values = [
        fit.linear_hypothesis([0, 0, 1])["p_value"].item(),
        fit.anova().loc["C(smoke)", "p_value"],
        gk.drop1(fit).loc["C(smoke)", "p_value"],
        gk.anova(fit.update(". ~ lwt"), fit)["p_value"].iloc[1],
        gk.pairwise(fit, "smoke")["p_value"].item(),
    ]
    close(p_values, row["p_value"])
    mean = fit.estimate([1, 120, 1]).iloc[0]
    new = fit.predict({"lwt": 120, "smoke": 1}, interval="confidence", scale="link")
    close(new["upper"], mean["upper"])
    close(gk.emmeans(fit, "smoke", at={"lwt": 120}).iloc[1], mean)
    close(fit.glance()["p_value"], fit.linear_hypothesis(np.eye(3)[1:])["p_value"].item())
    region = gk.confidence_region(fit, "C(smoke)")
    inside, outside = (row["upper"] + step * row["se"] for step in (-1e-4, 1e-4))
    assert region.contains([inside])
    assert not region.contains([outside])
    if name == "lm":
        close(gk.marginal_effects(fit).iloc[1], row)


def test_the_residual_df_and_the_note_on_few_clusters():
    fit = FITS["lm"].with_vcov(cluster="site", df="residual").update(". ~ lwt")
    close(fit.tidy()["p_value"], 2 * stats.t.sf(abs(fit.coef / fit.se), fit.df_resid))
    assert "CR2" in str(fit.summary())
    assert "CR2" not in str(fit.with_vcov(cluster="lwt").summary())


@pytest.mark.parametrize(
    "options",
    [
        {"type": "CR2"},
        {"type": "CR2", "cluster": ["site", "age"]},
        {"cluster": ["site", "nope"]},
        {"cluster": "site", "df": 0},
        {"cluster": "site", "df": "clusters"},
        {"type": "classical", "df": 3},
    ],
)
def test_bad_cluster_requests_are_refused(options):
    with pytest.raises(gk.GlmkitError):
        FITS["lm"].with_vcov(**options)


@pytest.mark.filterwarnings("ignore:There are only", "ignore:1 coefficient")
@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "firm"},
        {"cluster": "year"},
        {"cluster": ["firm", "year"]},
        {"lags": 3},
        {"type": "HC1"},
        {"type": "HC3"},
    ],
    ids=str,
)
@pytest.mark.parametrize("tie", [None, "C(firm)[T.1] = C(firm)[T.2]"])
def test_a_wide_factor_has_the_errors_of_its_written_out_columns(options, tie, monkeypatch):
    rng, rows = np.random.default_rng(0), np.arange(1100)
    data = {"firm": rows // 5, "year": rows % 5, "x": rng.normal(2000, 1, 1100)}
    data |= {"y": rng.poisson(9, 1100), "twice": 2 * data["x"]}
    fit = gk.glm("y ~ x + twice + C(year) + C(firm)", data, "poisson", constraints=tie)
    assert (wide.WideBread.of(fit._fitted.design.storage, fit._fitted.glm.root) is None) == bool(
        tie
    )
    found = fit.with_vcov(**options)
    monkeypatch.setattr(wide, "_WIDE", 1000)
    expected = fit.with_vcov(**options)
    np.testing.assert_allclose(found.vcov, expected.vcov, rtol=1e-6, atol=1e-12)
    close(found.glance()["statistic"], expected.glance()["statistic"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:There are only", "ignore:1 coefficient")
@pytest.mark.parametrize(
    "right", ["x + C(firm)", "0 + C(firm) + x", "size + C(firm)", "x + x:C(firm)"]
)
@pytest.mark.parametrize("first", ["firm", "pair", "state", "few", "many"])
def test_two_ways_beside_a_wide_factor_lose_their_negative_eigenvalues(right, first):
    rng, rows = np.random.default_rng(0), np.arange(1200)
    firm, year = rows // 4, rows % 4
    data = {"firm": firm, "year": year, "x": rng.normal(30, 1, 1200), "y": rng.normal(size=1200)}
    data |= {"pair": firm // 2, "state": firm % 9, "size": np.cos(firm)}
    data |= {"few": rng.integers(9, size=1200), "many": rng.integers(150, size=1200)}
    fit, ways = gk.lm(f"y ~ {right}", data), (data[first], year, 4 * data[first] + year)
    kept = fit.coef.dropna().index
    parts = pd.DataFrame(np.linalg.pinv(fit.model_matrix()[kept]).T).mul(fit.residuals(), axis=0)
    totals = [parts.groupby(way).sum().to_numpy() for way in ways]
    a, b, both = (it.T @ it * len(it) / (len(it) - 1) for it in totals)
    values, vectors = np.linalg.eigh(a + b - both)
    found = fit.with_vcov("HC0", cluster=[first, "year"]).vcov.loc[kept, kept]
    expected = vectors * np.maximum(values, 0) @ vectors.T
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10 * values.max())


@pytest.mark.filterwarnings("ignore:There are only")
def test_a_large_unit_beside_many_levels_keeps_its_two_way_error():
    rows = np.arange(1200)
    x, y = np.random.default_rng(0).normal(50, 1, (2, len(rows)))

    def error(unit):
        data = {"firm": rows // 4, "year": rows % 4, "x": unit * x, "y": y}
        return unit * gk.lm("y ~ 0 + C(firm) + x", data).with_vcov(cluster=["firm", "year"]).se["x"]

    close([error(1e6), error(1e8), error(1e10)], [error(1e3)] * 3, rtol=1e-8)


@pytest.mark.parametrize("lags", [0, 3, 700])
@pytest.mark.parametrize("right", ["x", "x + C(firm)"])
def test_hac_counts_each_copy_of_a_row(right, lags):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 630))
    data = pd.DataFrame({"firm": np.arange(630) // 3, "x": x, "y": y})
    freq = rng.choice([1, 1, 2, 6], 630)
    fit = gk.lm(f"y ~ {right}", data, freq=freq)
    rows = np.repeat(np.arange(630), freq)
    parts = np.linalg.pinv(fit.model_matrix().to_numpy()[rows]) * fit.residuals().to_numpy()[rows]
    weights = linalg.toeplitz(np.maximum(1 - np.arange(len(rows)) / (lags + 1), 0))
    found = fit.with_vcov("HAC", lags=lags).vcov
    np.testing.assert_allclose(found, parts @ weights @ parts.T, rtol=1e-8, atol=1e-12)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("power", [1, -1])
def test_zeroing_negative_eigenvalues_keeps_its_digits_at_extreme_units(power):
    """The correction depends on units, but settles as one column's move far from the others'."""

    def statistics(unit):
        fit = gk.lm(f"bwt ~ {RIGHT} + C(site) + age", DATA.assign(lwt=DATA.lwt / 30 * unit))
        return fit.with_vcov(cluster=["site", "race"]).tidy()["statistic"]

    for unit in (1e9, 1e13):
        close(statistics(unit**power), statistics(1e6**power), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("seed", range(3))
def test_cr2_leaves_out_a_clusters_own_dummy_when_variances_differ_widely(seed):
    rng, rows = np.random.default_rng(seed), np.arange(120)
    data = {"firm": rows // 6, "year": rows % 6, "x": rng.normal(size=120)}
    data["y"] = np.exp(data["x"] + rng.normal(size=20)[data["firm"]]) * rng.gamma(4, size=120)
    absorbed, dummies = (
        gk.glm(formula, data, "gamma", "log").with_vcov("CR2", cluster="year").tidy().loc["x"]
        for formula in ("y ~ x | firm + year", "y ~ x + C(firm) + C(year)")
    )
    assert 1 < dummies["df"] <= 6  # The number of clusters bounds it.
    close(absorbed[["se", "df"]], dummies[["se", "df"]], rtol=1e-4)


def test_a_formula_of_clusters_is_shown_as_a_list():
    with pytest.raises(gk.DataError, match=r"cluster=\['site', 'age'\]"):
        FITS["lm"].with_vcov(cluster="~site + age")


def test_cr2_takes_a_model_with_only_absorbed_effects():
    assert gk.lm("bwt ~ 1 | site", DATA).with_vcov("CR2", cluster="site").tidy().empty


def test_cr2_gives_no_impossible_df_under_extreme_weights():
    for seed in range(4):
        weights = 10 ** np.random.default_rng(seed).uniform(-7, 7, len(DATA))
        fit = gk.lm("bwt ~ lwt + C(site)", DATA, weights=weights).with_vcov("CR2", cluster="site")
        assert fit.tidy()["df"].dropna().between(0.99, 8.1).all()


def test_the_means_of_many_levels_have_their_own_rows_errors():
    data = pd.DataFrame({"g": np.arange(900) // 3, "y": np.random.default_rng(0).normal(size=900)})
    fit = gk.lm("y ~ 0 + C(g)", data)
    close(fit.with_vcov("HC2").se.to_numpy(), data.groupby("g").y.sem().to_numpy())
