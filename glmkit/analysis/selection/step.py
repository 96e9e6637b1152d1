"""`gk.step()`: stepwise selection of terms by AIC or BIC."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from glmkit.analysis.requirements import rows_of
from glmkit.analysis.selection.drop1 import (
    Criterion,
    check_selectable,
    deviance_name,
    droppable,
    no_criterion,
)
from glmkit.errors import FitError, GlmkitError, GlmkitWarning, check_choice, listing, warn
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.formula.parsing.formula import Formula, fill_dots, parse_formula
from glmkit.formula.parsing.syntax import Node
from glmkit.inference.anova import without_terms
from glmkit.models.glm.fit import GeneralizedLinearFit
from glmkit.prepare import revise
from glmkit.tables import Table

Selected = TypeVar("Selected", bound=Fit[Any])
Bound = str | Fit[Any]
Terms = dict[frozenset[Node], str]  # Each term's name, by what it is however it is spelt.

_TIE = 1e-7  # Criteria this close differ by rounding, which must not decide a step.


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
    name = check_selectable(fit, "step", criterion)
    rows_of(fit, "step")
    check_choice("direction", direction, (None, "both", "backward", "forward"))
    if reason := no_criterion(fit):
        remedy = " drop1() can still test each term." * ("tests" not in fit._lacks)
        raise FitError(f"step() needs an AIC. {reason}{remedy}")
    search = _Search(fit, scope, direction or ("backward" if scope is None else "both"))
    is_empty = not fit._data.recipe.parsed.terms
    if not search.can_add and (direction == "forward" or (is_empty and scope is not None)):
        message = (
            "There is nothing to add. Pass scope='~ a + b + c', or the largest fit itself: in a "
            "scope, '.' means the starting fit's terms and not all the columns."
        )
        warn(GlmkitWarning(message))

    # The likelihood doesn't depend on the covariance, so a robust one waits until the end.
    current = fit if fit._parts.robust is None else fit.with_vcov("classical")
    score = Criterion(current, name)
    path = [_record("start", math.nan, current, score)]
    while move := search.best(current, score):
        before, value = current, score.value
        current = current._again(search.data(current, move.sign, move.term))
        if reason := no_criterion(current):
            raise FitError(f"step() can't go on from {current.formula}. {reason} Narrow the scope.")
        score = Criterion(current, name)
        path.append(
            _record(f"{move.sign} {move.term}", abs(current.rank - before.rank), current, score)
        )
        # Moves are ranked at the last model's dispersion, so one can turn out no better.
        if score.value >= value + _TIE:
            break

    if len(path) > 1:
        current = (current if fit._parts.robust is None else fit._again(current._data))._announced()
    chosen = current if len(path) > 1 else fit
    note = (
        f"The terms were selected by {name.upper()} on these same data, so the p-values are "
        "optimistic and the intervals too narrow."
    )
    notes = tuple(dict.fromkeys([*fit._parts.notes, note]))
    selected = type(fit)(replace(chosen._parts, notes=notes), chosen._solved)
    vars(selected)["path"] = Table(
        pd.DataFrame(path).rename_axis("step"),
        title=f"Stepwise selection by {name.upper()}",
        notes=[f"From {fit.formula} to {chosen.formula}.", *score.notes()],
    )
    return selected


def _record(change: str, df: float, fit: Fit[Any], score: Criterion) -> dict[str, Any]:
    deviance = {deviance_name(fit): fit.deviance} if score.by_deviance else {}
    return {
        "change": change,
        "df": df,
        "df_resid": fit.df_resid,
        **deviance,
        score.name: score.value,
    }


class _Search:
    """The models that lie one term away, within a scope."""

    def __init__(self, fit: Fit[Any], scope: Any, direction: str) -> None:
        self._direction, self._source = direction, fit._data
        start = fit._data.recipe.parsed
        lower, upper = (
            parse_formula(fill_dots(text, start), fit._data.request.frame.names)
            for text in _bounds(scope)
        )
        self._lower, self._upper, own = _terms(lower), _terms(upper), _terms(start)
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

    def data(self, fit: Fit[Any], sign: str, term: str) -> ModelData:
        formula = fit._data.recipe.parsed
        names = [name for name in _terms(formula).values() if name != term]
        return revise(
            self._source, _formula(formula, names + [term] * (sign == "+")), same_rows=True
        )

    def best(self, fit: Fit[Any], score: Criterion) -> _Move | None:
        """The move that lowers the criterion most. A term without df is dropped before any."""
        drops = [] if self._direction == "forward" else [*self._drops(fit, score)]
        if empty := [move for move in drops if move.value == -math.inf]:
            return empty[-1]
        best = None
        for move in [*drops, *(() if self._direction == "backward" else self._adds(fit, score))]:
            if move.value < (score.value if best is None else best.value) - _TIE:
                best = move
        return best

    def _drops(self, fit: Fit[Any], score: Criterion) -> Iterator[_Move]:
        coordinates = fit._estimate.coordinates
        refit = fit._classical.refit if score.by_deviance else None
        kept = [name for key, name in _terms(fit._data.recipe.parsed).items() if key in self._lower]
        for place in droppable(coordinates.layout):
            term, null = coordinates.layout.terms[place].name, without_terms(coordinates, [place])
            if term in kept:
                continue
            if not null.df:
                value = -math.inf
            elif refit is not None:
                value = score.near(fit.deviance + refit.excess(null), fit.rank - null.df)
            else:
                value = getattr(fit._again(self.data(fit, "-", term)), score.name)
            yield _Move("-", term, value)

    def _adds(self, fit: Fit[Any], score: Criterion) -> Iterator[_Move]:
        present = _terms(fit._data.recipe.parsed)
        absent = {key: name for key, name in self._upper.items() if key not in present}
        # As in R, an estimated theta stays as it is until a move is made.
        held: dict[str, Any] = (
            {"family": fit.family} if isinstance(fit, GeneralizedLinearFit) else {}
        )
        for key, term in absent.items():
            if any(other < key for other in absent):
                continue
            larger = fit._again(self.data(fit, "+", term), **held)
            if larger.rank > fit.rank and score.by_deviance:
                yield _Move("+", term, score.near(larger.deviance, larger.rank))
            elif larger.rank > fit.rank:
                yield _Move("+", term, getattr(larger, score.name))


def _bounds(scope: Any) -> tuple[str, str]:
    """The formulas of the smallest model and the largest."""
    bounds = scope
    if isinstance(scope, str | Fit | None):
        bounds = ("~ 1", "~ ." if scope is None else scope)
    elif isinstance(scope, Mapping):
        for key in scope:
            check_choice("scope", key, ("lower", "upper"))
        bounds = (scope.get("lower", "~ 1"), scope.get("upper", "~ ."))
    match bounds:
        case (str() | Fit() as lower, str() | Fit() as upper):
            return _spelt_out(lower), _spelt_out(upper)
    raise GlmkitError(
        "scope must be a formula such as '~ a + b', or two as {'lower': '~ a', 'upper': '~ a * b'}."
    )


def _spelt_out(bound: Bound) -> str:
    if isinstance(bound, str):
        return bound
    return " + ".join(["~ 1", *_terms(bound._data.recipe.parsed).values()])


def _terms(formula: Formula) -> Terms:
    parts = [[formula.variables[place] for place in term] for term in formula.terms]
    return {frozenset(v.tree for v in term): ":".join(v.text for v in term) for term in parts}


def _formula(like: Formula, terms: Iterable[str]) -> str:
    """Other terms, with the same response, intercept and offsets."""
    pieces = ["1" if like.intercept else "0", *terms, *(offset.text for offset in like.offsets)]
    return f". ~ {' + '.join(pieces)}"
