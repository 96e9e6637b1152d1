"""Linear and generalised linear models, from a formula and a frame to printed tables.

The names in `__all__` are the public interface. Everything else may change.
"""

# This one can't be imported once the main thread has ended, and a fit may start later than that.
import concurrent.futures.thread as _thread  # noqa: F401
import importlib as _importlib
import typing as _typing

from glmkit import boundary, errors, habits
from glmkit.config import options
from glmkit.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitError,
    FormulaError,
    GlmkitError,
    GlmkitWarning,
    RankWarning,
    SeparationWarning,
)

if _typing.TYPE_CHECKING:
    from glmkit import datasets, families, losses
    from glmkit.analysis.compare import compare
    from glmkit.analysis.diagnostics.box_cox import box_cox
    from glmkit.analysis.diagnostics.calibration import calibration, hosmer_lemeshow
    from glmkit.analysis.diagnostics.collinearity import collinearity, standardized, vif
    from glmkit.analysis.diagnostics.durbin_watson import durbin_watson
    from glmkit.analysis.diagnostics.outliers import dfbetas, outlier_test
    from glmkit.analysis.diagnostics.roc import roc
    from glmkit.analysis.diagnostics.specification import breusch_godfrey, reset_test
    from glmkit.analysis.diagnostics.variance import (
        breusch_pagan,
        goodness_of_fit,
        overdispersion_test,
    )
    from glmkit.analysis.effect_sizes import effect_sizes
    from glmkit.analysis.effects.emmeans import emmeans
    from glmkit.analysis.effects.marginal import marginal_effects
    from glmkit.analysis.effects.pairwise import pairwise
    from glmkit.analysis.experiments.optimal import optimal_design
    from glmkit.analysis.experiments.precision import design_precision
    from glmkit.analysis.reductions import reduction, reduction_table
    from glmkit.analysis.region import confidence_region
    from glmkit.analysis.resampling.bootstrap import bootstrap
    from glmkit.analysis.resampling.cross_validation import cross_validate
    from glmkit.analysis.samples import group_summary, levene, var_test
    from glmkit.analysis.selection.add1 import add1
    from glmkit.analysis.selection.drop1 import drop1
    from glmkit.analysis.selection.step import step
    from glmkit.fit import Fit
    from glmkit.inference.nested import anova
    from glmkit.models.bayes.fit import BayesianFit, bayes
    from glmkit.models.glm.fit import GeneralizedLinearFit, glm
    from glmkit.models.gp.fit import GaussianProcessFit, gp
    from glmkit.models.impute.fit import PooledFit, pool
    from glmkit.models.impute.imputation import impute
    from glmkit.models.lasso.fit import LassoFit, lasso
    from glmkit.models.linear.crossproducts import lm_from_crossproducts
    from glmkit.models.linear.fit import LinearFit, lm
    from glmkit.models.loading import load
    from glmkit.models.mle.fit import MaximumLikelihoodFit, mle
    from glmkit.models.multinomial.fit import MultinomialFit, multinomial
    from glmkit.models.nonlinear.fit import NonlinearFit, nls
    from glmkit.models.ordinal.fit import OrdinalFit, ordinal
    from glmkit.models.quantile.fit import QuantileFit, rq
    from glmkit.models.ridge.fit import RidgeFit, ridge
    from glmkit.models.robust.fit import RobustFit, rlm
    from glmkit.models.zeros.fit import HurdleFit, ZeroInflatedFit, hurdle, zero_inflated
    from glmkit.tables import Summary, Table

__version__ = "0.2.0"

