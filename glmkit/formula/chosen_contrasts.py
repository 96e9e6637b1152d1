"""The `contrasts=` argument, which codes factors without a change to the formula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from glmkit.errors import FormulaError, listing, shorten, suggestion
from glmkit.formula.functions.contrasts import Contrast, as_contrast
from glmkit.formula.recipe import Recipe, Variable


def read_contrasts(given: Any) -> dict[str, Contrast]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise FormulaError(
            f"contrasts must be a dict by factor, such as {{'g': 'sum'}}, not "
            f"{shorten(repr(given))}."
        )
    contrasts = {}
    for name, scheme in given.items():
        try:
            contrasts[str(name)] = as_contrast(scheme)
        except FormulaError as error:
            raise FormulaError(f"In the contrasts for {name}, {error}") from None
    return contrasts


def chosen_contrast(contrasts: Mapping[str, Contrast], variable: Variable) -> Contrast | None:
    return next((contrasts[name] for name in _names(variable) if name in contrasts), None)


def check_contrasts(contrasts: Mapping[str, Contrast], recipe: Recipe) -> None:
    """Refuse a name that is not one of the model's factors."""
    factors = [variable for variable in recipe.variables.values() if variable.levels is not None]
    known = [name for factor in factors for name in _names(factor)]
    for name in contrasts:
        if name in known:
            continue
        if name in recipe.variables:
            remedy = f" It is numeric: write factor({name}) in the formula."
        elif factors:
            remedy = (
                f"{suggestion(name, known)} Its factors are {listing(f.name for f in factors)}."
            )
        else:
            remedy = " It has none, so leave contrasts out."
        raise FormulaError(f"contrasts names {name!r}, which is not a factor of the model.{remedy}")


def _names(variable: Variable) -> tuple[str, ...]:
    """A factor such as `factor(cyl)` also goes by the name of its column."""
    return (variable.name, *variable.columns) if len(variable.columns) == 1 else (variable.name,)
