"""Linear equations in a model's coefficients, from matrices or from text.

Text is parsed here and never evaluated.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.errors import FormulaError, counted, listing, shorten, suggestion
from glmkit.formula import canonical, check_text

_NUMBER = re.compile(r"(?>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)(?![\w.:(\[])")
_WORD = re.compile(r"`[^`]*`|\{[^{}]*\}|[\w.]+")
_SPACED_NAME = re.compile(r"\s+(?:[^\W\d]|`)")
_COLON = re.compile(r"\s*:\s*")
_MOST_LABELLED = 6
_LARGEST = 1e140  # A test squares the distance to the null.


@dataclass(frozen=True, eq=False)
class Equations:
    """matrix @ coefficients = values, with a column for each of `names`.

    Attributes:
        constants: What text without '=' added to each combination, as the 1 of "x + 1". It has
            been taken off `values` already.
    """

    matrix: Floats
    values: Floats
    names: tuple[str, ...]
    constants: Floats | float = 0.0

    @property
    def sizes(self) -> Floats:
        """Each row's largest weight, down to a power of two so that dividing by it is exact."""
        return np.ldexp(0.5, np.frexp(np.abs(self.matrix).max(axis=1, initial=0))[1])

    def balanced(self) -> Equations:
        """The same equations with weights near 1, whose squares can't overflow."""
        return Equations(self.matrix / self.sizes[:, None], self.values / self.sizes, self.names)

    @cached_property
    def left_sides(self) -> list[str]:
        return [_describe(row, self.names) for row in self.matrix]

    @property
    def combinations(self) -> list[str]:
        """The left sides with their constants."""
        constants = np.broadcast_to(self.constants, len(self.values))
        return [
            left + (f" {'-' if c < 0 else '+'} {abs(c):.6g}" if c else "")
            for left, c in zip(self.left_sides, constants, strict=True)
        ]

    @property
    def labels(self) -> list[str]:
        pairs = zip(self.left_sides, self.values + 0.0, strict=True)
        return [f"{left} = {value:.10g}" for left, value in pairs]

    def describe(self, most: int = 8) -> str:
        shown = self.take(np.arange(min(len(self.values), most))).labels
        more = len(self.values) - len(shown)
        return ", ".join(shown) + (f", and {more:,} more" if more else "")

    def take(self, rows: Integers) -> Equations:
        return Equations(self.matrix[rows], self.values[rows], self.names)

    def joined(self, other: Equations) -> Equations:
        matrix = np.vstack([self.matrix, other.matrix])
        return Equations(matrix, np.append(self.values, other.values), self.names)

    def by_name(self) -> tuple[pd.DataFrame, Floats]:
        """As (A, b) with named columns, which still means the same when the formula changes."""
        frame = pd.DataFrame(self.matrix, columns=list(self.names))
        return frame.loc[:, self.matrix.any(axis=0)], self.values


def read_equations(A: Any, b: Any, names: tuple[str, ...]) -> Equations:
    """Equations from text, texts, a matrix, a vector, or weights by coefficient name."""
    if isinstance(A, str):
        A = [A]
    elif isinstance(A, np.ndarray) and A.dtype.kind in "OU":
        A = A.tolist()
    if isinstance(A, list | tuple | pd.Index) and len(A) and all(isinstance(t, str) for t in A):
        parsers = [_Parser(text, names) for text in A]
        rows = np.array([row for parser in parsers for row in parser.equations()])
        if b is not None and any(parser.has_right_side for parser in parsers):
            raise FormulaError("The text already has a right side. Leave out b, or the '='.")
        matrix, values = rows[:, :-1], -rows[:, -1]
        constants = np.array([constant for parser in parsers for constant in parser.constants])
    else:
        matrix = _matrix(A, names)
        values = constants = np.zeros(len(matrix))
    if b is not None:
        right = _floats(b, "b")
        if right.size != len(matrix) and right.ndim:
            raise FormulaError(
                f"b has {counted(right.size, 'value')}, but there "
                f"{'is' if len(matrix) == 1 else 'are'} {counted(len(matrix), 'equation')}."
            )
        values = values + right.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise FormulaError("The equations hold a number that is missing or infinite.")
    equations = Equations(matrix, values, names, constants)
    if (np.abs(values) / _LARGEST > equations.sizes).any():
        raise FormulaError(f"The equations put a coefficient beyond {_LARGEST:g}. Check the sizes.")
    return equations


