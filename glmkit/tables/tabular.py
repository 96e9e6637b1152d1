"""Columns as LaTeX tabulars that stay on the page. Widths are estimates, in ems."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from glmkit.tables.cells import Column, Grid
from glmkit.tables.latex_text import breakable, escape
from glmkit.tables.terminal import width

_USUAL_LINE = 34  # The article class's. A table within it needs no care.
_WIDEST = 44  # What fits on that line in a small font.
_GAP = 1.2
_LONGEST_UNWRAPPED = 10
_NARROWEST_HEADER = 7
# A tabular can't break across pages, so a long table is set as several.
_MOST_LINES = 40
_RAGGED = r"\rightskip=0pt plus 1fil\relax "
_BROAD = re.compile(r"[A-Zmw<>+=%&@-]|(?<=\d)e(?=[-+])|(?<=\de)-")


def ems(texts: Iterable[str]) -> float:
    """The width of the widest text."""
    return max((0.5 * width(it) + 0.3 * len(_BROAD.findall(it)) for it in texts), default=0)


def ragged(text: str) -> str:
    """The content of a cell that wraps."""
    return _RAGGED + breakable(text, 12) if ems([text]) > 5 else escape(text)


def height(lines: Iterable[str]) -> int:
    """About how many lines of print this source makes."""
    wrapped = ([it for it in line.split(" & ") if it.startswith(_RAGGED)] for line in lines)
    return sum(1 + max(map(len, cells), default=0) // 90 for cells in wrapped)


def panels(grid: Grid) -> list[list[Column]]:
    """The columns in order, as many to a panel as fit across a page beside the labels."""
    room = max(_WIDEST - _least(grid.labels), _WIDEST / 2)
    groups: list[list[Column]] = [[]]
    for column in grid.columns:
        if groups[-1] and _least([*groups[-1], column]) > room:
            groups.append([])
        groups[-1].append(column)
    return groups


def _size(column: Column) -> float:
    """With a long header wrapped."""
    return max(ems(column.cells), min(ems([column.header]), _NARROWEST_HEADER))


def _may_wrap(column: Column) -> bool:
    return column.kind != "number" and _size(column) > _LONGEST_UNWRAPPED


def _least(columns: Iterable[Column], wrapped: float = _LONGEST_UNWRAPPED) -> float:
    return sum(_GAP + (min(_size(c), wrapped) if _may_wrap(c) else _size(c)) for c in columns)


class Tabular:
    """The layout of one panel. If it is wide, its long text wraps, and its font may be small."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._is_wide = sum(_GAP + ems([c.header, *c.cells]) for c in columns) > _USUAL_LINE

    def _wraps(self, column: Column) -> bool:
        return self._is_wide and _may_wrap(column)

    def alignment(self, column: Column) -> str:
        return r"p{\glmkitwidth}" if self._wraps(column) else "r" if column.right else "l"

    def texts(self, column: Column) -> list[str]:
        return [*map(ragged if self._wraps(column) else escape, column.cells)]

    def header(self, column: Column, side: str | None = None) -> str:
        if not self._is_wide or (ems([column.header]) <= _size(column) and not self._wraps(column)):
            return escape(column.header)
        room = r"\glmkitwidth" if self._wraps(column) else f"{_size(column):.1f}em"
        side = side or (r"\raggedleft" if column.right else r"\raggedright")
        return rf"\parbox[b]{{{room}}}{{{side}\strut {breakable(column.header, 12)}\strut}}"

    def lines(self, alignment: str, header: str, groups: Iterable[Sequence[str]]) -> list[str]:
        """The source of rows that come in groups, each of which stays on one page."""
        room = _MOST_LINES - max(ems([it.header]) / max(_size(it), 1) for it in self._columns)
        parts: list[list[str]] = [[]]
        for group in groups:
            if parts[-1] and height([*parts[-1], *group]) > room:
                parts.append([])
            parts[-1] += group
        top = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule"]
        bottom = [r"\bottomrule", r"\end{tabular}\par\smallskip"]
        lines = [line for part in parts for line in [*top, *part, *bottom]]
        return [*self._fitting(), *lines, r"\endgroup"] if self._is_wide else lines

    def _fitting(self) -> list[str]:
        """Only TeX knows the line's width, so it chooses the font and shares out the room."""
        wanted = _least(self._columns, wrapped=15)
        lines = [rf"\begingroup\ifdim\linewidth<{wanted:.1f}em \footnotesize\tabcolsep=3pt \fi"]
        if long := [_size(column) for column in self._columns if self._wraps(column)]:
            fixed = sum(map(_size, self._columns)) - sum(long) + 0.5  # Estimates may fall short.
            spare = rf"\linewidth-{fixed:.1f}em-{2 * len(self._columns)}\tabcolsep"
            most = f"{min(max(long), _WIDEST):.1f}em"
            lines += [
                rf"\dimen0=\dimexpr({spare})/{len(long)}\relax",
                rf"\ifdim\dimen0<6em \dimen0=6em \fi\ifdim\dimen0>{most} \dimen0={most} \fi",
                r"\edef\glmkitwidth{\the\dimen0}",
            ]
        return lines
