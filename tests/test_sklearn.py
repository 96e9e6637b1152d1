"""The scikit-learn estimators, in its tools and under its own checks."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from contract_calls import DATA
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import (
    GridSearchCV,
    PredefinedSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import glmkit as gk
from glmkit.sklearn import FormulaClassifier, FormulaRegressor

X, Y = DATA[["x", "z", "g"]], DATA.y
FOLDS = DATA.index // 3 % 3
ESTIMATORS = [
    FormulaRegressor("."),
    FormulaClassifier("."),
    FormulaClassifier(".", "multinomial"),
]


# Older releases of scikit-learn give pytest a generator, which it no longer takes.
CHECKS = parametrize_with_checks(ESTIMATORS).mark


@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
@pytest.mark.parametrize("model", FormulaRegressor._models)
def test_a_regressor_predicts_as_its_function_does(model):
    right = "a + b * z" if model == "nls" else "x + z"
    options = {"nls": {"start": {"a": 0, "b": 0}}, "mle": {"errors": stats.logistic()}}.get(
        model, {}
    )
    estimator = FormulaRegressor(right, model, options).fit(X, DATA.visits)
    expected = getattr(gk, model)(f"visits ~ {right}", DATA, **options)
    assert_allclose(estimator.predict(X), expected.predict(DATA))
    assert estimator.fit_.formula == expected.formula


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_pipelines_with_weights_match_scikit_learn(output):
    def fit(last, y):
        pipeline = make_pipeline(StandardScaler().set_output(transform=output), last)
        return pipeline.fit(X[["x", "z"]], y, **{f"{pipeline.steps[-1][0]}__sample_weight": DATA.w})

    new, won = X[["x", "z"]], DATA.won.map({True: "win", False: "loss"})
    assert_allclose(
        fit(FormulaRegressor("."), Y).predict(new), fit(LinearRegression(), Y).predict(new)
    )
    # scikit-learn 1.10 has alpha in place of C.
    unpenalised = {"alpha": 1e-12} if hasattr(LogisticRegression(), "alpha") else {"C": 1e12}
    ours = fit(FormulaClassifier("."), won)
    theirs = fit(LogisticRegression(**unpenalised, tol=1e-10), won)
    assert_allclose(ours.predict_proba(new), theirs.predict_proba(new), atol=1e-6)
    assert ours.predict(new).tolist() == theirs.predict(new).tolist()


def test_a_search_scores_as_cross_validate_does():
    def bend(x):  # Found where the search is run.
        return (x - 50) ** 2

    formulas = ["z", "ns(x, 2) + g", "x + bend(x)"]
    search = GridSearchCV(
        FormulaRegressor("1"),
        {"formula": formulas},
        scoring="neg_mean_squared_error",
        cv=PredefinedSplit(FOLDS),
    ).fit(X, Y)
    for formula, score in zip(formulas, search.cv_results_["mean_test_score"], strict=True):
        expected = gk.cross_validate(gk.lm(f"y ~ {formula}", DATA), FOLDS)
        assert -score == pytest.approx(expected["deviance"].mean())
    areas = cross_val_score(
        FormulaClassifier("x"), X, DATA.won, scoring="roc_auc", cv=PredefinedSplit(FOLDS)
    )
    assert_allclose(areas, gk.cross_validate(gk.glm("won ~ x", DATA, "binomial"), FOLDS)["auc"])


def test_y_goes_by_position_and_hides_no_column():
    frame = X.rename(columns={"z": "y"})
    estimator = FormulaRegressor("x + y").fit(frame, Y.set_axis(Y.index[::-1]))
    assert_allclose(estimator.fit_.coef, gk.lm("y ~ x + z", DATA).coef)
    assert list(frame) == ["x", "y", "g"]
    assert_allclose(estimator.predict(pl.from_pandas(frame[["y", "x"]])), estimator.fit_.fitted)
    with pytest.raises(NotFittedError):
        clone(estimator).predict(frame)


def test_the_formula_cannot_read_the_response():
    with pytest.raises(gk.GlmkitError, match="no column 'y'"):
        FormulaRegressor("x + lag(y)").fit(X, Y)


def test_classes_may_be_digits_as_text():
    found = FormulaClassifier("x", "multinomial").fit(X, (DATA.grade * 5).astype(str))
    expected = gk.multinomial("I(grade * 5) ~ x", DATA).fitted
    assert_allclose(found.predict_proba(X), expected[found.classes_.astype(int)], rtol=1e-6)


def test_ordered_classes_keep_their_order_in_the_fit():
    grade = pd.Series(pd.Categorical.from_codes(DATA.grade, ["low", "mid", "high"], ordered=True))
    estimator = FormulaClassifier("x", "ordinal").fit(X, grade)
    expected = gk.ordinal("grade ~ x", DATA.assign(grade=grade))
    assert estimator.classes_.tolist() == ["high", "low", "mid"]
    assert_allclose(estimator.predict_proba(X), expected.fitted[estimator.classes_])
    assert estimator.predict(X).tolist() == expected.classify().tolist()
    enum = pl.Series(grade.tolist(), dtype=pl.Enum(["low", "mid", "high"]))
    assert_allclose(clone(estimator).fit(X, enum).fit_.coef, expected.coef)


def test_a_search_over_one_option_is_shown_the_way():
    search = GridSearchCV(FormulaRegressor("x", "lasso"), {"options__penalty": [0.1, 1]})
    with pytest.raises(gk.GlmkitError, match="'penalty': it"):
        search.fit(X, Y)


def test_classes_that_scikit_learn_renumbers_get_a_warning():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=300)})
    grade = pd.cut(
        2 * rows.x + rng.logistic(size=300), [-99, -1, 1, 99], labels=["lo", "mid", "hi"]
    )
    estimator = FormulaClassifier("x", "ordinal")
    with pytest.warns(gk.GlmkitWarning, match="class 2 clearly below those of class 1"):
        cross_val_predict(estimator, rows, grade, method="predict_proba", cv=2)
    cross_val_predict(estimator, rows, grade.cat.codes, method="predict_proba", cv=2)


@pytest.mark.parametrize("model", ["glm", "lasso", "bayes"])
def test_two_classes_model_the_second(model):
    estimator = FormulaClassifier("x", model).fit(X, np.where(DATA.won, 7, 3))
    expected = getattr(gk, model)("won ~ x", DATA, "binomial").fitted
    assert_allclose(estimator.predict_proba(X)[:, 1], expected)
    assert_allclose(estimator.predict(pd.DataFrame({"x": [40, np.nan, 60]})), [3, np.nan, 7])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (FormulaRegressor("y ~ x"), "right side"),
        (FormulaRegressor("x", "ols"), "choices"),
        (FormulaRegressor("x", options={"family": "poisson"}), "option='family'"),
        (FormulaRegressor("x", "rq", {"tau": [0.43, 0.57]}), "one value"),
        (FormulaClassifier("x", options={"family": "poisson"}), "binomial"),
    ],
)
def test_bad_parameters(estimator, message):
    with pytest.raises(gk.GlmkitError, match=message):
        estimator.fit(X, Y if isinstance(estimator, FormulaRegressor) else DATA.won)


def test_glmkit_itself_does_not_need_scikit_learn():
    script = "import sys; sys.modules['sklearn'] = None; import glmkit; import glmkit.sklearn"
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert "pip install 'glmkit[sklearn]'" in run.stderr.splitlines()[-1]