def read_constraints(constraints: Any, names: tuple[str, ...]) -> Equations:
    """The `constraints` argument: text, or a pair (A, b)."""
    is_list = isinstance(constraints, list | tuple)
    if isinstance(constraints, str) or (is_list and all(isinstance(t, str) for t in constraints)):
        return read_equations(constraints, None, names)
    if is_list and len(constraints) == 2:
        return read_equations(constraints[0], constraints[1], names)
    raise FormulaError('constraints must be text, such as "x1 + x2 = 1", or a pair (A, b).')


def find_coefficient(name: str, names: Sequence[str]) -> int:
    """The position of a coefficient, forgiving spaces, quotes and the order of an interaction."""
    for spelling in (name, name.strip("`")):
        if spelling in names:
            return names.index(spelling)
    key = canonical(name)
    matches = [place for place, known in enumerate(names) if canonical(known) == key]
    if len(matches) == 1:
        return matches[0]
    columns = [known for known in names if known.startswith(f"{name}[")]
    hint = f" Name its coefficients: {listing(columns)}." if columns else suggestion(name, names)
    if re.match(r"(exp|log|sqrt|abs|plogis)\(", name) and any(known in name for known in names):
        hint += " Only sums and multiples of coefficients can be used, not functions of them."
    raise FormulaError(
        f"No coefficient is called {shorten(name)!r}."
        + (hint or f" The coefficients are {listing(names, most=10)}.")
    )


