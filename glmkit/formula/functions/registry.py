"""The functions and constants that every formula knows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from glmkit.data.columns import (
    Column,
    Factor,
    Matrix,
    Numbers,
    Times,
    as_column,
    as_numbers,
    label,
    logical,
    missing_in,
)
from glmkit.data.dtypes import as_factor, to_column
from glmkit.errors import FormulaError
from glmkit.formula.functions import factors, splines, transforms
from glmkit.formula.functions.aggregates import AGGREGATES
from glmkit.formula.functions.contrasts import CONTRASTS
from glmkit.formula.functions.operators import elementwise, if_else
from glmkit.formula.functions.shifts import SHIFTS


@dataclass(frozen=True)
class Builtin:
    """A function, and how the interpreter has to call it.

    Attributes:
        function: What does the work.
        kind: "rowwise" takes columns. "aggregate" and "transform" take a `Population`, and return
            a constant or a function of rows, which is kept for new data. "codes" and "cells"
            depend on factors' levels, and "lag" on the rows' order. "reorder" only moves levels
            about, so new data, which may lack some, skips it.
    """

    function: Callable[..., Any]
    kind: Literal["rowwise", "aggregate", "transform", "codes", "cells", "lag", "reorder"] = (
        "rowwise"
    )


def _fourier(t: Any, period: Any, order: int = 1) -> Matrix:
    length, order = as_numbers(period), transforms.check_width("order", order)
    if np.ndim(length) or not 0 < length < np.inf:
        raise FormulaError("the period must be one positive number.")
    transforms.check_width("2 * order", 2 * order)
    # Reducing first keeps the angles exact however late the times are.
    turns = as_numbers(as_column(t)) % length / length

    def waves(k: int) -> tuple[Any, Any]:
        half_turns = 2 * k * turns
        # Rounding noise in place of a zero would pass for a real column at half the period.
        is_zero = np.abs(half_turns - np.round(half_turns)) < 1e-13 * k
        return np.where(is_zero, 0.0, np.sin(np.pi * half_turns)), np.cos(np.pi * half_turns)

    orders = range(1, order + 1)
    labels = [f"{name}{k}" for k in orders for name in ("sin", "cos")]
    columns = (wave for k in orders for wave in waves(k))
    return transforms.matrix_of(columns, len(labels), len(turns), labels)


def _as_numeric(x: Any) -> Any:
    if isinstance(x, Factor) and x.kind == "text":
        parsed = pd.to_numeric(pd.Series(x.levels, dtype=object), errors="coerce")
        return Numbers(x.lookup(parsed.to_numpy(dtype=float), np.nan))
    return elementwise(np.positive, x)


def _as_text(x: Any) -> Column:
    factor = as_factor(as_column(x))
    return to_column(replace(factor, levels=tuple(map(label, factor.levels))).objects(), "")


def _as_date(x: Any, format: str | None = None, origin: Any = None) -> Any:
    """R's `as.Date()`: of text, of a number of days since `origin`, or of a time."""
    if isinstance(x, list):
        return [_as_date(item, format, origin) for item in x]
    if isinstance(x, Times) and x.are_dates:
        return Times(x.values.dt.tz_localize(None).dt.floor("D"))
    if isinstance(x, Numbers):
        if origin is None:
            raise FormulaError(
                "numbers need the day that they count from: origin='1970-01-01' for R's dates, "
                "or origin='1899-12-30' for Excel's."
            )
        seconds = (np.floor(x.values) * 86_400).astype("m8[s]")
        return Times(pd.Series(np.datetime64(origin, "s") + seconds))
    texts = [x] if isinstance(x, str) else [*map(label, as_factor(as_column(x)).levels)]
    written = pd.Series(texts, dtype=object)
    if format is None:  # The year must come first: 01/02/2024 could be either of two days.
        dashed = written.str.replace("/", "-")
        written = dashed.str.extract(r"^\s*(\d{4}-\d\d?-\d\d?)")[0]
    dates = pd.to_datetime(written, format=format or "%Y-%m-%d", errors="coerce").dt.floor("D")
    if texts and dates.isna().all():
        raise FormulaError(
            f"{texts[0]!r} is not a date of the form {format or '%Y-%m-%d'}. Say how it is "
            "written, as in format='%d/%m/%Y'."
        )
    if isinstance(x, str):
        return dates[0]
    return Times(pd.Series(dates.array.take(as_factor(x).codes, allow_fill=True)))


