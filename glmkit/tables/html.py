"""Tables and summaries as HTML.

Styles are inline, so they survive pasting and outrank a notebook's own table rules. Colours are
inherited, so the same HTML suits light and dark pages.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from html import escape

from glmkit.tables.cells import Column, Grid, Page, Pairs

# The classes stop MathJax from reading a name between dollar signs as mathematics.
_OPEN = (
    '<div class="glmkit tex2jax_ignore mathjax_ignore" '
    'style="line-height:1.4;overflow-x:auto;overflow-wrap:break-word">'
)
# Documentation themes restyle any table that has no class.
_TABLE = (
    '<table class="glmkit-table" style="border-collapse:collapse;border:none;table-layout:auto;'
    "width:auto;margin:0.6em 0 0.3em;color:inherit;font-size:inherit;"
    'font-variant-numeric:tabular-nums">'
)
_ROW = '<tr style="background:none;border:none">'
_NOTE = "max-width:46em;margin:0.2em 0;font-size:0.9em;opacity:0.8"
_WARNING = "max-width:46em;margin:0.6em 0;padding:0.2em 0.7em;border-left:3px solid #d98e04"
_LONG_WORD = re.compile(r"\S{30}")
_WHOLE_PART = re.compile(r"\[[^,]+|\(?[-<>]?\d+")  # Or an interval up to its comma.
# Typical widths, as shares of a digit's.
_WIDTHS = {".": 0.5, ",": 0.5, " ": 0.5, "]": 0.6, "-": 0.6, ")": 0.6, "*": 0.75, "+": 1.15}


def table(grid: Grid, caption: str | None = None) -> str:
    return "\n".join([_OPEN, *_table_lines(grid, caption), "</div>"])


def captioned(markup: str, caption: str | None) -> str:
    """A table that pandas laid out, with a caption after its opening tag."""
    if caption is None:
        return markup
    return markup.replace(">", f">\n  <caption>{escape(str(caption))}</caption>", 1)


def summary(page: Page, caption: str | None = None) -> str:
    lines = [
        _OPEN,
        *([f'<div style="font-weight:600">{escape(str(caption))}</div>'] if caption else []),
        f'<div style="font-size:1.15em;font-weight:600">{escape(page.title)}</div>',
        *_pairs(page.facts),
        *(line for grid in page.grids for line in _table_lines(grid)),
        *_pairs(page.statistics),
        *_notes(page.notes),
        *(
            f'<div style="{_WARNING}"><strong>Warning:</strong> {escape(warning)}</div>'
            for warning in page.warnings
        ),
        "</div>",
    ]
    return "\n".join(lines)


def _table_lines(grid: Grid, caption: str | None = None) -> list[str]:
    heading = escape(str(caption or grid.title))
    if caption and grid.title:
        heading += f'<div style="font-weight:normal">{escape(grid.title)}</div>'
    element = (
        '<caption style="caption-side:top;text-align:left;color:inherit;font-weight:600;'
        f'padding:0.2em 0">{heading}</caption>'
    )
    header = "".join(
        f'<th scope="col" style="{_header_style(column)}">{escape(column.header)}</th>'
        for column in [*grid.labels, *grid.columns]
    )
    cells = [*map(_label_cells, grid.labels), *map(_body_cells, grid.columns)]
    return [
        _TABLE + (element if heading else ""),
        '<thead style="border-top:2px solid;border-bottom:1px solid">',
        f"{_ROW}{header}</tr>",
        "</thead>",
        '<tbody style="border-bottom:2px solid">',
        *(f"{_ROW}{''.join(row)}</tr>" for row in zip(*cells, strict=True)),
        "</tbody>",
        "</table>",
        *_notes(grid.notes),
    ]


def _style(column: Column) -> str:
    alignment = "right;white-space:nowrap" if column.right else "left"
    if not column.right and any(map(_LONG_WORD.search, column.cells)):
        alignment += ";overflow-wrap:anywhere;min-width:12em"
    return f"padding:0.2em 0.7em;vertical-align:top;text-align:{alignment}"


def _header_style(column: Column) -> str:
    """A long header wraps, or else it would push the other columns out of sight."""
    is_long = len(column.header) > 16
    wraps = ";white-space:normal;overflow-wrap:anywhere;min-width:7em" if is_long else ""
    return f"{_style(column)};font-weight:600{wraps}"


def _label_cells(column: Column) -> list[str]:
    opening = f'<th scope="row" style="{_style(column)};font-weight:normal">'
    # The line break keeps a blank row from collapsing.
    return [f"{opening}{escape(cell) or '<br/>'}</th>" for cell in column.cells]


def _body_cells(column: Column) -> list[str]:
    padded = column.kind == "number" and any(cell.endswith(" ") for cell in column.cells)
    cells = _align_points(column.cells) if padded else map(escape, column.cells)
    opening = f'<td style="{_style(column)}">'
    return [f"{opening}{cell}</td>" for cell in cells]


def _align_points(cells: Sequence[str]) -> list[str]:
    """Margins that line up the decimal points in a proportional font."""
    figures = [cell.strip() for cell in cells]
    tails = [_tail_width(figure) for figure in figures]
    longest = max(tails)
    return [
        f'<span style="margin-right:{longest - tail:.2f}ch">{escape(figure)}</span>'
        if tail < longest and _WHOLE_PART.match(figure)
        else escape(figure)
        for figure, tail in zip(figures, tails, strict=True)
    ]


def _tail_width(figure: str) -> float:
    whole = _WHOLE_PART.match(figure)
    return sum(_WIDTHS.get(char, 1) for char in figure[whole.end() :]) if whole else 0


def _pairs(pairs: Pairs) -> list[str]:
    style = "padding:0.05em 1.2em 0.05em 0;vertical-align:top;text-align:left"
    rows = [
        f'{_ROW}<th scope="row" style="{style};font-weight:normal;opacity:0.8">{escape(label)}</th>'
        f'<td style="{style};max-width:40em">{escape(text)}</td></tr>'
        for label, text in pairs
    ]
    return [_TABLE, *rows, "</table>"] if rows else []


def _notes(notes: Iterable[str]) -> list[str]:
    return [f'<div style="{_NOTE}">{escape(note)}</div>' for note in notes]
