"""Aggregates of all the rows, such as a mean, for an expression that sees one partition.

Every partition evaluates the same expression, and so needs the same aggregates in the same order.
At the first one that isn't known it stops, and hands back its own share of it. The shares are
merged, and the next pass gets further. All of a formula's expressions advance together.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Column, Factor, as_numbers
from glmkit.errors import DataError, FormulaError
from glmkit.formula.evaluation.caller_names import NOT_FOUND, Scope
from glmkit.formula.evaluation.state import Environment, LearntState
from glmkit.formula.functions.aggregates import MemoryPopulation, Population, check_learnable
from glmkit.formula.functions.stateful import SPLINES
from glmkit.formula.functions.transforms import HIGHEST_DEGREE
from glmkit.formula.parsing.syntax import Node

MOST_LEVELS = 100_000  # An ID among the variables must not bring every row to the client.

_NO_CODES = np.empty(0, dtype=np.int8)


@dataclass(frozen=True)
class Levels:
    """Levels in the order of their first appearance.

    Attributes:
        like: A factor without rows, whose `totals` are the counts.
        is_sorted: Whether every partition had its own levels sorted.
        is_cut: Whether there are more than `MOST_LEVELS`, so that some are left out.
        most: That limit, or None for an absorbed factor, which has an effect for every level.
    """

    like: Factor
    is_sorted: bool
    is_cut: bool
    most: int | None

    @staticmethod
    def of(factor: Factor, codes: Integers, keep_all: bool = False) -> Levels:
        """The factor's levels, with their counts among these codes."""
        counts = np.bincount(codes[codes >= 0], minlength=len(factor.levels))
        most = None if keep_all else MOST_LEVELS
        like = _with(factor, factor.levels, factor.ranks, counts, most)
        is_sorted = _are_sorted(like.ranks or like.levels)
        return Levels(like, is_sorted, len(factor.levels) > len(like.levels), most)

    def merge(self, later: Levels) -> Levels:
        a, b = self.like, later.like
        places = {level: at for at, level in enumerate(dict.fromkeys(a.levels + b.levels))}
        counts = np.zeros(len(places), dtype=np.int64)
        for part in (a, b):
            assert part.totals is not None
            counts[[places[level] for level in part.levels]] += part.totals
        ranks = dict(zip(a.levels + b.levels, a.ranks + b.ranks, strict=False))
        like = _with(a if a.levels else b, tuple(places), tuple(ranks.values()), counts, self.most)
        is_cut = self.is_cut or later.is_cut or len(places) > len(like.levels)
        return Levels(like, self.is_sorted and later.is_sorted, is_cut, self.most)

    def factor(self) -> Factor:
        """The levels in their final order, with one row in each level that has any."""
        like, order = self.like, list(range(len(self.like.levels)))
        assert like.totals is not None
        if self.is_sorted:
            keys = like.ranks or like.levels
            try:
                order = sorted(order, key=keys.__getitem__)
            except TypeError:  # Numbers in one partition and text in another.
                order = sorted(order, key=lambda at: str(keys[at]))
        levels, totals = tuple([like.levels[at] for at in order]), like.totals[order]
        return replace(like, codes=np.flatnonzero(totals), levels=levels, ranks=(), totals=totals)


def _with(
    factor: Factor, levels: tuple[Any, ...], ranks: tuple[Any, ...], counts: Any, most: int | None
) -> Factor:
    kept = slice(most)
    return replace(
        factor, codes=_NO_CODES, levels=levels[kept], ranks=ranks[kept], totals=counts[kept]
    )


def _are_sorted(values: tuple[Any, ...]) -> bool:
    try:
        return all(a < b for a, b in itertools.pairwise(values))
    except TypeError:
        return False


# By an expression's tree, and the step of its evaluation at which it asks.
KnownAggregates = dict[tuple[Node, int], Any]

_MOST_DISTINCT = HIGHEST_DEGREE + 2


class AggregateNeeded(BaseException):
    """Stops an evaluation. Not an `Exception`, which would be reported as the formula's fault."""


@dataclass(frozen=True)
class PendingAggregate:
    """Where an expression stopped, and some partitions' share of the aggregate."""

    step: int
    share: Any

    def merge(self, later: PendingAggregate) -> PendingAggregate:
        if self.step != later.step:  # One side had nothing to say at the earlier step.
            return self if self.step < later.step else later
        return PendingAggregate(self.step, self.share.merge(later.share))


@dataclass(frozen=True)
class _Sums:
    values: Floats

    def merge(self, later: _Sums) -> _Sums:
        return _Sums(self.values + later.values)


