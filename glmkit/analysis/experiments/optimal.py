"""`gk.optimal_design()`: the runs that estimate a model best."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.analysis.experiments.exchange import search
from glmkit.analysis.experiments.runs import Runs, as_frame
from glmkit.errors import (
    DataError,
    FitError,
    FormulaError,
    check_choice,
    check_count,
    counted,
    listing,
    shorten,
)
from glmkit.families.response_model import resolve
from glmkit.formula.parsing.formulaic_objects import is_formula
from glmkit.solvers.triangle import upper_factor

_MOST_CANDIDATES = 2**20


def optimal_design(
    formula: Any,
    candidates: Any,
    n: int,
    *,
    criterion: str = "D",
    family: Any = "gaussian",
    link: Any = None,
    coef: Any = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Choose the runs of an experiment, by an exchange search from several starts.

    Args:
        formula: A right side, such as "~ x + I(x^2)".
        candidates: A frame of the possible settings, or a dict of each column's values to cross.
        n: The number of runs. A setting may be chosen more than once.
        criterion: What to minimise: "D", the volume of the coefficients' confidence region; "A",
            their mean variance; or "I", the mean variance of a prediction at the candidates.
        family: As for `glm`.
        link: As for `glm`.
        coef: For a GLM, a guess at the coefficients: a list, or a dict by name.
        seed: Seeds the starts.

    Returns:
        `n` rows of the candidates, in their order. Randomise the order before you run them.

    Examples:
        >>> import glmkit as gk
        >>> gk.optimal_design("~ x + I(x^2)", {"x": range(11)}, 6)["x"].tolist()
        [0, 0, 5, 5, 10, 10]
    """
    if is_formula(candidates) and not is_formula(formula):
        formula, candidates = candidates, formula
    criterion = criterion.upper() if isinstance(criterion, str) else criterion
    check_choice("criterion", criterion, ("D", "A", "I"))
    n, generator = check_count("n", n), np.random.default_rng(check_count("seed", seed, least=0))
    frame = _crossed(candidates) if isinstance(candidates, Mapping) else candidates
    frame = as_frame("candidates", frame)
    with progress.task("optimal_design"):
        runs = Runs.of("candidates", formula, frame, resolve(family, link), coef)
        recipe = runs.data.recipe
        for expression in filter(recipe.reads_other_rows, recipe.expressions):
            raise FormulaError(
                f"{shorten(expression.text)} reads other rows, so it would change once the runs "
                "are chosen. Make it a column of the candidates."
            )
        coordinates, width = runs.coordinates, runs.design.width
        if n < width:
            raise FitError(
                f"{counted(n, 'run')} can't estimate {width} coefficients: none would be left for "
                f"{listing(coordinates.terms_of(range(n, width)))}. Ask for n={width} or more, "
                "or drop terms."
            )
        # In this basis the candidates' columns are orthonormal, so their units don't matter.
        root, targets = coordinates.whitening, None
        if criterion == "A":
            targets = coordinates.report(root)
        elif criterion == "I":
            targets = upper_factor(runs.mean_gradients(runs.block) @ root)
        chosen = np.sort(search(runs.weighted @ root, n, targets, generator))
    used = runs.data.positions
    return frame.iloc[chosen if used is None else used[chosen]].reset_index(drop=True)


def _crossed(values: Mapping[Any, Any]) -> pd.DataFrame:
    """Every combination, the last column varying fastest."""
    columns = {}
    for name, given in values.items():
        given = sorted(given) if isinstance(given, set | frozenset) else given
        if np.ndim(given) > 1 or not len(own := pd.Series(given).drop_duplicates()):
            raise DataError(f"candidates needs a list of one or more values for {name!r}.")
        columns[name] = own.array
    shape = [len(own) for own in columns.values()]
    if not shape:
        raise DataError("candidates is empty. Give each column's values, as in {'x': [0, 1, 2]}.")
    if (count := math.prod(shape)) > _MOST_CANDIDATES:
        raise DataError(
            f"{listing(columns)} have {count:,} combinations, and at most {_MOST_CANDIDATES:,} "
            "are crossed. Give fewer values, or a frame with a random sample of the combinations. "
            "To give rows and not values to cross, pass a frame."
        )
    places = np.unravel_index(np.arange(count), shape)
    return pd.DataFrame({k: v.take(at) for (k, v), at in zip(columns.items(), places, strict=True)})
