"""Estimators for scikit-learn's pipelines and searches. They need the extra `sklearn`."""

from __future__ import annotations

import inspect
import keyword
import re
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

import glmkit
from glmkit.arrays import Floats
from glmkit.data.libraries import is_lazy
from glmkit.data.snapshot import Frame
from glmkit.errors import (
    DataError,
    FormulaError,
    GlmkitError,
    GlmkitWarning,
    check_choice,
    counted,
    listing,
    warn,
)
from glmkit.families.response_model import resolve
from glmkit.formula.parsing.formula import split_at
from glmkit.inference.contract import contract_of

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "glmkit.sklearn needs scikit-learn 1.7 or later. Install it with pip install "
        "'glmkit[sklearn]'."
    ) from error

__all__ = ["FormulaClassifier", "FormulaRegressor"]

_FROM_FIT = ("formula", "data")
_CLEAR = 3  # Standard errors.


class _FormulaEstimator(BaseEstimator):
    _models: ClassVar[tuple[str, ...]]
    formula: str
    model: str
    options: Mapping[str, Any] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def set_params(self, **params: Any) -> Self:
        """As for any estimator. `options` is one parameter, and is replaced whole."""
        for name in params:
            if name.startswith("options__"):
                raise GlmkitError(
                    f"{name} can't be set alone, as options is one dict. Search over dicts, as in "
                    f"{{'options': [{{{name.removeprefix('options__')!r}: it}} for it in values]}}."
                )
        return super().set_params(**params)

    def _fit(self, X: Any, y: Any, name: Any, sample_weight: Any, **defaults: Any) -> Any:
        """The glmkit fit. `y` goes with the rows of `X` by position, whatever its index."""
        function, options = self._call(defaults)
        data = self._frame(X, reset=True)
        if len(y) != len(data):
            raise DataError(
                f"X has {counted(len(data), 'row')}, but y has {counted(len(y), 'value')}. Give "
                "one for each row."
            )
        if sample_weight is not None:
            if "weights" in options:
                raise GlmkitError("Give sample_weight or the option 'weights', but not both.")
            options["weights"] = np.asarray(sample_weight)
        is_plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        name = name if is_plain else "y"
        right = self.formula.strip().removeprefix("~").strip()
        # The response must hide neither a column nor any name that the model uses.
        texts = [right, *(it for it in options.values() if isinstance(it, str))]
        while name in data.columns or name in re.findall(r"\w+", " ".join(texts)):
            name += "_"
        data[name] = y
        fit = function(f"{name} ~ {right}", data, **options)
        if not isinstance(fit, glmkit.Fit):
            raise GlmkitError("An estimator holds one fit, not several. Give tau one value.")
        return fit

    def _call(self, defaults: dict[str, Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
        """The fitting function and its options, once the parameters have been checked."""
        check_choice("model", self.model, self._models)
        if not isinstance(self.formula, str) or split_at(self.formula.strip().lstrip("~"), "~"):
            raise FormulaError(
                f"formula must be a right side such as 'x + C(g)', not {self.formula!r}. The "
                "response is the y of fit()."
            )
        if not isinstance(self.options, Mapping | None):
            raise GlmkitError(
                f"options must be a dict such as {{'family': 'poisson'}}, not {self.options!r}."
            )
        function, options = getattr(glmkit, self.model), {**defaults, **(self.options or {})}
        known = [it for it in inspect.signature(function).parameters if it not in _FROM_FIT]
        for option in options:
            check_choice("option", option, known)
        return function, options

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """A pandas frame of our own. An array's columns are called x0, x1 and so on."""
        if is_lazy(X):
            raise DataError("scikit-learn needs X in memory. Pass X.compute(), or use gk.lm().")
        if isinstance(X, pd.DataFrame) and all(isinstance(label, str) for label in X.columns):
            data = X.copy(deep=False)
        elif hasattr(X, "columns") and not isinstance(X, pd.DataFrame):
            data = Frame.of(X).to_pandas(None)
        else:
            values = check_array(X, dtype=None, ensure_all_finite=False)
            validate_data(self, values, reset=reset, skip_check_array=True)
            names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])])
            return pd.DataFrame(values, columns=names).infer_objects()
        if reset:  # Later frames need only the formula's columns, in any order.
            validate_data(self, data, skip_check_array=True)
        return data

    def _predict(self, X: Any) -> Any:
        check_is_fitted(self)
        return self.fit_.predict(self._frame(X, reset=False))


class FormulaRegressor(RegressorMixin, _FormulaEstimator):
    """A glmkit model as a scikit-learn regressor.

    Args:
        formula: A right side, such as "ns(age, 3) + C(group)". "." is every column of `X`.
        model: The fitting function's name: "lm", "glm", "ridge", "lasso", "rlm", "rq", "mle",
            "nls", "gp", "bayes", "zero_inflated" or "hurdle".
        options: Its other arguments, such as {"family": "poisson"}.

    Attributes:
        fit_: The glmkit fit, for its summary, tests and intervals.
    """

    _models = (
        "lm", "glm", "ridge", "lasso", "rlm", "rq", "mle", "nls", "gp", "bayes", "zero_inflated",
        "hurdle",
    )  # fmt: skip

    def __init__(
        self, formula: str, model: str = "lm", options: Mapping[str, Any] | None = None
    ) -> None:
        self.formula, self.model, self.options = formula, model, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the frame `X`. `sample_weight` becomes the fitting function's `weights`."""
        values = check_array(column_or_1d(y, warn=True), ensure_2d=False, input_name="y")
        self.fit_ = self._fit(X, values, getattr(y, "name", None), sample_weight)
        return self

    def predict(self, X: Any) -> Floats:
        """The predicted mean of each row, or NaN if an input is missing."""
        return np.array(self._predict(X))


