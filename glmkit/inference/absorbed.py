"""What inference needs to know of effects that were fitted without a coefficient each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from glmkit.arrays import Flags, Floats
from glmkit.design.block import Block
from glmkit.design.rows import Rows


class Absorbed(ABC):
    """The part Da of eta = Xb + Da, where D has an indicator for each level of some factors.

    The predictor's gradient is X less its projection on D, so what is left of the effects' error
    is uncorrelated with the slopes'. Variances here are without the dispersion.
    """

    @property
    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """Each factor's number of levels, by its name in the formula."""

    @property
    @abstractmethod
    def n_levels(self) -> int:
        """How many columns D has."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """The degrees of freedom that the effects take."""

    @abstractmethod
    def rank_across(self, clustered: list[tuple[Rows, int]]) -> int:
        """`rank` without the factors that are nested in any of these clusters, but at least 1."""

    @abstractmethod
    def variances(self) -> Callable[[Block], Floats]:
        """What the effects add to the variance of each row's eta."""

    @abstractmethod
    def basis(self, block: Block, is_unweighted: bool) -> Floats:
        """For CR2: columns that span D and are orthonormal under the fit's weights.

        Without weights, those that lie within one of the block's clusters may be left out.
        """

    @abstractmethod
    def is_seen(self, block: Block, unseen: str) -> Flags:
        """Which new rows have a fitted level of every interaction. `unseen` may raise instead."""

    @abstractmethod
    def is_estimable(self, block: Block) -> Flags:
        """Which new rows have levels that the data connect."""

    @abstractmethod
    def equal_shares(self) -> tuple[Floats, float]:
        """The weights that average equally over each factor's levels, and that average."""

    @abstractmethod
    def split(self, gradients: Floats, dispersion: float) -> Floats:
        """Take apart gradients in the slopes and then the effects, as `total_gradient` gives.

        Returns:
            The gradients in the slopes, with the effects following them. Further columns, if any,
            are a root of the covariance that the effects add, or NaN if that isn't estimable.
        """
