"""Read one expression, in R's spelling or Python's, into a small tree."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, TypeAlias

from glmkit.errors import FormulaError, shorten
from glmkit.formula.parsing.tokens import BRACKETS, CLOSERS, Token, closing_brackets, tokenize


@dataclass(frozen=True, slots=True)
class Constant:
    value: Any


@dataclass(frozen=True, slots=True)
class Name:
    """A name, dots and all, that may be a column, a function or a constant."""

    text: str


@dataclass(frozen=True, slots=True)
class Read:
    """A name that can only be a column."""

    column: str


@dataclass(frozen=True, slots=True)
class Attribute:
    owner: Node
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    function: Node
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()


@dataclass(frozen=True, slots=True)
class Operation:
    """An operator, a subscript, or the making of a list, a dict or a slice."""

    symbol: str
    operands: tuple[Node, ...]


Node: TypeAlias = Constant | Name | Read | Attribute | Call | Operation

# R's & | ! bind less tightly than comparisons, as Python's words do.
_SPELLINGS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_R_OPERATORS = {"%in%": "in", "%%": "%", "%/%": "//"}
_LEFT_OUT = "... ,"  # An empty argument, as in R's C(g, , 1) and X[, 2].
_INFIX_WORDS = {"and", "or", "in", "not", "if", "else"}
_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.FloorDiv: "//",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "!",
    ast.Invert: "!",
    ast.And: "&",
    ast.Or: "|",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.In: "in",
    ast.NotIn: "not in",
}


@functools.lru_cache(maxsize=1024)
def parse_expression(text: str) -> Node:
    source, names = _as_python(text)
    try:
        return _Converter(names).convert(ast.parse(source, mode="eval").body)
    except (RecursionError, MemoryError):
        raise too_long(text) from None
    except (SyntaxError, ValueError):
        raise FormulaError(
            f"Can't read {shorten(text)!r}. An expression holds columns, numbers, operators and "
            "calls. Put a name with spaces or symbols in backticks, as in `unit price`, and "
            "anything more involved in a function of your own."
        ) from None


def walk(node: Node) -> Iterator[Node]:
    """A node and all that is below it, as written from left to right."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        yield node
        if isinstance(node, Attribute):
            waiting.append(node.owner)
        elif isinstance(node, Operation):
            waiting.extend(reversed(node.operands))
        elif isinstance(node, Call):
            values = [value for _, value in node.keywords]
            waiting.extend(reversed([node.function, *node.arguments, *values]))


def calls(tree: Node, function: str) -> bool:
    """Whether an expression calls this function anywhere."""
    return any(isinstance(node, Call) and node.function == Name(function) for node in walk(tree))


def too_long(text: str) -> FormulaError:
    return FormulaError(
        f"{shorten(text)} is too long to evaluate. Compute it as a column of the data."
    )


def _as_python(text: str) -> tuple[str, dict[str, Name | Read]]:
    """Python source with a placeholder for each name, since most of R's names aren't Python's."""
    tokens = tokenize(text)
    closing_brackets(tokens, text)
    names: dict[str, Name | Read] = {}
    pieces: list[str] = []
    brackets: list[str] = []
    after_operand = False
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        piece, is_operand = token.text, token.kind != "symbol" or token.text in CLOSERS
        if piece in BRACKETS:
            brackets.append(piece)
        elif piece in CLOSERS:
            brackets.pop()
        elif token.kind == "name" and _is_keyword(token, following, after_operand, pieces):
            is_operand = False
        elif token.kind in ("name", "quoted"):
            is_attribute = after_operand and piece.startswith(".")
            bare = piece[1:] if is_attribute else piece.rpartition("::")[2]
            key = f"_{len(names)}"
            names[key] = Read(piece[1:-1]) if token.kind == "quoted" else Name(bare)
            piece = f".{key}" if is_attribute else key
        elif token.kind == "string":
            piece = piece.replace("\n", "\\n").replace("\r", "\\r")
        elif piece == "," and pieces[-1:] in (["("], ["["], [","], [_LEFT_OUT]):
            piece = _LEFT_OUT
        elif token.kind == "number":
            piece = piece.removesuffix("L")
        elif piece in _R_OPERATORS:
            piece = f"@ {_R_OPERATORS[piece]!r} @"
        elif piece == ":" and brackets[-1:] not in (["["], ["{"]):
            piece = "@ ':' @"
        elif piece in ("#", "@", "\\", "..."):
            piece = "?"
        pieces.append(_SPELLINGS.get(piece, piece))
        after_operand = is_operand
    return " ".join(pieces), names


