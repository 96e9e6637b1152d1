"""A resample's rows, and how `with_vcov` must read clusters on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from glmkit.arrays import Integers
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

    def _codes(self, spec: Any) -> tuple[Integers, str]:
        """A cluster that was drawn twice counts as two, or the errors would be too large."""
        rows, count, name = super().clustered(spec)
        codes = rows.whole("Clustering").groups
        assert codes is not None
        if self.drawn is None or combined_codes([codes, self.drawn[self.positions]]).max() >= count:
            return codes, name  # These clusters cut across those that were drawn.
        positions = pd.Series(self.positions)
        return combined_codes([codes, positions.groupby(positions).cumcount().to_numpy()]), name
