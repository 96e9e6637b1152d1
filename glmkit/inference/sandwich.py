"""Covariances that don't trust the model's variance: heteroskedastic, clustered and serial."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, product
from glmkit.design.design import Design
from glmkit.errors import FitError, counted
from glmkit.families.family import Contributions
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Residuals, leverages
from glmkit.inference.tally import Tally
from glmkit.inference.wide import WideBread, bartlett

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
_CHUNK = 4096


class Scores(ABC):
    """The estimating equations, row by row. A subclass gives `bread` and `rows`."""

    default_kind = "HC0"  # The better ones need leverages.

    @property
    def ceiling(self) -> float:
        """A whitened variance so large that others aren't rounding just for being far smaller."""
        return math.inf

    @abstractmethod
    def bread(self, design: Design) -> Floats:
        """A root of the inverse of the total score's derivative, with the sign changed."""

    @abstractmethod
    def rows(self, x: BlockMatrix, block: Block) -> Any:
        """A dense or sparse matrix of the scores of one copy of each row, by coefficient."""

    def totals(self, x: BlockMatrix, block: Block, members: Any) -> Any:
        """The scores summed by a sparse matrix with a row for each cluster."""
        return members @ self.rows(x, block)

    def whitened(self, x: BlockMatrix, block: Block, bread: Floats) -> Floats:
        return self.rows(x, block) @ bread

    def heteroskedastic(self, design: Design, kind: str) -> Floats:
        """The root of White's covariance, with any correction for leverage, but not HC1's."""
        if kind in ("HC2", "HC3"):
            raise FitError(f"{kind} needs leverages, which this kind of fit lacks. Use 'HC0'.")
        bread = self.bread(design)

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            rows = self.whitened(x, block, bread)
            return product(rows.T, block.freq) @ rows

        return root_of(bread, design.reduce(summarise, dense=True))

    def cluster_totals(self, design: Design, count: int) -> Any:
        """Each cluster's total score, dense or sparse. The rows carry their cluster."""
        tally = Tally.of(design.rows, lambda block: block.groups, count)

        def summarise(x: BlockMatrix, block: Block) -> Any:
            def totals(groups: Integers, size: int) -> Any:
                copies = np.ones(block.size) if block.freq is None else block.freq
                members = (copies, groups, np.arange(block.size + 1))
                return self.totals(x, block, sparse.csc_array(members, (size, block.size)))

            assert block.groups is not None
            return tally.part(block.groups, totals)

        return tally.whole(design.reduce(summarise, least_rows=tally.least_rows))

    def cluster_meat(self, design: Design, bread: Floats, count: int) -> Floats:
        """The sum of squares of each cluster's whitened total."""
        totals, meat = self.cluster_totals(design, count), np.zeros((bread.shape[1],) * 2)
        for start in range(0, count, _CHUNK):
            whitened = totals[start : start + _CHUNK] @ bread
            meat += whitened.T @ whitened
        return meat


