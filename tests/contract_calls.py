"""The columns of the contract table: everything that can be asked of a fit, by name."""

import operator
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from estimator_helpers import simulate

import glmkit as gk

DATA = simulate(45).assign(count=lambda d: (d.y - d.y.min()).round(), won=lambda d: d.y > 103)
DATA["grade"] = (DATA.y > 101.5).astype(int) + (DATA.y > 104)
DATA["visits"] = (DATA["count"] * DATA.f // 3).where(DATA.index % 4 > 0, 0)
NEW = DATA[:3]


def slope(fit):
    """The name of a coefficient of z, however the kind of fit spells it."""
    names = list(fit.coef.index)
    return next((name for name in names if name.split("~")[-1] == "z"), names[-1])


def without_z(fit):
    is_arithmetic = isinstance(fit, gk.NonlinearFit)
    return fit.update(fit.formula.replace(" + c * z", "") if is_arithmetic else ". ~ . - z")


def null(fit):
    return {slope(fit): 1}


def reloaded(fit, **options):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.json"))
        return gk.load(Path(folder, "fit.json"), **options)


def plot(kind, **options):
    def draw(fit):
        try:
            chosen = {"terms": slope(fit)} if kind in ("partial", "added") else {}
            return fit.plot(kind, ax=plt.subplots()[1], **options, **chosen)
        finally:
            plt.close("all")

    return draw


ATTRIBUTES = [
    "formula",
    "coef",
    "se",
    "vcov",
    "fitted",
    "nobs",
    "rank",
    "df_resid",
    "deviance",
    "loglik",
    "aic",
    "bic",
]
METHODS = ["summary", "tidy", "glance", "augment", "model_matrix", "influence", "classify"]
METHODS += ["hat_matrix"]
FUNCTIONS = [
    "box_cox",
    "breusch_godfrey",
    "breusch_pagan",
    "calibration",
    "collinearity",
    "compare",
    "confidence_region",
    "dfbetas",
    "drop1",
    "durbin_watson",
    "effect_sizes",
    "goodness_of_fit",
    "hosmer_lemeshow",
    "marginal_effects",
    "outlier_test",
    "overdispersion_test",
    "reset_test",
    "roc",
    "standardized",
    "step",
    "vif",
]
PLOTS = [
    "residuals",
    "qq",
    "pp",
    "scale_location",
    "leverage",
    "observed",
    "partial",
    "added",
    "fit",
    "means",
    "coefficients",
    "ellipse",
    "calibration",
    "convergence",
    "trace",
    "path",
    "cv",
    "probabilities",
    "counts",
]

# A name is that of a member or a function; after a colon comes the option that is tried.
CALLS = {
    **{name: operator.attrgetter(name) for name in ATTRIBUTES},
    **{name: operator.methodcaller(name) for name in METHODS},
    **{name: getattr(gk, name) for name in FUNCTIONS},
    **{f"plot:{kind}": plot(kind) for kind in PLOTS},
    "plot:posterior": lambda fit: plot("posterior", terms=slope(fit))(fit),
    "anova:1": lambda fit: fit.anova(),
    "anova:2": lambda fit: fit.anova(2, "all"),
    "anova:3": lambda fit: fit.anova(3),
    "anova:overall": lambda fit: fit.anova("overall"),
    "anova:nested": lambda fit: gk.anova(without_z(fit), fit),
    "confint:wald": lambda fit: fit.confint(adjust=None if hasattr(fit, "draws") else "scheffe"),
    "confint:profile": lambda fit: fit.confint(method="profile"),
    "estimate": lambda fit: fit.estimate(null(fit)),
    "linear_hypothesis:F": lambda fit: fit.linear_hypothesis(null(fit), test="F"),
    "linear_hypothesis:wald": lambda fit: fit.linear_hypothesis(null(fit), test="wald"),
    "linear_hypothesis:lr": lambda fit: fit.linear_hypothesis(null(fit), test="lr"),
    "linear_hypothesis:score": lambda fit: fit.linear_hypothesis(null(fit), test="score"),
    "predict:fitted": lambda fit: fit.predict(),
    "predict:new": lambda fit: fit.predict(new_rows(fit)),
    "predict:confidence": lambda fit: fit.predict(new_rows(fit), interval="confidence"),
    "predict:prediction": lambda fit: fit.predict(new_rows(fit), interval="prediction"),
    "residuals:default": lambda fit: fit.residuals(),
    "residuals:pearson": lambda fit: fit.residuals("pearson"),
    "residuals:deviance": lambda fit: fit.residuals("deviance"),
    "residuals:working": lambda fit: fit.residuals("working"),
    "residuals:quantile": lambda fit: fit.residuals("quantile"),
    "update:formula": without_z,
    "update:data": lambda fit: fit.update(data=DATA[5:]),
    "with_vcov:HC1": lambda fit: fit.with_vcov("HC1"),
    "with_vcov:HC3": lambda fit: fit.with_vcov(),
    "with_vcov:cluster": lambda fit: fit.with_vcov(cluster="f"),
    "with_vcov:HAC": lambda fit: fit.with_vcov("HAC"),
    "cross_validate": lambda fit: gk.cross_validate(fit, 3),
    "bootstrap": lambda fit: gk.bootstrap(fit, replicates=12, cluster=DATA.index % 11),
    "add1": lambda fit: gk.add1(fit, "I(x^2)"),
    "compare:ratios": lambda fit: gk.compare(fit, exponentiate=True, keep=slope(fit)),
    "summary:ratios": lambda fit: fit.summary(exponentiate=True),
    "marginal_effects:by": lambda fit: gk.marginal_effects(fit, "z", by="g", at={"x": DATA.x[:2]}),
    "pairwise:dunnett": lambda fit: gk.pairwise(fit, "g", ref="b", adjust="dunnett"),
    "emmeans": lambda fit: gk.emmeans(fit, "g"),
    "pairwise": lambda fit: gk.pairwise(fit, "g"),
    "reduction": lambda fit: gk.reduction(fit, "z"),
    "reduction_table": lambda fit: gk.reduction_table(fit, "z = 0"),
    "save": reloaded,
    "pool": lambda fit: gk.pool([fit, fit]),
    "var_test": lambda fit: gk.var_test(fit, fit),
}


def new_rows(fit):
    """Three rows, with the indicators that a fit from sums needs as columns."""
    return NEW.assign(**{f"g[T.{level}]": 1.0 * (NEW.g == level) for level in "bc"})


def outcome(ask, *arguments):
    """'works' for a printable result, and 'refuses' for a GlmkitError that explains itself."""
    try:
        result = ask(*arguments)
    except gk.GlmkitError as error:
        result = error
    if isinstance(result, gk.GlmkitError):
        assert len(str(result).split()) >= 8, str(result)
        return "refuses"
    assert result is not None
    assert repr(result)
    if isinstance(result, gk.Table | gk.Summary):
        assert all([result.to_markdown(), result.to_html(), result.to_latex()])
    return "works"
