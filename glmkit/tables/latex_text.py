"""Text and numbers as LaTeX that needs no package."""

from __future__ import annotations

import re
import unicodedata

_SYMBOLS = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "\N{NO-BREAK SPACE}": "~",
    "\N{ZERO WIDTH SPACE}": r"\penalty10{}",  # TeX then prefers to break at a space.
    "\N{MINUS SIGN}": "$-$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{GREEK SMALL LETTER OMICRON}": "o",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "∞": r"$\infty$",
}
# What pdfLaTeX reads as UTF-8 in its default font encoding.
_NATIVE = "ßæÆœŒøØłŁ°±²³µ·£€¥§©\u2013\u2014\u2018\u2019\u201c\u201d"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
# Two hyphens or commas would merge, and `\\` would take a leading [ or * as its argument.
_NEEDS_BREAK = re.compile(r"(?<=-)(?=-)|(?<=,)(?=,)|(?<=')(?=')|^(?= *[\[*(])")
# TeX sets every ' as a closing quote.
_OPENING_QUOTE = re.compile(r"(?<![^ (\[])'(?=[^ ']+(?: [^ ']+)*')")
_WORD = re.compile(r"\S+")
# One part of a name, or twelve letters of a part that goes on and on.
_PART = re.compile(r"[^_:+*(\[]{12}(?=[^_:+*(\[]{6})|[^_:+*(\[](?=[(\[])|[_:+*](?=.)")


def number(text: str) -> str:
    if text in {"", "NaN", "..."}:
        return text
    mantissa, _, exponent = text.replace("inf", r"\infty").partition("e")
    mantissa = mantissa.replace("<", "{<}").replace(">", "{>}")
    return rf"${mantissa}{{\times}}10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def breakable(text: str, longer_than: int = 20) -> str:
    """Escaped text whose long names may break between their parts."""

    def parted(found: re.Match[str]) -> str:
        word = found[0]
        return _PART.sub("\\g<0>\N{ZERO WIDTH SPACE}", word) if len(word) > longer_than else word

    return escape(_WORD.sub(parted, text))


def escape(text: str) -> str:
    """Any string as LaTeX text that compiles without extra packages."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return _NEEDS_BREAK.sub("{}", _OPENING_QUOTE.sub("`", escaped))


def _character(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if char.isascii() or char in _NATIVE:
        return char
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if char.isupper() else name}$"
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # XeLaTeX and LuaLaTeX set the character itself; pdfLaTeX would stop, so it gets the code.
    return rf"\ifdefined\Umathchar {char}\else{{[U+{ord(char):04X}]}}\fi{{}}"
