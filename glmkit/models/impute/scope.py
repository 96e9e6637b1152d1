"""Which columns missing="impute" fills, and in which rows."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from glmkit.arrays import Integers
from glmkit.formula import ModelData
from glmkit.formula.parsing.expressions import Expression, columns_of
from glmkit.models.impute.columns import completed, random_sources, read_columns


def scope(
    data: ModelData, table: pd.DataFrame, on: Callable[[pd.DataFrame], ModelData]
) -> tuple[list[str], Integers | None]:
    """The columns, and the rows or None for all.

    Args:
        data: The model's complete rows.
        table: The whole frame.
        on: The model's rows in a frame with some gaps filled.
    """
    request, recipe = data.request, data.recipe
    response, subset = recipe.parsed.response, request.arguments.get("subset")
    names = list(columns_of([response, *recipe.expressions]))
    columns = read_columns(request.frame, names)
    sources = random_sources(columns, np.random.default_rng(0))

    def used(unfilled: Collection[str]) -> Integers:
        rows = on(completed(table, {k: v for k, v in sources.items() if k not in unfilled}))
        return np.arange(len(table)) if rows.positions is None else rows.positions

    # The model says nothing of rows outside the subset, so it can't tell which gaps belong there.
    held = set(subset.columns if isinstance(subset, Expression) else ())
    # Another row's response has the wrong variance or trials. Such a row tells nothing anyway.
    has_weights = "weights" in request.arguments or recipe.response.kind == "counts"
    held |= set(response.columns if has_weights else ())

    complete = np.arange(len(table)) if data.positions is None else data.positions
    for name, column in columns.items():
        is_handled = name not in held and np.isin(column.gaps, complete).any()
        if is_handled and len(used({*held, name})) == len(used(held)):  # As by x.fillna(0).
            held.add(name)
            names.remove(name)
    return names, used(held) if has_weights or subset is not None else None
