"""Fits of one model at several quantiles, side by side."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmkit.drawing.intervals import PredictionTable
from glmkit.errors import FitError, GlmkitError, check_choice, listing
from glmkit.fit import Fit
from glmkit.inference import report
from glmkit.inference.contract import FitSet
from glmkit.models.quantile.plot import coefficients
from glmkit.plots.curve import several_fits
from glmkit.plots.kinds import KINDS
from glmkit.saving import files
from glmkit.tables import Summary, Table


class _NoSuchQuantileError(FitError, KeyError):
    __str__ = FitError.__str__  # A KeyError would put the message in quotes.


class _OneAtATimeError(FitError, AttributeError):
    pass


class QuantileFits(FitSet):
    """What `rq` returns for a list of quantiles: a mapping from each to its fit, as `fits[0.5]`."""

    _option = "tau"

    def __init__(self, fits: Mapping[float, Fit[float]]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, tau: float) -> Any:
        if isinstance(tau, numbers.Real):
            nearest = min(self._fits, key=lambda known: abs(known - float(tau)))
            # The key may come from np.arange, as 0.30000000000000004.
            if math.isclose(nearest, tau, rel_tol=1e-12):
                return self._fits[nearest]
        raise _NoSuchQuantileError(f"There is no fit at tau={tau!r}, only at {listing(self, 20)}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(Fit, name):
            example = f"fits[{next(iter(self)):g}].{name}"
            raise _OneAtATimeError(f"{name} belongs to the fit at one quantile: use {example}.")
        raise AttributeError(f"'QuantileFits' object has no attribute {name!r}")

    @property
    def coef(self) -> pd.DataFrame:
        """The estimates, with a row for each coefficient and a column for each quantile."""
        return self._beside(lambda fit: fit.coef)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, laid out like `coef`."""
        return self._beside(lambda fit: fit.se)

    @property
    def fitted(self) -> pd.DataFrame:
        """The fitted quantiles of the rows used, a column for each."""
        return self._beside(lambda fit: fit.fitted)

    def predict(self, newdata: Any = None, **options: Any) -> pd.DataFrame:
        """The predicted quantiles, a column for each. The arguments are those of one fit's.

        With `interval="confidence"`, each quantile has the columns `fit, se, lower, upper`.
        """
        if options.get("interval") is None:
            return self._beside(lambda fit: fit.predict(newdata, **options))
        tables = [fit.predict(newdata, **options) for fit in self.values()]
        first = tables[0]
        columns = pd.MultiIndex.from_product([list(self), first.columns], names=["tau", None])
        values = np.hstack(tables)
        return PredictionTable(values, first.index, columns, title=first.title, notes=first.notes)

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Each fit's `tidy()`, indexed by quantile and coefficient."""
        frames = {tau: fit.tidy(level, exponentiate=exponentiate) for tau, fit in self.items()}
        return pd.concat(frames, names=["tau", "term"])

    def glance(self) -> pd.DataFrame:
        """Each fit's `glance()`, indexed by quantile."""
        return pd.concat([fit.glance() for fit in self.values()]).set_index("tau")

    def summary(self, *, exponentiate: bool = False) -> Summary:
        """The estimates side by side, then each quantile's table of tests."""
        tables = [report.coefficient_table(fit._fitted, exponentiate) for fit in self.values()]
        for tau, table in zip(self, tables, strict=True):
            table.title = ": ".join(filter(None, [f"tau = {tau:g}", table.title]))
        return self._report(tables)

    def plot(
        self, terms: Any = None, *, level: float = 0.95, ax: Any = None, **options: Any
    ) -> Any:
        """A Matplotlib figure of each coefficient against the quantile, with its intervals.

        Args:
            terms: The name of a coefficient, or a list of names. By default all. Or "fit" for a
                line for each quantile over the data, or "means" for the same along a factor.
            level: The level of the pointwise confidence band.
            ax: Existing axes to draw on, one for each coefficient.
            **options: For "fit" and "means": `x`, `at`, `interval` and `max_points`, as for one
                fit. By default they have no intervals.
        """
        # A coefficient may have a plot's name, and then it is the coefficient that is meant.
        is_kind = isinstance(terms, str) and terms in KINDS and terms not in self.coef.index
        kind = terms if is_kind else "coefficients"
        if kind in ("fit", "means"):
            for name in options:
                check_choice("option", name, ("x", "at", "interval", "max_points"))
            fits = {f"tau = {tau:g}": fit._fitted for tau, fit in self.items()}
            return several_fits(fits, as_groups=kind == "means", level=level, ax=ax, **options)
        if kind != "coefficients":
            example = f"fits[{next(iter(self)):g}].plot({kind!r})"
            raise FitError(f"This plot belongs to the fit at one quantile: use {example}.")
        if options:
            raise GlmkitError(
                f"The plot of the coefficients takes terms, level and ax, not {listing(options)}. "
                "For a line for each quantile over the data, use plot('fit', ...)."
            )
        return coefficients(self.tidy(level), None if is_kind else terms, level, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one file, as `Fit.save` does."""
        files.save(self, path)

    def __repr__(self) -> str:
        return repr(self._report([]))

    def _repr_html_(self) -> str | None:
        return self._report([])._repr_html_()

    def _beside(self, column: Callable[[Fit[float]], pd.Series]) -> pd.DataFrame:
        columns = [column(fit) for fit in self.values()]
        # Arrays, because row labels may repeat.
        values = {tau: one.to_numpy() for tau, one in zip(self, columns, strict=True)}
        return pd.DataFrame(values, columns[0].index).rename_axis(columns="tau")

    def _report(self, details: list[Table]) -> Summary:
        each = [fit._fitted for fit in self._fits.values()]
        first = each[0]
        estimates = self.coef.set_axis([f"tau={tau:g}" for tau in self], axis=1)
        warnings = [str(warning) for fitted in each for warning in fitted.report.warnings]
        return Summary(
            first.report.title,
            facts=[(label, text) for label, text in report.facts(first) if label != "Quantile"],
            tables=[report.folded(Table(estimates), first), *details],
            notes=first.report.notes if details else (),
            warnings=list(dict.fromkeys(warnings)),
        )
