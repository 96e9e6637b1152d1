"""Write an expression's tree as text."""

from __future__ import annotations

from glmkit.formula.parsing.syntax import Attribute, Call, Constant, Name, Node, Operation, Read
from glmkit.formula.parsing.tokens import quote

_PREFIXES = {"negative": "-", "positive": "+", "!": "!"}


def text_of(node: Node) -> str:
    """Text that parses to this tree."""
    match node:
        case Constant(value):
            return repr(value)
        case Name(text):
            return text
        case Read(column):
            return quote(column)
        case Attribute(owner, name):
            return f"{_operand(owner)}.{name}"
        case Call(function, arguments, keywords):
            named = [f"{key}={text_of(value)}" for key, value in keywords]
            return f"{_operand(function)}({', '.join([*map(text_of, arguments), *named])})"
    symbol, texts = node.symbol, list(map(_operand, node.operands))
    half = len(texts) // 2
    match symbol:
        case "[]":
            return f"{texts[0]}[{text_of(node.operands[1])}]"
        case "list":
            return f"[{', '.join(texts)}]"
        case "tuple":
            return f"({''.join(f'{text}, ' for text in texts)})"
        case "dict":
            return "{" + ", ".join(map(": ".join, zip(texts, texts[half:], strict=False))) + "}"
        case "slice":
            return ":".join(texts)
        case "if":
            return f"ifelse({', '.join(texts)})"
    if symbol in _PREFIXES:
        return _PREFIXES[symbol] + texts[0]
    return ("^" if symbol == "**" else f" {symbol} ").join(texts)


def _operand(node: Node) -> str:
    return f"({text_of(node)})" if isinstance(node, Operation) else text_of(node)
