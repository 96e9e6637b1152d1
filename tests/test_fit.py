import contextlib
import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from core_cases import DATA, close, quietly

import glmkit as gk

MAKERS = {
    "lm": lambda data: gk.lm("y ~ a * x + poly(z, 2)", data, weights="w"),
    "binomial": lambda data: gk.glm("b ~ a * x", data, "binomial"),
    "theta": lambda data: gk.glm("spread ~ x", data, "negative_binomial", offset="log(t)"),
    "firth": lambda data: gk.glm("yes ~ x + a", data, "binomial", firth=True),
    "robust": lambda data: gk.glm("amount ~ x + a", data, "gamma").with_vcov(cluster="id"),
}
each_kind = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def test_update_changes_only_what_is_named():
    fit = gk.glm("count ~ x + z", DATA, "poisson", "sqrt", weights="w")
    for changed, expected in [
        (
            fit.update(". ~ . - z + a"),
            gk.glm("count ~ x + a", DATA, "poisson", "sqrt", weights="w"),
        ),
        (fit.update("m ~ .", weights=None), gk.glm("m ~ x + z", DATA, "poisson", "sqrt")),
        (fit.update(data=DATA[9:]), gk.glm(fit.formula, DATA[9:], "poisson", "sqrt", weights="w")),
    ]:
        assert changed.formula == expected.formula
        close(changed.tidy(), expected.tidy())
    with pytest.raises(gk.GlmkitError, match="'weights'"):
        fit.update(weight="w")
    with pytest.raises(gk.FormulaError, match="text"):
        fit.update(DATA)


@each_kind
def test_a_fit_never_changes(make):
    data = DATA.copy()
    fit = make(data)
    before = str(fit.summary()), fit.predict(), fit.update().coef
    data.loc[:, ["x", "y", "w", "t", "amount"]] = 1.0
    for values in (fit.coef, fit.se, fit.vcov, fit.fitted, fit.tidy(), fit.model_matrix()):
        values.iloc[0] = 0.0
        values.index.name = "edited"
    assert str(fit.summary()) == before[0]
    assert fit.coef.index.name is fit.fitted.index.name is None
    close(fit.predict(), before[1], rtol=0, atol=0)
    close(fit.update().coef, before[2], rtol=0, atol=0)
    with pytest.raises(AttributeError):
        fit.coef = 0


def test_fits_unpickle_in_a_fresh_process():
    fits = [make(DATA) for make in MAKERS.values()]
    report = "[(str(f.summary()), str(f.anova(3)), list(f.predict(new))) for f in fits]"
    expected = eval(report, {"fits": fits, "new": DATA[:3]})
    script = (
        "import pickle, sys; fits, new = pickle.load(sys.stdin.buffer); "
        f"pickle.dump({report}, sys.stdout.buffer)"
    )
    command, given = [sys.executable, "-c", script], pickle.dumps((fits, DATA[:3]))
    done = subprocess.run(command, input=given, capture_output=True, check=True)
    assert pickle.loads(done.stdout) == expected
    close(copy.deepcopy(fits[0]).coef, fits[0].coef)


