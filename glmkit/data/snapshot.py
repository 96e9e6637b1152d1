"""The columns that a fit keeps, out of reach of later edits, and its link to the rest."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Integers
from glmkit.data.csv_mistakes import why_not_found
from glmkit.data.libraries import Reader, Snapshot, reader_for
from glmkit.design.threads import in_parallel
from glmkit.errors import DataError, FormulaError, shorten

_SNAPSHOT_CELLS = 250_000
_COPY_ROWS = 2_048
_FINGERPRINT_ROWS = 1_000


@dataclass(frozen=True, eq=False)
class _Guard:
    """Watches a column that shares the memory of the user's frame.

    Attributes:
        holder: While this lives, pandas copies the column before an ordinary edit.
        fingerprint: Some of its values, which show an edit that goes round pandas.
    """

    holder: object
    fingerprint: bytes


def _fingerprint(array: Any) -> bytes:
    return bytes(array[:: 1 + len(array) // _FINGERPRINT_ROWS].tobytes() + array[-1:].tobytes())


@dataclass(frozen=True, eq=False)
class Frame:
    """Data of any kind, by column name.

    Attributes:
        labels: Every column's label, which need not be text.
        names: The labels as a formula writes them.
        index: Every row's label.
        reader: The data itself: the user's at first, a snapshot or None after `keeping`.
        kept: The columns in use.
        guards: What keeps the kept columns that are views from being edited.
        lookup: Finds the user's data, if it was too large for a snapshot and still exists.
    """

    labels: list[Any]
    names: tuple[str, ...]
    index: pd.Index
    reader: Reader | None
    kept: dict[str, Any] = field(default_factory=dict)
    guards: dict[str, _Guard] = field(default_factory=dict)
    lookup: Callable[[], object | None] | None = None

    @staticmethod
    def of(data: object) -> Frame:
        reader = reader_for(data)
        return Frame(reader.labels, tuple(map(str, reader.labels)), reader.index, reader)

    def __reduce__(self) -> tuple[Any, ...]:
        self.check_unedited()
        return Frame, (self.labels, self.names, self.index, None, self.kept)

    @property
    def size(self) -> int:
        return len(self.index)

    def position(self, name: str) -> int:
        position = _positions(self.names).get(name)
        if position is None:
            raise self.not_found(name)
        if position < 0:
            raise DataError(
                f"The data has {self.names.count(name)} columns named {name!r}. Rename or drop "
                "all but one."
            )
        return position

    def label(self, name: str) -> Any:
        """The label that the data has for the column of this name."""
        return self.labels[self.position(name)]

    def not_found(self, name: str, remark: str = "") -> FormulaError:
        if name in self.index.names:
            remark = " It is the index: make it a column with data.reset_index()."
        cause = remark or why_not_found(name, self.names, self._first_rows())
        return FormulaError(f"The data has no column {shorten(name)!r}.{cause}")

    def array(self, name: str) -> Any:
        """A column as stored. It may be a view of the user's data, unless it is a kept one."""
        if name in self.kept:
            self.check_unedited([name])
            return self.kept[name]
        position = self.position(name)
        return self._with_reader(name).read(position)

    def check_unedited(self, names: Iterable[str] | None = None) -> None:
        """Refuse to go on if the user has overwritten a column that isn't a copy."""
        for name in self.guards if names is None else self.guards.keys() & names:
            if _fingerprint(self.kept[name]) != self.guards[name].fingerprint:
                raise DataError(
                    f"Column {name!r} was changed in place after the fit, which shares a large "
                    "frame's memory. Fit again, and pass data.copy() if it is to be edited so."
                )

    def has_rows_of(self, other: Frame) -> bool:
        """Whether this has another frame's index, and the same values in its kept columns."""
        places = _positions(self.names)
        return self.index.equals(other.index) and all(
            places.get(name, -1) >= 0 and _same(self.array(name), array)
            for name, array in other.kept.items()
        )

    def keeping(self, names: Iterable[str]) -> Frame:
        """A frame with its own hold on these columns, and no strong hold on large data."""
        positions = {name: self.position(name) for name in names}
        reader, index, lookup = self.reader, self.index, self.lookup
        if reader is not None and not isinstance(reader, Snapshot):
            index = index.view() if isinstance(index, pd.RangeIndex) else index.copy(deep=True)
            if len(index) * len(self.names) <= _SNAPSHOT_CELLS:
                reader = Snapshot(reader)
            else:
                lookup, reader = reader.weakly(), None
        if reader is not None:
            kept = {name: reader.read(position) for name, position in positions.items()}
            return Frame(self.labels, self.names, index, reader, kept)
        kept = {name: self.kept[name] for name in positions if name in self.kept}
        guards = {name: self.guards[name] for name in positions if name in self.guards}
        if new := {name: at for name, at in positions.items() if name not in kept}:
            _secure(self._with_reader(next(iter(new))), new, kept, guards)
        return replace(self, index=index, reader=None, kept=kept, guards=guards, lookup=lookup)

    def to_pandas(self, rows: Integers | None) -> pd.DataFrame:
        """Some rows of all the columns that can still be had."""
        self.check_unedited()
        reader = self.reader or self._unchanged()
        arrays = {self.position(name): array for name, array in self.kept.items()}
        if reader is not None:
            arrays = {
                i: arrays[i] if i in arrays else reader.read(i) for i in range(len(self.names))
            }
        chosen = {i: arrays[i] if rows is None else arrays[i][rows] for i in sorted(arrays)}
        columns = {
            i: pd.Series(array, dtype=array.dtype) if array.ndim == 1 else pd.Series(list(array))
            for i, array in chosen.items()
        }
        index = self.index.copy() if rows is None else self.index[rows]
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index)), copy=True)
        frame.index, frame.columns = index, pd.Index([self.labels[i] for i in chosen])
        return frame

    def _with_reader(self, name: str) -> Reader:
        if (reader := self.reader or self._unchanged()) is None:
            raise DataError(
                f"Column {name!r} is not part of this fit, and the data that it came from has "
                "since been changed, deleted or left behind by pickling. Pass data= again, or "
                "give the values as an array."
            )
        return reader

    def _unchanged(self) -> Reader | None:
        """The user's data, if its rows are still the ones that were fitted."""
        data = self.lookup() if self.lookup else None
        if data is None:
            return None
        self.check_unedited()
        now = Frame.of(data)
        is_same = now.names[: len(self.names)] == self.names and now.has_rows_of(self)
        return now.reader if is_same else None

    def _first_rows(self) -> list[Any]:
        if self.reader is None:
            return []
        columns = [self.reader.read(i)[:10] for i in range(min(len(self.names), 200))]
        # With a title of one cell, pandas takes the leading columns for the index.
        return [cell for cells in [*columns, self.index[:10]] for cell in _cells(cells)]