@dataclass(frozen=True)
class _Moments:
    """Sums of powers about an anchor near the mean, where they keep their digits."""

    count: float = 0.0
    anchor: float = 0.0
    first: float = 0.0
    second: float = 0.0
    low: float = np.inf
    high: float = -np.inf
    distinct: tuple[float, ...] = ()

    @staticmethod
    def of(x: MemoryPopulation) -> _Moments:
        if not len(x.values):
            return _Moments()
        low, high = x.extremes()
        anchor = min(max(x.power_sum(0.0, 1) / x.count, low), high)
        distinct = pd.unique(x.values[: 20 * _MOST_DISTINCT])
        if len(distinct) < _MOST_DISTINCT:
            distinct = pd.unique(x.values)
        sums = x.power_sum(anchor, 1), x.power_sum(anchor, 2)
        return _Moments(
            x.count, anchor, *sums, low, high, tuple(distinct[:_MOST_DISTINCT].tolist())
        )

    def about(self, centre: float, power: int) -> float:
        gap = self.anchor - centre
        if power == 1:
            return self.first + self.count * gap
        return self.second + gap * (2 * self.first + self.count * gap)

    def merge(self, later: _Moments) -> _Moments:
        if not self.count or not later.count:
            return self if self.count else later
        count = self.count + later.count
        anchor = self.anchor + (later.anchor - self.anchor) * later.count / count
        first, second = (self.about(anchor, k) + later.about(anchor, k) for k in (1, 2))
        distinct = tuple(dict.fromkeys(self.distinct + later.distinct))[:_MOST_DISTINCT]
        ends = min(self.low, later.low), max(self.high, later.high)
        return _Moments(count, anchor, first, second, *ends, distinct)


class _WholePopulation:
    """All the values, as seen from a partition that holds some."""

    def __init__(self, own: MemoryPopulation, ask: Callable[[Callable[[], Any]], Any]) -> None:
        self._own, self._ask = own, ask

    @cached_property
    def _moments(self) -> _Moments:
        moments: _Moments = self._ask(lambda: _Moments.of(self._own))
        check_learnable(moments.count, bool(np.isinf([moments.low, moments.high]).any()))
        return moments

    @property
    def count(self) -> float:
        return self._moments.count

    def power_sum(self, centre: float, power: Literal[1, 2]) -> float:
        return self._moments.about(centre, power)

    def totals(self, function: Callable[[Floats], list[Floats]]) -> Floats:
        return self._ask(lambda: _Sums(self._own.totals(function))).values

    def extremes(self) -> tuple[float, float]:
        return self._moments.low, self._moments.high

    def quantiles(self, shares: Floats, within: tuple[float, float] | None = None) -> Floats:
        way_round = "Write the number in" if within is None else "Give knots= in place of df="
        raise FormulaError(
            "quantiles can't be exact across the partitions of a Dask frame. "
            f"{way_round}: data[column].quantile({np.round(shares, 4).tolist()}).compute() "
            "gives approximate ones."
        )

    def has_distinct(self, count: int) -> bool:
        return len(self._moments.distinct) >= min(count, _MOST_DISTINCT)


def needs_other_rows(name: str) -> FormulaError:
    if name in SPLINES:
        return FormulaError(
            f"{name}() learns from all the rows at once, and a Dask frame keeps them in "
            "partitions. Use ns() with knots=, or fourier() for a cycle."
        )
    example = ", as with data['previous'] = data['y'].shift(1)" if name == "lag" else ""
    return FormulaError(
        f"{name}() depends on other rows, which a Dask frame keeps in other partitions. "
        f"Compute it with Dask first{example}."
    )


class _NoScope(Scope):
    """A worker has no caller. The names that a formula needs come with it."""

    def find(self, name: str, is_called: bool) -> Any:
        return NOT_FOUND


@dataclass(eq=False)
class PartitionEnvironment(Environment):
    """A partition on which expressions learn from all the data.

    Attributes:
        known: The aggregates that earlier passes found.
        pending: By expression, the aggregate at which it stopped.
        extrapolated: By expression, how many rows lie past a spline's boundary.
    """

    scope: Scope | None = field(default_factory=_NoScope)
    known: KnownAggregates = field(default_factory=dict)
    pending: dict[Node, PendingAggregate] = field(default_factory=dict)
    extrapolated: dict[str, int] = field(default_factory=dict)

    def begin(self, tree: Node) -> LearntState:
        self._tree, self._step = tree, 0
        return super().begin(tree)

    def population(self, column: Column) -> Population:
        return _WholePopulation(MemoryPopulation(as_numbers(column), self.counts), self._ask)

    def with_all_levels(self, node: Node, value: Any, state: LearntState, is_needed: bool) -> Any:
        if not is_needed:
            self._step += 1  # Another partition may need them, and steps must agree.
            return value
        levels: Levels = self._ask(lambda: Levels.of(value, value.codes))
        if levels.is_cut:
            raise DataError(f"a factor has more than {MOST_LEVELS:,} levels. Merge some.")
        state.levels[node] = levels.factor().levels
        return value.within(state.levels[node])

    def require_all_rows(self, name: str) -> None:
        raise needs_other_rows(name)

    def note_extrapolation(self, text: str, count: int) -> None:
        self.extrapolated[text] = count

    def _ask(self, share: Callable[[], Any]) -> Any:
        self._step += 1
        if (key := (self._tree, self._step)) not in self.known:
            self.pending[self._tree] = PendingAggregate(self._step, share())
            raise AggregateNeeded
        return self.known[key]
