"""`gk.impute()`: several completed copies of a frame."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.arrays import Integers
from glmkit.data.libraries import is_lazy
from glmkit.data.missing import no_rows
from glmkit.data.snapshot import Frame
from glmkit.errors import DataError, FormulaError, check_count, shorten
from glmkit.families.response_model import NORMAL_IDENTITY, ResponseModel, resolve
from glmkit.formula import ModelData
from glmkit.formula.parsing.formula import parse_formula
from glmkit.models.impute.chain import Chain
from glmkit.models.impute.columns import (
    Sources,
    completed,
    random_sources,
    read_columns,
)
from glmkit.models.impute.outcome import Outcome
from glmkit.models.impute.warnings import warn_of_blur, warn_of_little_to_learn
from glmkit.prepare import prepare

IN_MEMORY = "Imputation needs all rows in memory. Call .compute() on the frame, or on a sample."
_MOST_EFFECTS = 2_000

# From a frame without gaps, the model's rows and the distribution of its response.
Analysis = Callable[[pd.DataFrame], tuple[ModelData, ResponseModel]]


def impute(data: Any, m: int = 20, *, formula: Any = None, seed: int = 0) -> list[pd.DataFrame]:
    """Fill in missing values at random, `m` times over, by chained equations.

    A number is copied from a row with a like predicted mean. It gets a new value only if the
    other columns determine it so closely that no observed one would do. A factor's level is drawn
    from a multinomial logit. Fit the same model to each frame, and give the fits to `pool`.

    Args:
        data: A frame of any kind in memory. It isn't changed. Every column helps to predict the
            others, except for labels such as IDs.
        m: How many completed frames to make.
        formula: The model that will be fitted. The imputations then agree with its transforms and
            interactions, which they otherwise weaken. A response of classes, of 0 and 1 or of
            `cbind()` is taken as logistic or multinomial, and other numbers as normal, or as
            quasi-Poisson or gamma with a log link if that fits clearly better.
        seed: Seeds the draws.

    Returns:
        pandas frames with the data's index, columns and types.
    """
    m = check_count("m", m)
    if is_lazy(data):
        raise DataError(IN_MEMORY)

    def analysis(filled: pd.DataFrame) -> tuple[ModelData, ResponseModel]:
        try:
            rows = _model_rows(formula, filled)
        except DataError as error:
            _model_rows(formula, table)  # Raises if the fault is in the data as given.
            raise DataError(
                "Values copied from other rows don't suit the formula, as when successes exceed "
                "their trials. Impute a column that has no such limit, such as the failures, or "
                f"fit with missing='impute'. With the gaps filled: {error}"
            ) from None
        is_binary = np.isin(rows.rows.whole("impute()").y, (0, 1)).all()
        is_logistic = is_binary or rows.recipe.response.kind in ("counts", "classes")
        return rows, resolve("binomial") if is_logistic else NORMAL_IDENTITY

    frame = Frame.of(data)
    table = data if isinstance(data, pd.DataFrame) else frame.to_pandas(None)
    given = None if formula is None else analysis
    with progress.task("impute"):
        return list(
            imputations(table, frame.names, m, given, seed, np.arange(frame.size), is_guessed=True)
        )


def _model_rows(formula: Any, filled: pd.DataFrame) -> ModelData:
    """The rows of a formula that may be meant for any of the fitting functions."""
    try:
        rows = prepare(formula, filled, second_part="terms")
    except DataError as error:  # It may be a response of many classes.
        try:
            rows = prepare(formula, filled, second_part="terms", as_classes=True)
        except FormulaError:
            raise error from None
    if _has_absorbed_factors(rows):
        return prepare(formula, filled, second_part="factors", as_classes=rows.request.as_classes)
    return rows


def _has_absorbed_factors(rows: ModelData) -> bool:
    """Whether what follows a bar can be labels of groups, and not the terms of a zero part."""
    recipe, numbers = rows.recipe, rows.rows.whole("impute()").numbers
    second = recipe.parsed.second
    if second is None or second.offsets or not second.terms:
        return False
    # Read in this way, a dot leaves out what follows the bar.
    parsed = parse_formula(rows.request.text, rows.request.frame.names, "factors")
    if any(variable.text in second.names for variable in parsed.variables):
        return False
    places = {place for term in second.terms for place in term}
    names = [recipe.parsed.variables[place].text for place in places]
    slots = [recipe.slots[name] for name in names if recipe.variables[name].levels is None]
    return all(len(own) == 1 and not np.any(numbers[own[0]] % 1) for own in slots)


def imputations(
    data: pd.DataFrame,
    names: Collection[str],
    m: int,
    analysis: Analysis | None,
    seed: int,
    rows: Integers,
    is_guessed: bool = False,
) -> Iterator[pd.DataFrame]:
    """Copies in which these columns are completed from each other, among these rows.

    With `is_guessed`, nobody chose the distribution that `analysis` gives.
    """
    if not len(data):
        raise no_rows()
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    columns, outcome = read_columns(Frame.of(data.iloc[rows]), names), None

    def filled(sources: Sources) -> pd.DataFrame:
        return completed(data, columns, sources, rows)

    if analysis is not None:
        outcome = Outcome(*analysis(filled(sources := random_sources(columns, rng))), columns, rows)
        _check_outcome(outcome)
        with np.errstate(all="ignore"):
            if len(outcome.rows) < len(rows):  # Random values may not suit log(end - start).
                sources = Chain(columns, None, rng).run()
                other = Outcome(*analysis(filled(sources)), columns, rows)
                outcome = max(outcome, other, key=lambda it: len(it.rows))
            if is_guessed and outcome.model is NORMAL_IDENTITY:
                outcome = outcome.best_suited(sources, rng)
    warn_of_little_to_learn(columns, outcome)
    blurs = []
    for number in range(m):
        progress.stage(f"imputation {number + 1} of {m}")
        with np.errstate(all="ignore"):  # A candidate may lie where the formula is undefined.
            sources = (chain := Chain(columns, outcome, rng)).run()
        blurs.append(chain.blur)
        yield filled(sources)
    warn_of_blur(blurs)


def _check_absorbed(data: ModelData) -> None:
    """Imputation writes out a column for each absorbed effect."""
    recipe, width = data.recipe, 0
    assert recipe.parsed.second is not None
    for term in recipe.parsed.second.terms:
        width += math.prod(len(recipe.variables[recipe.shapes[j].name].levels or ()) for j in term)
    if width > _MOST_EFFECTS:
        raise DataError(
            f"Imputation can take at most {_MOST_EFFECTS:,} absorbed effects, and "
            f"{shorten(recipe.parsed.second.text)} has {width:,}. Drop the incomplete rows, or "
            "impute batches of whole groups with gk.impute() and join their frames."
        )


def _check_outcome(outcome: Outcome) -> None:
    recipe = outcome.data.recipe
    if recipe.parsed.second and outcome.data.request.second_part == "factors":
        _check_absorbed(outcome.data)
    incomplete = {name for name, column in outcome.columns.items() if len(column.gaps)}
    for expression in [recipe.parsed.response, *recipe.expressions]:
        if recipe.reads_other_rows(expression) and incomplete.intersection(expression.columns):
            raise DataError(
                f"{shorten(expression.text)} reads other rows, and imputation takes the rows as "
                "independent. Make it a column of the data first."
            )
    if outcome.n_classes and any(outcome.columns[name].is_label for name in outcome.response):
        raise DataError(
            f"The response {shorten(recipe.response.name)} has {outcome.n_classes:,} classes, too "
            "many to model. Merge some, or call gk.impute(data) without a formula."
        )
    if not len(outcome.answered):
        raise DataError(
            f"There is no observed {shorten(recipe.response.name)} to model. "
            "Call gk.impute(data) without a formula."
        )
