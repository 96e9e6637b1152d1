"""All that a transform may ask about the values that it learns from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from glmkit.arrays import Floats
from glmkit.errors import DataError

PIECE = 2**13  # So many values stay in cache through a function of many steps.


class Population(Protocol):
    """The values of one numeric expression: none missing, each repeated by its row's `freq`.

    Each answer is at most one pass over the rows, so they can be in memory or on a cluster.
    """

    @property
    def count(self) -> float:
        """How many values there are."""

    def power_sum(self, centre: float, power: Literal[1, 2]) -> float:
        """The sum of the values' distances above `centre`, or of their squares."""

    def totals(self, function: Callable[[Floats], list[Floats]]) -> Floats:
        """The sums of the several results of a function that is applied to each value."""

    def extremes(self) -> tuple[float, float]:
        """The least value and the greatest."""

    def quantiles(self, shares: Floats, within: tuple[float, float] | None = None) -> Floats:
        """R's default quantiles, of all the values or of those in a closed range."""

    def has_distinct(self, count: int) -> bool:
        """Whether there are at least this many different values."""


class MemoryPopulation:
    def __init__(self, values: Floats, counts: Floats | None = None) -> None:
        present = ~np.isnan(values) if counts is None else ~np.isnan(values) & (counts > 0)
        self.values = values if present.all() else values[present]
        self._counts = None if counts is None else counts[present]

    @property
    def count(self) -> float:
        return float(len(self.values) if self._counts is None else self._counts.sum())

    def power_sum(self, centre: float, power: Literal[1, 2]) -> float:
        return self._sum((self.values - centre) ** power)

    def totals(self, function: Callable[[Floats], list[Floats]]) -> Floats:
        pieces = (slice(at, at + PIECE) for at in range(0, len(self.values) or 1, PIECE))
        sums = [[self._sum(v, rows) for v in function(self.values[rows])] for rows in pieces]
        return np.array([*map(sum, zip(*sums, strict=True))])

    def extremes(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    def quantiles(self, shares: Floats, within: tuple[float, float] | None = None) -> Floats:
        low, high = within or (-np.inf, np.inf)
        inside = (self.values >= low) & (self.values <= high)
        values = self.values[inside]
        if not len(values):
            raise DataError(f"no values lie between {low:g} and {high:g}. Widen the boundary.")
        if self._counts is None:
            return np.asarray(np.quantile(values, shares))
        order = np.argsort(values)
        values, ends = values[order], np.cumsum(self._counts[inside][order])
        rank = shares * (ends[-1] - 1)
        below = values[np.searchsorted(ends, np.floor(rank), side="right")]
        above = values[np.searchsorted(ends, np.ceil(rank), side="right")]
        return np.asarray(below + (rank - np.floor(rank)) * (above - below))

    def has_distinct(self, count: int) -> bool:
        return any(len(np.unique(v)) >= count for v in (self.values[: 20 * count], self.values))

    def _sum(self, values: Floats, rows: slice = slice(None)) -> float:
        return float(np.sum(values if self._counts is None else values * self._counts[rows]))


def check_learnable(count: float, has_infinite: bool) -> None:
    if not count:
        raise DataError("there are no values to learn from: all are missing or have no weight.")
    if has_infinite:
        raise DataError("some values are infinite. Drop those rows, or make them missing.")


def mean(x: Population) -> float:
    rough = x.power_sum(0.0, 1) / x.count
    return rough + x.power_sum(rough, 1) / x.count


def variance(x: Population, ddof: float = 1) -> float:
    if x.count <= ddof:
        raise DataError("a spread needs at least two values.")
    return x.power_sum(mean(x), 2) / (x.count - ddof)


def deviation(x: Population, ddof: float = 1) -> float:
    return float(np.sqrt(variance(x, ddof)))


def quantile(x: Population, probs: ArrayLike = (0, 0.25, 0.5, 0.75, 1)) -> float | Floats:
    shares = np.asarray(probs, dtype=float)
    if not np.all((shares >= 0) & (shares <= 1)):
        raise DataError(f"quantiles must lie between 0 and 1, not {shares.tolist()}.")
    found = x.quantiles(np.atleast_1d(shares))
    return found if shares.ndim else float(found[0])


AGGREGATES: dict[str, Callable[..., object]] = {
    "mean": mean,
    "var": variance,
    "sd": deviation,
    "median": lambda x: quantile(x, 0.5),
    "quantile": quantile,
    "min": lambda x: x.extremes()[0],
    "max": lambda x: x.extremes()[1],
    "sum": lambda x: x.power_sum(0.0, 1),
}
