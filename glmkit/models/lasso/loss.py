"""The deviance and its derivatives for many fits at once: one pass over the rows serves them all.

The coefficients here are those of the columns scaled to unit standard deviation, and every sum
is divided by the weight of the fit's rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, product
from glmkit.design.design import Design
from glmkit.design.kernels import TILE, weighted_square
from glmkit.design.rows import Rows
from glmkit.design.storage import Storage
from glmkit.errors import DataError
from glmkit.families.discrete import Poisson, QuasiPoisson
from glmkit.families.family import Contributions
from glmkit.families.links import Log
from glmkit.families.response_model import ResponseModel
from glmkit.models.lasso.active_set import Gram
from glmkit.models.lasso.folds import ALL_ROWS, Folds
from glmkit.solvers.triangle import DEPENDENT, ROUNDING

_FAR = 4  # Standard deviations. A column whose mean is further from zero is centred.


class Query(NamedTuple):
    """What is wanted of a pass: the loss without `fold`, and its curvature in any `columns`."""

    fold: int
    coef: Floats
    columns: Integers | None = None


class Point(NamedTuple):
    """The answer. `gradient` and `gram` are the derivatives of half of `deviance`."""

    coef: Floats
    deviance: float
    held_out: float
    gradient: Floats
    gram: Gram | None


class Moments(NamedTuple):
    """Of the rows outside a fold: their weight, mean response and columns' standard deviations."""

    weight: float
    held_weight: float
    response: float
    spreads: Floats


