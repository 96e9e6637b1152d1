"""The shipped data sets agree with their catalog and with known figures."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest

from glmkit import datasets
from glmkit.errors import DataError
from glmkit.tables import Table

FOLDER = Path(__file__).parents[1] / "datasets"
ENTRIES = tomllib.loads((FOLDER / "catalog.toml").read_text(encoding="utf-8"))


def test_catalog_lists_every_file():
    catalog = datasets.catalog()
    assert isinstance(catalog, Table)
    assert set(catalog.index) == {path.stem for path in FOLDER.glob("*.csv")}
    assert list(catalog.columns) == ["rows", "description", "source", "terms"]
    assert catalog.notna().all(axis=None)
    assert max(map(len, str(catalog).splitlines())) <= 80


@pytest.mark.parametrize("name", ENTRIES)
def test_data_match_their_entry(name):
    frame, entry = datasets.load(name), ENTRIES[name]
    assert type(frame) is pd.DataFrame
    assert len(frame) == entry["rows"]
    assert list(frame) == [column for column in entry["columns"] if column != entry.get("index")]
    # A misspelt level in the catalog would turn its rows into NaN.
    assert frame.isna().any(axis=None) == (name == "airquality")


@pytest.mark.parametrize("name", ["admissions", "quadratic", "three_groups"])
def test_course_data_load_plainly_and_credit_the_course(name):
    pd.testing.assert_frame_equal(datasets.load(name), pd.read_csv(FOLDER / f"{name}.csv"))
    assert "Hickernell" in ENTRIES[name]["source"]
    assert ("Simulated" in ENTRIES[name]["description"]) == (name != "three_groups")


def test_known_figures():
    means = datasets.load("three_groups").groupby("group")["y"].mean()
    assert means.tolist() == pytest.approx([8.150, 8.080, 10.075])
    assert datasets.load("mtcars").loc["Mazda RX4", "mpg"] == 21
    assert datasets.load("airquality")["Ozone"].isna().sum() == 37


def test_scales_keep_their_order():
    alcohol = datasets.load("esoph")["alcgp"]
    assert list(alcohol.cat.categories) == ["0-39g/day", "40-79", "80-119", "120+"]
    insurance = datasets.load("insurance")
    assert list(insurance["Age"].cat.categories) == ["<25", "25-29", "30-35", ">35"]
    assert list(insurance["District"].cat.categories) == ["1", "2", "3", "4"]


def test_each_load_is_fresh():
    edited = datasets.load("cars")
    edited.loc[0, "speed"] = -1
    assert datasets.load("cars").loc[0, "speed"] == 4


@pytest.mark.parametrize(("typed", "meant"), [("longly", "longley"), ("Insurance", "insurance")])
def test_unknown_name_suggests_the_nearest(typed, meant):
    with pytest.raises(DataError, match=f"Did you mean '{meant}'"):
        datasets.load(typed)


@pytest.mark.parametrize("name", [None, ["cars"], "../datasets/cars"])
def test_only_catalog_names_load(name):
    with pytest.raises(DataError, match="There is no data set"):
        datasets.load(name)
