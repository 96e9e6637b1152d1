"""The models of reference/findings.R, fitted again."""

import json
import warnings
from pathlib import Path

import pandas as pd
import pytest

import glmkit as gk

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests/reference/findings.json").read_text())


def cases(area):
    return pytest.mark.parametrize("case", REFERENCE[area], ids=lambda c: c["model"]["formula"])


def read(name):
    return pd.read_csv(ROOT / f"datasets/{name}.csv").drop(columns="model", errors="ignore")


def aliased(fitter, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.RankWarning)
        return fitter(*arguments, **options)


def fit_of(model):
    arguments = [model["formula"], read(model["data"]).iloc[model["skip"] :]]
    fitter, family = (gk.glm, [model["family"]]) if "family" in model else (gk.lm, [])
    fit = aliased(fitter, *arguments, *family, weights=model.get("weights"))
    return fit.with_vcov(model["vcov"]) if "vcov" in model else fit