@dataclass(frozen=True, eq=False)
class Loss:
    """A model's rows, ready for passes.

    Attributes:
        design: With the columns as the formula gives them, since the penalty is on those.
        centres: What is taken off each column, for the sake of its digits.
        scales: Each column's standard deviation over all rows, or 1 if it is constant.
        level: What is taken off the response, likewise.
        start: The coefficients that give about the mean response.
        moments: By fold, with `ALL_ROWS` last.
        checksum: Changes if rows change their folds.
    """

    design: Design
    model: ResponseModel
    folds: Folds
    centres: Floats
    scales: Floats
    level: float
    start: Floats
    moments: list[Moments]
    checksum: int

    @classmethod
    def of(cls, design: Design, model: ResponseModel, rows: Rows, folds: Folds) -> Loss:
        design = replace(design, rows=rows, storage=Storage(design.layout))
        totals, offset, weight, checksum = design.reduce(_totals)
        means, first = np.zeros(design.width), int(design.layout.has_intercept)
        dense = design.storage.dense_at[first:]
        means[dense] = totals[dense] / weight
        moments = _moments(design, folds, means)
        whole, start, level = moments[ALL_ROWS], np.zeros(design.width), 0.0
        if first and model.is_normal_identity:
            level = whole.response - offset / weight
        elif first:
            typical = model.start(np.array([whole.response]), np.array([1e3]), whole.response)
            start[0] = typical[0] - offset / weight
        is_far = np.abs(means) > _FAR * whole.spreads
        centres = np.where(is_far, means, 0) if first else np.zeros(design.width)
        scales = np.where(whole.spreads > 0, whole.spreads, 1)
        return cls(design, model, folds, centres, scales, level, start, moments, checksum)

    @cached_property
    def order(self) -> Integers:
        """All columns, in the order of a `Gram`."""
        diagonal = self.design.storage.diagonal
        return np.concatenate([np.delete(np.arange(self.design.width), diagonal), diagonal])

    def original(self, coef: Floats) -> Floats:
        """Coefficients, or a row of them for each fit, in the data's units."""
        result = coef / self.scales
        result[..., 0] += self.level - result @ self.centres
        return result

    def standardised(self, original: Floats) -> Floats:
        """The inverse of `original`."""
        result = original * self.scales
        result[0] += original @ self.centres - self.level
        return result

    def evaluate(self, queries: Sequence[Query]) -> list[Point]:
        """One pass. With wide terms, `columns` must be `order`."""
        model, folds, centres, level = self.model, self.folds, self.centres, self.level
        coefs = np.array([query.coef for query in queries]) / self.scales
        which, wanted = [query.fold for query in queries], [query.columns for query in queries]
        is_concave = model.is_concave

        def summarise(x: BlockMatrix, block: Block) -> tuple[Any, ...]:
            x, y = _centred(x, centres), block.y - level
            etas = _times(x, coefs)
            if block.offset is not None:
                etas += block.offset
            deviances, counts = np.empty((len(which), 2)), []
            contributions = _contributions(model, y)
            for i, (weights, held) in enumerate(folds.weights(block, which)):
                eta, columns = etas[i], wanted[i]
                observed = is_concave and columns is not None
                deviance, score, information = contributions(eta, observed=observed)
                deviances[i] = weights @ deviance, held @ deviance
                if not np.isfinite(deviances[i]).all():
                    # A mean out of range spoils only the sum that its row belongs to.
                    deviances[i] = [w[w > 0] @ deviance[w > 0] for w in (weights, held)]
                    score, information = np.where(weights > 0, [score, information], 0)
                counts.append(_counts(x, columns, information, weights))
                np.multiply(weights, score, out=eta)  # Its memory is still in the cache.
            return deviances, _transposed(x, etas), tuple(counts), _checksum(block)

        deviances, scores, counts, checksum = self.design.reduce(summarise)
        if checksum != self.checksum:
            raise DataError(
                "The rows change their order between passes, as after a shuffle or a merge, so "
                "random folds don't stay the same. Give folds= a column of fold labels."
            )
        points, deviances = [], np.where(np.isnan(deviances), math.inf, deviances)
        for query, (own, held), score, sums in zip(queries, deviances, scores, counts, strict=True):
            weight = self.moments[query.fold].weight
            gram = None if query.columns is None else self._gram(sums, query.columns, weight)
            points.append(
                Point(query.coef, own / weight, held, -score / self.scales / weight, gram)
            )
        return points

    def _gram(self, counts: Any, columns: Integers, weight: float) -> Gram:
        storage, scales = self.design.storage, self.scales[columns] * math.sqrt(weight)
        count = len(columns) - len(storage.diagonal)
        if storage.strips:
            whole = storage.assemble(counts)
            border, diagonal = whole[np.ix_(columns, columns[:count])], whole.diagonal()[columns]
        else:
            border, diagonal = counts, counts.diagonal()
        border = border / scales[:, None] / scales[:count]
        return Gram(border[:count], border[count:], (diagonal / scales**2)[count:])


class Squares:
    """A sum of squares is its own quadratic expansion, so it needs no pass after the first."""

    def __init__(self, loss: Loss, folds: Sequence[int]) -> None:
        folds = list({*folds, ALL_ROWS})
        points = loss.evaluate([Query(fold, loss.start, loss.order) for fold in folds])
        self._loss, self._origins = loss, dict(zip(folds, points, strict=True))

    def evaluate(self, queries: Sequence[Query]) -> list[Point]:
        points, moments = [], self._loss.moments
        for fold, coef, _ in queries:
            own, whole = self._at(fold, coef), self._at(ALL_ROWS, coef)
            held = whole.deviance * moments[ALL_ROWS].weight - own.deviance * moments[fold].weight
            points.append(own._replace(held_out=max(held, 0)))
        return points

    def _at(self, fold: int, coef: Floats) -> Point:
        origin, order = self._origins[fold], self._loss.order
        assert origin.gram is not None
        move, gradient = coef - origin.coef, origin.gradient.copy()
        gradient[order] += origin.gram.times(move[order])
        deviance = origin.deviance + (origin.gradient + gradient) @ move
        return Point(coef, max(float(deviance), 0), 0, gradient, origin.gram)


