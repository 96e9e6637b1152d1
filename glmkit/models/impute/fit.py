"""`gk.pool()`, its fit, and missing="impute"."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from glmkit import progress
from glmkit.design.rows import MemoryRows
from glmkit.errors import DataError, GlmkitError, check_choice, counted
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import covariance, refit, report
from glmkit.inference.contract import FitBase, Fitted, Solution, contract_of, kept, need
from glmkit.models.impute.imputation import IN_MEMORY, imputations
from glmkit.models.impute.pooling import Pooled, missing_information, pooled, under_recipe
from glmkit.models.impute.scope import scope
from glmkit.prepare import revise

_IMPUTATIONS = 20

Estimator = Callable[..., Fitted[Any]]


def pool(fits: Iterable[FitBase[Any]]) -> PooledFit:
    """Combine fits of one model to several completed frames by Rubin's rules, as mice does.

    Each coefficient has Barnard and Rubin's degrees of freedom, and F tests are D1.

    Args:
        fits: Two or more, such as `[gk.lm("y ~ x", d) for d in gk.impute(data)]`. They must have
            the same formula and options. Pooled fits are joined by their imputations.
    """
    is_several = isinstance(fits, Iterable) and not isinstance(fits, str | pd.DataFrame)
    given = (fits.values() if isinstance(fits, dict) else fits) if is_several else []
    parts = [part for fit in given for part in _single_fits(contract_of(fit, "pool"))]
    if len(parts) < 2:
        raise GlmkitError(
            "pool() takes a list of two or more fits, one for each completed frame, as in "
            "gk.pool([gk.lm('y ~ x', d) for d in gk.impute(data)])."
        )
    return PooledFit(report.emit_warnings(pooled(parts)))


def _single_fits(fitted: Fitted[Any]) -> Sequence[Fitted[Any]]:
    """Pooled fits are joined by their imputations, or their spread would count twice."""
    return fitted.solution.parts if isinstance(fitted.solution, Pooled) else [fitted]


class PooledFit(Fit[Pooled]):
    """What `pool` and missing="impute" return.

    `fitted`, `residuals()` and plots apply the pooled coefficients to the first completed frame.
    `emmeans` and `marginal_effects` average over all the frames.
    """

    @property
    @kept
    def m(self) -> int:
        """The number of imputations."""
        return len(self._fitted.solution.parts)

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """As for any fit, with each coefficient's `df` and its fraction of missing information."""
        frame = super().tidy(level, exponentiate=exponentiate)
        return frame.assign(fmi=missing_information(self._fitted))

    def with_vcov(
        self,
        type: str | None = None,
        *,
        cluster: Any = None,
        lags: int | None = None,
        df: float | str | None = None,
    ) -> Self:
        """Give each completed frame's fit a robust covariance, and pool them again."""
        parts = self._fitted.solution.parts
        return self._again([covariance.with_vcov(it, type, cluster, lags, df) for it in parts])

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Fit again with changes to the same completed frames, so that the fits can be compared.

        After missing="impute", new terms, data or a new `seed` get new imputations.
        """
        solution = self._fitted.solution
        first, incomplete = solution.parts[0], solution.incomplete
        if incomplete is None:
            if "data" in options:
                raise GlmkitError(
                    "A pooled fit has a frame for each imputation, so it takes no data=. Call "
                    "gk.impute() on the new data, and pool the fits to its frames."
                )
            return self._again([refit.update(it, formula, dict(options)) for it in solution.parts])
        seed = options.pop("seed", solution.seed)
        if (missing := options.pop("missing", "impute")) != "impute":
            raise GlmkitError(f"A pooled fit stays pooled. For missing={missing!r}, fit anew.")
        changes = refit.take_data_changes(first, options)
        data = revise(incomplete, formula, **changes)
        is_same = seed == solution.seed and not options and changes.keys() <= {"contrasts"}
        if is_same and _is_within(data, incomplete):
            return self._again(_refitted(solution.parts, formula, changes), data)
        return _imputed_like(first, data, options, seed)

    def _again(self, parts: Sequence[Fitted[Any]], incomplete: ModelData | None = None) -> Self:
        solution, fitted = self._fitted.solution, pooled(parts)
        if (incomplete := incomplete or solution.incomplete) is not None:
            fitted = _with_origin(fitted, incomplete, solution.seed)
        return type(self)(report.emit_warnings(fitted))

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name: str) -> Any:
            if name in ("predict_counts", "predict_parts"):
                raise AttributeError(
                    f"A pooled fit has no {name}(). Average what the fits that were pooled give: "
                    f"sum(fit.{name}(newdata) for fit in fits) / len(fits)."
                )
            return super().__getattr__(name)


class ImputableFit(Fit[Solution]):
    """A fit of a function that takes missing="impute"."""

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Fit again with changes. A robust covariance carries over.

        Args:
            formula: A new formula, in which `.` stands for that side of this one: ". ~ . - x".
            **options: New values for any arguments of the fitting function, `data` included.
                With missing="impute", the result is a pooled fit.
        """
        if not (isinstance(missing := options.get("missing"), str) and missing == "impute"):
            return super().update(formula, **options)
        fitted, seed, options["missing"] = self._fitted, options.pop("seed", 0), "drop"
        changes = refit.take_data_changes(fitted, options)
        return _imputed_like(fitted, revise(fitted.data, formula, **changes), options, seed)


