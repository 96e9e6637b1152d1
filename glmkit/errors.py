"""glmkit's errors and warnings, and the wording that their messages share."""

from __future__ import annotations

import difflib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType


class GlmkitError(ValueError):
    """The base of every error that glmkit raises."""


class FormulaError(GlmkitError):
    """A formula or a hypothesis can't be read or evaluated."""


class DataError(GlmkitError):
    """The data don't suit the formula, the family or the fit."""


class FitError(GlmkitError):
    """A model can't be fitted, or a fit can't answer what it was asked."""


class GlmkitWarning(UserWarning):
    """The base of every warning that glmkit gives."""


class DataWarning(GlmkitWarning):
    """The data or the formula probably aren't what was meant."""


class RankWarning(GlmkitWarning):
    """Columns are dependent, so something can't be estimated."""


class ConvergenceWarning(GlmkitWarning):
    """The iterations stopped short of an optimum inside the valid range."""


class SeparationWarning(GlmkitWarning):
    """The likelihood has no maximum, because some estimates are infinite."""


# These stand between the user and us, in df.pipe(gk.lm, ...) or a scikit-learn search.
_PLUMBING = {"glmkit", "pandas", "functools", "contextlib", "sklearn", "joblib"}


def is_plumbing(frame: FrameType) -> bool:
    """Whether a frame runs our code, or code that only passes the user's call on."""
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _PLUMBING


def caller() -> tuple[FrameType, int]:
    """The user's frame, and its stack level as seen from the function that asks."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and is_plumbing(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(warning: GlmkitWarning) -> None:
    """Give a warning that points at the user's line."""
    warnings.warn(warning, stacklevel=caller()[1])


def listing(values: Iterable[object], most: int = 5) -> str:
    """Values for a message, quoted and cut short: 'a', 'b' and 7 more."""
    items = list(values)
    shown = ", ".join(shorten(repr(plain(item))) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def plain(value: object) -> object:
    """A NumPy scalar as the Python value that a user would type."""
    is_scalar = type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0
    return value.item() if is_scalar and hasattr(value, "item") else value


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."


def counted(count: float, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_letters = {_letters(candidate): candidate for candidate in known}
    typed = _letters(name)

    def is_close(other: str) -> bool:
        """A slip of the fingers, letters out of order, or a word cut short or carried on."""
        short, long = sorted([typed, other], key=len)
        is_start = long.startswith(short) and (len(short) > 1 or len(long) == 2)
        likeness = difflib.SequenceMatcher(None, typed, other).ratio()
        return likeness >= 0.75 or sorted(typed) == sorted(other) or is_start

    near = [*filter(is_close, difflib.get_close_matches(typed, by_letters, n=5, cutoff=0.5))]
    return f" Did you mean {by_letters[near[0]]!r}?" if near else ""


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name[:200].lower())) or name[:200]


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that isn't among an option's choices."""
    if isinstance(value, str | numbers.Integral | None) and value in choices:
        return
    hint = suggestion(str(value), [choice for choice in choices if isinstance(choice, str)])
    raise GlmkitError(
        f"{option}={shorten(repr(value))} is not known.{hint} "
        f"The choices are {listing(choices, most=20)}."
    )


def check_fraction(option: str, value: object) -> float:
    """Refuse a value that isn't strictly between 0 and 1."""
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    is_percent = isinstance(value, numbers.Real) and 1 < float(value) < 100
    hint = f" For {value}%, write {float(str(value)) / 100:g}." if is_percent else ""
    raise GlmkitError(f"{option} must lie between 0 and 1, not {shorten(repr(value))}.{hint}")


def check_count(option: str, value: object, least: int = 1) -> int:
    """Refuse a value that isn't a whole number of at least `least`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least:
            return int(number)
    raise GlmkitError(
        f"{option} must be a whole number of at least {least}, not {shorten(repr(value))}."
    )
