"""Undo what a formula did to its response, such as `log(y + 1)`, one function at a time."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmkit.arrays import Floats
from glmkit.families import links
from glmkit.families.response_model import ResponseModel, resolve
from glmkit.formula.parsing.syntax import Call, Constant, Name, Node, Operation, Read, walk

_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": math.pow,
}


@dataclass(frozen=True)
class Linear(links.Link):
    """eta = factor * mu + shift."""

    factor: float = 1.0
    shift: float = 0.0

    def link(self, mu: Floats) -> Floats:
        return self.factor * mu + self.shift

    def inverse(self, eta: Floats) -> Floats:
        return (eta - self.shift) / self.factor

    def derivative(self, eta: Floats) -> Floats:
        return np.full_like(eta, 1 / self.factor)


class Arcsine(links.Link):
    """eta = asin(mu)."""

    mean_range = (-1.0, 1.0)

    def link(self, mu: Floats) -> Floats:
        return np.arcsin(mu)

    def inverse(self, eta: Floats) -> Floats:
        return np.sin(eta)

    def derivative(self, eta: Floats) -> Floats:
        return np.cos(eta)


# Each function as links applied in turn, the outermost first.
_FUNCTIONS: dict[str, list[links.Link]] = {
    "I": [],
    "log": [links.Log()],
    "log2": [Linear(1 / math.log(2)), links.Log()],
    "log10": [Linear(1 / math.log(10)), links.Log()],
    "log1p": [links.Log(), Linear(shift=1)],
    "sqrt": [links.Power(0.5)],
    "cbrt": [links.Power(1 / 3)],
    "reciprocal": [links.Power(-1)],
    "qlogis": [links.Logit()],
    "qnorm": [links.Probit()],
    "asin": [Arcsine()],
    "arcsin": [Arcsine()],
}


class BackTransform(NamedTuple):
    """The steps whose means, taken in turn, lead from a response to the expression `inner`."""

    steps: list[ResponseModel]
    inner: Node

    def apply(self, values: Floats) -> Floats:
        for step in self.steps:
            values = step.mean(values)
        return values


def back_transform(response: Node) -> BackTransform:
    """Undo the functions around a response, as far in as each has a known inverse."""
    found: list[links.Link] = []
    while (layer := _outermost(response)) is not None:
        found, response = found + layer[0], layer[1]
    return BackTransform([resolve("gaussian", link) for link in found], response)


def arithmetic_text(node: Node) -> str | None:
    """Arithmetic on columns as it might be typed, or None if the expression is anything else."""
    match node:
        case Read(column):
            return column
        case Operation(symbol, (_, _)) if symbol in _ARITHMETIC:
            texts = [arithmetic_text(operand) for operand in node.operands]
            nested = [isinstance(operand, Operation) for operand in node.operands]
            parts = [f"({t})" if n else str(t) for t, n in zip(texts, nested, strict=True)]
            return None if None in texts else f" {symbol} ".join(parts)
    return None if (value := _number(node)) is None else f"{value:g}"


def count_columns(node: Node) -> int:
    return len({part.column for part in walk(node) if isinstance(part, Read)})


def _outermost(node: Node) -> tuple[list[links.Link], Node] | None:
    match node:
        case Call(Name(text), (inner, *rest), keywords):
            name = text.removeprefix("np.").removeprefix("numpy.")
            more = [_number(argument) for argument in [*rest, *dict(keywords).values()]]
            match name, inner, more:
                case "log", Operation("/", (a, Operation("-", (Constant(1), b)))), [] if a == b:
                    return [links.Logit()], a
                case "log", _, [float(base)] if 0 < base != 1:
                    return [Linear(1 / math.log(base)), links.Log()], inner
                case "power", _, [float(exponent)] if exponent:
                    return [links.Power(exponent)], inner
                case _, _, [] if name in _FUNCTIONS:
                    return _FUNCTIONS[name], inner
        case Operation("negative", (inner,)):
            return [Linear(-1)], inner
        case Operation(symbol, (left, right)):
            return _arithmetic(symbol, left, right)
    return None


def _arithmetic(symbol: str, left: Node, right: Node) -> tuple[list[links.Link], Node] | None:
    match _number(left), symbol, _number(right):
        case None, "+" | "-", float(value):
            return [Linear(shift=value if symbol == "+" else -value)], left
        case float(value), "+" | "-", None:
            return [Linear(1 if symbol == "+" else -1, value)], right
        case None, "*" | "/", float(value) if value:
            return [Linear(value if symbol == "*" else 1 / value)], left
        case float(value), "*", None if value:
            return [Linear(value)], right
        case float(value), "/", None if value:
            return [Linear(value), links.Power(-1)], right
        case None, "**", float(value) if value:
            return [links.Power(value)], left
    return None


def _number(node: Node) -> float | None:
    """The value of arithmetic on constants."""
    match node:
        case Constant(int(value) | float(value)):
            return float(value)
        case Operation("negative", (inner,)) if (known := _number(inner)) is not None:
            return -known
        case Operation(symbol, (left, right)) if symbol in _ARITHMETIC:
            first, second = _number(left), _number(right)
            if first is not None and second is not None:
                return float(_ARITHMETIC[symbol](first, second))
    return None
