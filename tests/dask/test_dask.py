"""Fits on Dask frames, on a local scheduler, against the same fits in memory."""

import functools
import itertools
import pickle
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dask_cases import close, outcome, pieces, quick_processes, same_fit, split, table
from scipy import stats

import glmkit as gk
from glmkit import progress
from glmkit.inference.refit import refit
from glmkit.prepare import revise

DATA = table()
LAZY = split(DATA)


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@functools.cache
def both(formula, **options):
    """A binomial fit on Dask, and the same in memory."""
    return [gk.glm(formula, data, "binomial", **options) for data in (LAZY, DATA)]


def capped(values):
    return np.minimum(values, 2.5)


def banded(values):
    return np.where(values > 5, 2.0, 7.0)


def test_a_partitions_warning_reaches_the_user():
    x = np.where(np.isin(np.arange(20), [13, 17]), np.nan, np.arange(20) % 10)
    data = dd.from_pandas(pd.DataFrame({"x": x, "y": np.sin(np.arange(20))}), 2)
    with pytest.warns(gk.DataWarning, match=r"banded\(\) gives a value in 2 rows") as given:
        assert gk.lm("y ~ banded(x)", data).nobs == 18
    assert len(given) == 1


def demeaned(values):
    return values - values.mean()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * g + size",
        "y ~ 0 + C(year) + C(g, Sum):z + day",
        "scale(y) ~ poly(x, 3) + center(z) + scale(stamp) + I(z > mean(z))",
        "y ~ poly(stamp, 4) + scale(log(z / max(z))) + I(x / x.std())",
        "y ~ ns(z, knots=[2, 3]) + bs(x, knots=[0], Boundary.knots=[-2, 2])",
        "y ~ relevel(g, ref='c') + relevel(factor(year), ref='2011')",
        "y ~ as.numeric(factor(g)) + as.numeric(size) + I(ordered(year) < 2011) + I(size > 'low')",
        "y ~ interaction(size, g) + x",
        "y ~ interaction(year, hit) + factor(g, levels=['d', 'a', 'b'])",
        "y ~ np.clip(z, 0, LIMIT) + g.str.upper() + pd.cut(x, [-9, 0, 1, 9]) + day.dt.month",
        "y ~ ifelse(x > 0, 'up', 'down') + sqrt(z - 2) + offset(z)",
        "hit ~ . - answer - firm - stamp",
    ],
)
def test_formulas_give_the_same_fit_summary_and_warnings(formula):
    (fit, given), (expected, due) = (outcome(gk.lm, formula, data) for data in (LAZY, DATA))
    same_fit(fit, expected)
    assert given == due
    assert str(fit.summary()) == str(expected.summary())
    new = DATA.dropna().query("z > 2 and g != 'c' and abs(x) < 2 and year == 2011").head(5)
    close(outcome(fit.predict, new)[0], outcome(expected.predict, new)[0])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("answer ~ x + g", {"family": "binomial"}),
        ("hit ~ x + g", {"family": "binomial", "firth": True}),
        ("cbind(count, f) ~ x + g", {"family": "quasibinomial", "link": "probit"}),
        ("count ~ scale(x) + g", {"family": "poisson", "offset": "log(z)", "freq": "f"}),
        ("count ~ x + g", {"family": "negative_binomial"}),
        ("z ~ poly(x, 2)", {"family": "gamma", "weights": "w / mean(w)", "offset": 0.1}),
        ("y ~ x + z + I(2 * z)", {"weights": "w", "constraints": "x = 0.5"}),
    ],
)
def test_glms(formula, options):
    (fit, given), (expected, due) = (outcome(gk.glm, formula, d, **options) for d in (LAZY, DATA))
    same_fit(fit, expected)
    assert given == due
    close(fit.glance().select_dtypes("number"), expected.glance().select_dtypes("number"))


