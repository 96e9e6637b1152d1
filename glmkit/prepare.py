"""From a formula and data to a model's rows. The one place that chooses memory or Dask."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from glmkit.dask.model_data import PartitionedData, partitioned_data
from glmkit.dask.partitions import no_rows_of
from glmkit.data.libraries import is_lazy
from glmkit.data.snapshot import Frame
from glmkit.errors import DataError, check_choice
from glmkit.formula.chosen_contrasts import check_contrasts, read_contrasts
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.model_data import ModelData, data_in_memory
from glmkit.formula.parsing.formula import SecondPartAs, fill_dots, parse_formula
from glmkit.formula.parsing.formulaic_objects import formula_text, is_formula
from glmkit.formula.parsing.syntax import Node
from glmkit.formula.request import Given, Request

_ARGUMENTS = ("weights", "freq", "offset", "subset")
DATA_OPTIONS = ("data", *_ARGUMENTS, "contrasts", "missing")


def prepare(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
    second_part: SecondPartAs | None = None,
    as_classes: bool = False,
) -> ModelData:
    """Check a formula against data, and make the model's rows. Warnings are returned, not given.

    Args:
        formula: Text, or a `formulaic.Formula`. It may change places with `data`.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        weights: Precision weights: a column's name, an array, or a Series aligned by index.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the linear predictor, given in the same ways.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" to leave out incomplete rows, or "raise".
        second_part: Allows `y ~ x | z`. "terms" reads what follows the bar like any right side.
            "factors" reads each variable `v` there as `factor(v)`, for the sake of its codes.
        as_classes: Read the response as two or more classes. `Block.y` then holds their codes.
    """
    if is_formula(data) and not is_formula(formula):
        formula, data = data, formula
    text, frame = formula_text(formula), frame_of(data)
    given = {"weights": weights, "freq": freq, "offset": offset, "subset": subset}
    parsed = parse_formula(text, frame.names, second_part)
    request = Request.of(text, parsed, frame, given, missing, second_part)
    if as_classes or contrasts is not None:
        request = replace(request, as_classes=as_classes, contrasts=read_contrasts(contrasts))
    model = _model_data(request, data, {})
    check_contrasts(model.request.contrasts, model.recipe)
    return model


def revise(
    model: ModelData, /, formula: Any = None, *, same_rows: bool = False, **changes: Any
) -> ModelData:
    """The data of a changed model.

    Args:
        model: The data of the present model.
        formula: A new formula, where `.` stands for that side of the present one.
        same_rows: Keep exactly the present rows. Otherwise those come back that were dropped
            for a variable which is no longer used.
        **changes: New values for any of `DATA_OPTIONS`.
    """
    old = model.request
    for option in changes:
        check_choice("option", option, DATA_OPTIONS)
    if "data" in changes:
        data, frame = changes["data"], frame_of(changes["data"])
    elif isinstance(model, PartitionedData):
        data, frame = model.origin.frame, frame_of(model.origin.frame)
    else:
        data, frame = None, old.frame
    text, repeats = old.text, old.second_part == "terms"
    if formula is not None:
        text = fill_dots(formula_text(formula), old.formula, second_repeats=repeats)
    parsed = parse_formula(text, frame.names, old.second_part)
    if formula is not None:
        text = str(parsed)
        # Read again, as the tidy text may mention the variables in another order.
        parsed = replace(
            parse_formula(text, frame.names, old.second_part), warnings=parsed.warnings
        )
    given = {what: changes.get(what, old.arguments.get(what)) for what in _ARGUMENTS}
    if "data" in changes and not same_rows:
        for what in [name for name in old.arguments if name not in changes]:
            if is_left_behind(old.arguments[what], old.frame, data):
                raise DataError(
                    f"The fit's {what} was given by position, so it can't be matched to other "
                    f"rows. Pass {what}= again with the new data, or None for none."
                )
    missing = changes.get("missing", old.missing)
    request = Request.of(text, parsed, frame, given, missing, old.second_part)
    request = replace(request, as_classes=old.as_classes)
    request = replace(request, contrasts=read_contrasts(changes.get("contrasts", old.contrasts)))
    if same_rows:
        revised = model.on_same_rows(request, data)
    else:
        revised = _model_data(request, data, model.recipe.states)
    if "contrasts" in changes:  # Those carried over may name a factor that has left the formula.
        check_contrasts(request.contrasts, revised.recipe)
    return revised


def is_left_behind(argument: Any, old: Frame, data: Any) -> bool:
    """Whether values that came beside the old rows have no labels to find them in new data by."""
    if not isinstance(argument, Given) or argument.lazy is not None or not argument.values.ndim:
        return False
    if argument.index is not None and isinstance(data, pd.DataFrame):
        return False
    return not frame_of(data).has_rows_of(old)


def frame_of(data: Any) -> Frame:
    """The data by column name. A Dask frame's has no rows."""
    return Frame.of(no_rows_of(data) if is_lazy(data) else data)


def _model_data(request: Request, data: Any, inherited: dict[Node, LearntState]) -> ModelData:
    if is_lazy(data):
        return partitioned_data(request, data, inherited)
    return data_in_memory(request, inherited)
