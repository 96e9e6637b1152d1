"""What every format prints: a frame's cells as strings, and the text around them."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmkit.tables.digits import format_column, format_number, format_p
from glmkit.tables.terminal import ELLIPSIS, terminal_text

Pairs = Sequence[tuple[str, str]]

# In these columns NaN is a finding; elsewhere it means that the cell doesn't apply.
_SHOWS_NAN = {"estimate", "fit"}
# pandas fits columns to the terminal when max_columns is 0. Panels have room for more.
_MOST_TERMINAL_COLUMNS = 50
_FIGURE = re.compile(r"[(\[<]?[-+]?\d[\d.,]*(e[-+]\d+)?%?[)\]]?")


@dataclass(frozen=True)
class Column:
    """One printed column. Only `number` cells are known to need no escaping."""

    header: str
    cells: Sequence[str]
    kind: Literal["text", "mixed", "number"] = "text"

    @property
    def right(self) -> bool:
        return self.kind != "text"


@dataclass(frozen=True)
class Grid:
    """A table's strings, free of control characters."""

    title: str
    labels: Sequence[Column]
    columns: Sequence[Column]
    notes: Sequence[str]


@dataclass(frozen=True)
class Page:
    """A summary's strings, free of control characters."""

    title: str
    facts: Pairs
    grids: Sequence[Grid]
    statistics: Pairs
    notes: Sequence[str]
    warnings: Sequence[str]


def format_grid(
    frame: pd.DataFrame,
    title: str,
    notes: Sequence[str],
    headers: Mapping[Hashable, str],
    *,
    cut: bool,
) -> Grid:
    """Format a frame. With `cut`, only the cells that pandas would display are touched."""
    n_rows, n_columns = frame.shape
    rows, row_gap = _ends(n_rows, _row_limit(n_rows) if cut else n_rows)
    places, column_gap = _ends(n_columns, _column_limit(n_columns) if cut else n_columns)
    shown = frame.iloc[rows, places]

    labels = _labels(shown.index, row_gap)
    columns = [
        _column(name, headers.get(name, _name(name)), shown.iloc[:, place].tolist())
        for place, name in enumerate(shown.columns)
    ]
    remarks = [] if n_rows else ["No rows."]
    if column_gap is not None:
        columns.insert(column_gap, Column(ELLIPSIS, [ELLIPSIS] * len(rows), "mixed"))
        remarks.append(_omission(len(places), n_columns, "columns"))
    if row_gap is not None:
        labels = [_with_gap(column, row_gap) for column in labels]
        columns = [_with_gap(column, row_gap) for column in columns]
        remarks.append(_omission(len(rows), n_rows, "rows"))
    return Grid(terminal_text(title), labels, columns, [*remarks, *map(terminal_text, notes)])


def sentences(texts: Iterable[str]) -> tuple[str, ...]:
    """Texts as a tuple. A lone string is one sentence, not a sequence of letters."""
    return (texts,) if isinstance(texts, str) else tuple(map(str, texts))


def _row_limit(n_rows: int) -> int:
    most, fewest = pd.get_option("display.max_rows"), pd.get_option("display.min_rows")
    if not most or n_rows <= most:
        return n_rows
    return int(min(most, fewest or most))


def _column_limit(n_columns: int) -> int:
    most = pd.get_option("display.max_columns")
    return n_columns if most is None else int(most or _MOST_TERMINAL_COLUMNS)


def _ends(count: int, most: int) -> tuple[list[int], int | None]:
    """The positions to show, and where among them the gap falls."""
    if count <= most:
        return list(range(count)), None
    half = most // 2
    head = max(half, 1)
    return [*range(head), *range(count - half, count)], head


def _omission(shown: int, count: int, noun: str) -> str:
    return f"Showing {shown:,} of {count:,} {noun}. Print .to_text() to see them all."


def _with_gap(column: Column, gap: int) -> Column:
    return replace(column, cells=[*column.cells[:gap], ELLIPSIS, *column.cells[gap:]])


def _name(name: object) -> str:
    if isinstance(name, tuple):
        return " ".join(map(str, name)).strip()
    return "" if name is None else str(name)


def _labels(index: pd.Index, gap: int | None) -> list[Column]:
    """A column for each level. An outer label is printed once for its run of rows."""
    columns = []
    repeated = [0 < row != gap for row in range(len(index))]
    for level, name in enumerate(index.names):
        cells = [terminal_text(text) for text in _level_text(index.get_level_values(level))]
        if level < index.nlevels - 1:
            repeated = [same and cells[row] == cells[row - 1] for row, same in enumerate(repeated)]
            cells = ["" if same else text for text, same in zip(cells, repeated, strict=True)]
        columns.append(Column(terminal_text(_name(name)), cells))
    return columns


def _level_text(level: pd.Index) -> list[str]:
    # pandas drops the time of day from dates that have none.
    values = level.astype(str) if isinstance(level, pd.DatetimeIndex) else level
    return [str(value) for value in values]


def _column(name: Hashable, header: str, values: Sequence[Any]) -> Column:
    key = str(name[-1] if isinstance(name, tuple) else name)
    header = terminal_text(str(header))
    missing = "NaN" if key in _SHOWS_NAN else ""
    values = [math.nan if _is_missing(value) else value for value in values]

    if all(map(_is_number, values)):
        if key.startswith("p_") and not any(value < 0 or value > 1 for value in values):
            cells = [missing if math.isnan(value) else format_p(value) for value in values]
            return Column(header, cells, "number")
        return Column(header, format_column(values, missing), "number")

    cells = [_mixed_cell(value, missing, is_p=key.startswith("p_")) for value in values]
    has_figures = any(_is_number(value) and not math.isnan(value) for value in values)
    # Figures that came already formatted, such as "(0.021)", still belong on the right.
    looks_numeric = all(_FIGURE.fullmatch(cell) for cell in cells if cell)
    return Column(header, cells, "mixed" if has_figures or looks_numeric else "text")


def _mixed_cell(value: Any, missing: str, *, is_p: bool) -> str:
    if not _is_number(value):
        return terminal_text(str(value))
    if math.isnan(value):
        return missing
    return format_p(value) if is_p else format_number(value)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def _is_missing(value: object) -> bool:
    return value is None or value is pd.NA or value is pd.NaT
