"""A table of F or chi-square tests, which knows the distribution of each."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from glmkit.errors import check_fraction
from glmkit.tables import Table


class HypothesisTable(Table):
    """Tests that reject when their F or chi-square `statistic` is large."""

    _metadata: ClassVar[list[str]] = [*Table._metadata, "_df_denom"]
    _df_denom: pd.Series | None = None

    def _referred_to_f(self, df_denom: Any) -> Self:
        """Note the df of F's denominator, for all rows or for each. NaN marks a chi-square."""
        self._df_denom = pd.Series(df_denom, self.index, dtype=float)
        return self

    def critical_value(self, level: float = 0.95) -> pd.Series:
        """For each test, the statistic above which it rejects.

        Args:
            level: One less the size of the test: 0.95 for a test at 5%.
        """
        level = check_fraction("level", level)
        df = self["df"].abs().to_numpy(dtype=float)
        values = special.chdtri(df, 1 - level)
        if self._df_denom is not None:
            denom = self._df_denom.reindex(self.index).to_numpy()
            f_values = np.where(denom == math.inf, values / df, special.fdtri(df, denom, level))
            values = np.where(np.isnan(denom), values, f_values)
        return pd.Series(values, self.index, name="critical_value")[self["p_value"].notna()]
