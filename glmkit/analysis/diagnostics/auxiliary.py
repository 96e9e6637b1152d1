"""Regressions of other responses on a least-squares fit's own terms, which several tests use."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from glmkit.analysis.requirements import check_residuals, unsuited
from glmkit.arrays import Floats
from glmkit.design.rows import MemoryRows
from glmkit.errors import FitError
from glmkit.inference.contract import Fitted, need

_ROUNDING = 1e-9  # What is left of a column that the terms explain, as a share of its length.


class Auxiliary:
    """A fit's rows in memory. Residuals here carry the roots of the weights and of freq.

    Attributes:
        roots: Those roots.
    """

    def __init__(self, fitted: Fitted[Any], caller: str, remedy: str) -> None:
        self._fitted, self._sample = fitted, need(fitted.sample)
        if not fitted.is_least_squares:
            raise unsuited(fitted, caller, "a linear least-squares fit", remedy)
        if fitted.estimate.constraint is not None:
            raise FitError(f"{caller}() can't take a constrained fit. Use it on the fit without.")
        check_residuals(fitted, caller)
        self.block = self._sample.data.rows.whole(f"{caller}()")
        self.roots = np.sqrt(self.block.weighted(np.ones(self.block.size)))

    @cached_property
    def residuals(self) -> Floats:
        return self._residuals_of(self._fitted)

    @cached_property
    def has_constant(self) -> bool:
        """Whether the terms can make a constant, as an intercept or a full factor does."""
        if self._fitted.estimate.coordinates.has_intercept:
            return True
        left = self._residuals_of(self.fit(np.ones(self.block.size)))
        return bool(np.linalg.norm(left) < _ROUNDING * np.linalg.norm(self.roots))

    def fit(self, y: Floats) -> Fitted[Any]:
        """The same terms, without an offset, fitted to another response."""
        data = self._sample.data
        assert isinstance(data.rows, MemoryRows)
        rows = replace(data.rows, block=replace(self.block, y=y, offset=None))
        return self._sample.estimator(replace(data, rows=rows), **self._sample.options)

    def gain(self, columns: list[Floats]) -> tuple[float, int]:
        """How much more columns would lower the residual sum of squares, and on how many df."""
        lengths = [np.linalg.norm(self.roots * column) or 1.0 for column in columns]
        left = np.column_stack([self._residuals_of(self.fit(column)) for column in columns])
        basis, sizes, _ = np.linalg.svd(left / lengths, full_matrices=False)
        effects = self.residuals @ basis[:, sizes > _ROUNDING]
        return float(effects @ effects), len(effects)

    def _residuals_of(self, fitted: Fitted[Any]) -> Floats:
        residuals = fitted.design.per_row(need(fitted.residuals).response, "resid")
        return self.roots * residuals.to_numpy(dtype=float)
