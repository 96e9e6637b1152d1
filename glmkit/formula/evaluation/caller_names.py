"""Find the caller's functions and constants, and keep them with a fit."""

from __future__ import annotations

import builtins
import copy
import importlib
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from glmkit.errors import FormulaError, caller
from glmkit.formula.functions.contrasts import CONTRASTS
from glmkit.formula.functions.registry import CONSTANTS, FUNCTIONS, MODULES
from glmkit.formula.functions.stateful import SPLINES, is_stateful

NOT_FOUND: Any = object()

_PYTHON = ("int", "float", "str", "bool", "len", "pow", "range", "list", "tuple", "dict", "sorted")


_GIVEN: ContextVar[Mapping[str, Any] | None] = ContextVar("names", default=None)


@contextmanager
def names_from(captured: Mapping[str, Any]) -> Iterator[None]:
    """Let formulas see these objects instead of the caller's. A function's key ends in ()."""
    token = _GIVEN.set(captured)
    try:
        yield
    finally:
        _GIVEN.reset(token)


class Scope:
    """The names that the user's line of code can see."""

    def __init__(self) -> None:
        self._namespaces: tuple[Mapping[str, Any], ...] = ()

    def find(self, name: str, is_called: bool) -> Any:
        """The caller's object of this name, unless the formula's own should be used."""
        if (given := _GIVEN.get()) is not None:
            return given.get(f"{name}()" if is_called else name, NOT_FOUND)
        self._namespaces = self._namespaces or _namespaces()
        first, *path = name.split(".")
        found = next((names[first] for names in self._namespaces if first in names), NOT_FOUND)
        if first in MODULES and not isinstance(found, ModuleType):
            return NOT_FOUND
        for attribute in path:
            found = getattr(found, attribute, NOT_FOUND)
        if found is NOT_FOUND or (is_called and not callable(found)):
            return NOT_FOUND
        if name in FUNCTIONS and callable(found):
            # `from math import log` or sklearn's `scale` shouldn't change what a formula means.
            is_own = getattr(found, "__module__", None) == self._namespaces[-1].get("__name__")
            return found if is_own else NOT_FOUND
        is_mutable = isinstance(found, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
        return copy.deepcopy(found) if is_mutable else found


def _namespaces() -> tuple[Mapping[str, Any], ...]:
    """The caller's local names, then its global ones."""
    frame = caller()[0]
    local = [frame.f_locals]
    # A comprehension has a frame of its own, which lacks the names that only a formula mentions.
    while frame.f_code.co_name.endswith(("comp>", "<genexpr>")) and (outer := frame.f_back):
        if frame.f_code not in outer.f_code.co_consts:
            break
        frame = outer
        local.append(frame.f_locals)
    return (*local, frame.f_globals)


def standard(name: str, is_called: bool) -> Any:
    """What a name means when the caller doesn't define it."""
    if is_called and name in FUNCTIONS:
        return FUNCTIONS[name]
    if is_called and name in SPLINES:
        return SPLINES[name]
    if name in CONTRASTS:
        return CONTRASTS[name]
    if name in CONSTANTS and not is_called:
        return CONSTANTS[name]
    first, *path = name.split(".")
    found = getattr(builtins, first) if first in _PYTHON else MODULES.get(first, NOT_FOUND)
    for attribute in path:
        found = getattr(found, attribute, NOT_FOUND)
    return found


@dataclass(frozen=True)
class Captured:
    """An object that a formula uses. It never stops a fit from being pickled or loaded."""

    name: str
    value: Any
    is_lost: bool = False

    def get(self) -> Any:
        if self.is_lost:
            raise FormulaError(
                f"{self.name} could not be saved or loaded with the fit. Define it in a module "
                "that can be imported, or install cloudpickle, and fit the model again."
            )
        return self.value

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.value, ModuleType):
            return restore, (self.name, self.value.__name__)
        saved = None if self.is_lost else pickled(self.value)
        if saved is None and is_stateful(self.value):
            # Formulaic's wrapper pickles only by name, so save the function inside it.
            return restore, (self.name, pickled(self.value.dispatch(pd.Series)), True)
        return restore, (self.name, saved)


def pickled(value: Any) -> bytes | None:
    """An object as bytes, or None if it can't be pickled."""
    pickler = importlib.import_module("cloudpickle") if find_spec("cloudpickle") else pickle
    try:
        return bytes(pickler.dumps(value))
    except Exception:  # Pickling runs the object's own code, which may raise anything.
        return None


def restore(name: str, saved: str | bytes | None, is_unwrapped: bool = False) -> Captured:
    try:
        if isinstance(saved, str):
            return Captured(name, importlib.import_module(saved))
        if saved is not None:
            value = pickle.loads(saved)
            return Captured(name, stateful_transform(value) if is_unwrapped else value)
    except Exception:  # The fit is still good for all but new data.
        pass
    return Captured(name, None, is_lost=True)
