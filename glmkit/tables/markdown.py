"""Tables and summaries as Markdown, with pipe tables."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable

from glmkit.tables.cells import Column, Grid, Page, Pairs

# Only what could be markup is escaped, so that p_value, C(g)[T.b] and y ~ a * b read as typed.
_INLINE = re.compile(
    r"""
    [\\`|$\#]
    | (?<![^\W_])_ | _(?![^\W_])  # an underscore at the edge of a word
    | (?<!\ )[*~] | [*~](?!\ )    # emphasis needs a neighbour that isn't a space
    | (?<=\])[(\[]                # the second half of a link or an image
    | ^\[
    """,
    re.VERBOSE,
)
_LIST_OR_RULE = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=]))")


def escape(text: str) -> str:
    return html.escape(_INLINE.sub(r"\\\g<0>", text), quote=False)


def table(grid: Grid) -> str:
    from tabulate import tabulate  # Slow to import, and only this export needs it.

    columns = [*grid.labels, *grid.columns]
    rows = list(zip(*map(_cells, columns), strict=True))
    body = tabulate(
        rows or [("",) * len(columns)],
        headers=[escape(column.header) for column in columns],
        tablefmt="pipe",
        colalign=["right" if column.right else "left" for column in columns],
        disable_numparse=True,
    )
    title = f"**{escape(grid.title.strip())}**" if grid.title.strip() else ""
    return _blocks([title, body, *map(_paragraph, grid.notes)])


def summary(page: Page) -> str:
    return _blocks(
        [
            f"### {escape(page.title)}" if page.title else "",
            _pairs(page.facts),
            *map(table, page.grids),
            _pairs(page.statistics),
            *map(_paragraph, page.notes),
            *(f"> **Warning:** {escape(warning)}" for warning in page.warnings),
        ]
    )


def _cells(column: Column) -> list[str]:
    if column.kind == "number":  # Its stars and brackets are no markup.
        return [html.escape(cell.strip()) for cell in column.cells]
    return [*map(escape, column.cells)]


def _pairs(pairs: Pairs) -> str:
    return "\n".join(f"- **{escape(label.strip())}:** {escape(text)}" for label, text in pairs)


def _paragraph(text: str) -> str:
    return _LIST_OR_RULE.sub(r"\1\\", escape(text.strip()))


def _blocks(blocks: Iterable[str]) -> str:
    return "\n\n".join(block for block in blocks if block)
