"""The right side of a nonlinear formula as a tree, and its value and gradient on a block."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from glmkit.arrays import Floats
from glmkit.data.columns import label
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import DataError, FormulaError, listing, shorten
from glmkit.formula import Recipe
from glmkit.formula.evaluation.caller_names import Captured
from glmkit.inference.predictor import Predictor
from glmkit.models.nonlinear.derivatives import (
    RULES,
    Dual,
    apply_numerically,
    apply_rule,
    difference,
)


@dataclass(frozen=True)
class Input:
    """A part without parameters, such as `log(dose)`. It is this variable of the recipe."""

    number: int


@dataclass(frozen=True)
class Parameter:
    """`K`, or with `by`, `K[group]`: a coefficient for each level of that input."""

    name: str
    by: Input | None = None


@dataclass(frozen=True)
class Apply:
    """One of `RULES`, or else a function of the user's, whose last operands go by `keywords`."""

    name: str
    operands: tuple[Part, ...]
    function: Captured | None = None
    keywords: tuple[str, ...] = ()


Part: TypeAlias = float | Input | Parameter | Apply


def parts_of(part: Part) -> Iterator[Part]:
    yield part
    for operand in part.operands if isinstance(part, Apply) else ():
        yield from parts_of(operand)


@dataclass(frozen=True, eq=False)
class Curve:
    """A right side, tied to a recipe's blocks.

    Attributes:
        names: The coefficients' names.
        positions: Each parameter's places among them.
        slots: Each input's place in `Block.numbers`, or for a factor in `Block.codes`.
        truths: For a factor that is a condition, such as a column of flags, each level as 0 or 1.
    """

    root: Part
    names: tuple[str, ...]
    positions: Mapping[str, tuple[int, ...]]
    slots: tuple[int, ...]
    truths: tuple[Floats | None, ...]

    @classmethod
    def of(cls, root: Part, parameters: tuple[str, ...], recipe: Recipe) -> Curve:
        variables, parts = list(recipe.variables.values()), list(parts_of(root))
        truths: list[Floats | None] = [None] * len(variables)
        for number in {part.number for part in parts if isinstance(part, Input)}:
            name, levels = variables[number].name, variables[number].levels
            if levels is not None and not all(isinstance(v, bool | np.bool_) for v in levels):
                raise DataError(
                    f"{shorten(name)} has the levels {listing(levels)}, so it can't be used in "
                    f"arithmetic. Write ({name} == {levels[-1]!r}) for an indicator, or "
                    f"{parameters[0]}[{name}] for a parameter with a value for each level."
                )
            if len(recipe.slots[name]) > 1:
                raise FormulaError(
                    f"{shorten(name)} has several columns, but each part of a nonlinear formula "
                    "is one number a row. Write the sum out, with a parameter for each column."
                )
            truths[number] = None if levels is None else np.array(levels, dtype=float)
        indexes = {part.name: part.by for part in parts if isinstance(part, Parameter)}
        names: list[str] = []
        positions = {}
        for name in parameters:
            by = indexes[name]
            levels = None if by is None else variables[by.number].levels
            own = [name] if levels is None else [f"{name}[{label(level)}]" for level in levels]
            positions[name] = tuple(range(len(names), len(names) + len(own)))
            names += own
        slots = tuple([recipe.slots[variable.name][0] for variable in variables])
        return cls(root, tuple(names), positions, slots, tuple(truths))

    @cached_property
    def has_exact_gradient(self) -> bool:
        return not any(isinstance(part, Apply) and part.function for part in parts_of(self.root))

    @cached_property
    def linear(self) -> list[int]:
        """Some coefficients in which the mean is linear, taken together."""
        names: set[str] = set()
        for name in self.positions:
            if _degree(self.root, names | {name}) == 1:
                names.add(name)
        return sorted(j for name in names for j in self.positions[name])

    def mean(self, coef: Floats, block: Block) -> Floats:
        return _with_offset(self.evaluate(self.root, coef, block).value, block)

    def linearise(self, coef: Floats, block: Block) -> tuple[Floats, Floats]:
        """The mean, and its derivatives with a column for each coefficient."""
        dual = self.evaluate(self.root, coef, block, with_slopes=True)
        gradient = np.zeros((block.size, len(coef)), order="F")
        for position, slope in dual.slopes.items():
            gradient[:, position] = slope
        return _with_offset(dual.value, block), gradient

    def evaluate(
        self,
        part: Part,
        coef: Floats,
        block: Block,
        with_slopes: bool = False,
        rates: Mapping[int, Floats] | None = None,
    ) -> Dual:
        """The derivatives are by the coefficients, or along the numbers' `rates` of change."""
        match part:
            case Input(number):
                slot, truth = self.slots[number], self.truths[number]
                if truth is not None:
                    return Dual(truth[block.codes[slot]], {})
                return Dual(
                    block.numbers[slot], {0: rates[slot]} if rates and slot in rates else {}
                )
            case Parameter(name, None):
                (place,) = self.positions[name]
                return Dual(coef[place], {place: 1.0} if with_slopes else {})
            case Parameter(name, Input(number)):
                places = self.positions[name]
                own = block.codes[self.slots[number]].astype(np.intp) + places[0]
                return Dual(coef[own], {j: own == j for j in places} if with_slopes else {})
            case Apply():
                operands = [
                    self.evaluate(it, coef, block, with_slopes, rates) for it in part.operands
                ]
                if part.function is None:
                    return apply_rule(RULES[part.name], operands)
                call = functools.partial(_call, part, part.function.get(), block.size)
                return apply_numerically(call, operands)
        return Dual(np.float64(part), {})  # type: ignore[arg-type]


