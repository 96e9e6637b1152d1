"""Lazy results for every row of new data in a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.dask.aggregates import PartitionContext, Unanswered, needs_other_rows
from glmkit.dask.learn import callers_objects
from glmkit.dask.model_data import with_arguments
from glmkit.dask.partitions import Source, lazily, no_rows_of
from glmkit.data.snapshot import Frame
from glmkit.design.rows import labelled
from glmkit.errors import FormulaError, shorten
from glmkit.formula.evaluation.caller_names import Captured, Scope
from glmkit.formula.evaluation.state import Memory
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Call, Name, walk
from glmkit.formula.recipe import Recipe
from glmkit.formula.row_arguments import numbers_for, read_argument


def for_each_partition(
    apply: Callable[..., Any],
    recipe: Recipe,
    newdata: Any,
    names: str | Sequence[Hashable],
    arguments: dict[str, Any],
) -> Any:
    """What `apply` gives for new rows in memory, as a Dask collection.

    Args:
        apply: Takes a frame and the arguments by name, and returns floats on its index.
        recipe: Says which columns to read.
        newdata: The Dask frame.
        names: The result's name or columns.
        arguments: `weights` and `offset`, each None if it wasn't given.
    """
    _refuse_lags(recipe)
    frame, scope = Frame.of(no_rows_of(newdata)), Scope()
    given = {
        k: read_argument(k, value, frame) for k, value in arguments.items() if value is not None
    }
    recipe.check_offset("offset" in given)
    needed = recipe.columns_for(frame, "offset" in given)
    texts = {what: a for what, a in given.items() if isinstance(a, Expression)}
    captured = {what: callers_objects(text, scope, {}) for what, text in texts.items()}
    needed += [name for text in texts.values() for name in text.columns]
    source, attached = with_arguments(Source(newdata), given)
    labels = [frame.labels[frame.position(name)] for name in dict.fromkeys(needed)]
    constants = {what: a for what, a in given.items() if what not in attached | texts}
    nothing = np.empty(0 if isinstance(names, str) else (0, len(names)))

    def work(partition: pd.DataFrame) -> Any:
        if not len(partition):
            return labelled(nothing, partition.index, names)
        series = {what: partition[label] for what, label in attached.items()}
        arrays = {what: _values(what, texts[what], captured[what], partition) for what in texts}
        return apply(partition, **constants, **series, **arrays)

    chosen = source.frame[[*labels, *attached.values()] or frame.labels[:1]]
    return lazily(chosen, work, work(no_rows_of(chosen)))


def _refuse_lags(recipe: Recipe) -> None:
    """A fit made in memory may have one, and it would start afresh in each partition."""
    for expression in (*recipe.parsed.variables, *recipe.parsed.offsets, recipe.offset_argument):
        nodes = walk(expression.tree) if isinstance(expression, Expression) else ()
        if any(isinstance(node, Call) and node.function == Name("lag") for node in nodes):
            raise needs_other_rows("lag")


def _values(
    what: str, expression: Expression, captured: dict[str, Captured], partition: pd.DataFrame
) -> Floats:
    context = PartitionContext(Frame.of(partition), {}, {})
    try:
        return numbers_for(what, context.evaluate(expression, Memory(dict(captured)))[0])
    except Unanswered:
        raise FormulaError(
            f"{what}={shorten(expression.text)!r} depends on all the new rows. Compute it with "
            "Dask first, and pass the Series."
        ) from None
