"""Correlation as a function of distance, and its derivatives in the length scales and periods."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from glmkit.arrays import Floats

KERNELS = ("rbf", "matern12", "matern32", "matern52", "periodic")
_STRIP_FLOATS = 2**16  # A strip of a kernel matrix and its temporaries stay in cache.
# Smaller correlations count as this, or their products underflow and LAPACK slows tenfold.
_MOST_DECAY = 100.0


@dataclass(frozen=True, eq=False)
class Kernel:
    """A correlation function. Points are matrices with a row a point and a column an input.

    Attributes:
        length_scale: One for each input.
        period: Likewise for the periodic kernel, and otherwise empty.
    """

    name: str
    length_scale: Floats
    period: Floats

    def between(self, a: Floats, b: Floats) -> Floats:
        """The correlation of each point of `a` with each of `b`."""
        squares = reduce(np.add, (self._gap(a, b, j) ** 2 for j in range(a.shape[1])))
        if self.name in ("rbf", "periodic"):
            return _decay(squares / 2)
        if self.name == "matern12":
            return _decay(np.sqrt(squares))
        if self.name == "matern32":
            r = np.sqrt(3 * squares)
            return (1 + r) * _decay(r)
        r = np.sqrt(5 * squares)
        return (1 + r * (1 + r / 3)) * _decay(r)

    def times(self, a: Floats, b: Floats, right: Floats) -> Floats:
        """`between(a, b) @ right`, without holding that whole matrix."""
        return np.concatenate([self.between(a[s], b) @ right for s in strips(len(a), len(b))])

    def gradient(self, a: Floats, b: Floats, weights: Floats) -> Floats:
        """Derivatives of sum(weights * between(a, b)): in each log length scale, then 1/period."""
        gaps = [self._gap(a, b, j) for j in range(a.shape[1])]
        squares = [gap**2 for gap in gaps]
        falls = weights * self._fall(reduce(np.add, squares))
        gradient = [_total(falls, square) for square in squares]
        for j in range(len(self.period)):
            cosines = self._phases(a, b, j) @ self._phases(b, b, j).T
            rate = np.subtract.outer(a[:, j], b[:, j]) * (2 * math.pi / self.length_scale[j])
            rate *= cosines
            gradient.append(-_total(falls, gaps[j] * rate))
        return np.array(gradient)

    def _gap(self, a: Floats, b: Floats, j: int) -> Floats:
        """The distances along input j, in length scales."""
        if self.name == "periodic":
            # 2 sin(pi distance / period): the chord of a circle that goes round once a period.
            gap = self._phases(a, b, j) @ (self._phases(b, b, j)[:, ::-1] * [-2, 2]).T
        else:
            gap = np.subtract.outer(a[:, j], b[:, j])
        gap *= 1 / self.length_scale[j]
        return gap

    def _phases(self, a: Floats, b: Floats, j: int) -> Floats:
        """Cosines and sines of a's angles from b's first. Their products give those of the gaps."""
        angles = (a[:, j] - b[0, j]) * (math.pi / self.period[j])
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def _fall(self, squares: Floats) -> Floats:
        """-k'(d) / d, at these squared distances."""
        if self.name in ("rbf", "periodic"):
            return _decay(squares / 2)
        if self.name == "matern12":
            r = np.sqrt(squares)
            return _decay(r) / np.where(r > 0, r, np.inf)
        if self.name == "matern32":
            return 3 * _decay(np.sqrt(3 * squares))
        r = np.sqrt(5 * squares)
        return (5 / 3) * (1 + r) * _decay(r)


def _total(left: Floats, right: Floats) -> float:
    # Not by NumPy's BLAS: its threads would then spin beside those of SciPy's LAPACK.
    return float(np.einsum("ij,ij->", left, right))


def _decay(r: Floats) -> Floats:
    return np.exp(-np.minimum(r, _MOST_DECAY))


def strips(rows: int, columns: int, floats: int = _STRIP_FLOATS) -> Iterator[slice]:
    """The rows of a matrix of this shape, a few at a time."""
    height = max(floats // columns, 1)
    return (slice(start, min(start + height, rows)) for start in range(0, rows, height))
