"""Lazy results for every row of new data in a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmkit.design.partitions import Source, lazily, no_rows_of
from glmkit.design.rows import labelled
from glmkit.formula.arguments import read_argument
from glmkit.formula.expression import Expression
from glmkit.formula.frame import Frame
from glmkit.formula.partitioned.data import with_arguments
from glmkit.formula.recipe import Recipe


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
    frame = Frame.of(no_rows_of(newdata))
    given = {
        k: read_argument(k, value, frame) for k, value in arguments.items() if value is not None
    }
    recipe.check_offset("offset" in given)
    needed = recipe.columns_for(frame, "offset" in given)
    needed += [name for a in given.values() if isinstance(a, Expression) for name in a.columns]
    source, attached = with_arguments(Source(newdata), given)
    labels = [frame.labels[frame.position(name)] for name in dict.fromkeys(needed)]
    others = {what: argument for what, argument in given.items() if what not in attached}
    nothing = np.empty(0 if isinstance(names, str) else (0, len(names)))

    def work(partition: pd.DataFrame) -> Any:
        if not len(partition):
            return labelled(nothing, partition.index, names)
        series = {what: partition[label] for what, label in attached.items()}
        return apply(partition, **others, **series)

    chosen = source.frame[[*labels, *attached.values()] or frame.labels[:1]]
    return lazily(chosen, work, work(no_rows_of(chosen)))