@pytest.mark.parametrize("penalty", [0.3, "gcv", "loocv"])
def test_ridge(penalty):
    fit, expected = (gk.ridge("y ~ x + z + g", data, penalty=penalty) for data in (LAZY, DATA))
    np.testing.assert_allclose(fit.coef, expected.coef, rtol=1e-8)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.anova(),
        lambda fit: fit.anova(type=3),
        lambda fit: fit.linear_hypothesis("x = z", test="all"),
        lambda fit: fit.confint(),
        lambda fit: fit.with_vcov("HC3").vcov,
        lambda fit: fit.with_vcov(cluster="firm").update(". ~ . - z").vcov,
        lambda fit: fit.update(". ~ . - x + year", weights="f").coef,
        lambda fit: fit.update(data=DATA.head(400)).coef,
        lambda fit: gk.anova(fit.update(". ~ x + I(g == 'a') + offset(z)"), fit),
        lambda fit: (
            gk.Fit(refit(fit._fitted, revise(fit._fitted.data, ". ~ . - x", same_rows=True))).coef
        ),
    ],
)
def test_inference(use):
    fit, expected = both("hit ~ x + z + g")
    close(use(fit), use(expected))


@pytest.mark.parametrize(
    "use",
    [
        lambda fit, data: fit.fitted,
        lambda fit, data: fit.residuals("pearson"),
        lambda fit, data: fit.influence(),
        lambda fit, data: fit.model_matrix(),
        lambda fit, data: fit.predict(interval="confidence"),
        lambda fit, data: fit.predict(data),
        lambda fit, data: fit.predict(data, interval="confidence", offset=data["z"] / 3),
        lambda fit, data: fit.augment()[["z", "fitted", "cooks_d"]],
        lambda fit, data: fit._fitted.data.column("year"),
        lambda fit, data: fit.augment()[["x", "year"]],
    ],
)
def test_per_row_results_are_lazy(use):
    lazy, expected = map(use, both("hit ~ x + g", freq="f", offset="z / 10"), (LAZY, DATA))
    assert dask.is_dask_collection(lazy)
    close(lazy.compute(), expected)


def test_classes_and_augmented_data():
    fit, expected = (gk.glm("answer ~ x + g", data, "binomial") for data in (LAZY, DATA))
    for new, same in [(None, None), (LAZY, DATA)]:
        classes = fit.classify(new).compute().fillna("unknown")
        assert classes.tolist() == expected.classify(same).fillna("unknown").tolist()
    assert list(fit.augment().columns) == list(expected.augment().columns)
    close(LAZY.assign(p=expected.predict(LAZY))["p"].compute(), expected.predict(DATA))
    with pytest.raises(gk.DataError, match="new data has no column 'g'"):
        fit.predict(LAZY[["x"]])


def test_a_fit_in_memory_predicts_lazily():
    fit, factor = gk.glm("hit ~ x + g", DATA, "binomial", offset="z"), 0.5  # noqa: F841
    new = DATA.assign(g=DATA["g"].replace("a", "new"))
    options = {"offset": "z * factor", "unseen": "nan"}
    close(fit.predict(split(new), **options).compute(), fit.predict(new, **options))
    classes = fit.classify(LAZY)
    assert set(classes.map_partitions(lambda part: str(part.dtype)).compute()) == {"boolean"}
    pd.testing.assert_series_equal(classes.compute(), fit.classify(DATA))


def test_arguments_as_dask_series():
    fit, expected = (
        gk.lm("y ~ x", data, weights=1 / data["z"], offset=data["w"])
        .update(". ~ . + g")
        .with_vcov(cluster=data["firm"].str[-1])
        for data in (LAZY, DATA)
    )
    assert str(fit.summary()) == str(expected.summary())
    same_fit(fit, expected)
    assert list(fit.augment().columns) == list(expected.augment().columns)
    with pytest.raises(gk.DataError, match="weights is a Dask Series"):
        fit.update(data=DATA)


def test_unknown_categories_are_sorted_whatever_the_partitions():
    lazy = LAZY.astype({"g": "category", "year": "category"})
    assert not lazy["g"].cat.known
    formula = "y ~ g + x:as.numeric(year) + z:g.cat.codes"
    same_fit(
        gk.lm(formula, lazy), gk.lm(formula, DATA.astype({"g": "category", "year": "category"}))
    )


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_other_local_schedulers(scheduler):
    # One pool for all the passes, as starting processes is slow.
    with (
        ProcessPoolExecutor(1, quick_processes()) as pool,
        dask.config.set(scheduler=scheduler, pool=pool if scheduler == "processes" else None),
    ):
        fit = gk.lm("y ~ scale(x) + z.clip(2, 4) + g", LAZY)
    same_fit(fit, gk.lm("y ~ scale(x) + z.clip(2, 4) + g", DATA))