__all__ = [
    "BayesianFit",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "FitError",
    "FormulaError",
    "GaussianProcessFit",
    "GeneralizedLinearFit",
    "GlmkitError",
    "GlmkitWarning",
    "HurdleFit",
    "LassoFit",
    "LinearFit",
    "MaximumLikelihoodFit",
    "MultinomialFit",
    "NonlinearFit",
    "OrdinalFit",
    "PooledFit",
    "QuantileFit",
    "RankWarning",
    "RidgeFit",
    "RobustFit",
    "SeparationWarning",
    "Summary",
    "Table",
    "ZeroInflatedFit",
    "add1",
    "anova",
    "bayes",
    "bootstrap",
    "box_cox",
    "breusch_godfrey",
    "breusch_pagan",
    "calibration",
    "collinearity",
    "compare",
    "confidence_region",
    "cross_validate",
    "datasets",
    "design_precision",
    "dfbetas",
    "drop1",
    "durbin_watson",
    "effect_sizes",
    "emmeans",
    "families",
    "glm",
    "goodness_of_fit",
    "gp",
    "group_summary",
    "hosmer_lemeshow",
    "hurdle",
    "impute",
    "lasso",
    "levene",
    "lm",
    "lm_from_crossproducts",
    "load",
    "losses",
    "marginal_effects",
    "mle",
    "multinomial",
    "nls",
    "optimal_design",
    "options",
    "ordinal",
    "outlier_test",
    "overdispersion_test",
    "pairwise",
    "pool",
    "reduction",
    "reduction_table",
    "reset_test",
    "ridge",
    "rlm",
    "roc",
    "rq",
    "standardized",
    "step",
    "var_test",
    "vif",
    "zero_inflated",
]

# Where each name above is found. It is imported on first use, so nobody waits for an estimator
# that they don't call.
_HOMES = {
    "analysis.compare": "compare",
    "analysis.diagnostics.box_cox": "box_cox",
    "analysis.diagnostics.calibration": "calibration hosmer_lemeshow",
    "analysis.diagnostics.collinearity": "collinearity standardized vif",
    "analysis.diagnostics.durbin_watson": "durbin_watson",
    "analysis.diagnostics.outliers": "dfbetas outlier_test",
    "analysis.diagnostics.roc": "roc",
    "analysis.diagnostics.specification": "breusch_godfrey reset_test",
    "analysis.diagnostics.variance": "breusch_pagan goodness_of_fit overdispersion_test",
    "analysis.effect_sizes": "effect_sizes",
    "analysis.effects.emmeans": "emmeans",
    "analysis.effects.marginal": "marginal_effects",
    "analysis.effects.pairwise": "pairwise",
    "analysis.experiments.optimal": "optimal_design",
    "analysis.experiments.precision": "design_precision",
    "analysis.reductions": "reduction reduction_table",
    "analysis.region": "confidence_region",
    "analysis.resampling.bootstrap": "bootstrap",
    "analysis.resampling.cross_validation": "cross_validate",
    "analysis.samples": "group_summary levene var_test",
    "analysis.selection.add1": "add1",
    "analysis.selection.drop1": "drop1",
    "analysis.selection.step": "step",
    "fit": "Fit",
    "inference.nested": "anova",
    "models.bayes.fit": "BayesianFit bayes",
    "models.glm.fit": "GeneralizedLinearFit glm",
    "models.gp.fit": "GaussianProcessFit gp",
    "models.impute.fit": "PooledFit pool",
    "models.impute.imputation": "impute",
    "models.lasso.fit": "LassoFit lasso",
    "models.linear.crossproducts": "lm_from_crossproducts",
    "models.linear.fit": "LinearFit lm",
    "models.loading": "load",
    "models.mle.fit": "MaximumLikelihoodFit mle",
    "models.multinomial.fit": "MultinomialFit multinomial",
    "models.nonlinear.fit": "NonlinearFit nls",
    "models.ordinal.fit": "OrdinalFit ordinal",
    "models.quantile.fit": "QuantileFit rq",
    "models.ridge.fit": "RidgeFit ridge",
    "models.robust.fit": "RobustFit rlm",
    "models.zeros.fit": "HurdleFit ZeroInflatedFit hurdle zero_inflated",
    "tables": "Summary Table",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not _typing.TYPE_CHECKING:  # A type checker would take this to allow any name.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            hint = habits.for_function(name) or errors.suggestion(name, __all__)
            raise AttributeError(f"module 'glmkit' has no attribute {name!r}.{hint}")
        home = next((home for home, names in _HOMES.items() if name in names.split()), None)
        module = _importlib.import_module(f"glmkit.{home or name}")
        return globals().setdefault(
            name, boundary.public(getattr(module, name)) if home else module
        )
