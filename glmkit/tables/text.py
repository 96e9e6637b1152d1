"""Tables and summaries as plain text, 80 columns wide."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest

from glmkit.tables.cells import Column, Grid, Page, Pairs
from glmkit.tables.terminal import pad, shorten_labels, width, wrap

_LINE = 80
_GAP = "  "
# Labels give way to keep a table in one panel, but only down to this width.
_NARROWEST_LABELS = 22
_LABELS_BESIDE_PANELS = 36
_WIDEST_PAIR_LABEL = 28


def table(grid: Grid) -> str:
    labels = _fit_labels(grid.labels, _span(grid.columns))
    room = _LINE - _span(labels) - len(_GAP)
    panels = [[*labels, *panel] for panel in _panels(grid.columns, room)]
    body = "\n\n".join("\n".join(_panel_lines(panel, len(labels), room)) for panel in panels)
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


def _width(column: Column) -> int:
    return max(map(width, [column.header, *column.cells]))


def _span(columns: Sequence[Column]) -> int:
    return sum(map(_width, columns)) + len(_GAP) * (len(columns) - 1)


def _fit_labels(labels: Sequence[Column], body: int) -> list[Column]:
    spare = _LINE - body - len(_GAP)
    fits_one_panel = spare >= min(_span(labels), _NARROWEST_LABELS * len(labels))
    room = spare if fits_one_panel else _LABELS_BESIDE_PANELS
    room -= len(_GAP) * (len(labels) - 1)
    widths = [min(_width(column), _LINE) for column in labels]
    while sum(widths) > room and max(widths) > 8:
        widths[widths.index(max(widths))] -= 1
    return [
        Column(shorten_labels([column.header], most)[0], shorten_labels(column.cells, most))
        for column, most in zip(labels, widths, strict=True)
    ]


def _panels(columns: Sequence[Column], room: int) -> list[list[Column]]:
    """Columns in order, as many to a panel as fit."""
    panels: list[list[Column]] = [[]]
    used = 0
    headers = shorten_labels([column.header for column in columns], room)
    for column, header in zip(columns, headers, strict=True):
        fitted = replace(column, header=header)
        needed = _width(fitted)
        if panels[-1] and used + needed > room:
            panels.append([])
            used = 0
        panels[-1].append(fitted)
        used += needed + len(_GAP)
    return panels


def _panel_lines(columns: Sequence[Column], n_labels: int, room: int) -> list[str]:
    """The header and rows between rules. A cell wider than `room` continues on the next line."""
    widths = [
        _width(column) if place < n_labels else min(_width(column), room)
        for place, column in enumerate(columns)
    ]

    def lines(cells: Iterable[str]) -> list[str]:
        wrapped = [wrap(cell, most) for cell, most in zip(cells, widths, strict=True)]
        return [
            _GAP.join(
                pad(part, most, right=column.right)
                for part, most, column in zip(parts, widths, columns, strict=True)
            ).rstrip()
            for parts in zip_longest(*wrapped, fillvalue="")
        ]

    rule = "-" * (sum(widths) + len(_GAP) * (len(widths) - 1))
    rows = zip(*(column.cells for column in columns), strict=True)
    body = [line for row in rows for line in lines(row)]
    header = lines(column.header for column in columns)
    return [line for line in [rule, *header, rule, *body, rule if body else ""] if line]
