"""What a fit says about its absorbed effects."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.errors import ConvergenceWarning, FitError, GlmkitWarning, RankWarning, counted, listing
from glmkit.families.response_model import ResponseModel
from glmkit.formula import ModelData, Recipe
from glmkit.inference.contract import Fitted, Report
from glmkit.inference.coordinates import Coordinates
from glmkit.models.absorbed.effects import Counts, Effects
from glmkit.models.absorbed.factors import Factors
from glmkit.models.absorbed.within import Panel, Within

_MOST_ERROR = 1e-5


def absorbs(data: ModelData) -> bool:
    return bool(data.request.absorbed)


def refuse_options(options: dict[str, Any], **usual: Any) -> None:
    """Refuse the options that choose another solver, as absorbing has its own."""
    for name, value in usual.items():
        given = options[name]
        if given is not value and not (isinstance(given, str) and given == value):
            raise FitError(
                f"{name}= can't be used with absorbed effects. Leave it out, or write the factors "
                "before the bar, as in + C(firm)."
            )


def effects_of(
    panel: Panel, within: Within, counts: Counts, coef: Floats, values: Floats
) -> Effects:
    part = panel.data.recipe.parsed.second
    assert part is not None
    projection, constant = within.projection[:, :-1].copy(), float(panel.shifts @ coef)
    # Without what solving it has cached.
    system = replace(within.system)
    return Effects(
        panel.factors, part.names, system, counts, values, projection, constant, within.doubts
    )


def fixed_effects(fitted: Fitted[Any]) -> dict[str, pd.Series]:
    if not isinstance(fitted.absorbed, Effects):
        raise FitError(
            "This fit has no absorbed effects. Put factors after a bar, as in 'y ~ x | firm'."
        )
    return fitted.absorbed.by_factor(fitted.recipe)


def rank_warnings(coordinates: Coordinates) -> list[GlmkitWarning]:
    """`Coordinates.warnings`, with the columns named that the effects alone explain."""
    triangle, found = coordinates.triangle, coordinates.warnings()
    parts = np.abs(triangle.null) * triangle.norms[:, None]
    is_alone = parts.sum(axis=0) <= (1 + 1e-7) * triangle.norms[coordinates.aliased]
    if names := [coordinates.names[column] for column in coordinates.aliased[is_alone]]:
        explained = RankWarning(
            f"{counted(len(names), 'coefficient')} can't be estimated (NaN): {listing(names)}. The "
            "absorbed effects explain such a column, as when it is constant within each level of "
            "a factor. Fitted values are unaffected; drop the term, or don't absorb that factor."
        )
        return [explained, *found[bool(is_alone.all()) :]]
    return found


def with_effects(about: Report, recipe: Recipe, effects: Effects, converged: bool) -> Report:
    """Add a line for each factor, and what is unsure about them."""
    lines = [(f"Absorbed {name}", counted(size, "level")) for name, size in effects.sizes.items()]
    notes, warnings = list(about.notes), list(about.warnings)
    group = effects.factors.each[0].name.partition(":")[0]
    warnings += recipe.shifts_across(group)
    if not effects.counts.is_exact:
        notes.append(
            f"The effects are counted as {effects.rank:,} df, which with more than two factors is "
            "an upper bound. So the residual df are a lower bound, and tests err on the safe side."
        )
    if not converged:
        warnings.append(
            ConvergenceWarning(
                "The solver for the absorbed effects did not converge, so the estimates are not "
                "the optimum. Too few rows connect the factors' levels: merge some, or drop one."
            )
        )
    error, may_have_rival = effects.doubts
    if may_have_rival:
        notes.append(
            "With this family and link the likelihood may have several optima, and a fit with "
            "absorbed effects tries one start. Write the factors as C() to search from more."
        )
    if not error <= _MOST_ERROR:
        digits = int(-math.log10(error)) if error < 1 else 0
        warnings.append(
            RankWarning(
                "Some absorbed levels are linked only by rows of far less weight than their "
                f"others, so their effects keep about {counted(digits, 'digit')}. Fitted values, "
                "predictions and any slope that rests on those rows are as unsure. Drop the "
                "lightest rows or cap the heaviest; in a GLM, a row's weight follows its mean."
            )
        )
    return replace(about, facts=(*about.facts, *lines), notes=notes, warnings=warnings)


def with_separated(
    about: Report, factors: Factors, limits: Floats, n_rows: int, model: ResponseModel
) -> Report:
    """Count the groups that were dropped for their infinite effects, and their rows."""
    pairs = zip(factors.each, factors.split(np.isinf(limits)), strict=True)
    groups = [f"{counted(int(own.sum()), 'group')} of {f.name}" for f, own in pairs if own.any()]
    outcome = "all 0 or all 1" if model.is_proportion else f"all {model.mean_range[0]:g}"
    note = (
        f"Dropped {' and '.join(groups)} ({counted(n_rows, 'row')}) whose outcome is {outcome}. "
        "Their effects are infinite, so they say nothing about the coefficients."
    )
    rows = f"{about.rows}, {n_rows:,} dropped in separated groups"
    return replace(about, rows=rows, notes=(*about.notes, note))
