"""The vocabulary that every fit shares. Each method is a few lines that delegate."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from glmkit.design.layout import Layout
from glmkit.design.storage import Storage
from glmkit.errors import FitError, check_choice, check_fraction, warn
from glmkit.formula import ModelData
from glmkit.inference import estimate as wald
from glmkit.inference import new_rows as predicting
from glmkit.inference import report as reporting
from glmkit.inference.contract import Internals, Solved
from glmkit.inference.equations import read_equations
from glmkit.inference.hypothesis import estimate_table, hypothesis_table
from glmkit.inference.prediction import Request
from glmkit.inference.residuals import INFLUENCE, RESIDUALS
from glmkit.models import robust_covariance, term_tests
from glmkit.prepare import revise
from glmkit.tables import Summary, Table

_DATA_OPTIONS = ("data", "weights", "freq", "offset", "missing")


class Fit(Internals[Solved]):
    """A fitted model. It never changes, and its attributes are copies.

    Fits come from `lm`, `glm` and the other fitting functions, not from calling a class.
    """

    @property
    def formula(self) -> str:
        """The formula, as text."""
        return self._data.recipe.formula

    @property
    def coef(self) -> pd.Series:
        """The estimates. An aliased one is NaN."""
        return pd.Series(self._estimate.coef.copy(), self._names(), name="estimate", copy=False)

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self._estimate.se.copy(), self._names(), name="se", copy=False)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._estimate.covariance(), self._names(), self._names())

    @property
    def fitted(self) -> pd.Series:
        """The fitted means of the rows used."""
        return self._design.per_row(self._rowwise.fitted, "fitted")

    @property
    def nobs(self) -> int:
        """The number of rows used, each counted `freq` times."""
        return self._data.nobs

    @property
    def rank(self) -> int:
        """The number of free coefficients: those neither aliased nor tied by constraints."""
        estimate = self._estimate
        tied = 0 if estimate.constraint is None else estimate.constraint.hypothesis.df
        return estimate.coordinates.triangle.rank - tied

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom."""
        return self.nobs - self.rank

    @property
    @abstractmethod
    def deviance(self) -> float:
        """The deviance. For least squares it is the residual sum of squares."""

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate."""
        self._require("likelihood")
        return self._likelihood()[0]

    @property
    def aic(self) -> float:
        """Akaike's criterion. An estimated dispersion or theta counts as a parameter."""
        return -2 * self.loglik + 2 * self._likelihood()[1]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.loglik + math.log(self.nobs) * self._likelihood()[1]

    def summary(self) -> Summary:
        """The call, the coefficients, the fit statistics and any warnings, ready to print."""
        return reporting.summary(self)

    def anova(self, type: int | str = 1, test: str | None = None) -> Table:
        """The analysis of variance or of deviance, with a row for each term.

        Args:
            type: 1 tests each term after those before it; 2 after all that don't contain it; 3
                after all others, with sum-to-zero coding. "overall" tests them all at once.
            test: "F", "lr", "wald", "score" or "all". The default is F, or the likelihood ratio
                where the dispersion is fixed.
        """
        if isinstance(type, Fit):
            raise FitError("To compare fits, write gk.anova(small, large).")
        return term_tests.anova(self, type, test)

    def linear_hypothesis(self, A: Any, b: Any = None, *, test: str | None = None) -> Table:
        """Test the joint hypothesis A coef = b.

        Args:
            A: Text such as "x1 = x2, 2*x3 - a:b = 0.5", or a matrix or a vector with a column for
                each coefficient, or a dict, Series or frame of weights by coefficient name.
            b: The right side. Zero by default.
            test: "F", "lr", "wald", "score" or "all". The default is F for `lm`, else Wald.
        """
        self._require("tests")
        equations = read_equations(A, b, self._estimate.coordinates.names)
        return hypothesis_table(self._evidence, equations, test, reporting.caveats(self))

    def estimate(
        self, L: Any, b: Any = 0, *, level: float = 0.95, alternative: str = "two-sided"
    ) -> Table:
        """Estimate linear combinations of the coefficients, and test each against `b`.

        Args:
            L: The combinations, given like `A` in `linear_hypothesis`: "x1 - x2, x3".
            b: Their values under the null hypothesis.
            level: The confidence level.
            alternative: "two-sided", "less" or "greater".
        """
        self._require("tests")
        right = None if isinstance(b, int | float) and b == 0 else b
        equations = read_equations(L, right, self._estimate.coordinates.names)
        notes = reporting.caveats(self)
        return estimate_table(self._estimate, equations, level, alternative, notes)

    def confint(
        self,
        level: float = 0.95,
        *,
        method: str = "wald",
        exponentiate: bool = False,
        adjust: str | None = None,
    ) -> Table:
        """Confidence intervals for the coefficients.

        Args:
            level: The confidence level.
            method: "wald", or "profile" to solve the profile likelihood.
            exponentiate: Give odds ratios or rate ratios.
            adjust: "bonferroni" or "scheffe", for intervals that hold all at once.
        """
        self._require("tests")
        return reporting.intervals(self, level, method, exponentiate, adjust)

    def predict(
        self,
        newdata: Any = None,
        *,
        interval: str | None = None,
        level: float = 0.95,
        scale: str = "response",
        simultaneous: bool = False,
        method: str = "link",
        weights: Any = None,
        offset: Any = None,
        unseen: str = "raise",
    ) -> Any:
        """Predictions: a Series, or with `interval` a table of `fit, se, lower, upper`.

        Args:
            newdata: A frame or a dict. Each row gets a result, NaN if an input is missing. By
                default, the rows used in the fit.
            interval: "confidence" for the mean, or "prediction" for a new observation.
            level: The interval's level.
            scale: "response", or "link" for the linear predictor.
            simultaneous: Widen the intervals to a band that holds for all rows at once.
            method: "link" builds a confidence interval on the link scale; "delta" makes it
                symmetric about the mean.
            weights: The new rows' precision weights or trials, for a prediction interval.
            offset: The new rows' offset, if the fit's was given as an array.
            unseen: "raise", or "nan" to give NaN for a level that the fit didn't see.
        """
        request = Request(interval, level, scale, simultaneous, method)
        return predicting.predict(self, request, newdata, weights, offset, unseen)

    def classify(self, newdata: Any = None, threshold: float = 0.5, **options: Any) -> pd.Series:
        """For a binomial fit, the predicted class in the response's own labels.

        Args:
            newdata: As for `predict`.
            threshold: The least probability that counts as a success.
            **options: `offset` and `unseen`, as for `predict`.
        """
        return predicting.classify(self, newdata, threshold, options)

    def residuals(self, type: str | None = None) -> pd.Series:
        """Residuals of the rows used.

        Args:
            type: "response", "pearson", "deviance", "working" or "quantile". The default is the
                deviance residual for `glm`, and otherwise the response less its fitted value.
        """
        check_choice("type", type, (None, *RESIDUALS))
        if type == "quantile":
            self._require("prediction")
        compute = self._rowwise.residuals(type or self._default_residuals)
        return self._design.per_row(compute, "resid")

    def influence(self) -> Table:
        """Each row's leverage, standardised and studentised residuals, Cook's D and DFFITS."""
        self._require("influence")
        values = self._design.per_row(self._rowwise.influence(), INFLUENCE)
        return reporting.row_table(values, "Influence of each row")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A plain frame with a row for each coefficient, and Wald intervals at this level."""
        estimate, level = self._estimate, check_fraction("level", level)
        columns = wald.wald_columns(estimate.coef, estimate.se, estimate.df, level)
        if "tests" in self._lacks:
            columns[:, 2:] = math.nan
        return pd.DataFrame(columns, self._names(), wald.COLUMNS)

    def glance(self) -> pd.DataFrame:
        """A plain frame with one row that describes the whole fit."""
        counts = {"nobs": self.nobs, "rank": self.rank, "df_resid": self.df_resid}
        return pd.DataFrame([{**counts, **self._glance()}])

    def augment(self) -> pd.DataFrame:
        """The rows used, with `fitted`, `resid` and the columns of `influence()` added."""
        return predicting.augment(self)

    def with_vcov(
        self, type: str | None = None, *, cluster: Any = None, lags: int | None = None
    ) -> Self:
        """The same fit, with a robust covariance in all its tests and intervals.

        Args:
            type: "HC0" to "HC3", "HAC", or "classical" to go back. By default HC3, or what
                `cluster` or `lags` implies.
            cluster: A column's name, an array or a Series that groups the rows.
            lags: How many lags HAC allows for. By default floor(4 (n / 100)^(2/9)).
        """
        self._require("with_vcov")
        parts = robust_covariance.with_covariance(self, type, cluster, lags)
        for warning in parts.robust.warnings if parts.robust else ():
            warn(warning)
        return self.__class__(parts, self._solved)

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Fit again with changes. A robust covariance carries over.

        Args:
            formula: A new formula, in which `.` stands for that side of this one: ". ~ . - x".
            **options: New values for any arguments of the fitting function, `data` included.
        """
        for name in options:
            check_choice("option", name, [*_DATA_OPTIONS, *self._parts.options])
        changes = {name: options.pop(name) for name in _DATA_OPTIONS if name in options}
        is_same = formula is None and not changes
        data = self._data if is_same else revise(self._data, formula, **changes)
        return self._again(data, **options)._announced()

    def model_matrix(self) -> pd.DataFrame:
        """The design matrix of the rows used, aliased columns included."""
        layout = self._estimate.coordinates.layout
        plain = replace(self._design, storage=Storage(layout))
        return plain.per_row(lambda x, block: x.matrix(), layout.names, dense=True)

    def plot(self, kind: str | None = None, **options: Any) -> Any:
        """A Matplotlib figure: by default the four diagnostic panels.

        Args:
            kind: The name of one plot. A name that isn't known gives the list.
            **options: `ax`, to draw on existing axes, and the plot's own options.
        """
        from glmkit.plots import plot_fit  # Matplotlib is optional, and slow to import.

        return plot_fit(self, kind, **options)

    def __repr__(self) -> str:
        return repr(reporting.brief(self))

    def _repr_html_(self) -> str | None:
        return reporting.brief(self)._repr_html_()

    def _names(self) -> pd.Index:
        return reporting.name_index(self._estimate.coordinates.names).view()

    def _again(self, data: ModelData, layout: Layout | None = None, **options: Any) -> Self:
        """The same kind of fit and covariance on other data or columns, without its warnings."""
        fit = self._fit(data, layout or data.recipe.layout, **{**self._parts.options, **options})
        if self._parts.robust is None:
            return fit
        parts = robust_covariance.with_covariance(fit, **self._parts.robust.arguments)
        return fit.__class__(parts, fit._solved)

    def _announced(self) -> Self:
        for warning in reporting.warnings_of(self):
            warn(warning)
        return self
