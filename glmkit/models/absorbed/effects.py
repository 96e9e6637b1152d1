"""A fit's absorbed effects: their values, their degrees of freedom and their variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmkit.arrays import Flags, Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.rows import Rows
from glmkit.errors import DataError, FitError, counted
from glmkit.formula import Recipe
from glmkit.inference.absorbed import Absorbed
from glmkit.inference.predictor import LinearPredictor, PerRow, Predictor
from glmkit.models.absorbed.crossings import components
from glmkit.models.absorbed.factors import Factors
from glmkit.models.absorbed.system import MOST_INVERTED, System

MOST_RANKED = 1000  # Beside the widest factor, this many levels have their rank computed.
_CHUNK_FLOATS = 2**21
_MOST_BASIS_FLOATS = 2**25
_MIXED = -2


@dataclass(frozen=True, eq=False)
class Counts:
    """What the effects' degrees of freedom follow from.

    Attributes:
        levels: Each factor's number of levels that have rows.
        groups: For each pair of factors, how many groups of levels no row connects.
        rank: The rank of D, or if not `is_exact` an upper bound on it.
    """

    levels: list[int]
    groups: dict[tuple[int, int], int]
    rank: int
    is_exact: bool

    @classmethod
    def of(cls, system: System) -> Counts:
        levels = [int(np.count_nonzero(weights)) for weights in system.weights]
        empty = [
            len(weights) - count for weights, count in zip(system.weights, levels, strict=True)
        ]
        groups = {
            (a, b): int(components(table).max()) + 1 - empty[a] - empty[b]
            for (a, b), table in system.tables.items()
        }
        needed = _needed(levels, groups)
        if len(needed) > 2 and can_be_ranked(system):
            return cls(levels, groups, levels[0] + system.root_above(1e-10).shape[1], True)
        return cls(levels, groups, _bound(levels, groups, needed), len(needed) <= 2)


def can_be_ranked(system: System) -> bool:
    return sum(map(len, system.weights[1:])) <= MOST_RANKED


def _needed(levels: list[int], groups: dict[tuple[int, int], int]) -> list[int]:
    """The factors that no wider one contains. The others add nothing to the rank."""
    return [b for b in range(len(levels)) if all(groups[a, b] < levels[b] for a in range(b))]


def _bound(levels: list[int], groups: dict[tuple[int, int], int], chosen: list[int]) -> int:
    """Each factor loses a level for each group that it forms with a wider one."""
    return sum(
        [levels[b] - max([groups[a, b] for a in chosen if a < b], default=0) for b in chosen]
    )


class Doubts(NamedTuple):
    """What may be wrong with a solution that has converged.

    Attributes:
        error: The relative error that very unequal weights leave in some row's effects.
        may_have_rival: Whether some row's likelihood isn't concave there.
    """

    error: float = 0.0
    may_have_rival: bool = False


@dataclass(frozen=True, eq=False)
class Effects(Absorbed):
    """Everything here has a value for each level, stacked as `factors` says.

    Attributes:
        names: The factors in the formula's order.
        values: The effects. Infinite for a level that was dropped because it separates.
        projection: The effects that fit each of the slopes' columns best.
        constant: What centring the columns took off every row's effects.
    """

    factors: Factors
    names: tuple[str, ...]
    system: System
    counts: Counts
    values: Floats
    projection: Floats
    constant: float
    doubts: Doubts = field(default_factory=Doubts)

    @property
    def sizes(self) -> dict[str, int]:
        sizes = dict(zip([f.name for f in self.factors.each], self.counts.levels, strict=True))
        return {name: sizes[name] for name in self.names}

    @property
    def n_levels(self) -> int:
        return len(self.values)

    @property
    def rank(self) -> int:
        return self.counts.rank

    def by_factor(self, recipe: Recipe) -> dict[str, pd.Series]:
        """As treatment contrasts give them: the formula's first factor takes the intercept."""
        each, tables = self.factors.each, self.system.tables
        values = self.factors.split(np.where(np.isinf(self.values), 0, self.values))
        places = [[factor.name for factor in each].index(name) for name in self.names]
        values[places[0]] += self.constant
        for number, own in list(enumerate(places))[:0:-1]:
            # The earlier factor that it forms the most groups with can take over the most.
            pairs = [(min(own, other), max(own, other)) for other in places[:number]]
            a, b = max(pairs, key=self.counts.groups.__getitem__)
            groups = dict(
                zip((a, b), np.split(components(tables[a, b]), [each[a].size]), strict=True)
            )
            firsts = np.zeros(each[a].size + each[b].size)
            firsts[groups[own][::-1]] = values[own][::-1]
            values[own] -= firsts[groups[own]]
            values[a + b - own] += firsts[groups[a + b - own]]
        return {
            name: pd.Series(values[at], each[at].index(recipe), name=name)[
                self.system.weights[at] > 0
            ]
            for name, at in zip(self.names, places, strict=True)
        }

    def rank_across(self, clustered: list[tuple[Rows, int]]) -> int:
        kept = [
            place
            for place, levels in enumerate(self.counts.levels)
            if not any(
                levels >= count and self._is_nested(place, rows) for rows, count in clustered
            )
        ]
        if len(kept) == len(self.names):
            return self.rank
        return max(_bound(self.counts.levels, self.counts.groups, kept), 1)

    def _is_nested(self, place: int, rows: Rows) -> bool:
        factor = self.factors.each[place]

        def summarise(block: Block) -> Integers:
            return _cluster_by_level(factor.codes(block), factor.size, block)

        def merge(first: Integers, second: Integers) -> Integers:
            agree = (first == second) | (second == -1)
            return np.where(first == -1, second, np.where(agree, first, _MIXED))

        return bool(rows.reduce(summarise, merge, max(2**20, 8 * factor.size)).min() > _MIXED)

    def variances(self) -> Callable[[Block], Floats]:
        rest, shares, first = self._rest_basis(), self.system.shares, self.factors.each[0]
        size = _CHUNK_FLOATS // max(self.system.root.shape[1], 1)

        def compute(block: Block) -> Floats:
            total = shares[first.codes(block)]
            total[np.isinf(self.factors.spread(self.values, block))] = np.nan
            for start in range(0, block.size, size):
                columns = rest(block.take(slice(start, start + size)))
                total[start : start + size] += np.einsum("ij,ij->i", columns, columns)
            return total

        return compute

    def basis(self, block: Block, is_unweighted: bool) -> Floats:
        first = self.factors.each[0]
        codes = first.codes(block)
        is_local = is_unweighted and _cluster_by_level(codes, first.size, block).min() > _MIXED
        width = sum(self.factors.sizes) - (first.size if is_local else 0)
        if block.size * width > _MOST_BASIS_FLOATS:
            raise FitError(
                f"CR2 would need a column for each of {width:,} absorbed levels, which is too many "
                f"for {block.size:,} rows. Leave the type out for the usual correction."
            )
        if is_local:
            return self._rest_basis()(block)
        own = np.zeros((block.size, first.size))
        own[np.arange(block.size), codes] = np.sqrt(self.system.shares[codes])
        return np.hstack([own, self._rest_basis()(block)])

    def _rest_basis(self) -> Callable[[Block], Floats]:
        """The narrower factors' columns, less their means in the widest's levels, whitened."""
        factors, system = self.factors, self.system
        if len(factors.each) == 1:
            return lambda block: np.empty((block.size, 0))
        if (count := sum(factors.sizes[1:])) > MOST_INVERTED:
            raise FitError(
                "Leverages and the errors of predictions need the effects' own variances, which "
                f"take too long for {count:,} levels beside those of {factors.each[0].name}; the "
                f"limit is {MOST_INVERTED:,}. Use with_vcov('HC1'), and predict() with no interval."
            )
        links = sparse.hstack([sparse.csr_array(link) for link in system.links], format="csr")
        means, root = sparse.csr_array(sparse.diags_array(system.shares) @ links), system.root
        roots = np.split(root, np.cumsum(factors.sizes[1:-1], dtype=np.intp))

        def compute(block: Block) -> Floats:
            first, *others = factors.codes(block)
            levels, places = np.unique(first, return_inverse=True)
            own = sum(part[codes] for part, codes in zip(roots, others, strict=True))
            return own - (means[levels] @ root)[places]

        return compute

    def is_seen(self, block: Block, unseen: str) -> Flags:
        seen = np.ones(block.size, dtype=bool)
        for factor in self.factors.each:
            seen &= factor.codes(block) >= 0
            if unseen == "raise" and not seen.all():
                raise DataError(
                    f"In {counted(int(np.sum(~seen)), 'row')} of the new data, {factor.name} is a "
                    "combination that the fit did not see. Pass unseen='nan' to get NaN there."
                )
        return seen

    def is_estimable(self, block: Block) -> Flags:
        is_dropped = np.isinf(self.factors.spread(self.values, block))
        return is_dropped | (np.abs(self.factors.spread(self._null, block)) < 1e-6)

    @cached_property
    def _null(self) -> Floats:
        """Random effects that cancel in every row of the fit."""
        rng, sizes = np.random.default_rng(0), self.factors.sizes
        parts = [np.zeros(size) for size in sizes]
        for (a, b), table in self.system.tables.items():
            shifts = rng.normal(size=sizes[a] + sizes[b])[components(table)]
            parts[a] += shifts[: sizes[a]]
            parts[b] -= shifts[sizes[a] :]
        # Three factors can cancel in more ways, as age, period and cohort do. The solver finds
        # those, but takes a link of little weight for none, so it is heeded only if there are some.
        levels, groups = self.counts.levels, self.counts.groups
        needed = _needed(levels, groups)
        if not self.counts.is_exact or self.rank < _bound(levels, groups, needed):
            system = self.system.among(needed)
            values = rng.normal(size=(sum(map(len, system.weights)), 1))
            for _ in range(2):
                squares = np.concatenate(system.weights) @ values**2
                values -= system.solve(system.times(values), squares).values
            found = np.split(values[:, 0], np.cumsum([sizes[at] for at in needed[:-1]]))
            others = zip(found[2:], system.weights[2:], strict=True)
            if any(np.ptp(own[weights > 0]) > 1e-7 for own, weights in others):
                for at, own in zip(needed, found, strict=True):
                    parts[at] += own
        return np.concatenate(parts)

    def equal_shares(self) -> tuple[Floats, float]:
        pairs = zip(self.system.weights, self.counts.levels, strict=True)
        shares = np.concatenate([(weights > 0) / count for weights, count in pairs])
        return shares, float(shares @ np.where(shares > 0, self.values, 0))

    def split(self, gradients: Floats, dispersion: float) -> Floats:
        slopes, own = np.split(gradients, [self.projection.shape[1]], axis=1)
        moved = slopes - own @ self.projection
        # Estimability rests on exact zeros, in a column that the effects explain.
        moved[np.abs(moved) <= 1e-9 * (np.abs(slopes) + np.abs(own) @ np.abs(self.projection))] = 0
        if not own.any():
            return moved
        is_known = (np.abs(own @ self._null) <= 1e-6 * np.abs(own).sum(axis=1))[:, None]
        right = np.where(is_known, own, 0).T
        weights = np.concatenate(self.system.weights)
        squares = np.sum(right[weights > 0] ** 2 / weights[weights > 0, None], axis=0)
        sizes = np.where(squares > 0, np.sqrt(squares), 1)
        covariance = right.T @ self.system.solve(right, squares).values / sizes / sizes[:, None]
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0)) * np.sqrt(dispersion * squares)[:, None]
        return np.hstack([moved, np.where(is_known, root, np.nan)])


