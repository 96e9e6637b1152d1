"""Decide which names in an expression are columns, once, before any row is read."""

from __future__ import annotations

import functools
from collections.abc import Container, Iterable
from dataclasses import dataclass

import pandas as pd

from glmkit.formula.functions.contrasts import CONTRASTS
from glmkit.formula.functions.registry import FUNCTIONS, MODULES
from glmkit.formula.parsing.syntax import (
    Attribute,
    Call,
    Name,
    Node,
    Operation,
    Read,
    too_long,
    walk,
)

_SERIES_ATTRIBUTES = frozenset(dir(pd.Series))


@dataclass(frozen=True, slots=True)
class Expression:
    """A variable, a response or an offset.

    Attributes:
        text: As the formula writes it.
        tree: Its syntax. Columns are `Read` nodes, so new data can't change what a name means.
        columns: The columns that it reads.
    """

    text: str
    tree: Node
    columns: tuple[str, ...]


def bind(text: str, tree: Node, columns: Container[str]) -> Expression:
    try:
        tree = _bound(tree, columns)
        hash(tree)  # Trees are keys, so one too deep to hash is refused here.
    except RecursionError:
        raise too_long(text) from None
    if isinstance(tree, Name):
        tree = Read(tree.text)
    read = [node.column for node in walk(tree) if isinstance(node, Read)]
    return Expression(text, tree, tuple(dict.fromkeys(read)))


def columns_of(expressions: Iterable[Expression]) -> tuple[str, ...]:
    """The columns that these expressions read, each once."""
    return tuple(dict.fromkeys([name for expression in expressions for name in expression.columns]))


def _bound(node: Node, columns: Container[str]) -> Node:
    match node:
        case Name(text):
            return Read(text) if text in columns else _attribute_of_column(node, columns)
        case Attribute(owner, name):
            return Attribute(_bound(owner, columns), name)
        case Operation("{}", (only,)):
            # Around columns, braces are formulaic's quoting. Around a constant they are a set.
            inner = _bound(only, columns)
            is_quoting = any(isinstance(part, Read) for part in walk(inner))
            return inner if is_quoting else Operation("list", (inner,))
        case Operation(symbol, operands):
            return Operation(symbol, tuple([_bound(operand, columns) for operand in operands]))
        case Call(function, arguments, keywords):
            bound = [_bound(argument, columns) for argument in arguments]
            if function == Name("C") and len(arguments) > 1:
                bound[1] = _contrast(arguments[1]) or bound[1]
            named = tuple([(key, _bound(value, columns)) for key, value in keywords])
            return Call(_callee(function, columns), tuple(bound), named)
    return node


def _callee(node: Node, columns: Container[str]) -> Node:
    """A column is never called, so one named `C` or `log` doesn't hide the function."""
    if not isinstance(node, Name):
        return _bound(node, columns)
    if node.text in FUNCTIONS or node.text.partition(".")[0] in MODULES:
        return node
    return _attribute_of_column(node, columns)


def _contrast(node: Node) -> Node | None:
    """In C(g, Treatment) and R's C(g, sum), the name is a contrast whatever else it could be."""
    if not isinstance(node, Name):
        return None
    return next((Name(n) for n in (node.text, f"contr.{node.text}") if n in CONTRASTS), None)


def _attribute_of_column(node: Name, columns: Container[str]) -> Node:
    """Split `Sepal.Length.clip` after the longest run of words that names a column."""
    words = node.text.split(".")
    for cut in range(len(words) - 1, 0, -1):
        if words[cut] in _SERIES_ATTRIBUTES and (column := ".".join(words[:cut])) in columns:
            root: Node = Read(column)
            return functools.reduce(Attribute, words[cut:], root)
    return node
