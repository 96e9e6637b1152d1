"""Everything public, on every kind of fit: it works, or raises a GlmkitError that says why."""

import functools
import inspect
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimator_helpers import simulate
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk
from glmkit.plots.kinds import KINDS as PLOTS

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")

DATA = simulate(45).assign(count=lambda d: (d.y - d.y.min()).round(), won=lambda d: d.y > 103)
FORMULA = "y ~ x + z + g"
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


def from_sums():
    x = gk.lm(FORMULA, DATA).model_matrix()
    return gk.lm_from_crossproducts(x.T @ x, x.T @ DATA.y, DATA.y @ DATA.y, len(x))


MAKERS = {
    **{name: functools.partial(LINEAR[name], FORMULA, DATA) for name in LINEAR if name != "mm"},
    "constrained": lambda: gk.lm(FORMULA, DATA, constraints="g[T.b] = g[T.c]"),
    "sandwich": lambda: gk.rlm(FORMULA, DATA).with_vcov("HC1"),
    "sums": from_sums,
    "binomial": lambda: gk.glm("won ~ x + z + g", DATA, "binomial"),
    "quasipoisson": lambda: gk.glm("count ~ x + z + g", DATA, "quasipoisson"),
}

# The arguments to try, for what needs some or has options that take another path.
METHOD_CALLS = {
    "anova": [{}, {"type": 2, "test": "all"}, {"type": 3}, {"type": "overall"}],
    "confint": [{}, {"adjust": "scheffe"}],
    "estimate": [{"L": "x - z"}],
    "linear_hypothesis": [{"A": "z = 0", "test": t} for t in ("F", "lr", "wald", "score")],
    "mse": [{"beta": [2, 0, 0, 0], "sigma": 1}],
    "plot": [],
    "predict": [{}, *({"newdata": DATA[:3], "interval": i} for i in ("confidence", "prediction"))],
    "residuals": [{"type": t} for t in (None, "pearson", "deviance", "working", "quantile")],
    "update": [{"formula": ". ~ . - z"}, {"data": DATA[5:]}],
    "with_vcov": [{}, {"cluster": "f"}, {"type": "HAC"}, {"type": "classical"}],
}
FUNCTION_ARGUMENTS = {"factor": "g", "terms": ["z"], "A": "z = 0"}
FUNCTIONS = [
    name
    for name in gk.__all__
    if inspect.isfunction(getattr(gk, name))
    and next(iter(inspect.signature(getattr(gk, name)).parameters), "") in ("fit", "fits")
]
# What no fit with rows may refuse.
ALWAYS = {"coef", "se", "vcov", "fitted", "summary", "tidy", "glance", "augment", "update"}
each_fit = pytest.mark.parametrize("kind", MAKERS)
each_estimator = pytest.mark.parametrize("fitter", LINEAR.values(), ids=LINEAR)


@functools.cache
def fit_of(kind):
    return MAKERS[kind]()


def answers(ask, *arguments, **options):
    """Whether a call gives something printable. A refusal must explain itself."""
    try:
        result = ask(*arguments, **options)
    except gk.GlmkitError as error:
        result = error
    if isinstance(result, gk.GlmkitError):
        assert len(str(result).split()) >= 8, str(result)
        return False
    assert result is not None
    assert repr(result)
    if isinstance(result, gk.Table | gk.Summary):
        assert all([result.to_markdown(), result.to_html(), result.to_latex()])
    return True


@each_fit
def test_every_attribute_and_method(kind):
    fit = fit_of(kind)
    for name in [name for name in dir(fit) if not name.startswith("_")]:
        if callable(getattr(type(fit), name)):
            calls = METHOD_CALLS.get(name, [{}])
            worked = [answers(getattr(fit, name), **options) for options in calls]
        else:
            worked = [answers(getattr, fit, name)]
        assert all(worked) or name not in ALWAYS or kind == "sums", name


@each_fit
def test_every_function_of_fits(kind):
    worked = []
    for name in FUNCTIONS:
        function = getattr(gk, name)
        _, *rest = inspect.signature(function).parameters.values()
        needed = [p.name for p in rest if p.default is p.empty and p.kind != p.VAR_KEYWORD]
        worked.append(answers(function, fit_of(kind), **{k: FUNCTION_ARGUMENTS[k] for k in needed}))
    assert any(worked)


@each_fit
def test_every_plot(kind):
    ax = plt.subplots()[1]
    worked = [answers(fit_of(kind).plot, name, ax=ax) for name in PLOTS if name != "diagnostics"]
    plt.close("all")
    assert any(worked)


@each_fit
def test_every_pair_of_fits(kind):
    for other in MAKERS:
        compared = answers(gk.anova, fit_of(kind), fit_of(other))
        assert not compared or type(fit_of(kind)) is type(fit_of(other))


@each_fit
def test_pickling(kind):
    fit = fit_of(kind)
    summary = str(fit.summary())
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == summary
    if kind != "sums":
        pd.testing.assert_series_equal(copy.predict(DATA), fit.predict(DATA))


def numbers(fit):
    return np.hstack([fit.coef.dropna(), fit.se[fit.coef.notna()], fit.deviance, fit.df_resid])


@each_estimator
def test_freq_repeats_rows(fitter):
    repeated = fitter(FORMULA, DATA.loc[DATA.index.repeat(DATA.f)], weights="w")
    assert_allclose(numbers(fitter(FORMULA, DATA, weights="w", freq="f")), numbers(repeated), 1e-5)


@each_estimator
def test_offsets_and_dropped_rows(fitter):
    gaps = DATA.assign(x=DATA.x.mask(DATA.index == 0), w=DATA.w.mask(DATA.index == 1, 0))
    fit = fitter(FORMULA, gaps, offset="f", weights="w")
    plain = fitter("I(y - f) ~ x + z + g", DATA[2:], weights="w")
    assert_allclose(numbers(fit), numbers(plain), rtol=1e-5)
    pd.testing.assert_series_equal(fit.fitted, plain.fitted + DATA.f[2:], check_names=False)
    with pytest.raises(gk.DataError, match="x"):
        fitter(FORMULA, gaps, missing="raise")


@each_estimator
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_origins_do_not_matter(fitter, unit):
    moved = fitter("y ~ x + z", DATA.assign(y=(DATA.y + 1e6) * unit, x=DATA.x + 1e6))
    plain = fitter("y ~ x + z", DATA)
    assert_allclose(moved.tidy().iloc[1:, :2] / unit, plain.tidy().iloc[1:, :2], rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in LINEAR if name != "ridge"])
def test_an_aliased_column_changes_nothing(name):
    with pytest.warns(gk.RankWarning):
        fit = LINEAR[name]("y ~ x + I(3 * x) + z", DATA)
    assert list(fit.coef.isna()) == [False, False, True, False]
    assert_allclose(numbers(fit), numbers(LINEAR[name]("y ~ x + z", DATA)), rtol=1e-5)
    for ask in fit.summary, fit.anova, fit.confint, fit.with_vcov:
        answers(ask)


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
        answers(lambda: fitter(formula, DATA[:rows]).summary())
