"""Ridge regression."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.layout import Layout
from glmkit.errors import (
    DataWarning,
    FitError,
    GlmkitError,
    GlmkitWarning,
    shorten,
)
from glmkit.families.response_model import NORMAL_IDENTITY
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report
from glmkit.inference.contract import (
    Fitted,
    Lines,
    Refusal,
    Sample,
    kept,
    need,
)
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Residuals
from glmkit.models.common import describe, dispersion_warnings
from glmkit.models.penalty_path import at_penalty, check_penalty, constant_columns, is_size
from glmkit.models.ridge.error import RidgeErrorTable, bias, error_table
from glmkit.models.ridge.path import RidgePath, RidgeSolution, ridge_path, trace
from glmkit.models.ridge.solver import Spectrum, best_penalty, leave_one_out
from glmkit.prepare import prepare
from glmkit.solvers.least_squares import least_squares
from glmkit.tables import format_number

_RULES = {
    "gcv": "generalised cross-validation",
    "loocv": "leave-one-out cross-validation",
    "hkb": "the Hoerl-Kennard-Baldwin rule",
}
_NO_LIKELIHOOD = Refusal(
    "A ridge fit doesn't maximise a likelihood, so it has no log-likelihood, AIC or BIC. Compare "
    "fits by `gcv` or `loocv`."
)
_NO_TESTS = Refusal(
    "Ridge estimates are biased by an unknown amount, so tests and confidence intervals would be "
    "false. Use lm() for those, or mse() to weigh the bias."
)
_NO_PREDICTIVE = Refusal(
    "Ridge predictions are biased by an unknown amount, so they have no intervals or quantile "
    "residuals. `loocv` estimates their mean squared error."
)
_NO_INFLUENCE = Refusal(
    "The influence measures assume unbiased residuals, which a ridge fit doesn't have. Use "
    "influence() of the lm() fit."
)
_NO_SCORES = Refusal(
    "A robust covariance serves tests and intervals, which the bias of a ridge fit rules out. Use "
    "lm(...).with_vcov()."
)


def ridge(
    formula: Any,
    data: Any,
    penalty: float | str = "gcv",
    *,
    max_norm: float | None = None,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
) -> RidgeFit:
    """Fit ridge regression on centred columns of unit length. The intercept isn't penalised.

    Args:
        formula: As for `lm`. There may be more columns than rows.
        data: As for `lm`.
        penalty: The c of (X'X + cI), or the rule that chooses it: "gcv", "loocv" or "hkb".
        max_norm: In place of `penalty`, a bound on the Euclidean length of the slopes, in the
            units of `standardized`. The least penalty that keeps to it is used.
        weights: Precision weights. Means and lengths are weighted too.
        freq: How many times each row counts.
        offset: A known part of the mean.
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
    return RidgeFit(report.emit_warnings(fit_ridge(prepared, penalty=penalty, max_norm=max_norm)))


class PenalisedCoordinates(Coordinates):
    """Columns whose coefficients the penalty determines, even where they are dependent."""

    @cached_property
    def aliased(self) -> Integers:
        return np.arange(0)


class RidgeFit(Fit[RidgeSolution]):
    """What `ridge` returns. `coef` is in the data's units, and `se` leaves out the bias."""

    @property
    def penalty(self) -> float:
        """The c of (X'X + cI), as given or chosen."""
        return self._fitted.solution.penalty

    @property
    def effective_df(self) -> float:
        """The trace of the hat matrix. The intercept counts 1."""
        spectrum = self._fitted.solution.spectrum
        squares = spectrum.values**2
        return float(spectrum.rank - len(squares) + np.sum(squares / (squares + self.penalty)))

    @property
    def df_resid(self) -> float:  # type: ignore[override]
        """`nobs` less `effective_df`."""
        return self._fitted.df_resid

    @property
    def deviance(self) -> float:
        """The residual sum of squares, without the penalty."""
        return self._fitted.deviance

    @property
    @kept
    def sigma(self) -> float:
        """The residual standard deviation, on `df_resid` degrees of freedom."""
        return math.sqrt(need(self._fitted.residuals).dispersion)

    @property
    def r_squared(self) -> float:
        """1 - RSS over the total: about the mean, or without an intercept about zero."""
        spectrum = self._fitted.solution.spectrum
        return 1 - self.deviance / spectrum.total if spectrum.total else math.nan

    @property
    def gcv(self) -> float:
        """The generalised cross-validation error, n RSS / (n - `effective_df`)^2."""
        return float(self._fitted.solution.spectrum.gcv(np.array([self.penalty]))[0])

    @property
    @kept
    def loocv(self) -> float:
        """The mean squared error of predicting each row from the others, at this penalty."""
        penalties = np.array([self.penalty])
        return float(
            leave_one_out(self._fitted.design, self._fitted.solution.spectrum, penalties)[0]
        )

    def path(self, penalties: Any = None) -> RidgePath:
        """The fit at many penalties: a table with a row for each, whose `plot()` is the trace.

        Args:
            penalties: By default 50, from hardly any shrinkage to nearly complete.
        """
        return ridge_path(self._fitted, penalties)

    def mse(self, beta: Any, sigma: float, *, penalties: Any = None) -> RidgeErrorTable:
        """The slopes' mean squared error on the unit-length columns, if the truth were as given.

        Args:
            beta: The true coefficients in the data's units, in order or by name. The intercept
                plays no part, and may be left out.
            sigma: The true standard deviation of the errors.
            penalties: Others to try in place of the fit's. The table's `plot()` draws the curves.

        Returns:
            `penalty, variance, bias_squared, mse`, for this fit and for least squares.
        """
        if not is_size(sigma):
            raise GlmkitError(f"sigma must be a number of at least 0, not {shorten(repr(sigma))}.")
        return error_table(self._fitted, beta, sigma, penalties)

    def bias(self, beta: Any) -> pd.Series:
        """Each slope's expected value less its true one, in the data's units, at this penalty.

        Args:
            beta: The true coefficients, as for `mse`.
        """
        return bias(self._fitted, beta)


def fit_ridge(data: ModelData, **options: Any) -> Fitted[RidgeSolution]:
    rule, max_norm = options["penalty"], options.get("max_norm")
    check_penalty(rule, _RULES, "ridge")
    if max_norm is not None and not (is_size(max_norm) and max_norm > 0):
        raise GlmkitError(f"max_norm must be a positive number, not {shorten(repr(max_norm))}.")
    if max_norm is not None and rule != "gcv":
        raise GlmkitError(
            "max_norm chooses the penalty, so give only one of them. In update(), clear the other "
            "with max_norm=None or penalty='gcv'."
        )
    data.recipe.response.check_numeric("ridge()")
    design = Design.of(data.recipe.layout, data.rows)
    with design.running("ridge"):
        solved = least_squares(design)
        spectrum = Spectrum.of(design, solved, data.nobs)
        if max_norm is None:
            penalty, notes = _choose(rule, design, spectrum)
        else:
            penalty = spectrum.penalty_for_norm(float(max_norm))
            notes = () if penalty else ("Least squares keeps to max_norm, so nothing is shrunk.",)
    at = np.array([penalty])
    rss, df = float(spectrum.residual_squares(at)[0]), float(spectrum.df_resid(at)[0])
    sigma = math.sqrt(rss / df) if df > 0 else math.nan
    coordinates = PenalisedCoordinates.of(design, solved.triangle, solved.total_weight)
    mean = LinearPredictor(design, NORMAL_IDENTITY, spectrum.working(at)[:, 0])
    leverage = None if rule in _RULES else partial(_leverage, spectrum, penalty)
    chosen_by = f", by {_RULES[rule]}" if rule in _RULES else ""
    if max_norm is not None:
        chosen_by = f", for slopes of length at most {format_number(float(max_norm))}"
    return Fitted(
        estimate=Estimate(coordinates, mean.coef, sigma * spectrum.covariance_root(penalty), df),
        recipe=data.recipe,
        mean=mean,
        report=describe(
            data,
            "Ridge regression",
            facts=[("Penalty", format_number(penalty) + chosen_by)],
            statistics=_statistics,
            glance=_glance,
            notes=[
                "There are no tests: the estimates are biased, and se measures only their scatter."
            ],
            table_notes=notes,
            warnings=_warnings(design.layout, spectrum, rss, df),
        ),
        nobs=data.nobs,
        df_resid=df,
        deviance=rss,
        solution=RidgeSolution(spectrum, penalty),
        sample=Sample(
            data,
            design,
            fit_ridge,
            options,
            resampling=replace(at_penalty(penalty, max_norm=None), leverage=leverage),
        ),
        residuals=Residuals(mean, sigma**2),
        plots={"trace": trace},
        tests=_NO_TESTS,
        likelihood=_NO_LIKELIHOOD,
        influence=_NO_INFLUENCE,
        scores=_NO_SCORES,
        predictive=_NO_PREDICTIVE,
    )


def _leverage(spectrum: Spectrum, penalty: float, x: BlockMatrix, block: Block) -> Floats:
    return block.prior() * np.sum(x.times(spectrum.hat_root(penalty)) ** 2, axis=1)


def _glance(fitted: Fitted[RidgeSolution]) -> dict[str, Any]:
    names = ("penalty", "effective_df", "r_squared", "sigma", "deviance", "gcv")
    return {name: getattr(RidgeFit(fitted), name) for name in names}


def _statistics(fitted: Fitted[RidgeSolution]) -> Lines:
    fit, centred = RidgeFit(fitted), fitted.estimate.coordinates.has_intercept
    return [
        ("Effective df", format_number(fit.effective_df)),
        ("Residual SD", f"{format_number(fit.sigma)} on {format_number(fit.df_resid)} df"),
        ("R-squared" if centred else "R-squared about 0", format_number(fit.r_squared)),
        ("GCV error", format_number(fit.gcv)),
    ]


def _choose(rule: Any, design: Design, spectrum: Spectrum) -> tuple[float, tuple[str, ...]]:
    """The penalty, and what the summary should say of the choice."""
    if rule == "hkb":
        return spectrum.hoerl_kennard_baldwin(), ()
    if rule not in _RULES:
        if not rule and len(spectrum.values) < np.count_nonzero(spectrum.lengths):
            raise FitError(
                "The columns are dependent, so penalty=0 doesn't determine the coefficients. "
                "Give a positive penalty, or use lm()."
            )
        return float(rule), ()
    criterion = spectrum.gcv if rule == "gcv" else partial(leave_one_out, design, spectrum)
    penalty, end = best_penalty(spectrum, criterion)
    notes = {
        -1: "The cross-validation error is least at the smallest penalty tried, so the fit is "
        "as good as unpenalised.",
        1: "The cross-validation error is least at the largest penalty tried: the predictors "
        "don't help, and their coefficients are as good as zero.",
    }
    return penalty, (notes[end],) if end else ()


def _warnings(
    layout: Layout, spectrum: Spectrum, rss: float, df_resid: float
) -> list[GlmkitWarning]:
    if not rss:
        found = dispersion_warnings(df_resid, is_exact=True)
    elif df_resid < 0.5:
        message = (
            "The fit all but passes through every row, so sigma and the standard errors mean "
            "little. Look at path(), and consider a larger penalty."
        )
        found = [DataWarning(message)]
    else:
        found = []
    return found + constant_columns(layout, spectrum.lengths)
