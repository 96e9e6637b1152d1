"""Planned designs against exact arithmetic, the known optima and a search of every design."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmkit as gk

LINE = {"x": np.arange(-10, 11) / 10}
SQUARE = "~ x + I(x^2)"


def test_the_precision_of_a_line():
    table = gk.design_precision("x", {"x": [-1, 1]})
    assert_allclose(table["se"] ** 2, [1 / 2, 1 / 2])
    # The variance at x is (1 + x^2) / 2.
    expected = {"D": 1 / 2, "A": 1 / 2, "I": 2 / 3}
    assert pickle.loads(pickle.dumps(table)).criteria == pytest.approx(expected)
    assert gk.design_precision("x", {"x": [-1, 1]}, region={"x": [3]}).criteria[
        "I"
    ] == pytest.approx(5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("mpg ~ wt + hp + am", {}),
        ("am ~ wt + hp", {"family": "binomial", "link": "probit"}),
        ("carb ~ wt + hp + offset(log(gear))", {"family": "poisson"}),
    ],
)
def test_the_precision_is_that_of_the_later_fit(formula, options):
    cars = gk.datasets.load("mtcars")
    fit = gk.glm(formula, cars, **options)
    guess = {"coef": fit.coef[::-1]} if options else {}
    table = gk.design_precision(formula, cars, region=cars, **options, **guess)
    assert_allclose(table["se"] ** 2, fit.se**2 / fit.dispersion, rtol=1e-6)
    assert_allclose(table["vif"][1:], gk.vif(fit)["vif"], rtol=1e-6)
    determinant = np.linalg.det(fit.vcov / fit.dispersion)
    assert_allclose(table.criteria["D"] ** fit.rank, determinant, rtol=1e-6)
    variances = fit.predict(interval="confidence")["se"] ** 2 / fit.dispersion
    assert_allclose(table.criteria["I"], variances.mean(), rtol=1e-6)


@pytest.mark.parametrize(
    ("criterion", "counts"), [("D", [4] * 3), ("A", [3, 6, 3]), ("I", [3, 6, 3])]
)
def test_the_quadratics_three_points(criterion, counts):
    plan = gk.optimal_design(SQUARE, LINE, 12, criterion=criterion)
    assert plan["x"].tolist() == np.repeat([-1, 0, 1], counts).tolist()


@pytest.mark.parametrize(("origin", "unit"), [(2000, 10), (0, 1e-30), (0, 1e30)])
def test_units_do_not_matter(origin, unit):
    plan = gk.optimal_design(SQUARE, {"x": origin + unit * LINE["x"]}, 3)
    assert_allclose((plan["x"] - origin) / unit, [-1, 0, 1])


@pytest.mark.parametrize("seed", range(3))
def test_eleven_factors_in_twelve_runs(seed):
    plan = gk.optimal_design("~ .", {name: [-1, 1] for name in "abcdefghijk"}, 12, seed=seed)
    x = plan.assign(one=1).to_numpy()
    assert (x.T @ x == 12 * np.eye(12)).all()


def test_the_logistics_two_points():
    doses = {"x": np.arange(400) / 100}
    plan = gk.optimal_design("~ x", doses, 6, family="binomial", coef=[-4, 2])
    assert_allclose(2 * plan["x"] - 4, np.repeat([-1.5434, 1.5434], 3), atol=0.02)


@pytest.mark.parametrize("criterion", "DAI")
def test_it_finds_the_best_of_all_designs(criterion):
    candidates = pd.DataFrame(np.random.default_rng(1).normal(2, 1, (10, 2)), columns=["a", "b"])
    x = np.column_stack([np.ones(10), candidates, candidates.a * candidates.b])
    plans = x[list(itertools.combinations_with_replacement(range(10), 6))]
    plans = plans[np.linalg.matrix_rank(plans) == 4]
    v = np.linalg.inv(plans.transpose(0, 2, 1) @ plans)
    values = {
        "D": np.abs(np.linalg.det(v)) ** 0.25,
        "A": np.einsum("kii->k", v) / 4,
        "I": np.einsum("ni,kij,nj->k", x, v, x) / 10,
    }
    plan = gk.optimal_design("~ a * b", candidates, 6, criterion=criterion)
    found = gk.design_precision("~ a * b", plan, region=candidates).criteria
    assert_allclose(found[criterion], values[criterion].min())


def test_a_frame_keeps_its_columns_and_loses_incomplete_rows():
    frame = pl.DataFrame({"x": [None, 0.0, 1, 2], "label": [*"abcd"]})
    with pytest.warns(gk.DataWarning, match="1 row of the candidates"):
        assert gk.optimal_design(frame, "~ x", 2)["label"].tolist() == ["b", "d"]


@pytest.mark.parametrize(
    ("formula", "candidates", "options", "message"),
    [
        (SQUARE, LINE, {"n": 2}, r"left for 'I\(x\^2\)'. Ask for n=3"),
        (SQUARE, {"x": [0, 1]}, {}, r"identify 'I\(x\^2\)'"),
        ("~ x + g", LINE | {"g": ["a"]}, {}, "the term 'g'"),
        ("~ x + z", LINE, {}, r"no column 'z'. The columns are 'x'\."),
        ("~ x", LINE, {"family": "binomial"}, "coef=, for 'Intercept', 'x'"),
        ("~ x", LINE, {"family": "binomial", "coef": {"x": 1}}, "lacks 'Intercept'"),
        ("~ x", LINE, {"family": "gamma", "coef": [0, 1]}, "no valid gamma mean"),
        ("~ x", LINE, {"coef": [0, 1]}, "Leave out coef"),
        ("~ x", LINE, {"criterion": "E"}, "criterion='E'"),
        ("~ .", {f"x{j}": [0, 1] for j in range(30)}, {}, "1,073,741,824 combinations"),
    ],
)
def test_mistakes_are_named(formula, candidates, options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.optimal_design(formula, candidates, **{"n": 6} | options)


def test_what_a_plan_cannot_honour_is_refused():
    with pytest.raises(gk.FormulaError, match="A run is one trial"):
        gk.design_precision(
            "cbind(s, n - s) ~ x", {"x": [0, 1], "n": [5, 50]}, family="binomial", coef=[0, 1]
        )
    with pytest.raises(gk.FormulaError, match="reads other rows"):
        gk.optimal_design("~ x + x.cumsum()", {"x": [1, 5, 2, 7, 4]}, 4)
    with pytest.raises(gk.GlmkitError, match="depends on theta"):
        gk.design_precision("~ x", LINE, family="negative_binomial", coef=[0, 1])
