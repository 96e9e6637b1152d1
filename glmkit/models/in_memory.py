"""The first steps of the estimators that need all rows at once: rlm, rq and mle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import DataError
from glmkit.formula import ModelData
from glmkit.inference.coordinates import Coordinates
from glmkit.solvers.least_squares import LeastSquares, least_squares, shifted_response

_MOST_REPEATED_BYTES = 4e9


@dataclass(frozen=True, eq=False)
class Groundwork:
    """A design with its rank, and the least-squares fit that found it.

    Attributes:
        caller: The fitting function, for messages.
    """

    caller: str
    data: ModelData
    design: Design
    coordinates: Coordinates
    least_squares: LeastSquares

    @classmethod
    def of(cls, caller: str, data: ModelData) -> Groundwork:
        data.recipe.response.check_numeric(caller)
        data.rows.whole(caller)  # A cluster refuses here, before any work is done.
        design = Design.of(data.recipe.layout, data.rows)
        with design.running(caller.removesuffix("()")):
            solved = least_squares(design)
        coordinates = Coordinates.of(design, solved.triangle, solved.total_weight)
        return cls(caller, data, design, coordinates, solved)

    @property
    def df_resid(self) -> int:
        return self.data.nobs - self.coordinates.triangle.rank

    @property
    def level(self) -> Floats:
        """The working coefficients that put back what centring took off the response."""
        centring = self.design.centring
        if centring.constant is None:
            return np.zeros(self.design.width)
        return centring.level * self.coordinates.triangle.canonical(centring.constant)

    def arrays(
        self, *, copies: int, spare: int, shifted: bool = True
    ) -> tuple[Floats, Floats, Floats]:
        """The columns that aren't aliased, the response less its offset, and the weights.

        Each row is written `freq` times. With `shifted`, the centring's level is off the response.
        The solver will hold `copies` of the columns at once, and `spare` other values a row.
        """
        x, block = self.design.whole(self.caller)
        if len(self.coordinates.aliased):
            x = x[:, self.coordinates.triangle.kept]
        y = shifted_response(block, self.design.centring.level if shifted else 0)
        if block.freq is None:
            return x, y, block.prior()
        needed = (self.data.nobs - block.size) * 8 * (copies * x.shape[1] + spare)
        if needed > _MOST_REPEATED_BYTES:
            raise DataError(
                f"{self.caller} writes out each row freq times, and {self.data.nobs:,} rows are "
                f"too many for that: they need {needed / 1e9:,.1f} GB. Fit a sample, or use lm() "
                "or rlm(method='m'), which don't."
            )
        rows = np.repeat(np.arange(block.size), block.freq.astype(np.intp))
        return x[rows], y[rows], block.prior()[rows]
