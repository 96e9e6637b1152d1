"""The table that `gk.compare()` returns: numbers inside, a journal's layout outside."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any, ClassVar

from glmkit.inference.report import UNIDENTIFIED
from glmkit.tables import Table, format_number, latex, terminal_text
from glmkit.tables.cells import Column, Grid, sentences
from glmkit.tables.latex import escape
from glmkit.tables.table import Target, deliver

STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"))
STATISTICS = {
    "nobs": "Observations",
    "r_squared": "R-squared",
    "adj_r_squared": "Adjusted R-squared",
    "sigma": "Residual SD",
    "scale": "Residual scale",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}

_MOST_DECIMALS = 7
_CELL = re.compile(r"(\(?)(-?\d+)([.\d]*)(?:e([-+]\d+))?(\)?)(\(a\)|\**)")


class ComparisonTable(Table):
    """Models side by side. It always prints in full."""

    _metadata: ClassVar[list[str]] = [
        *Table._metadata,
        "_digits",
        "_stars",
        "_aliased",
        "_unidentified",
    ]
    _digits: int
    _stars: bool
    _aliased: set[tuple[str, str]]
    _unidentified: set[tuple[str, str]]

    def to_latex(self, buf: Target = None, **options: Any) -> str | None:
        """The table as LaTeX, aligned on the decimal points. It needs the booktabs package.

        Args:
            buf: A path or an open text file to write to. Without one, the text is returned.
            **options: Those of `DataFrame.to_latex`. Given any, pandas lays the numbers out.
        """
        if options:
            return super().to_latex(buf, **options)
        grid = self._grid()
        tabulars = [_tabulars(grid.labels[0].cells, panel) for panel in latex.panels(grid)]
        return deliver(latex.block(latex.titled(grid, tabulars)), buf)

    def _grid(self, *, cut: bool = False) -> Grid:
        terms = [*dict.fromkeys(term for term, _ in self.index if term)]
        keys = [key for term, key in self.index if not term]
        labels = [text for term in terms for text in (terminal_text(term), "")]
        labels += ["", *(STATISTICS.get(key, key) for key in keys)]
        columns = []
        for name, column in self.items():
            values = column.to_dict()
            cells = [cell for term in terms for cell in self._coefficient(name, term, values)]
            cells += ["", *(self._statistic(key, values["", key]) for key in keys)]
            columns.append(Column(terminal_text(str(name)), _aligned(cells), "number"))
        notes = [*map(terminal_text, sentences(self.notes))]
        return Grid(terminal_text(str(self.title)), [Column("", labels)], columns, notes)

    def _coefficient(self, model: Any, term: str, values: dict[Any, float]) -> tuple[str, str]:
        estimate, se, p_value = (
            values.get((term, key), math.nan) for key in ("estimate", "se", "p_value")
        )
        if math.isnan(estimate):
            return "aliased" if (model, term) in self._aliased else "", ""
        stars = next((mark for limit, mark in STARS if self._stars and p_value < limit), "")
        if (model, term) in self._unidentified:
            stars = UNIDENTIFIED
        size = se if se > 0 else abs(estimate)
        error = "" if math.isnan(se) else f"({self._figure(se, size)})"
        return self._figure(estimate, size) + stars, error

    def _statistic(self, key: str, value: float) -> str:
        if math.isnan(value):
            return ""
        if key == "nobs":
            return format_number(value)
        if key in ("loglik", "aic", "bic"):
            return f"{value:.{min(self._digits, 2)}f}"
        return self._figure(value, 1.0 if key.endswith("r_squared") else abs(value))

    def _figure(self, value: float, size: float) -> str:
        """A number, with enough decimals to show two digits of `size`."""
        needed = 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
        if needed > max(_MOST_DECIMALS, self._digits) or abs(value) >= 1e9:
            return f"{value:.{max(self._digits - 1, 1)}e}"
        return f"{value:.{max(self._digits, needed)}f}"


def _aligned(cells: list[str]) -> list[str]:
    """Pad on the right, so that right alignment lines up the decimal points."""
    tails = [len(cell) - found.end(2) if (found := _CELL.fullmatch(cell)) else 0 for cell in cells]
    longest = max(tails)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def _tabulars(labels: Sequence[str], columns: Sequence[Column]) -> list[str]:
    """Each model takes two columns that meet at the decimal point."""
    headers = [rf"\multicolumn{{2}}{{c}}{{{escape(column.header)}}}" for column in columns]
    lines = [
        " & ".join([escape(name), *(_latex_cell(c.cells[row].strip()) for c in columns)]) + r" \\"
        for row, name in enumerate(labels)
    ]
    # Coefficients take two lines each, so the blank line before the statistics is an even one.
    gap = 2 * list(labels[::2]).index("")
    lines[gap] = r"\midrule"
    opening = [rf"\begin{{tabular}}{{l{'r@{}l' * len(headers)}}}", r"\toprule"]
    opening += [" & ".join(["", *headers]) + r" \\", r"\midrule"]
    body = []
    starts = range(0, max(gap, 1), latex.LINES_PER_TABULAR)
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        body += [*opening, *lines[start:stop], r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return body


def _latex_cell(cell: str) -> str:
    found = _CELL.fullmatch(cell)
    if found is None:
        return rf"\multicolumn{{2}}{{c}}{{{escape(cell)}}}" if cell else "&"
    opening, whole, fraction, exponent, closing, stars = found.groups()
    tail = fraction + (rf"{{\times}}10^{{{int(exponent)}}}" if exponent else "") + closing
    tail += f"{{}}^{{{stars}}}" if stars else ""
    return f"${opening}{whole}$ & " + (f"${tail}$" if tail else "")
