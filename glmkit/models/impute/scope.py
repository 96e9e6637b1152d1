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
) -> tuple[list[str], Integers]:
    """The columns, and the rows.

    Args:
        data: The model's complete rows.
        table: The whole frame.
        on: The model's rows in a frame with some gaps filled.
    """
    request, recipe = data.request, data.recipe
    response, arguments = recipe.parsed.response, request.arguments
    columns = read_columns(request.frame, columns_of([response, *recipe.expressions]))
    sources, everywhere = random_sources(columns, np.random.default_rng(0)), np.arange(len(table))

    def used(unfilled: Collection[str]) -> Integers:
        chosen = {name: column for name, column in columns.items() if name not in unfilled}
        rows = on(completed(table, chosen, sources, everywhere))
        return everywhere if rows.positions is None else rows.positions

    # The model says nothing of how rows come into the subset, or by their weights.
    given = [arguments[what] for what in ("subset", "weights") if what in arguments]
    held = set(columns_of([it for it in given if isinstance(it, Expression)]))
    # Another row's response has the wrong variance or trials. Such a row tells nothing anyway.
    if "weights" in arguments or recipe.response.kind == "counts":
        held |= set(response.columns)

    among, handled = used(held), set[str]()
    complete = everywhere if data.positions is None else data.positions
    for name, column in columns.items():
        is_spared = name not in held and np.isin(column.gaps, complete).any()
        if is_spared and len(used({*held, *handled, name})) == len(among):  # As by x.fillna(0).
            handled.add(name)
    return [name for name in columns if name not in handled], among if given or held else everywhere
