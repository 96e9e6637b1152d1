"""Read a formula into its response, terms and offsets, and rewrite one for `update()`."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass

from glmkit.config import options
from glmkit.errors import FormulaError, shorten
from glmkit.formula.parsing.expressions import Expression, bind
from glmkit.formula.parsing.formulaic_terms import Expansion
from glmkit.formula.parsing.syntax import Call, Name, Node, Read, parse_expression
from glmkit.formula.parsing.tokens import (
    Token,
    check_text,
    closing_brackets,
    quote,
    tokenize,
    unreadable,
)

_OPERATORS = {"+", "-", "*", "/", ":", "^", "**", "%in%"}
# These mean nothing between terms, so brackets around them hold a variable, as in (age > 65).
_CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "&", "!"}
_SHIFTS = re.compile(r"\b(lag|shift|diff)\s*\(")
_ADVICE = {
    "|": "asks for random effects or a second part, which glmkit doesn't fit. For a fixed "
    "effect write + C(g), and for 'or' write I(a | b)",
    "~": "is the second one. A formula has one ~",
}
_NOT_AN_OPERATOR = (
    "is not a formula operator. Put arithmetic and comparisons in I(...), and a name with "
    "symbols in backticks"
)


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, expanded against the names of a frame's columns.

    Attributes:
        response: The left side.
        variables: What the terms are made of, in order of first mention.
        terms: Each term's positions in `variables`, in R's order.
        offsets: The `offset()` terms.
        intercept: Whether the model has one.
        removed: Variables that were only subtracted. They must exist, and are never read.
        dotted: The columns that are variables only because of a `.`.
        warnings: What is probably not meant, a sentence each.
    """

    response: Expression
    variables: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]
    offsets: tuple[Expression, ...]
    intercept: bool
    removed: tuple[Expression, ...]
    dotted: frozenset[str]
    warnings: tuple[str, ...]

    @property
    def right_side(self) -> str:
        """The right side, term by term."""
        terms = [":".join([self.variables[i].text for i in term]) for term in self.terms]
        pieces = [*terms, *[offset.text for offset in self.offsets]]
        if not pieces:
            return "1" if self.intercept else "0"
        return " + ".join(pieces) + ("" if self.intercept else " - 1")

    def __str__(self) -> str:
        return f"{self.response.text} ~ {self.right_side}"


def parse_formula(text: str, columns: tuple[str, ...]) -> Formula:
    check_text(text, "formula")
    return _parse(text, columns, options.max_terms)


def fill_dots(text: str, old: Formula) -> str:
    """A formula with each side's `.` replaced by that side of an old formula."""
    check_text(text, "formula")
    left, right = _sides(text if "~" in text else f"~ {text}")
    response = old.response.text
    if left.strip() not in ("", "."):
        is_atom = isinstance(old.response.tree, Read | Call)
        is_wrapped = re.fullmatch(r"\s*[\w.]+\(\s*\.\s*\)\s*", left)
        response = _replace_dots(left, response if is_atom or is_wrapped else f"({response})")
    return f"{response.strip()} ~ {_replace_dots(right, f'({old.right_side})').strip()}"


def _replace_dots(text: str, replacement: str) -> str:
    for token in reversed(tokenize(text)):
        if token.text == ".":
            text = text[: token.start] + replacement + text[token.end :]
    return text


def _sides(text: str) -> tuple[str, str]:
    tokens = tokenize(text)
    partners = closing_brackets(tokens, text)
    position = 0
    while position < len(tokens):
        if tokens[position].text == "~":
            return text[: tokens[position].start], text[tokens[position].end :]
        position = partners.get(position, position) + 1
    raise FormulaError(f"The formula {shorten(text)!r} has no ~. Write it as 'response ~ terms'.")


