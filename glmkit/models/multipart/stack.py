"""Several linear predictors on one design, with their coefficients end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.centring import Centring
from glmkit.design.design import Design
from glmkit.design.layout import Layout, Term
from glmkit.design.storage import Storage
from glmkit.inference.parts import Offset

# Work on a block keeps a few arrays for each parameter of a row, and these should stay in cache.
_CACHE_FLOATS = 2**15


class Parameters(NamedTuple):
    """What the distributions of a block's rows depend on.

    Attributes:
        etas: A row for each linear predictor.
        constants: Those that all rows share: thresholds, or log(theta).
    """

    etas: Floats
    constants: Floats


@dataclass(frozen=True, eq=False)
class Linear:
    """A linear predictor: its columns in the shared design, and its coefficients' places."""

    columns: Integers
    places: Integers
    offset: Offset


@dataclass(frozen=True, eq=False)
class Stack:
    """From the coefficients to each row's parameters, and back by the chain rule.

    The linear predictors' coefficients come first, in order, and then the constants. A `slopes`
    argument has a row for each linear predictor and each constant, and a column for each data row.
    """

    linear: tuple[Linear, ...]
    n_constants: int = 0

    @property
    def n_slopes(self) -> int:
        return sum([len(one.places) for one in self.linear])

    @property
    def width(self) -> int:
        return self.n_slopes + self.n_constants

    def moves(self, x: BlockMatrix, coef: Floats) -> Floats:
        """The linear predictors without their offsets."""
        spread = np.zeros((len(self.linear), x.storage.width))
        for row, one in zip(spread, self.linear, strict=True):
            row[one.columns] = coef[one.places]
        return x.times_each(x.storage.by_cell(spread))

    def parameters(self, x: BlockMatrix, block: Block, coef: Floats) -> Parameters:
        etas = self.moves(x, coef)
        for eta, one in zip(etas, self.linear, strict=True):
            if block.offset is not None or one.offset.slots:
                eta += one.offset.of(block)
        return Parameters(etas, coef[self.n_slopes :])

    def total(self, x: BlockMatrix, slopes: Floats) -> Floats:
        """The sum of the rows of `gradient`."""
        pairs = zip(self.linear, x.transpose_times_each(slopes[: len(self.linear)]), strict=True)
        totals = [total[one.columns] for one, total in pairs]
        return np.concatenate([*totals, slopes[len(self.linear) :].sum(axis=1)])

    def gradient(self, x: BlockMatrix, slopes: Floats) -> Any:
        """Each row's derivatives in the coefficients. Sparse if the design has a wide factor."""
        pairs, constants = zip(self.linear, slopes, strict=False), slopes[len(self.linear) :]
        if not x.coded:
            return np.vstack([*(x.dense[one.columns] * slope for one, slope in pairs), constants]).T
        matrix = x.sparse()
        parts = [matrix[:, one.columns].multiply(slope[:, None]) for one, slope in pairs]
        return sparse.csr_array(sparse.hstack([*parts, sparse.csr_array(constants.T)]))

    def gradient_times(self, x: BlockMatrix, slopes: Floats, matrix: Floats) -> Floats:
        result = slopes[len(self.linear) :].T @ matrix[self.n_slopes :]
        for one, slope in zip(self.linear, slopes, strict=False):
            spread = np.zeros((x.storage.width, matrix.shape[1]))
            spread[one.columns] = matrix[one.places]
            result += x.times(spread) * slope[:, None]
        return result

    def places(self, parameter: int) -> Integers:
        """The coefficients behind a row's parameter."""
        if parameter < len(self.linear):
            return self.linear[parameter].places
        return np.array([self.n_slopes + parameter - len(self.linear)])


def shared_design(designs: Sequence[Design], n_parameters: int) -> tuple[Design, list[Integers]]:
    """One design with the working columns of all these, and where each one's columns are in it."""
    spans: dict[object, range] = {}
    terms: list[Term] = []
    centres, columns, width = [], [], 0
    for design in designs:
        own: list[int] = []
        for term, centre in zip(design.layout.terms, design.centring.centres, strict=True):
            key = (*term.labels(), *sorted(centre.items()))
            if key not in spans:
                spans[key], width = range(width, width + term.width), width + term.width
                terms.append(term)
                centres.append(centre)
            own += spans[key]
        columns.append(np.array(own, dtype=np.intp))
    layout = Layout(tuple(terms))
    storage = Storage(layout, centres)
    # Tables of counts by level cost as much for a short block as for a long one.
    floats = 32 * _CACHE_FLOATS if storage.strips else _CACHE_FLOATS
    storage.block_size = min(storage.block_size, max(floats // n_parameters // 1024, 4) * 1024)
    # It has no coefficients of its own, so there is no shift to undo.
    centring = Centring(tuple(centres), np.arange(0), np.empty((width, 0)), None, 0.0)
    return Design(layout, designs[0].rows, centring, storage), columns