def test_declared_order_survives_parquet(tmp_path):
    dd.from_pandas(DATA, npartitions=5).to_parquet(tmp_path)
    same_fit(gk.lm("y ~ size + g", dd.read_parquet(tmp_path)), gk.lm("y ~ size + g", DATA))


def test_a_partition_of_gaps_has_no_type():
    parts = [DATA[:50].assign(g=None), DATA[50:90].assign(z=None), DATA[90:]]
    same_fit(gk.lm("y ~ g + log(z)", pieces(parts)), gk.lm("y ~ g + log(z)", DATA[90:]))


def spoilt(column, value, rows=(200, 590)):
    frame = DATA.astype({column: object if isinstance(value, str) else float})
    frame.loc[list(rows), column] = value
    return frame


@pytest.mark.parametrize(
    ("formula", "frame", "options"),
    [
        ("y ~ z", spoilt("z", -np.inf), {}),
        ("y ~ scale(z)", spoilt("z", np.inf), {}),
        ("y ~ z", spoilt("z", "n/a"), {}),
        ("y ~ log(z)", spoilt("z", "n/a"), {}),
        ("y ~ z", spoilt("y", "?"), {}),
        ("y ~ z", spoilt("w", -1), {"weights": "w"}),
        ("y ~ z", spoilt("f", 0.5), {"freq": "f"}),
        ("y ~ z + x", spoilt("z", np.nan, (7, 200, 590)), {"missing": "raise"}),
        ("y ~ z", DATA.assign(z=np.nan), {}),
        ("y ~ z", DATA.assign(w=0), {"weights": "w"}),
        ("y ~ scale(z)", DATA.assign(z=0.1), {}),
        ("count ~ z", spoilt("count", -2), {"family": "poisson"}),
        ("cbind(count, f) ~ z", spoilt("f", -2), {"family": "binomial"}),
        ("g ~ z", DATA, {"family": "binomial"}),
        ("y ~ poly(year, 4)", DATA, {}),
        ("y ~ relevel(g, ref='q')", DATA, {}),
        ("y ~ log(g)", DATA, {}),
        ("y ~ I(x * yeer)", DATA, {}),
        ("y ~ Z", DATA, {}),
    ],
)
def test_errors_are_those_in_memory(formula, frame, options):
    error, expected = (outcome(gk.glm, formula, d, **options)[0] for d in (split(frame), frame))
    assert isinstance(expected, gk.GlmkitError)
    assert repr(error) == repr(expected)


def test_more_errors_and_warnings_are_those_in_memory():
    gaps, twins = spoilt("year", np.nan), spoilt("g", "A ")
    for use, frame in [
        (lambda data: gk.lm("y ~ x", data).with_vcov(cluster="year"), gaps),
        (lambda data: gk.lm("y ~ x", data[data["z"] > 9]), DATA),
        (lambda data: gk.lm("y ~ g", data).coef.round(8), twins),
        (lambda data: gk.glm("I(g == 'a') ~ g", data, "binomial").nobs, DATA),
    ]:
        expected = outcome(use, frame)
        assert isinstance(expected[0], gk.GlmkitError) or expected[1]
        assert repr(outcome(use, split(frame))) == repr(expected)


def test_a_stray_word_late_in_a_csv_file(tmp_path):
    spoilt("z", "oops", [590]).to_csv(tmp_path / "data.csv")
    with pytest.raises(gk.DataError, match=r"dtype=.*oops"):
        gk.lm("y ~ z", dd.read_csv(tmp_path / "data.csv", blocksize=20_000))


