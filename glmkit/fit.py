"""The vocabulary that every fit shares. Each method hands its `Fitted` to a lower layer."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Self, TypeVar

import pandas as pd

from glmkit import habits
from glmkit.errors import FitError, check_choice, warn
from glmkit.inference import (
    anova,
    covariance,
    fitted_rows,
    forecast,
    hypotheses,
    intervals,
    new_rows,
    refit,
    report,
)
from glmkit.inference.contract import FitBase, need
from glmkit.inference.prediction import PredictOptions
from glmkit.plots.kinds import plot_fit
from glmkit.saving import files
from glmkit.tables import Summary, Table

Solution = TypeVar("Solution")


class Fit(FitBase[Solution]):
    """A fitted model. It never changes, and its attributes are copies.

    Fits come from `lm`, `glm` and the other fitting functions, not from calling a class.
    """

    @property
    def formula(self) -> str:
        """The formula, as text."""
        if not self._fitted.report.formula:
            need(self._fitted.sample)  # Its refusal says what the fit was made from instead.
        return self._fitted.report.formula

    @property
    def coef(self) -> pd.Series:
        """The estimates. An aliased one is NaN."""
        return pd.Series(
            self._fitted.estimate.coef.copy(), self._names, name="estimate", copy=False
        )

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        need(self._fitted.standard_errors)
        return pd.Series(self._fitted.estimate.se.copy(), self._names, name="se", copy=False)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        need(self._fitted.standard_errors)
        return pd.DataFrame(self._fitted.estimate.covariance(), self._names, self._names)

    @property
    def fitted(self) -> pd.Series:
        """The fitted means of the rows used."""
        return fitted_rows.fitted_values(self._fitted)

    @property
    def nobs(self) -> int:
        """The number of rows used, each counted `freq` times."""
        return self._fitted.nobs

    @property
    def rank(self) -> int:
        """The number of free coefficients: those neither aliased nor tied by constraints."""
        return self._fitted.estimate.rank

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom."""
        return self._fitted.df_resid

    @property
    def deviance(self) -> float:
        """The deviance. For least squares it is the residual sum of squares."""
        return self._fitted.deviance

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate."""
        return need(self._fitted.likelihood).value

    @property
    def aic(self) -> float:
        """Akaike's criterion. An estimated dispersion or theta counts as a parameter."""
        return report.criteria(self._fitted)["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return report.criteria(self._fitted)["bic"]

    def summary(self, *, exponentiate: bool = False) -> Summary:
        """The call, the coefficients, the fit statistics and any warnings, ready to print.

        Args:
            exponentiate: Give odds ratios or rate ratios, with their 95% intervals.
        """
        return report.summary(self._fitted, exponentiate)

    def anova(self, type: int | str = 1, test: str | None = None) -> Table:
        """The analysis of variance or of deviance, with a row for each term.

        Args:
            type: 1 tests each term after those before it; 2 after all that don't contain it; 3
                after all others, with sum-to-zero coding. "overall" tests them all at once.
                "one-way" does so for a single factor, in rows for between and within groups.
            test: "F", "lr", "wald", "score" or "all". The default is F, or the likelihood ratio
                where the dispersion is fixed.
        """
        if isinstance(type, Fit):
            raise FitError("To compare fits, write gk.anova(small, large).")
        return anova.anova(self._fitted, type, test)

    def linear_hypothesis(self, A: Any, b: Any = None, *, test: str | None = None) -> Table:
        """Test the joint hypothesis A coef = b.

        Args:
            A: Text such as "x1 = x2, 2*x3 - a:b = 0.5", or a matrix or a vector with a column for
                each coefficient, or a dict, Series or frame of weights by coefficient name.
            b: The right side. Zero by default.
            test: "F", "lr", "wald", "score" or "all". The default is F for `lm`, else Wald.
        """
        return hypotheses.linear_hypothesis(self._fitted, A, b, test)

    def estimate(
        self,
        L: Any,
        b: Any = 0,
        *,
        level: float = 0.95,
        alternative: str = "two-sided",
        exponentiate: bool = False,
    ) -> Table:
        """Estimate linear combinations of the coefficients, and test each against `b`.

        Args:
            L: The combinations, given like `A` in `linear_hypothesis`: "x1 - x2, x3".
            b: Their values under the null hypothesis.
            level: The confidence level.
            alternative: "two-sided", "less" or "greater".
            exponentiate: Give `estimate`, `lower` and `upper` as ratios. `b` stays a logarithm.
        """
        return hypotheses.combinations(self._fitted, L, b, level, alternative, exponentiate)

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
        return intervals.confint(self._fitted, level, method, exponentiate, adjust)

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
        recursive: bool = False,
    ) -> Any:
        """Predictions: a Series, or with `interval` a table of `fit, se, lower, upper`.

        Args:
            newdata: A frame or a dict. Each row gets a result, NaN if an input is missing. By
                default, the rows used in the fit.
            interval: "confidence" for the mean, or "prediction" for a new observation.
            level: The interval's level.
            scale: "response", or "link" for the linear predictor. After `lm` of log(y),
                "original" gives the mean of y itself, if the errors are normal.
            simultaneous: Widen confidence intervals to a band that holds for all rows at once.
                Prediction intervals are widened alike, but get no such guarantee.
            method: "link" builds a confidence interval on the link scale; "delta" makes it
                symmetric about the mean.
            weights: The new rows' precision weights or trials, for a prediction interval.
            offset: The new rows' offset, if the fit's was given as an array.
            unseen: "raise", or "nan" to give NaN for a level that the fit didn't see.
            recursive: Forecast from `lm` with lags of its response. Where `newdata` lacks the
                response, its prediction stands in for it, and intervals widen with each step.
        """
        options = PredictOptions(interval, level, scale, simultaneous, method)
        check_choice("recursive", recursive, (True, False))
        if recursive:
            return forecast.forecast(self._fitted, options, newdata, weights, offset, unseen)
        return new_rows.predict(self._fitted, options, newdata, weights, offset, unseen)

    def classify(self, newdata: Any = None, threshold: float = 0.5, **options: Any) -> pd.Series:
        """The predicted class in the response's own labels: of several, the most probable.

        Args:
            newdata: As for `predict`.
            threshold: For a binomial fit, the least probability that counts as a success.
            **options: `offset` and `unseen`, as for `predict`.
        """
        return new_rows.classify(self._fitted, newdata, threshold, options)

    def residuals(self, type: str | None = None) -> pd.Series:
        """Residuals of the rows used.

        Args:
            type: "response", "pearson", "deviance", "working" or "quantile". The default is the
                deviance residual for `glm`, and otherwise the response less its fitted value.
        """
        return fitted_rows.residuals(self._fitted, type)

    def influence(self) -> Table:
        """Each row's leverage, standardised and studentised residuals, Cook's D and DFFITS."""
        return fitted_rows.influence(self._fitted)

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """A plain frame with a row for each coefficient, indexed by `term`.

        Args:
            level: The level of the Wald intervals.
            exponentiate: Give `estimate`, `lower` and `upper` as odds ratios or rate ratios.
        """
        return report.tidy(self._fitted, level, exponentiate)

    def glance(self) -> pd.DataFrame:
        """A plain frame with one row that describes the whole fit."""
        return report.glance(self._fitted)

    def augment(self) -> pd.DataFrame:
        """The rows used, with `fitted`, `resid` and the columns of `influence()` added."""
        return fitted_rows.augment(self._fitted)

    def with_vcov(
        self,
        type: str | None = None,
        *,
        cluster: Any = None,
        lags: int | None = None,
        df: float | str | None = None,
    ) -> Self:
        """The same fit, with a robust covariance in all its tests and intervals.

        Args:
            type: "HC0" to "HC3", "HAC", "CR2" for few clusters, or "classical" to go back. By
                default what `cluster` or `lags` implies, else HC3, or HC0 without leverages.
                "observed" isn't robust: it inverts a GLM's observed information, where the
                classical covariance inverts the expected.
            cluster: A column's name, an array or a Series that groups the rows, or a list of them.
            lags: How many lags HAC allows for. By default floor(4 (n / 100)^(2/9)).
            df: The degrees of freedom of t and F: a number, or "residual" for the model's own.
                With G clusters the default is G - 1, and for CR2 it is Satterthwaite's.
        """
        fitted = covariance.with_vcov(self._fitted, type, cluster, lags, df)
        for warning in fitted.sandwich.warnings if fitted.sandwich else ():
            warn(warning)
        return self.__class__(fitted)

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Fit again with changes. A robust covariance carries over.

        Args:
            formula: A new formula, in which `.` stands for that side of this one: ". ~ . - x".
            **options: New values for any arguments of the fitting function, `data` included.
        """
        return type(self)(report.emit_warnings(refit.update(self._fitted, formula, options)))

    def model_matrix(self) -> pd.DataFrame:
        """The design matrix of the rows used, aliased columns included."""
        return fitted_rows.model_matrix(self._fitted)

    def hat_matrix(self) -> pd.DataFrame:
        """The projection W^1/2 X (X'WX)^-1 X' W^1/2, for at most 5,000 rows.

        W holds the weights, or a GLM's working weights, times `freq`. The diagonal is each row's
        leverage, summed over its `freq` copies.
        """
        return fitted_rows.hat_matrix(self._fitted)

    def plot(self, kind: str | None = None, **options: Any) -> Any:
        """A Matplotlib figure: by default the four diagnostic panels.

        Args:
            kind: The name of one plot. A name that isn't known gives the list.
            **options: `ax`, to draw on existing axes, and the plot's own options.
        """
        return plot_fit(self._fitted, kind, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a JSON file, without its rows. `gk.load` opens it, in any later version.

        A Gaussian process predicts from its rows' inputs, so its file does hold those.

        Args:
            path: The file. If it exists it is replaced, in one step.
        """
        files.save(self, path)

    def __repr__(self) -> str:
        return repr(report.brief(self._fitted))

    def _repr_html_(self) -> str | None:
        return report.brief(self._fitted)._repr_html_()

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name: str) -> Any:
            habits.redirect(name)
            return object.__getattribute__(self, name)  # Python's own error, or a property's.

    @property
    def _names(self) -> pd.Index:
        return self._fitted.estimate.coordinates.index
