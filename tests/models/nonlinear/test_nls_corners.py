"""Curves with corners, against R and against lm() with the break held still."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmkit as gk

STICK = "y ~ a + b * x + c * pmax(x - k, 0)"
X = np.tile(np.arange(1.0, 11), 2)
# A spike at the break makes the sum of squares rise on both sides of k = 6.
SPIKED = pd.DataFrame({"x": X, "y": X - 2 * np.maximum(X - 6, 0) + (X == 6) + np.sin(7 * X) / 5})
HELD = gk.lm("y ~ x + pmax(x - 6, 0)", SPIKED)


def test_a_broken_stick_ends_as_low_as_in_r():
    y = [1.52, 1.56, 2.21, 3.42, 4.18, 4.44, 5, 6.51, 6.7, 7.76, 1.46, 2.18, 2.96, 3.31, 3.39]
    fit = gk.nls(STICK, {"x": X[:15], "y": y}, {"a": 0.2, "b": 0.48, "c": 0.35, "k": 4})
    assert_allclose(fit.coef, [0.7945161, 0.6080645, 0.2389355, 6.284191], rtol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        STICK,
        "y ~ a + b * x + c * abs(x - k)",
        "y ~ ifelse(x < k, a + b * x, a + b * k + c * (x - k))",
        "y ~ pmin(a + b * x, 2 * k - c * x)",
        "y ~ pmin(a + b * x, exp(k / 2) - c * x)",
    ],
)
def test_a_minimum_on_a_corner_has_converged(formula):
    fit = gk.nls(formula, SPIKED, {"a": 1, "b": 1, "c": 1, "k": 4.5})
    assert fit.converged
    assert_allclose(fit.fitted, HELD.fitted, rtol=1e-7)


@pytest.mark.parametrize("formula", [STICK, "y ~ a + b * x + c * (x > k / 4)"])
def test_a_break_that_the_rows_cannot_place_is_named(formula):
    with pytest.raises(gk.FitError, match=r"don't determine .*'k'.* A break needs"):
        gk.nls(formula, SPIKED, {"a": 1, "b": 1, "c": 1, "k": 22})


def test_two_breaks_on_rows():
    data = SPIKED.assign(y=SPIKED.y + 2 * np.maximum(X - 3, 0) - (X == 3))
    start = {"a": 0, "b": 1, "c": -1, "k": 6.5, "d": 1, "m": 3.5}
    fit = gk.nls(STICK + " + d * pmax(x - m, 0)", data, start)
    held = gk.lm("y ~ x + pmax(x - 6, 0) + pmax(x - 3, 0)", data)
    assert_allclose(fit.fitted, held.fitted, rtol=1e-7)


@pytest.mark.parametrize(
    ("k", "unit", "is_lazy"), [(4.5, 1, False), (7.5, 1e-9, False), (6, 1e9, False), (5.5, 1, True)]
)
def test_errors_on_a_corner_are_those_of_its_looser_side(k, unit, is_lazy):
    data = SPIKED.assign(x=X * unit)
    start = {"a": 0, "b": 1 / unit, "c": -1 / unit, "k": k * unit}
    fit = gk.nls(STICK, dd.from_pandas(data, 2) if is_lazy else data, start)
    columns = [X**0, X, np.maximum(X - 6, 0)]
    sides = [np.array([*columns, HELD.coef.iloc[2] * past]) for past in (X > 6, X >= 6)]
    information = min((side @ side.T for side in sides), key=np.linalg.det)
    expected = np.sqrt(np.linalg.inv(information).diagonal() * HELD.deviance / 16)
    assert_allclose(fit.se * [1, unit, unit, 1 / unit], expected, rtol=1e-7)
