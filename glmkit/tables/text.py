"""Tables and summaries as plain text, 80 columns wide."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

from glmkit.tables.cells import Column, Grid, Page, Pairs
from glmkit.tables.terminal import pad, width, wrap, wrap_labels

_LINE = 80
_GAP = "  "
# Labels give way to keep a table in one panel, but only down to this width.
_NARROWEST_LABELS = 22
_LABELS_BESIDE_PANELS = 36
_NARROWEST_HEADER = 16
_WIDEST_PAIR_LABEL = 28


@dataclass(frozen=True)
class _Wrapped:
    """A column with the lines of its header and of each cell."""

    header: list[str]
    cells: list[list[str]]
    right: bool = False

    @cached_property
    def width(self) -> int:
        return max(width(line) for lines in [self.header, *self.cells] for line in lines)


def table(grid: Grid) -> str:
    columns = [_wrapped(column, _LINE, _LINE) for column in grid.columns]
    labels = _fit_labels(grid.labels, columns)
    if _span([*labels, *columns]) > _LINE:
        columns = [_wrapped(column, _LINE, _NARROWEST_HEADER) for column in grid.columns]
        labels = _fit_labels(grid.labels, columns)
        room = max(_LINE - _span(labels) - len(_GAP), _NARROWEST_HEADER)
        columns = [_wrapped(column, room, _NARROWEST_HEADER) for column in grid.columns]
    body = "\n\n".join("\n".join(_panel_lines(labels, it)) for it in _panels(labels, columns))
    title = wrap(grid.title, _LINE) if grid.title else []
    return "\n".join([*title, body, *_paragraphs(grid.notes)])


def summary(page: Page) -> str:
    title = wrap(page.title, _LINE) if page.title else []
    underline = ["=" * max(map(width, title))] if title else []
    blocks = [
        [*title, *underline, *_pairs(page.facts)],
        *([table(grid)] for grid in page.grids),
        _pairs(page.statistics),
        _paragraphs(page.notes),
        _paragraphs(f"Warning: {warning}" for warning in page.warnings),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _paragraphs(texts: Iterable[str]) -> list[str]:
    return [line for text in texts for line in wrap(text, _LINE)]


def _pairs(pairs: Pairs) -> list[str]:
    room = min(max((width(label) for label, _ in pairs), default=0), _WIDEST_PAIR_LABEL)
    return [
        (pad(left, room) + _GAP + right).rstrip()
        for label, text in pairs
        for left, right in zip_longest(
            wrap(label, room), wrap(text, _LINE - room - len(_GAP)), fillvalue=""
        )
    ]


def _span(columns: Sequence[_Wrapped]) -> int:
    return sum(column.width for column in columns) + len(_GAP) * (len(columns) - 1)


def _wrapped(column: Column, room: int, header_room: int) -> _Wrapped:
    """A header may always be as wide as its cells, and as its longest word if there is room."""
    widest = max(map(width, [*column.cells, *column.header.split()]), default=0)
    header = wrap(column.header, min(max(widest, header_room), room))
    return _Wrapped(header, [wrap(cell, room) for cell in column.cells], column.right)


def _fit_labels(labels: Sequence[Column], columns: Sequence[_Wrapped]) -> list[_Wrapped]:
    widths = [min(max(map(width, [it.header, *it.cells])), _LINE) for it in labels]
    gaps = len(_GAP) * (len(labels) - 1)
    spare = _LINE - _span(columns) - len(_GAP)
    fits_one_panel = spare >= min(sum(widths) + gaps, _NARROWEST_LABELS * len(labels))
    room = (spare if fits_one_panel else _LABELS_BESIDE_PANELS) - gaps
    while sum(widths) > room and max(widths) > 8:
        widths[widths.index(max(widths))] -= 1
    return [
        _Wrapped(wrap_labels([it.header], most)[0], _flowed(wrap_labels(it.cells, most, _GAP)))
        for it, most in zip(labels, widths, strict=True)
    ]


def _flowed(cells: list[list[str]]) -> list[list[str]]:
    """A label runs on beside the rows below that have none, such as an estimate's error."""
    for row in range(1, len(cells)):
        if cells[row] == [""] and len(cells[row - 1]) > 1:
            cells[row - 1], cells[row] = cells[row - 1][:1], cells[row - 1][1:]
    return cells


def _panels(labels: Sequence[_Wrapped], columns: Sequence[_Wrapped]) -> list[list[_Wrapped]]:
    """Columns in order, as many to a panel as fit beside the labels."""
    panels: list[list[_Wrapped]] = [[]]
    for column in columns:
        if panels[-1] and _span([*labels, *panels[-1], column]) > _LINE:
            last = panels[-1]  # An interval's two ends stay together.
            is_pair = len(last) > 1 and last[-1].header[-1].endswith("lower")
            is_pair = is_pair and _span([*labels, last[-1], column]) <= _LINE
            panels.append([last.pop()] if is_pair else [])
        panels[-1].append(column)
    return panels


def _panel_lines(labels: Sequence[_Wrapped], panel: Sequence[_Wrapped]) -> list[str]:
    """The header and rows between rules."""
    columns = [*labels, *panel]

    def lines(cells: Iterable[list[str]]) -> list[str]:
        return [
            _GAP.join(
                pad(part, column.width, right=column.right)
                for part, column in zip(parts, columns, strict=True)
            ).rstrip()
            for parts in zip_longest(*cells, fillvalue="")
        ]

    rule = "-" * _span(columns)
    rows = zip(*(column.cells for column in columns), strict=True)
    body = [line for row in rows for line in lines(row)]
    header = lines(column.header[::-1] for column in columns)[::-1]  # All end on the rule.
    return [line for line in [rule, *header, rule, *body, rule if body else ""] if line]