def _floats(values: Any, what: str) -> Floats:
    try:
        return np.array(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise FormulaError(
            f"{what} must hold numbers, in rows of equal length, not {shorten(repr(values))}."
        ) from None


def _matrix(A: Any, names: tuple[str, ...]) -> Floats:
    labels = list(A.keys()) if isinstance(A, Mapping | pd.Series | pd.DataFrame) else []
    # A dict of lists holds a column a name, as it does for a frame.
    matrix = _floats(list(A.values()), "A").T if isinstance(A, Mapping) else _floats(A, "A")
    matrix = np.atleast_2d(matrix)
    if matrix.ndim == 2 and labels and all(isinstance(label, str) for label in labels):
        named = np.zeros((len(matrix), len(names)))
        for label, column in zip(labels, matrix.T, strict=False):
            named[:, find_coefficient(label, names)] += column
        if matrix.shape[1] == len(labels):
            return named
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise FormulaError(
            f"A has shape {matrix.shape}, but it needs a row an equation and "
            f"{counted(len(names), 'column')}, one for each of {listing(names, most=10)}."
        )
    return matrix


def _describe(row: Floats, names: Sequence[str]) -> str:
    used = np.flatnonzero(row)
    parts = []
    for column in used[:_MOST_LABELLED]:
        size = abs(row[column])
        factor = "" if size == 1 else f"{size:.6g}*"
        parts.append(f"{'-' if row[column] < 0 else '+'} {factor}{names[column]}")
    text = " ".join(parts) + (" + ..." if len(used) > _MOST_LABELLED else "")
    return "0" if not parts else text[2:] if text[0] == "+" else f"-{text[2:]}"


class _Parser:
    """Recursive descent. A linear form is a weight for each coefficient, and then a constant."""

    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        check_text(text, "hypothesis")
        self.text, self.names, self.at = text, names, 0
        self.has_right_side = False
        self.constants: list[float] = []
        self._longest_first = sorted(names, key=len, reverse=True)

    def equations(self) -> list[Floats]:
        rows = []
        with np.errstate(all="ignore"):
            while True:
                is_bracketed = self._opens_equation() and self._take("(")
                sides = [self._sum()]
                while self._take("==") or self._take("="):
                    self.has_right_side = True
                    sides.append(self._sum())
                if is_bracketed and not self._take(")"):
                    raise self._error("')'")
                # Each side against the last, so that "a = b = 0" reads as a = 0, b = 0.
                rows += [side - sides[-1] for side in sides[:-1]] or sides
                self.constants += [0.0] * (len(sides) - 1) or [sides[0][-1]]
                separated = self._take(",") or self._take(";")
                if not self.text[self.at :].strip():
                    return rows
                if not separated:
                    raise self._error("an operator, '=' or ','")

    def _opens_equation(self) -> bool:
        """Whether a bracket here holds a whole equation, as statsmodels' "(a = 0), (b = 0)"."""
        if self._known_name() is not None or not self.text.startswith("(", self.at):
            return False
        start, self.at = self.at, self.at + 1
        try:
            self._sum()
            return bool(self._take("="))
        finally:
            self.at = start

    def _sum(self) -> Floats:
        total = self._product()
        while sign := self._take("+") or -self._take("-"):
            total = total + sign * self._product()
        return total

    def _product(self) -> Floats:
        left = self._signed()
        while (times := self._take("*")) or self._take("/"):
            right = self._signed()
            if times and not left[:-1].any():
                left, right = right, left
            if right[:-1].any():
                raise FormulaError(
                    f"{shorten(self.text)!r} is not linear: it multiplies or divides by a "
                    "coefficient. An interaction's coefficient is written a:b."
                )
            left = left * right[-1] if times else left / right[-1]
        return left

    def _signed(self) -> Floats:
        sign = 1
        while self._known_name() is None and (step := self._take("+") or -self._take("-")):
            sign *= step
        return sign * self._atom()

    def _atom(self) -> Floats:
        form = np.zeros(len(self.names) + 1)
        name, number = self._known_name(), _NUMBER.match(self.text, self.at)
        if name is None and number:
            form[-1], self.at = float(number.group()), number.end()
            if _SPACED_NAME.match(self.text, self.at):
                form = form[-1] * self._atom()  # As car writes it: 2 x.
        elif name is None and self._take("("):
            form = self._sum()
            if not self._take(")"):
                raise self._error("')'")
        elif number and name == number.group():
            raise FormulaError(
                f"{name} could be a number or the coefficient of that name. "
                f"Write `{name}` for the coefficient, or {float(name)} for the number."
            )
        else:
            name = name or self._written_name()
            form[find_coefficient(name, self.names)] = 1
            self.at += len(name)
        return form

    def _known_name(self) -> str | None:
        """The longest coefficient name that stands here exactly. It may hold any characters."""
        self._take("")
        for name in self._longest_first:
            if self.text.startswith(name, self.at):
                rest = self.text[self.at + len(name) :].lstrip()
                if not rest or rest[0] in "+-*/=,;)":
                    return name
        return None

    def _written_name(self) -> str:
        """What looks like a name here: words, with brackets and colons."""
        end = self.at
        while word := _WORD.match(self.text, end):
            end, depth = word.end(), 0
            while end < len(self.text) and (depth or self.text[end] in "(["):
                depth += (self.text[end] in "([") - (self.text[end] in ")]")
                end += 1
            if not (colon := _COLON.match(self.text, end)):
                break
            end = colon.end()
        if end == self.at:
            raise self._error("a coefficient or a number")
        return self.text[self.at : end]

    def _take(self, token: str) -> int:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        found = self.text.startswith(token, self.at)
        self.at += found * len(token)
        return int(found)

    def _error(self, expected: str) -> FormulaError:
        rest = self.text[self.at :].strip()
        where = f"at {shorten(rest, 30)!r}" if rest else "at its end"
        hint = " For a one-sided test use estimate(alternative=...)." * (rest[:1] in ("<", ">"))
        return FormulaError(
            f"Can't read {shorten(self.text)!r}: expected {expected} {where}.{hint}"
        )
