"""What a fit offers to a test, and the F, likelihood-ratio, Wald and score statistics."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.rows import Rows
from glmkit.errors import ConvergenceWarning, FitError, check_choice, warn
from glmkit.inference import distributions
from glmkit.inference.estimate import Estimate
from glmkit.inference.restrictions import Hypothesis
from glmkit.solvers.triangle import solve_upper, upper_factor

TESTS = ("F", "lr", "wald", "score")
TEST_NAMES = {"F": "F", "lr": "likelihood-ratio", "wald": "Wald", "score": "score"}
_SPELLINGS = {"f": "F", "lrt": "lr", "chisq": "lr", "rao": "score"}
_BATCH = 2**19  # Floats in the hypotheses that are held at once.


class NullFit(NamedTuple):
    """The best fit under a hypothesis.

    Attributes:
        excess: How much the hypothesis raises the deviance. Infinite if no fit satisfies it.
        point: Whatever `Refit.score` needs of that fit, such as its coefficients.
        converged: If not, `excess` is only an upper bound.
    """

    excess: float
    point: Floats | None = None
    converged: bool = True


class _NullFits(WeakKeyDictionary[Hypothesis, NullFit]):
    def __reduce__(self) -> Any:
        return _NullFits, ()  # Weak references can't be pickled.


class Refit(ABC):
    """Fits a model again under a hypothesis. A hypothesis without rows is the model itself."""

    @abstractmethod
    def solve(self, hypothesis: Hypothesis) -> NullFit:
        """Fit, without a warning."""

    def solve_all(
        self, hypotheses: Sequence[Hypothesis], near: Sequence[Floats | None]
    ) -> Iterable[NullFit]:
        """`solve` for each, which may share passes. `near` has a like null fit's point, or None."""
        return map(self.solve, hypotheses)

    def on_rows(self, rows: Rows) -> Floats | None:
        """The working coefficients on a resample of the fit's rows, starting from its own.

        None if this kind of fit has no such shortcut, or the resample has no regular optimum of
        the same rank. The estimator itself must then be run.
        """
        return None

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        """The unscaled score statistic for freeing the first to the second, which it implies."""
        raise FitError("This kind of fit has no score test. Use test='lr' or test='wald'.")

    @property
    def is_separated(self) -> bool:
        """Whether some estimates are really infinite."""
        return False

    @property
    def unit(self) -> float:
        """The size of an error, where that is in neither the dispersion nor the rank's factor."""
        return 1.0

    @property
    def is_quadratic(self) -> bool:
        """Whether the deviance is exactly quadratic, so that a profile interval is Wald's."""
        return False

    @property
    def limits(self) -> Floats | None:
        """The least and greatest value allowed, in a row for each coefficient. None if free."""
        return None

    def excess(self, hypothesis: Hypothesis) -> float:
        return self.null_fit(hypothesis).excess if hypothesis.df else 0.0

    def null_fit(self, hypothesis: Hypothesis) -> NullFit:
        """`solve`, remembered while the hypothesis is in use, and with a warning if it fails."""
        self._remember([hypothesis])
        return self._null_fits[hypothesis]

    def expect(self, hypotheses: Iterable[Hypothesis]) -> None:
        """Fit together the hypotheses whose `excess` is about to be asked for."""
        self._remember(hypothesis for hypothesis in hypotheses if hypothesis.df)

    def _remember(self, hypotheses: Iterable[Hypothesis]) -> None:
        new = [one for one in dict.fromkeys(hypotheses) if one not in self._null_fits]
        if not new:
            return
        for hypothesis, found in zip(new, self.solve_all(new, [None] * len(new)), strict=True):
            self._null_fits[hypothesis] = found
            if not found.converged:
                message = (
                    "A refit under the null hypothesis did not converge, so its statistic is "
                    "unsafe, and may be too large. Compare with test='wald'."
                )
                warn(ConvergenceWarning(message))

    @cached_property
    def _null_fits(self) -> _NullFits:
        return _NullFits()