def _contributions(model: ResponseModel, y: Floats) -> Callable[..., Contributions]:
    """Those of these responses at any eta. For Poisson's, all the fits share the logs of y."""
    if type(model.family) not in (Poisson, QuasiPoisson) or type(model.link) is not Log:
        return partial(model.contributions, y)
    logs, large = np.log(np.maximum(y, 1e-300)), np.flatnonzero(y > 1e3)

    def poisson(eta: Floats, observed: bool) -> Contributions:
        mu, gap = np.exp(eta), eta - logs
        score = y - mu
        half = y * gap + score
        half[large] = y[large] * (gap[large] - np.expm1(gap[large]))  # There the sum cancels.
        return Contributions(-2 * half, score, mu)

    return poisson


def _totals(x: BlockMatrix, block: Block) -> tuple[Floats, float, float, int]:
    mass = block.weighted(np.ones(block.size))
    offset = 0.0 if block.offset is None else float(mass @ block.offset)
    return x.transpose_times(mass), offset, float(mass.sum()), _checksum(block)


def _checksum(block: Block) -> int:
    """A sum of whole numbers, so that it is the same however the rows are cut into blocks."""
    if block.groups is None:
        return 0
    bits = np.ascontiguousarray(block.y).view(np.int64) >> 40
    return int(bits @ (block.groups.astype(np.int64) & 1023))


def _moments(design: Design, folds: Folds, means: Floats) -> list[Moments]:
    which = [*range(folds.count), ALL_ROWS]

    def summarise(x: BlockMatrix, block: Block) -> Floats:
        x, parts = _centred(x, means), []
        squares = x.dense**2
        for weights, held in folds.weights(block, which):
            second = np.empty(len(means))
            second[x.storage.dense_at] = squares @ weights
            for strip, (cells, values) in zip(x.storage.strips, x.coded, strict=True):
                by_cell = np.bincount(cells, product(weights, product(values, values)), strip.cells)
                second[strip.at] = strip.collect.power(2) @ by_cell
            sums = weights.sum(), held.sum(), np.sum(weights * block.y)
            parts.append(np.concatenate([sums, x.transpose_times(weights), second]))
        return np.array(parts)

    found = []
    for sums in design.reduce(summarise):
        weight, held_weight, total = sums[:3].tolist()
        first, second = sums[3:].reshape(2, -1) / weight
        variances = second - first**2
        varies = variances > DEPENDENT * second + (ROUNDING * means) ** 2
        found.append(
            Moments(weight, held_weight, total / weight, np.sqrt(np.where(varies, variances, 0)))
        )
    return found


def _centred(x: BlockMatrix, centres: Floats) -> BlockMatrix:
    return x.with_dense(x.dense - centres[x.storage.dense_at, None]) if centres.any() else x


def _tiles(count: int) -> list[slice]:
    """BLAS multiplies small matrices without copying them first, which here halves the time."""
    return [slice(start, start + TILE) for start in range(0, count, TILE)]


def _times(x: BlockMatrix, coefs: Floats) -> Floats:
    """X times each row of coefficients, as rows."""
    if x.coded:
        return np.array([x.times(coef) for coef in coefs])
    etas = np.empty((len(coefs), x.size))
    for rows in _tiles(x.size):
        np.matmul(coefs, x.dense[:, rows], out=etas[:, rows])
    return etas


def _transposed(x: BlockMatrix, rows: Floats) -> Floats:
    """Each row times X."""
    if x.coded:
        return np.array([x.transpose_times(row) for row in rows])
    return np.sum([rows[:, tile] @ x.dense[:, tile].T for tile in _tiles(x.size)], axis=0)


def _counts(x: BlockMatrix, columns: Integers | None, information: Floats, weights: Floats) -> Any:
    if columns is None:
        return None
    weights = weights * np.maximum(information, 0)
    if x.coded:
        return x.counts(weights)
    return weighted_square(x.dense if len(columns) == len(x.dense) else x.dense[columns], weights)
