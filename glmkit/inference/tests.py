"""What a fit offers to a test, and the F, likelihood-ratio, Wald and score statistics."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import FitError, check_choice
from glmkit.inference import distributions
from glmkit.inference.estimate import Estimate
from glmkit.inference.restrictions import Hypothesis
from glmkit.solvers.triangle import solve_upper, upper_factor

TESTS = ("F", "lr", "wald", "score")
TEST_NAMES = {"F": "F", "lr": "likelihood-ratio", "wald": "Wald", "score": "score"}
_SPELLINGS = {"f": "F", "lrt": "lr", "chisq": "lr", "rao": "score"}


class Refit(Protocol):
    """Fits a model again under a hypothesis. A hypothesis without rows is the model itself."""

    def excess(self, hypothesis: Hypothesis) -> float:
        """How much the hypothesis raises the deviance."""

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        """The unscaled score statistic for freeing the first to the second, which it implies."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit, as tests see it.

    Attributes:
        df_resid: The rows less the free coefficients.
        dispersion: What divides a deviance to make it chi-square.
        refit: None if the fit has no likelihood to compare.
        is_least_squares: Whether the deviance is a sum of squares.
        only_wald: If not empty, the reason that only F and Wald tests are valid.
        effects: A linear model's Q'y by column, NaN if aliased. Their squares are sequential sums.
        pearson: Computes Pearson's dispersion, for F tests where the dispersion is fixed.
    """

    estimate: Estimate
    df_resid: float
    deviance: float
    dispersion: float
    refit: Refit | None
    is_least_squares: bool = False
    only_wald: str = ""
    effects: Floats | None = None
    pearson: Callable[[], float] | None = None

    @property
    def scale(self) -> float:
        """The dispersion, or NaN if nothing is left to scale a statistic by."""
        return self.dispersion if self.dispersion > 0 else math.nan

    def choose(self, test: object, *, by_deviance: bool) -> Sequence[str]:
        """The tests that a `test` argument asks for. `by_deviance` picks a table's default."""
        has_df = not math.isinf(self.estimate.df)
        if test is None:
            if self.is_least_squares or (by_deviance and has_df):
                return ["F"]
            return ["lr" if by_deviance and not self.only_wald else "wald"]
        name = _SPELLINGS.get(str(test).lower(), str(test).lower())
        check_choice("test", name if name in (*TESTS, "all") else test, (*TESTS, "all"))
        offered = ("F", "wald") if self.only_wald else TESTS
        if name == "all":
            return [name for name in offered if has_df or name != "F"]
        if name not in offered:
            raise FitError(
                f"A {TEST_NAMES[name]} test is not valid here: {self.only_wald}. "
                "Use test='wald' or test='F'."
            )
        return [name]

    def wald(self, hypothesis: Hypothesis) -> float:
        return wald_statistic(self.estimate.working, self.estimate.root, hypothesis)

    def chi_square(self, test: str, null: Hypothesis, within: Hypothesis) -> float:
        """The statistic for `null` against the wider `within`. F's is not yet divided by its df."""
        if test == "wald" or self.only_wald or self.refit is None:
            return self.wald(null) - self.wald(within)
        if test == "score":
            return self.refit.score(null, within) / self.scale
        return max(self.refit.excess(null) - self.refit.excess(within), 0) / self.scale

    def nothing(self) -> Hypothesis:
        """The hypothesis that restricts nothing."""
        return Hypothesis.zero(np.empty((0, len(self.estimate.working))))


def judge(test: str, chi_square: float, df: int, df_resid: float) -> tuple[float, float]:
    """A test's statistic and p-value."""
    if test == "F":
        return chi_square / df, float(distributions.f_tail(chi_square / df, df, df_resid))
    return chi_square, float(distributions.chi_square_tail(chi_square, df))


def wald_statistic(coef: Floats, root: Floats, hypothesis: Hypothesis) -> float:
    """(Ab - c)' (A V A')^-1 (Ab - c), with V = root root'. NaN if A V A' is singular."""
    if not hypothesis.df:
        return 0.0
    spread = (hypothesis.rows @ root).T
    if not np.isfinite(spread).all() or len(spread) < hypothesis.df:
        return math.nan
    # Factor A root instead of forming A V A': its rows are often nearly dependent.
    upper = upper_factor(spread)
    if (np.abs(upper.diagonal()) <= 1e-14 * np.linalg.norm(spread, axis=0)).any():
        return math.nan
    gap = hypothesis.rows @ coef - hypothesis.values
    return float(np.sum(solve_upper(upper, gap, transpose=True) ** 2))
