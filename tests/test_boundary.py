"""Where the user's code meets glmkit: other libraries' habits, tracebacks, NumPy's error state."""

import pickle
import traceback

import numpy as np
import pytest

import glmkit as gk
from glmkit.errors import suggestion

CARS = gk.datasets.load("mtcars")
FIT = gk.glm("am ~ wt + factor(vs)", CARS, "binomial")


@pytest.mark.parametrize(
    ("name", "pointer"),
    [
        ("aov", "anova"),
        ("ols", "gk.lm"),
        ("logit", "binomial"),
        ("TukeyHSD", "gk.pairwise"),
        ("polr", "gk.ordinal"),
        ("multinom", "gk.multinomial"),
        ("zeroinfl", "gk.zero_inflated"),
        ("glmnet", "gk.lasso"),
        ("feols", r"x \| firm"),
        ("mice", "gk.impute"),
        ("emeans", "Did you mean 'emmeans'"),
    ],
)
def test_another_library_s_function_gets_a_pointer(name, pointer):
    with pytest.raises(AttributeError, match=pointer):
        getattr(gk, name)


@pytest.mark.parametrize(
    ("call", "pointer"),
    [
        (lambda: FIT.anova(typ=2), "type=2"),
        (lambda: gk.anova(FIT, typ=2), "type=2"),
        (lambda: FIT.predict(CARS, type="response"), "scale='response'"),
        (lambda: gk.emmeans(FIT, "vs", type="response"), "scale='response'"),
        (lambda: gk.glm("carb ~ wt", CARS, "poisson", exposure="hp"), r"offset\(log"),
        (lambda: gk.lm("mpg ~ wt", CARS, cov_type="HC3"), "with_vcov"),
        (lambda: gk.lm("mpg ~ wt", CARS, cluster="cyl"), r"with_vcov\(cluster"),
        (lambda: gk.lm("mpg ~ wt", CARS, wieghts="hp"), "Did you mean 'weights'"),
    ],
)
def test_another_library_s_argument_gets_a_pointer(call, pointer):
    with pytest.raises(TypeError, match=pointer):
        call()


@pytest.mark.parametrize(
    ("options", "pointer"),
    [
        ({"family": "logit"}, "'binomial'"),
        ({"family": "nb"}, "Use family='negative_binomial'"),
        ({"cov_type": "HC3"}, "with_vcov"),
    ],
)
def test_another_library_s_option_gets_a_pointer(options, pointer):
    with pytest.raises(gk.GlmkitError, match=pointer):
        FIT.update(**options)


def test_only_close_names_are_suggested():
    known = ["none", "sqrt", "SAS", "trunc", "x", "g[T.b]", "weight"]
    assert not any(suggestion(it, known) for it in ["dunnett", "strata", "residuals", "y", ""])
    for typed, meant in [("sqtr", "sqrt"), ("gb", "g[T.b]"), ("weight_kg", "weight")]:
        assert repr(meant) in suggestion(typed, known)


def test_a_traceback_holds_the_user_s_frames_alone():
    with pytest.raises(gk.FormulaError) as caught:
        gk.lm("mpg ~ wtt", CARS)
    assert {frame.filename for frame in traceback.extract_tb(caught.tb)} == {__file__}


def test_a_strict_error_state_neither_stops_a_fit_nor_changes():
    data = {"x": [-900, -1, 0, 1, 2, 3, 900], "y": [0, 0, 1, 0, 1, 1, 1]}
    usual = gk.glm("y ~ x", data, "binomial")
    with np.errstate(all="raise"):
        fit = gk.glm("y ~ x", data, "binomial")
        assert str(fit.summary()) == str(usual.summary())
        assert fit.influence().equals(usual.influence())
        assert set(np.geterr().values()) == {"raise"}


def test_public_functions_pickle():
    assert pickle.loads(pickle.dumps(gk.lm)) is gk.lm
