"""The functions of a formula that make factors."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.data.columns import (
    DATE_TYPES,
    Column,
    Factor,
    Numbers,
    Times,
    are_all,
    as_column,
    as_numbers,
    blanked,
    in_days,
    label,
    positions_in,
)
from glmkit.data.dtypes import as_factor, to_column
from glmkit.errors import DataError, FormulaError, check_choice, check_count, listing
from glmkit.formula.functions.aggregates import Population
from glmkit.formula.functions.contrasts import CONTRASTS, TREATMENT, as_contrast
from glmkit.formula.functions.transforms import check_width

_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}


def declared(x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False) -> Factor:
    factor = as_factor(as_column(x))
    if levels is not None:
        levels = tuple(pd.Index(list(levels), tupleize_cols=False).tolist())
        if len(set(levels)) < len(levels):
            raise FormulaError(f"the levels {listing(levels)} repeat. Give each once.")
        factor = factor.under(levels)
    if labels is not None:
        if len(labels) != len(factor.levels):
            raise FormulaError(f"there are {len(factor.levels)} levels. Give a label for each.")
        distinct = tuple(dict.fromkeys(labels))
        factor = factor.recoded(positions_in(distinct, labels), distinct)
    return replace(factor, kind="declared", ordered=ordered or factor.ordered)


def coded(
    x: Any, contr: Any = None, how_many: int | None = None, *, levels: Any = None, **options: Any
) -> Factor:
    """`C()`. statsmodels calls the second argument `contrast`, and formulaic `contrasts`."""
    for spelling in ("contrast", "contrasts"):
        contr = options.pop(spelling, contr)
    factor = declared(x, levels)
    if options:
        if set(options) != {"base"} or not (contr is None or callable(contr)):
            raise FormulaError(f"C() has no option {listing(options)} here.")
        contr = (contr or CONTRASTS["contr.treatment"])(**options)
    contrast = factor.contrast if contr is None else as_contrast(contr)
    if how_many is not None:
        # Cut short, another coding is another model, so this one has to be R's default.
        usual = CONTRASTS["Poly"]() if factor.ordered else TREATMENT
        contrast = replace(contrast or usual, width=check_count("how.many", how_many))
    return replace(factor, contrast=contrast)


def relevel(x: Any, ref: Any) -> Factor:
    factor = declared(x)
    first = positions_in(factor.levels, [ref])[0]
    if type(ref) is int and 1 <= ref <= len(factor.levels):
        if first not in (-1, ref - 1):
            raise FormulaError(
                f"ref={ref} could be the level {ref} or, as in R, level number {ref}, which is "
                f"{factor.levels[ref - 1]!r}. Put the level in quotes, as in ref='{ref}'."
            )
        first = ref - 1
    if first < 0:
        raise DataError(f"{ref!r} is not a level. Choose from {listing(factor.levels, 10)}.")
    levels = (factor.levels[first], *factor.levels[:first], *factor.levels[first + 1 :])
    return factor.under(levels)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool | None = None,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Column:
    """The interval that each value lies in, or missing if it lies in none."""
    values = as_numbers(as_column(x))
    if isinstance(breaks, Column) or np.size(breaks) < 2:
        raise FormulaError(
            "breaks must be a number of intervals, or the cut points with both ends, as in "
            "c(0, 10, Inf)."
        )
    # As in R, a period of dates holds its first day, and is named by it.
    are_dates = are_all(breaks, DATE_TYPES)
    right = not are_dates if right is None else right
    if are_dates and labels is None:
        labels = [*map(label, sorted(map(pd.Timestamp, breaks))[:-1])]
    edges = np.sort(np.asarray(in_days(breaks), dtype=float).ravel())
    if not (edges[1:] > edges[:-1]).all():
        raise FormulaError(
            f"the breaks {listing(edges, 10)} repeat or are missing. Give each once."
        )
    count = len(edges) - 1
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else count - 1
    codes[codes >= count] = -1
    if labels is False:
        return Numbers(np.where(codes < 0, np.nan, codes + 1.0))
    if labels is None:
        labels = _intervals(edges, right, include_lowest, check_count("dig.lab", dig_lab))
    elif not pd.api.types.is_list_like(labels) or len(labels) != count:
        raise FormulaError(f"these breaks make {count} intervals. Give a label for each.")
    numbered = Factor(codes, tuple(range(count)), "declared", ordered_result)
    return declared(numbered, range(count), list(labels))


def equal_cut(x: Population, breaks: Any, *more: Any, **options: Any) -> Callable[[Floats], Column]:
    """`cut()` into equal intervals. As in R, the ends move out by a thousandth of the range."""
    low, high = x.extremes()
    if low == high:
        raise DataError("the values are all the same, so they can't be cut. Remove the term.")
    edges = np.linspace(low, high, check_width("breaks", breaks, least=2) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return functools.partial(cut_values, (edges, *more), options)


def date_cut(x: Any, breaks: str, *, start_on_monday: bool = True) -> Factor:
    """`cut()` by the calendar. As in R, a period is named by its first day.

    The result is text, which has no level numbers: R's count the empty periods, and no partition
    of the data knows those.
    """
    unit = breaks.removesuffix("s")
    if not (isinstance(x, Times) and x.are_dates) or unit not in _PERIODS:
        raise FormulaError(
            f"breaks in quotes is one of {listing(_PERIODS, 5)}, and needs a column of dates, "
            "such as as.Date(x). Otherwise give the cut points, or the number of intervals."
        )
    frequency = "W-SAT" if unit == "week" and not start_on_monday else _PERIODS[unit]
    own = pd.PeriodIndex(x.values.dt.tz_localize(None), freq=frequency)
    codes, periods = own.factorize(sort=True)
    return Factor(codes, tuple(periods.asfreq("D", "start").astype(str)), "text")


def cut_values(arguments: tuple[Any, ...], options: dict[str, Any], values: Floats) -> Column:
    return cut(Numbers(values), *arguments, **options)


def _intervals(edges: Any, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Names such as (0,10], with as many digits as tell the edges apart."""
    for precision in range(digits, max(digits, 17) + 1):
        texts = [f"{edge + 0.0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    opening, closing = "(]" if right else "[)"
    names = [f"{opening}{low},{high}{closing}" for low, high in itertools.pairwise(texts)]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def paste(*parts: Any, sep: str = " ") -> Any:
    """Each row's values joined as text, or missing if any of them is."""

    def text(value: Any) -> str:
        return str(value).upper() if isinstance(value, bool) else label(value)

    factors = {i: as_factor(part) for i, part in enumerate(parts) if isinstance(part, Column)}
    if not all(i in factors or pd.api.types.is_scalar(part) for i, part in enumerate(parts)):
        raise FormulaError("paste() joins columns and single values.")
    if not factors:
        return sep.join(map(text, parts))
    stacked = np.column_stack([factor.codes for factor in factors.values()])
    cells, codes = np.unique(stacked, axis=0, return_inverse=True)
    joined = np.full(len(cells), None)
    for row in np.flatnonzero(cells.min(axis=1) >= 0):
        own = {i: factors[i].levels[code] for i, code in zip(factors, cells[row], strict=True)}
        joined[row] = sep.join([text(own.get(i, part)) for i, part in enumerate(parts)])
    distinct = as_factor(to_column(joined, ""))
    return replace(distinct, codes=distinct.codes[codes.ravel()], kind="text")


def interaction(
    *columns: Any, drop: bool = False, sep: str = ".", lex_order: bool = False
) -> Column:
    """A factor of the combinations. The first column varies fastest, or with `lex_order` slowest.

    A model drops unused levels anyway, so `drop` only has to be true or false.
    """
    check_choice("drop", drop, [True, False])
    factors = [as_factor(as_column(column)) for column in columns]
    order = slice(None, None, 1 if lex_order else -1)
    stacked = np.column_stack([factor.codes for factor in factors[order]])
    cells, codes = np.unique(stacked, axis=0, return_inverse=True)
    names = [[*map(label, factor.levels), "<NA>"] for factor in factors]
    levels = [sep.join([n[c] for n, c in zip(names, cell[order], strict=True)]) for cell in cells]
    if len(set(levels)) < len(levels):
        raise DataError(f"two combinations get the same name, as levels hold {sep!r}. Write a:b.")
    # Partitions hold different combinations, and these keys put them all in one order.
    keys = [
        range(len(factor.levels)) if factor is column and factor.kind != "text" else factor.levels
        for factor, column in zip(factors, columns, strict=True)
    ][order]
    ranks = [
        tuple([(key[c],) if c >= 0 else () for key, c in zip(keys, cell, strict=True)])
        for cell in cells.tolist()
    ]
    combined = Factor(codes.ravel(), tuple(levels), "declared", ranks=tuple(ranks))
    return blanked(combined, np.asarray(stacked.min(axis=1) < 0))
