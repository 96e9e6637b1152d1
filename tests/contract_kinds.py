"""The rows of the contract table: each kind of fit, and the calls that it refuses.

Every call of `contract_calls.CALLS` that a row doesn't list must work. A name without its colon
stands for all its options. Every row must also have the properties in `test_properties.py`.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from contract_calls import DATA
from scipy import stats

import glmkit as gk

FORMULA = "y ~ x + z + g"
# Calls that every fit refuses but those of these functions.
SPECIAL = {
    "plot:probabilities": (gk.multinomial, gk.ordinal),
    "plot:counts": (gk.zero_inflated, gk.hurdle),
    "plot:posterior": (gk.bayes,),
    "plot:path": (gk.lasso,),
    "plot:cv": (gk.lasso,),
}


@dataclass(frozen=True)
class Kind:
    """`fitter(formula, data, **options)` makes the fit.

    Attributes:
        varies_with: The changes to the data that rightly give another model, of "shift:x",
            "scale:x", "shift:y", "scale:y", "order", "labels" and "freq".
        tolerance: How closely two fits of the same model agree, if it is solved less exactly.
    """

    fitter: Callable
    refuses: str
    formula: str = FORMULA
    options: dict = field(default_factory=dict)
    varies_with: str = ""
    tolerance: float = 1e-5

    def fit(self, data=DATA, formula=None, **options):
        return self.fitter(formula or self.formula, data, **{**self.options, **options})

    def expects(self, call):
        is_listed = {call, call.partition(":")[0]} & set(self.refuses.split())
        is_listed = is_listed or (call in SPECIAL and self.fitter not in SPECIAL[call])
        return "refuses" if is_listed else "works"

    def follows(self, change):
        return not {change, change.partition(":")[0]} & set(self.varies_with.split())

    def takes(self, argument):
        return argument in inspect.signature(self.fitter).parameters


def from_sums(formula, data):
    x, y = gk.lm(formula, data).model_matrix(), np.asarray(data["y"])
    return gk.lm_from_crossproducts(x.T @ x, x.T @ y, y @ y, len(x))


@functools.wraps(gk.rlm)
def with_sandwich(formula, data, **options):
    return gk.rlm(formula, data, **options).with_vcov("HC1")


def pooled(formula, data, **options):
    """Fits to three versions of the data, which stand in for imputations."""
    data = pd.DataFrame(
        {name: np.asarray(data[name]) for name in DATA}, getattr(data, "index", None)
    )
    versions = [data.assign(z=data.z + k * data.z.std() * (data.f - 2) / 10) for k in range(3)]
    return gk.pool([gk.lm(formula, version, **options) for version in versions])


# Calls that go together, named for what a fit needs to answer them.
PROBABILITIES = " classify hosmer_lemeshow roc "
COUNTS = " overdispersion_test "
FIXED_DISPERSION = " goodness_of_fit "
ITERATIONS = " plot:convergence "
GLM = PROBABILITIES + COUNTS + FIXED_DISPERSION + ITERATIONS
PENALTY = " plot:trace "
SQUARES = " reduction reduction_table "
AUXILIARY = " box_cox breusch_godfrey reset_test "
LEAST_SQUARES = SQUARES + AUXILIARY + " breusch_pagan durbin_watson var_test effect_sizes "
EVERY_COLUMN = " hat_matrix breusch_pagan breusch_godfrey durbin_watson standardized "
LIKELIHOOD = " loglik aic bic step "
INFLUENCE = " influence hat_matrix dfbetas outlier_test plot:leverage "
DISTRIBUTION = " predict:prediction residuals:quantile "
REFITS = " confint:profile linear_hypothesis:lr linear_hypothesis:score "
TESTS = """
    anova confint estimate linear_hypothesis confidence_region add1 drop1 emmeans pairwise
    marginal_effects plot:ellipse predict:confidence pool
"""
ROWS = """
    fitted augment model_matrix residuals update with_vcov step predict:fitted anova:nested
    breusch_pagan durbin_watson calibration emmeans pairwise marginal_effects plot:residuals plot:qq
    plot:pp plot:scale_location plot:observed plot:fit plot:means plot:calibration plot:partial
    plot:added add1 box_cox breusch_godfrey reset_test cross_validate bootstrap
