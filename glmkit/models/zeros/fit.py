"""Counts with many zeros: `zero_inflated()`, `hurdle()` and their fits."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

from glmkit.errors import GlmkitError, check_count
from glmkit.families import Family
from glmkit.fit import Fit
from glmkit.inference import report
from glmkit.inference.contract import Refusal
from glmkit.inference.predictor import Predictor
from glmkit.models.multipart.fitting import MultipartFit
from glmkit.models.multipart.rows import LOGISTIC, Chance
from glmkit.models.zeros.distributions import COUNT, ZERO
from glmkit.models.zeros.fitting import fit_hurdle, fit_zero_inflated
from glmkit.models.zeros.rows import OnePart
from glmkit.prepare import prepare

_NO_INTERVAL = Refusal("A prediction interval is for a new count, which predict() gives.")


def zero_inflated(
    formula: Any,
    data: Any,
    family: str | Family = "poisson",
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
) -> ZeroInflatedFit:
    """Fit counts that are mixed with excess zeros. The zero part is the log odds of one of those.

    Args:
        formula: "y ~ count terms | zero terms". Without the bar both parts have the same terms.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        family: "poisson" or "negative_binomial".
        weights: What multiplies each row's log-likelihood: a column's name, an array, or a Series.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the count's log mean, given in the same ways.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.zero_inflated("art ~ fem + kid5 + ment", gk.datasets.load("biochemists"))
        >>> round(fit.aic, 2)
        3231.01
    """
    prepared = prepare(
        formula, data, weights=weights, freq=freq, offset=offset, subset=subset,
        contrasts=contrasts, missing=missing, second_part="terms",
    )  # fmt: skip
    return ZeroInflatedFit(report.emit_warnings(fit_zero_inflated(prepared, family=family)))


def hurdle(
    formula: Any,
    data: Any,
    family: str | Family = "poisson",
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
) -> HurdleFit:
    """Fit the log odds that a count is above zero, and a truncated distribution to those that are.

    The arguments are those of `zero_inflated`.

    Examples:
        >>> import glmkit as gk
        >>> articles = gk.datasets.load("biochemists")
        >>> round(gk.hurdle("art ~ fem + kid5 + ment", articles, "negative_binomial").aic, 2)
        3127.4
    """
    prepared = prepare(
        formula, data, weights=weights, freq=freq, offset=offset, subset=subset,
        contrasts=contrasts, missing=missing, second_part="terms",
    )  # fmt: skip
    return HurdleFit(report.emit_warnings(fit_hurdle(prepared, family=family)))


class ZeroHeavyFit(MultipartFit):
    """A fit with a count part and a zero part. `predict` gives the mean of the two together."""

    @property
    def family(self) -> Family:
        """The count part's family, with its `theta` if that was estimated."""
        return self._fitted.predictor.model.family

    def predict_parts(self, newdata: Any = None, **options: Any) -> Any:
        """The columns `count`, that part's mean before any truncation, and `zero`, its probability.

        Args:
            newdata: As for `predict`.
            **options: Those of `predict`, such as `interval="confidence"`.
        """
        mean, estimated = self._fitted.predictor, self._fitted.solution.estimated
        count = OnePart(mean.design, mean.model, mean.coef, estimated, COUNT)
        zero = replace(count, model=LOGISTIC, which=ZERO)
        return self._of({"count": count, "zero": zero}).predict(newdata, **options)

    def predict_counts(
        self, newdata: Any = None, counts: int | Iterable[int] = range(10), **options: Any
    ) -> Any:
        """The probability of each count, with a column for each.

        Args:
            newdata: As for `predict`.
            counts: One count or several. By default 0 to 9.
            **options: Those of `predict`, such as `interval="confidence"`.
        """
        given = counts if isinstance(counts, Iterable) else [counts]
        if not (values := [check_count("counts", count, 0) for count in given]):
            raise GlmkitError("counts is empty. Give one count or several, such as range(5).")
        mean, estimated = self._fitted.predictor, self._fitted.solution.estimated
        chances: dict[Hashable, Predictor] = {
            value: Chance(mean.design, LOGISTIC, mean.coef, estimated, value) for value in values
        }
        return self._of(chances).predict(newdata, **options)

    def _of(self, means: dict[Hashable, Predictor]) -> Fit[Any]:
        return Fit(replace(self._fitted, mean=means, predictive=_NO_INTERVAL))


class ZeroInflatedFit(ZeroHeavyFit):
    """What `zero_inflated` returns."""


class HurdleFit(ZeroHeavyFit):
    """What `hurdle` returns."""