@functools.lru_cache(maxsize=256)
def _parse(text: str, columns: tuple[str, ...], max_terms: int) -> Formula:
    left, right = _sides(text)
    if not left.strip():
        raise FormulaError(f"The formula {shorten(text)!r} needs a response before the ~.")
    if not right.strip():
        raise FormulaError(
            f"The formula {shorten(text)!r} has nothing after the ~. Write ~ 1 for a mean alone."
        )
    masker = _Masker(text, columns, left.strip())
    masked = masker.mask(len(left) + 1)
    expansion = Expansion(text, masker.numbered_column, masker.dot, max_terms)
    terms = expansion.terms(masked)
    found = masker.found
    offsets = _offsets(found, terms, expansion)
    warnings = _warnings(found, terms, expansion)
    terms = [t for t in terms if t != (0,) and not any(_is_offset(found[i].tree) for i in t)]
    used = {old: new for new, old in enumerate(sorted({i for term in terms for i in term}))}
    return Formula(
        response=found[0],
        variables=tuple([found[i] for i in used]),
        terms=tuple([tuple([used[i] for i in term]) for term in terms]),
        offsets=tuple([found[i] for i in offsets]),
        intercept=expansion.intercept,
        removed=tuple([e for i, e in enumerate(found) if i and i not in offsets and i not in used]),
        dotted=frozenset(
            [found[i].columns[0] for i in masker.dot if i in used and i not in masker.written]
        ),
        warnings=warnings,
    )


class _Masker:
    """Numbers the variables in order of first mention, the response first."""

    def __init__(self, text: str, columns: tuple[str, ...], response: str) -> None:
        self.text, self.columns, self.known = text, columns, frozenset(columns)
        self.found: list[Expression] = []
        self.dot: list[int] = []
        self.written: set[int] = set()
        self._numbers: dict[Node, int] = {}
        self._variable(quote(response) if response in self.known else response)

    def mask(self, start: int) -> str:
        """The text from `start` on, with a placeholder for each variable and number."""
        tokens = [token for token in tokenize(self.text) if token.start >= start]
        partners = closing_brackets(tokens, self.text)
        pieces: list[str] = []
        position = 0
        while position < len(tokens):
            token, last = tokens[position], position
            after_operand = bool(pieces) and pieces[-1] not in _OPERATORS and pieces[-1] != "("
            if token.text in _OPERATORS or token.text == ")":
                if not after_operand and token.text not in ("+", "-"):
                    raise unreadable(self.text, token, "needs a term before it")
                piece = token.text
            elif token.kind == "symbol" and token.text not in ("(", "."):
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
        if pieces[-1] in _OPERATORS:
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
        return self._add(bind(re.sub(r"\s*\n\s*", " ", text), tree, self.known))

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


def _is_offset(tree: Node) -> bool:
    return isinstance(tree, Call) and tree.function == Name("offset")


def _offsets(
    found: list[Expression], terms: list[tuple[int, ...]], expansion: Expansion
) -> list[int]:
    marked = {i for i, expression in enumerate(found) if _is_offset(expression.tree)}
    offsets = [term[0] for term in terms if len(term) == 1 and term[0] in marked]
    for term in [*terms, *expansion.absent]:
        for stray in marked.intersection(term).difference(offsets):
            raise FormulaError(
                f"{shorten(found[stray].text)} must be added as a term of its own. Put any sign "
                "or product inside it, as in + offset(-z)."
            )
    return offsets


def _warnings(
    found: list[Expression], terms: list[tuple[int, ...]], expansion: Expansion
) -> tuple[str, ...]:
    def name(term: tuple[int, ...]) -> str:
        return shorten(":".join([found[i].text for i in term]))

    warnings = [
        f"{name(term)}^{power} in a formula means just {name(term)}, because ^ crosses terms. "
        f"For the power, write I({name(term)}^{power})."
        for term, power in expansion.powered
    ]
    warnings += [
        f"The formula removes {name(term)}, which is not one of its terms, so that has no "
        "effect. For a difference, write I(a - b)."
        for term in expansion.absent[:3]
        if term != (0,)
    ]
    response = found[0]
    if (0,) in terms:
        warnings.append(f"The response {name((0,))} is also on the right side, and was dropped.")
    if len(response.columns) == 1 and not _SHIFTS.search(response.text):
        warnings += [
            f"The right side uses the response's column {response.columns[0]!r}, in "
            f"{name((i,))}, so the model explains it by itself. Remove that term."
            for i in sorted({i for term in terms if term != (0,) for i in term})
            if response.columns[0] in found[i].columns and not _SHIFTS.search(found[i].text)
        ]
    return tuple(dict.fromkeys(warnings))