@dataclass(frozen=True, eq=False)
class Tests:
    """A fit, as tests see it. With the first three fields alone it has Wald and F tests.

    Attributes:
        df_resid: The rows less the free coefficients.
        dispersion: What divides a deviance to make it chi-square.
        refit: Adds likelihood-ratio and score tests, and profile intervals.
        only_wald: Why those aren't valid, if there is no refit or it mustn't be used for them.
        is_least_squares: Whether the deviance is reported as a sum of squares.
        effects: A linear model's Q'y by column, NaN if aliased. Their squares are sequential sums.
        pearson: Computes Pearson's statistic, for F tests where the dispersion is fixed.
        nested_by: What tells how much better this fit is than a smaller one.
        embed: Takes a smaller fit's record and this one's, and gives the hypothesis that turns
            this into that, or None. It is for models whose columns don't show what is nested.
        notes: What a table that rests on refits should say about them.
        is_small_sample: Whether the estimate's df, and not the residual df, govern every test.
            F is then the default.
    """

    estimate: Estimate
    df_resid: float
    deviance: float
    _: KW_ONLY
    dispersion: float = 1.0
    refit: Refit | None = None
    only_wald: str = ""
    is_least_squares: bool = False
    effects: Floats | None = None
    pearson: Callable[[], float] | None = None
    nested_by: Literal["refit", "deviance", "loglik"] = "refit"
    embed: Callable[[Any, Any], Hypothesis | None] | None = None
    notes: Sequence[str] = ()
    is_small_sample: bool = False

    def __post_init__(self) -> None:
        if self.refit is None and not self.only_wald:
            object.__setattr__(self, "only_wald", "this kind of fit has no likelihood to compare")

    @property
    def scale(self) -> float:
        """The dispersion, or NaN if nothing is left to scale a statistic by."""
        return self.dispersion if self.dispersion > 0 else math.nan

    def choose(self, test: object, *, by_deviance: bool) -> Sequence[str]:
        """The tests that a `test` argument asks for. `by_deviance` picks a table's default."""
        has_df = not math.isinf(self.estimate.df)
        if test is None:
            if self.is_least_squares or (has_df and (by_deviance or self.is_small_sample)):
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
        estimate = self.estimate
        if hypothesis.df and estimate.rounding is not None and self._is_rounding(hypothesis.rows):
            return math.nan
        return wald_statistic(estimate.working, estimate.root, hypothesis)

    def _is_rounding(self, rows: Floats) -> bool:
        """Whether some combination of these rows has a variance of exactly 0."""
        noise, spread = (rows @ self.estimate.rounding).T, rows @ self.estimate.root
        if (
            not np.isfinite(noise.sum() + spread.sum())
            or not spread.any()
            or len(noise) < len(rows)
        ):
            return True
        ratios = solve_upper(upper_factor(noise), spread, transpose=True)
        return bool(np.linalg.svd(ratios, compute_uv=False).min() <= 1)

    def chi_square(self, test: str, null: Hypothesis, within: Hypothesis) -> float:
        """The statistic for `null` against the wider `within`. F's is not yet divided by its df."""
        if test == "wald" or self.only_wald or self.refit is None:
            return self.wald(null) - self.wald(within)
        if test == "score":
            return self.refit.score(null, within) / self.scale
        return max(self.refit.excess(null) - self.refit.excess(within), 0) / self.scale

    def refer(
        self,
        test: str,
        chi_square: float,
        null: Hypothesis,
        within: Hypothesis | None = None,
        df_resid: float | None = None,
    ) -> TestResult:
        """Refer a statistic for `null` against the wider `within` to its distribution.

        `df_resid` replaces the estimate's df in an F test that isn't a small-sample one.
        """
        estimate, df = self.estimate, null.df - (within.df if within else 0)
        if df_resid is None or self.is_small_sample:
            df_resid = estimate.df
        if test == "F" and estimate.df_rule is not None and not math.isnan(chi_square):
            if within and within.df:
                # What `null` adds is the part of it that is uncorrelated with `within`.
                overlap = (within.rows @ estimate.root) @ (null.rows @ estimate.root).T
                added = np.linalg.svd(overlap)[2][within.df :]
                null = Hypothesis(added @ null.rows, added @ null.values)
            chi_square, df_resid = estimate.df_rule.joint(null.rows, null.values, chi_square)
        return p_value_of(test, chi_square, df, df_resid)

    @property
    def columns(self) -> list[str]:
        """The fields of a `TestResult` that a table shows."""
        if self.estimate.df_rule is None:
            return ["statistic", "p_value"]
        return ["statistic", "df_denom", "p_value"]

    def together(self, groups: Iterable[Sequence[Hypothesis]]) -> Iterator[Sequence[Hypothesis]]:
        """Each group of hypotheses in turn, refitted with as many others as memory allows."""
        batch, size = [], 0
        for group in itertools.chain(groups, [None]):
            if group is not None:
                batch.append(group)
                size += sum(hypothesis.rows.size for hypothesis in group)
            if group is None or size > _BATCH:
                if self.refit is not None:
                    self.refit.expect(itertools.chain(*batch))
                yield from batch
                batch, size = [], 0

    def nothing(self) -> Hypothesis:
        """The hypothesis that restricts nothing."""
        return Hypothesis.zero(np.empty((0, len(self.estimate.working))))


class TestResult(NamedTuple):
    """`df_denom` is the df of F's denominator."""

    statistic: float
    p_value: float
    df_denom: float = math.nan


def p_value_of(test: str, chi_square: float, df: int, df_resid: float) -> TestResult:
    """Refer a chi-square to its distribution. For an F test it is first divided by its df."""
    if test == "F":
        statistic = chi_square / df
        return TestResult(statistic, float(distributions.f_tail(statistic, df, df_resid)), df_resid)
    return TestResult(chi_square, float(distributions.chi_square_tail(chi_square, df)))


def statistic_header(tests: Sequence[str]) -> dict[str, str]:
    """What a table of these tests prints above its statistics."""
    return {"statistic": "statistic" if len(tests) > 1 else "F" if "F" in tests else "chi_sq"}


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
