"""Warm refits of a linear or generalised linear model, with its rows counted differently."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.rows import MemoryRows
from glmkit.inference.contract import Fitted, need
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.solvers.secant import approach

# Under separation each step gains less than half a digit, so it can't converge in so few.
_MOST_STEPS = 10
_NEWTON_TOL = 1e-5  # In standard errors. The step is still taken, which leaves about its square.
_SECANT_TOL = 1e-7
# With less than this share of the fit's information in some direction, a level may be missing.
_LEAST_INFORMATION = 1e-4
_MOST_PRODUCTS = 2_000_000


class Reweighted:
    """Gives the working coefficients for each row of counts, starting from the full fit's.

    It solves only what is plainly regular. The rest is NaN, and left to the estimator, which can
    tell aliasing, separation and boundaries apart. Steps are in the basis that makes the full
    fit's information the identity, which also keeps them to any constraint.
    """

    def __init__(self, fitted: Fitted[Any]) -> None:
        self._design, self._block = fitted.design, fitted.design.rows.whole("A resample")
        self._model, self._coef = fitted.predictor.model, fitted.predictor.coef
        self._root, self._dispersion = need(fitted.glm).root, need(fitted.glm).dispersion
        self._products: Floats | None = None
        size, rank = self._block.size, self._root.shape[1]
        if size * rank**2 <= _MOST_PRODUCTS:
            x = BlockMatrix(self._design.storage, self._block)
            self._x, self._eta = x.times(self._root), linear_predictor(x, self._block, self._coef)
            self._products = (self._x[:, :, None] * self._x[:, None, :]).reshape(size, rank**2)

    def __call__(self, copies: Floats) -> Floats:
        if not (self._root.size and self._dispersion > 0 and np.isfinite(self._root).all()):
            return np.full((len(copies), len(self._coef)), np.nan)
        with np.errstate(all="ignore"):  # A step may overflow, and that refit is then given up.
            if self._products is None:
                return np.array([self._alone(one) for one in copies])
            return self._coef + self._together(copies, self._products) @ self._root.T

    def _together(self, copies: Floats, products: Floats) -> Floats:
        """Newton's method on many small problems at once."""
        rank, model = self._root.shape[1], self._model
        mass, moves = copies * self._block.prior(), np.zeros((len(copies), rank))
        found, active = np.full_like(moves, np.nan), np.arange(len(copies))
        eta = self._eta[None]
        for _ in range(_MOST_STEPS):
            y = np.broadcast_to(self._block.y, eta.shape).ravel()
            rows = model.contributions(y, eta.ravel(), observed=True)
            score = (mass * rows.score.reshape(eta.shape)) @ self._x
            information = (mass * rows.information.reshape(eta.shape)) @ products
            is_valid = np.isfinite(information.sum(axis=1) + score.sum(axis=1))
            if model.is_bounded:
                is_valid &= model.slack(eta).min(axis=1) > 0
            information = np.where(is_valid[:, None], information, 0).reshape(-1, rank, rank)
            is_valid &= np.linalg.eigvalsh(information)[:, 0] > _LEAST_INFORMATION
            information[~is_valid] = np.eye(rank)
            steps = np.linalg.solve(information, score[:, :, None])[:, :, 0]
            moves += steps
            is_done = is_valid & ((steps * score).sum(axis=1) <= _NEWTON_TOL**2 * self._dispersion)
            found[active[is_done]] = moves[is_done]
            if not (goes_on := is_valid & ~is_done).any():
                break
            active, mass, moves = active[goes_on], mass[goes_on], moves[goes_on]
            eta = self._eta + moves @ self._x.T
        return found

    def _alone(self, copies: Floats) -> Floats:
        """One large problem. Only its first pass needs X'WX: the others need just the score."""
        block, root = self._block.counted(copies), self._root
        design = self._design.on(MemoryRows(block, pd.RangeIndex(block.size)))
        objective, unsolved = GlmObjective(design, self._model), np.full(len(self._coef), np.nan)
        with design.running("refit"):
            if (state := objective.evaluate(self._coef, observed=True)) is None:
                return unsolved
            values, axes = np.linalg.eigh(root.T @ state.information @ root)
            if not values[0] > _LEAST_INFORMATION:
                return unsolved
            own, tol = root @ (axes / np.sqrt(values)), _SECANT_TOL * math.sqrt(self._dispersion)

            def solve(score: Floats) -> Floats:
                return own @ (score @ own)

            coef = approach(objective.score, solve, self._coef + solve(state.score), tol)
            score = objective.score(coef)
            is_valid = not self._model.is_bounded or math.isfinite(objective.deviance(coef))
        is_done = is_valid and np.linalg.norm(score @ own) <= 100 * tol
        return coef + solve(score) if is_done else unsolved