@dataclass(frozen=True, eq=False)
class ResidualScores(Scores):
    """Scores that are one number a row times eta's gradient, as in any GLM.

    Attributes:
        root: A root of the inverse of X'WX.
    """

    residuals: Residuals
    root: Floats
    default_kind = "HC3"

    @property
    def ceiling(self) -> float:
        """A level whose 0s and 1s are all far misfitted has large scores but no information."""
        return 1e6 if self.residuals.predictor.model.is_proportion else math.inf

    def contributions(self, x: BlockMatrix, block: Block) -> Contributions:
        return self.residuals.contributions(x, block)

    def bread(self, design: Design) -> Floats:
        return self.root

    def rows(self, x: BlockMatrix, block: Block) -> Any:
        return self.totals(x, block, sparse.eye_array(block.size, format="csc"))

    def totals(self, x: BlockMatrix, block: Block, members: Any) -> Any:
        predictor, scaled = self.residuals.predictor, sparse.csc_array(members)
        scaled.data = scaled.data * self.scores(x, block)  # Each row is in one cluster.
        if x.coded or predictor.absorbed or not isinstance(predictor, LinearPredictor):
            return scaled @ predictor.gradient(x, block)
        return scaled @ x.matrix()

    def scores(self, x: BlockMatrix, block: Block) -> Floats:
        if self.residuals.predictor.model.is_normal_identity:
            return product(self.residuals.response(x, block), block.weights)
        return self.contributions(x, block).score

    def whitened(self, x: BlockMatrix, block: Block, bread: Floats) -> Floats:
        scores = self.contributions(x, block).score
        return self.residuals.predictor.gradient_times(x, block, bread) * scores[:, None]

    def heteroskedastic(self, design: Design, kind: str) -> Floats:
        power, predictor = {"HC2": 1, "HC3": 2}.get(kind, 0), self.residuals.predictor
        hat = leverages(predictor, self.root, self.contributions) if power else None

        def squares(x: BlockMatrix, block: Block) -> Floats:
            values = product(self.contributions(x, block).score ** 2, block.freq)
            return values if hat is None else values / (1 - hat(x, block)) ** power

        bread, is_plain = self.bread(design), isinstance(predictor, LinearPredictor)
        wide = WideBread.of(design.storage, bread) if is_plain and not predictor.absorbed else None
        # The other columns are written out for every row, so they must be few.
        if wide and design.rows.count * wide.front.shape[1] ** 2 < design.width**3:
            meat = wide.row_meat(design, squares)
            if np.isfinite(meat).all():
                return wide.root(meat, self.ceiling)
        meat = predictor.whitened_gram(design, bread, squares)
        if hat is not None and not np.isfinite(meat).all():
            saturated = design.reduce(lambda x, block: int(np.count_nonzero(hat(x, block) == 1)))
            if saturated:
                raise FitError(
                    f"{kind} divides by 1 - leverage, but that is 0 in {counted(saturated, 'row')},"
                    " as for a level with a single row. Use 'HC1', or merge such levels."
                )
        return root_of(bread, meat, self.ceiling)


def serial(design: Design, scores: Scores, lags: int) -> Floats:
    """The root of Newey and West's covariance, with the rows taken in their order.

    Bartlett's weights are the overlaps of windows of lags + 1 rows, so the meat is a sum of
    squares of moving totals, whatever the number of lags. Rows with a `freq` are taken in pairs.
    """
    block, bread = design.rows.whole("HAC covariance"), scores.bread(design)
    if wide := WideBread.of(design.storage, bread):
        rows = scores.rows(BlockMatrix(design.storage, block), block)
        return wide.root(wide.serial_meat(rows, lags, block.freq), scores.ceiling)
    meat = np.zeros((bread.shape[1],) * 2)
    if block.freq is not None:
        rows = scores.whitened(BlockMatrix(design.storage, block), block, bread).T.copy()
        for lag, weights in enumerate(bartlett(block.freq, lags + 1)):
            meat += (rows[:, lag:] * weights) @ rows[:, : len(weights)].T
        return root_of(bread, meat + meat.T, scores.ceiling)
    size = max(_CHUNK, lags)
    for start in range(0, block.size + lags, size):
        ends = np.arange(start, min(start + size, block.size + lags))
        first = max(start - lags, 0)
        part = block.take(slice(first, start + size))
        x = BlockMatrix(design.storage, part)
        running = np.cumsum(scores.whitened(x, part, bread), axis=0)
        running = np.vstack([np.zeros(len(meat)), running])
        totals = running[np.minimum(ends + 1 - first, part.size)]
        totals -= running[np.maximum(ends - lags - first, 0)]
        meat += totals.T @ totals
    return root_of(bread, meat / (lags + 1), scores.ceiling)


def default_lags(nobs: int) -> int:
    """Newey and West's rule of thumb."""
    return math.floor(4 * (nobs / 100) ** (2 / 9))


def root_of(bread: Floats, meat: Floats, ceiling: float = math.inf) -> Floats:
    """A root of bread meat bread'."""
    if not meat.size or not np.isfinite(meat).all():
        return bread * np.nan
    units = np.sqrt(np.maximum(meat.diagonal() / ceiling, 1))
    values, vectors = linalg.eigh(meat / units / units[:, None])
    # With few clusters the meat is singular, and a joint test must be able to see that.
    kept = values > 1e-14 * values.max()
    return bread @ (units[:, None] * vectors[:, kept] * np.sqrt(values[kept]))
