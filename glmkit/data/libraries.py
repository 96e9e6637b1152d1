"""Read columns from each kind of data: pandas, a dict, Polars or Arrow."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glmkit.data.dtypes import arrow_array, labels_in, may_be_rounded, stored_array
from glmkit.errors import DataError, listing, shorten

_PANDAS_3 = int(pd.__version__.partition(".")[0]) >= 3


class Reader(ABC):
    """Data as the user holds it, which the user may edit at any time."""

    def __init__(self, data: Any, labels: list[Any], index: pd.Index) -> None:
        self.data, self.labels, self.index = data, labels, index

    @abstractmethod
    def read(self, position: int) -> Any:
        """A column as a NumPy or pandas array, possibly a view."""

    def guard(self, position: int) -> object | None:
        """An object that keeps edits away from the column's view while it lives, if any can.

        Arrow and Polars have none: they may be wrapping a NumPy array that the user edits.
        """
        return None

    def weakly(self) -> Callable[[], object | None]:
        """A function that returns the data for as long as the user keeps it."""
        return weakref.ref(self.data)


class PandasReader(Reader):
    def read(self, position: int) -> Any:
        # Making a Series takes twenty times as long, which shows in a small fit.
        if fetch := getattr(self.data, "_get_column_array", None):
            return fetch(position)
        return stored_array(self.data.iloc[:, position])

    def guard(self, position: int) -> object | None:
        copies_on_write = _PANDAS_3 or pd.options.mode.copy_on_write is True
        return self.data.iloc[:, position] if copies_on_write else None


class DictReader(PandasReader):
    def __init__(self, data: Mapping[Any, Any]) -> None:
        self.columns = {name: _dict_column(name, values) for name, values in data.items()}
        lengths = {name: len(v) for name, v in self.columns.items() if pd.api.types.is_list_like(v)}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join([f"{name!r} has {n:,}" for name, n in lengths.items()])
            raise DataError(
                f"The columns differ in length: {shorten(sizes, 200)}. Make them equal."
            )
        self._matrices = {k: v for k, v in self.columns.items() if getattr(v, "ndim", 1) == 2}
        # A frame can't hold a matrix, so its first column keeps its place.
        flat = self.columns | {name: matrix[:, 0] for name, matrix in self._matrices.items()}
        try:
            index = None if lengths else pd.RangeIndex(1)
            frame = pd.DataFrame(flat, index=index, copy=False)
        except (TypeError, ValueError, OverflowError) as error:
            raise DataError(
                f"The columns {listing(data)} don't make a frame ({error}). Give plain lists or "
                "arrays of one length."
            ) from None
        super().__init__(frame, frame.columns.tolist(), frame.index)

    def read(self, position: int) -> Any:
        matrix = self._matrices.get(self.labels[position])
        return super().read(position) if matrix is None else matrix

    def guard(self, position: int) -> object | None:
        return None

    def weakly(self) -> Callable[[], object | None]:
        arrays = {k: weakref.ref(v) for k, v in self.columns.items() if hasattr(v, "__array__")}
        return lambda: {k: v for k, alive in arrays.items() if (v := alive()) is not None}


class Snapshot(Reader):
    """A copy of every column, which no one else can edit."""

    def __init__(self, reader: Reader) -> None:
        arrays = [reader.read(position).copy() for position in range(len(reader.labels))]
        super().__init__(arrays, reader.labels, reader.index)

    def read(self, position: int) -> Any:
        return self.data[position]


class ArrowReader(Reader):
    def read(self, position: int) -> Any:
        return arrow_array(self.data.column(position))


class PolarsReader(Reader):
    def read(self, position: int) -> Any:
        return polars_array(self.data.to_series(position))


def library_of(value: object) -> str:
    """The package that a value's class comes from. A subclass counts as Polars' or Arrow's."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in packages if name in ("polars", "pyarrow")), packages[0])


def is_lazy(value: object) -> bool:
    """Whether this is a Dask frame or Series, found out without importing Dask."""
    return hasattr(type(value), "map_partitions") and hasattr(value, "divisions")


def reader_for(data: Any) -> Reader:
    if isinstance(data, pd.DataFrame):
        return PandasReader(data, labels_in(data.columns), data.index)
    if isinstance(data, Mapping):
        return DictReader(data)
    if library_of(data) == "polars" and hasattr(data, "to_series"):
        return PolarsReader(data, list(data.columns), pd.RangeIndex(data.height))
    if library_of(data) == "pyarrow" and hasattr(data, "num_rows"):
        return ArrowReader(data, list(data.schema.names), pd.RangeIndex(data.num_rows))
    hint = ""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        hint = " Read a file first, as with pd.read_csv."
    elif is_lazy(data):
        hint = " Call .compute() on it first." if data.ndim == 2 else " Call .to_frame() on it."
    elif hasattr(data, "collect"):
        hint = " Call .collect() on it first."
    elif isinstance(data, np.ndarray | list):
        hint = " Name its columns with pd.DataFrame(data, columns=...)."
    raise DataError(
        "The data must be a pandas or Polars frame, an Arrow table or a dict of columns, not "
        f"{type(data).__name__}.{hint}"
    )


def from_other_library(values: Any) -> Any:
    """A column that pandas would misread as a NumPy or pandas array, and any other as it is."""
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return polars_array(values)
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return arrow_array(values)
    if isinstance(values, list | tuple) and _holds_long_integers(values):
        return np.fromiter(values, object, len(values))  # pandas would make floats of them.
    return values


def _holds_long_integers(values: Sequence[Any]) -> bool:
    if pd.api.types.infer_dtype(values, skipna=True) not in ("integer", "integer-na"):
        return False
    return may_be_rounded(pd.Series(values))


def polars_array(series: Any) -> Any:
    """A Polars column as a NumPy or pandas array, without needing pyarrow."""
    kind = type(series.dtype).__name__
    if kind == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, series.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.cast(str).to_numpy())
    if kind in ("Date", "Datetime", "Duration"):
        times = pd.Series(series.to_numpy())
        zone = getattr(series.dtype, "time_zone", None)
        return (times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times).array
    if series.dtype.is_nested() or kind in ("Int128", "UInt128"):
        return np.fromiter(series.to_list(), object, len(series))
    values = series.to_numpy()
    if kind in ("Int64", "UInt64") and may_be_rounded(values):
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), np.isnan(values))
    return values


def _dict_column(name: object, values: Any) -> Any:
    values = from_other_library(values)
    if isinstance(values, list) and values and isinstance(values[0], list):
        with suppress(ValueError):  # Rows of different lengths are refused if they are used.
            values = np.array(values)
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1]:
        if values.shape[1] == 1:
            return np.asarray(values)[:, 0]
        if values.dtype.kind in "fiub":
            return np.asarray(values)
    if isinstance(values, set | frozenset | Mapping) or getattr(values, "ndim", 1) > 1:
        raise DataError(
            f"Column {name!r} is a {type(values).__name__} that isn't one value a row. Give a "
            "list, a one-dimensional array, or a two-dimensional NumPy array of numbers."
        )
    is_iterator = pd.api.types.is_list_like(values) and not hasattr(values, "__len__")
    return list(values) if is_iterator else values
