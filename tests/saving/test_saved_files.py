"""The file itself: what it leaves out, how it is replaced, and bad ones."""

import json
import os
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from contract_calls import DATA, reloaded
from fuzz_files import attempt
from saving_cases import case

import glmkit as gk


@pytest.fixture
def path(tmp_path):
    case("transforms").save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def test_the_file_has_no_rows(path):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 2)), columns=["y", "x"])
    gk.lm("y ~ bs(x, 4)", rows.rename(index="patient {}".format)).save(path)
    assert path.stat().st_size < 8000
    assert "patient" not in path.read_text()


def test_a_fit_on_dask_saves_and_a_loaded_one_predicts_on_dask():
    lazy = dd.from_pandas(DATA, 2)
    fit = gk.glm("count ~ scale(x) + np.exp(z) + g", lazy, "poisson")
    found = reloaded(fit).predict(lazy).compute(scheduler="sync")
    assert list(found) == pytest.approx(list(fit.predict(DATA)), rel=1e-12)


def test_saving_needs_no_earlier_load(path):
    fit = "gk.lm('len ~ dose | supp', gk.datasets.load('tooth_growth'))"
    subprocess.run(
        [sys.executable, "-c", f"import glmkit as gk; {fit}.save({str(path)!r})"], check=True
    )
    assert list(gk.load(path).fixed_effects()) == ["supp"]


def test_an_interrupted_save_loses_nothing(path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        case("lm").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="Links and modes differ on Windows.")
def test_a_replaced_file_keeps_its_mode_and_links(path):
    path.chmod(0o600)
    (link := path.with_name("latest.json")).symlink_to(path)
    case("lm").save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert gk.load(path).formula == case("lm").formula


def test_bad_paths(path):
    for bad in (path.parent, path.parent / "absent" / "fit.json", 3):
        with pytest.raises(gk.GlmkitError, match="file"):
            case("lm").save(bad)
    with pytest.raises(FileNotFoundError):
        gk.load(path.with_name("absent.json"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "cut short"),
        (lambda text: text[:5], "cut short"),
        (lambda text: text[:-3], "cut short"),
        (lambda text: "x,y\n1,2\n", "not a saved glmkit fit"),
        (lambda text: "[1]", "not a saved glmkit fit"),
        (lambda text: '{"format": 1}', "not a saved glmkit fit"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "newer.*Upgrade"),
        (lambda text: text.replace('"type": "lm"', '"type": "cox"'), "'cox'.*upgrade"),
        (lambda text: text.replace('"nobs"', '"n"'), "damaged: 'nobs' in the fit"),
        (lambda text: text.replace('"df_rule":null', '"df_rule":"estimate 1"'), "damaged"),
        (lambda text: text.replace('"learnt"', '"lost"', 1), "damaged: 'learnt'"),
        (lambda text: "[" * 10**6, "nested too deeply|not a saved"),
        (lambda text: text.replace('"value":2', f'"value":{"[" * 60}{"]" * 60}'), "max_nesting"),
    ],
)
def test_bad_files(path, change, message):
    path.write_text(change(path.read_text()))
    with pytest.raises(gk.GlmkitError, match=message):
        gk.load(path)


@pytest.mark.parametrize(
    "option", ["max_columns", "max_terms", "max_formula_length", "max_nesting"]
)
def test_the_limits_hold(path, option, monkeypatch):
    monkeypatch.setattr(gk.options, option, 1)
    with pytest.raises(gk.GlmkitError, match=option):
        gk.load(path)


def test_the_limit_on_nesting_holds_in_a_curve(path, monkeypatch):
    gk.nls("y ~ a + sin(sin(sin(a * z / 1e6))) + 0 + 0", DATA, {"a": 100}).save(path)
    monkeypatch.setattr(gk.options, "max_nesting", 3)
    gk.load(path)
    file = json.loads(path.read_text())
    file["parts"]["curve 1"]["steps"].append({"builtin": "sin", "operands": 1})
    path.write_text(json.dumps(file))
    with pytest.raises(gk.GlmkitError, match="max_nesting"):
        gk.load(path)


def test_order_spacing_and_unknown_fields_do_not_matter(path):
    expected = gk.load(path).predict(DATA)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"a": 1}, sort_keys=True, indent=1))
    assert gk.load(path).predict(DATA).equals(expected)


def test_a_short_fuzz(path):
    assert {attempt(seed, path) for seed in range(150)} == {True, False}