class FormulaClassifier(ClassifierMixin, _FormulaEstimator):
    """A glmkit model as a scikit-learn classifier.

    Args:
        formula: A right side, such as "ns(age, 3) + C(group)". "." is every column of `X`.
        model: For two classes "glm", "lasso" or "bayes", with the binomial family. For any
            number, "multinomial" or "ordinal".
        options: The fitting function's other arguments, such as {"link": "probit"}.

    Attributes:
        fit_: The glmkit fit. With two classes it models the chance of `classes_[1]`.
        classes_: The classes, sorted.
    """

    _binary: ClassVar[tuple[str, ...]] = ("glm", "lasso", "bayes")
    _models = (*_binary, "multinomial", "ordinal")

    def __init__(
        self, formula: str, model: str = "glm", options: Mapping[str, Any] | None = None
    ) -> None:
        self.formula, self.model, self.options = formula, model, options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.model not in self._binary
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the frame `X`. `sample_weight` becomes the fitting function's `weights`."""
        values = check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y"
        )
        check_classification_targets(values)
        classes, name = np.unique(values), getattr(y, "name", None)
        is_weighted = np.asarray(sample_weight).shape == values.shape
        used = np.unique(values[np.asarray(sample_weight) != 0]) if is_weighted else classes
        if len(used) == 1:
            raise DataError(f"y has only one class, {listing(used)}. Give rows of at least two.")
        if self.model not in self._binary:
            if (response := _declared(y)) is None:  # Plain text has no order for an ordinal model.
                response = values if self.model == "ordinal" else pd.Categorical(values, classes)
            self.fit_ = self._fit(X, response, name, sample_weight)
            if self.model == "ordinal" and response is values and classes[0] == 0:
                _check_numbering(self.fit_)
        elif len(classes) > 2:
            raise DataError(
                f"Only binary classification is supported with model={self.model!r}, and y has "
                f"{len(classes)} classes. Use model='multinomial' or 'ordinal'."
            )
        else:
            family = (self.options if isinstance(self.options, Mapping) else {}).get("family")
            if family is not None and not resolve(family).is_proportion:
                raise GlmkitError(
                    f"A classifier needs the binomial family, not {family!r}. Leave that option "
                    "out, or use FormulaRegressor."
                )
            response = pd.Categorical(values, classes)
            self.fit_ = self._fit(X, response, name, sample_weight, family="binomial")
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Floats:
        """A column of probabilities for each of `classes_`. NaN if an input is missing."""
        chances = self._predict(X)
        if chances.ndim == 1:
            return np.column_stack([1 - chances, chances])
        # A class whose rows all had zero weight or a gap isn't in the fit.
        return np.array(chances.reindex(columns=self.classes_.tolist(), fill_value=0.0))

    def predict(self, X: Any) -> Any:
        """The most probable class of each row, or NaN if an input is missing."""
        chances = self.predict_proba(X)
        picks, gaps = self.classes_[chances.argmax(axis=1)], np.isnan(chances).any(axis=1)
        if gaps.any():
            picks = picks.astype(float if picks.dtype.kind in "biuf" else object)
            picks[gaps] = np.nan
        return picks


def _check_numbering(fit: Any) -> None:
    """scikit-learn may have numbered text classes from 0, and only the data can show it."""
    chances = np.asarray(fit.fitted)
    codes = contract_of(fit, "fit").design.rows.whole("scikit-learn").y.astype(int)
    # If the order is right, each class's rows have higher expected classes than the last's.
    ranks = pd.Series(chances @ np.arange(chances.shape[1])).rank()
    by_class = ranks.groupby(codes).agg(["mean", "size"])
    errors = ranks.std() * np.sqrt(1 / by_class["size"] + 1 / by_class["size"].shift())
    if (falls := by_class["mean"].diff() < -_CLEAR * errors).any():
        upper, names = int(falls.argmax()), fit.fitted.columns
        message = (
            f"The classes look out of order: the predictors put the rows of class {names[upper]} "
            f"clearly below those of class {names[upper - 1]}. Tools such as cross_val_predict "
            "number text classes alphabetically, so give y as numbers in the right order, such as "
            "y.cat.codes. If it is in order already, try model='multinomial'."
        )
        warn(GlmkitWarning(message))


def _declared(y: Any) -> Any:
    """`y` if it is any library's categorical, whose order sorting would lose. Otherwise None."""
    if hasattr(y, "to_frame"):
        y = y.to_frame()
    if hasattr(y, "columns"):
        y = Frame.of(y).to_pandas(None).iloc[:, 0]
    is_declared = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
    return pd.Categorical(y).remove_unused_categories() if is_declared else None
