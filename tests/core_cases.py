"""The models of reference/core.R: their data, glmkit's fit of each, and what R says."""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmkit as gk

REFERENCE = json.loads((Path(__file__).parent / "reference" / "core.json").read_text())
DATA = pd.DataFrame(REFERENCE["data"])
ROWS = REFERENCE["rows"]


def cases(wanted=lambda expected: True, among="models"):
    """Run a test on each of R's models that is `wanted`, as the argument `expected`."""
    chosen = [expected for expected in REFERENCE[among] if wanted(expected)]
    names = [" ".join(map(str, expected["case"].values())) for expected in chosen]
    return pytest.mark.parametrize("expected", chosen, ids=names)


def is_linear(expected):
    return "family" not in expected["case"]


def is_generalized(expected):
    return not is_linear(expected)


def quietly(make, *arguments, **options):
    """A fit whose aliased columns are intended."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.RankWarning)
        return make(*arguments, **options)


def fit_of(expected, **options):
    return _fit(**expected["case"], **options)


@functools.cache
def _fit(formula, family=None, theta=None, power=None, data=None, **options):
    frame = DATA if data is None else gk.datasets.load(data)
    if family is None:
        return quietly(gk.lm, formula, frame, **options)
    if theta or power:
        family = gk.families.NegativeBinomial(theta) if theta else gk.families.Tweedie(power)
    return quietly(gk.glm, formula, frame, family, **options)


def close(actual, expected, rtol=1e-7, atol=1e-10):
    """R's NA is None in the reference, and must be NaN here."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)
