"""The distribution of ordered classes: P(Y <= j) = F(threshold_j - eta)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmkit.arrays import Flags, Floats
from glmkit.families import Link
from glmkit.models.multipart.likelihood import Derivatives, Distribution
from glmkit.models.multipart.stack import Parameters


class Interval(NamedTuple):
    """The log of p = F(upper) - F(lower), and the density at each end over p."""

    log_chance: Floats
    at_lower: Floats
    at_upper: Floats


def interval(link: Link, lower: Floats, upper: Floats, is_first: Flags, is_last: Flags) -> Interval:
    """The first class has no lower end and the last no upper. Any finite value may stand there."""
    below_lower, above_lower, rise_lower, fall_lower = link._tails(lower)
    below_upper, above_upper, rise_upper, fall_upper = link._tails(upper)
    # A difference of two small tails keeps its digits. One of two numbers near 1 doesn't.
    from_below = is_first | (~is_last & (lower + upper < 0))
    larger = np.where(from_below, below_upper, above_lower)
    smaller = np.where(is_first | is_last, -np.inf, np.where(from_below, below_lower, above_upper))
    share = -np.expm1(smaller - larger)
    rest = np.exp(smaller - larger)
    at_lower = np.where(from_below, rise_lower * rest, fall_lower) / share
    at_upper = np.where(from_below, rise_upper, fall_upper * rest) / share
    return Interval(larger + np.log(share), at_lower, at_upper)


@dataclass(frozen=True)
class Cumulative(Distribution):
    """One linear predictor, with the thresholds as constants."""

    link: Link

    @property
    def is_concave(self) -> bool:
        return self.link.name != "cauchit"

    def n_classes(self, at: Parameters) -> int:
        return len(at.constants) + 1

    def derivatives(self, y: Floats, at: Parameters) -> Derivatives:
        (eta,), count, codes = at.etas, len(at.constants), y.astype(np.intp)
        cuts = np.concatenate([[0.0], at.constants, [0.0]])
        lower, upper = cuts[codes] - eta, cuts[codes + 1] - eta
        loglik, b, a = interval(self.link, lower, upper, codes == 0, codes == count)

        def by_threshold(as_lower: Floats, as_upper: Floats) -> Floats:
            """Each row's values at its own two thresholds, after a spare row for eta."""
            table, rows = np.zeros((count + 2, len(y))), np.arange(len(y))
            table[codes, rows], table[codes + 1, rows] = as_lower, as_upper
            return table[:-1]

        def information() -> Iterator[tuple[int, int, Floats]]:
            of_lower = b * (b + self.link.curvature(lower))
            of_upper, mixed = a * (a - self.link.curvature(upper)), -a * b
            yield 0, 0, of_lower + of_upper + 2 * mixed
            with_eta = by_threshold(-of_lower - mixed, -of_upper - mixed)
            own = by_threshold(of_lower, of_upper)
            for j in range(1, count + 1):
                yield 0, j, with_eta[j]
                yield j, j, own[j]
                if j < count:
                    yield j, j + 1, np.where(codes == j, mixed, 0)

        score = by_threshold(-b, a)
        score[0] = b - a
        return Derivatives(loglik, score, information())

    def cdf(self, y: Floats, at: Parameters) -> Floats:
        cuts = np.concatenate([[-np.inf], at.constants, [np.inf]])
        return self.link.inverse(cuts[y.astype(np.intp) + 1] - at.etas[0])


@dataclass(frozen=True)
class SeparateSlopes(Distribution):
    """P(Y <= j) = F(-eta_j), with a linear predictor for each threshold.

    Its information is the expected one, which a score test needs to be positive definite.
    """

    link: Link

    def derivatives(self, y: Floats, at: Parameters) -> Derivatives:
        cuts, codes = -at.etas, np.arange(len(at.etas) + 1)[:, None]
        lower, upper = np.vstack([cuts[:1], cuts]), np.vstack([cuts, cuts[-1:]])
        log_chances, b, a = interval(self.link, lower, upper, codes == 0, codes == len(cuts))
        observed, densities = y == codes, self.link.derivative(cuts)
        score = np.where(observed[1:], b[1:], 0) - np.where(observed[:-1], a[:-1], 0)

        def information() -> Iterator[tuple[int, int, Floats]]:
            for j, density in enumerate(densities):
                yield j, j, density * (a[j] + b[j + 1])
                if j + 1 < len(cuts):
                    yield j, j + 1, -density * a[j + 1]

        return Derivatives(np.where(observed, log_chances, 0).sum(axis=0), score, information())
