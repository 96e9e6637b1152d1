"""What a nonlinear formula may hold, and the derivative of each function."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special  # noqa: F401 (A formula uses it.)

import glmkit as gk
from glmkit.models.nonlinear.derivatives import RULES, Dual, apply_rule

X = np.linspace(0, 4, 25)
DATA = pd.DataFrame({"x": X, "y": 3 * np.exp(-X / 2) + np.cos(9 * X) / 9, "g": [*"abcde"] * 5})
DATA["the x"] = X
START = {"a": 2, "b": 1}
PLAIN = gk.nls("y ~ a * exp(-b * x)", DATA, START)
HALF = 0.5


def decay(t, height, rate):
    return height * np.exp(-rate * t)


@pytest.mark.parametrize("name", RULES)
def test_each_derivative_is_the_limit_of_differences(name):
    rule = RULES[name]
    values = np.array([1.3 if name == "acosh" else 0.7, 0.3, 0.4][: len(rule.partials)])
    slopes = apply_rule(rule, [Dual(value, {j: 1.0}) for j, value in enumerate(values)]).slopes
    for j, step in enumerate(1e-6 * np.eye(len(values))):
        change = rule.function(*(values + step)) - rule.function(*(values - step))
        assert_allclose(slopes.get(j, 0), change / 2e-6, rtol=1e-7)


@pytest.mark.parametrize(
    "right",
    [
        "a / np.exp(b * `the x`)",
        "a * exp(1)^(-b * x)",
        "a * exp(-b * x * HALF * 2)",
        "a * exp(-b * x / mean(x) * x.mean())",
        "a * exp(-sqrt(b^2 * x^2))",
        "a * 2 ** (-b * x * log(exp(1), 2))",
        "ifelse(x < 0, log(-a), a * exp(-b * pmax(x, 0)))",
        "a * exp(-b * x) * ((g %in% c('a', 'b')) + (!(g %in% c('a', 'b'))))",
        "a * (1 / special.expit(b * x) - 1)",
        "a * exp(-b * (x - x %% 1 + x %% 1))",
        "decay(x, a, rate=b)",
    ],
)
def test_other_ways_to_write_one_curve(right):
    fit = pickle.loads(pickle.dumps(gk.nls(f"y ~ {right}", DATA, START)))
    assert_allclose(fit.tidy()[["estimate", "se"]], PLAIN.tidy()[["estimate", "se"]], rtol=1e-7)
    assert_allclose(fit.predict(DATA[3:4]), PLAIN.fitted[3:4], rtol=1e-7)
    assert ("finite differences" in str(fit)) == ("decay" in right)
    assert ("HALF = 0.5" in str(fit)) == ("HALF" in right)


def test_a_power_of_zero_has_a_derivative():
    fit = gk.nls("y ~ a / (1 + (x / b)^c)", DATA, START | {"c": 0.5})
    assert fit.converged
    assert fit.model_matrix().iloc[0].tolist() == [1, 0, 0]


def test_a_self_starting_model_inside_a_formula():
    data = gk.datasets.load("dnase")
    four = gk.nls("density ~ SSfpl(log(conc), A, B, xmid, scal)", data)
    three = "density ~ SSlogis(log(conc), scal=s, Asym=rise, xmid=m) + A"
    assert_allclose(gk.nls(three, data, {"A": 0}).fitted, four.fitted, rtol=1e-7)
    fixed = gk.nls("density ~ SSfpl(log(conc), 0, B, xmid, scal)", data)
    assert_allclose(fixed.coef, gk.nls("density ~ SSlogis(log(conc), B, m, s)", data).coef)


def test_habits_from_r_are_named():
    with pytest.raises(gk.FormulaError, match="no self-starting model 'SSweibull'"):
        gk.nls("y ~ SSweibull(x, a, b, c, d)", DATA)
    with pytest.raises(gk.FormulaError, match=r"write a\[group\]"):
        gk.nls("y ~ a * exp(-b * x) | g", DATA, START)
