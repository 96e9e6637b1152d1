"""Robust regression by M- and MM-estimation."""

from __future__ import annotations

import math
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import (
    ConvergenceWarning,
    DataWarning,
    FitError,
    GlmkitError,
    GlmkitWarning,
    check_choice,
    check_count,
    counted,
)
from glmkit.families.losses import Bisquare, Huber, Loss, resolve_loss
from glmkit.families.response_model import NORMAL_IDENTITY
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report
from glmkit.inference.contract import (
    Fitted,
    Lines,
    Refusal,
    Resampling,
    Sample,
    kept,
)
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Residuals
from glmkit.inference.tests import Tests
from glmkit.models.common import describe, dispersion_warnings
from glmkit.models.in_memory import Groundwork
from glmkit.models.robust.scores import RobustScores
from glmkit.models.robust.solver import MEstimate, huber_spread, m_estimate
from glmkit.prepare import prepare
from glmkit.solvers.s_estimate import s_estimate
from glmkit.tables import format_number

_NO_LIKELIHOOD = Refusal(
    "An M-estimate has no likelihood, so no log-likelihood, AIC or BIC. Compare nested fits with "
    "gk.anova(), or fit a heavy-tailed density with mle()."
)
_NO_PREDICTIVE = Refusal(
    "rlm() assumes no distribution for the errors, so it has no prediction intervals or quantile "
    "residuals. Use interval='confidence', rq() or mle()."
)
_NO_INFLUENCE = Refusal(
    "The influence measures are for least squares. A robust fit's `robust_weights` show which "
    "rows it discounts."
)


def rlm(
    formula: Any,
    data: Any,
    loss: str | Loss | None = None,
    *,
    method: str = "m",
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
    max_iter: int = 1000,
    seed: int = 0,
) -> RobustFit:
    """Fit a linear model that resists outliers, as R's `MASS::rlm` does.

    Args:
        formula: As for `lm`.
        data: As for `lm`, but in memory.
        loss: "huber", "bisquare", "hampel", or an object from `glmkit.losses`. The default is
            "huber", or "bisquare" for method="mm".
        method: "m" starts from least squares, and resists outliers in the response. "mm" starts
            from an S-estimate and keeps its scale, and resists outliers in the predictors too.
        weights: Precision weights.
        freq: How many times each row counts.
        offset: A known part of the mean.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        max_iter: The most reweighting steps.
        seed: Seeds the random search of method="mm".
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
    options = {"loss": loss, "method": method, "max_iter": max_iter, "seed": seed}
    return RobustFit(report.emit_warnings(fit_robust(prepared, **options)))


class RobustFit(Fit[MEstimate]):
    """What `rlm` returns."""

    @property
    def loss(self) -> Loss:
        """The loss that was minimised."""
        return self._fitted.solution.weighting.loss

    @property
    @kept
    def sigma(self) -> float:
        """The residuals' scale: their median size over 0.6745, or for "mm" the S-estimate."""
        return self._fitted.solution.weighting.scale

    @property
    def deviance(self) -> float:
        """2 sigma^2 times the total loss, which for a quadratic loss is the sum of squares."""
        return self._fitted.deviance

    @property
    def robust_weights(self) -> pd.Series:
        """Each row's final weight psi(u) / u, without any precision weight. Outliers get less."""
        return self._fitted.design.per_row(
            self._fitted.solution.weighting.robustness, "robust_weight"
        )

    @property
    def weights(self) -> pd.Series:
        """The same as `robust_weights`."""
        return self.robust_weights

    @property
    @kept
    def converged(self) -> bool:
        """Whether the reweighting settled."""
        return self._fitted.solution.converged

    @property
    @kept
    def n_iter(self) -> int:
        """The number of reweighting steps."""
        return self._fitted.solution.n_iter


def fit_robust(data: ModelData, **options: Any) -> Fitted[MEstimate]:
    method = options["method"]
    options["method"] = method = method.lower() if isinstance(method, str) else method
    check_choice("method", method, ("m", "mm"))
    loss = _read_loss(options["loss"], method)
    max_iter = check_count("max_iter", options["max_iter"])
    seed = check_count("seed", options["seed"], least=0)
    ground = Groundwork.of("rlm()", data)
    if not ground.coordinates.triangle.rank:
        raise FitError("rlm() has no coefficient to estimate. Add an intercept or a term.")
    design, coordinates, df = ground.design, ground.coordinates, ground.df_resid
    with design.running("rlm"):
        start, scale, warnings = _start(ground, method, seed)
        run = m_estimate(design, coordinates.space, loss, start, scale, max_iter)
        spread, deviance = huber_spread(design, run.weighting, data.nobs, coordinates.triangle.rank)
    mean = LinearPredictor(design, NORMAL_IDENTITY, run.weighting.coef + ground.level)
    estimate = Estimate(coordinates, mean.coef, spread * coordinates.whitening, df)
    residuals = Residuals(mean, run.weighting.scale**2)
    weighted_root = coordinates.space.keep(run.triangle.kept).lift(run.triangle.inverse)
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=describe(
            data,
            "Robust linear model",
            kind=f"an {method.upper()}-estimate with {_loss_text(loss)}",
            facts=[("Estimator", f"{method.upper()}, {_loss_text(loss)}")],
            statistics=_statistics,
            glance=_glance,
            warnings=[*coordinates.warnings(), *warnings, *_warnings(ground, run, spread)],
            sigma_name="scale",
        ),
        nobs=data.nobs,
        df_resid=df,
        deviance=deviance,
        solution=run,
        sample=Sample(
            data,
            design,
            fit_robust,
            options,
            resampling=Resampling(deviances=partial(_losses, residuals, loss)),
        ),
        tests=Tests(
            estimate,
            df,
            deviance,
            dispersion=residuals.dispersion,
            only_wald="an M-estimate has no likelihood",
        ),
        residuals=residuals,
        scores=RobustScores(residuals, weighted_root, run.weighting, coordinates.whitening),
        likelihood=_NO_LIKELIHOOD,
        influence=_NO_INFLUENCE,
        predictive=_NO_PREDICTIVE,
    )


