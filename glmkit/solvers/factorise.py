"""Factor a weighted design: by Cholesky where that is safe, and by Householder where it isn't."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, product
from glmkit.design.design import Design
from glmkit.errors import DataError
from glmkit.solvers.elimination import orthogonal_positions, wide_cholesky
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import (
    DEPENDENT,
    ROUNDING,
    Triangle,
    from_gram,
    from_householder,
    solve_upper,
    upper_factor,
)

Weights = Callable[[BlockMatrix, Block], Floats | None]
Response = Callable[[Block], Floats]

# Cholesky's standard errors lose as many digits as the inflation has. Nine are always left,
SAFE_INFLATION = 1e7
# and thirteen where Householder costs next to nothing.
_SAFE_WHEN_CHEAP = 1e3
_CHEAP_FLOPS = 2e7


def prior_weights(x: BlockMatrix, block: Block) -> Floats | None:
    return block.mass


def factorise(design: Design, space: Subspace, gram: Floats, weights: Weights) -> Triangle:
    """The factor of a subspace's free columns. `gram` is X'WX for all columns and these weights."""
    triangle = safe_cholesky(design, space, gram, weights)
    if triangle is None:
        triangle, _ = careful_factor(design, space, weights)
    return triangle


def find_rank(design: Design, weights: Weights = prior_weights) -> Triangle:
    """The factor of the design, by default under its prior weights."""
    return factorise(design, Subspace.whole(design.width), design.gram(weights), weights)


def check_no_overflow(gram: Floats) -> None:
    if not math.isfinite(sum(gram.diagonal().tolist())):
        raise DataError(
            "The sums of squares overflow: a term or a weight has values beyond about 1e150. "
            "Change its units."
        )


def safe_cholesky(
    design: Design, space: Subspace, gram: Floats, weights: Weights
) -> Triangle | None:
    """Cholesky's factor, or None if its digits or its rank can't be trusted."""
    check_no_overflow(gram)
    free = space.project_gram(gram)
    triangle = from_gram(free, wide_cholesky(free, orthogonal_positions(design.storage, space)))
    if not triangle.inflation <= (_SAFE_WHEN_CHEAP if _is_cheap(design) else SAFE_INFLATION):
        return None
    if len(design.centring.moved):
        original = design.centring.original_norms(np.sqrt(gram.diagonal()))[space.free]
        if original[triangle.kept] @ triangle.spreads * ROUNDING >= 1:
            return None
    if triangle.null.size and not _vanishes(design, space, triangle, weights):
        return None
    return triangle


def _is_cheap(design: Design) -> bool:
    return design.rows.count * design.width**2 <= _CHEAP_FLOPS


def _vanishes(
    design: Design,
    space: Subspace,
    triangle: Triangle,
    weights: Weights,
    view: Callable[[BlockMatrix], BlockMatrix] = lambda x: x,
) -> bool:
    """Whether X times the suspected null vectors is zero. One cheap pass saves a Householder."""
    sizes = triangle.norms @ np.abs(triangle.null)
    mixture = np.random.default_rng(0).uniform(1, 2, len(sizes))
    probe = space.lift(triangle.null @ (mixture / np.where(sizes > 0, sizes, np.inf)))

    def summarise(x: BlockMatrix, block: Block) -> float:
        squares, mass = view(x).times(probe) ** 2, weights(x, block)
        return float(squares.sum() if mass is None else squares @ mass)

    return design.reduce(summarise) <= DEPENDENT**2


def careful_factor(
    design: Design, space: Subspace, weights: Weights, response: Response | None = None
) -> tuple[Triangle, Floats]:
    """What `householder` gives, but without writing a wide factor out where that can be avoided."""
    may_pay = design.storage.strips and len(design.storage.dense_at) and not _is_cheap(design)
    factor = _preconditioned(design, weights, response) if may_pay else None
    if factor is None:
        return householder(design, space, weights, response)
    columns, extra = factor.T[: design.width], factor.T[design.width :]
    norms = design.centring.original_norms(np.linalg.norm(columns, axis=1))[space.free]
    return from_householder(upper_factor(np.vstack([space.project(columns), extra]).T), norms)


def _preconditioned(design: Design, weights: Weights, response: Response | None) -> Floats | None:
    """Rows with the cross-products of X and the response, by Cholesky on a better-conditioned X.

    The trouble is usually among the dense columns, as with powers of a year. Householder on those
    alone makes them orthonormal. None if Cholesky still isn't safe after that.
    """
    at = design.storage.dense_at

    def reflect(x: BlockMatrix, block: Block) -> Floats:
        mass = weights(x, block)
        return upper_factor((x.dense if mass is None else x.dense * np.sqrt(mass)).T)

    reflected = design.reduce(reflect, _stacked)
    dense, _ = from_householder(reflected, np.linalg.norm(reflected, axis=0))
    change = np.eye(len(at))
    change[np.ix_(dense.kept, dense.kept)] = dense.upper

    def view(x: BlockMatrix) -> BlockMatrix:
        return x.with_dense(solve_upper(change, x.dense, transpose=True))

    def summarise(x: BlockMatrix, block: Block) -> tuple[tuple[object, ...], Floats | None]:
        mass, better = weights(x, block), view(x)
        if response is None:
            return better.counts(mass), None
        return better.counts(mass), better.transpose_times(product(response(block), mass))

    counts, moment = design.reduce(summarise)
    triangle, whole = from_gram(design.storage.assemble(counts)), Subspace.whole(design.width)
    if not triangle.inflation <= SAFE_INFLATION:
        return None
    if triangle.null.size and not _vanishes(design, whole, triangle, weights, view):
        return None
    factor = triangle.with_aliased()
    factor[:, at] = factor[:, at] @ change
    return factor if moment is None else np.column_stack([factor, triangle.effects(moment)])


def _stacked(first: Floats, second: Floats) -> Floats:
    return upper_factor(np.vstack([first, second]))


def householder(
    design: Design, space: Subspace, weights: Weights, response: Response | None = None
) -> tuple[Triangle, Floats]:
    """Householder's factor, merged block by block, and the response's coordinates Q'y if asked."""

    def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, Floats]:
        mass, columns = weights(x, block), x.matrix().T
        root = 1.0 if mass is None else np.sqrt(mass)
        columns = columns * root
        free = space.project(columns)
        if response is not None:
            free = np.vstack([free, root * response(block)])
        return upper_factor(free.T), np.einsum("ij,ij->i", columns, columns)

    def merge(a: tuple[Floats, Floats], b: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        (factor_a, squares_a), (factor_b, squares_b) = a, b
        return _stacked(factor_a, factor_b), squares_a + squares_b

    factor, squares = design.reduce(summarise, merge, dense=True)
    return from_householder(factor, design.centring.original_norms(np.sqrt(squares))[space.free])
