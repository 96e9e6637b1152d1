"""Reading what `gp()` is given: its inputs, its trend and its hyperparameters."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.layout import Layout
from glmkit.errors import DataError, FormulaError, GlmkitError, check_choice, listing, shorten
from glmkit.formula import Recipe
from glmkit.formula.parsing.formula import parse_formula, split_at
from glmkit.models.gp.kernels import KERNELS, Kernel
from glmkit.models.gp.predictor import Inputs
from glmkit.models.gp.search import Hyperparameters


class ByInput(dict[str, float]):
    """Values that a refit inherits. Unlike a user's, they may name an input that has gone."""


def with_trend(formula: str, trend: object) -> str:
    """`y ~ trend | inputs`. The trend comes first, as the part that has the coefficients."""
    if not isinstance(trend, str) or not trend.strip():
        raise GlmkitError(f"trend must be a right side such as '1' or 'x + g', not {trend!r}.")
    left, inputs = split_at(formula, "~") or (".", formula)
    before, terms = split_at(trend, "~") or ("", trend)
    if before.strip():
        raise FormulaError(
            f"trend is a right side, so it has no response: write {terms.strip()!r}."
        )
    if split_at(inputs, "|") or split_at(terms, "|"):
        raise FormulaError("gp() takes no | in a formula. Give the linear terms as trend='x + g'.")
    return f"{left.strip()} ~ {terms.strip()} | {inputs.strip()}"


@contextmanager
def quoting(formula: str, trend: str, response: str, columns: tuple[str, ...]) -> Iterator[None]:
    """Make a mistake in `with_trend`'s text an error about the piece that the user wrote."""
    try:
        yield
    except FormulaError:
        left, inputs = split_at(formula, "~") or (".", formula)
        _, terms = split_at(trend, "~") or ("", trend)
        if response and left.strip() in ("", "."):  # In an update, these keep the response.
            left, formula = response, f"{response} ~{inputs}"
        for text, where in (formula, ""), (f"{left.strip()} ~ {terms}", f"In trend={trend!r}: "):
            try:
                parse_formula(text, columns)
            except FormulaError as error:
                raise FormulaError(f"{where}{error}") from None
        raise


def read_inputs(recipe: Recipe) -> Inputs:
    terms = tuple(term for term in recipe.second_layout().terms if term.parts)
    for factor in (factor for term in terms for factor in term.factors):
        raise DataError(
            f"gp() measures distances, but {factor.name!r} is a factor. Take it out of the "
            f"formula, and pass trend={factor.name!r} to give each level its own mean."
        )
    if not terms:
        raise FormulaError("gp() needs a numeric input on the right side, as in 'y ~ x'.")
    assert recipe.parsed.second is not None
    if not recipe.parsed.second.intercept:
        raise FormulaError(
            "gp()'s formula lists the inputs, and the intercept belongs to the trend. Take 0 or -1 "
            "out of the formula, and pass trend='0'."
        )
    offsets = [recipe.shapes[place].name for place in recipe.parsed.second.offsets]
    return Inputs(Layout(terms), tuple(recipe.slots[name][0] for name in offsets))


def read_hyperparameters(options: Mapping[str, Any], names: Sequence[str]) -> Hyperparameters:
    name = options["kernel"]
    check_choice("kernel", name, KERNELS)
    if name != "periodic" and options["period"] is not None:
        raise GlmkitError(
            f"The {name!r} kernel has no period. Pass kernel='periodic', or no period."
        )
    lengths = _by_input("length_scale", options["length_scale"], names)
    periods = _by_input("period", options["period"], names) if name == "periodic" else np.empty(0)
    sigma = options["sigma"]
    return Hyperparameters(
        Kernel(name, lengths, periods),
        _positive("amplitude", options["amplitude"]),
        0.0 if isinstance(sigma, numbers.Real) and sigma == 0 else _positive("sigma", sigma),
    )


def inherited(options: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """The options for a refit. Lists go by name, so that they can't slip to other inputs."""
    return dict(options) | {
        what: ByInput(zip(names, _by_input(what, options[what], names).tolist(), strict=True))
        for what in ("length_scale", "period")
        if pd.api.types.is_list_like(options[what])
    }


def _by_input(what: str, given: Any, names: Sequence[str]) -> Floats:
    if isinstance(given, ByInput):
        return np.array([given.get(name, math.nan) for name in names])
    if isinstance(given, Mapping | pd.Series):
        for name in dict(given):
            check_choice(f"{what}: input", name, names)
        given = [given.get(name) for name in names]
    values = list(given) if pd.api.types.is_list_like(given) else [given] * len(names)
    if len(values) != len(names):
        raise GlmkitError(
            f"{what} has {len(values)} values, but the inputs are {listing(names, 10)}. Give one "
            "number, one for each input, or a dict by name."
        )
    return np.array([_positive(what, value) for value in values])


def _positive(what: str, value: object) -> float:
    if value is None:
        return math.nan
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and 0 < float(value) < np.inf
    ):
        return float(value)
    raise GlmkitError(
        f"{what} must be a positive number, not {shorten(repr(value))}. Omit it to estimate it."
    )
