"""Values that carry their derivatives, and the chain rule through each function of a formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Dual(NamedTuple):
    """A number or an array, and its derivatives by the position of each coefficient in it."""

    value: Any
    slopes: dict[int, Any]


class Rule(NamedTuple):
    """A function, and its derivative by each argument. Those take the result, then the arguments.

    None stands for a derivative of zero.
    """

    function: Callable[..., Any]
    partials: Sequence[Callable[..., Any] | None]


def _one(function: Callable[..., Any], partial: Callable[..., Any] | None) -> Rule:
    return Rule(function, [partial])


def _test(compare: Callable[..., Any]) -> Rule:
    return Rule(lambda a, b: np.where(np.isnan(a + b), np.nan, compare(a, b)), [None, None])


def _normal_density(x: Any) -> Any:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _choose(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


RULES: dict[str, Rule] = {
    "+": Rule(np.add, [lambda f, a, b: 1.0, lambda f, a, b: 1.0]),
    "-": Rule(np.subtract, [lambda f, a, b: 1.0, lambda f, a, b: -1.0]),
    "*": Rule(np.multiply, [lambda f, a, b: b, lambda f, a, b: a]),
    "/": Rule(np.divide, [lambda f, a, b: 1 / b, lambda f, a, b: -f / b]),
    "**": Rule(
        np.power, [lambda f, a, b: _times(b, a ** (b - 1)), lambda f, a, b: special.xlogy(f, a)]
    ),
    "%": Rule(np.mod, [lambda f, a, b: 1.0, lambda f, a, b: -np.floor(a / b)]),
    "//": Rule(np.floor_divide, [None, None]),
    "negative": _one(np.negative, lambda f, x: -1.0),
    "positive": _one(np.positive, lambda f, x: 1.0),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
    "&": _test(np.logical_and),
    "|": _test(np.logical_or),
    "!": _one(lambda x: _choose(x, 0.0, 1.0), None),
    "ifelse": Rule(_choose, [None, lambda f, t, a, b: t != 0, lambda f, t, a, b: t == 0]),
    "pmin": Rule(np.minimum, [lambda f, a, b: a <= b, lambda f, a, b: a > b]),
    "pmax": Rule(np.maximum, [lambda f, a, b: a >= b, lambda f, a, b: a < b]),
    "abs": _one(np.abs, lambda f, x: np.sign(x)),
    "sqrt": _one(np.sqrt, lambda f, x: 0.5 / f),
    "exp": _one(np.exp, lambda f, x: f),
    "exp2": _one(np.exp2, lambda f, x: f * math.log(2)),
    "expm1": _one(np.expm1, lambda f, x: np.exp(x)),
    "log": _one(np.log, lambda f, x: 1 / x),
    "log2": _one(np.log2, lambda f, x: 1 / (x * math.log(2))),
    "log10": _one(np.log10, lambda f, x: 1 / (x * math.log(10))),
    "log1p": _one(np.log1p, lambda f, x: 1 / (1 + x)),
    "sin": _one(np.sin, lambda f, x: np.cos(x)),
    "cos": _one(np.cos, lambda f, x: -np.sin(x)),
    "tan": _one(np.tan, lambda f, x: 1 + f * f),
    "sinh": _one(np.sinh, lambda f, x: np.cosh(x)),
    "cosh": _one(np.cosh, lambda f, x: np.sinh(x)),
    "tanh": _one(np.tanh, lambda f, x: np.cosh(x) ** -2),
    "asin": _one(np.arcsin, lambda f, x: (1 - x * x) ** -0.5),
    "acos": _one(np.arccos, lambda f, x: -((1 - x * x) ** -0.5)),
    "atan": _one(np.arctan, lambda f, x: 1 / (1 + x * x)),
    "asinh": _one(np.arcsinh, lambda f, x: 1 / np.hypot(1, x)),
    "acosh": _one(np.arccosh, lambda f, x: (x * x - 1) ** -0.5),
    "atanh": _one(np.arctanh, lambda f, x: 1 / (1 - x * x)),
    "plogis": _one(special.expit, lambda f, x: f * special.expit(-x)),
    "qlogis": _one(special.logit, lambda f, x: 1 / (x * (1 - x))),
    "pnorm": _one(special.ndtr, lambda f, x: _normal_density(x)),
    "qnorm": _one(special.ndtri, lambda f, x: 1 / _normal_density(f)),
    "dnorm": _one(_normal_density, lambda f, x: -x * f),
    "gamma": _one(special.gamma, lambda f, x: f * special.digamma(x)),
    "lgamma": _one(special.gammaln, lambda f, x: special.digamma(x)),
    "sign": _one(np.sign, None),
    "floor": _one(np.floor, None),
    "ceiling": _one(np.ceil, None),
    "trunc": _one(np.trunc, None),
    "round": _one(np.round, None),
}
SYNONYMS = {"if": "ifelse", "I": "positive", "offset": "positive", "ceil": "ceiling", "pow": "**"}


def rule_for(function: object) -> str | None:
    """The name of the rule that covers one of NumPy's or SciPy's functions, if any does."""
    if function is np.where:
        return "ifelse"
    return next((name for name, rule in RULES.items() if rule.function is function), None)


def apply_rule(rule: Rule, operands: Sequence[Dual]) -> Dual:
    values = [operand.value for operand in operands]
    result = rule.function(*values)
    pairs = zip(rule.partials, operands, strict=True)
    return _chained(result, [(d(result, *values), it) for d, it in pairs if d and it.slopes])


def apply_numerically(function: Callable[..., Any], operands: Sequence[Dual]) -> Dual:
    """A row-wise function of the user's, with central differences in each argument."""
    values = [operand.value for operand in operands]
    result = function(*values)

    def partial(place: int) -> Any:
        before, after = values[:place], values[place + 1 :]
        return difference(lambda x: function(*before, x, *after), values[place], result)

    return _chained(result, [(partial(i), it) for i, it in enumerate(operands) if it.slopes])


def _chained(result: Any, links: list[tuple[Any, Dual]]) -> Dual:
    slopes: dict[int, Any] = {}
    for partial, operand in links:
        for position, slope in operand.slopes.items():
            term = _times(partial, slope)
            slopes[position] = slopes[position] + term if position in slopes else term
    return Dual(result, slopes)


def _times(a: Any, b: Any) -> Any:
    """A product in which zero wins: sqrt(b * x) doesn't move with b where x is 0."""
    product = np.multiply(a, b, dtype=float)
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product).any() else product


def difference(function: Callable[[Any], Any], x: Any, result: Any) -> Any:
    """The derivative at x. The step is searched for, as x's size may say little about it."""

    def central(step: float) -> Any:
        low, high = x - step, x + step
        return (function(high) - function(low)) / (high - low)

    step, size = 1e-4 * (float(np.max(np.abs(x))) or 1.0), np.max(np.abs(result))
    last = central(step)
    for _ in range(8):
        if not step * np.max(np.abs(last)) < 1e-8 * size:
            break
        # Rounding swamps so small a change.
        if not np.isfinite(wider := central(100 * step)).all():
            break
        step, last = 100 * step, wider
    best, least = last, math.inf
    for _ in range(10):
        step /= 8
        current = central(step)
        gap = np.max(np.abs(current - last)) / (np.max(np.abs(current)) or 1.0)
        if gap < least:
            best, least = current + (current - last) / 63, gap  # Richardson's extrapolation.
        if least < 1e-5:
            break
        last = current
    return best
