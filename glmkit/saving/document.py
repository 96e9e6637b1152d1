"""A file's JSON objects: writing them exactly, reading them with checks, and who does so."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats, Integers
from glmkit.config import options
from glmkit.errors import FitError, GlmkitError, plain, shorten

Thing = TypeVar("Thing")
Fields: TypeAlias = dict[str, Any]

# JSON has no such numbers, so they are written as text.
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


class DamageError(Exception):
    """A file breaks the schema. The message says where."""


class Form(NamedTuple):
    """How the objects of one class are stored, under a name that must never change."""

    name: str
    write: Callable[[Any, Writer], Fields]
    read: Callable[[Section], Any]


FORMS: dict[type, Form] = {}


def register(
    name: str,
    cls: type[Thing],
    write: Callable[[Thing, Writer], Fields],
    read: Callable[[Section], Thing],
) -> None:
    """Say how a class is stored. A subclass needs a form of its own."""
    FORMS[cls] = Form(name, write, read)


def form_of(thing: object) -> Form | None:
    """An estimator's folder registers its forms in `stored.py`, which is imported when needed."""
    folder = type(thing).__module__.rpartition(".")[0]
    is_estimator = folder.startswith("glmkit.models.")
    if type(thing) not in FORMS and is_estimator and find_spec(f"{folder}.stored"):
        import_module(f"{folder}.stored")
    return FORMS.get(type(thing))


class Writer:
    """Collects a file's parts, each once however often it is used.

    Attributes:
        own: The user's objects that were stored by name alone, which loading will need.
    """

    def __init__(self) -> None:
        self.parts: dict[str, Fields] = {}
        self.own: dict[str, Any] = {}
        self._known: dict[int, tuple[object, str]] = {}
        self._counts = Counter[str]()

    def fields(self, thing: object) -> Fields:
        if (form := form_of(thing)) is None:
            raise FitError(
                f"A {type(thing).__name__} has no stored form, so this fit can't be saved. Keep "
                "fit.tidy(), or the data and the script."
            )
        return {"type": form.name, **as_json(form.write(thing, self))}

    def part(self, thing: object) -> str | None:
        """Store an object, and give the name to refer to it by."""
        if thing is None:
            return None
        if id(thing) not in self._known:
            fields = self.fields(thing)
            self._counts[kind := fields["type"]] += 1
            self.parts[name := f"{kind} {self._counts[kind]}"] = fields
            self._known[id(thing)] = thing, name  # Held, so that its id isn't used again.
        return self._known[id(thing)][1]

    def by_name(self, name: str, thing: object) -> Fields:
        self.own[name] = thing
        return {"own": name}


def as_json(item: Any) -> Any:
    """Nested fields with JSON's own types. Python prints a float so that it reads back exactly."""
    if sparse.issparse(item):
        cells = sparse.coo_array(item)
        places = {"rows": cells.row.tolist(), "columns": cells.col.tolist()}
        return {"shape": as_json(cells.shape), **places, "values": _flat(cells.data)}
    if isinstance(item, np.ndarray):
        return {"shape": list(item.shape), "values": _flat(item)}
    if isinstance(item, Mapping):
        return {key: as_json(inner) for key, inner in item.items()}
    if isinstance(item, list | tuple | range):
        return [as_json(inner) for inner in item]
    if isinstance(item, float | np.floating) and not math.isfinite(item):
        return "NaN" if math.isnan(item) else "Infinity" if item > 0 else "-Infinity"
    return plain(item)


def _flat(array: Any) -> list[Any]:
    values = array.ravel().tolist()
    return values if np.isfinite(array).all() else as_json(values)


@dataclass(eq=False)
class Source:
    """A file that is being read.

    Attributes:
        size: Its length in bytes, which no count in it can honestly pass.
        functions: The user's own objects, by name.
    """

    parts: Any
    size: int
    functions: Mapping[str, Any]
    built: dict[str, Any] = field(default_factory=dict)
    uses_own: bool = False

    def own(self, name: str, example: str = "...") -> Any:
        if name not in self.functions:
            name = shorten(name)
            raise GlmkitError(
                f"The saved fit uses {name}, which a file can't hold or run by itself. If you "
                f"know it, pass it in: gk.load(path, functions={{{name!r}: {example}}})."
            )
        self.uses_own = True
        return self.functions[name]


