"""The groups of rows, and the values of predictors, that marginal effects are averaged at."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.effects.grid import given_axes
from glmkit.analysis.effects.variables import Variables
from glmkit.arrays import Integers
from glmkit.data.columns import take
from glmkit.data.dtypes import as_factor
from glmkit.errors import DataError, GlmkitError, counted, listing
from glmkit.formula.parsing.expressions import columns_of

_MOST_GROUPS = 500

Key = tuple[Any, ...]


class Scenarios:
    """Each group of `by` at each combination of the values of `at`.

    Attributes:
        names: The columns of `by`, and then those of `at`.
        notes: Sentences for the table.
    """

    def __init__(self, variables: Variables, by: Any, at: Any) -> None:
        self._variables = variables
        self._axes = given_axes(variables, at, columns_of(variables.offsets))
        given = [] if by is None else [*by] if pd.api.types.is_list_like(by) else [by]
        known = variables.recipe.variables
        self._by = [variables.named("by", n)[0] if n in known else str(n) for n in given]
        # To name a column of at in by as well is the habit of R's marginaleffects.
        self._by = [name for name in dict.fromkeys(self._by) if name not in self._axes]
        self.names, self.notes = [*self._by, *self._axes], list[str]()
        if self._by:
            self.notes.append(f"Averaged over the rows in each group of {', '.join(self._by)}.")
        if self._axes:
            self.notes.append(f"Every row is given each value of {', '.join(self._axes)} in turn.")

    def __iter__(self) -> Iterator[tuple[Key, Variables]]:
        if not self.names:
            yield (), self._variables
            return
        for group, rows in self._groups():
            for places in itertools.product(*(range(len(axis)) for axis in self._axes.values())):
                chosen = list(zip(self._axes.items(), places, strict=True))
                fixed = {name: take(axis.values, np.array([at])) for (name, axis), at in chosen}
                key = (*group, *(axis.labels[at] for (_, axis), at in chosen))
                yield key, self._variables.scenario(rows, fixed)

    def _groups(self) -> Iterator[tuple[Key, Integers]]:
        factors = [as_factor(self._variables.column(name)) for name in self._by]
        groups = np.zeros(self._variables.block.size, dtype=np.intp)
        for name, factor in zip(self._by, factors, strict=True):
            if absent := int(np.count_nonzero(factor.codes < 0)):
                raise DataError(
                    f"by: {name} is missing in {counted(absent, 'row')} of the fit. Fill those "
                    "in, or refit without them."
                )
            groups = pd.factorize(groups * len(factor.levels) + factor.codes, sort=True)[0]
        if groups.max() >= _MOST_GROUPS:
            raise GlmkitError(
                f"by: {listing(self._by)} makes {groups.max() + 1:,} groups, which is too many. "
                f"For a numeric predictor, choose values with at={{{self._by[0]!r}: [...]}}."
            )
        for number in range(groups.max() + 1):
            rows = np.flatnonzero(groups == number)
            yield tuple(factor.levels[factor.codes[rows[0]]] for factor in factors), rows