def _cluster_by_level(codes: Integers, size: int, block: Block) -> Integers:
    """Each level's cluster: -1 if it has no rows here, and `_MIXED` if it has several."""
    clusters = np.full(size, -1)
    clusters[codes] = block.groups
    clusters[codes[clusters.take(codes) != block.groups]] = _MIXED
    return clusters


@dataclass(frozen=True, eq=False)
class AbsorbedPredictor(LinearPredictor):
    """eta = Xb + Da + offset. As the slopes move, the effects follow to keep the best fit."""

    absorbed: Effects = field(kw_only=True)

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        return super().eta(x, block) + self.absorbed.factors.spread(self.absorbed.values, block)

    def gradient(self, x: BlockMatrix, block: Block) -> Any:
        explained = self.absorbed.factors.spread(self.absorbed.projection, block)
        return np.subtract(x.matrix(), explained, out=explained)

    def gradient_times(self, x: BlockMatrix, block: Block, matrix: Floats) -> Floats:
        return Predictor.gradient_times(self, x, block, matrix)

    def total_gradient(self, x: BlockMatrix, block: Block, weights: Floats) -> Floats:
        """X'w and then D'w, which `Absorbed.split` takes apart once they are summed."""
        totals = self.absorbed.factors.totals(block, weights, np.ones((block.size, 1)))
        return np.append(x.transpose_times(weights), totals)

    def variances(self, root: Floats) -> PerRow:
        return Predictor.variances(self, root)

    def whitened_gram(self, design: Any, root: Floats, weights: PerRow) -> Floats:
        return Predictor.whitened_gram(self, design, root, weights)
