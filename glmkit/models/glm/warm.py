"""Many refits of one GLM at once, from the full fit's information and in shared passes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmkit import progress
from glmkit.arrays import Flags, Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.design.threads import single_blas_thread
from glmkit.families.response_model import ResponseModel
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit
from glmkit.models.glm.likelihood import GlmState
from glmkit.solvers.newton import TRUSTED
from glmkit.solvers.secant import Searches
from glmkit.solvers.triangle import EPSILON, solve_upper

_MOST_PASSES = 25
# Floats in one matrix product, and in the part of it that the family takes at a time.
_PRODUCT, _PIECE = 2**19, 2**15
_BATCH = 2**18  # Floats in the hypotheses that share passes.
# Where a row keeps less of its weight than this, the full fit's information may hide a long step.
_LEAST_KEPT = 1e-4


class _Pass(NamedTuple):
    """A row of each for each refit. `kept` is the least share of its weight that a row keeps."""

    score: Floats
    deviance: Floats
    kept: Floats

    def merged(self, other: _Pass) -> _Pass:
        kept = np.fmin(self.kept, other.kept)
        return _Pass(self.score + other.score, self.deviance + other.deviance, kept)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A regular fit with a concave likelihood, so that a zero of the score is the optimum.

    The search is for z in coef = full.coef + root z, where the information is near the identity.
    """

    design: Design
    model: ResponseModel
    full: GlmState
    root: Floats

    def null_fits(
        self, hypotheses: Sequence[Hypothesis], near: Sequence[Floats | None]
    ) -> Iterator[NullFit]:
        """One that hasn't converged is left to Newton's method, from its point if it has one."""
        start = size = 0
        for stop, hypothesis in enumerate(hypotheses, start=1):
            size += hypothesis.rows.size
            if size >= _BATCH or stop == len(hypotheses):
                # Even on few rows these products are large enough for BLAS to split them.
                with np.errstate(all="ignore"), progress.task("refit"), single_blas_thread():
                    found = self._search(hypotheses[start:stop], near[start:stop])
                yield from found
                start, size = stop, 0

    def _search(
        self, hypotheses: Sequence[Hypothesis], near: Sequence[Floats | None]
    ) -> list[NullFit]:
        full, root, count = self.full, self.root, self.design.rows.count
        coefs, normals = self._starts(hypotheses, near)
        searches = Searches(normals)
        found = [NullFit(math.inf, converged=False)] * len(coefs)
        # The deviance is off by the square of the step still due. That must be lost in its
        # rounding, or else the step must be one that any fit takes on trust.
        goal = abs(full.deviance) * max(TRUSTED**2 / count, EPSILON)
        is_near = np.array([point is not None for point in near])
        places = np.arange(len(coefs))
        for _ in range(_MOST_PASSES):
            now = self._pass(coefs, is_near)
            before = searches.decrements
            steps = searches.step(now.score @ root)
            decrements, coefs = searches.decrements, coefs + steps @ root.T
            is_done = is_near & (decrements <= goal) & np.isfinite(now.deviance)
            for at in np.flatnonzero(is_done):
                excess = float(now.deviance[at] - decrements[at] - full.deviance)
                found[places[at]] = NullFit(excess, coefs[at], bool(now.kept[at] > _LEAST_KEPT))
            shrinkage = np.where(
                np.isinf(before), np.minimum(decrements / count, 1), decrements / before
            )
            is_near |= decrements * shrinkage <= 30 * goal
            goes_on = ~is_done & (decrements < before)
            if not goes_on.any():
                break
            searches.keep(goes_on)
            coefs, is_near, places = coefs[goes_on], is_near[goes_on], places[goes_on]
        return found

    def _starts(
        self, hypotheses: Sequence[Hypothesis], near: Sequence[Floats | None]
    ) -> tuple[Floats, list[Floats]]:
        """The nearest point of each hypothesis, and orthonormal rows that z may not move along."""
        rows = np.vstack([hypothesis.rows for hypothesis in hypotheses])
        spreads = np.split(
            rows @ self.root, np.cumsum([one.df for one in hypotheses[:-1]], dtype=int)
        )
        coefs = np.array([self.full.coef if point is None else point for point in near])
        moves, normals = [], []
        for hypothesis, spread, coef in zip(hypotheses, spreads, coefs, strict=True):
            gap = hypothesis.values - hypothesis.rows @ coef
            if hypothesis.df == 1:  # The same, in a tenth of the time.
                length = np.sqrt(spread[0] @ spread[0])
                axes, gap = spread.T / length, gap / length
            else:
                axes, upper = np.linalg.qr(spread.T)
                gap = solve_upper(upper, gap, transpose=True)
            moves.append(axes @ gap)
            normals.append(axes.T)
        return coefs + np.array(moves) @ self.root.T, normals

    def _pass(self, coefs: Floats, is_near: Flags) -> _Pass:
        """The scores. Near the end they are exact, and come with the deviances."""
        model, centre = self.model, self.full.coef
        design = self.design if len(coefs) > 3 else self.design.without_gram
        size = max(_PRODUCT // min(design.storage.block_size, design.rows.count), 1)
        groups = [
            (places[start : start + size], is_exact)
            for is_exact in (False, True)
            for places in [np.flatnonzero(is_near == is_exact)]
            for start in range(0, len(places), size)
        ]
        products = [design.storage.by_cell(coefs[places]) for places, _ in groups]

        def summarise(x: BlockMatrix, block: Block) -> _Pass:
            result = _Pass(np.empty(coefs.shape), np.zeros(len(coefs)), np.ones(len(coefs)))
            if is_near.any():
                eta = linear_predictor(x, block, centre)
                weights = model.contributions(block.y, eta).information
            for (places, is_exact), product in zip(groups, products, strict=True):
                values = x.times_each(product)
                if block.offset is not None:
                    values += block.offset
                totals = _to_scores(model, block, values, weights if is_exact else None)
                result.deviance[places], result.kept[places] = totals
                result.score[places] = x.transpose_times_each(block.weighted(values))
            return result

        return design.reduce(summarise, _Pass.merged)


def _to_scores(
    model: ResponseModel, block: Block, etas: Floats, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Overwrite each row of linear predictors with its scores.

    Given the full fit's weights, also find each row's deviance and the least share kept of them.
    """
    deviances, kept, mass = np.zeros(len(etas)), np.ones(len(etas)), block.mass
    size = min(max(_PIECE // block.size, 1), len(etas))
    tiled = np.tile(block.y, size)  # A family takes vectors.
    for start in range(0, len(etas), size):
        own = slice(start, start + size)
        eta = etas[own]
        y, shape = tiled[: eta.size], eta.shape
        is_outside = ~(model.slack(eta).min(axis=1) > 0) if model.is_bounded else None
        if weights is None:
            score = model.score(y, eta.ravel())
        else:
            deviance, score, information = model.contributions(y, eta.ravel())
            deviance = deviance.reshape(shape)
            deviances[own] = (deviance if mass is None else deviance * mass).sum(axis=1)
            kept[own] = np.fmin.reduce(information.reshape(shape) / weights, axis=1)
        eta[:] = score.reshape(shape)
        if is_outside is not None:
            eta[is_outside] = np.nan
    return deviances, kept