def _unclass(x: Any) -> Any:
    """A factor's level numbers, or a date's days. As in R, text stays text."""
    return x if isinstance(x, Factor | Matrix) else _as_numeric(x)


def _is_na(x: Any) -> Factor:
    missing = missing_in(as_column(x))
    return logical(missing, np.zeros_like(missing))


def _combine(*items: Any) -> list[Any]:
    if any(isinstance(item, Column) for item in items):
        raise FormulaError("c() lists constants. For a factor write C(), and for counts cbind().")
    return [v for item in items for v in (item if pd.api.types.is_list_like(item) else [item])]


def _sequence(*ends: float, **named: float) -> list[float]:
    """R's `seq(from, to, by)`, or with `length.out` in place of `by`."""
    given = dict(zip(("from", "to", "by"), ends, strict=False)) | named
    if len(given) < len(ends) + len(named) or set(given) - {"by", "length_out"} != {"from", "to"}:
        raise FormulaError("write seq(from, to, by) or seq(from, to, length.out=n).")
    start, stop = float(given["from"]), float(given["to"])
    if "length_out" in given:
        if "by" in given:
            raise FormulaError("give seq() by or length.out, not both.")
        count = transforms.check_width("length.out", given["length_out"])
        return list(np.linspace(start, stop, count).tolist())
    step = float(given.get("by", math.copysign(1, stop - start)))
    count = transforms.check_width("length.out", math.floor((stop - start) / step + 1e-10) + 1)
    within = min if step > 0 else max  # Rounding must not carry the last one past the end.
    return [within(start + k * step, stop) for k in range(count)]


def _cbind(*columns: Any, **named: Any) -> Matrix:
    values = [*columns, *named.values()]
    if not any(isinstance(value, Column) for value in values):
        raise FormulaError("cbind() needs columns of the data.")
    parts = [v.columns if isinstance(v, Matrix) else [as_numbers(v)] for v in values]
    arrays = np.broadcast_arrays(*[array for part in parts for array in part])
    return Matrix(tuple(map(np.ascontiguousarray, arrays)))


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return elementwise(np.log, x)
    return elementwise(lambda value, b: np.log(value) / np.log(b), x, base)


def _round(x: Any, digits: int = 0) -> Any:
    return elementwise(lambda value: np.round(value, int(digits)), x)


def _extreme(function: Any, *values: Any, na_rm: bool = False) -> Any:
    if not na_rm:
        return elementwise(lambda *arrays: functools.reduce(function, arrays), *values)
    skipping = np.fmin if function is np.minimum else np.fmax
    return Numbers(functools.reduce(skipping, map(as_numbers, values)))


