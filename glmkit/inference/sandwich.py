"""Covariances that don't trust the model's variance: heteroskedastic, clustered and serial."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.whitening import whitened_gram
from glmkit.errors import FitError, counted
from glmkit.inference.residuals import Rowwise

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
_CHUNK = 4096


def heteroskedastic(design: Design, fit: Rowwise, kind: str, nobs: int) -> Floats:
    """The root of White's covariance, with one of the four corrections for leverage."""
    power = {"HC2": 1, "HC3": 2}.get(kind, 0)
    leverage = fit.leverage() if power else None

    def squares(x: BlockMatrix, block: Block) -> Floats:
        values = fit.terms(x, block)[1] ** 2 * (1 if block.freq is None else block.freq)
        return values if leverage is None else values / (1 - leverage(x, block)) ** power

    meat = whitened_gram(design, fit.root, squares)
    if leverage is not None and not np.isfinite(meat).all():
        saturated = design.reduce(lambda x, block: int(np.count_nonzero(leverage(x, block) == 1)))
        if saturated:
            raise FitError(
                f"{kind} divides by 1 - leverage, but that is 0 in {counted(saturated, 'row')}, "
                "as for a level with a single row. Use 'HC1', or merge such levels."
            )
    return _root(fit.root, meat * (nobs / fit.df_resid if kind == "HC1" else 1))


def clustered(design: Design, fit: Rowwise, kind: str, nobs: int, count: int) -> Floats:
    """The root of the covariance from each cluster's total score. The rows carry their cluster."""

    def summarise(x: BlockMatrix, block: Block) -> Any:
        scores = fit.terms(x, block)[1] * (1 if block.freq is None else block.freq)
        members = (scores, block.groups, np.arange(block.size + 1))
        return sparse.csc_array(members, (count, block.size)).tocsr() @ x.sparse()

    totals = design.reduce(summarise)
    meat = np.zeros((fit.root.shape[1],) * 2)
    for start in range(0, count, _CHUNK):
        scores = totals[start : start + _CHUNK] @ fit.root
        meat += scores.T @ scores
    correction = count / (count - 1) * ((nobs - 1) / fit.df_resid if kind == "HC1" else 1)
    return _root(fit.root, correction * meat)


def serial(design: Design, fit: Rowwise, lags: int) -> Floats:
    """The root of Newey and West's covariance, with the rows taken in their order.

    Bartlett's weights are the overlaps of windows of lags + 1 rows, so the meat is a sum of
    squares of moving totals, whatever the number of lags.
    """
    block = design.rows.whole("HAC covariance")
    if block.freq is not None:
        block = block.take(np.repeat(np.arange(block.size), block.freq.astype(np.intp)))
    meat = np.zeros((fit.root.shape[1],) * 2)
    size = max(_CHUNK, lags)
    for start in range(0, block.size + lags, size):
        ends = np.arange(start, min(start + size, block.size + lags))
        first = max(start - lags, 0)
        part = block.take(slice(first, start + size))
        x = BlockMatrix(design.storage, part)
        running = np.cumsum(x.times(fit.root) * fit.terms(x, part)[1][:, None], axis=0)
        running = np.vstack([np.zeros(len(meat)), running])
        totals = running[np.minimum(ends + 1 - first, part.size)]
        totals -= running[np.maximum(ends - lags - first, 0)]
        meat += totals.T @ totals
    return _root(fit.root, meat / (lags + 1))


def default_lags(nobs: int) -> int:
    """Newey and West's rule of thumb."""
    return math.floor(4 * (nobs / 100) ** (2 / 9))


def _root(bread: Floats, meat: Floats) -> Floats:
    if not meat.size or not np.isfinite(meat).all():
        return bread * np.nan
    values, vectors = linalg.eigh(meat)
    # With few clusters the meat is singular, and a joint test must be able to see that.
    kept = values > 1e-14 * values.max()
    return bread @ (vectors[:, kept] * np.sqrt(values[kept]))
