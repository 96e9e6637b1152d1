"""What every estimator of a linear mean must do with awkward designs."""

import functools
import warnings

import numpy as np
import pytest
from contract_calls import DATA, outcome
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")

LINEAR = {
    "lm": gk.lm,
    "ridge": functools.partial(gk.ridge, penalty="loocv"),
    "rlm": gk.rlm,
    "mm": functools.partial(gk.rlm, method="mm"),
    "rq": functools.partial(gk.rq, tau=0.43),
    "mle": functools.partial(gk.mle, errors=stats.logistic()),
    "laplace": functools.partial(gk.mle, errors=stats.laplace_asymmetric(1.1)),
    "uniform": functools.partial(gk.mle, errors=stats.uniform(-1, 2)),
}


each_estimator = pytest.mark.parametrize("fitter", LINEAR.values(), ids=LINEAR)


def numbers(fit):
    return np.hstack([fit.coef.dropna(), fit.se[fit.coef.notna()], fit.deviance, fit.df_resid])


@pytest.mark.parametrize("name", [name for name in LINEAR if name != "ridge"])
def test_an_aliased_column_changes_nothing(name):
    with pytest.warns(gk.RankWarning):
        fit = LINEAR[name]("y ~ x + I(3 * x) + z", DATA)
    assert list(fit.coef.isna()) == [False, False, True, False]
    assert_allclose(numbers(fit), numbers(LINEAR[name]("y ~ x + z", DATA)), rtol=1e-5)
    for ask in fit.summary, fit.anova, fit.confint, fit.with_vcov:
        outcome(ask)


@each_estimator
@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("y ~ 1", 45), ("y ~ 0", 45), ("y ~ 0 + g", 45), ("y ~ 0 + z", 45), ("y ~ x", 1),
        ("y ~ x", 2), ("y ~ x", 3), ("y ~ x * z * g", 5), ("I(0 * y) ~ x", 45), ("f ~ g", 45),
        ("won ~ x", 45), ("g ~ x", 45),
    ],
)  # fmt: skip
def test_degenerate_models(fitter, formula, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        outcome(lambda: fitter(formula, DATA[:rows]).summary())