_UFUNCS = {
    **{name: name for name in ("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: name for name in ("floor", "ceil", "trunc", "sign")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ceiling": "ceil",
}


def _one_argument(function: Any) -> Callable[[Any], Any]:
    return lambda x: elementwise(function, x)


_ROWWISE: dict[str, Callable[..., Any]] = {
    **{name: _one_argument(getattr(np, ufunc)) for name, ufunc in _UFUNCS.items()},
    "qlogis": _one_argument(special.logit),
    "plogis": _one_argument(special.expit),
    "qnorm": _one_argument(special.ndtri),
    "pnorm": _one_argument(special.ndtr),
    **CONTRASTS,
    "I": lambda x: x,
    "offset": lambda x: x,
    "C": factors.coded,
    "factor": factors.declared,
    "as.factor": lambda x: factors.declared(x),
    "ordered": functools.partial(factors.declared, ordered=True),
    "as.ordered": lambda x: factors.declared(x, ordered=True),
    "cut": factors.cut,
    "as.character": _as_text,
    "as.Date": _as_date,
    "paste": factors.paste,
    "paste0": lambda *parts: factors.paste(*parts, sep=""),
    "as.logical": lambda x: elementwise(np.not_equal, x, 0),
    "is.na": _is_na,
    "c": _combine,
    "seq": _sequence,
    "cbind": _cbind,
    "ifelse": if_else,
    "log": _log,
    "round": _round,
    "pmin": functools.partial(_extreme, np.minimum),
    "pmax": functools.partial(_extreme, np.maximum),
    "fourier": _fourier,
}
_TRANSFORMS: dict[str, Callable[..., Any]] = {
    "center": transforms.center,
    "scale": transforms.scale,
    "standardize": transforms.standardize,
    "poly": transforms.poly,
    "polym": transforms.poly,
    "bs": splines.bs,
    "ns": splines.ns,
}

FUNCTIONS = {
    **{name: Builtin(function) for name, function in _ROWWISE.items()},
    **{name: Builtin(function, "transform") for name, function in _TRANSFORMS.items()},
    **{name: Builtin(function, "aggregate") for name, function in AGGREGATES.items()},
    "as.numeric": Builtin(_as_numeric, "codes"),
    "as.double": Builtin(_as_numeric, "codes"),
    "as.integer": Builtin(lambda x: elementwise(np.trunc, _as_numeric(x)), "codes"),
    "unclass": Builtin(_unclass, "codes"),
    "interaction": Builtin(factors.interaction, "cells"),
    **{name: Builtin(function, "lag") for name, function in SHIFTS.items()},
    "relevel": Builtin(factors.relevel, "reorder"),
}
DATE_CUT = Builtin(factors.date_cut)
EQUAL_CUT = Builtin(factors.equal_cut, "transform")
MODULES = {"np": np, "numpy": np, "pd": pd, "pandas": pd}
CONSTANTS = {
    "TRUE": True,
    "True": True,
    "T": True,
    "FALSE": False,
    "False": False,
    "F": False,
    "None": None,
    "NULL": None,
    "NA": math.nan,
    "Inf": math.inf,
    "pi": math.pi,
}
# NumPy's functions that ours stand in for, as they mishandle missing values or ignore `freq`.
_EQUIVALENTS = {
    np.where: FUNCTIONS["ifelse"],
    np.isnan: FUNCTIONS["is.na"],
    pd.isna: FUNCTIONS["is.na"],
    np.mean: FUNCTIONS["mean"],
    np.median: FUNCTIONS["median"],
    np.quantile: FUNCTIONS["quantile"],
    np.min: FUNCTIONS["min"],
    np.max: FUNCTIONS["max"],
    np.sum: FUNCTIONS["sum"],
    np.std: Builtin(functools.partial(AGGREGATES["sd"], ddof=0), "aggregate"),
    np.var: Builtin(functools.partial(AGGREGATES["var"], ddof=0), "aggregate"),
}


def equivalent(function: Any, arguments: list[Any]) -> Any:
    """Our version of a NumPy or pandas function for these arguments, or else the function."""
    if not any(isinstance(argument, Column) for argument in arguments):
        return function
    ours = next((builtin for theirs, builtin in _EQUIVALENTS.items() if theirs is function), None)
    if ours and ours.kind == "rowwise":
        return ours
    # An aggregate's other arguments mean something else to NumPy, but for a quantile's.
    count = 2 if function is np.quantile else 1
    if ours and isinstance(arguments[0], Numbers) and len(arguments) == count:
        return ours
    is_ufunc = isinstance(function, np.ufunc) and not function.signature and function.nout == 1
    if function is np.fmax or function is np.fmin:  # These fill gaps, which ours would keep.
        return function
    if is_ufunc and len(arguments) == function.nin and not isinstance(arguments[0], Matrix):
        return Builtin(functools.partial(elementwise, function))
    return function
