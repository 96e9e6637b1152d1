"""The lasso against glmnet, against its own optimality conditions, and on bad input."""

import decimal
import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from estimator_helpers import load
from numpy.testing import assert_allclose, assert_array_equal

import glmkit as gk
from glmkit import progress
from glmkit.design.block import Block
from glmkit.families.response_model import resolve
from glmkit.models.lasso.folds import Folds

R = json.loads((Path(__file__).parents[2] / "reference" / "lasso.json").read_text())
PAPERS = load("biochemists").assign(fold=lambda d: np.arange(len(d)) % 7)
RIGHT = " ~ fem + mar + kid5 + phd * ment"
CARS = gk.datasets.load("mtcars")
TWEEDIE = gk.families.Tweedie(power=1.5)
CASES = {
    "gaussian": ("art", {"weights": "w"}),
    "elastic": ("art", {"l1_ratio": 0.4}),
    "binomial": ("(art > 0)", {"family": "binomial", "weights": "w", "l1_ratio": 0.5}),
    "poisson": ("art", {"family": "poisson", "offset": "log(w)"}),
    "gamma": ("I(art + 1)", {"family": "gamma", "link": "log"}),
    "tweedie": ("art", {"family": TWEEDIE}),
}


def simulate(rows, columns, levels=3, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    g = rng.permutation(np.arange(rows) % levels)
    eta = 0.5 * x[:, 0] - 0.4 * x[:, 1] + rng.normal(0, 0.4, levels)[g]
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(columns)])
    responses = {
        "gaussian": eta + rng.normal(size=rows),
        "binomial": 1.0 * (eta > rng.logistic(size=rows)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta / 3)),
        TWEEDIE: rng.poisson(np.exp(eta)) * rng.gamma(2, size=rows),
    }
    return data.assign(g=pd.Categorical(g)), responses


def assert_optimal(fit, y, family="gaussian", link=None, weights=None, tolerance=1e-7):
    """A zero's pull is within the threshold, and every other slope's equals its penalty's."""
    model, x = resolve(family, link), fit.model_matrix().to_numpy()
    shares = np.ones(len(x)) if weights is None else np.asarray(weights, float)
    shares = shares / shares.sum()
    eta, mu = fit.predict(scale="link").to_numpy(), fit.fitted.to_numpy()
    scores = (
        shares
        * (y - mu)
        * model.link.derivative(eta)
        / np.maximum(model.family.variance(mu), 1e-300)
    )
    centred, coef = x - shares @ x, fit.coef.to_numpy()
    if "Intercept" in fit.coef:
        assert abs(scores.sum()) < tolerance * fit.penalty
        x, centred, coef = centred[:, 1:], centred[:, 1:], coef[1:]
    spreads = np.sqrt(shares @ centred**2)
    pulls = scores @ x / spreads / fit.penalty - (1 - fit.l1_ratio) * coef * spreads
    assert_allclose(pulls[coef != 0], fit.l1_ratio * np.sign(coef[coef != 0]), atol=tolerance)
    assert (np.abs(pulls[coef == 0]) <= fit.l1_ratio + tolerance).all()
    assert coef.any()


@pytest.mark.parametrize("case", CASES)
def test_path_and_cross_validation_match_glmnet(case):
    response, options = CASES[case]
    fit = gk.lasso(response + RIGHT, PAPERS, folds="fold", **options)
    path, expected = fit.path(R["penalties"]), R[case]
    assert_allclose(path.coef, expected["coef"], rtol=1e-4, atol=2e-6)
    assert_array_equal(path.coef == 0, np.array(expected["coef"]) == 0)
    assert_allclose(path["deviance"], expected["deviance"], rtol=1e-5)
    assert_allclose(path["cv_deviance"], expected["cv"], rtol=1e-5)
    assert_allclose(path["cv_se"], expected["se"], rtol=1e-3)
    assert_allclose(fit.update(penalty=0.02).coef, expected["coef"][3], rtol=1e-5)