def _cells(values: Iterable[Any]) -> list[Any]:
    return [cell for value in values for cell in (value if type(value) is tuple else [value])]


@functools.lru_cache(maxsize=32)
def _positions(names: tuple[str, ...]) -> dict[str, int]:
    """Each name's position, or -1 for one that is repeated."""
    counts = Counter(names)
    return {name: position if counts[name] == 1 else -1 for position, name in enumerate(names)}


def _same(now: Any, then: Any) -> bool:
    interface = getattr(now, "__array_interface__", None)
    if interface and interface == getattr(then, "__array_interface__", None):
        return True
    if now.ndim > 1 or then.ndim > 1:
        return now.ndim == then.ndim and np.array_equal(now, then, equal_nan=True)
    return bool(pd.Series(now, copy=False).equals(pd.Series(then, copy=False)))


def _secure(
    reader: Reader, positions: dict[str, int], kept: dict[str, Any], guards: dict[str, _Guard]
) -> None:
    """Add columns to `kept`: as guarded views where that pins little else, or as copies."""
    arrays = {name: reader.read(position) for name, position in positions.items()}
    plain = {name: array for name, array in arrays.items() if isinstance(array, np.ndarray)}
    kept.update({name: array.copy() for name, array in arrays.items() if name not in plain})
    used_bytes: Counter[int] = Counter()
    for array in plain.values():
        used_bytes[id(_buffer(array))] += array.nbytes
    for name, array in plain.items():
        buffer = _buffer(array)
        is_worth_it = array.flags.c_contiguous and 2 * used_bytes[id(buffer)] >= buffer.nbytes
        if is_worth_it and (guard := reader.guard(positions[name])) is not None:
            kept[name], guards[name] = array, _Guard(guard, _fingerprint(array))
    if rest := {name: array for name, array in plain.items() if name not in kept}:
        kept.update(zip(rest, _copies(list(rest.values())), strict=True))


def _buffer(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _copies(arrays: list[Any]) -> list[Any]:
    """Contiguous copies, a stretch of rows at a time: a row-major matrix is then read once."""
    copies = [np.empty(array.shape, array.dtype) for array in arrays]
    size, batch = len(arrays[0]), 64 * _COPY_ROWS

    def copy(first: int) -> None:
        for start in range(first, min(first + batch, size), _COPY_ROWS):
            for source, target in zip(arrays, copies, strict=True):
                target[start : start + _COPY_ROWS] = source[start : start + _COPY_ROWS]

    list(in_parallel(copy, range(0, size, batch)))
    return copies
