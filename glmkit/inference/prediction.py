"""Predictions for the rows of a block, with confidence or prediction intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.rows import side_by_side
from glmkit.errors import FitError, GlmkitError, check_choice, check_fraction
from glmkit.inference import credible, distributions
from glmkit.inference.contract import Fitted, need
from glmkit.inference.original_scale import lognormal_predictions
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import PerRow

COLUMNS = ["fit", "se", "lower", "upper"]


@dataclass(frozen=True)
class PredictOptions:
    """The options of `predict()` that say what to compute."""

    interval: str | None = None
    level: float = 0.95
    scale: str = "response"
    simultaneous: bool = False
    method: str = "link"

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, (None, "confidence", "prediction"))
        check_fraction("level", self.level)
        check_choice("scale", self.scale, ("response", "link", "original"))
        check_choice("simultaneous", self.simultaneous, (True, False))
        check_choice("method", self.method, ("link", "delta"))
        if self.interval is None and self.simultaneous:
            raise GlmkitError("simultaneous widens an interval: add interval='confidence'.")
        if self.scale == "original" and (self.simultaneous or self.method != "link"):
            raise GlmkitError(
                "scale='original' has one interval: leave out simultaneous and method."
            )
        if self.method == "delta" and self.interval != "confidence":
            raise GlmkitError("method='delta' is for interval='confidence'.")

    @property
    def title(self) -> str:
        band = "simultaneous " if self.interval == "confidence" else "widened "
        band = band if self.simultaneous else ""
        return (
            f"Predictions with {band}{distributions.percent(self.level)} {self.interval} intervals"
        )


def predictions(fitted: Fitted[Any], options: PredictOptions) -> PerRow:
    """A function that gives a block's predictions: a vector, or the columns of `COLUMNS`."""
    predictor, estimate, on_link = fitted.predictor, fitted.estimate, options.scale == "link"
    if options.scale == "original":
        return lognormal_predictions(fitted, options.interval, options.level)
    if options.interval is None:
        return predictor.eta if on_link else predictor.mean
    if fitted.posterior:
        return _from_posterior(fitted, options)
    model, predictive = predictor.model, _predictive(fitted, options)
    variances = predictor.full_variances(estimate.root, fitted.glm.dispersion if fitted.glm else 1)
    tail, rule = (1 - options.level) / 2, None if options.simultaneous else estimate.df_rule
    shared = distributions.critical_value(tail, estimate.df)
    rounding = None if estimate.rounding is None else predictor.variances(estimate.rounding)
    if options.simultaneous and predictor.has_own_error:
        raise FitError(
            "A simultaneous band is for a curve that a few coefficients fix, and "
            f"{fitted.report.kind} isn't one. Leave simultaneous out, and raise level if need be."
        )
    if options.simultaneous:
        rank = max(estimate.root.shape[1] + (fitted.absorbed.rank if fitted.absorbed else 0), 1)
        shared = distributions.scheffe_multiplier(options.level, rank, estimate.joint_df())

    def compute(x: BlockMatrix, block: Block) -> Floats:
        eta, eta_se = predictor.eta(x, block), np.sqrt(variances(x, block))
        if rounding is not None:
            eta_se[eta_se**2 <= rounding(x, block)] = 0
        fit = eta if on_link else model.mean(eta)
        se = eta_se if on_link else eta_se * np.abs(model.link.derivative(eta))
        scatter, critical = None, shared
        if predictive is not None:
            scatter = predictive.variance(x, block, fit)
            se = np.sqrt(se**2 + scatter)
        if rule is not None:
            rows = predictor.gradient_times(x, block, np.eye(len(predictor.coef)))
            if scatter is not None and model.is_normal_identity:
                critical = distributions.critical_value(tail, rule.with_scatter(rows, scatter))
            else:
                critical = distributions.critical_value(tail, rule.single(rows))
        if model.is_normal_identity or on_link or options.method == "delta":
            bounds = fit - critical * se, fit + critical * se
        elif predictive is None:
            # The link may rise or fall.
            ends = [model.mean_within(eta + sign * critical * eta_se, eta) for sign in (-1, 1)]
            bounds = np.minimum(*ends), np.maximum(*ends)
            if model.is_bounded:
                # Beyond the range, the part of the interval inside it holds the nearest mean.
                reaches = model.slack(eta) + critical * eta_se >= 0
                fit = np.where(reaches, model.mean_within(eta, eta), fit)
                bounds = np.where(reaches, bounds[0], np.nan), np.where(reaches, bounds[1], np.nan)
        else:
            # Where each row has its own df, that widens the mean's error and not the scatter.
            widened = eta_se if rule is None else eta_se * critical / shared
            bounds = predictive.bounds(x, block, eta, widened, shared)
        return side_by_side(fit, se, *bounds)

    return compute


def _from_posterior(fitted: Fitted[Any], options: PredictOptions) -> PerRow:
    if options.simultaneous:
        raise credible.refuse_option("simultaneous", True)
    if options.method != "link":
        raise credible.refuse_option("method", options.method)
    means = credible.mean_summaries(fitted, options.level, options.scale == "link")
    if options.interval == "confidence" or (predictive := _predictive(fitted, options)) is None:
        return means
    critical = distributions.critical_value((1 - options.level) / 2, np.inf)
    predictor = fitted.predictor

    def compute(x: BlockMatrix, block: Block) -> Floats:
        fit, se = means(x, block).T[:2]
        bounds = predictive.bounds(x, block, predictor.eta(x, block), se, critical)
        return side_by_side(fit, np.sqrt(se**2 + predictive.variance(x, block, fit)), *bounds)

    return compute


def _predictive(fitted: Fitted[Any], options: PredictOptions) -> Predictive | None:
    """Refuse an interval that the fit can't give. Returns what a prediction interval needs."""
    if options.interval == "confidence":
        need(fitted.tests)
        return None
    predictive = need(fitted.predictive)
    if fitted.sandwich is not None and fitted.sandwich.is_robust:
        raise FitError(
            "A prediction interval needs the model's own variance, which the "
            f"{fitted.sandwich.label} covariance gives up. Use interval='confidence', or the "
            "fit before with_vcov()."
        )
    if options.scale == "link" and not predictive.model.is_normal_identity:
        raise GlmkitError("A prediction interval is for the response: use scale='response'.")
    predictive.check()
    return predictive