@each_kind
def test_tidy_glance_and_augment(make):
    data = DATA.assign(x=DATA.x.where(DATA.index != 3)).set_axis(DATA.index // 2)
    fit = make(data)
    tidy, glance, rows = fit.tidy(), fit.glance(), fit.augment()
    assert type(tidy) is type(glance) is type(rows) is pd.DataFrame
    assert list(tidy) == ["estimate", "se", "statistic", "p_value", "lower", "upper"]
    close(tidy[["estimate", "lower", "upper"]], fit.confint())
    close(glance[["nobs", "aic", "deviance"]], [[len(DATA) - 1, fit.aic, fit.deviance]])
    pd.testing.assert_frame_equal(rows[list(data)], data.dropna())
    close(rows.iloc[:, data.shape[1] :], np.c_[fit.fitted, fit.residuals(), fit.influence()])
    assert "1 dropped" in str(fit.summary())


def test_augment_keeps_a_column_of_the_same_name():
    fit = gk.lm("y ~ fitted", DATA.rename(columns={"x": "fitted"}))
    close(fit.augment()[["fitted", "fitted_"]], np.c_[DATA.x, fit.fitted])


@pytest.mark.parametrize("bad", ["nope", -1, 2.5, [1], {}, np.ones(2)], ids=repr)
def test_a_bad_option_is_a_glmkit_error(bad):
    fit = gk.glm("yes ~ x", DATA, "binomial")
    calls = {
        fit.update: "family link algorithm max_iter tol firth missing constraints",
        gk.lm("y ~ x", DATA).update: "method",
        fit.anova: "type test",
        fit.confint: "level method exponentiate adjust",
        fit.predict: "interval level scale simultaneous method unseen",
        fit.classify: "threshold",
        fit.residuals: "type",
        fit.tidy: "level",
        fit.with_vcov: "type lags",
        lambda **options: fit.estimate("x", **options): "level alternative",
    }
    for call, names in calls.items():
        for name in names.split():
            with pytest.raises(gk.GlmkitError):
                call(**{name: bad})


def reports(fit):
    """Everything printable that a fit offers. Only a GlmkitError may stand in for an answer."""
    asks = [
        lambda: fit,
        fit.summary,
        fit.influence,
        lambda: fit.confint(method="profile", adjust="scheffe"),
        lambda: fit.predict(interval="confidence", simultaneous=True),
        lambda: fit.predict(interval="prediction"),
        lambda: fit.linear_hypothesis(np.ones(len(fit.coef)), 1, test="all"),
        lambda: fit.estimate(np.ones(len(fit.coef))),
        lambda: gk.anova(fit, fit),
        lambda: fit.with_vcov("HC0").summary(),
        *(lambda kind=kind: fit.anova(kind) for kind in (1, 2, 3, "overall")),
    ]
    for ask in asks:
        with contextlib.suppress(gk.GlmkitError):
            yield str(ask())


@each_kind
def test_everything_prints_within_80_columns(make):
    texts = list(reports(make(DATA)))
    assert len(texts) >= 12
    assert max(len(line) for text in texts for line in text.splitlines()) <= 80


@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
@pytest.mark.parametrize("family", [None, "poisson", "gamma"])
@pytest.mark.parametrize(
    ("formula", "size"),
    [("m ~ 0 + offset(t)", 9), ("m ~ x + z", 2), ("m ~ 1", 1), ("I(0 * m + 2) ~ x", 9)],
)
def test_degenerate_fits_answer_or_refuse(family, formula, size):
    fit = gk.glm(formula, DATA[:size], family) if family else gk.lm(formula, DATA[:size])
    assert len(list(reports(fit))) >= 9
    assert len(fit.augment()) == fit.glance()["nobs"].item() == size


def test_a_thousand_coefficients_print_briefly():
    rng = np.random.default_rng(0)
    fit = gk.lm("y ~ C(g)", {"g": np.arange(3000) % 1000, "y": rng.normal(size=3000)})
    for text in map(str, (fit, fit.summary(), fit.confint())):
        assert len(text.splitlines()) < 90
        assert "C(g) (999 rows)" in text


def test_warnings_point_at_the_users_line_and_return_in_the_summary():
    aliased = quietly(gk.lm, "y ~ a * e", DATA)
    for call in (
        lambda: DATA.pipe(gk.lm, "y ~ x + z + xz"),
        lambda: gk.glm("yes ~ x", DATA, "binomial", max_iter=1),
        lambda: gk.glm("y ~ x", DATA).update(family="poisson"),
        lambda: gk.lm("y ~ x", DATA).with_vcov(cluster="b"),
        lambda: aliased.predict({"a": "q", "e": "l"}),
    ):
        with pytest.warns(gk.GlmkitWarning) as caught:
            result = call()
        (warning,) = caught
        assert (warning.filename, warning.lineno) == (__file__, call.__code__.co_firstlineno)
        if isinstance(result, gk.Fit):
            assert str(warning.message) in " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    ("name", "hint"), [("params", "it is .coef"), ("fit", "already fitted"), ("zzz", "attribute")]
)
def test_another_library_s_attribute_gets_a_pointer(name, hint):
    with pytest.raises(AttributeError, match=hint):
        getattr(gk.lm("dist ~ speed", gk.datasets.load("cars")), name)