@pytest.mark.parametrize("rule", ["cv", "cv_1se"])
def test_the_grid_and_the_rules_are_glmnets(rule):
    fit = gk.lasso("(art > 0)" + RIGHT, PAPERS, "binomial", penalty=rule, folds=PAPERS.fold)
    assert_allclose(fit.path().index[:40], R["default"]["grid"][:40], rtol=1e-8)
    assert fit.path()["nonzero"].iloc[:2].tolist() == [0, 1]
    assert fit.penalty == pytest.approx(R["default"][rule], rel=1e-8)
    assert_allclose(fit.coef, fit.update(penalty=fit.penalty).coef, rtol=1e-8)


def test_without_an_intercept_as_glmnet():
    columns = gk.lm("art" + RIGHT, PAPERS).model_matrix().iloc[:, 1:]
    data = columns.set_axis(list("abcdef"), axis=1).assign(y=PAPERS.art)
    path = gk.lasso("y ~ 0 + .", data, penalty=1).path(R["penalties"][::-1])
    assert_allclose(path.coef, R["no_intercept"][::-1], rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", TWEEDIE], ids=str)
@pytest.mark.parametrize("l1_ratio", [1, 0.3, 0])
@pytest.mark.parametrize("shape", [(200, 5, 3), (30, 120, 3), (400, 2, 60)], ids=str)
def test_optimality_when_long_wide_or_with_a_wide_factor(family, l1_ratio, shape):
    data, responses = simulate(*shape)
    y, weights = responses[family], 1 + np.arange(len(data)) % 3
    formula = "y ~ . + x0:g"
    fit = gk.lasso(
        formula, data.assign(y=y), family, penalty=0.01, l1_ratio=l1_ratio, weights=weights
    )
    assert_optimal(fit, y, family, weights=weights)
    if l1_ratio == 1:
        assert fit.rank <= len(data)


@pytest.mark.parametrize("link", ["probit", "cloglog", "cauchit"])
def test_other_links(link):
    data, responses = simulate(500, 5)
    y = responses["binomial"]
    assert_optimal(
        gk.lasso("y ~ .", data.assign(y=y), "binomial", link=link, penalty=0.01),
        y,
        "binomial",
        link,
    )


def test_an_interaction_of_columns_far_from_zero_is_penalised_as_written():
    data, responses = simulate(200, 3)
    y = responses["gaussian"]
    data = data.assign(y=y, x0=data.x0 + 2000, x1=data.x1 + 50)
    assert_optimal(gk.lasso("y ~ x0 * x1 + x0 * g", data, penalty=1e-3), y, tolerance=1e-5)


def test_equal_columns_and_separation_are_no_obstacle():
    data, _ = simulate(60, 3)
    y = 1.0 * (data.x0 > 0).to_numpy()
    fit = gk.lasso("y ~ .", data.assign(y=y, twin=-3 * data.x0), "binomial", penalty=1e-5)
    assert_optimal(fit, y, "binomial")
    with pytest.warns(gk.GlmkitWarning) as caught:
        fit.update("y ~ x0", penalty=0)
    assert gk.SeparationWarning in [warning.category for warning in caught]


@pytest.mark.parametrize(
    ("shape", "family"), [((40, 90, 3), "gaussian"), ((300, 2, 30), "poisson")]
)
def test_held_out_deviance_is_that_of_separate_fits(shape, family):
    data, responses = simulate(*shape)
    data, fold = data.assign(y=responses[family]), np.arange(len(data)) % 2
    fit, total = gk.lasso("y ~ .", data, family, folds=fold), 0
    for k in range(2):
        part = fit.update(penalty=fit.penalty, subset=fold != k)
        held = data[fold == k]
        mu = part.predict(held).to_numpy()
        total += resolve(family).family.unit_deviance(held.y.to_numpy(), mu).sum()
    assert fit.glance()["cv_deviance"][0] == pytest.approx(total / len(data), rel=1e-4)


def test_leaving_each_row_out_needs_no_seed():
    dealt = gk.lasso("mpg ~ wt + hp", CARS[:17], folds=17, seed=5).path()
    assert_allclose(
        dealt, gk.lasso("mpg ~ wt + hp", CARS[:17], folds=np.arange(17)).path(), rtol=1e-7
    )


def test_the_ends_are_glm_ridge_and_the_mean():
    fit = gk.lasso("art" + RIGHT, PAPERS, "poisson", penalty=0, contrasts={"fem": "sum"})
    plain = gk.glm("art" + RIGHT, PAPERS, "poisson", contrasts={"fem": "sum"})
    assert_allclose(fit.coef, plain.coef, rtol=1e-7)
    assert fit.null_deviance == pytest.approx(plain.null_deviance)
    assert_allclose(gk.standardized(fit)["estimate"], gk.standardized(plain)["estimate"], rtol=1e-6)
    squares = gk.lasso("mpg ~ .", CARS, penalty=0.3, l1_ratio=0)
    assert_allclose(squares.coef, gk.ridge("mpg ~ .", CARS, penalty=0.3).coef, rtol=1e-9)
    empty = gk.lasso("mpg ~ .", CARS, penalty=100)
    assert empty.coef.tolist() == [pytest.approx(CARS.mpg.mean()), *[0] * 10]


def test_the_path_goes_on_while_the_held_out_deviance_falls():
    data, responses = simulate(200, 3)
    y = 1e4 * data.x2 + responses["gaussian"]
    assert (gk.lasso("y ~ .", data.assign(y=y)).coef[["x0", "x1"]].abs() > 0.2).all()


def test_the_quick_path_of_many_rows_is_near_the_exact_one():
    data, responses = simulate(10_500, 4)
    y = responses["binomial"]
    fit = gk.lasso("y ~ .", data.assign(y=y), "binomial", folds=2)
    quick = fit.path()
    exact = fit.path(quick.index[::5])
    assert_allclose(quick.standardized[::5], exact.standardized, atol=1e-3)
    assert_allclose(quick["cv_deviance"][::5], exact["cv_deviance"], rtol=1e-4)
    assert_optimal(fit, y, "binomial")


def test_a_held_out_row_with_an_impossible_mean_rules_a_penalty_out():
    x = np.append(np.linspace(0, 1, 29), 3)
    data = {"x": x, "y": np.append(1 / (1.1 - x[:-1]), 9)}
    fit = gk.lasso("y ~ x", data, "gamma", folds=2)
    assert fit.path()["cv_deviance"].iloc[-1] == np.inf
    assert np.isfinite(fit.glance()["cv_deviance"][0])
    assert fit.plot("cv").axes[0].get_ylabel() == "Mean held-out deviance"


def test_rows_that_move_between_passes_are_refused():
    lazy = dd.from_pandas(CARS, npartitions=1).map_partitions(
        lambda part: part.iloc[np.random.default_rng().permutation(len(part))], meta=CARS[:0]
    )
    with pytest.raises(gk.DataError, match="change their order"):
        gk.lasso("mpg ~ wt", lazy)


def test_random_folds_are_even_and_follow_the_seed():
    block = Block(103, (), (), np.zeros(103)).numbered(0)
    first, second = (
        np.array([held for _, held in Folds(10, seed).weights(block, list(range(10)))])
        for seed in (0, 1)
    )
    assert_array_equal(first.sum(axis=0), 1)
    assert set(first.sum(axis=1)) == {10, 11}
    assert (first != second).any()


def test_freq_trials_and_partitions_give_the_fit_of_repeated_rows():
    data = PAPERS[::6].assign(f=lambda d: 1 + np.arange(len(d)) % 9, won=lambda d: d.art > 0)
    options = {"family": "binomial", "folds": 4, "subset": "kid5 < 3"}
    repeated = gk.lasso("won ~ ment + fem", data.loc[data.index.repeat(data.f)], **options)
    counted = gk.lasso("won ~ ment + fem", data, freq="f", **options)
    assert_allclose(counted.path(), repeated.path(), rtol=1e-6)
    trials = counted.update("cbind(won * f, f - won * f) ~ .", freq=None, penalty=counted.penalty)
    assert_allclose(trials.coef, counted.coef, rtol=1e-8)
    for options in {"freq": "f"}, {}, {"folds": "fold"}:
        lazy = gk.lasso("art ~ ment + fem", dd.from_pandas(data, npartitions=3), **options)
        assert_allclose(lazy.path(), gk.lasso("art ~ ment + fem", data, **options).path())
    lazy = counted.update(data=dd.from_pandas(data, npartitions=2), penalty=counted.penalty)
    assert_allclose(lazy.coef, counted.coef, rtol=1e-8)


def test_threads_change_no_digit(monkeypatch):
    data, responses = simulate(70_000, 2)
    fits = []
    for threads in 1, 2:
        monkeypatch.setattr(gk.options, "threads", threads)
        fits.append(gk.lasso("y ~ .", data.assign(y=responses["gaussian"]), folds=3))
    assert_array_equal(fits[0].path(), fits[1].path())


def test_each_penalty_shows_progress_and_can_be_interrupted(monkeypatch):
    def stage(name):
        if name.startswith("penalty 3 "):
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "stage", stage)
    with pytest.raises(KeyboardInterrupt):
        gk.lasso("mpg ~ .", CARS)


