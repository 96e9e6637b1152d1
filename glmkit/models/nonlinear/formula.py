"""Split a nonlinear formula into inputs, which the formula layer evaluates, and a curve of them."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from glmkit.errors import FormulaError, listing, shorten, suggestion
from glmkit.formula.evaluation.caller_names import NOT_FOUND, Captured, Scope, standard
from glmkit.formula.functions.aggregates import AGGREGATES
from glmkit.formula.functions.registry import FUNCTIONS, Builtin
from glmkit.formula.parsing.expressions import bind
from glmkit.formula.parsing.formula import replace_dots, sides
from glmkit.formula.parsing.printing import text_of
from glmkit.formula.parsing.syntax import (
    Attribute,
    Call,
    Constant,
    Name,
    Node,
    Operation,
    Read,
    parse_expression,
    too_long,
    walk,
)
from glmkit.formula.parsing.tokens import check_text
from glmkit.models.nonlinear.curve import Apply, Input, Parameter, Part, parts_of
from glmkit.models.nonlinear.derivatives import RULES, SYNONYMS, rule_for
from glmkit.models.nonlinear.self_starting import MODELS

_CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "&", "|", "!", "in", "not in"}
_SUMMARIES = {*AGGREGATES, "std"}


class SelfStart(NamedTuple):
    """A call of one of `MODELS`, with its arguments by their names there."""

    model: str
    arguments: Mapping[str, Part]


@dataclass(frozen=True, eq=False)
class NonlinearFormula:
    """A formula, read against the names of the columns and of the parameters.

    Attributes:
        inputs: An ordinary formula with the same response, and a term for each `Input`.
        constants: The caller's variables that it uses as numbers.
    """

    text: str
    inputs: str
    root: Part
    parameters: tuple[str, ...]
    self_starts: tuple[SelfStart, ...]
    constants: Mapping[str, float]


def read_formula(text: str, columns: Sequence[str], started: Sequence[str]) -> NonlinearFormula:
    """`started` are the parameters that have a start. A self-starting model adds its own."""
    check_text(text, "formula")
    left, right = (side.strip() for side in sides(text))
    if not left or not right:
        raise FormulaError(
            f"The formula {shorten(text)!r} needs a response and a mean, as in y ~ a * exp(b * x)."
        )
    for name in started:
        if name in columns:
            raise FormulaError(
                f"{name!r} is both a parameter and a column of the data. Rename the parameter, "
                "or if the column is meant, leave it out of start."
            )
    tree = parse_expression(right)
    if isinstance(tree, Operation) and tree.symbol == "|":
        raise FormulaError(
            "nls() takes no groups after a bar. For a parameter with a value for each group, "
            "write a[group]."
        )
    tree = (
        tree
        if isinstance(tree, Name) and tree.text not in columns
        else bind(right, tree, columns).tree
    )
    own = list(_self_started(tree))
    parameters = tuple(started if set(own) <= set(started) else dict.fromkeys([*own, *started]))
    if used := [name for name in names_in(left) if name in parameters]:
        raise FormulaError(
            f"The response {shorten(left)} holds the parameter {used[0]!r}. Least squares would "
            "shrink the response instead of fitting it: move the parameter to the right side."
        )
    reader = _Reader(parameters, parse_expression(left))
    reader.check_names(tree, columns)
    try:
        root = reader.part(tree)
    except RecursionError:
        raise too_long(right) from None
    _check_parameters(root, parameters)
    inputs = f"{left} ~ {' + '.join(reader.inputs) or '1'}"
    return NonlinearFormula(text, inputs, root, parameters, (*reader.starts,), reader.constants)


def names_in(text: str) -> list[str]:
    return [node.text for node in walk(parse_expression(text)) if isinstance(node, Name)]


def with_dots_filled(text: str, old: str) -> str:
    """A new formula, in which `.` stands for that side of the old one."""
    check_text(text, "formula")
    filled = []
    for new, present in zip(sides(text if "~" in text else f"~ {text}"), sides(old), strict=True):
        new, present = new.strip() or ".", present.strip()
        is_whole = new == "." or "(.)" in new or isinstance(parse_expression(present), Name | Call)
        filled.append(
            replace_dots(new, present if is_whole and new.count(".") == 1 else f"({present})")
        )
    return " ~ ".join(filled)


def _self_started(tree: Node) -> Iterator[str]:
    for node in walk(tree):
        if isinstance(node, Call) and isinstance(node.function, Name):
            if node.function.text not in MODELS:
                continue
            for formal, argument in list(_matched(node.function.text, node).items())[1:]:
                is_indexed = isinstance(argument, Operation) and argument.symbol == "[]"
                name = argument.operands[0] if is_indexed else argument  # type: ignore[union-attr]
                if isinstance(name, Read):
                    raise FormulaError(
                        f"{name.column!r} is both the parameter {formal} of {node.function.text}() "
                        "and a column of the data. Give the parameter another name."
                    )
                if isinstance(name, Name):
                    yield name.text


def _matched(model: str, call: Call) -> dict[str, Node]:
    """A self-starting model's arguments, matched by name and then by position."""
    formals, named = MODELS[model].arguments, dict(call.keywords)
    rest = [name for name in formals if name not in named]
    if set(named) - set(formals) or len(rest) != len(call.arguments):
        raise FormulaError(f"{model}() takes these arguments: {model}({', '.join(formals)}).")
    given = named | dict(zip(rest, call.arguments, strict=True))
    return {name: given[name] for name in formals}


