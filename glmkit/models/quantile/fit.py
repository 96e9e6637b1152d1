"""Quantile regression."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import GlmkitError, check_choice, check_count, check_fraction, listing, warn
from glmkit.families.response_model import NORMAL_IDENTITY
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
)
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Residuals
from glmkit.inference.tests import Tests
from glmkit.models.common import describe
from glmkit.models.in_memory import Groundwork
from glmkit.models.quantile.covariance import KINDS, QuantileCovariance, quantile_covariance
from glmkit.models.quantile.rare_levels import rare_levels, too_few_rows
from glmkit.models.quantile.several import QuantileFits
from glmkit.prepare import prepare
from glmkit.solvers.quantile.problem import QuantileProblem, QuantileSolution, check_loss
from glmkit.tables import format_number

_MOST_REPLICATES = 1_000_000
_ERRORS = {
    "iid": "iid (one density for all rows)",
    "nid": "nid (densities from neighbouring quantiles)",
    "ker": "ker (densities by Powell's kernel)",
    "boot": "boot ({replicates:,} resamples of rows, seed {seed})",
}
_NO_PREDICTIVE = Refusal(
    "One quantile says nothing of the response's spread, so there are no prediction intervals or "
    "quantile residuals. Predict from rq(..., tau=[0.025, 0.975])."
)
_NO_INFLUENCE = Refusal(
    "A quantile fit depends on the residuals' signs, not their sizes, so the least-squares "
    "influence measures don't apply. Use lm(...).influence() for leverage."
)
_NO_SCORES = Refusal(
    "with_vcov() needs a smooth loss. rq()'s se='nid', 'ker' and 'boot' already allow for unequal "
    "spread: use update(se=...). None allows for dependent rows."
)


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
    subset: Any = None,
    contrasts: Any = None,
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
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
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
    options = {"se": se, "replicates": replicates, "seed": seed}
    each = _fit_each(prepared, taus, options)
    for warning in {str(w): w for fitted in each for w in fitted.report.warnings}.values():
        warn(warning)
    fits = {tau: QuantileFit(fitted) for tau, fitted in zip(taus, each, strict=True)}
    return QuantileFits(fits) if is_list else fits[taus[0]]


class QuantileFit(Fit[float]):
    """What `rq` returns for one quantile. `fitted` and `predict` give that quantile, not a mean.

    `loglik` is that of asymmetric Laplace errors. As in quantreg, `aic` doesn't count their scale.
    """

    @property
    def tau(self) -> float:
        """The quantile that was fitted."""
        return self._fitted.solution

    @property
    def deviance(self) -> float:
        """The minimum of the check loss, the weighted sum of r (tau - [r < 0])."""
        return self._fitted.deviance


def fit_quantile(data: ModelData, **options: Any) -> Fitted[float]:
    return _fit_each(data, [check_fraction("tau", options["tau"])], options)[0]


def _fit_each(
    data: ModelData, taus: Sequence[float], options: dict[str, Any]
) -> list[Fitted[float]]:
    check_choice("se", options["se"], KINDS)
    replicates = check_count("replicates", options["replicates"], least=2)
    if replicates > _MOST_REPLICATES:
        raise GlmkitError(
            f"replicates={replicates:,} is more than the limit of {_MOST_REPLICATES:,}. A few "
            "thousand give the standard errors to within 2%."
        )
    seed = check_count("seed", options["seed"], least=0)
    ground = Groundwork.of("rq()", data)
    coordinates, lift, df = ground.coordinates, ground.coordinates.space.lift, ground.df_resid
    # The solver finds its own origin, and must see the response as it was rounded.
    copies, spare = (5, 17) if options["se"] == "boot" else (3, 12)
    x, y, weights = ground.arrays(copies=copies, spare=spare, shifted=False)
    problem = QuantileProblem(x, y, weights) if x.size else None
    log_weights = float(np.log(weights).sum()) if "weights" in data.sources else 0.0
    rare, se = rare_levels(data.recipe.layout, data.rows.whole("rq()"), data.nobs), options["se"]

    def solve(tau: float) -> tuple[QuantileSolution, QuantileCovariance]:
        if problem is None:  # The model without terms, which drop1 and step may need.
            empty = QuantileSolution(tau, np.empty(0), y, check_loss(y, weights, tau), True, ())
            return empty, QuantileCovariance(se, np.empty((0, 0)), ())
        solution = problem.solve(tau)
        return solution, quantile_covariance(
            problem, solution, se, replicates=replicates, seed=seed
        )

    def fit(tau: float) -> Fitted[float]:
        solution, spread = solve(tau)
        mean = LinearPredictor(
            ground.design, NORMAL_IDENTITY, lift(solution.coef), is_quantile=True
        )
        estimate, loss = Estimate(coordinates, mean.coef, lift(spread.root), df), solution.loss
        reason = "a quantile fit assumes no distribution for the errors"
        return Fitted(
            estimate=estimate,
            recipe=data.recipe,
            mean=mean,
            report=describe(
                data,
                "Quantile regression",
                kind=f"a quantile regression at tau={tau:.12g}",
                facts=[
                    ("Quantile", f"{tau:g}"),
                    ("Standard errors", _ERRORS[options["se"]].format(**options)),
                ],
                statistics=_statistics,
                glance=_glance,
                warnings=[
                    *coordinates.warnings(),
                    *solution.warnings,
                    *spread.warnings,
                    *too_few_rows(rare, data.nobs, tau, se),
                ],
            ),
            nobs=data.nobs,
            df_resid=df,
            deviance=loss,
            solution=tau,
            sample=Sample(
                data,
                ground.design,
                fit_quantile,
                options | {"tau": tau},
                resampling=Resampling(
                    deviances=partial(_check_losses, mean, tau), quick={"se": "ker"}
                ),
            ),
            tests=Tests(estimate, df, loss, dispersion=math.nan, only_wald=reason),
            likelihood=Likelihood(
                partial(_loglik, tau, loss, data.nobs, log_weights), estimate.rank
            ),
            residuals=Residuals(mean, math.nan),
            influence=_NO_INFLUENCE,
            scores=_NO_SCORES,
            predictive=_NO_PREDICTIVE,
        )

    return [fit(tau) for tau in taus]


def _check_losses(mean: LinearPredictor, tau: float, x: BlockMatrix, block: Block) -> Floats:
    residuals = block.y - mean.eta(x, block)
    return block.prior() * residuals * np.where(residuals < 0, tau - 1, tau)


def _loglik(tau: float, loss: float, nobs: int, log_weights: float) -> float:
    return nobs * (math.log(tau * (1 - tau) * nobs / loss) - 1) + log_weights if loss else math.inf


def _glance(fitted: Fitted[float]) -> dict[str, Any]:
    return {"tau": fitted.solution, **report.usual_columns(fitted)}


def _statistics(fitted: Fitted[float]) -> Lines:
    loss = f"{format_number(fitted.deviance)} on {fitted.df_resid:,} df"
    return [("Check loss", loss), *report.overall_line(fitted)]
