"""From one partition to its block of rows, by a recipe that has been learnt."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Integers
from glmkit.dask.rows import changed
from glmkit.data.columns import Factor, positions_in
from glmkit.data.dtypes import as_factor, stored_array
from glmkit.data.missing import Screen, taken
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.errors import FitError, listing, shorten
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Context, Memory
from glmkit.formula.model_frame import Evaluated, Reading, Request
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.recipe import Recipe
from glmkit.formula.row_arguments import Given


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
        own = [frame.labels[frame.position(name)] for name in frame.kept]
        return [*own, *self.attached.values(), *(self.only.template.labels if self.only else ())]

    def on(self, partition: pd.DataFrame) -> Request:
        request, frame = self.request, self.request.frame
        kept = {name: _array(partition[frame.labels[frame.position(name)]]) for name in frame.kept}
        given = {what: Given(_array(partition[label])) for what, label in self.attached.items()}
        return replace(
            request,
            frame=Frame(frame.labels, frame.names, partition.index, None, kept),
            arguments=request.arguments | given,
            only=None if self.only is None else self.only.reading(partition).used,
        )


def _array(column: pd.Series) -> Any:
    values = stored_array(column)
    return np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values


class _CheckedScreen(Screen):
    def text(self, factor: Factor, is_response: bool) -> None:
        """Text was judged on all the rows, and one partition's could look quite different."""


@dataclass(frozen=True, eq=False)
class BlockReader:
    template: Template
    recipe: Recipe

    def reading(self, partition: pd.DataFrame) -> Reading:
        request, recipe = self.template.on(partition), self.recipe
        context = Context(request.frame, dict(recipe.schema), None)
        classes = {name: variable.levels for name, variable in recipe.variables.items()}
        classes.setdefault(recipe.response.name, recipe.response.labels)

        def recall(expression: Expression) -> Evaluated:
            memory = recipe.memories.get(expression.tree) or Memory()
            column = evaluate(expression, context, memory)[0]
            # Where every value is missing, nothing shows that they would have been a factor.
            return as_factor(column) if classes.get(expression.text) else column, None

        return Reading(request, context, _CheckedScreen(partition.index), recall)

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Flags]:
        reading, recipe = self.reading(partition), self.recipe
        rows, left = reading.rows, reading.left
        if not reading.attendance.n_used:
            return Block(0, (), (), np.empty(0)), reading.used
        if isinstance(left.values, Factor):
            y = _codes(left.name, left.values, recipe.response.labels, rows).astype(float)
        else:
            y = left.on(rows)[1]
        codes = [
            _codes(shape.name, column, recipe.variables[shape.name].levels, rows)
            for shape, column in zip(recipe.shapes, reading.columns, strict=True)
            if isinstance(column, Factor)
        ]
        if reading.attendance.infinite:
            raise changed(f"{listing(reading.attendance.infinite)} now has infinite values")
        return reading.block(y, codes), reading.used


def _codes(name: str, factor: Factor, levels: Any, rows: Integers | None) -> Integers:
    if factor.levels != levels:
        factor = factor.recoded(positions_in(levels, factor.levels), levels)
    codes = taken(factor.codes, rows)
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
