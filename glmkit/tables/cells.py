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

from glmkit.tables.digits import format_column, format_p_column, format_ratios
from glmkit.tables.terminal import ELLIPSIS, terminal_text

Pairs = Sequence[tuple[str, str]]
Folds = Mapping[str, Sequence[str]]

# In these columns NaN is a finding; elsewhere it means that the cell doesn't apply.
_SHOWS_NAN = {"estimate", "fit"}
# In these a tiny number is as good as zero, so it needn't make the whole column scientific.
_UNITLESS = {"statistic", "leverage", "std_resid", "std_pearson", "student_resid", "cooks_d"}
_UNITLESS |= {"dffits", "eta_sq", "partial_eta_sq", "omega_sq"}
_ROUNDING = 1e-11  # Of a standard error.
# pandas fits columns to the terminal when max_columns is 0. Panels have room for more.
_MOST_TERMINAL_COLUMNS = 50
_FIGURE = re.compile(r"[(\[<]?[-+]?\d[\d.,]*(e[-+]\d+)?%?[)\]]?")


@dataclass(frozen=True)
class Column:
    """One printed column. `number` cells hold only figures, with at most a < or > to escape."""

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


@dataclass(frozen=True)
class Presentation:
    """What a frame is printed with.

    Attributes:
        headers: By name, what to print above a column in its place.
        folds: By name, the labels of rows that may print as one line.
        ratios: The names of the columns that hold ratios.
    """

    title: str
    notes: Sequence[str]
    headers: Mapping[Hashable, str]
    folds: Folds | None = None
    ratios: Sequence[str] = ()


def format_grid(frame: pd.DataFrame, presentation: Presentation, *, cut: bool) -> Grid:
    """Format a frame. With `cut`, only the cells that pandas would display are touched.

    A frame with `folds` is shortened by those alone, and loses no other row.
    """
    n_rows, n_columns = frame.shape
    limit = _row_limit(n_rows) if cut else n_rows
    if presentation.folds is not None and limit < n_rows:
        return _folded(frame, presentation, presentation.folds)
    rows, row_gap = _ends(n_rows, limit)
    places, column_gap = _ends(n_columns, _column_limit(n_columns) if cut else n_columns)
    shown = _without_rounding(frame.iloc[rows, places])

    labels = _labels(shown.index, row_gap)
    columns = [
        _column(name, presentation, shown.iloc[:, place].tolist())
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
    notes = [*remarks, *map(terminal_text, presentation.notes)]
    return Grid(terminal_text(presentation.title), labels, columns, notes)


def _folded(frame: pd.DataFrame, presentation: Presentation, folds: Folds) -> Grid:
    """One line, without numbers, in place of the rows of each fold."""
    line_of = {row: f"{name} ({len(rows):,} rows)" for name, rows in folds.items() for row in rows}
    lines = [*dict.fromkeys(line_of.get(row, row) for row in frame.index)]
    remarks = ["Long factors are folded. Print .to_text() to see every row."] if folds else []
    kept = frame[~frame.index.isin([*line_of])]
    grid = format_grid(kept, presentation, cut=False)

    def spread(column: Column, filler: str | None) -> Column:
        cells = dict(zip(kept.index, column.cells, strict=True))
        return replace(column, cells=[cells.get(at, filler or terminal_text(at)) for at in lines])

    return replace(
        grid,
        labels=[spread(column, None) for column in grid.labels],
        columns=[spread(column, ELLIPSIS) for column in grid.columns],
        notes=[*remarks, *map(terminal_text, presentation.notes)],
    )


def _without_rounding(frame: pd.DataFrame) -> pd.DataFrame:
    """An estimate that is zero but for rounding, as in a balanced design, is shown as zero."""
    if not frame.columns.is_unique or not {"estimate", "se"} <= {*frame.select_dtypes(float)}:
        return frame
    estimate, se = frame["estimate"], frame["se"]
    # Under separation an error is huge, and the estimate beside it is no rounding.
    is_rounding = estimate.abs() < _ROUNDING * se.clip(upper=estimate.abs().max())
    return frame.assign(estimate=estimate.mask(is_rounding, 0.0))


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


def heading_of(name: object) -> str:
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
        columns.append(Column(terminal_text(heading_of(name)), cells))
    return columns


def _level_text(level: pd.Index) -> list[str]:
    # pandas drops the time of day from dates that have none.
    values = level.astype(str) if isinstance(level, pd.DatetimeIndex) else level
    texts = [str(value) for value in values]
    if level.dtype.kind == "f" and any("e" in text for text in texts):
        return [np.format_float_scientific(value, trim="-") for value in level.astype(float)]
    return texts


def _column(name: Hashable, presentation: Presentation, values: Sequence[Any]) -> Column:
    key = str(name[-1] if isinstance(name, tuple) else name)
    header = terminal_text(str(presentation.headers.get(name, heading_of(name))))
    missing = "NaN" if key in _SHOWS_NAN else ""
    values = [math.nan if _is_missing(value) else value for value in values]

    figures = [value for value in values if _is_number(value)]
    if key.startswith("p_") and not any(value < 0 or value > 1 for value in figures):
        printed = format_p_column(figures, missing)
    elif name in presentation.ratios:
        printed = format_ratios(figures, missing)
    else:
        printed = format_column(figures, missing, is_unitless=key in _UNITLESS)
    if len(figures) == len(values):
        return Column(header, printed, "number")

    rest = iter(printed)
    cells = [next(rest) if _is_number(value) else terminal_text(str(value)) for value in values]
    has_figures = not all(map(math.isnan, figures))
    # Figures that came already formatted, such as "(0.021)", still belong on the right.
    looks_numeric = all(_FIGURE.fullmatch(cell) for cell in cells if cell)
    return Column(header, cells, "mixed" if has_figures or looks_numeric else "text")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def _is_missing(value: object) -> bool:
    return value is None or value is pd.NA or value is pd.NaT