@pytest.mark.parametrize(
    ("use", "way_round"),
    [
        (lambda: gk.lm("y ~ ns(x, df=3)", LAZY), "Give knots="),
        (lambda: gk.lm("y ~ I(x > median(x))", LAZY), "Write the number in"),
        (lambda: gk.lm("y ~ lag(y)", LAZY), r"shift\(1\)"),
        (lambda: gk.lm("y ~ lag(z)", DATA).predict(LAZY), r"shift\(1\)"),
        (lambda: gk.lm("y ~ 1", DATA, offset=0).predict(LAZY, offset="center(z)").compute(), "Ser"),
        (lambda: gk.calibration(gk.lm("y ~ x", LAZY)), r"compute\(\)"),
        (lambda: gk.lm("y ~ z.cumsum()", LAZY), "with Dask first"),
        (lambda: gk.lm("y ~ I(z / len(z))", LAZY), "with Dask first"),
        (lambda: gk.lm("y ~ demeaned(year)", pieces([DATA[:99], DATA[500:]])), "with Dask first"),
        (lambda: gk.lm("y ~ x", LAZY, weights=DATA["w"]), "a column's name"),
        (lambda: gk.lm("y ~ x", LAZY).with_vcov(cluster=DATA["g"]), "a column's name"),
        (lambda: gk.lm("y ~ x", LAZY).with_vcov("HAC"), r"compute\(\)"),
        (lambda: gk.lm("y ~ x", LAZY, method="svd"), r"compute\(\)"),
        (lambda: gk.rq("y ~ x", LAZY), r"compute\(\)"),
        (lambda: gk.mle("y ~ x", LAZY, stats.t(4)), r"compute\(\)"),
        (lambda: gk.rlm("y ~ x", LAZY), r"compute\(\)"),
    ],
)
def test_what_cannot_be_exact_is_refused(use, way_round):
    with pytest.raises(gk.GlmkitError, match=way_round):
        use()


def test_pickling_and_later_edits():
    lazy = LAZY.map_partitions(lambda part: part)
    fit = gk.lm("y ~ capped(z) + g", lazy, weights=lazy["z"] * 2)
    lazy["y"] = 0.0
    loaded = pickle.loads(pickle.dumps(fit))
    expected = gk.lm("y ~ capped(z) + g", DATA, weights=DATA["z"] * 2)
    same_fit(loaded.update(". ~ . + x").with_vcov(), expected.update(". ~ . + x").with_vcov())
    close(loaded.fitted.compute(), expected.fitted)


def test_files_that_change_are_noticed(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in paths:
        DATA.to_csv(path)
    fit = gk.lm("y ~ x", dd.from_map(pd.read_csv, paths))
    DATA[:100].to_csv(paths[1])
    with pytest.raises(gk.DataError, match="has changed since"):
        fit.with_vcov()


class Files:
    """Partitions that count how often each set of columns is read."""

    def __init__(self, frame):
        self.frame, self.reads = frame, Counter()

    def read(self, start, columns=None):
        columns = list(self.frame.columns if columns is None else columns)
        self.reads[frozenset(columns)] += 1
        return self.frame[columns][start::4]

    def passes(self, use):
        lazy = dd.from_map(self.read, range(4), meta=self.frame[:0], enforce_metadata=False)
        self.reads.clear()
        use(lazy)
        return {"".join(sorted(columns)): count / 4 for columns, count in self.reads.items()}


@pytest.mark.parametrize(
    ("formula", "passes"),
    [("y ~ x + g", 2), ("y ~ scale(x) * g + I(x > mean(x))", 3), ("y ~ poly(x, 2) + C(g)", 5)],
)
def test_passes_and_columns_read(formula, passes):
    assert Files(DATA).passes(lambda data: gk.lm(formula, data)) == {"gxy": passes}


def test_a_large_glm_starts_from_a_sample_and_shows_progress(monkeypatch):
    frame, fits, shares = table(200_000), [], []
    # So that the start's share of the rows sets the sample's size, as it does for millions.
    monkeypatch.setattr("glmkit.dask.sampling._LEAST_SAMPLE", 2_000)
    monkeypatch.setattr("glmkit.models.glm.pilot._PILOT_ROWS", 2_000)
    monkeypatch.setattr(progress, "advance", shares.append)
    passes = Files(frame).passes(lambda data: fits.append(gk.glm("hit ~ x + g", data, "binomial")))
    assert passes["ghitx"] == 1 + fits[0].n_iter == 4
    assert {0.25, 0.5, 1.0} <= set(shares)
    same_fit(fits[0], gk.glm("hit ~ x + g", frame, "binomial"))


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("answer ~ x", "binomial", {"weights": "w", "freq": "f"}),
        ("cbind(count, f) ~ x", "binomial", {}),
        ("count ~ x", "poisson", {"weights": "w", "subset": "z > 2"}),
        ("z ~ x", "quasipoisson", {}),
    ],
)
def test_the_first_pass_checks_the_response(formula, family, options):
    fits, due = [], gk.glm(formula, DATA, family, **options)
    passes = Files(DATA).passes(lambda data: fits.append(gk.glm(formula, data, family, **options)))
    # A start from the data takes two passes, and a dispersion one.
    assert list(passes.values()) == [3 + fits[0].n_iter + (family == "quasipoisson")]
    close(fits[0].null_deviance, due.null_deviance)


