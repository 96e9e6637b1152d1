"""A resample's rows, in which a cluster that was drawn twice counts as two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Integers
from glmkit.data.columns import label
from glmkit.data.dtypes import combined_codes
from glmkit.design.rows import MemoryRows, Rows
from glmkit.formula import ModelData


@dataclass(frozen=True)
class _Cells:
    """Codes for a resample's own rows. As an array they would pass for those of the data's."""

    codes: Integers


@dataclass(frozen=True, eq=False)
class Resample(ModelData):
    """Rows that were drawn with replacement, so `positions` has repeats.

    Attributes:
        drawn: If whole clusters were drawn, that of each of the data's rows.
    """

    drawn: Integers | None = None

    def clustered(self, spec: Any) -> tuple[Rows, int, str]:
        codes, name = (spec.codes, "") if isinstance(spec, _Cells) else self._codes(spec)
        assert isinstance(self.rows, MemoryRows)
        rows = replace(self.rows, block=replace(self.rows.block, groups=codes))
        return rows, int(codes.max()) + 1, name

    def crossed(self, specs: list[Any]) -> Any:
        return _Cells(combined_codes([self._codes(spec)[0] for spec in specs]))

    def split_by_copy(self, variables: Sequence[str]) -> Resample:
        """With new levels of these factors in each further copy of a row."""
        if not variables:
            return self
        assert isinstance(self.rows, MemoryRows)
        known, codes = dict(self.recipe.variables), list(self.rows.block.codes)
        copy = self._copy_numbers()
        for name in variables:
            (slot,), levels = self.recipe.slots[name], known[name].levels or ()
            # The first copies keep their codes, so that new data finds its levels.
            cells = np.append(np.arange(len(levels)), copy * len(levels) + codes[slot])
            cells, places = np.unique(cells, return_inverse=True)
            codes[slot] = places[len(levels) :]
            further = [divmod(cell, len(levels)) for cell in cells[len(levels) :].tolist()]
            added = [f"{label(levels[code])} (copy {number + 1})" for number, code in further]
            known[name] = replace(known[name], levels=(*levels, *added))
        rows = replace(self.rows, block=replace(self.rows.block, codes=tuple(codes)))
        return replace(self, recipe=replace(self.recipe, variables=known), rows=rows)

    def _copy_numbers(self) -> Integers:
        positions = pd.Series(self.positions)
        return positions.groupby(positions).cumcount().to_numpy()

    def _codes(self, spec: Any) -> tuple[Integers, str]:
        """A cluster that was drawn twice counts as two, or the errors would be too large."""
        rows, count, name = super().clustered(spec)
        codes = rows.whole("Clustering").groups
        assert codes is not None
        if self.drawn is None or combined_codes([codes, self.drawn[self.positions]]).max() >= count:
            return codes, name  # These clusters cut across those that were drawn.
        return combined_codes([codes, self._copy_numbers()]), name


def nested_effects(data: ModelData, clusters: Integers) -> dict[str, str | None]:
    """Each absorbed term whose levels lie within clusters, and the factor that can split it.

    That is None if each of its factors is also in a term that the clusters share.
    """
    recipe, block = data.recipe, data.rows.whole("bootstrap")
    part, names = recipe.parsed.second, [variable.text for variable in recipe.parsed.variables]
    assert part is not None
    nested, shared = {}, {place for term in recipe.parsed.terms for place in term}
    for name, term in zip(part.names, part.terms, strict=True):
        cells = combined_codes([block.codes[recipe.slots[names[place]][0]] for place in term])
        if combined_codes([cells, clusters]).max() == cells.max():
            nested[name] = term
        else:
            shared.update(term)
    return {
        name: next((names[place] for place in term if place not in shared), None)
        for name, term in nested.items()
    }
