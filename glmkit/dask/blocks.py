"""From one partition to its block of rows, by a recipe that has been learnt."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Integers
from glmkit.dask.rows import changed
from glmkit.data.columns import Factor
from glmkit.data.dtypes import codes_in, stored_array
from glmkit.data.missing import MissingMask, taken
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.errors import FitError, listing, shorten
from glmkit.formula.model_frame import ModelFrame
from glmkit.formula.recipe import Recipe
from glmkit.formula.request import Given, Request


@dataclass(frozen=True, eq=False)
class Template:
    """A request without its data, small enough to send to every worker.

    Attributes:
        request: Its frame has the columns in use, and no rows.
        attached: The labels of the columns that hold arguments given as Dask Series.
        only: The reader of another model, if just its rows must be used.
    """

    request: Request
    attached: dict[str, Hashable]
    only: BlockReader | None

    @property
    def labels(self) -> list[Hashable]:
        """The columns to read."""
        frame = self.request.frame
        own = [frame.label(name) for name in frame.kept]
        return [*own, *self.attached.values(), *(self.only.template.labels if self.only else ())]

    def on(self, partition: pd.DataFrame) -> Request:
        request, frame = self.request, self.request.frame
        kept = {name: _array(partition[frame.label(name)]) for name in frame.kept}
        given = {what: Given(_array(partition[label])) for what, label in self.attached.items()}
        return replace(
            request,
            frame=Frame(frame.labels, frame.names, partition.index, None, kept),
            arguments=request.arguments | given,
            only=None if self.only is None else self.only.model_frame(partition).used,
        )


def _array(column: pd.Series) -> Any:
    values = stored_array(column)
    return np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values


class _CheckedMask(MissingMask):
    def text(self, factor: Factor, is_response: bool) -> None:
        """Text was checked on all the rows, and one partition's could look quite different."""


@dataclass(frozen=True, eq=False)
class BlockReader:
    template: Template
    recipe: Recipe

    def model_frame(self, partition: pd.DataFrame) -> ModelFrame:
        request, recipe = self.template.on(partition), self.recipe
        factors = {name for name, variable in recipe.variables.items() if variable.levels}
        if recipe.response.labels:
            factors.add(recipe.response.name)
        mask = _CheckedMask(partition.index)
        return ModelFrame(request, recipe.environment(request.frame), mask, factors)

    def rows_used(self, partition: pd.DataFrame) -> pd.DataFrame:
        return partition[self.model_frame(partition).used] if len(partition) else partition

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Flags]:
        values, recipe = self.model_frame(partition), self.recipe
        rows, left = values.rows, values.left
        if not values.row_counts.n_used:
            return Block(0, (), (), np.empty(0)), values.used
        if isinstance(left.values, Factor):
            y = _codes(left.name, left.values, recipe.response.labels, rows).astype(float)
        else:
            _, y = left.on(rows)
        codes = [
            _codes(variable.name, column, variable.levels, rows)
            for variable, column in zip(recipe.variables.values(), values.columns, strict=True)
            if isinstance(column, Factor)
        ]
        if values.row_counts.infinite:
            raise changed(f"{listing(values.row_counts.infinite)} now has infinite values")
        return values.block(y, codes), values.used


@dataclass(frozen=True, eq=False)
class FilteredReader(BlockReader):
    """Leaves out the rows that `keep` doesn't pick."""

    keep: Callable[[Block], Flags]

    def rows_used(self, partition: pd.DataFrame) -> pd.DataFrame:
        return partition[self(partition)[1]] if len(partition) else partition

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Flags]:
        block, used = super().__call__(partition)
        if not block.size:
            return block, used
        kept, left = self.keep(block), used.copy()
        left[used] = kept
        return block.take(np.flatnonzero(kept)), left


def _codes(name: str, factor: Factor, levels: Any, rows: Integers | None) -> Integers:
    codes = taken(codes_in(levels, factor), rows)
    if codes.min() < 0:
        raise changed(f"{shorten(name)} has a new level")
    return codes


@dataclass(frozen=True, eq=False)
class PairReader:
    """Joins two models' blocks of one partition."""

    first: BlockReader
    second: BlockReader
    join: Callable[[Block, Block], Block]

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Flags]:
        (a, used), (b, also_used) = self.first(partition), self.second(partition)
        if not np.array_equal(used, also_used):
            raise FitError(
                "The models differ in their rows, so they can't be compared. Drop the incomplete "
                "rows from the frame first."
            )
        return self.join(a, b) if a.size else a, used


@dataclass(frozen=True, eq=False)
class ClusterReader:
    """Adds each row's cluster: the place of its value in the column `label` among `clusters`."""

    read: BlockReader
    label: Hashable
    clusters: Any

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Flags]:
        block, used = self.read(partition)
        codes, distinct = pd.factorize(partition[self.label][used])
        # An index of its own: pandas builds the table for look-ups lazily, and without a lock.
        places = pd.Index(self.clusters).get_indexer(np.asarray(distinct))
        groups = np.append(places, -1)[codes]
        if (groups < 0).any():
            raise changed("there is a new cluster")
        return replace(block, groups=groups), used