def _losses(residuals: Residuals, loss: Loss, x: BlockMatrix, block: Block) -> Floats:
    """Each row's part in the deviance, which vanishes with the scale."""
    if not residuals.dispersion:
        return np.zeros(block.size)
    scaled = residuals.pearson(x, block) / np.sqrt(residuals.dispersion)
    return 2 * residuals.dispersion * loss.rho(scaled)


def _glance(fitted: Fitted[MEstimate]) -> dict[str, Any]:
    run = fitted.solution
    return {
        "sigma": run.weighting.scale,
        **report.usual_columns(fitted),
        "converged": run.converged,
    }


def _statistics(fitted: Fitted[MEstimate]) -> Lines:
    run, weighting = fitted.solution, fitted.solution.weighting
    half = float(weighting.loss.weight(np.zeros(1))[0]) / 2 if weighting.scale else 0.5
    count = fitted.design.reduce(
        lambda x, block: block.total(weighting.robustness(x, block) < half)
    )
    return [
        ("Residual scale", f"{format_number(weighting.scale)} on {fitted.df_resid:,} df"),
        ("Discounted", f"{counted(count, 'row')} with under half the full weight"),
        *report.overall_line(fitted),
        report.iterations_line(run.n_iter, run.converged),
    ]


def _loss_text(loss: Loss) -> str:
    if is_dataclass(loss):
        return repr(loss)
    constants = [f"{k}={v!r}" for k, v in vars(loss).items() if isinstance(v, int | float)]
    return f"{loss.name}({', '.join(constants)})"


def _read_loss(given: object, method: str) -> Loss:
    if given is None:
        return Bisquare() if method == "mm" else Huber()
    loss, probe = resolve_loss(given), np.array([-1e6, -1, 0.5, 1e6])
    try:
        with np.errstate(all="ignore"):
            methods = loss.rho, loss.weight, loss.psi_derivative, loss.psi
            *_, psi = (np.reshape(compute(probe), probe.shape) for compute in methods)
    except (TypeError, ValueError) as error:
        raise GlmkitError(
            f"The {loss.name} loss must take an array and give one of the same shape, but: "
            f"{error}. Use NumPy's functions, such as np.where in place of if."
        ) from error
    if method == "mm" and not abs(psi[-1]) <= 1e-3 * abs(psi[1]):
        raise GlmkitError(
            f"method='mm' needs a loss whose psi returns to zero, or bad leverage points regain "
            f"their pull. Use 'bisquare' or 'hampel' in place of {loss.name!r}."
        )
    return loss


def _start(
    ground: Groundwork, method: str, seed: int
) -> tuple[Floats, float | None, list[GlmkitWarning]]:
    """The first coefficients, the scale if it is to stay fixed, and any warnings."""
    solved = ground.least_squares
    if not solved.rss or not ground.df_resid:
        return solved.coef, 0.0, []
    if method == "m":
        return solved.coef, None, []
    x, y, weights = ground.arrays(copies=9, spare=6)
    root = np.sqrt(weights)
    found = s_estimate(x * root[:, None], y * root, seed=seed)
    return ground.coordinates.space.lift(found.coef), found.scale, list(found.warnings)


def _warnings(ground: Groundwork, run: MEstimate, spread: float) -> list[GlmkitWarning]:
    if not ground.df_resid or not ground.least_squares.rss:
        return dispersion_warnings(ground.df_resid, is_exact=True)
    checks: list[tuple[bool, GlmkitWarning]] = [
        (
            not run.weighting.scale,
            DataWarning(
                "The fit is exact for at least half the rows, so the scale and the standard errors "
                "are 0 and there are no tests. The other rows have `robust_weights` of 0."
            ),
        ),
        (
            not run.converged,
            ConvergenceWarning(
                f"The reweighting had not settled after {counted(run.n_iter, 'step')}. Raise "
                "max_iter, or try method='mm', whose scale stays fixed."
            ),
        ),
        (
            run.triangle.rank < ground.coordinates.triangle.rank,
            ConvergenceWarning(
                "Every row that bears on some coefficient has a weight of zero, as when a level's "
                "rows are all outliers, so that coefficient isn't determined. Try loss='huber'."
            ),
        ),
        (
            math.isnan(spread),
            DataWarning(
                "There are no standard errors, because the loss doesn't curve upward at these "
                "residuals. For least absolute deviations, use rq()."
            ),
        ),
    ]
    return [warning for applies, warning in checks if applies]
