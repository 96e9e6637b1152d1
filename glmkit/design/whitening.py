"""Products with X root, for a root of a covariance, without writing a wide factor's columns out.

Sums of squares that are formed first and multiplied by the root afterwards lose twice the digits
that X root does, which can be all of them. So the dense columns are multiplied first, and what
is left is checked for cancellation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, product
from glmkit.design.design import Design
from glmkit.design.storage import Storage

# A sum this much smaller than its terms still has nine digits.
_MOST_CANCELLATION = 1e7


@dataclass(frozen=True, eq=False)
class _Split:
    """X root = Y rest, where Y is X with its dense columns replaced by X front.

    The dense rows of `rest` are orthonormal, and orthogonal to its other rows.
    """

    front: Floats
    rest: Floats

    @classmethod
    def of(cls, storage: Storage, root: Floats) -> _Split:
        axes = np.zeros((root.shape[1], len(storage.dense_at)))
        axes[:, : min(axes.shape)] = np.linalg.qr(root[storage.dense_at].T)[0]
        front = root @ axes
        rest = root - front @ axes.T
        rest[storage.dense_at] = axes.T
        return cls(front, rest)


def squared_lengths(storage: Storage, root: Floats) -> Callable[[BlockMatrix], Floats]:
    """A function that gives x'Vx for each row x of a block, where V = root root'."""
    if not storage.strips:
        return lambda x: _row_squares((root.T @ x.dense).T)

    # With codes a row touches few entries of V, so they are looked up, cell by cell.
    split = _Split.of(storage, root)
    front = split.front
    roots = [strip.contrast @ split.rest[strip.at] for strip in storage.strips]
    tables = [
        np.einsum("ij,ij->i", roots[a], roots[b])
        if storage.strips[a].factors == storage.strips[b].factors
        else roots[a] @ roots[b].T
        for a, b in storage.pairs
    ]

    def compute(x: BlockMatrix) -> Floats:
        squares, crosses = _row_squares(x.times(front)), np.zeros(x.size)
        for (a, b), table in zip(storage.pairs, tables, strict=True):
            (cells_a, values_a), (cells_b, values_b) = x.coded[a], x.coded[b]
            entries = table[cells_a] if table.ndim == 1 else table[cells_a, cells_b]
            part = squares if a == b else crosses
            part += product(product(entries, values_a), values_b)
        total = squares + 2 * crosses
        unsure = np.flatnonzero(squares > _MOST_CANCELLATION * total)
        if len(unsure):
            matrix, size = x.sparse(), storage.dense_block_size
            for rows in np.split(unsure, range(size, len(unsure), size)):
                total[rows] = _row_squares(matrix[rows] @ root)
        return total

    return compute


def whitened_gram(
    design: Design, root: Floats, weights: Callable[[BlockMatrix, Block], Floats]
) -> Floats:
    """root' X'WX root, for weights that aren't negative."""
    if design.storage.strips:
        split = _Split.of(design.storage, root)
        front = split.front
        counts = design.reduce(
            lambda x, block: x.with_dense(x.times(front).T).counts(weights(x, block))
        )
        gram = design.storage.assemble(counts)
        if not np.isfinite(gram).all():
            return np.full((root.shape[1],) * 2, np.nan)
        if (result := whitened(gram, split.rest)) is not None:
            return result

    def summarise(x: BlockMatrix, block: Block) -> Floats:
        rows = x.times(root) * np.sqrt(weights(x, block))[:, None]
        return rows.T @ rows

    return design.reduce(summarise, dense=bool(design.storage.strips))


def whitened(gram: Any, root: Floats) -> Floats | None:
    """root' gram root, for a dense or a sparse `gram`. None if cancellation takes its digits."""
    result: Floats = root.T @ (gram @ root)
    sizes = gram.diagonal() @ root**2
    return None if (len(sizes) * sizes > _MOST_CANCELLATION * result.trace()).any() else result


def _row_squares(matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))
