"""Totals by group over blocks of rows, when there are very many groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glmkit.arrays import Integers
from glmkit.design.block import Block
from glmkit.design.rows import MemoryRows, Rows

_MANY = 2**12


@dataclass(frozen=True)
class Tally:
    """A block that totals every group needs as many rows as groups, which may outgrow the cache.

    Rows are often sorted by group. Then a block totals only its own stretch, and can stay small.
    """

    size: int
    is_sorted: bool

    @classmethod
    def of(cls, rows: Rows, codes_of: Callable[[Block], Any], size: int) -> Tally:
        if size < _MANY or not isinstance(rows, MemoryRows):
            return cls(size, False)
        codes = codes_of(rows.block)
        return cls(size, bool((codes[1:] >= codes[:-1]).all()))

    @property
    def least_rows(self) -> int:
        return 0 if self.is_sorted else self.size

    def part(self, codes: Integers, totals: Callable[[Integers, int], Any]) -> Any:
        """A block's summary, for `add` to merge. `totals` takes codes and a number of groups."""
        if not self.is_sorted:
            return totals(codes, self.size)
        return [(int(codes[0]), totals(codes - codes[0], int(codes[-1] - codes[0]) + 1))]

    def whole(self, merged: Any) -> Any:
        """A row for each group, from the merged summaries."""
        if not self.is_sorted:
            return merged
        if sparse.issparse(merged[0][1]):
            places = np.concatenate([start + np.arange(part.shape[0]) for start, part in merged])
            members = np.ones(len(places)), places, np.arange(len(places) + 1)
            stacked = sparse.vstack([part for _, part in merged])
            return sparse.csc_array(members, (self.size, len(places))) @ stacked
        found = np.zeros((self.size, merged[0][1].shape[1]))
        for start, part in merged:
            found[start : start + len(part)] += part
        return found
