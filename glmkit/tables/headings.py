"""A DataFrame whose printed headings work as keys, beside its columns' own names."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

from glmkit.tables.cells import heading_of


class HeadedFrame(pd.DataFrame):
    """A column named "statistic" that prints under "F" answers to both."""

    _headers: dict[Hashable, str]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self.index.names and key not in self:
            return self.index.get_level_values(key).to_series(self.index)
        if isinstance(key, str) and self.columns.nlevels > 1 and key not in self.columns:
            key = next((name for name in self.columns if heading_of(name) == key), key)
        return pd.DataFrame.__getitem__(self._answering(key), key)

    def __contains__(self, key: Any) -> bool:
        return key in self._answering(key).columns

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._aliases():
            return self[name]
        return super().__getattr__(name)

    @property
    def loc(self) -> Any:
        return _Indexer(self, "loc") if self._aliases() else super().loc

    @property
    def at(self) -> Any:
        return _Indexer(self, "at") if self._aliases() else super().at

    def sort_values(self, by: Any, **options: Any) -> Any:
        return super().sort_values(self._named(by), **options)

    def _aliases(self) -> dict[str, Hashable]:
        """Each column's name by its heading, where the two differ."""
        headers, columns = vars(self).get("_headers", {}), self.columns
        return {h: name for name, h in headers.items() if name in columns and h not in columns}

    def _named(self, key: Any) -> Any:
        """A key or a list of them, with names in place of headings."""
        if isinstance(key, list):
            return [*map(self._named, key)]
        return self._aliases().get(key, key) if isinstance(key, str) else key

    def _answering(self, key: Any) -> pd.DataFrame:
        """This frame, or if the key uses headings, a copy that has columns of those names."""
        keys = [k for k in (key if isinstance(key, list) else [key]) if isinstance(k, str)]
        asked = {heading: name for heading, name in self._aliases().items() if heading in keys}
        if not asked:
            return self
        return pd.DataFrame(self).assign(**{heading: self[name] for heading, name in asked.items()})


class _Indexer:
    """pandas' `loc` or `at`, which also takes a heading for the column."""

    def __init__(self, frame: HeadedFrame, kind: str) -> None:
        self._frame, self._kind = frame, kind

    def __getitem__(self, key: Any) -> Any:
        frame = self._frame._answering(key[1]) if _is_pair(key) else self._frame
        return self._of(frame)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._of(self._frame)[(key[0], self._frame._named(key[1])) if _is_pair(key) else key] = (
            value
        )

    def __call__(self, axis: Any = None) -> Any:
        return self._of(self._frame)(axis)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._of(self._frame), name)

    def _of(self, frame: pd.DataFrame) -> Any:
        return getattr(pd.DataFrame, self._kind).fget(frame)


def _is_pair(key: object) -> bool:
    return isinstance(key, tuple) and len(key) == 2
