"""Tables and summaries as LaTeX. The only package needed is booktabs."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from glmkit.tables.cells import Column, Grid, Page, Pairs
from glmkit.tables.latex_text import breakable, escape, number
from glmkit.tables.tabular import Tabular, ems, height, panels, ragged

# Pandoc's rule for mathematics, under which "$5 or $10" is text.
_MATHEMATICS = re.compile(r"(\$(?=\S)[^$]+(?<=\S)\$(?!\d))")
_LINES_PER_FLOAT = 50  # A float can't break across pages.


class Caption(NamedTuple):
    """What makes a table a numbered one. `text` may be a pair: the full form and a short one."""

    text: str | tuple[str, str] | None = None
    label: str | None = None
    position: str | None = None


def summary(page: Page, caption: Caption) -> str:
    return block(
        [
            rf"\raggedright{{\large\bfseries {breakable(page.title)}\par}}\nopagebreak\medskip",
            *_pairs(page.facts),
            *(line for grid in page.grids for line in [*table_lines(grid), r"\medskip"]),
            *_pairs(page.statistics),
            *_notes(page.notes),
            *(rf"\smallskip\textbf{{Warning:}} {breakable(text)}\par" for text in page.warnings),
        ],
        caption,
    )


def block(lines: list[str], caption: Caption) -> str:
    heading = []
    if caption.text is not None:
        full, *short = caption.text if isinstance(caption.text, tuple) else [caption.text]
        listed = "".join(f"[{{{_caption_text(text)}}}]" for text in short)
        heading.append(rf"\caption{listed}{{{_caption_text(full)}}}")
    if caption.label is not None:
        heading.append(rf"\label{{{caption.label}}}")
    if any(caption) and height(lines) <= _LINES_PER_FLOAT:
        opening = [rf"\begin{{table}}[{caption.position or 'htbp'}]", r"\centering"]
        return "\n".join([*opening, *heading, r"\smallskip", *lines, r"\end{table}", ""])
    if heading:
        # The box keeps the caption on the same page as its table.
        opening = [r"\parbox{\linewidth}{\expandafter\def\csname @captype\endcsname{table}%"]
        heading = [*opening, *heading, r"}\par\nopagebreak\smallskip"]
    # Not a float, so that it works on a slide and inside the user's own table environment.
    return "\n".join([r"\begin{flushleft}", *heading, *lines, r"\end{flushleft}", ""])


def _caption_text(given: object) -> str:
    """Escaped, but for $mathematics$. Text with a backslash is taken to be LaTeX already."""
    text = str(given)
    if "\\" in text:
        return text
    parts = _MATHEMATICS.split(" ".join(text.split()))
    return "".join(part if place % 2 else escape(part) for place, part in enumerate(parts))


def titled(grid: Grid, tabulars: Iterable[list[str]]) -> list[str]:
    """Tabulars' lines between the title and the notes."""
    title = rf"\textbf{{{breakable(grid.title)}}}\par\nopagebreak\smallskip"
    lines = [line for part in tabulars for line in part]
    return [*([title] if grid.title else []), *lines, *_notes(grid.notes)]


def table_lines(grid: Grid) -> list[str]:
    return titled(grid, (_tabulars([*grid.labels, *panel]) for panel in panels(grid)))


def _tabulars(columns: list[Column]) -> list[str]:
    layout = Tabular(columns)
    cells = [_numbers(it) if it.kind == "number" else layout.texts(it) for it in columns]
    rows = ([row(each)] for each in zip(*cells, strict=True))
    alignment = "".join(map(layout.alignment, columns))
    return layout.lines(alignment, row(map(layout.header, columns)), rows)


def row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _numbers(column: Column) -> list[str]:
    cells = [cell.strip() for cell in column.cells]
    if not all("e" in cell for cell in cells if cell):
        return [*map(number, cells)]
    # Short exponents get the room of the longest, which lines up the decimal points.
    exponents = [str(int(cell.partition("e")[2] or 0)) for cell in cells]
    longest = max(exponents, key=len, default="")
    return [
        number(cell).replace(
            f"^{{{own}}}", rf"^{{\rlap{{$\scriptstyle {own}$}}\hphantom{{{longest}}}}}"
        )
        if len(own) < len(longest)
        else number(cell)
        for cell, own in zip(cells, exponents, strict=True)
    ]


def _pairs(pairs: Pairs) -> list[str]:
    rows = [row(map(ragged, pair)) for pair in pairs]
    left = f"{min(ems(label for label, _ in pairs), 12):.1f}em"
    right = rf"\dimexpr\linewidth-{left}-2\tabcolsep\relax"
    opening = rf"\begin{{tabular}}{{@{{}}p{{{left}}}p{{{right}}}@{{}}}}"
    return [opening, *rows, r"\end{tabular}\par\medskip"] if rows else []


def _notes(notes: Iterable[str]) -> list[str]:
    return [rf"{{\footnotesize {breakable(note)}\par}}" for note in notes]
