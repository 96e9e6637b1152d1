"""What is enough to know of a response to see that it suits a family, without another pass."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np

from glmkit.arrays import Floats
from glmkit.data.columns import Factor
from glmkit.data.missing import merged, taken
from glmkit.design.block import Block
from glmkit.formula.model_frame import ModelFrame
from glmkit.formula.recipe import Response


def count_fractions(block: Block, is_share: bool) -> int:
    """The rows whose response isn't whole. A share is first multiplied by its trials."""
    counts: Floats = block.y
    trials = block.weights if block.trials is None else block.trials
    if is_share and trials is not None:
        # Weights on a 0/1 response needn't be whole: they aren't trials of a proportion.
        counts = np.where(counts == 1, 0, counts * trials)
    gaps = counts - np.rint(counts)
    if not np.count_nonzero(gaps):
        return 0
    return int(np.count_nonzero(np.abs(gaps) > 1e-3 + 1e-15 * counts))


class ResponseTotals(NamedTuple):
    """A response's weighted total, and its range.

    Attributes:
        by_class: For a factor, each class's weight. It stands for `total` until `coded`.
        fractional_counts: The rows that aren't whole numbers.
        fractional_successes: The rows that aren't whole numbers when multiplied by their trials.
    """

    total: float
    weight: float
    low: float
    high: float
    fractional_counts: int
    fractional_successes: int
    by_class: dict[Any, float]

    @staticmethod
    def of(values: ModelFrame) -> ResponseTotals:
        """From a frame with some rows in use."""
        left = values.left
        if isinstance(left.values, Factor):
            levels, codes = left.values.levels, taken(left.values.codes, values.rows)
            masses = np.bincount(codes, values.response_block(codes).mass)
            by_class = {levels[code]: float(masses[code]) for code in np.flatnonzero(masses)}
            return ResponseTotals(0.0, float(masses.sum()), 0.0, 1.0, 0, 0, by_class)
        block = values.response_block(left.on(values.rows)[1])
        y, mass = block.y, block.mass
        total, weight = (y.sum(), block.size) if mass is None else (y @ mass, mass.sum())
        counts = count_fractions(block, is_share=False)
        successes = counts if block.weights is None else count_fractions(block, is_share=True)
        return ResponseTotals(float(total), weight, y.min(), y.max(), counts, successes, {})

    def merge(self, later: ResponseTotals) -> ResponseTotals:
        return ResponseTotals(
            self.total + later.total,
            self.weight + later.weight,
            min(self.low, later.low),
            max(self.high, later.high),
            self.fractional_counts + later.fractional_counts,
            self.fractional_successes + later.fractional_successes,
            merged(self.by_class, later.by_class, operator.add),
        )

    def coded(self, response: Response) -> ResponseTotals | None:
        """With two classes counted as 0 and 1. None for any other classes."""
        if not response.labels:
            return self
        if response.kind != "binary" or self.by_class.keys() != set(response.labels):
            return None
        return self._replace(total=self.by_class[response.labels[1]], by_class={})