def test_a_family_that_allows_no_interval_sees_every_response():
    class NoThrees(gk.families.Poisson):
        def allows(self, y):
            return y != 3

    with pytest.raises(gk.DataError, match="values such as 3"):
        gk.glm("count ~ x", LAZY, NoThrees())


@pytest.mark.parametrize("edges", [[0, 250, 500, 600], [0, 0, 5, 10, 15, 600]], ids=str)
def test_the_sample_is_even_though_the_partitions_are_not(edges, monkeypatch):
    monkeypatch.setattr("glmkit.dask.sampling._LEAST_SAMPLE", 120)
    frame = DATA.assign(row=np.arange(600.0))
    lazy = pieces([frame[a:b] for a, b in itertools.pairwise(edges)])
    data = gk.lm("row ~ z", lazy)._fitted.data
    rows = data.rows.thinned(120).whole("A test").y
    assert len(rows) >= 60
    assert np.ptp(np.histogram(rows, 4, (0, 600))[0]) <= 4
    np.testing.assert_array_equal(data.rows.thinned_positions(120), rows)
    np.testing.assert_array_equal(replace(data.rows).thinned(120).whole("A test").y, rows)


@pytest.mark.parametrize("kind", ["residuals", "fit", "means"])
def test_plots_state_their_sample(kind):
    frame = DATA.copy()
    frame.loc[0, "year"] = 1999  # A level that the sample lacks.
    figure = gk.lm("y ~ x + C(year)", split(frame)).plot(kind, max_points=40)
    assert "a sample of 40 of the 597 rows" in words_in(figure)


def test_calibration_and_offsets_are_drawn_from_the_sample(monkeypatch):
    monkeypatch.setattr("glmkit.plots.summaries._CALIBRATION_ROWS", 40)
    fit = gk.glm("hit ~ x", LAZY, "binomial", offset=LAZY["z"] / 9)
    assert "a sample of 40 of the 597 rows" in words_in(fit.plot("calibration"))
    assert f"offset = {DATA.dropna()['z'].mean() / 9:.5g}" in words_in(fit.plot("fit"))


def words_in(figure):
    texts = [part.get_text() for part in figure.findobj(lambda part: hasattr(part, "get_text"))]
    plt.close(figure)
    return " ".join(" ".join(texts).split())


def test_the_sample_and_its_columns_are_the_same_rows():
    data = gk.lm("y ~ x", LAZY)._fitted.data
    y = data.rows.thinned(50).whole("A test").y
    assert len(y) == 50
    np.testing.assert_array_equal(data.thinned_column("y", 50), y)
    firms = data.thinned_column("firm", 50)
    np.testing.assert_array_equal(DATA["y"][firms.index], y)


@pytest.mark.parametrize("formula", ["y ~ x", "sign ~ 1"], ids=["distinct rows", "tied rows"])
def test_a_plot_pairs_the_right_rows_though_each_pass_meets_them_in_another_order(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "z": rng.normal(size=600)})
    data = data.assign(y=data.x + 3 * data.z, sign=np.sign(data.z))
    lazy = dd.from_pandas(data, npartitions=3).map_partitions(
        lambda part: part.sample(frac=1, random_state=rng), meta=data[:0]
    )
    figure = gk.lm(formula, lazy).plot("residuals", x="z", max_points=200)
    z, residuals = np.asarray(max((c.get_offsets() for c in figure.axes[0].collections), key=len)).T
    plt.close(figure)
    by_z = gk.lm(formula, data).residuals().set_axis(data.z)
    assert len(set(z)) == 200
    np.testing.assert_allclose(residuals, by_z[z], atol=1e-10)


def test_a_gap_that_only_another_partition_could_fill_is_refused():
    data = pd.DataFrame({"x": [1, 2, 4, None, 5, 9], "y": np.arange(6.0)})
    with pytest.raises(gk.FormulaError, match="other partitions"):
        gk.lm("y ~ x.ffill()", dd.from_pandas(data, npartitions=2))
