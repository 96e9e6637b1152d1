"""Tables and summaries as LaTeX. The only package needed is booktabs."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from glmkit.tables.cells import Column, Grid, Page, Pairs
from glmkit.tables.terminal import width

# A tabular can't break across pages, so a long table is set as several.
LINES_PER_TABULAR = 40
_LONGEST_UNWRAPPED = 40
_CHARACTERS_PER_LINE = 75
_WIDEST_POINTS = 470  # A page with margins of an inch.

_SYMBOLS = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "\N{NO-BREAK SPACE}": "~",
    "\N{MINUS SIGN}": "$-$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{GREEK SMALL LETTER OMICRON}": "o",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "∞": r"$\infty$",
}
# What pdfLaTeX reads as UTF-8 in its default font encoding.
_NATIVE = "ßæÆœŒøØłŁ°±²³µ·£€¥§©\u2013\u2014\u2018\u2019\u201c\u201d"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
# Two hyphens or commas would merge, and `\\` would take a leading [ or * as its argument.
_NEEDS_BREAK = re.compile(r"(?<=-)(?=-)|(?<=,)(?=,)|(?<=')(?=')|^(?= *[\[*(])")
# TeX sets every ' as a closing quote.
_OPENING_QUOTE = re.compile(r"(?<![^ (\[])'(?=[^ ']+(?: [^ ']+)*')")


# Pandoc's rule for mathematics, under which "$5 or $10" is text.
_MATHEMATICS = re.compile(r"(\$(?=\S)[^$]+(?<=\S)\$(?!\d))")
_LINES_PER_FLOAT = 55  # Of source. A float can't break across pages.


class Caption(NamedTuple):
    """What makes a table a numbered one. `text` may be a pair: the full form and a short one."""

    text: str | tuple[str, str] | None = None
    label: str | None = None
    position: str | None = None


def summary(page: Page, caption: Caption) -> str:
    return block(
        [
            rf"{{\large\bfseries {escape(page.title)}\par}}\nopagebreak\medskip",
            *_pairs(page.facts),
            *(line for grid in page.grids for line in [*table_lines(grid), r"\medskip"]),
            *_pairs(page.statistics),
            *_notes(page.notes),
            *(rf"\smallskip\textbf{{Warning:}} {escape(text)}\par" for text in page.warnings),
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
    if any(caption) and len(lines) <= _LINES_PER_FLOAT:
        opening = [rf"\begin{{table}}[{caption.position or 'htbp'}]", r"\centering"]
        return "\n".join([*opening, *heading, r"\smallskip", *lines, r"\end{table}", ""])
    if heading:
        heading.insert(0, r"\expandafter\def\csname @captype\endcsname{table}")
    # Not a float, so that it works on a slide and inside the user's own table environment.
    return "\n".join([r"\begin{flushleft}", *heading, *lines, r"\end{flushleft}", ""])


def _caption_text(given: object) -> str:
    """Escaped, but for $mathematics$. Text with a backslash is taken to be LaTeX already."""
    text = str(given)
    if "\\" in text:
        return text
    parts = _MATHEMATICS.split(" ".join(text.split()))
    return "".join(part if place % 2 else escape(part) for place, part in enumerate(parts))


def panels(grid: Grid) -> list[list[Column]]:
    """The columns in order, as many to a panel as fit across a page beside the labels."""

    def points(column: Column) -> int:
        size = max(map(width, [column.header, *column.cells]))
        return 12 + 5 * (size if size <= _LONGEST_UNWRAPPED else 25)

    room = max(_WIDEST_POINTS - sum(map(points, grid.labels)), _WIDEST_POINTS // 2)
    groups: list[list[Column]] = [[]]
    for column in grid.columns:
        if groups[-1] and sum(map(points, [*groups[-1], column])) > room:
            groups.append([])
        groups[-1].append(column)
    return groups


def titled(grid: Grid, tabulars: Iterable[list[str]]) -> list[str]:
    """Tabulars' lines between the title and the notes."""
    title = [rf"\textbf{{{escape(grid.title)}}}\par\nopagebreak\smallskip"] if grid.title else []
    return [*title, *(line for lines in tabulars for line in lines), *_notes(grid.notes)]


def table_lines(grid: Grid) -> list[str]:
    return titled(grid, (_tabulars([*grid.labels, *panel]) for panel in panels(grid)))


def _tabulars(columns: list[Column]) -> list[str]:
    widths = [max(map(width, column.cells), default=0) for column in columns]
    # Columns of long text share a part of the line, and wrap.
    long = [size for size in widths if size > _LONGEST_UNWRAPPED]
    share = 0.6 / len(long) if len(long) > 1 else 0.35
    alignment, cells = "", []
    for column, size in zip(columns, widths, strict=True):
        if size in long:
            alignment += rf"p{{{share:.2f}\linewidth}}"
            cells.append([_ragged(cell) for cell in _cells(column)])
        else:
            alignment += "r" if column.right else "l"
            cells.append(_cells(column))

    header = _row(escape(column.header) for column in columns)
    rows = [_row(row) for row in zip(*cells, strict=True)]
    tallest = math.ceil(max(long, default=1) / (share * _CHARACTERS_PER_LINE))
    step = max(LINES_PER_TABULAR // tallest, 1)
    lines = []
    for start in range(0, max(len(rows), 1), step):
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule"]
        lines += rows[start : start + step]
        lines += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return lines


def _ragged(cell: str) -> str:
    """A wrapping cell, unjustified, that may also break between the parts of a long name."""
    return r"\rightskip=0pt plus 1fil\relax " + cell.replace("]:", r"]:\allowbreak{}")


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cells(column: Column) -> list[str]:
    if column.kind != "number":
        return [escape(cell) for cell in column.cells]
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


def number(text: str) -> str:
    if text in {"", "NaN", "..."}:
        return text
    mantissa, _, exponent = text.replace("inf", r"\infty").partition("e")
    mantissa = mantissa.replace("<", "{<}").replace(">", "{>}")
    return rf"${mantissa}{{\times}}10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def _pairs(pairs: Pairs) -> list[str]:
    rows = [_row([escape(label), _ragged(escape(text))]) for label, text in pairs]
    opening = r"\begin{tabular}{@{}lp{0.7\linewidth}@{}}"
    return [opening, *rows, r"\end{tabular}\par\medskip"] if rows else []


def _notes(notes: Iterable[str]) -> list[str]:
    return [rf"{{\footnotesize {escape(note)}\par}}" for note in notes]


def escape(text: str) -> str:
    """Any string as LaTeX text that compiles without extra packages."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return _NEEDS_BREAK.sub("{}", _OPENING_QUOTE.sub("`", escaped))


def _character(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if char.isascii() or char in _NATIVE:
        return char
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if char.isupper() else name}$"
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # XeLaTeX and LuaLaTeX set the character itself; pdfLaTeX would stop, so it gets the code.
    return rf"\ifdefined\Umathchar {char}\else{{[U+{ord(char):04X}]}}\fi{{}}"
