"""What the bootstrap reads from each refit: its coefficients, or the user's statistic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.analysis.resampling.refits import Groups, Refits, trouble_in
from glmkit.analysis.resampling.resample import nested_effects
from glmkit.arrays import Floats
from glmkit.errors import FitError, GlmkitError, shorten
from glmkit.inference.contract import FitBase, Fitted
from glmkit.inference.covariance import with_vcov


class Measure(ABC):
    """Some figures of a fit. `estimate` has those of the fit itself.

    Attributes:
        nested: The `nested_effects` of the clusters that are drawn. The slopes don't need them,
            as a cluster's copies would get equal effects, but the residual df does.
    """

    def __init__(self, refits: Refits, estimate: pd.Series, drawn: Groups | None = None) -> None:
        self.refits, self.estimate, self._drawn = refits, estimate, drawn
        self.nested: dict[str, str | None] = {}
        if drawn is not None and refits.fitted.absorbed:
            self.nested = nested_effects(refits.data, drawn.codes)

    @abstractmethod
    def on(self, copies: Floats, working: Floats | None) -> Floats:
        """The figures on these copies of the rows, whose `working` coefficients may be known."""

    def on_each(
        self, draws: Iterable[Floats], noun: str, count: int
    ) -> tuple[Floats, Counter[str]]:
        """A row of figures for each draw, NaN if it failed, and the failures by their reason."""
        values, failures = np.full((count, len(self.estimate)), np.nan), Counter[str]()
        for number, (copies, working) in enumerate(self.refits.solved(draws)):
            progress.repeat(f"{noun} {number + 1:,} of {count:,}")
            try:
                values[number] = self.on(copies, working)
            except GlmkitError as error:
                failures[shorten(str(error).partition(". ")[0].rstrip("."))] += 1
        return values, failures

    def refit(self, copies: Floats, working: Floats | None, **options: Any) -> Fitted[Any]:
        """The fit to a resample, or an error whose first sentence says why it has no optimum."""
        refits, fitted = self.refits, self.refits.fitted
        if len(np.unique(refits.block.y[copies > 0])) < len(fitted.outcomes):
            raise FitError("a class of the response wasn't drawn")
        own = fitted.estimate
        start = own.coef if working is None else own.coordinates.report(working)
        options |= refits.sample.resampling.held
        factors = [name for name in dict.fromkeys(self.nested.values()) if name]
        data = refits.resampled(copies, self._drawn).split_by_copy(factors)
        again = refits.fit(data, start, **options)
        if (trouble := trouble_in(again)) and trouble != trouble_in(fitted):
            raise FitError(trouble)
        return again


class Coefficients(Measure):
    def __init__(self, refits: Refits) -> None:
        estimate = refits.fitted.estimate
        coordinates = estimate.coordinates
        super().__init__(refits, pd.Series(estimate.coef, coordinates.index))
        identity = np.eye(len(coordinates.names))
        # With aliased columns, each reported coefficient stands for a combination of them all.
        self._meanings = coordinates.without_aliased(identity)
        self._reported = coordinates.coefficient_rows()
        self._is_fixed = np.zeros(len(identity), dtype=bool)
        if estimate.constraint is not None:
            self._is_fixed = estimate.constraint.determines(identity)[0]

    def on(self, copies: Floats, working: Floats | None) -> Floats:
        own = self.refits.fitted.estimate
        if working is not None:
            return np.where(self._is_fixed, own.coef, self._reported @ working)
        estimate = self.refit(copies, None, **self.refits.sample.resampling.quick).estimate
        coordinates = estimate.coordinates
        if np.array_equal(coordinates.aliased, own.coordinates.aliased):
            return estimate.coef
        # Without the reference level, say, the other levels' coefficients mean something else.
        known = coordinates.estimable(coordinates.centring.working_rows(self._meanings))
        return np.where(known, self._meanings @ np.nan_to_num(estimate.coef), np.nan)


class Statistic(Measure):
    def __init__(
        self,
        refits: Refits,
        statistic: Callable[[Any], Any],
        fit: FitBase[Any],
        drawn: Groups | None,
    ) -> None:
        super().__init__(refits, _as_series(statistic(fit)), drawn)
        self._statistic, self._wrap = statistic, type(fit)
        sandwich = refits.fitted.sandwich
        self._sandwich = None if sandwich is None else dict(sandwich.arguments)
        if self._sandwich and (ways := refits.ways(self._sandwich.get("cluster"))):
            # Labels for just the rows used couldn't be matched to a resample of them.
            codes = [refits.on_all_rows(refits.groups("cluster", way).codes) for way in ways]
            self._sandwich["cluster"] = codes if len(codes) > 1 else codes[0]

    def on(self, copies: Floats, working: Floats | None) -> Floats:
        again, own = self.refit(copies, working), self.refits.fitted.estimate.coordinates
        if len(again.estimate.coordinates.aliased) > len(own.aliased):
            raise FitError("a coefficient was aliased, as when a level isn't drawn")
        if self._sandwich is not None:
            again = with_vcov(again, **self._sandwich)
        try:
            values = _as_series(self._statistic(self._wrap(again)))
        except (ArithmeticError, LookupError, ValueError) as error:
            raise FitError(f"the statistic raised {type(error).__name__}: {error}") from error
        labels = self.estimate.index
        if values.index.equals(labels):
            return values.to_numpy()
        if isinstance(labels, pd.RangeIndex) or not (labels.is_unique and values.index.is_unique):
            raise FitError("the statistic gave other values than for the fit itself")
        return values.reindex(labels).to_numpy()


def _as_series(result: Any) -> pd.Series:
    try:
        if isinstance(result, pd.Series | Mapping):
            values = pd.Series(result).astype(float)
        elif result is None:
            raise TypeError
        elif np.ndim(result):
            values = pd.Series(np.asarray(result, dtype=float))
        else:
            values = pd.Series([float(result)], ["statistic"])
    except (TypeError, ValueError):
        values = pd.Series([])
    if not len(values):
        raise GlmkitError(
            "statistic must give a number, or a Series, a dict or a flat array of numbers, not "
            f"{shorten(' '.join(repr(result).split()), 60)}. From a table, pick one column."
        )
    return values
