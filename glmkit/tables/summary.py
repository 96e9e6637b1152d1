"""A report made of facts, tables, statistics, notes and warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pandas as pd

from glmkit.boundary import Guarded
from glmkit.tables import html, latex, markdown, text
from glmkit.tables.cells import Page, Pairs, sentences
from glmkit.tables.table import Table, Target, deliver
from glmkit.tables.terminal import terminal_text


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Guarded):
    """A report that prints as text in a terminal and as HTML in a notebook.

    Each `to_*` method gives every row. It returns the text, or writes it to the path or open
    text file given as `buf`.

    Attributes:
        title: The heading.
        facts: (label, text) pairs, printed above the tables.
        tables: The tables, in order.
        statistics: (label, text) pairs, printed below the tables.
        notes: Sentences printed below the statistics.
        warnings: Sentences printed last, each marked as a warning.
    """

    title: str
    _: KW_ONLY
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[Table] = ()
    statistics: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        # Tuples, so that editing the caller's lists can't change the summary.
        object.__setattr__(self, "tables", tuple(self.tables))
        for name in ("facts", "statistics"):
            pairs = tuple((str(label), str(value)) for label, value in getattr(self, name))
            object.__setattr__(self, name, pairs)
        for name in ("notes", "warnings"):
            object.__setattr__(self, name, sentences(getattr(self, name)))

    @property
    def coefficients(self) -> Table:
        """The first table."""
        if not self.tables:
            raise AttributeError("This summary has no tables, so it has no coefficients.")
        return self.tables[0]

    def __repr__(self) -> str:
        return text.summary(self._page(cut=True))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str | None:
        wanted = pd.get_option("display.notebook_repr_html")
        return html.summary(self._page(cut=True)) if wanted else None

    def to_text(self, buf: Target = None) -> str | None:
        """The summary as it prints in a terminal, with no table cut."""
        return deliver(text.summary(self._page()), buf)

    def to_markdown(self, buf: Target = None) -> str | None:
        """The summary as Markdown."""
        return deliver(markdown.summary(self._page()), buf)

    def to_html(self, buf: Target = None, *, caption: str | None = None) -> str | None:
        """The summary as an HTML fragment that takes its colours from the page."""
        return deliver(html.summary(self._page(), caption), buf)

    def to_latex(
        self, buf: Target = None, *, caption: str | None = None, label: str | None = None
    ) -> str | None:
        """The summary as LaTeX, for a document that loads the booktabs package."""
        return deliver(latex.summary(self._page(), latex.Caption(caption, label)), buf)

    def _page(self, *, cut: bool = False) -> Page:
        return Page(
            title=terminal_text(self.title),
            facts=_safe_pairs(self.facts),
            grids=[table._grid(cut=cut) for table in self.tables],
            statistics=_safe_pairs(self.statistics),
            notes=[terminal_text(note) for note in self.notes],
            warnings=[terminal_text(warning) for warning in self.warnings],
        )


def _safe_pairs(pairs: Pairs) -> Pairs:
    return [(terminal_text(label), terminal_text(value)) for label, value in pairs]
