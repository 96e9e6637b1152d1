"""What happens where the user's code calls glmkit: NumPy's error state, and how errors look."""

from __future__ import annotations

import functools
import inspect
import sys
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from glmkit import habits
from glmkit.errors import GlmkitError, is_plumbing, listing, suggestion

_USUAL_STATE = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


class _UnknownArgumentError(GlmkitError, TypeError):
    pass


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """A public function or method, as the user meets it."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        __tracebackhide__ = True  # IPython and pytest read this.
        try:
            # The numerics count on IEEE results, such as an underflow to 0.
            if (present := np.geterr()) == _USUAL_STATE:
                return function(*arguments, **keywords)
            state: Any = {
                kind: "ignore" if kind == "under" or action == "ignore" else "warn"
                for kind, action in present.items()
            }
            with np.errstate(**state):
                return function(*arguments, **keywords)
        except GlmkitError as error:
            # The message says it all, unless the user's own code took part. `-X dev` keeps it.
            frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
            if not sys.flags.dev_mode and all(map(is_plumbing, frames)):
                error.__traceback__ = None
            raise
        except TypeError:
            if (advice := _unknown_argument(function, keywords)) is None:
                raise
        raise _UnknownArgumentError(advice)

    return call


def _unknown_argument(function: Callable[..., Any], keywords: dict[str, Any]) -> str | None:
    parameters = inspect.signature(function).parameters.values()
    known = [it.name for it in parameters if it.name != "self" and it.kind != it.VAR_POSITIONAL]
    unknown = [name for name in keywords if name not in known]
    if not unknown or any(it.kind == it.VAR_KEYWORD for it in parameters):
        return None
    name, called = unknown[0], function.__name__
    hint = habits.for_argument(called, name) or suggestion(name, known)
    return f"{called}() has no argument {name!r}.{hint} It takes {listing(known, 20) or 'none'}."


class Guarded:
    """The base of fits, tables and other results. Their public members are guarded."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in ("__repr__", "_repr_html_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, guarded(member))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(guarded(member.fget)))


def public(member: object) -> object:
    """A name of the top level, guarded if it is a function."""
    if not inspect.isfunction(member):
        return member
    function = guarded(member)
    function.__module__ = "glmkit"  # Where pickle must look for it.
    return function
