"""The table that `gk.compare()` returns: numbers inside, a journal's layout outside."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from glmkit.analysis.compare_rows import ABSORBED
from glmkit.data.columns import label
from glmkit.drawing.intervals import EstimatesTable, plot_intervals
from glmkit.inference.distributions import percent
from glmkit.inference.report import UNIDENTIFIED
from glmkit.tables import format_number, latex, terminal_text
from glmkit.tables.cells import Column, Grid, sentences
from glmkit.tables.digits import extreme_ratio
from glmkit.tables.latex_text import escape, number
from glmkit.tables.tabular import Tabular, panels

_MOST_DECIMALS = 7
_CELL = re.compile(r"(\(?[<>]?)(-?\d+)([.\d]*)(?:e([-+]\d+))?(\)?)(\(a\)|\**)")
_EXPONENT = re.compile(r"\de[-+]")

Figure = Callable[[float, float], str]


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
    _drawn_columns = ()
    _style: Style
    _unidentified: set[tuple[str, str]]
    _estimates: pd.DataFrame  # By model and term. An aliased one is there, as NaN.

    def _draw(self, title: str | None, ax: Any) -> Any:
        rows = [(model, term) for term in self._terms() for model in self.columns]
        estimates = self._estimates.loc[[row for row in rows if row in self._estimates.index]]
        usual = f"{self._forest.quantity}s with {percent(self._style.level)} intervals"
        forest = self._forest._replace(groups=[*map(label, self.columns)])
        return plot_intervals(estimates, title or self.title or usual, forest, ax)

    def _latex_lines(self) -> list[str]:
        grid = self._grid()
        tabulars = [_tabulars(grid.labels[0], panel) for panel in panels(grid)]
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
            cells = self._coefficients(name, terms, values)
            cells += [*gap, *(self._statistic(key, values["", key]) for key in keys)]
            columns.append(Column(terminal_text(str(name)), _aligned(cells), "number"))
        notes = [*map(terminal_text, sentences(self.notes))]
        first = Column("", [*map(terminal_text, labels)])
        return Grid(terminal_text(str(self.title)), [first], columns, notes)

    def _coefficients(self, model: Any, terms: list[str], values: dict[Any, float]) -> list[str]:
        """One model's cells, all scientific if any must be. Extreme ratios are kept short."""

        def cells(figure: Figure) -> list[str]:
            return [it for term in terms for it in self._coefficient(model, term, values, figure)]

        if self._forest.null == 1:
            return cells(self._ratio)
        found = cells(self._figure)
        return cells(self._scientific) if any(map(_EXPONENT.search, found)) else found

    def _coefficient(
        self, model: Any, term: str, values: dict[Any, float], figure: Figure
    ) -> tuple[str, str]:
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
            bounds = f"[{figure(lower, size)}, {figure(upper, size)}]"
            below = "" if math.isnan(lower) else bounds
        else:
            below = "" if math.isnan(se) else f"({figure(se, se or size)})"
        return figure(estimate, size) + stars, below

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
        if _decimals(size) > max(_MOST_DECIMALS, self._style.digits) or abs(value) >= 1e9:
            return self._scientific(value, size)
        return f"{value:.{max(self._style.digits, _decimals(size))}f}"

    def _scientific(self, value: float, size: float) -> str:
        return f"{value:.{max(self._style.digits - 1, 1)}e}"

    def _ratio(self, value: float, size: float) -> str:
        decimals = min(_decimals(value if size < 1e-5 else size), _MOST_DECIMALS)
        return extreme_ratio(value) or f"{value:.{max(self._style.digits, decimals)}f}"


def _decimals(size: float) -> int:
    return 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0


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


def _tabulars(labels: Column, columns: Sequence[Column]) -> list[str]:
    """Each model takes two columns that meet at the decimal point."""
    layout = Tabular([labels, *columns])
    names = [layout.header(column, r"\centering") for column in columns]
    header = latex.row(["", *(rf"\multicolumn{{2}}{{c}}{{{name}}}" for name in names)])
    lines = [
        latex.row([name, *(_latex_cell(column.cells[row].strip()) for column in columns)])
        for row, name in enumerate(layout.texts(labels))
    ]
    # Coefficients take two lines each, so the blank line before the statistics is an even one.
    gap = 2 * [*labels.cells[::2], ""].index("")
    groups = [lines[start : start + 2] for start in range(0, gap, 2)] or [[]]
    if gap < len(lines):
        groups[-1] += [r"\midrule", *lines[gap + 1 :]]
    return layout.lines(layout.alignment(labels) + "r@{}l" * len(columns), header, groups)


def _latex_cell(cell: str) -> str:
    found = _CELL.fullmatch(cell)
    if cell.startswith("["):
        lower, upper = map(number, cell[1:-1].split(", "))
        return f"{{}}[{lower} & , {upper}]"
    if found is None:
        return rf"\multicolumn{{2}}{{c}}{{{escape(cell)}}}" if cell else "&"
    opening, whole, fraction, exponent, closing, stars = found.groups()
    tail = fraction + (rf"{{\times}}10^{{{int(exponent)}}}" if exponent else "") + closing
    tail += f"{{}}^{{{stars}}}" if stars else ""
    opening = re.sub("[<>]", r"{\g<0>}", opening)
    return f"${opening}{whole}$ & " + (f"${tail}$" if tail else "")
