"""A GLM's totals that each take a pass: the null deviance and the log-likelihood."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.layout import Layout, Term
from glmkit.errors import FitError
from glmkit.families import Binomial, Gamma, InverseGaussian
from glmkit.families.response_model import ResponseModel
from glmkit.inference.residuals import Residuals
from glmkit.models.glm.irls import fit_glm
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.solution import Settings
from glmkit.solvers.subspace import Subspace


def null_deviance(
    design: Design, model: ResponseModel, settings: Settings, has_offset: bool, has_intercept: bool
) -> float:
    """Infinite if the null model has no valid means."""
    null = Design.of(Layout((Term(()),) if has_intercept else ()), design.rows)
    if not has_intercept:
        return GlmObjective(null, model).deviance(np.empty(0))
    if not has_offset and model.mean_range[0] < settings.typical < model.mean_range[1]:
        with np.errstate(all="ignore"):
            eta = model.link.link(np.array([settings.typical]))
        return max(GlmObjective(null, model).deviance(eta), 0.0)
    plain = replace(settings, algorithm="irls", max_iter=200, tol=1e-8, penalised=None)
    try:
        coef = fit_glm(null, model, Subspace.whole(1), plain).coef
    except FitError:
        return math.inf
    return GlmObjective(null, model).deviance(coef)


def log_likelihood(design: Design, residuals: Residuals, deviance: float, nobs: int) -> float:
    """With R's conventions: an estimated dispersion is taken as the mean deviance."""
    family, dispersion = residuals.predictor.model.family, 1.0
    if isinstance(family, Binomial):
        return design.sum(lambda block: _saturated(family, block)) - deviance / 2
    if not family.fixed_dispersion:
        # For these two, R counts a weight as that many observations.
        by_weight = isinstance(family, Gamma | InverseGaussian)
        count = design.sum(lambda block: block.total(block.prior())) if by_weight else nobs
        dispersion = deviance / count if residuals.dispersion else 0.0

    def summarise(x: BlockMatrix, block: Block) -> float:
        mu = residuals.predictor.mean(x, block)
        scale, overflows = dispersion or 1.0, np.isinf(mu)
        values = family.log_density(block.y, np.where(overflows, block.y, mu), scale, block.prior())
        if overflows.any():  # The deviance still tells how far those rows are from a perfect fit.
            values -= np.where(overflows, residuals.contributions(x, block).deviance, 0) / scale / 2
        return block.total(values)

    total = design.reduce(summarise)
    # An exact fit's density has no bound, unless the family has no density at all.
    return total if dispersion or math.isnan(total) else math.inf


def _saturated(family: Binomial, block: Block) -> float:
    """The log-likelihood of fitting each row exactly. From it, no rounded mean enters."""
    trials = block.prior() if block.trials is None else block.trials
    inner = (block.y > 0) & (block.y < 1)
    values, y = np.zeros(block.size), block.y[inner]
    values[inner] = family.log_density(y, y, 1.0, trials[inner])
    return block.total(values * block.prior() / trials)
