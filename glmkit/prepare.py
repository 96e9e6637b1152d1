"""From a formula and data to a model's rows. The one place that chooses memory or Dask."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from glmkit.dask.model_data import PartitionedData, partitioned_data
from glmkit.dask.partitions import no_rows_of
from glmkit.data.libraries import is_lazy
from glmkit.data.snapshot import Frame
from glmkit.errors import FormulaError, check_choice
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.model_data import ModelData, data_in_memory
from glmkit.formula.parsing.formula import fill_dots, parse_formula
from glmkit.formula.parsing.syntax import Node
from glmkit.formula.request import Request

_ARGUMENTS = ("weights", "freq", "offset")


def prepare(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    missing: str = "drop",
) -> ModelData:
    """Check a formula against data, and make the model's rows. Warnings are returned, not given.

    Args:
        formula: The formula. It may change places with `data`.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        weights: Precision weights: a column's name, an array, or a Series aligned by index.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the linear predictor, given in the same ways.
        missing: "drop" to leave out incomplete rows, or "raise".
    """
    if isinstance(data, str) and not isinstance(formula, str):
        formula, data = data, formula
    text, frame = _formula_text(formula), _frame_of(data)
    given = {"weights": weights, "freq": freq, "offset": offset}
    request = Request.of(text, parse_formula(text, frame.names), frame, given, missing)
    return _model_data(request, data, {})


def revise(
    model: ModelData, /, formula: Any = None, *, same_rows: bool = False, **changes: Any
) -> ModelData:
    """The data of a changed model.

    Args:
        model: The data of the present model.
        formula: A new formula, where `.` stands for that side of the present one.
        same_rows: Keep exactly the present rows. Otherwise those come back that were dropped
            for a variable which is no longer used.
        **changes: New values for any of `data`, `weights`, `freq`, `offset` and `missing`.
    """
    old = model.request
    for option in changes:
        check_choice("option", option, ["data", *_ARGUMENTS, "missing"])
    if "data" in changes:
        data, frame = changes["data"], _frame_of(changes["data"])
    elif isinstance(model, PartitionedData):
        data, frame = model.origin.frame, _frame_of(model.origin.frame)
    else:
        data, frame = None, old.frame
    if formula is None:
        text, parsed = old.text, parse_formula(old.text, frame.names)
    else:
        parsed = parse_formula(fill_dots(_formula_text(formula), old.formula), frame.names)
        text = str(parsed)
        # Read again, as the tidy text may mention the variables in another order.
        parsed = replace(parse_formula(text, frame.names), warnings=parsed.warnings)
    given = {what: changes.get(what, old.arguments.get(what)) for what in _ARGUMENTS}
    request = Request.of(text, parsed, frame, given, changes.get("missing", old.missing))
    if same_rows:
        return model.on_same_rows(request, data)
    return _model_data(request, data, model.recipe.states)


def _frame_of(data: Any) -> Frame:
    """The data by column name. A Dask frame's has no rows."""
    return Frame.of(no_rows_of(data) if is_lazy(data) else data)


def _formula_text(formula: object) -> str:
    if isinstance(formula, str):
        return formula
    raise FormulaError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")


def _model_data(request: Request, data: Any, inherited: dict[Node, LearntState]) -> ModelData:
    if is_lazy(data):
        return partitioned_data(request, data, inherited)
    return data_in_memory(request, inherited)