def _imputed_like(
    fitted: Fitted[Any], data: ModelData, changes: Mapping[str, Any], seed: int
) -> Any:
    """The `PooledFit` of the same kind of model and covariance, on new imputations of `data`."""
    sample = need(fitted.sample)
    again = fit_imputed(data, sample.estimator, {**sample.options, **changes}, seed)
    return again.with_vcov(**fitted.sandwich.arguments) if fitted.sandwich else again


def first_pass(missing: str) -> str:
    """How `prepare` is to treat gaps, for a fitting function that can impute them."""
    check_choice("missing", missing, ("drop", "raise", "impute"))
    return "drop" if missing == "impute" else missing


def fit_imputed(
    data: ModelData, estimator: Estimator, options: Mapping[str, Any], seed: int
) -> Any:
    """The `PooledFit` of missing="impute". `data` has the complete rows."""
    return PooledFit(report.emit_warnings(imputed(data, estimator, options, seed)))


def imputed(
    data: ModelData, estimator: Estimator, options: Mapping[str, Any], seed: int
) -> Fitted[Pooled]:
    request = data.request
    if not isinstance(data.rows, MemoryRows):
        raise DataError(IN_MEMORY)
    if "freq" in request.arguments:
        raise DataError(
            "missing='impute' can't take freq: each of a row's copies needs its own draw. Repeat "
            "the rows first, as with data.loc[data.index.repeat(freq)]."
        )

    def on(filled: pd.DataFrame) -> ModelData:
        # The rows are the same ones, so arguments that were given by position still hold.
        arguments: dict[str, Any] = request.arguments
        return revise(data, data=filled, **arguments)

    def analysis(filled: pd.DataFrame) -> Any:
        rows = on(filled)
        return rows, estimator(rows, **options).predictor.model

    table, parts = request.frame.to_pandas(None), list[Fitted[Any]]()
    names, among = scope(data, table, on)
    with progress.task("impute"):
        for frame in imputations(table, names, _IMPUTATIONS, analysis, seed, among):
            rows = on(frame)
            parts.append(
                estimator(under_recipe(rows, parts[0].recipe) if parts else rows, **options)
            )
    return _with_origin(pooled(parts), data, seed)


def _with_origin(fitted: Fitted[Pooled], incomplete: ModelData, seed: int) -> Fitted[Pooled]:
    filled = counted(fitted.nobs - incomplete.nobs, "row")
    facts = [
        (label, f"{text}, filling gaps in {filled}" if label == "Imputations" else text)
        for label, text in fitted.report.facts
    ]
    notes = [note for note in fitted.report.notes if "missing='impute'" not in note]
    if fitted.data.n_missing:
        notes.append(
            "A row is still dropped if its weight or its place in the subset is unknown, or if it "
            "has weights or trials and no response."
        )
    return replace(
        fitted,
        report=replace(fitted.report, facts=facts, notes=notes),
        solution=replace(fitted.solution, incomplete=incomplete, seed=seed),
    )


def _is_within(small: ModelData, large: ModelData) -> bool:
    """Whether imputations that suit the large model suit the small one."""

    def traits(data: ModelData) -> set[Any]:
        recipe = data.recipe
        terms = [*recipe.layout.terms, *recipe.second_layout().terms]
        return {("~", recipe.response.name), *recipe.offset_terms, *(t.variables for t in terms)}

    return traits(small) <= traits(large)


def _refitted(
    parts: Sequence[Fitted[Any]], formula: str | None, changes: Mapping[str, Any]
) -> list[Fitted[Any]]:
    rows = [revise(part.data, formula, **changes) for part in parts]
    pairs = zip(parts, rows, strict=True)
    return [refit.refit(part, under_recipe(own, rows[0].recipe)) for part, own in pairs]
