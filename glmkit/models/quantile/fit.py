"""Quantile regression."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, overload

import numpy as np

from glmkit.design.layout import Layout
from glmkit.errors import GlmkitError, check_choice, check_count, check_fraction, listing, warn
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report as reporting
from glmkit.inference.estimate import Estimate
from glmkit.inference.residuals import Rowwise
from glmkit.inference.tests import Evidence
from glmkit.models.common import Parts
from glmkit.models.in_memory import Groundwork
from glmkit.models.quantile.covariance import KINDS, quantile_covariance
from glmkit.models.quantile.several import QuantileFits
from glmkit.prepare import prepare
from glmkit.solvers.quantile.problem import QuantileProblem
from glmkit.tables import format_number

_ERRORS = {
    "iid": "iid (one density for all rows)",
    "nid": "nid (densities from neighbouring quantiles)",
    "ker": "ker (densities by Powell's kernel)",
    "boot": "boot ({replicates:,} resamples of rows, seed {seed})",
}


@overload
def rq(formula: Any, data: Any, tau: float = ..., **options: Any) -> QuantileFit: ...
@overload
def rq(formula: Any, data: Any, tau: Iterable[float], **options: Any) -> QuantileFits: ...
def rq(  # type: ignore[misc]
    formula: Any,
    data: Any,
    tau: Any = 0.5,
    *,
    se: str = "nid",
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    missing: str = "drop",
    replicates: int = 200,
    seed: int = 0,
) -> QuantileFit | QuantileFits:
    """Fit a quantile of the response exactly. The median fit is least absolute deviations.

    Args:
        formula: As for `lm`.
        data: As for `lm`, but in memory.
        tau: The quantile, between 0 and 1. A list gives the fits side by side.
        se: "nid", "iid", "ker" or "boot", as in R's quantreg.
        weights: Multipliers of each row's loss.
        freq: How many times each row counts.
        offset: A known part of the quantile.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        replicates: The number of resamples for se="boot".
        seed: Seeds those resamples.
    """
    is_list = np.iterable(tau) and not isinstance(tau, str)
    taus = [check_fraction("tau", one) for one in (tau if is_list else [tau])]
    # np.arange gives 0.30000000000000004, which would label a column that is asked for as 0.3.
    taus = [round(t, 9) if math.isclose(t, round(t, 9), rel_tol=1e-14) else t for t in taus]
    if not taus or len(set(taus)) < len(taus):
        raise GlmkitError(f"tau must list one or more different quantiles, not [{listing(taus)}].")
    prepared = prepare(formula, data, weights=weights, freq=freq, offset=offset, missing=missing)
    options = {"se": se, "replicates": replicates, "seed": seed}
    fits = QuantileFit._fit_each(prepared, prepared.recipe.layout, taus, options)
    for warning in {str(w): w for fit in fits for w in fit._parts.warnings}.values():
        warn(warning)
    return QuantileFits(fits) if is_list else fits[0]


@dataclass(frozen=True, eq=False)
class QuantileSums:
    """The least weighted check loss, and the sum of the weights' logarithms."""

    loss: float
    log_weights: float


class QuantileFit(Fit[QuantileSums]):
    """What `rq` returns for one quantile. `fitted` and `predict` give that quantile, not a mean.

    `loglik` is that of asymmetric Laplace errors. As in quantreg, `aic` doesn't count their scale.
    """

    _lacks: ClassVar[dict[str, str]] = {
        "prediction": "One quantile says nothing of the response's spread, so there are no "
        "prediction intervals or quantile residuals. Predict from rq(..., tau=[0.025, 0.975]).",
        "influence": "A quantile fit depends on the residuals' signs, not their sizes, so the "
        "least-squares influence measures don't apply. Use lm(...).influence() for leverage.",
        "with_vcov": "with_vcov() needs a smooth loss. rq()'s se='nid', 'ker' and 'boot' already "
        "allow for unequal spread: use update(se=...). None allows for dependent rows.",
    }

    @property
    def tau(self) -> float:
        """The quantile that was fitted."""
        return float(self._parts.options["tau"])

    @property
    def deviance(self) -> float:
        """The minimum of the check loss, the weighted sum of r (tau - [r < 0])."""
        return self._solved.loss

    @property
    def _title(self) -> str:
        return "Quantile regression"

    @property
    def _kind(self) -> str:
        return f"a quantile regression at tau={self.tau:.12g}"

    @property
    def _classical(self) -> Evidence:
        return Evidence(
            self._estimate, self.df_resid, self.deviance, math.nan, None,
            only_wald="a quantile fit assumes no distribution for the errors",
        )  # fmt: skip

    @property
    def _rowwise(self) -> Rowwise:
        coordinates = self._estimate.coordinates
        return Rowwise(
            self._design.storage, self._model, self._estimate.working,
            coordinates.whitening, math.nan, self.deviance,
            self.df_resid,
        )  # fmt: skip

    @classmethod
    def _fit(cls, data: ModelData, layout: Layout, **options: Any) -> Self:
        return cls._fit_each(data, layout, [check_fraction("tau", options["tau"])], options)[0]

    @classmethod
    def _fit_each(
        cls, data: ModelData, layout: Layout, taus: Sequence[float], options: dict[str, Any]
    ) -> list[Self]:
        check_choice("se", options["se"], KINDS)
        replicates = check_count("replicates", options["replicates"], least=2)
        seed = check_count("seed", options["seed"], least=0)
        ground = Groundwork.of("rq()", data, layout)
        coordinates, lift = ground.coordinates, ground.coordinates.space.lift
        # The solver finds its own origin, and must see the response as it was rounded.
        problem = QuantileProblem(*ground.arrays(shifted=False))
        log_weights = float(np.log(problem.weights).sum()) if "weights" in data.sources else 0.0
        fits = []
        for tau in taus:
            solution = problem.solve(tau)
            spread = quantile_covariance(
                problem, solution, options["se"], replicates=replicates, seed=seed
            )
            estimate = Estimate(
                coordinates, lift(solution.coef), lift(spread.root), ground.df_resid
            )
            found = (*data.warnings, *coordinates.warnings(), *solution.warnings, *spread.warnings)
            parts = Parts(data, ground.design, estimate, {**options, "tau": tau}, found)
            fits.append(cls(parts, QuantileSums(solution.loss, log_weights)))
        return fits

    def _likelihood(self) -> tuple[float, float]:
        if not self.deviance:
            return math.inf, self.rank
        each = math.log(self.tau * (1 - self.tau) * self.nobs / self.deviance) - 1
        return self.nobs * each + self._solved.log_weights, self.rank

    def _glance(self) -> dict[str, Any]:
        test = reporting.overall_test(self)
        return {
            "tau": self.tau,
            **{key: test[key] for key in ("statistic", "df", "p_value")},
            "deviance": self.deviance,
            **reporting.likelihood_columns(self),
        }

    def _facts(self) -> list[tuple[str, str]]:
        errors = _ERRORS[self._parts.options["se"]].format(**self._parts.options)
        return [("Quantile", f"{self.tau:g}"), ("Standard errors", errors)]

    def _statistics(self) -> list[tuple[str, str]]:
        return [
            ("Check loss", f"{format_number(self.deviance)} on {self.df_resid:,} df"),
            *reporting.overall_line(self, reporting.overall_test(self)),
        ]
