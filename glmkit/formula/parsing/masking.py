"""Find a formula's variables, and put a placeholder for each in the text that formulaic reads."""

from __future__ import annotations

from glmkit.errors import FormulaError, shorten
from glmkit.formula.parsing.expressions import Expression, bind
from glmkit.formula.parsing.syntax import Node, Read, parse_expression
from glmkit.formula.parsing.tokens import (
    Token,
    closing_brackets,
    on_one_line,
    quote,
    tokenize,
    unreadable,
)

_OPERATORS = {"+", "-", "*", "/", ":", "^", "**", "%in%"}
# These mean nothing between terms, so brackets around them hold a variable, as in (age > 65).
_CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "&", "!"}
_ADVICE = {
    "|": "asks for random effects or a second part, which this model lacks. For a fixed "
    "effect write + C(g), and for 'or' write I(a | b)",
    "~": "is the second one. A formula has one ~",
}
_RANDOM_EFFECT = (
    "asks for random effects, as (1 | g) does in lme4, and glmkit doesn't fit mixed models. For "
    "fixed effects write + C(g) or y ~ x | g, for errors that allow for the groups use "
    "with_vcov(cluster='g'), and for 'or' write I(a | b)"
)
_NOT_AN_OPERATOR = (
    "is not a formula operator. Put arithmetic and comparisons in I(...), and a name with "
    "symbols in backticks"
)


class Masker:
    """Numbers the variables in order of first mention, the response first."""

    def __init__(self, text: str, columns: tuple[str, ...], response: str) -> None:
        self.text, self.columns, self.known = text, columns, frozenset(columns)
        self.found: list[Expression] = []
        self.dot: list[int] = []
        self.written: set[int] = set()
        self._numbers: dict[Node, int] = {}
        self._variable(quote(response) if response in self.known else response)

    def mask(self, start: int, allows_bar: bool) -> str:
        """The text from `start` on, with a placeholder for each variable and number."""
        tokens = [token for token in tokenize(self.text) if token.start >= start]
        partners = closing_brackets(tokens, self.text)
        pieces: list[str] = []
        position = 0
        while position < len(tokens):
            token, last = tokens[position], position
            after_operand = bool(pieces) and pieces[-1] not in (*_OPERATORS, "(", "|")
            is_bar = allows_bar and token.text == "|" and pieces.count("(") == pieces.count(")")
            if is_bar and "|" in pieces:
                raise unreadable(self.text, token, "is the second one. A formula has one |")
            if token.text in ("|", "||") and pieces.count("(") > pieces.count(")"):
                raise unreadable(self.text, token, _RANDOM_EFFECT)
            if token.text in _OPERATORS or token.text == ")" or is_bar:
                if not after_operand and token.text not in ("+", "-"):
                    raise unreadable(self.text, token, "needs a term before it")
                piece = token.text
            elif token.kind == "symbol" and token.text not in ("(", "{", "."):
                raise unreadable(self.text, token, _ADVICE.get(token.text, _NOT_AN_OPERATOR))
            elif token.kind == "string":
                raise unreadable(self.text, token, "is in quotes. Put a column in backticks")
            elif after_operand:
                complaint = "needs an operator before it. Put a name with spaces in backticks"
                raise unreadable(self.text, token, complaint)
            elif token.text == "(" and not _holds_condition(tokens, position, partners):
                piece = "("
            else:
                last = _end_of_variable(tokens, partners.get(position, position), partners)
                is_power = pieces[-1:] in (["^"], ["**"])
                piece = self._operand(token, self.text[token.start : tokens[last].end], is_power)
            pieces.append(piece)
            position = last + 1
        if pieces[-1] in _OPERATORS or pieces[-1] == "|":
            raise unreadable(self.text, tokens[-1], "needs a term after it")
        return " ".join(pieces)

    def numbered_column(self, digits: str) -> int:
        if digits not in self.known:
            raise FormulaError(
                f"In {shorten(self.text)!r}, {shorten(digits)} is neither a column nor 0 or 1. "
                "For arithmetic write I(...), as in I(2 * x)."
            )
        return self._variable(quote(digits))

    def _operand(self, first: Token, text: str, is_power: bool) -> str:
        if text == ".":
            if not self.dot:
                free = [name for name in self.columns if name not in self.found[0].columns]
                self.dot += [self._add(Expression(quote(n), Read(n), (n,))) for n in free]
            return "dot"
        if first.kind == "number" and text == first.text:
            if text.isdecimal() and (is_power or text in ("0", "1") or text not in self.known):
                return f"n{text}"
            return "n" if is_power else f"v{self.numbered_column(text)}"
        is_word = first.kind == "name" and text == first.text
        number = self._variable(quote(text) if is_word and text in self.known else text)
        self.written.add(number)
        return f"v{number}"

    def _variable(self, text: str) -> int:
        tree = parse_expression(text)
        if isinstance(tree, Read) and text.startswith("`"):
            text = quote(tree.column)
        return self._add(bind(on_one_line(text), tree, self.known))

    def _add(self, expression: Expression) -> int:
        number = self._numbers.setdefault(expression.tree, len(self.found))
        if number == len(self.found):
            self.found.append(expression)
        return number


def _holds_condition(tokens: list[Token], opening: int, partners: dict[int, int]) -> bool:
    position = opening + 1
    while position < partners[opening] and tokens[position].text not in _CONDITIONS:
        position = partners.get(position, position) + 1
    return position < partners[opening]


def _end_of_variable(tokens: list[Token], position: int, partners: dict[int, int]) -> int:
    """The last token of a name with its calls, subscripts and attributes."""
    while tokens[position].kind != "number" and position + 1 < len(tokens):
        following = tokens[position + 1]
        if following.text in ("(", "["):
            position = partners[position + 1]
        elif following.kind == "name" and following.text.startswith("."):
            position += 1
        else:
            break
    return position
