"""Where a curve's derivatives jump, as a broken stick's do when its break passes a row."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.rows import Rows
from glmkit.models.nonlinear.curve import Apply, Curve, Parameter, Part, parts_of
from glmkit.solvers.subspace import Subspace

_BLOCK_ROWS = 2**13


class Corner(NamedTuple):
    """The coefficients b with normal'b = value put a row on a corner of the curve."""

    distance: float
    normal: Floats
    value: float


def switches(curve: Curve) -> list[Part]:
    """The parts at whose change of sign the curve turns a corner, if parameters move them."""
    found: list[Part] = []
    for part in parts_of(curve.root):
        if isinstance(part, Apply) and part.name in ("pmin", "pmax", "<", "<=", ">", ">="):
            found.append(Apply("-", part.operands))
        elif isinstance(part, Apply) and part.name in ("abs", "sign"):
            found.append(part.operands[0])
    return [it for it in found if any(isinstance(part, Parameter) for part in parts_of(it))]


def nearest_corner(
    curve: Curve, rows: Rows, space: Subspace, coef: Floats, norms: Floats
) -> Corner:
    """Of those that a move in `space` can reach. A coefficient's move counts `norms` times."""
    parts = switches(curve)

    def summarise(block: Block) -> Corner:
        best = Corner(math.inf, coef, 0.0)
        for switch in parts:
            with np.errstate(all="ignore"):
                gaps, slopes = curve.evaluate(switch, coef, block, with_slopes=True)
                normals = np.zeros((len(coef), block.size))
                for place, slope in slopes.items():
                    normals[place] = slope
                pulls = np.linalg.norm(space.project(normals).T / norms[space.free], axis=1)
                is_free = pulls > 1e-6 * np.linalg.norm(normals.T / norms, axis=1)
                gaps = gaps + np.zeros(block.size)
                distances = np.where(is_free & np.isfinite(gaps), np.abs(gaps) / pulls, np.inf)
            if distances[row := distances.argmin()] < best.distance:
                normal = normals[:, row].copy()
                best = Corner(distances[row], normal, normal @ coef - gaps[row])
        return best

    return rows.reduce(summarise, lambda a, b: b if b.distance < a.distance else a, _BLOCK_ROWS)
