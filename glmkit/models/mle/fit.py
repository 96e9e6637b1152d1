"""Linear models by maximum likelihood, with any continuous density for the errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.layout import Layout
from glmkit.design.threads import single_blas_thread
from glmkit.errors import ConvergenceWarning, DataWarning, FitError, GlmkitWarning
from glmkit.families.response_model import ResponseModel
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report as reporting
from glmkit.inference.estimate import Estimate
from glmkit.inference.residuals import Rowwise
from glmkit.inference.tests import Evidence
from glmkit.models.common import Parts
from glmkit.models.in_memory import Groundwork
from glmkit.models.mle.density import Density, LocationFamily
from glmkit.models.mle.refit import DensityRefit
from glmkit.models.mle.solver import Maximum, expected_root, maximise, observed_root
from glmkit.prepare import prepare
from glmkit.tables import format_number

_LACKS = {
    "influence": "The influence measures are for least squares and GLMs. To find outlying rows, "
    "use residuals('quantile').",
    "with_vcov": "mle() trusts its error density, which a robust covariance doubts. Use "
    "rlm(...).with_vcov() or lm(...).with_vcov().",
}


def mle(
    formula: Any,
    data: Any,
    errors: Any,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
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
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
    """
    prepared = prepare(formula, data, weights=weights, freq=freq, offset=offset, missing=missing)
    return MaximumLikelihoodFit._fit(prepared, prepared.recipe.layout, errors=errors)._announced()


@dataclass(frozen=True, eq=False)
class DensitySolution:
    """A maximum, and what is known of its precision.

    Attributes:
        loglik: With the weights' term.
        information: "observed", "expected", or "" if neither gives standard errors.
    """

    density: Density
    ground: Groundwork
    maximum: Maximum
    loglik: float
    information: str


class MaximumLikelihoodFit(Fit[DensitySolution]):
    """What `mle` returns. `fitted` and `predict` give Xb: the mean, if the errors' mean is 0."""

    @property
    def sigma(self) -> float:
        """The estimated multiplier of the errors."""
        return self._solved.maximum.sigma

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood."""
        return -2 * self._solved.loglik

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._solved.maximum.converged

    def predict(self, newdata: Any = None, **options: Any) -> Any:
        """Xb, with the options of `Fit.predict`. Prediction intervals follow the error density."""
        result = super().predict(newdata, **options)
        if options.get("interval") == "prediction" and math.isinf(self._solved.density.variance):
            result["se"] *= math.inf
        return result

    def residuals(self, type: str | None = None) -> pd.Series:
        """Residuals of the rows used: "response", "pearson", "working" or "quantile"."""
        if type == "deviance":
            raise FitError(
                "Deviance residuals measure against a saturated GLM, which mle() has none of. "
                "Use residuals('quantile'), which are normal if the error density is right."
            )
        return super().residuals(type)

    @property
    def _lacks(self) -> dict[str, str]:  # type: ignore[override]
        if self._solved.information:
            return _LACKS
        reason = _irregular(self._solved.density)
        return {**_LACKS, "tests": reason, "prediction": reason}

    @property
    def _title(self) -> str:
        return "Linear model by maximum likelihood"

    @property
    def _kind(self) -> str:
        return f"a fit with {self._solved.density.name} errors"

    @property
    def _unit(self) -> float:
        """The variance at sigma = 1, or where there is none, a stand-in of the right size."""
        density = self._solved.density
        return density.variance if math.isfinite(density.variance) else density.spread**2

    @property
    def _model(self) -> ResponseModel:
        return ResponseModel(LocationFamily(self._solved.density, self._unit), self._IDENTITY.link)

    @property
    def _classical(self) -> Evidence:
        self._require("tests")
        solved, estimate = self._solved, self._estimate
        x, y, _ = _weighted(solved.ground)
        refit = DensityRefit(
            solved.density, estimate.coordinates, x, y - x @ solved.maximum.coef,
            estimate.working, solved.maximum,
        )  # fmt: skip
        return Evidence(estimate, self.df_resid, self.deviance, 1.0, refit)

    @property
    def _rowwise(self) -> Rowwise:
        coordinates = self._estimate.coordinates
        return Rowwise(
            self._design.storage, self._model, self._estimate.working,
            coordinates.whitening, self.sigma**2 * self._unit,
            self.deviance, self.df_resid,
        )  # fmt: skip

    @classmethod
    def _fit(cls, data: ModelData, layout: Layout, **options: Any) -> Self:
        density, ground = Density.of(options["errors"]), Groundwork.of("mle()", data, layout)
        if not ground.df_resid or not ground.least_squares.rss:
            raise FitError(
                "The model fits every row exactly, so the likelihood grows without end as sigma "
                "shrinks to zero. Drop terms, or use lm() for the coefficients."
            )
        coordinates, (x, y, log_weights) = ground.coordinates, _weighted(ground)
        with single_blas_thread():
            maximum = maximise(density, x, y)
            if maximum is None:
                raise FitError(
                    f"No fit puts every residual where {density.name} has positive density, "
                    f"between {density.low:g} and {density.high:g}. Add an intercept, or choose "
                    "other errors."
                )
            whitening = coordinates.triangle.inverse
            u = (y - x @ maximum.coef) / maximum.sigma
            information, root = _precision(density, x @ whitening, u)
        working = coordinates.space.lift(maximum.coef) + ground.level
        root = coordinates.space.lift(maximum.sigma * whitening @ root)
        solution = DensitySolution(
            density, ground, maximum, maximum.loglik + log_weights / 2, information
        )
        warnings = (*data.warnings, *coordinates.warnings(), *_cautions(solution))
        estimate = Estimate(coordinates, working, root, math.inf)
        return cls(Parts(data, ground.design, estimate, options, warnings), solution)

    def _likelihood(self) -> tuple[float, float]:
        return self._solved.loglik, self.rank + 1

    def _gain_over(self, smaller: Self) -> float:
        return smaller.deviance - self.deviance

    def _glance(self) -> dict[str, Any]:
        test = reporting.overall_test(self) if self._solved.information else {}
        return {
            "sigma": self.sigma,
            **{key: test.get(key, math.nan) for key in ("statistic", "df", "p_value")},
            "deviance": self.deviance,
            **reporting.likelihood_columns(self),
            "converged": self.converged,
        }

    def _facts(self) -> list[tuple[str, str]]:
        return [("Errors", f"sigma times {self._solved.density.name}")]

    def _statistics(self) -> list[tuple[str, str]]:
        has_tests = self._solved.information
        return [
            ("Sigma", format_number(self.sigma)),
            *(reporting.overall_line(self, reporting.overall_test(self)) if has_tests else ()),
            *reporting.likelihood_line(self),
        ]

    def _notes(self) -> list[str]:
        density, notes = self._solved.density, []
        if abs(density.median) > 1e-9 * density.spread:
            notes.append(
                "The errors aren't centred: the response's median is the fitted value plus "
                f"{format_number(density.median)} times its scale."
            )
        if not density.is_log_concave:
            notes.append("This likelihood can have several maxima: three starts were tried.")
        return notes


def _weighted(ground: Groundwork) -> tuple[Floats, Floats, float]:
    """The rows times the roots of their weights, and the sum of the weights' logarithms."""
    x, y, weights = ground.arrays()
    root = np.sqrt(weights)
    return x * root[:, None], y * root, float(np.log(weights).sum())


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


def _cautions(solution: DensitySolution) -> list[GlmkitWarning]:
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
