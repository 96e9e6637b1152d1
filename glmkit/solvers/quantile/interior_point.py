"""Get close to a regression quantile quickly. The simplex method makes the answer exact.

Designs here are transposed (`columns` is p by n), so that passes over the rows are contiguous.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv

from glmkit.arrays import Flags, Floats

_MOST_STEPS = 60
_SHORT_OF_BOUNDARY = 0.9995
_FINAL_GAP = 1e-6
_FEWEST_ROWS_TO_REDUCE = 3000
_MOST_REPAIRS = 6


def approach_quantile(
    columns: Floats, lengths: Floats, y: Floats, tau: float, *, is_warm: bool
) -> Floats:
    """Nearly optimal coefficients, with Portnoy and Koenker's preprocessing for many rows.

    A row far from the fit matters only through the sign of its residual. So a pilot fit picks
    a band of rows to keep, and the rest are summed into one row above and one below.

    Args:
        columns: The transposed design, orthonormal.
        lengths: The length of each row of the design, all positive.
        y: The response, scaled so that a typical residual is about 1.
        tau: The quantile.
        is_warm: Whether zero coefficients are already a good pilot fit.
    """
    p, n = columns.shape
    size = int(0.6 * (n * p) ** (2 / 3))
    generator = np.random.default_rng(0)
    while n >= max(_FEWEST_ROWS_TO_REDUCE, 2 * size):
        pilot = np.zeros(p) if is_warm else _pilot(columns, lengths, y, tau, size, generator)
        change = _fit_band(columns, lengths, y - pilot @ columns, tau, size)
        if change is not None:
            return pilot + change
        size, is_warm = size if is_warm else 2 * size, False
    return interior_point(columns, y, tau, _FINAL_GAP)


def _pilot(
    columns: Floats,
    lengths: Floats,
    y: Floats,
    tau: float,
    size: int,
    generator: np.random.Generator,
) -> Floats:
    # Sampling by length keeps rare levels and heavy weights, which a uniform sample loses.
    chance = np.minimum(1, lengths * (size / lengths.sum()))
    rows = np.flatnonzero(generator.random(len(y)) < chance)
    weights = chance.mean() / chance[rows]
    return interior_point(columns.take(rows, axis=1) * weights, y[rows] * weights, tau, gap=0.1)


def _fit_band(
    columns: Floats, lengths: Floats, residuals: Floats, tau: float, size: int
) -> Floats | None:
    """The change from a pilot fit, or None if the pilot misjudged too many signs."""
    distance = np.abs(residuals) / lengths
    is_kept = distance <= np.partition(distance, size)[size]
    del distance
    is_above = residuals > 0
    for _ in range(_MOST_REPAIRS):
        change = interior_point(*_pooled(columns, residuals, is_kept, is_above), tau, _FINAL_GAP)
        is_misjudged = ((residuals > change @ columns) != is_above) & ~is_kept
        misjudged = np.count_nonzero(is_misjudged)
        if not misjudged:
            return change
        if misjudged > size // 2:
            break
        is_kept |= is_misjudged
    return None


def _pooled(columns: Floats, y: Floats, is_kept: Flags, is_above: Flags) -> tuple[Floats, Floats]:
    """The kept rows, and the sum of the others on each side of the fit."""
    rows = np.flatnonzero(is_kept)
    sums, heights = [], []
    for is_on_side in is_above & ~is_kept, ~is_above & ~is_kept:
        side = is_on_side.astype(float)
        sums.append(columns @ side)
        heights.append(y @ side)
    return np.column_stack([columns.take(rows, axis=1), *sums]), np.append(y[rows], heights)


def interior_point(columns: Floats, y: Floats, tau: float, gap: float) -> Floats:
    """Mehrotra's predictor-corrector method for max y'a, with X'a = (1 - tau) X'1, 0 <= a <= 1.

    The coefficients are the multipliers of the equalities. A residual is split into its parts
    above and below the fit; at the optimum `below * a` and `above * (1 - a)` are zero.
    It stops once their sum is under `gap`, or when rounding leaves no step to take.
    """
    p, n = columns.shape
    coef = np.zeros(p)
    # Each array's first row belongs to the bound a >= 0, and its second to a <= 1.
    room = np.repeat([[1 - tau], [tau]], n, axis=1)
    parts = np.maximum([-y, y], 0) + max(float(np.median(np.abs(y))), 1e-3)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            current_gap = float(np.vdot(room, parts))
            if not current_gap > gap:
                break
            step = _step(columns, room, parts, current_gap)
            if not np.isfinite(step).all():
                break
            coef += step
    return coef


def _step(columns: Floats, room: Floats, parts: Floats, gap: float) -> Floats:
    """Advance `room` and `parts` in place, and return the coefficients' step."""
    inverse_room = 1 / room
    stiffness = parts * inverse_room
    weights = 1 / (stiffness[0] + stiffness[1])
    gram = (columns * weights) @ columns.T
    gram.flat[:: len(gram) + 1] *= 1 + 1e-13

    def newton(aim: Floats) -> tuple[Floats, Floats, Floats]:
        pull = aim[0] - aim[1]
        _, coef_step, failed = dposv(gram, columns @ (weights * pull))
        if failed:
            coef_step = np.full(len(gram), np.nan)
        share_step = weights * (pull - coef_step @ columns)
        room_step = np.array([share_step, -share_step])
        return coef_step, room_step, aim - stiffness * room_step

    def reach(relative_step: Floats) -> float:
        return _SHORT_OF_BOUNDARY / max(_SHORT_OF_BOUNDARY, -float(relative_step.min()))

    _, room_step, parts_step = newton(-parts)
    primal, dual = reach(room_step * inverse_room), reach(parts_step / parts)
    predicted_gap = np.vdot(room + primal * room_step, parts + dual * parts_step)
    barrier = (predicted_gap / gap) ** 3 * gap / room.size

    aim = (barrier - room_step * parts_step) * inverse_room - parts
    coef_step, room_step, parts_step = newton(aim)
    primal, dual = reach(room_step * inverse_room), reach(parts_step / parts)
    room += primal * room_step
    parts += dual * parts_step
    return dual * coef_step
