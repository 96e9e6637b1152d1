"""A factor's levels and their counts, gathered across partitions."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmkit.arrays import Integers
from glmkit.data.columns import Factor

MOST_LEVELS = 100_000  # An ID among the variables must not bring every row to the client.

_NO_CODES = np.empty(0, dtype=np.int8)


@dataclass(frozen=True)
class Levels:
    """Levels in the order of their first appearance.

    Attributes:
        like: A factor without rows, whose `totals` are the counts.
        is_sorted: Whether every partition had its own levels sorted.
        is_cut: Whether there are more than `MOST_LEVELS`, so that some are left out.
    """

    like: Factor
    is_sorted: bool
    is_cut: bool

    @staticmethod
    def of(factor: Factor, codes: Integers) -> Levels:
        """The factor's levels, with their counts among these codes."""
        counts = np.bincount(codes[codes >= 0], minlength=len(factor.levels))
        like = _with(factor, factor.levels, factor.ranks, counts)
        is_sorted = _are_sorted(like.ranks or like.levels)
        return Levels(like, is_sorted, len(factor.levels) > MOST_LEVELS)

    def merge(self, later: Levels) -> Levels:
        a, b = self.like, later.like
        places = {level: at for at, level in enumerate(dict.fromkeys(a.levels + b.levels))}
        counts = np.zeros(len(places), dtype=np.int64)
        for part in (a, b):
            assert part.totals is not None
            counts[[places[level] for level in part.levels]] += part.totals
        ranks = dict(zip(a.levels + b.levels, a.ranks + b.ranks, strict=False))
        like = _with(a if a.levels else b, tuple(places), tuple(ranks.values()), counts)
        is_cut = self.is_cut or later.is_cut or len(places) > MOST_LEVELS
        return Levels(like, self.is_sorted and later.is_sorted, is_cut)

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


def _with(factor: Factor, levels: tuple[Any, ...], ranks: tuple[Any, ...], counts: Any) -> Factor:
    kept = slice(MOST_LEVELS)
    return replace(
        factor, codes=_NO_CODES, levels=levels[kept], ranks=ranks[kept], totals=counts[kept]
    )


def _are_sorted(values: tuple[Any, ...]) -> bool:
    try:
        return all(a < b for a, b in itertools.pairwise(values))
    except TypeError:
        return False