def _degree(part: Part, names: set[str]) -> int:
    """0 if a part is constant in these parameters, 1 if it is linear, and else more."""
    if not isinstance(part, Apply):
        return int(isinstance(part, Parameter) and part.name in names)
    degrees = [_degree(operand, names) for operand in part.operands]
    if part.name in ("+", "-", "negative", "positive"):
        return max(degrees)
    is_product = part.name == "*" or (part.name == "/" and not degrees[1])
    return sum(degrees) if is_product else 2 * sum(degrees)


def _with_offset(value: Any, block: Block) -> Floats:
    return value + (np.zeros(block.size) if block.offset is None else block.offset)


def _call(part: Apply, function: Any, size: int, *values: Any) -> Floats:
    # Copies, as the function may write to its arguments.
    given = [np.array(value) if np.ndim(value) else np.float64(value) for value in values]
    count = len(given) - len(part.keywords)
    try:
        result = function(*given[:count], **dict(zip(part.keywords, given[count:], strict=True)))
        result = np.asarray(result, dtype=float)
    except Exception as error:  # A formula can call anything.
        raise FormulaError(
            f"Can't evaluate {part.name}(): {type(error).__name__}: {shorten(str(error), 200)}. "
            "It must take NumPy arrays, and give one number for each row."
        ) from error
    if result.shape not in ((), (size,)):
        raise FormulaError(
            f"{part.name}() gave values of shape {result.shape} for {size:,} rows. It must give "
            "one number for each row."
        )
    return result


@dataclass(frozen=True, eq=False)
class CurvePredictor(Predictor):
    """The mean is a curve. The design's matrix plays no part."""

    curve: Curve

    def eta(self, x: BlockMatrix, block: Block) -> Floats:
        return self.curve.mean(self.coef, block)

    def gradient(self, x: BlockMatrix, block: Block) -> Floats:
        return self.curve.linearise(self.coef, block)[1]

    def total_slope(self, block: Block, rates: Mapping[int, Floats]) -> Floats:
        def total(place: int, value: float) -> float:
            coef = self.coef.copy()
            coef[place] = value
            slopes = self.curve.evaluate(self.curve.root, coef, block, rates=rates).slopes
            return float(block.weighted(slopes.get(0, 0.0) + np.zeros(block.size)).sum())

        with np.errstate(all="ignore"):
            slope = total(0, self.coef[0])
            gradient = [
                difference(functools.partial(total, place), value, slope)
                for place, value in enumerate(self.coef)
            ]
        return np.array([slope, *gradient])
