"""Warnings that the data can't support a column's imputations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from glmkit.arrays import Integers
from glmkit.data.columns import Factor, label
from glmkit.errors import DataWarning, counted, listing, warn
from glmkit.models.impute.columns import Incomplete
from glmkit.models.impute.outcome import Outcome

_LEAST_GROUP = 5  # A smaller one may be all gaps by chance.
_MOST_BLUR = 0.15


def warn_of_little_to_learn(columns: Mapping[str, Incomplete], outcome: Outcome | None) -> None:
    varying = {k: it for k, it in columns.items() if not it.is_label and len(it.tally[0]) > 1}
    width = 1 + sum(it.as_predictor(it.entries[:0]).shape[1] for it in varying.values())
    for name, column in columns.items():
        if not len(column.gaps):
            continue
        is_seen = np.ones(len(column.values), dtype=bool)
        is_seen[column.gaps] = False
        apart = [key for key, other in varying.items() if not is_seen[other.seen].any()]
        unseen = [
            f"{key} = {label(levels[int(code)])}"
            for key, rows, codes, levels in _groups(varying, outcome)
            for code in np.flatnonzero(
                (np.bincount(codes) >= _LEAST_GROUP) & (np.bincount(codes, is_seen[rows]) == 0)
            )
        ]
        if name not in varying:
            problem = "has only one value to learn from, so every gap gets that value"
        elif len(apart) == len(varying) - 1:
            problem = (
                "is never seen beside another column that varies, so its gaps are random draws"
            )
        elif apart:
            problem = f"is never seen beside {listing(apart)}, so their relation is made up"
        elif unseen:
            where = listing(list(dict.fromkeys(unseen)))
            problem = f"is never seen where {where}, so how it differs there is made up"
        elif len(column.seen) <= width - column.as_predictor(column.entries[:0]).shape[1]:
            count = counted(len(column.seen), "value")
            problem = f"has only {count}, too few to learn how it depends on all the other columns"
        else:
            continue
        warn(DataWarning(f"Column {name!r} {problem}. Drop it, or change the rows or columns."))


def _groups(
    columns: Mapping[str, Incomplete], outcome: Outcome | None
) -> Iterator[tuple[str, Integers, Integers, Sequence[object]]]:
    """Each factor's name, the rows where it is known, their codes, and its levels."""
    for name, it in columns.items():
        if isinstance(it.column, Factor):
            yield name, it.seen, it.column.codes[it.seen], it.column.levels
    if outcome is None:
        return
    recipe, block = outcome.data.recipe, outcome.data.rows.whole("Imputation")
    for name in dict.fromkeys(part.name for term in recipe.layout.terms for part in term.factors):
        variable = recipe.variables[name]
        if not any(len(columns[key].gaps) for key in variable.columns if key in columns):
            yield name, outcome.rows, block.codes[recipe.slots[name].start], variable.levels or ()


def warn_of_blur(chains: Sequence[Mapping[str, float]]) -> None:
    """From each chain's `blur`."""
    for name in dict.fromkeys(name for blur in chains for name in blur):
        if np.mean([blur.get(name, 0) for blur in chains]) > _MOST_BLUR:
            message = (
                f"Column {name!r} is nearly determined by the others, and values copied from other "
                "rows fit it poorly, which can shrink slopes. Only a column of floats or integers "
                "with few ties can get new values. Convert it to one, or drop those rows."
            )
            warn(DataWarning(message))
