"""Which rows make up the one sample that serves the centring, a GLM's start and the plots.

The first pass draws it before the rows have been counted. So each partition offers what would be
its share if all were of its size, and the offers are then cut to one rate.
"""

from __future__ import annotations

from typing import NamedTuple

from glmkit.arrays import Integers
from glmkit.design.rows import spread

_SAMPLE_SHARE = 20  # As large as the share that a GLM starts from.
_LEAST_SAMPLE = 50_000
_MOST_SAMPLE = 500_000
_MOST_SAMPLE_VALUES = 2**23


def sample_size(total: int, width: int, wanted: int = 0) -> int:
    """How many of `total` rows of this width to draw, if `wanted` are to be taken from them."""
    most = max(_LEAST_SAMPLE, min(_MOST_SAMPLE, _MOST_SAMPLE_VALUES // width))
    return min(max(wanted, _LEAST_SAMPLE, total // _SAMPLE_SHARE), most, total)


class FirstDraw(NamedTuple):
    """The rule by which the first pass draws rows from a frame of this shape."""

    n_partitions: int
    n_columns: int

    def offered(self, number: int, size: int) -> Integers:
        """The places of the rows that a partition offers, among its `size` rows in use."""
        return spread(size, self._quota(size), seed=number)

    def accepted(self, sizes: dict[int, int], wanted: int) -> dict[int, int]:
        """By partition, how many of its offered rows are in a sample of at most `wanted`.

        Empty if the partitions are so unequal that a pass should draw a larger sample.
        """
        total = sum(sizes.values())
        count = min([wanted, *(total * self._quota(size) // size for size in sizes.values())])
        if count < (wanted if wanted == total else wanted // 2):
            return {}
        shares, start = {}, 0
        for number, size in sizes.items():
            if share := (start + size) * count // total - start * count // total:
                shares[number] = share
            start += size
        return shares

    def _quota(self, size: int) -> int:
        # A small sample is cheap, so enough is offered to make it up from unequal partitions.
        offers = sample_size(size * self.n_partitions, self.n_columns, 2 * _LEAST_SAMPLE)
        return -(-offers // self.n_partitions)
