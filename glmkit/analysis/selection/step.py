"""`gk.step()`: stepwise selection of terms by AIC or BIC."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from glmkit.analysis.selection.drop1 import (
    Criterion,
    check_selectable,
    deletions,
    deviance_name,
    droppable,
    no_criterion,
)
from glmkit.analysis.selection.scope import Bound, is_bound, read_scope, terms_of
from glmkit.errors import FitError, GlmkitError, GlmkitWarning, check_choice, listing, warn
from glmkit.formula import ModelData
from glmkit.formula.parsing.formula import Formula
from glmkit.formula.parsing.syntax import Node
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.covariance import with_vcov
from glmkit.inference.refit import refit
from glmkit.inference.report import criteria, emit_warnings, is_irregular
from glmkit.inference.restrictions import without_terms
from glmkit.prepare import revise
from glmkit.tables import Table

Selected = TypeVar("Selected", bound=FitBase[Any])

_TIE = 1e-7  # Criteria this close differ by rounding, which must not decide a step.
# With fewer additions or more columns, a fit for each addition is quicker than one of all.
_FEW_ADDITIONS, _MOST_COLUMNS = 4, 150


class _Move(NamedTuple):
    sign: str
    term: str
    value: float


def step(
    fit: Selected,
    *,
    scope: Bound | tuple[Bound, Bound] | Mapping[str, Bound] | None = None,
    direction: str | None = None,
    criterion: str = "aic",
) -> Selected:
    """Add or drop one term at a time, while that lowers AIC or BIC.

    Every model uses the rows of `fit`, and keeps the terms that its interactions contain.

    Args:
        fit: The model to start from.
        scope: The largest model, such as "~ .^2" or "~ a + b + c", where `.` is the fit's right
            side; or the smallest and the largest, as a pair or a dict of "lower" and "upper".
            A fit stands for its terms. By default the largest is the fit itself.
        direction: "backward", "forward" or "both". The default is "both" with a scope, and
            "backward" without.
        criterion: "aic" or "bic".

    Returns:
        A fit of the same class. Its `path` is a table of the steps taken.

    Examples:
        >>> import glmkit as gk
        >>> gk.step(gk.lm("mpg ~ .", gk.datasets.load("mtcars"))).formula
        'mpg ~ wt + qsec + am'
    """
    fitted = contract_of(fit, "step")
    name = check_selectable(fitted, "step", criterion)
    need(fitted.sample)
    check_choice("direction", direction, (None, "both", "backward", "forward"))
    if reason := no_criterion(fitted):
        remedy = " drop1() can still test each term." if fitted.tests else ""
        raise FitError(f"step() needs an AIC. {reason}{remedy}")
    search = _Search(fitted, scope, direction or ("backward" if scope is None else "both"))
    is_empty = not fitted.recipe.parsed.terms
    if not search.can_add and (direction == "forward" or (is_empty and scope is not None)):
        message = (
            "There is nothing to add. Pass scope='~ a + b + c', or the largest fit itself: in a "
            "scope, '.' means the starting fit's terms and not all the columns."
        )
        warn(GlmkitWarning(message))

    # The likelihood doesn't depend on the covariance, so a robust one waits until the end.
    current = fitted if fitted.sandwich is None else with_vcov(fitted, "classical")
    score = Criterion(current, name)
    path = [_record("start", math.nan, current, score)]
    while move := search.best(current, score):
        before, value = current, score.value
        current = refit(current, search.data(current, move.sign, move.term))
        if reason := no_criterion(current):
            raise FitError(
                f"step() can't go on from {current.report.formula}. {reason} Narrow the scope."
            )
        score = Criterion(current, name)
        path.append(
            _record(
                f"{move.sign} {move.term}",
                abs(current.estimate.rank - before.estimate.rank),
                current,
                score,
            )
        )
        # Moves are ranked at the last model's dispersion, so one can turn out no better.
        if score.value >= value + _TIE:
            break

    if len(path) > 1:
        current = emit_warnings(refit(fitted, current.data) if fitted.sandwich else current)
    chosen = current if len(path) > 1 else fitted
    note = (
        f"The terms were selected by {name.upper()} on these same data, so the p-values are "
        "optimistic and the intervals too narrow."
    )
    notes = tuple(dict.fromkeys([*fitted.report.table_notes, note]))
    selected = type(fit)(replace(chosen, report=replace(chosen.report, table_notes=notes)))
    vars(selected)["path"] = Table(
        pd.DataFrame(path).rename_axis("step"),
        title=f"Stepwise selection by {name.upper()}",
        notes=[f"From {fitted.report.formula} to {chosen.report.formula}.", *score.notes()],
    )
    return selected


def _record(change: str, df: float, fitted: Fitted[Any], score: Criterion) -> dict[str, Any]:
    deviance = {deviance_name(fitted): fitted.deviance} if score.by_deviance else {}
    return {
        "change": change,
        "df": df,
        "df_resid": fitted.df_resid,
        **deviance,
        score.name: score.value,
    }


class _Search:
    """The models that lie one term away, within a scope."""

    def __init__(self, fitted: Fitted[Any], scope: Any, direction: str) -> None:
        self._direction, self._source = direction, fitted.data
        self._largest: Fitted[Any] | None = None
        self._held: Mapping[str, Any] | None = None  # The options that it was fitted with.
        start = fitted.recipe.parsed
        in_both = bool(fitted.parts) and not start.second
        lower, upper = (read_scope(fitted, it, "step", in_both=in_both) for it in _bounds(scope))
        self._lower, self._upper, own = terms_of(lower), terms_of(upper), terms_of(start)
        if strays := [name for key, name in self._lower.items() if key not in own]:
            raise GlmkitError(
                f"The lower scope has {listing(strays)}, which the model lacks. Start from a fit "
                "that has all its terms."
            )
        if strays := [name for key, name in own.items() if key not in self._upper]:
            raise GlmkitError(
                f"The model has {listing(strays)}, which the upper scope lacks. Write the scope "
                "as '~ . + x' to add to the model's terms."
            )
        self.can_add = direction != "backward" and self._upper.keys() != own.keys()
        if self.can_add:
            # Reads every column once, and refuses now any that has gaps on the fit's rows.
            everything = [variable.text for variable in upper.variables]
            self._source = revise(self._source, _formula(start, everything), same_rows=True)

    def data(self, fitted: Fitted[Any], sign: str, term: str) -> ModelData:
        formula = fitted.recipe.parsed
        names = [name for name in terms_of(formula).values() if name != term]
        if sign == "+":
            names.append(term)
        return revise(self._source, _formula(formula, names), same_rows=True)

    def best(self, fitted: Fitted[Any], score: Criterion) -> _Move | None:
        """The move that lowers the criterion most. A term without df is dropped before any."""
        drops = [] if self._direction == "forward" else [*self._drops(fitted, score)]
        if empty := [move for move in drops if move.value == -math.inf]:
            return empty[-1]
        best = None
        for move in [*drops, *(() if self._direction == "backward" else self._adds(fitted, score))]:
            if move.value < (score.value if best is None else best.value) - _TIE:
                best = move
        return best

    def _drops(self, fitted: Fitted[Any], score: Criterion) -> Iterator[_Move]:
        coordinates = fitted.estimate.coordinates
        by_deviance = need(fitted.tests).refit if score.by_deviance else None
        present = terms_of(fitted.recipe.parsed)
        kept = [name for key, name in present.items() if key in self._lower]
        # Terms that are only after a bar neither move nor hold others in place.
        own = [term for term in coordinates.tested_terms if term.name in present.values()]
        terms = [term for term in droppable(own) if term.name not in kept]
        nulls = ((term, without_terms(coordinates, [term])) for term in terms)
        for columns, null in nulls if by_deviance is None else deletions(need(fitted.tests), terms):
            term = columns.name
            if not null.df:
                value = -math.inf
            elif by_deviance is not None:
                value = score.near(
                    fitted.deviance + by_deviance.excess(null), fitted.estimate.rank - null.df
                )
            else:
                value = criteria(refit(fitted, self.data(fitted, "-", term)))[score.name]
            yield _Move("-", term, value)

    def _adds(self, fitted: Fitted[Any], score: Criterion) -> Iterator[_Move]:
        present = terms_of(fitted.recipe.parsed)
        absent = {key: name for key, name in self._upper.items() if key not in present}
        keys = [key for key in absent if not any(other < key for other in absent)]
        known = self._within_largest(fitted, score, keys)
        for key in keys:
            term = absent[key]
            if key in known:
                yield _Move("+", term, known[key])
                continue
            larger = refit(fitted, self.data(fitted, "+", term), **need(fitted.likelihood).held)
            if larger.estimate.rank > fitted.estimate.rank and score.by_deviance:
                yield _Move("+", term, score.near(larger.deviance, larger.estimate.rank))
            elif larger.estimate.rank > fitted.estimate.rank:
                yield _Move("+", term, criteria(larger)[score.name])

    def _within_largest(
        self, fitted: Fitted[Any], score: Criterion, keys: list[frozenset[Node]]
    ) -> dict[frozenset[Node], float]:
        """The criteria of additions as hypotheses about the largest model, which share passes."""
        present = terms_of(fitted.recipe.parsed).keys()
        # With all its margins and an intercept, a term has the same columns in every model.
        margins = {key - {one} for key in [*present, *keys] for one in key} - {frozenset()}
        is_plain = fitted.estimate.coordinates.has_intercept and margins <= present
        if len(keys) < _FEW_ADDITIONS or not (is_plain and score.by_deviance):
            return {}
        held = need(fitted.likelihood).held
        if self._held != held:
            self._held, self._largest = held, self._fit_largest(fitted)
        if (largest := self._largest) is None:
            return {}
        tests, coordinates = need(largest.tests), largest.estimate.coordinates
        names = terms_of(largest.recipe.parsed)
        columns = {term.name: term for term in coordinates.tested_terms}
        absent = {key: columns[name] for key, name in names.items() if key not in present}
        nulls = tests.together(
            [without_terms(coordinates, [term for other, term in absent.items() if other != key])]
            for key in keys
        )
        assert tests.refit is not None
        return {
            key: score.near(
                largest.deviance + tests.refit.excess(null), largest.estimate.rank - null.df
            )
            for key, (null,) in zip(keys, nulls, strict=True)
        }

    def _fit_largest(self, fitted: Fitted[Any]) -> Fitted[Any] | None:
        """The fit with the whole scope, if it is cheap and well determined."""
        formula, most = fitted.recipe.parsed, min(fitted.nobs // 10, _MOST_COLUMNS)
        has_one_optimum = fitted.is_least_squares or fitted.predictor.model.is_concave
        if formula.second or not has_one_optimum or len(self._upper) > most:
            return None
        try:
            data = revise(self._source, _formula(formula, self._upper.values()), same_rows=True)
            if data.recipe.layout.width > most:
                return None
            largest = refit(fitted, data, **need(fitted.likelihood).held)
        except GlmkitError:
            return None  # The search may never come near it.
        is_doubtful = is_irregular(largest) or len(largest.estimate.coordinates.aliased)
        return None if is_doubtful or no_criterion(largest) else largest


def _bounds(scope: Any) -> tuple[Bound, Bound]:
    """The smallest model and the largest."""
    bounds = scope
    if scope is None or is_bound(scope):
        bounds = ("~ 1", "~ ." if scope is None else scope)
    elif isinstance(scope, Mapping):
        for key in scope:
            check_choice("scope", key, ("lower", "upper"))
        bounds = (scope.get("lower", "~ 1"), scope.get("upper", "~ ."))
    if isinstance(bounds, tuple | list) and len(bounds) == 2 and all(map(is_bound, bounds)):
        return bounds[0], bounds[1]
    raise GlmkitError(
        "scope must be a formula such as '~ a + b', or two as {'lower': '~ a', 'upper': '~ a * b'}."
    )


def _formula(like: Formula, terms: Iterable[str]) -> str:
    """Other terms, with the same response, intercept and offsets."""
    pieces = [*terms, *(offset.text for offset in like.offsets)]
    # As a formula prints, so that the tidied text needn't be parsed anew.
    return f". ~ {' + '.join(pieces) or 1}{'' if like.intercept else ' - 1'}"
