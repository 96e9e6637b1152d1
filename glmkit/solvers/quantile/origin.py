"""Move a regression's origin into its data, so that large offsets cost no digits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats

_ROWS_FOR_A_MIDDLE = 500


@dataclass(frozen=True)
class Origin:
    """A point amid the data, or zero if the model can't absorb a shift.

    Its coordinates are values from the data. Subtracting them is exact for nearby values,
    which keeps ties tied, and outliers don't drag them away as they would a mean.

    Attributes:
        x: What to subtract from each column.
        y: What to subtract from the response.
        constant: The coefficients whose fit is 1 in every row, or zeros if none were found.
    """

    x: Floats
    y: float
    constant: Floats

    @classmethod
    def amid(cls, x: Floats, y: Floats) -> Origin:
        """The origin for a design and its response."""
        constant = _constant_combination(x)
        if not constant.any():
            return cls(np.zeros(x.shape[1]), 0.0, constant)
        rows = slice(None, None, max(1, len(y) // _ROWS_FOR_A_MIDDLE))
        middle = np.quantile(np.column_stack([x[rows], y[rows]]), 0.5, axis=0, method="lower")
        return cls(np.where(constant == 0, middle[:-1], 0.0), float(middle[-1]), constant)

    def restore(self, coef: Floats) -> Floats:
        """Coefficients for the data as given, from those for the shifted data."""
        restored: Floats = coef + self.constant * (self.y - self.x @ coef)
        return restored

    def remove(self, coef: Floats) -> Floats:
        """The inverse of `restore`."""
        shifted: Floats = coef - self.constant * (self.y - self.x @ coef)
        return shifted

    def restore_changes(self, changes: Floats) -> Floats:
        """As `restore`, for a matrix whose columns are differences between coefficients."""
        restored: Floats = changes - np.outer(self.constant, self.x @ changes)
        return restored


def _constant_combination(x: Floats) -> Floats:
    """Find an intercept, or the adjacent dummies of a factor that stand in for one."""
    combination = np.zeros(x.shape[1])
    for column in np.flatnonzero((x[0] == x[-1]) & (x[0] != 0)):
        if np.all(x[:, column] == x[0, column]):
            combination[column] = 1 / x[0, column]
            return combination
    is_dummy = np.all((x == 0) | (x == 1), axis=0)
    for first in np.flatnonzero(is_dummy):
        total = np.zeros(len(x))
        for last in range(first, x.shape[1]):
            total += x[:, last]
            if not is_dummy[last] or total.max() > 1:
                break
            if total.min() == 1:
                combination[first : last + 1] = 1
                return combination
    return combination
