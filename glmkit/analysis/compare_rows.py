"""Which rows `gk.compare()` shows, in what order and under what names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from glmkit.errors import GlmkitError, listing, shorten, suggestion
from glmkit.formula.parsing.tokens import canonical
from glmkit.inference.contract import Fitted

ABSORBED = "Absorbed "
STATISTICS = {
    "nobs": "Observations",
    "r_squared": "R-squared",
    "adj_r_squared": "Adjusted R-squared",
    "within_r_squared": "Within R-squared",
    "sigma": "Residual SD",
    "scale": "Residual scale",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}


@dataclass(frozen=True)
class Rows:
    """The label of each coefficient and each statistic that is shown, in order."""

    coefficients: dict[str, str]
    statistics: dict[str, str]
    notes: list[str]

    @property
    def terms(self) -> list[str]:
        return [*dict.fromkeys(self.coefficients.values())]

    def of(self, tidy: pd.DataFrame) -> pd.DataFrame:
        """One model's coefficients under their labels. Two models' may share one."""
        own = [name for name in self.coefficients if name in tidy.index]
        frame = tidy.loc[own].rename(index=self.coefficients)
        if len(repeated := frame.index[frame.index.duplicated()]):
            raise GlmkitError(
                f"labels gives two coefficients of one model the name {repeated[0]!r}. Give each "
                "its own."
            )
        return frame


def choose_rows(
    models: Mapping[str, Fitted[Any]], statistics: list[str], labels: Any, keep: Any, drop: Any
) -> Rows:
    names = _Names(models.values())
    kept, dropped = names.read("keep", keep), names.read("drop", drop)
    left_out = {*dropped.coefficients}
    shown = [name for name in kept.coefficients or names.coefficients if name not in left_out]
    if not shown and names.coefficients:
        raise GlmkitError("keep and drop leave no coefficient to show. Drop fewer terms.")
    keys = [key for key in kept.statistics or statistics if key not in dropped.statistics]
    renamed = names.labelled(labels)
    hidden = names.describe({*names.coefficients} - {*shown, "Intercept"})
    return Rows(
        {name: renamed.coefficients.get(name, name) for name in shown},
        {key: renamed.statistics.get(key, STATISTICS.get(key, key)) for key in keys},
        [f"Not shown: {', '.join(renamed.terms_as(hidden))}."] if hidden else [],
    )


@dataclass
class _Found:
    """What an argument names, each with the label that it was given, if any."""

    coefficients: dict[str, str]
    statistics: dict[str, str]
    terms: dict[str, str]

    def terms_as(self, names: list[str]) -> list[str]:
        return [
            self.terms.get(canonical(name), self.coefficients.get(name, name)) for name in names
        ]


def absorbed_levels(fitted: Fitted[Any]) -> dict[str, float]:
    """The statistics that count each absorbed factor's levels, by their labels."""
    sizes = fitted.absorbed.sizes if fitted.absorbed else {}
    return {f"{ABSORBED}{name}": float(size) for name, size in sizes.items()}


class _Names:
    """The models' coefficients, and the names that stand for several: terms and their columns."""

    def __init__(self, models: Iterable[Fitted[Any]]) -> None:
        coefficients: list[str] = []
        self._terms: dict[str, dict[str, None]] = {}
        self._of_column: dict[str, dict[str, None]] = {}
        self._statistics = dict(STATISTICS)
        for fitted in models:
            self._statistics |= {label: label for label in absorbed_levels(fitted)}
            coordinates = fitted.estimate.coordinates
            coefficients += coordinates.names
            for term in coordinates.terms:
                own = dict.fromkeys(coordinates.names[column] for column in term.columns)
                self._terms.setdefault(term.name, {}).update(own)
                variable = fitted.recipe.variables.get(term.name)
                if variable is not None and len(variable.columns) == 1:
                    self._of_column.setdefault(variable.columns[0], {})[term.name] = None
        self.coefficients = sorted(dict.fromkeys(coefficients), key=lambda n: n != "Intercept")

    def read(self, option: str, given: Any) -> _Found:
        found = _Found({}, {}, {})
        if given is not None:
            for name in given if pd.api.types.is_list_like(given) else [given]:
                self._add(found, option, str(name), "")
        return found

    def labelled(self, labels: Any) -> _Found:
        if not isinstance(labels, Mapping | None) or not all(map(str, (labels or {}).values())):
            raise GlmkitError(
                f"labels must be a dict of new names, such as {{'wt': 'Weight'}}, not "
                f"{shorten(repr(labels))}."
            )
        found = _Found({}, {}, {})
        # A coefficient's own label comes last, and so outranks its factor's.
        for name in sorted(labels or {}, key=lambda name: name in self.coefficients):
            self._add(found, "labels", str(name), str((labels or {})[name]))
        return found

    def describe(self, coefficients: set[str]) -> list[str]:
        """Whole terms by their names, and then the other coefficients."""
        whole = [term for term, own in self._terms.items() if own and own.keys() <= coefficients]
        covered = {name for term in whole for name in self._terms[term]}
        return [*whole, *(n for n in self.coefficients if n in coefficients and n not in covered)]

    def _add(self, found: _Found, option: str, name: str, text: str) -> None:
        key = canonical(name)
        terms = [term for term in self._terms if canonical(term) == key]
        statistics = [k for k, printed in self._statistics.items() if name in (k, printed)]
        exact = [own for own in self.coefficients if canonical(own) == key]
        if exact and not any(len(self._terms[term]) > 1 for term in terms):
            found.coefficients[exact[0]] = text
        elif terms := terms or [*self._of_column.get(name, ())]:
            for term in terms:
                found.terms[canonical(term)] = text
                own = self._terms[term]
                found.coefficients |= {n: _within(n, term, text, len(own)) for n in own}
        elif statistics:
            found.statistics[statistics[0]] = text
        else:
            hint = suggestion(name, [*self._terms, *self.coefficients, *self._statistics])
            raise GlmkitError(
                f"{option}: {name!r} is not a term, coefficient or statistic of these models."
                f"{hint} Their terms are {listing(self._terms or self.coefficients, 12)}."
            )


def _within(coefficient: str, term: str, text: str, count: int) -> str:
    """A coefficient under its term's label: `C(race)[T.black]` becomes `Race: black`."""
    before, found, after = coefficient.rpartition(term)
    if not found:
        return text if count == 1 else f"{text}: {coefficient}"
    level = after.removeprefix("[").removesuffix("]").removeprefix("T.")
    return f"{before}{text}: {level}" if level else before + text
