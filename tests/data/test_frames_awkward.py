"""Long IDs, awkward dates and frames, and data that changes after the fit."""

import datetime
import pickle
from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formula_helpers import X, sample
from numpy.testing import assert_allclose

import glmkit as gk

SHORT = [None, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4, 4]
LONG = [None if k is None else 1234567890123456000 + k for k in SHORT]
COLUMNS = {"y": [None, *X[1:] ** 2 % 7], "x": X.tolist(), "id": LONG}
STORES = {
    "lists": dict,
    "nan": lambda d: d | {"id": [np.nan, *LONG[1:]]},
    "decimals": lambda d: d | {"id": [None, *map(Decimal, LONG[1:])]},
    "polars": pl.DataFrame,
    "polars series": lambda d: d | {"id": pl.Series(LONG, dtype=pl.UInt64)},
    "arrow": pa.table,
    "arrow in pandas": lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("store", STORES)
def test_long_ids_beside_a_gap_stay_distinct(store):
    data, short = STORES[store](COLUMNS), COLUMNS | {"id": SHORT}
    for term in ["C(id)", "C(id.astype('category'))", "C(I(id))"]:
        fit, want = gk.lm(f"y ~ x + {term}", data), gk.lm("y ~ x + C(id)", short)
        assert_allclose(fit.coef, want.coef)
        new = [{"x": 1, "id": LONG[-1]}, {"x": 1, "id": None}]
        assert_allclose(fit.predict(new), want.predict({"x": 1, "id": [4, None]}))
    assert gk.lm("y ~ x", data, subset=f"id != {LONG[1]}").nobs == 9
    want = gk.lm("y ~ x", short).with_vcov(cluster="id").se
    for cluster in ("id", data["id"]):
        assert_allclose(gk.lm("y ~ x", data).with_vcov(cluster=cluster).se, want)


def test_ids_that_pandas_has_rounded_are_pointed_out():
    data = pd.DataFrame(COLUMNS | {"id": [None if k is None else 1e18 + 999 * k for k in SHORT]})
    with pytest.warns(gk.DataWarning, match="IDs may have been merged"):
        gk.lm("y ~ C(id)", data)
    with pytest.warns(gk.DataWarning, match="IDs may have been merged"):
        gk.lm("y ~ x", data).with_vcov(cluster="id")


@pytest.mark.parametrize("what", ["weights", "freq", "offset", "subset"])
@pytest.mark.parametrize("kind", [np.array, list, pl.Series])
def test_an_array_is_not_reused_for_other_rows(what, kind):
    data = sample()
    values = data.k > 4 if what == "subset" else data.k
    fit = gk.lm("y ~ x", data, **{what: kind(values.tolist())})
    for other in (data[::-1], data[::-1].reset_index(drop=True)):
        with pytest.raises(gk.DataError, match=f"Pass {what}= again"):
            fit.update(data=other)
    assert_allclose(fit.update(data=data[::-1], **{what: values.to_numpy()[::-1]}).coef, fit.coef)
    assert_allclose(fit.update(data=data.assign(more=1)).coef, fit.coef)
    labelled = gk.lm("y ~ x", data, **{what: values})
    assert_allclose(labelled.update(data=data[::-1]).coef, fit.coef)
    with pytest.raises(gk.DataError, match="by position"):
        labelled.update(data=data[::-1].to_dict("list"))


def test_clusters_are_not_reused_by_position():
    data = sample()
    fit = gk.lm("y ~ x", data)
    for cluster in (data.k.to_numpy(), data.g.tolist(), ["g", data.k.to_numpy()]):
        with pytest.raises(gk.DataError, match="cluster was given by position"):
            fit.with_vcov(cluster=cluster).update(data=data[::-1])
    for cluster in ("k", data.k):
        robust = fit.with_vcov(cluster=cluster)
        assert_allclose(robust.update(data=data[::-1]).se, robust.se)


@pytest.mark.skipif(pd.__version__ < "3", reason="without copy-on-write, the fit has copies")
@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.residuals(),
        lambda fit: fit.with_vcov(),
        lambda fit: fit.with_vcov(cluster=np.arange(90_000) % 9),
        lambda fit: fit.update(". ~ . - z"),
        lambda fit: fit.augment(),
        pickle.dumps,
    ],
)
def test_an_edit_that_goes_round_pandas_is_noticed(ask):
    data = pd.DataFrame(np.random.default_rng(0).random((3, 90_000)).T, columns=[*"xzy"]).copy()
    fit = gk.lm("y ~ x + z", data)
    want = fit.predict({"x": 1, "z": 1})
    data["x"].array[:] = 0
    with pytest.raises(gk.DataError, match="'x' was changed in place"):
        ask(fit)
    assert fit.predict({"x": 1, "z": 1}).equals(want)


DATES = {
    "date32": pd.array([datetime.date(2020, 1, int(day)) for day in X], "date32[pyarrow]"),
    "year 1500": np.array([f"{1500 + 20 * int(year)}-01-01" for year in X], "M8[s]"),
    "date objects": [datetime.date(1500 + int(year), 1, 1) for year in X],
}


@pytest.mark.parametrize("kind", DATES)
def test_plots_of_dates(kind):
    data = sample(day=DATES[kind])
    fit = gk.lm("y ~ day + k", data)
    for plot in ("fit", "residuals"):
        points = fit.plot(plot, x="day").axes[0].collections
        drawn = max((np.asarray(it.get_offsets()) for it in points), key=len)
        assert_allclose(np.sort(drawn[:, 0]), fit.model_matrix()["day"])
    assert fit.plot("fit", x="k").axes
    plt.close("all")


def test_a_day_without_a_midnight():
    days = pd.to_datetime(["2018-11-03 12:00", "2018-11-04 01:00"] * 6)
    data = sample(day=days.tz_localize("America/Sao_Paulo"))
    fit = gk.lm("y ~ C(day)", data)
    assert_allclose(fit.coef, [6, 1])
    assert_allclose(fit.predict({"day": "2018-11-04"}), 7)
    assert_allclose(gk.lm("y ~ I(day >= '2018-11-04')", data).coef, [6, 1])


def test_new_dates_with_summer_s_and_winter_s_offsets():
    data = sample(day=pd.date_range("2021-01-01", periods=12, freq="30D", tz="Europe/Paris"))
    fit = gk.lm("x ~ day", data)
    assert_allclose(fit.predict({"day": [day.isoformat() for day in data.day]}), fit.fitted)


def test_a_polars_subclass_with_a_very_wide_integer():
    class Mine(pl.DataFrame):
        pass

    wide = pl.Series(range(12), dtype=getattr(pl, "UInt128", pl.UInt64))
    fit = gk.lm("y ~ x", Mine({"y": 2 * X + X % 2, "x": X, "id": wide}))
    assert fit.augment()["id"].tolist() == list(range(12))


def test_augment_under_columns_of_two_levels():
    data = sample()[["y", "x"]].set_axis(pd.MultiIndex.from_tuples([("y", ""), ("x", "a")]), axis=1)
    fit = gk.lm("`('y', '')` ~ `('x', 'a')`", data)
    assert_allclose(fit.augment()["fitted"], gk.lm("y ~ x", sample()).fitted)
