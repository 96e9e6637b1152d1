"""The tokens of a formula, the limits on its text, and when two names mean the same."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

from glmkit.config import options
from glmkit.errors import FormulaError, shorten

# Wider than \w, which leaves out combining accents and the vowel signs of many scripts.
_LETTER = r"(?:\w|[^\x00-\x7f\s])"
_NAME = rf"(?!\d){_LETTER}(?:{_LETTER}|\.)*"
_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# No text is scanned twice: a number is atomic, and an unclosed quote takes all that follows.
_TOKEN = re.compile(
    rf"""(?P<string>{_STRING})
    |(?P<quoted>`[^`]*`)
    |(?P<number>(?>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)(?!{_LETTER}|\.))
    |(?P<name>(?:[A-Za-z]\w*::)?\.*{_LETTER}(?:{_LETTER}|\.)*)
    |(?P<symbol>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||\.+|["'`].*|\S)""",
    re.VERBOSE | re.DOTALL,
)
_QUOTED_OR_SPACE = re.compile(rf"{_STRING}|`[^`]*`|(?P<space>\s+)", re.DOTALL)
_PLAIN_NAME = re.compile(_NAME)
_WORDS = re.compile(rf"{_NAME}(?: (?:{_LETTER}|\.)+)*|\d+")
_LEVEL_END = re.compile(r"\]\s*(?=:|\Z)")

_DOLLAR = (
    "is R's way to pick a column, as in d$x. Write the column's name alone, as in "
    "gk.lm('y ~ x', d), and put a name that holds a $ in backticks"
)

BRACKETS = {"(": ")", "[": "]", "{": "}"}
CLOSERS = frozenset(BRACKETS.values())


class Token(NamedTuple):
    """A string, a name, a name `quoted` in backticks, a number or a symbol."""

    kind: str
    text: str
    start: int
    end: int


def tokenize(text: str) -> list[Token]:
    return [Token(str(m.lastgroup), m.group(), m.start(), m.end()) for m in _TOKEN.finditer(text)]


def on_one_line(text: str) -> str:
    """Text without the line breaks between its tokens. Those in a quoted name are part of it."""
    return _QUOTED_OR_SPACE.sub(lambda m: " " if m["space"] and "\n" in m[0] else m[0], text)


def check_text(text: str, what: str) -> None:
    """Refuse text that is too long or too deeply nested to parse.

    Args:
        text: A formula or a hypothesis.
        what: Its name in the message, such as "formula".
    """
    if len(text) > options.max_formula_length:
        raise FormulaError(
            f"The {what} has {len(text):,} characters, and the limit is "
            f"{options.max_formula_length:,}. Raise gk.options.max_formula_length to allow it."
        )
    if (depth := _depth(text)) > options.max_nesting:
        raise FormulaError(
            f"The {what} nests brackets {depth:,} deep, and the limit is "
            f"{options.max_nesting:,}. Raise gk.options.max_nesting to allow it."
        )


@functools.lru_cache(maxsize=256)
def _depth(text: str) -> int:
    depth = deepest = 0
    for token in tokenize(text):
        depth = max(0, depth + (token.text in BRACKETS) - (token.text in CLOSERS))
        deepest = max(deepest, depth)
    return deepest


def closing_brackets(tokens: list[Token], text: str) -> dict[int, int]:
    """The position of each opening bracket's partner. Anything left open is an error."""
    partners: dict[int, int] = {}
    waiting: list[int] = []
    for position, token in enumerate(tokens):
        if token.text in BRACKETS:
            waiting.append(position)
        elif token.text in CLOSERS:
            if not waiting or BRACKETS[tokens[waiting[-1]].text] != token.text:
                raise unreadable(text, token, "closes nothing. Check the brackets")
            partners[waiting.pop()] = position
        elif token.kind == "symbol" and token.text[0] in "'\"`":
            quote_mark = token._replace(text=token.text[0])
            raise unreadable(text, quote_mark, "is never closed. Check the quotes")
        elif token.text == "$":
            raise unreadable(text, token, _DOLLAR)
    if waiting:
        raise unreadable(text, tokens[waiting[-1]], "is never closed. Check the brackets")
    return partners


def unreadable(text: str, token: Token, complaint: str) -> FormulaError:
    return FormulaError(
        f"Can't read {shorten(text)!r}: the {shorten(token.text)!r} at character "
        f"{token.start + 1} {complaint}."
    )


def quote(column: str) -> str:
    """A column's name as a formula has to write it."""
    if _PLAIN_NAME.fullmatch(column) and column != "Intercept":
        return column
    return f"Q({column!r})" if "`" in column else f"`{column}`"


@functools.lru_cache(maxsize=16_384)
def canonical(name: str) -> str:
    """A key that is equal for two spellings of one term or coefficient.

    Spaces, the style of quotes, backticks, `^` against `**` and the order of an interaction's
    parts make no difference. The text of a level, as in `g[T.a b]`, is kept exactly.
    """
    parts, depth, position, after_word = [""], 0, 0, False
    while match := _TOKEN.search(name, position):
        kind, piece, position = match.lastgroup, match.group(), match.end()
        if piece == "[" and not depth:
            end = _LEVEL_END.search(name, position)
            piece += name[position : end.start() + 1] if end else name[position:]
            position = end.end() if end else len(name)
        elif piece == ":" and not depth:
            parts.append("")
            piece = ""
        elif kind == "string":
            piece = f'"{piece[1:-1]}"'
        elif kind == "quoted" and _WORDS.fullmatch(piece[1:-1]) and piece != "`Intercept`":
            piece = piece[1:-1]
        depth += (piece in BRACKETS) - (piece in CLOSERS)
        is_word = kind in ("name", "number", "quoted")
        if is_word and after_word:
            parts[-1] += " "
        parts[-1] += "^" if piece == "**" else piece
        after_word = is_word
    return ":".join(sorted(parts))