def _is_keyword(
    token: Token, following: Token | None, after_operand: bool, pieces: list[str]
) -> bool:
    """Whether a word such as `in` is an operator here, and not a column of that name."""
    if after_operand:
        return token.text in _INFIX_WORDS
    if token.text == "not":
        return following is not None and (following.kind != "symbol" or following.text == "(")
    return token.text == "in" and pieces[-1:] == ["not"]


@dataclass
class _Converter:
    names: dict[str, Name | Read]

    def convert(self, node: ast.expr | None) -> Node:
        match node:
            case None | ast.Constant(value=EllipsisType()):
                return Constant(None)
            case ast.Constant(value=int() | float() | str() as value):
                return Constant(value)
            case ast.Name():
                return self.names[node.id]
            case ast.Attribute():
                path = self._word(node.attr).split(".")
                return functools.reduce(Attribute, path, self.convert(node.value))
            case ast.Call():
                return self._call(node)
            case ast.BinOp(left=ast.BinOp(right=ast.Constant()) as left, op=ast.MatMult()):
                return self._r_operator(left, self.convert(node.right))
            case ast.BinOp() if type(node.op) in _SYMBOLS:
                return self._operation(_SYMBOLS[type(node.op)], node.left, node.right)
            case ast.UnaryOp():
                return self._operation(_SYMBOLS[type(node.op)], node.operand)
            case ast.BoolOp():
                return _chain(_SYMBOLS[type(node.op)], [self.convert(v) for v in node.values])
            case ast.Compare():
                links = zip(
                    node.ops, [node.left, *node.comparators], node.comparators, strict=False
                )
                return _chain(
                    "&", [self._operation(_SYMBOLS[type(op)], a, b) for op, a, b in links]
                )
            case ast.IfExp():
                return self._operation("if", node.test, node.body, node.orelse)
            case ast.Set(elts=[only]):
                return self._operation("{}", only)
            case ast.List() | ast.Tuple() | ast.Set():
                return self._operation("tuple" if type(node) is ast.Tuple else "list", *node.elts)
            case ast.Dict():
                return self._operation("dict", *node.keys, *node.values)
            case ast.Subscript(slice=ast.Tuple(elts=[ast.Constant(value=EllipsisType()), chosen])):
                return self._operation("[,]", node.value, chosen)
            case ast.Subscript():
                return self._operation("[]", node.value, node.slice)
            case ast.Slice():
                return self._operation("slice", node.lower, node.upper, node.step)
        raise SyntaxError

    def _operation(self, symbol: str, *operands: ast.expr | None) -> Node:
        return Operation(symbol, tuple([self.convert(operand) for operand in operands]))

    def _r_operator(self, marked: ast.BinOp, right: Node) -> Node:
        """R's %in%, %%, %/% and `:`, which arrive as `left @ 'symbol' @ right`."""
        symbol, left = ast.literal_eval(marked.right), self.convert(marked.left)
        tighter_than = ("*", "/", "in", "%", "//") if symbol == ":" else ("*", "/")
        is_bracketed = marked.left.col_offset != marked.col_offset
        if isinstance(left, Operation) and left.symbol in tighter_than and not is_bracketed:
            first, second = left.operands
            return Operation(left.symbol, (first, Operation(symbol, (second, right))))
        return Operation(symbol, (left, right))

    def _call(self, node: ast.Call) -> Node:
        function = self.convert(node.func)
        arguments = tuple([self.convert(argument) for argument in node.args])
        if function == Name("Q") and len(arguments) == 1 and isinstance(arguments[0], Constant):
            return Read(str(arguments[0].value))
        keywords = [(self._word(k.arg), self.convert(k.value)) for k in node.keywords]
        if len(dict(keywords)) < len(keywords):
            raise SyntaxError
        return Call(function, arguments, tuple(keywords))

    def _word(self, placeholder: str | None) -> str:
        name = self.names.get(str(placeholder))
        if not isinstance(name, Name) or not re.fullmatch(r"[\w.]+", name.text):
            raise SyntaxError
        return name.text


def _chain(symbol: str, operands: list[Node]) -> Node:
    return functools.reduce(lambda left, right: Operation(symbol, (left, right)), operands)
