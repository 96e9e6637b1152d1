"""Values whose type the schema leaves open: levels, a formula's constants, a fit's attributes."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from glmkit.data.columns import label
from glmkit.errors import FitError, plain
from glmkit.saving.document import Section, as_json, check_limit
from glmkit.tables import Table

_COLLECTIONS = {"tuple": tuple, "set": set}
_ARRAY_TYPES = {"b": "bool", "i": "int64", "u": "uint64", "f": "float64"}
_UNITS = ("s", "ms", "us", "ns")


class NotDataError(FitError):
    """A value is of a type that a file can't hold."""


def write_value(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    value = plain(value)
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float:
        return value if math.isfinite(value) else {"type": "number", "value": as_json(value)}
    if isinstance(value, list | range):
        return list(map(write_value, value))
    kind, fields = _tagged(value)
    return {"type": kind, **fields}


def _tagged(value: Any) -> tuple[str, dict[str, Any]]:
    if value is pd.NaT or value is pd.NA:
        return "missing", {"is_time": value is pd.NaT}
    match value:
        case tuple():
            return "tuple", _each(items=list(value))
        case set() | frozenset():
            return "set", _each(items=sorted(value, key=repr))
        case dict() if type(value).__name__ in ("dict", "OrderedDict"):  # Others may have defaults.
            return "dict", _each(keys=list(value), items=list(value.values()))
        case datetime.datetime():
            time = pd.Timestamp(value)
            ticks = {"ticks": int(time.asm8.view("i8")), "unit": time.unit}
            return "timestamp", {**ticks, "zone": write_zone(time.tz)}
        case datetime.timedelta():
            span = pd.Timedelta(value)
            return "duration", {"ticks": int(span.asm8.view("i8")), "unit": span.unit}
        case datetime.date():
            return "date", {"text": value.isoformat()}
        case datetime.time():
            return "time", {"text": value.isoformat()}
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "frequency": value.freqstr}
        case pd.Interval():
            return "interval", _each(left=value.left, right=value.right, closed=value.closed)
        case Decimal():
            return "decimal", {"text": str(value)}
        case Fraction():
            return "fraction", _each(numerator=value.numerator, denominator=value.denominator)
        case bytes():
            return "bytes", {"text": value.hex()}
        case np.ndarray() | pd.Index():
            array = np.asarray(value, None if value.dtype.kind in "biufmM" else object)
            items = list(value if value.ndim == 1 else array.ravel())
            of = _ARRAY_TYPES.get(array.dtype.kind, "object")
            return "array", _each(of=of, shape=list(array.shape), items=items)
        case pd.Series():
            fields = _each(name=value.name, index=list(value.index), items=list(value))
            if isinstance(kind := value.dtype, pd.CategoricalDtype):
                fields |= _each(categories=list(kind.categories), ordered=bool(kind.ordered))
            return "series", fields
        case pd.DataFrame():
            fields = _each(index=list(value.index), index_name=value.index.name)
            fields |= _each(columns=list(value), items=[list(it) for _, it in value.items()])
            if isinstance(value, Table):
                return "table", fields | _each(title=value.title, notes=list(value.notes))
            return "frame", fields
    raise NotDataError(
        f"The formula holds a {type(value).__name__}, which a file can't. Compute that term as a "
        "column of the data, or in a function of your own."
    )


def _each(**values: Any) -> dict[str, Any]:
    return {key: write_value(value) for key, value in values.items()}


def write_levels(levels: Iterable[Any]) -> list[Any]:
    """A level of an unknown type is kept as its text, which new data is also matched by."""

    def write(level: Any) -> Any:
        try:
            return write_value(level)
        except NotDataError:
            return label(level)

    return list(map(write, levels))


def read_levels(section: Section, key: str) -> tuple[Any, ...]:
    section.items(key)
    levels = tuple(read_value(section, key))
    section.require(len(set(levels)) == len(levels), key, "a list of different values")
    return levels


def read_value(section: Section, key: str, depth: int = 0) -> Any:
    def read(item: Any, depth: int) -> Any:
        if not isinstance(item, list | dict):
            return item
        check_limit(depth, "levels of nesting", "max_nesting")
        if isinstance(item, list):
            return [read(inner, depth + 1) for inner in item]
        return _untagged(Section(item, section.where, section.source), depth + 1)

    section.require(key in section.fields, key, "there")
    return read(section.fields[key], depth)


def _untagged(own: Section, depth: int) -> Any:
    def get(key: str) -> Any:
        return read_value(own, key, depth)

    match kind := own.text("type"):
        case "number":
            return own.number("value")
        case "missing":
            return pd.NaT if own.flag("is_time") else pd.NA
        case "tuple" | "set":
            return _COLLECTIONS[kind](get("items"))
        case "dict":
            return dict(zip(get("keys"), get("items"), strict=True))
        case "timestamp":
            time = pd.Timestamp(
                np.array(own.number("ticks"), f"M8[{own.text('unit', _UNITS)}]")[()]
            )
            zone = read_zone(own)
            return time if zone is None else time.tz_localize("UTC").tz_convert(zone)
        case "duration":
            return pd.Timedelta(
                np.array(own.number("ticks"), f"m8[{own.text('unit', _UNITS)}]")[()]
            )
        case "date":
            return datetime.date.fromisoformat(own.text("text"))
        case "time":
            return datetime.time.fromisoformat(own.text("text"))
        case "period":
            return pd.Period(ordinal=own.number("ordinal"), freq=own.text("frequency"))
        case "interval":
            return pd.Interval(get("left"), get("right"), own.text("closed"))
        case "decimal":
            return Decimal(own.text("text"))
        case "fraction":
            return Fraction(get("numerator"), get("denominator"))
        case "bytes":
            return bytes.fromhex(own.text("text"))
        case "array":
            dtype = own.text("of", [*_ARRAY_TYPES.values(), "object"])
            return np.fromiter(get("items"), dtype).reshape(own.slots("shape"))
        case "series":
            items = get("items")
            if own.has("categories"):
                items = pd.Categorical(items, get("categories"), own.flag("ordered"))
            return pd.Series(items, get("index"), name=get("name"))
    own.require(kind in ("frame", "table"), "type", "a known kind of value")
    index = pd.Index(get("index"), name=get("index_name"))
    frame = pd.DataFrame(dict(enumerate(get("items"))), index).set_axis(get("columns"), axis=1)
    if kind == "frame":
        return frame
    return Table(frame, title=own.text("title"), notes=own.texts("notes"))


def write_zone(zone: Any) -> str | float | None:
    """A time zone's name in the IANA database, or a fixed one's seconds east of UTC."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    # The standard library, pytz and dateutil each keep the name somewhere else.
    names = [getattr(zone, attribute, None) for attribute in ("key", "zone", "_filename")]
    if not any(names):
        raise FitError(
            f"The time zone {zone!r} has no name to be saved by. Convert the dates to a named "
            "one, as with .dt.tz_convert('Europe/Paris')."
        )
    return str(next(filter(None, names))).rpartition("zoneinfo/")[2]


def read_zone(section: Section) -> Any:
    if not section.has("zone"):
        return None
    if isinstance(section.fields["zone"], str):
        return ZoneInfo(section.text("zone"))  # Unlike pandas, it takes no path for a name.
    return datetime.timezone(datetime.timedelta(seconds=section.number("zone")))
