"""The design's triangular factor for the user's own columns. It stands in for the rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.centring import Centring
from glmkit.errors import FitError
from glmkit.inference.contract import Fitted, need
from glmkit.solvers.factorise import factorise, find_rank
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import Triangle, upper_factor

# A column with less than this share in an exact dependency is there only by rounding.
_NO_PART = 1e-10


def prior_triangle(fitted: Fitted[Any]) -> Triangle:
    """The factor of X'WX with the user's weights, free of any penalty or loss."""
    if fitted.squares:
        return fitted.estimate.coordinates.triangle
    return find_rank(fitted.design)


def weighted_triangle(fitted: Fitted[Any]) -> Triangle:
    """The same, but for a GLM with the working weights at its estimate."""
    if fitted.squares or not fitted.glm:
        return prior_triangle(fitted)
    if fitted.absorbed:
        own = fitted.estimate.coordinates.triangle
        upper = upper_factor(np.linalg.inv(fitted.glm.root[own.kept]))
        return replace(own, upper=upper * np.sign(upper.diagonal())[:, None])
    design, residuals = fitted.design, need(fitted.residuals)

    def weights(x: BlockMatrix, block: Block) -> Floats:
        information = residuals.contributions(x, block).information
        return information if block.freq is None else information * block.freq

    gram = design.gram(weights)
    if not np.isfinite(gram).all():
        raise FitError(
            "The fit's working weights are infinite, as some means lie on the edge of their "
            "range. Use the family's default link."
        )
    return factorise(design, Subspace.whole(design.width), gram, weights)


def dependencies(triangle: Triangle) -> Floats:
    """The null vectors, with exact zeros for the columns that take no part."""
    shares = np.abs(triangle.null) * triangle.norms[:, None]
    return np.where(shares < _NO_PART * shares.max(axis=0, initial=0), 0, triangle.null)


def original_factor(triangle: Triangle, centring: Centring) -> Floats:
    """R with R'R = X'WX: a row for each independent column, and a column for every column."""
    factor = np.empty((triangle.rank, len(triangle.norms)))
    factor[:, triangle.kept] = triangle.upper
    factor[:, triangle.aliased] = -triangle.upper @ dependencies(triangle)[triangle.kept]
    return centring.original_rows(factor)
