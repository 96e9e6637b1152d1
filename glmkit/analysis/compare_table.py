"""The table that `gk.compare()` returns: numbers inside, a journal's layout outside."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from glmkit.analysis.compare_rows import ABSORBED
from glmkit.drawing.intervals import EstimatesTable, plot_intervals
from glmkit.inference.distributions import percent
from glmkit.inference.report import UNIDENTIFIED
from glmkit.tables import format_number, latex, terminal_text
from glmkit.tables.cells import Column, Grid, sentences
from glmkit.tables.latex import escape

_MOST_DECIMALS = 7
_CELL = re.compile(r"(\(?)(-?\d+)([.\d]*)(?:e([-+]\d+))?(\)?)(\(a\)|\**)")


class Style(NamedTuple):
    """How the numbers print.

    Attributes:
        star_limits: A coefficient gets a star for each of these that its p-value is below.
        statistics: What to print for each statistic.
        level: That of the intervals.
    """

    digits: int
    star_limits: Sequence[float]
    statistics: Mapping[str, str]
    level: float


class ComparisonTable(EstimatesTable):
    """Models side by side. It always prints in full."""

    _metadata: ClassVar[list[str]] = [
        *EstimatesTable._metadata,
        "_style",
        "_estimates",
        "_unidentified",
    ]
    _style: Style
    _unidentified: set[tuple[str, str]]
    _estimates: pd.DataFrame  # By model and term. An aliased one is there, as NaN.

    def _draw(self, title: str | None, ax: Any) -> Any:
        rows = [(model, term) for term in self._terms() for model in self.columns]
        estimates = self._estimates.loc[[row for row in rows if row in self._estimates.index]]
        usual = f"{self._forest.quantity}s with {percent(self._style.level)} intervals"
        return plot_intervals(estimates, title or self.title or usual, self._forest, ax)

    def _latex_lines(self) -> list[str]:
        grid = self._grid()
        tabulars = [_tabulars(grid.labels[0].cells, panel) for panel in latex.panels(grid)]
        return latex.titled(grid, tabulars)

    def _terms(self) -> list[str]:
        return [*dict.fromkeys(term for term, _ in self.index if term)]

    def _grid(self, *, cut: bool = False) -> Grid:
        terms, keys = self._terms(), [key for term, key in self.index if not term]
        gap = [""] if keys else []
        labels = [text for term in terms for text in (term, "")]
        labels += [*gap, *(self._style.statistics.get(key, key) for key in keys)]
        columns = []
        for name, column in self.items():
            values = column.to_dict()
            cells = [cell for term in terms for cell in self._coefficient(name, term, values)]
            cells += [*gap, *(self._statistic(key, values["", key]) for key in keys)]
            columns.append(Column(terminal_text(str(name)), _aligned(cells), "number"))
        notes = [*map(terminal_text, sentences(self.notes))]
        first = Column("", [*map(terminal_text, labels)])
        return Grid(terminal_text(str(self.title)), [first], columns, notes)

    def _coefficient(self, model: Any, term: str, values: dict[Any, float]) -> tuple[str, str]:
        estimate, se, p_value, lower, upper = (
            values.get((term, key), math.nan)
            for key in ("estimate", "se", "p_value", "lower", "upper")
        )
        if math.isnan(estimate):
            return "aliased" if (model, term) in self._estimates.index else "", ""
        stars = "*" * sum(p_value < limit for limit in self._style.star_limits)
        if (model, term) in self._unidentified:
            stars = UNIDENTIFIED
        size = se if se > 0 else abs(estimate)
        if self._forest.null == 1:  # A ratio and its error are on different scales.
            size = estimate * min(10 * se, 1) if se > 0 else estimate
        if (term, "lower") in values:
            bounds = f"[{self._figure(lower, size)}, {self._figure(upper, size)}]"
            below = "" if math.isnan(lower) else bounds
        else:
            below = "" if math.isnan(se) else f"({self._figure(se, se or size)})"
        return self._figure(estimate, size) + stars, below

    def _statistic(self, key: str, value: float) -> str:
        if math.isnan(value):
            return ""
        if key == "nobs" or key.startswith(ABSORBED):
            return format_number(value)
        if key in ("loglik", "aic", "bic"):
            return f"{value:.{min(self._style.digits, 2)}f}"
        return self._figure(value, 1.0 if key.endswith("r_squared") else abs(value))

    def _figure(self, value: float, size: float) -> str:
        """A number, with enough decimals to show two digits of `size`."""
        needed = 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
        if needed > max(_MOST_DECIMALS, self._style.digits) or abs(value) >= 1e9:
            return f"{value:.{max(self._style.digits - 1, 1)}e}"
        return f"{value:.{max(self._style.digits, needed)}f}"


def _aligned(cells: list[str]) -> list[str]:
    """Pad on the right, so that right alignment lines up the decimal points."""
    tails = [*map(_tail, cells)]
    longest = max(tails)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def _tail(cell: str) -> int:
    """How much of a cell lies after the decimal points' line. An interval has its comma there."""
    if found := _CELL.fullmatch(cell):
        return len(cell) - found.end(2)
    return len(cell) - cell.index(",") if "," in cell else 0


def _tabulars(labels: Sequence[str], columns: Sequence[Column]) -> list[str]:
    """Each model takes two columns that meet at the decimal point."""
    headers = [rf"\multicolumn{{2}}{{c}}{{{escape(column.header)}}}" for column in columns]
    lines = [
        " & ".join([escape(name), *(_latex_cell(c.cells[row].strip()) for c in columns)]) + r" \\"
        for row, name in enumerate(labels)
    ]
    # Coefficients take two lines each, so the blank line before the statistics is an even one.
    gap = 2 * [*labels[::2], ""].index("")
    if gap < len(lines):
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
    if cell.startswith("["):
        lower, upper = map(latex.number, cell[1:-1].split(", "))
        return f"{{}}[{lower} & , {upper}]"
    if found is None:
        return rf"\multicolumn{{2}}{{c}}{{{escape(cell)}}}" if cell else "&"
    opening, whole, fraction, exponent, closing, stars = found.groups()
    tail = fraction + (rf"{{\times}}10^{{{int(exponent)}}}" if exponent else "") + closing
    tail += f"{{}}^{{{stars}}}" if stars else ""
    return f"${opening}{whole}$ & " + (f"${tail}$" if tail else "")
