"""Fedorov's exchange: swap each run in turn for the candidate that improves the design most.

With V the inverse of the design's information, d(a, b) = a'Vb. Swapping run i for candidate j
multiplies the information's determinant by (1 + d(j, j)) (1 - d(i, i)) + d(i, j)^2, so one
product with the candidates prices every swap of a run.
"""

from __future__ import annotations

import math

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats, Integers
from glmkit.solvers.triangle import invert_upper, upper_factor

_LEAST_GAIN = 1e-10
_MOST_PASSES = 100
_SINGULAR = 1e-9
# Small problems get more starts. The unit is one cell of the candidates, read for one run.
_WORK, _OVERHEAD = 5e8, 4e4
_FEWEST_STARTS, _MOST_STARTS = 4, 300


def search(
    rows: Floats, n: int, targets: Floats | None, generator: np.random.Generator
) -> Integers:
    """The positions of the best n rows found. All the rows together have orthonormal columns.

    Args:
        rows: The candidates.
        n: How many to choose.
        targets: T, to minimise the trace of T V T'. With None, minimise V's determinant.
        generator: Draws the starts.
    """
    rows = np.asfortranarray(rows)
    targets = None if targets is None else targets / np.abs(targets).max()
    starts = int(np.clip(_WORK / (n * (rows.size + _OVERHEAD)), _FEWEST_STARTS, _MOST_STARTS))
    best: _Design | None = None
    for start in range(starts):
        progress.stage(f"start {start + 1} of {starts}")
        # Most starts keep part of the best design, as good designs lie near each other.
        kept = np.arange(0)
        if best is not None and start % 4:
            kept = generator.permutation(best.chosen)[
                max(2, int(n * generator.uniform(0.1, 0.4))) :
            ]
        found = _improved(_Design(rows, _completed(rows, kept, n, generator), targets))
        if best is None or found.loss <= best.loss + _LEAST_GAIN:
            best = found
        if best.is_optimal:
            break
    assert best is not None
    return best.chosen


def _completed(rows: Floats, kept: Integers, n: int, generator: np.random.Generator) -> Integers:
    """Some runs, made up to n at random in such a way that they determine every coefficient."""
    width = rows.shape[1]
    _, values, vectors = (
        np.linalg.svd(rows[kept]) if len(kept) else (None, np.zeros(0), np.eye(width))
    )
    unseen = vectors[np.count_nonzero(values > 1e-6 * values.max(initial=0)) :]
    if len(kept) + len(unseen) > n:
        return _completed(rows, kept[:0], n, generator)
    chosen, rest = list(kept), rows @ unseen.T
    for _ in unseen:
        # A row is drawn in proportion to how much of it the runs so far leave unexplained.
        shares = _squared_lengths(rest)
        chosen.append(generator.choice(len(rows), p=shares / shares.sum()))
        direction = rest[chosen[-1]] / math.sqrt(shares[chosen[-1]])
        rest -= np.outer(rest @ direction, direction)
    shares = _squared_lengths(rows)
    chosen += list(generator.choice(len(rows), n - len(chosen), p=shares / shares.sum()))
    return generator.permutation(np.array(chosen, dtype=np.intp))


def _improved(design: _Design) -> _Design:
    """Exchange until a pass over the runs gains nothing."""
    for _ in range(_MOST_PASSES):
        # Each pass starts afresh, so that the updates' rounding doesn't build up.
        after = _Design(design.rows, design.exchanged(), design.targets)
        if not after.loss < design.loss - _LEAST_GAIN:
            break
        design = after
    return design


class _Design:
    """Some runs, with what it takes to price an exchange.

    Attributes:
        loss: The logarithm of the criterion.
        inverse: V.
        variances: Each candidate's d(j, j).
        influences: With targets, each candidate's squared length of T V j.
    """

    def __init__(self, rows: Floats, chosen: Integers, targets: Floats | None) -> None:
        self.rows, self.chosen, self.targets = rows, chosen, targets
        upper = upper_factor(rows[chosen])
        root = invert_upper(upper)
        self.inverse, self.variances = root @ root.T, _squared_lengths(rows @ root)
        if targets is None:
            self.loss = -2 * float(np.log(np.abs(upper.diagonal())).mean())
            highest, average = self.variances.max(), rows.shape[1] / len(chosen)
        else:
            self.influences = _squared_lengths(rows @ (self.inverse @ targets.T))
            self.trace = float(np.sum((targets @ root) ** 2))
            self.loss = math.log(self.trace)
            highest, average = self.influences.max(), self.trace / len(chosen)
        # The equivalence theorem: not even fractions of runs would then do better.
        self.is_optimal = bool(highest <= average * (1 + 1e-9))

    def exchanged(self) -> Integers:
        """The runs after one pass. It uses up this object's V, variances and influences."""
        chosen, settled = self.chosen.copy(), set[int]()
        for place, old in enumerate(self.chosen.tolist()):
            if old in settled:
                continue
            progress.advance(place / len(chosen))
            gains = self._gains(old)
            new = int(np.argmax(gains))
            if gains[new] > _LEAST_GAIN:
                self._update(new, 1)
                self._update(old, -1)
                chosen[place] = new
                settled.clear()
            else:
                settled.add(old)
        return chosen

    def _gains(self, old: int) -> Floats:
        """The share by which swapping this run for each candidate would improve the design."""
        direction = self.inverse @ self.rows[old]
        shared, room = self.rows @ direction, 1 - self.variances[old]
        ratios = (1 + self.variances) * room + shared**2
        if self.targets is None:
            return ratios - 1
        crossed = self._crossed(self.targets, direction)
        falls = room * self.influences + 2 * shared * crossed
        falls -= (1 + self.variances) * self.influences[old]
        return np.where(ratios > _SINGULAR, falls / np.maximum(ratios, _SINGULAR), -1) / self.trace

    def _update(self, run: int, sign: int) -> None:
        """Add a run or take one away, by Sherman and Morrison's formula."""
        direction = self.inverse @ self.rows[run]
        shared = self.rows @ direction
        factor = sign / (1 + sign * shared[run])
        if self.targets is not None:
            crossed, moved = self._crossed(self.targets, direction), factor * shared
            self.influences += moved * (moved * crossed[run] - 2 * crossed)
        self.variances -= factor * shared**2
        self.inverse -= factor * np.outer(direction, direction)

    def _crossed(self, targets: Floats, direction: Floats) -> Floats:
        return self.rows @ (self.inverse @ (targets.T @ (targets @ direction)))


def _squared_lengths(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)