@dataclass(frozen=True, eq=False)
class Section:
    """One JSON object of a file. Each method gives a field, or raises `DamageError`."""

    fields: Any
    where: str
    source: Source

    def __post_init__(self) -> None:
        if not isinstance(self.fields, dict):
            raise DamageError(f"{self.where} is not an object")

    def require(self, holds: object, key: str, expected: str) -> None:
        if not holds:
            raise DamageError(f"{shorten(key)!r} in {shorten(self.where)} is not {expected}")

    def has(self, key: str) -> bool:
        return self.fields.get(key) is not None

    def text(self, key: str, choices: Any = None) -> str:
        found = self.fields.get(key)
        self.require(isinstance(found, str), key, "text")
        self.require(choices is None or found in choices, key, "a known name")
        return found

    def flag(self, key: str) -> bool:
        self.require(isinstance(self.fields.get(key), bool), key, "true or false")
        return self.fields[key]

    def number(self, key: str) -> float:
        """A whole number stays an int, as it prints differently."""
        found = self.fields.get(key)
        if isinstance(found, str) and found in _NOT_FINITE:
            return _NOT_FINITE[found]
        is_number = type(found) is float or (type(found) is int and abs(found) < 2**1000)
        self.require(is_number, key, "a number")
        return found

    def count(self, key: str, below: float = math.inf) -> int:
        found = self.number(key)
        self.require(type(found) is int and 0 <= found < below, key, "a count in range")
        return int(found)

    def items(self, key: str, *kinds: type) -> list[Any]:
        found = self.fields.get(key)
        self.require(isinstance(found, list), key, "a list")
        self.require(not kinds or {*map(type, found)} <= {*kinds}, key, "a list of the right type")
        return found

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(self.items(key, str))

    def places(self, key: str, below: int | None = None) -> Integers:
        """A list of positions, counted from 0."""
        found, below = self.items(key, int), self.source.size if below is None else below
        self.require(not found or (min(found) >= 0 and max(found) < below), key, "in range")
        return np.array(found, dtype=np.intp)

    def slots(self, key: str, below: int | None = None) -> tuple[int, ...]:
        return tuple(self.places(key, below).tolist())

    def array(self, key: str, *shape: int | None) -> Floats:
        """An array of this shape, in which None stands for any length."""
        own = self.section(key)
        return own._floats().reshape(own._shape(shape))

    def matrix(self, key: str, *shape: int | None) -> Any:
        """A dense or a sparse matrix, as it was written."""
        own = self.section(key)
        if not own.has("rows"):
            return self.array(key, *shape)
        height, width = own._shape(shape)
        places = own.places("rows", height), own.places("columns", width)
        return sparse.csr_array((own._floats(), places), (height, width))

    def section(self, key: str) -> Section:
        return Section(self.fields.get(key), f"{self.where}, {key}", self.source)

    def sections(self, key: str) -> list[Section]:
        return [Section(it, f"{self.where}, {key}", self.source) for it in self.items(key)]

    def part(self, key: str, cls: Any) -> Any:
        """The part that a field names, which must be of this class."""
        name, built = self.text(key, self.source.parts), self.source.built
        if name not in built:
            built[name] = None  # So a part that holds itself is of no class.
            built[name] = Section(self.source.parts[name], repr(name), self.source).read()
        self.require(isinstance(built[name], cls), key, "the right kind of part")
        return built[name]

    def optional_part(self, key: str, cls: Any) -> Any:
        return self.part(key, cls) if self.has(key) else None

    def read(self) -> Any:
        """What this object stands for, by its type."""
        forms = {form.name: form for form in FORMS.values()}
        if (name := self.text("type")) not in forms:
            raise GlmkitError(
                f"The saved fit holds a {shorten(name)!r}, which this version of glmkit doesn't "
                "know. A later one may have saved it: upgrade glmkit."
            )
        return forms[name].read(self)

    def _shape(self, expected: tuple[int | None, ...]) -> tuple[int, ...]:
        shape = self.slots("shape")
        pairs = zip(shape, expected, strict=False)
        agrees = len(shape) == len(expected) and all(b in (a, None) for a, b in pairs)
        self.require(agrees, "shape", "what the rest of the fit implies")
        return shape

    def _floats(self) -> Floats:
        values = self.items("values", float, int, str)
        return np.array([_NOT_FINITE[it] if type(it) is str else it for it in values], dtype=float)


def check_limit(count: float, what: str, option: str) -> None:
    """Hold a file to one of the limits in `gk.options`."""
    if count > (limit := getattr(options, option)):
        raise GlmkitError(
            f"The saved fit has {count:,} {what}, and the limit is {limit:,}. Raise "
            f"gk.options.{option} to allow it."
        )
