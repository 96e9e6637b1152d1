"""Linear models by maximum likelihood, with any continuous density for the errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.threads import single_blas_thread
from glmkit.errors import ConvergenceWarning, DataWarning, FitError, GlmkitWarning
from glmkit.families.response_model import NORMAL_IDENTITY, ResponseModel
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report
from glmkit.inference.contract import (
    Fitted,
    Likelihood,
    Lines,
    Refusal,
    Resampling,
    Sample,
    kept,
)
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Residuals
from glmkit.inference.tests import Tests
from glmkit.models.common import describe
from glmkit.models.in_memory import Groundwork
from glmkit.models.mle.density import Density, LocationFamily
from glmkit.models.mle.refit import DensityRefit, weighted_rows
from glmkit.models.mle.solver import Maximum, expected_root, maximise, observed_root
from glmkit.prepare import prepare
from glmkit.tables import format_number

_NO_INFLUENCE = Refusal(
    "The influence measures are for least squares and GLMs. To find outlying rows, use "
    "residuals('quantile')."
)
_NO_SCORES = Refusal(
    "mle() trusts its error density, which a robust covariance doubts. Use rlm(...).with_vcov() "
    "or lm(...).with_vcov()."
)
_NO_DEVIANCE_RESIDUALS = (
    "Deviance residuals measure against a saturated GLM, which mle() has none of. Use "
    "residuals('quantile'), which are normal if the error density is right."
)


def mle(
    formula: Any,
    data: Any,
    errors: Any,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
) -> MaximumLikelihoodFit:
    """Fit y = Xb + sigma e by maximum likelihood, where e has a given distribution.

    Args:
        formula: As for `lm`.
        data: As for `lm`, but in memory.
        errors: A frozen continuous `scipy.stats` distribution, such as `stats.t(4)`. Its own
            parameters stay as given.
        weights: Precision weights: a row's scale is sigma over the root of its weight.
        freq: How many times each row counts.
        offset: A known part of Xb.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
    """
    prepared = prepare(
        formula,
        data,
        weights=weights,
        freq=freq,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        missing=missing,
    )
    return MaximumLikelihoodFit(report.emit_warnings(fit_density(prepared, errors=errors)))


@dataclass(frozen=True, eq=False)
class DensitySolution:
    """A maximum, and what is known of its precision.

    Attributes:
        information: "observed", "expected", or "" if neither gives standard errors.
    """

    density: Density
    maximum: Maximum
    information: str


class MaximumLikelihoodFit(Fit[DensitySolution]):
    """What `mle` returns. `fitted` and `predict` give Xb: the mean, if the errors' mean is 0."""

    @property
    @kept
    def sigma(self) -> float:
        """The estimated multiplier of the errors."""
        return self._fitted.solution.maximum.sigma

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood."""
        return self._fitted.deviance

    @property
    @kept
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._fitted.solution.maximum.converged

    def predict(self, newdata: Any = None, **options: Any) -> Any:
        """Xb, with the options of `Fit.predict`. Prediction intervals follow the error density."""
        result = super().predict(newdata, **options)
        if options.get("interval") == "prediction" and math.isinf(
            self._fitted.solution.density.variance
        ):
            result["se"] *= math.inf
        return result


def fit_density(data: ModelData, **options: Any) -> Fitted[DensitySolution]:
    density, ground = Density.of(options["errors"]), Groundwork.of("mle()", data)
    if not ground.df_resid or not ground.least_squares.rss:
        raise FitError(
            "The model fits every row exactly, so the likelihood grows without end as sigma "
            "shrinks to zero. Drop terms, or use lm() for the coefficients."
        )
    design, coordinates, (x, y) = ground.design, ground.coordinates, weighted_rows(ground)
    with single_blas_thread():
        maximum = maximise(density, x, y)
        if maximum is None:
            raise FitError(
                f"No fit puts every residual where {density.name} has positive density, between "
                f"{density.low:g} and {density.high:g}. Add an intercept, or choose other errors."
            )
        whitening, residuals = coordinates.triangle.inverse, y - x @ maximum.coef
        information, root = _precision(density, x @ whitening, residuals / maximum.sigma)
    working = coordinates.space.lift(maximum.coef) + ground.level
    root = coordinates.space.lift(maximum.sigma * whitening @ root)
    estimate = Estimate(coordinates, working, root, math.inf)
    solution = DensitySolution(density, maximum, information)
    loglik = maximum.loglik + design.sum(lambda block: block.total(np.log(block.prior()))) / 2
    # The variance at sigma = 1, or where there is none, a stand-in of the right size.
    unit = density.variance if math.isfinite(density.variance) else density.spread**2
    model = ResponseModel(LocationFamily(density, unit), NORMAL_IDENTITY.link)
    mean, dispersion = LinearPredictor(design, model, working), maximum.sigma**2 * unit
    refit = DensityRefit(density, ground, maximum, working, residuals)
    tests = Tests(estimate, ground.df_resid, -2 * loglik, refit=refit, nested_by="deviance")
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=describe(
            data,
            "Linear model by maximum likelihood",
            kind=f"a fit with {density.name} errors",
            facts=[("Errors", f"sigma times {density.name}")],
            statistics=_statistics,
            glance=_glance,
            notes=_notes(density),
            warnings=[*coordinates.warnings(), *_warnings(solution)],
            sigma_name="scale",
        ),
        nobs=data.nobs,
        df_resid=ground.df_resid,
        deviance=-2 * loglik,
        solution=solution,
        sample=Sample(
            data,
            design,
            fit_density,
            options,
            resampling=Resampling(deviances=partial(_deviances, mean, solution)),
        ),
        tests=tests if information else Refusal(_irregular(density)),
        likelihood=Likelihood(partial(float, loglik), estimate.rank + 1),
        residuals=Residuals(mean, dispersion, refused={"deviance": _NO_DEVIANCE_RESIDUALS}),
        predictive=Predictive(model, dispersion) if information else Refusal(_irregular(density)),
        influence=_NO_INFLUENCE,
        scores=_NO_SCORES,
    )


def _deviances(
    mean: LinearPredictor, solution: DensitySolution, x: BlockMatrix, block: Block
) -> Floats:
    scale = solution.maximum.sigma / np.sqrt(block.prior())
    return 2 * (np.log(scale) - solution.density.log((block.y - mean.eta(x, block)) / scale))


def _glance(fitted: Fitted[DensitySolution]) -> dict[str, Any]:
    maximum = fitted.solution.maximum
    return {"sigma": maximum.sigma, **report.usual_columns(fitted), "converged": maximum.converged}


def _statistics(fitted: Fitted[DensitySolution]) -> Lines:
    return [("Sigma", format_number(fitted.solution.maximum.sigma)), *report.usual_lines(fitted)]


def _notes(density: Density) -> list[str]:
    notes = []
    if abs(density.median) > 1e-9 * density.spread:
        notes.append(
            "The errors aren't centred: the response's median is the fitted value plus "
            f"{format_number(density.median)} times its scale."
        )
    if not density.is_log_concave:
        notes.append("This likelihood can have several maxima: three starts were tried.")
    return notes


def _precision(density: Density, x: Floats, u: Floats) -> tuple[str, Floats]:
    """Which information exists, and a square root of its covariance for orthonormal columns."""
    root = None
    if density.is_smooth and density.edge_power > 0.99:
        kind, root = "observed", observed_root(density, x, u)
    if root is None:
        kind, root = "expected", expected_root(density, x)
    if root is None:
        return "", np.full((x.shape[1],) * 2, math.nan)
    # Dropping sigma's row gives the coefficients' marginal covariance.
    return kind, np.transpose(np.linalg.qr(root[:-1].T, mode="r"))


def _irregular(density: Density) -> str:
    return (
        f"Neither the observed nor the expected information exists for {density.name} errors, as "
        "the density rises too abruptly. The estimates aren't near normal nor likelihood ratios "
        "chi-square, so there are no standard errors, tests or intervals. Use rq(), or a "
        "smoother density."
    )


def _warnings(solution: DensitySolution) -> list[GlmkitWarning]:
    density, found = solution.density, list(solution.maximum.warnings)
    if not solution.maximum.converged:
        message = (
            "The search stopped short of a maximum of the likelihood, so the estimates are "
            "unsafe. Look for gross outliers or ties, or choose a smoother density."
        )
        found.append(ConvergenceWarning(message))
    if not solution.information:
        found.append(DataWarning(_irregular(density)))
    elif solution.information == "expected":
        cause = "is singular here" if density.is_smooth else "doesn't exist at a density's corner"
        message = (
            f"The observed information {cause}, so the standard errors come from the expected "
            f"information. They hold only if the errors really follow {density.name}."
        )
        found.append(DataWarning(message))
    elif density.edge_power <= 1.01:
        message = (
            f"The density of {density.name} rises so steeply from its end that the standard "
            "errors rest on the few rows nearest it. Treat them, and the tests, as rough."
        )
        found.append(DataWarning(message))
    return found