def test_a_long_table_leaves_out_its_zeros():
    data, responses = simulate(30, 100, 15)
    fit = gk.lasso("y ~ .", data.assign(y=responses["gaussian"]), penalty=0.2)
    for text in map(str, [fit, fit.summary()]):
        assert f"Not shown: {(fit.coef == 0).sum()} coefficients" in text
        assert all(name in text for name in fit.coef.index[fit.coef != 0])
    assert len(fit.tidy()) == 115


def test_a_constant_column_gets_zero_and_a_warning():
    with pytest.warns(gk.RankWarning, match="'one': constant"):
        fit = gk.lasso("mpg ~ wt + one", CARS.assign(one=0.1))
    assert fit.coef["one"] == 0


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("mpg ~ wt", {"penalty": -1}, "at least 0"),
        ("mpg ~ wt", {"penalty": [1, 2]}, r"lasso\(...\).path"),
        ("mpg ~ wt", {"penalty": "gcv"}, "cv_1se"),
        ("mpg ~ wt", {"l1_ratio": 2}, "from 0 .ridge. to 1"),
        ("mpg ~ wt", {"folds": 1}, "at least 2"),
        ("mpg ~ wt", {"folds": 33}, "more than the 32 rows"),
        ("mpg ~ wt", {"folds": [1, 2]}, "folds has 2 values"),
        ("mpg ~ wt", {"folds": np.ones(32)}, "one value"),
        ("mpg ~ wt", {"seed": -1}, "seed must be"),
        ("mpg ~ 1", {}, "nothing to shrink"),
        ("I(0 * mpg + 0.1) ~ wt", {}, "response constant"),
        ("I(0 * am) ~ wt", {"family": "poisson"}, "response constant"),
        ("(mpg > 33) ~ wt", {"family": "binomial"}, "Outside one fold"),
        ("mpg ~ wt", {"family": "binomial"}, "from 0 to 1"),
        ("carb ~ wt", {"family": "negative_binomial"}, "theta"),
        ("mpg ~ 0 + wt", {"family": "gamma"}, "Keep the intercept"),
        ("mpg ~ wt + I(2 * wt)", {"penalty": 0}, "positive penalty"),
    ],
)
def test_bad_input_gets_its_cause(formula, options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.lasso(formula, CARS, **options)


def test_a_poisson_deviance_keeps_its_digits_at_huge_counts():
    rng = np.random.default_rng(0)
    x = np.linspace(-3, 30, 200)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(x))})
    fit = gk.lasso("y ~ x", data, "poisson", penalty=1)
    with decimal.localcontext(prec=50):
        y, mu = (np.array([decimal.Decimal(float(v)) for v in it]) for it in (data.y, fit.fitted))
        exact = 2 * sum(b - a + (a * (a / b).ln() if a else 0) for a, b in zip(y, mu, strict=True))
    assert fit.deviance == pytest.approx(float(exact), rel=1e-7)