def _check_parameters(root: Part, parameters: Sequence[str]) -> None:
    if not parameters:
        raise FormulaError(
            "The formula has no parameters. Write them out, as in y ~ a + b * x, and give start; "
            "or for a linear model use lm()."
        )
    uses = {part for part in parts_of(root) if isinstance(part, Parameter)}
    for name in parameters:
        count = sum(use.name == name for use in uses)
        if not count:
            raise FormulaError(
                f"start has {name!r}, but the formula doesn't use it. Remove it, or check its "
                "spelling."
            )
        if count > 1:
            raise FormulaError(
                f"The parameter {name!r} is indexed in more than one way. Write it the same each "
                "time, or use two parameters."
            )


class _Reader:
    """Turns syntax into `Part`s, and collects the inputs on the way."""

    def __init__(self, parameters: Container[str], response: Node) -> None:
        self._parameters, self._response, self._scope = parameters, response, Scope()
        self.inputs: list[str] = []
        self.starts: list[SelfStart] = []
        self.constants: dict[str, float] = {}

    def check_names(self, tree: Node, columns: Sequence[str]) -> None:
        """Refuse names that mean nothing. They are most likely parameters without a start."""
        nodes, unknown = list(walk(tree)), []
        called = [node.function for node in nodes if isinstance(node, Call)]
        for name in (it.text for it in called if isinstance(it, Name) and it.text not in MODELS):
            if name.startswith("SS") and self._find(name, is_called=True) is NOT_FOUND:
                raise FormulaError(
                    f"There is no self-starting model {name!r}, only {listing(MODELS)}. Write the "
                    "curve out as arithmetic, and give start."
                )
        for node in nodes:
            if not isinstance(node, Name) or node.text in self._parameters:
                continue
            if any(node is function for function in called):
                continue
            found = self._find(node.text, is_called=False)
            if found is NOT_FOUND or callable(found) or node.text in ("T", "F"):
                unknown.append(node.text)
            elif isinstance(found, numbers.Real) and standard(node.text, False) is NOT_FOUND:
                self.constants[node.text] = float(found)
        if unknown := list(dict.fromkeys(unknown)):
            example = ", ".join(f"{name}=1" for name in unknown[:5])
            raise FormulaError(
                f"The formula uses {listing(unknown)}, which neither start nor the data has."
                f"{suggestion(unknown[0], columns) if len(unknown[0]) > 2 else ''} Give each "
                f"parameter a first guess, as in start=dict({example})."
            )

    def part(self, node: Node, formals: Mapping[str, Part] | None = None) -> Part:
        """`formals` has the arguments, when the node is in a self-starting model's own mean."""
        nodes = list(walk(node))
        has_parameter = any(isinstance(n, Name) and n.text in self._parameters for n in nodes)
        if not has_parameter and any(isinstance(n, Read) for n in nodes) and not _is_ours(node):
            return self._input(node)
        match node:
            case Name(text) if formals:
                return formals[text]
            case Name(text) if text in self._parameters:
                return Parameter(text)
            case Name(text):
                return _number(self._find(text, is_called=False), text)
            case Constant(value):
                return _number(value, repr(value))
            case Operation("[]", (Name(text), index)) if text in self._parameters:
                if not any(isinstance(n, Read) for n in walk(index)):
                    raise FormulaError(
                        f"{text_of(node)} must be indexed by a column, as in {text}[group]. For "
                        f"several parameters, use names such as {text}1 and {text}2."
                    )
                return Parameter(text, self._input(Call(Name("factor"), (index,))))
            case Operation(symbol, operands) if SYNONYMS.get(symbol, symbol) in RULES:
                parts = tuple([self.part(operand, formals) for operand in operands])
                return Apply(SYNONYMS.get(symbol, symbol), parts)
            case Call(Name(text)) if text in MODELS:
                given = {name: self.part(it) for name, it in _matched(text, node).items()}
                self.starts.append(SelfStart(text, given))
                return self.part(parse_expression(MODELS[text].mean), given)
            case Call(Name(text), arguments, keywords):
                operands = (*arguments, *dict(keywords).values())
                parts = tuple([self.part(operand, formals) for operand in operands])
                return self._call(text, parts, tuple(dict(keywords)), is_own=bool(formals))
        raise FormulaError(
            f"Can't differentiate {shorten(text_of(node))}. Parameters may appear in arithmetic "
            "and as the arguments of functions."
        )

    def _call(
        self, name: str, parts: tuple[Part, ...], keywords: tuple[str, ...], is_own: bool
    ) -> Part:
        found = NOT_FOUND if is_own else self._find(name, is_called=True)
        is_builtin = found is NOT_FOUND or isinstance(found, Builtin) or found is pow
        rule = SYNONYMS.get(name, name) if is_builtin else rule_for(found)
        if rule == "log" and len(parts) == 2 and keywords in ((), ("base",)):
            return Apply("/", tuple([Apply("log", (part,)) for part in parts]))
        if rule in ("pmin", "pmax") and parts and not keywords:
            return functools.reduce(lambda a, b: Apply(str(rule), (a, b)), parts)
        if rule in RULES and len(parts) == len(RULES[rule].partials) and not keywords:
            return Apply(rule, parts)
        if not is_builtin:
            return Apply(name, parts, Captured(name, found), keywords)
        if rule in RULES:
            raise FormulaError(
                f"With parameters in it, {name}() takes {len(RULES[rule].partials)} unnamed "
                "argument(s). Write any shift or scale as arithmetic, as in pnorm((x - m) / s)."
            )
        if name in FUNCTIONS:
            raise FormulaError(
                f"{name}() can't take a parameter, as it doesn't work row by row on numbers. "
                "Apply it to columns only. For the least or greatest of two, use pmin() or pmax()."
            )
        raise FormulaError(
            f"There is no function {name!r}.{suggestion(name, [*RULES, *MODELS])} Define or "
            "import it where the model is fitted."
        )

    def _find(self, name: str, is_called: bool) -> object:
        found = self._scope.find(name, is_called)
        return standard(name, is_called) if found is NOT_FOUND else found

    def _input(self, node: Node) -> Input:
        text = text_of(node)
        if not _varies(node):  # A variable needs a value for each row.
            text = f"I({text} + 0 * {text_of(next(n for n in walk(node) if isinstance(n, Read)))})"
        elif isinstance(node, Operation) and node.symbol in _CONDITIONS:
            text = f"I(1 * ({text}))"  # A number, where a linear formula would make a factor.
        elif not isinstance(node, Read | Call) or text.startswith(("offset(", "(")):
            text = f"I({text})"
        if text_of(self._response) == text:
            raise FormulaError(
                f"The response {shorten(text)} is also on the right side, so the model would "
                "explain it by itself. Solve the equation for the response."
            )
        if text not in self.inputs:
            self.inputs.append(text)
        return Input(self.inputs.index(text))


def _is_ours(node: Node) -> bool:
    """Whether it calls a function that only nonlinear formulas know."""
    names = [
        n.function.text for n in walk(node) if isinstance(n, Call) and isinstance(n.function, Name)
    ]
    return any(name in MODELS or (name in RULES and name not in FUNCTIONS) for name in names)


def _number(value: object, text: str) -> float:
    if isinstance(value, numbers.Real):
        return float(value)
    raise FormulaError(
        f"{shorten(text)} is not a number, a column or a parameter. Add it to the data or to start."
    )


def _varies(node: Node) -> bool:
    """Whether it has a value for each row, unlike `mean(x)`."""
    match node:
        case Call(Name(name) | Attribute(_, name)) if name.rpartition(".")[2] in _SUMMARIES:
            return False
        case Call(function, arguments, keywords):
            return any(map(_varies, [function, *arguments, *dict(keywords).values()]))
        case Operation(_, operands):
            return any(map(_varies, operands))
        case Attribute(owner):
            return _varies(owner)
    return isinstance(node, Read)