"""
OTHER_LOSS = GLM + LEAST_SQUARES + INFLUENCE + "plot:added "
M_ESTIMATE = OTHER_LOSS + PENALTY + LIKELIHOOD + DISTRIBUTION + REFITS
DENSITY = OTHER_LOSS + PENALTY + "with_vcov residuals:deviance"
POSTERIOR = (
    OTHER_LOSS
    + PENALTY
    + LIKELIHOOD
    + "anova confint:profile linear_hypothesis confidence_region drop1 plot:ellipse with_vcov "
    + "add1 pairwise:dunnett pool "
)
MULTIPART = OTHER_LOSS + PENALTY + " vif collinearity standardized residuals:working plot:partial "
ONE_MEAN = (
    "predict:prediction calibration plot:calibration plot:observed plot:pp plot:scale_location "
)
CLASSES = MULTIPART.replace(" classify ", " ") + ONE_MEAN
ZEROS = MULTIPART + "residuals:deviance"
LASSO = OTHER_LOSS + PENALTY + LIKELIHOOD + DISTRIBUTION + TESTS + "with_vcov se vcov "
glm = functools.partial(Kind, gk.glm)

KINDS = {
    "lm": Kind(gk.lm, GLM + PENALTY),
    "constrained": Kind(
        gk.lm,
        GLM
        + PENALTY
        + SQUARES
        + AUXILIARY
        + "anova:1 anova:2 anova:3 anova:overall drop1 step vif collinearity "
        + "add1 effect_sizes plot:added",
        options={"constraints": "g[T.b] = g[T.c]"},
        varies_with="labels",
    ),
    "sums": Kind(
        from_sums, GLM + PENALTY + INFLUENCE + ROWS + "formula", varies_with="shift labels"
    ),
    "gaussian": glm(PROBABILITIES + COUNTS + FIXED_DISPERSION + PENALTY + SQUARES),
    "gamma": glm(
        PROBABILITIES + COUNTS + FIXED_DISPERSION + PENALTY + LEAST_SQUARES,
        options={"family": "gamma", "link": "log"},
        varies_with="shift:y",
    ),
    "binomial": glm(COUNTS + PENALTY + LEAST_SQUARES, "won ~ x + z + g", {"family": "binomial"}),
    "firth": glm(
        COUNTS + PENALTY + LEAST_SQUARES + "step add1",
        "won ~ x + z + g",
        {"family": "binomial", "firth": True},
    ),
    "poisson": glm(
        PROBABILITIES + PENALTY + LEAST_SQUARES, "count ~ x + z + g", {"family": "poisson"}
    ),
    "quasipoisson": glm(
        PROBABILITIES + FIXED_DISPERSION + PENALTY + LEAST_SQUARES + DISTRIBUTION + "step",
        "count ~ x + z + g",
        {"family": "quasipoisson"},
    ),
    "absorbed": Kind(gk.lm, GLM + PENALTY + SQUARES + EVERY_COLUMN, "y ~ x + z + g | f"),
    "absorbed_poisson": glm(
        PROBABILITIES + PENALTY + LEAST_SQUARES + EVERY_COLUMN,
        "count ~ x + z + g | f",
        {"family": "poisson"},
    ),
    "ridge": Kind(
        gk.ridge,
        OTHER_LOSS + LIKELIHOOD + DISTRIBUTION + TESTS + "with_vcov",
        options={"penalty": "loocv"},
        varies_with="labels",
    ),
    "lasso": Kind(gk.lasso, LASSO, options={"folds": 3}, varies_with="labels order"),
    "elastic_net": Kind(
        gk.lasso,
        LASSO.replace(" classify ", " ").replace(" roc ", " "),
        "won ~ x + z + g",
        {"family": "binomial", "penalty": 0.02, "l1_ratio": 0.5, "folds": 3},
        varies_with="labels",
    ),
    "nls": Kind(
        gk.nls,
        GLM
        + PENALTY
        + LEAST_SQUARES
        + "anova:1 anova:2 anova:3 anova:overall drop1 step vif collinearity standardized "
        + "add1 plot:partial plot:added",
        "y ~ exp(b) * x + c * z + a[g]",
        {"start": {"a": 0, "b": 0, "c": 0}},
    ),
    "bayes": Kind(gk.bayes, POSTERIOR, options={"prior": "flat"}),
    "bayes_sampled": Kind(
        gk.bayes,
        POSTERIOR + "residuals:deviance residuals:working plot:partial",
        "count ~ x + z + g",
        {"family": "poisson", "draws": 1000},
        varies_with="labels",
    ),
    "multinomial": Kind(
        gk.multinomial, CLASSES + "residuals:quantile plot:qq plot:residuals", "grade ~ x + z + g"
    ),
    "ordinal": Kind(gk.ordinal, CLASSES, "grade ~ x + z + g"),
    "zero_inflated": Kind(gk.zero_inflated, ZEROS, "visits ~ x + z + g"),
    "hurdle": Kind(gk.hurdle, ZEROS, "visits ~ x + z + g | x", {"family": "negative_binomial"}),
    "rlm": Kind(gk.rlm, M_ESTIMATE),
    "mm": Kind(gk.rlm, M_ESTIMATE, options={"method": "mm"}),
    "sandwich": Kind(with_sandwich, M_ESTIMATE),
    "rq": Kind(
        gk.rq,
        OTHER_LOSS + PENALTY + DISTRIBUTION + REFITS + "with_vcov calibration plot:calibration",
        options={"tau": 0.43},
    ),
    "gp": Kind(
        gk.gp,
        OTHER_LOSS
        + PENALTY
        + REFITS
        + "with_vcov anova:nested collinearity vif standardized pool plot:partial bootstrap",
        "y ~ x + z",
        {"trend": "x + z + g"},
        tolerance=1e-3,
    ),
    "pool": Kind(
        pooled,
        OTHER_LOSS + PENALTY + LIKELIHOOD + REFITS + "update:data add1 cross_validate bootstrap",
    ),
    "mle": Kind(gk.mle, DENSITY, options={"errors": stats.logistic()}),
    "laplace": Kind(gk.mle, DENSITY, options={"errors": stats.laplace_asymmetric(1.1)}),
    "uniform": Kind(
        gk.mle, DISTRIBUTION + TESTS + DENSITY, options={"errors": stats.uniform(-1, 2)}
    ),
}


@functools.cache
def fit_of(kind):
    return KINDS[kind].fit()
