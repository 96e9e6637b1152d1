"""A DataFrame that prints well."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any, ClassVar, TypeAlias

import pandas as pd

from glmkit.boundary import Guarded
from glmkit.errors import GlmkitError
from glmkit.tables import html, latex, latex_text, markdown, text
from glmkit.tables.cells import Folds, Grid, Presentation, format_grid, sentences
from glmkit.tables.headings import HeadedFrame
from glmkit.tables.terminal import terminal_text

Target: TypeAlias = str | os.PathLike[str] | IO[str] | None


class Table(Guarded, HeadedFrame):
    """A pandas DataFrame at full precision that prints with a title, aligned numbers and notes.

    Whatever is derived from a table, `copy()` included, is a plain DataFrame, because the title
    and the notes may no longer be true of it.

    Args:
        data: The values, as for a DataFrame.
        index: The row labels, as for a DataFrame.
        columns: The column names, as for a DataFrame.
        title: The line printed above the table.
        notes: The sentences printed below it.
        headers: What to print above a column in place of its name, by name. Either is a key.
        marks: What to print after a row's label, by label.
        copy: False to take the values over instead of copying them.

    Attributes:
        title: The line printed above the table.
        notes: The sentences printed below it, as a tuple.
    """

    # pandas pickles the attributes named here.
    _metadata: ClassVar[list[str]] = ["title", "notes", "_headers", "_marks", "_folds"]
    _folds: Folds | None = None

    def __init__(
        self,
        data: Any = None,
        index: Any = None,
        columns: Any = None,
        *,
        title: str = "",
        notes: Iterable[str] = (),
        headers: Mapping[Any, str] | None = None,
        marks: Mapping[Any, str] | None = None,
        copy: bool = True,
    ) -> None:
        super().__init__(data, index=index, columns=columns, copy=copy)
        self.title = title
        self.notes = sentences(notes)
        self._headers: dict[Hashable, str] = dict(headers or {})
        self._marks = {label: f"{label} {mark}" for label, mark in (marks or {}).items()}

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __copy__(self) -> Table:
        twin = type(self)(self)
        for name in self._metadata:
            setattr(twin, name, getattr(self, name))
        return twin

    def __deepcopy__(self, memo: object = None) -> Table:
        return self.__copy__()

    def __repr__(self) -> str:
        return text.table(self._grid(cut=True))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str | None:
        wanted = pd.get_option("display.notebook_repr_html")
        return html.table(self._grid(cut=True)) if wanted else None

    def _grid(self, *, cut: bool = False) -> Grid:
        frame = self.rename(index=self._marks) if self._marks else self
        return format_grid(frame, self._presentation(), cut=cut)

    def _presentation(self) -> Presentation:
        folds = self._folds and {
            name: [self._marks.get(row, row) for row in rows] for name, rows in self._folds.items()
        }
        return Presentation(str(self.title), sentences(self.notes), self._headers, folds)

    def _latex_lines(self) -> list[str]:
        return latex.table_lines(self._grid())

    def to_text(self, buf: Target = None) -> str | None:
        """The table as it prints in a terminal, with every row and column.

        Args:
            buf: A path or an open text file to write to. Without one, the text is returned.
        """
        return deliver(text.table(self._grid()), buf)

    def to_markdown(self, buf: Target = None, **options: Any) -> str | None:
        """The whole table as Markdown.

        Args:
            buf: A path or an open text file to write to. Without one, the text is returned.
            **options: Those of `DataFrame.to_markdown`. Given any, pandas lays the table out,
                without the title and notes.
        """
        if not options:
            return deliver(markdown.table(self._grid()), buf)
        is_markdown = options.get("tablefmt", "pipe") in {"pipe", "github"}

        def escape(value: str) -> str:
            return markdown.escape(terminal_text(value)) if is_markdown else terminal_text(value)

        # pandas has no option to escape Markdown, so it is handed text that is already safe.
        frame = _escaped(self, escape)
        # Or tabulate would read the level "007" as a number, and print it as 7.00.
        is_text = [any(isinstance(cell, str) for cell in cells) for _, cells in frame.items()]
        is_label = [True, *is_text] if options.get("index", True) else is_text
        if len(frame):
            options.setdefault("disable_numparse", [i for i, it in enumerate(is_label) if it])
        result: str | None = frame.to_markdown(buf=buf, **options)
        return result

    def to_html(
        self, buf: Target = None, *, caption: str | None = None, **options: Any
    ) -> str | None:
        """The whole table as an HTML fragment that takes its colours from the page.

        Args:
            buf: A path or an open text file to write to. Without one, the text is returned.
            caption: A line of text above the title.
            **options: Those of `DataFrame.to_html`. Given any, pandas lays the table out,
                without the title and notes.
        """
        if not options:
            return deliver(html.table(self._grid(), caption), buf)
        if caption is not None:
            return deliver(html.captioned(str(self.to_html(**options)), caption), buf)
        result: str | None = pd.DataFrame(self).to_html(buf=buf, **options)
        return result

    def to_latex(
        self,
        buf: Target = None,
        *,
        caption: str | tuple[str, str] | None = None,
        label: str | None = None,
        position: str | None = None,
        **options: Any,
    ) -> str | None:
        """The whole table as LaTeX, for a document that loads the booktabs package.

        Args:
            buf: A path or an open text file to write to. Without one, the text is returned.
            caption: Makes it a numbered table. The text is escaped, except for `$mathematics$`
                or if it holds a backslash.
            label: The name for `\\ref`.
            position: Where the table may float, such as "t". By default "htbp".
            **options: Those of `DataFrame.to_latex`. Given any, pandas lays the table out,
                without the title and notes. It needs Jinja2, and `escape` defaults to True.
        """
        if not options:
            numbered = latex.Caption(caption, label, position)
            return deliver(latex.block(self._latex_lines(), numbered), buf)
        options |= {"caption": caption, "label": label, "position": position}
        frame = pd.DataFrame(self)
        if options.pop("escape", True):
            # pandas' own escaping skips the labels once it is given a format for numbers.
            frame = _escaped(frame, latex_text.escape)
            names = dict(zip(self.columns, frame.columns, strict=True))
            if options.get("columns") is not None:
                options["columns"] = [names.get(name, name) for name in options["columns"]]
            if isinstance(given := options.get("formatters"), dict):
                options["formatters"] = {names.get(key, key): it for key, it in given.items()}
        result: str | None = frame.to_latex(buf=buf, escape=False, **options)
        return result


def _escaped(frame: pd.DataFrame, escape: Callable[[str], str]) -> pd.DataFrame:
    """A plain frame with all its text made safe: cells, labels and the labels' names."""

    def safe(value: object) -> object:
        return escape(value) if isinstance(value, str) else value

    frame = frame.map(safe).rename(index=safe, columns=safe)
    frame.index = frame.index.set_names([safe(name) for name in frame.index.names])
    frame.columns = frame.columns.set_names([safe(name) for name in frame.columns.names])
    return frame


def deliver(text: str, target: Target) -> str | None:
    """Return an export, or write it to a path or an open file."""
    if target is None:
        return text
    if isinstance(target, str | os.PathLike):
        Path(target).expanduser().write_text(text, encoding="utf-8")
    elif hasattr(target, "write"):
        target.write(text)
    else:
        raise GlmkitError(
            f"Can't write a table to {type(target).__name__}. Give a path or an open text file, "
            "or nothing to get the text back."
        )
    return None
