"""Robust regression by M- and MM-estimation."""

from __future__ import annotations

import math
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.layout import Layout
from glmkit.errors import (
    ConvergenceWarning,
    DataWarning,
    GlmkitError,
    GlmkitWarning,
    check_choice,
    check_count,
    counted,
)
from glmkit.families.losses import Bisquare, Huber, Loss, resolve_loss
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report as reporting
from glmkit.inference.estimate import Estimate
from glmkit.inference.tests import Evidence
from glmkit.models.common import Parts, dispersion_warnings
from glmkit.models.in_memory import Groundwork
from glmkit.models.robust.scores import RobustRowwise, bread_root
from glmkit.models.robust.solver import MEstimate, huber_spread, m_estimate
from glmkit.prepare import prepare
from glmkit.solvers.s_estimate import s_estimate
from glmkit.tables import format_number


def rlm(
    formula: Any,
    data: Any,
    loss: str | Loss | None = None,
    *,
    method: str = "m",
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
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
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        max_iter: The most reweighting steps.
        seed: Seeds the random search of method="mm".
    """
    prepared = prepare(formula, data, weights=weights, freq=freq, offset=offset, missing=missing)
    options = {"loss": loss, "method": method, "max_iter": max_iter, "seed": seed}
    return RobustFit._fit(prepared, prepared.recipe.layout, **options)._announced()


@dataclass(frozen=True, eq=False)
class RobustSolution:
    """An M-estimate, with its own covariance and twice its total loss."""

    estimate: Estimate
    run: MEstimate
    deviance: float


class RobustFit(Fit[RobustSolution]):
    """What `rlm` returns."""

    _lacks: ClassVar[dict[str, str]] = {
        "likelihood": "An M-estimate has no likelihood, so no log-likelihood, AIC or BIC. Compare "
        "nested fits with gk.anova(), or fit a heavy-tailed density with mle().",
        "prediction": "rlm() assumes no distribution for the errors, so it has no prediction "
        "intervals or quantile residuals. Use interval='confidence', rq() or mle().",
        "influence": "The influence measures are for least squares. A robust fit's "
        "`robust_weights` show which rows it discounts.",
    }

    @property
    def loss(self) -> Loss:
        """The loss that was minimised."""
        return self._solved.run.weighting.loss

    @property
    def sigma(self) -> float:
        """The residuals' scale: their median size over 0.6745, or for "mm" the S-estimate."""
        return self._solved.run.weighting.scale

    @property
    def deviance(self) -> float:
        """2 sigma^2 times the total loss, which for a quadratic loss is the sum of squares."""
        return self._solved.deviance

    @property
    def robust_weights(self) -> pd.Series:
        """Each row's final weight psi(u) / u, without any precision weight. Outliers get less."""
        return self._design.per_row(self._solved.run.weighting.robustness, "robust_weight")

    @property
    def weights(self) -> pd.Series:
        """The same as `robust_weights`."""
        return self.robust_weights

    @property
    def converged(self) -> bool:
        """Whether the reweighting settled."""
        return self._solved.run.converged

    @property
    def n_iter(self) -> int:
        """The number of reweighting steps."""
        return self._solved.run.n_iter

    @property
    def _title(self) -> str:
        return "Robust linear model"

    @property
    def _kind(self) -> str:
        return f"an {self._parts.options['method'].upper()}-estimate with {_describe(self.loss)}"

    @property
    def _classical(self) -> Evidence:
        return Evidence(
            self._solved.estimate, self.df_resid, self.deviance, self.sigma**2, None,
            only_wald="an M-estimate has no likelihood",
        )  # fmt: skip

    @cached_property
    def _rowwise(self) -> RobustRowwise:
        run, coordinates = self._solved.run, self._estimate.coordinates
        whitening = coordinates.whitening
        return RobustRowwise(
            self._design.storage, self._model, self._estimate.working,
            bread_root(self._design, run.weighting, whitening), self.sigma**2, self.deviance,
            self.df_resid, run.weighting,
            coordinates.space.keep(run.triangle.kept).lift(run.triangle.inverse),
        )  # fmt: skip

    @classmethod
    def _fit(cls, data: ModelData, layout: Layout, **options: Any) -> Self:
        method = options["method"]
        options["method"] = method = method.lower() if isinstance(method, str) else method
        check_choice("method", method, ("m", "mm"))
        loss = _read_loss(options["loss"], method)
        max_iter = check_count("max_iter", options["max_iter"])
        seed = check_count("seed", options["seed"], least=0)
        ground = Groundwork.of("rlm()", data, layout)
        design, coordinates = ground.design, ground.coordinates
        space, triangle = coordinates.space, coordinates.triangle
        with design.running("rlm"):
            start, scale, cautions = _start(ground, method, seed)
            run = m_estimate(design, space, loss, start, scale, max_iter)
            spread, deviance = huber_spread(design, run.weighting, data.nobs, triangle.rank)
        root = spread * space.lift(triangle.inverse)
        estimate = Estimate(coordinates, run.weighting.coef + ground.level, root, ground.df_resid)
        cautions += _cautions(ground, run, spread)
        warnings = (*data.warnings, *coordinates.warnings(), *cautions)
        parts = Parts(data, design, estimate, options, warnings)
        return cls(parts, RobustSolution(estimate, run, deviance))

    def _glance(self) -> dict[str, Any]:
        test = reporting.overall_test(self)
        return {
            "sigma": self.sigma,
            **{key: test[key] for key in ("statistic", "df", "p_value")},
            "deviance": self.deviance,
            "converged": self.converged,
        }

    def _facts(self) -> list[tuple[str, str]]:
        return [("Estimator", f"{self._parts.options['method'].upper()}, {_describe(self.loss)}")]

    def _statistics(self) -> list[tuple[str, str]]:
        robustness = self._solved.run.weighting.robustness
        half = float(self.loss.weight(np.zeros(1))[0]) / 2 if self.sigma else 0.5
        discounted = self._design.reduce(lambda x, block: block.total(robustness(x, block) < half))
        return [
            ("Residual scale", f"{format_number(self.sigma)} on {self.df_resid:,} df"),
            ("Discounted", f"{counted(discounted, 'row')} with under half the full weight"),
            *reporting.overall_line(self, reporting.overall_test(self)),
            ("Iterations", f"{self.n_iter} ({'' if self.converged else 'not '}converged)"),
        ]


def _describe(loss: Loss) -> str:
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
    x, y, weights = ground.arrays()
    root = np.sqrt(weights)
    found = s_estimate(x * root[:, None], y * root, seed=seed)
    return ground.coordinates.space.lift(found.coef), found.scale, list(found.warnings)


def _cautions(ground: Groundwork, run: MEstimate, spread: float) -> list[GlmkitWarning]:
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
