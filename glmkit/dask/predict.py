"""Lazy results for every row of new data in a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.dask.aggregates import AggregateNeeded, PartitionEnvironment, needs_other_rows
from glmkit.dask.learn import callers_objects
from glmkit.dask.model_data import with_arguments
from glmkit.dask.partitions import Source, lazily, no_rows_of
from glmkit.data.snapshot import Frame
from glmkit.design.rows import labelled
from glmkit.errors import FormulaError, shorten
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.functions.shifts import SHIFTS
from glmkit.formula.parsing.expressions import Expression, columns_of
from glmkit.formula.parsing.syntax import Node, calls
from glmkit.formula.recipe import Recipe
from glmkit.formula.request import numbers_for, read_argument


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
    # A fit made in memory may have a lag, and it would start afresh in each partition.
    for name in SHIFTS:
        if any(calls(expression.tree, name) for expression in recipe.expressions):
            raise needs_other_rows(name)
    frame = Frame.of(no_rows_of(newdata))
    given = {
        k: read_argument(k, value, frame) for k, value in arguments.items() if value is not None
    }
    recipe.check_offset("offset" in given)
    needed = recipe.columns
    if "offset" in given:  # It takes the place of the fit's offset=.
        needed = columns_of([*recipe.parsed.variables, *recipe.parsed.offsets])
    recipe.require(needed, frame)
    texts = {what: a for what, a in given.items() if isinstance(a, Expression)}
    states = callers_objects(texts.values(), {})
    source, attached = with_arguments(Source(newdata), given)
    labels = [frame.label(name) for name in dict.fromkeys(needed + columns_of(texts.values()))]
    constants = {what: a for what, a in given.items() if what not in attached | texts}
    nothing = np.empty(0 if isinstance(names, str) else (0, len(names)))

    def work(partition: pd.DataFrame) -> Any:
        if not len(partition):
            return labelled(nothing, partition.index, names)
        series = {what: partition[label] for what, label in attached.items()}
        arrays = {what: _values(what, texts[what], states, partition) for what in texts}
        return apply(partition, **constants, **series, **arrays)

    chosen = source.frame[[*labels, *attached.values()] or frame.labels[:1]]
    return lazily(chosen, work, work(no_rows_of(chosen)))


def _values(
    what: str, expression: Expression, states: dict[Node, LearntState], partition: pd.DataFrame
) -> Floats:
    environment = PartitionEnvironment(Frame.of(partition), states=dict(states))
    try:
        return numbers_for(what, evaluate(expression, environment).column)
    except AggregateNeeded:
        raise FormulaError(
            f"{what}={shorten(expression.text)!r} depends on all the new rows. Compute it with "
            "Dask first, and pass the Series."
        ) from None
