"""A result table whose plain `plot()` draws a picture that suits it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd

from glmkit.tables import Table


class DrawnTable(Table):
    """Its `plot()` stands in for pandas' own, so `_draw` returns the axes as that does."""

    _drawn_columns: ClassVar[Sequence[str]] = ()

    @property
    def plot(self) -> Any:
        """`plot(ax=None, title=None)` draws the table. With other options it is pandas' own."""
        return _Plotter(self)

    def _draw(self, title: str | None, ax: Any) -> Any:
        raise NotImplementedError


class _Plotter(pd.plotting.PlotAccessor):
    """pandas' own charts, such as `plot.bar()`, are still there."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        table = self._parent
        # pandas takes a column first, where these tables take the axes.
        if len(args) == 1 and not pd.api.types.is_scalar(args[0]):
            return self(ax=args[0], **options)
        is_plain = all(it is None for it in args) and options.keys() <= {"ax", "title", "figsize"}
        # The user may have renamed or deleted columns.
        if not is_plain or set(table._drawn_columns) - set(table.columns.get_level_values(-1)):
            return pd.DataFrame(table).plot(*args, **options)
        drawn = table._draw(options.get("title"), options.get("ax"))
        if "figsize" in options:
            drawn.figure.figure.set_size_inches(options["figsize"])
        return drawn
