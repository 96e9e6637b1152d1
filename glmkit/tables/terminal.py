"""Strings measured, wrapped and shortened in terminal columns."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

ELLIPSIS = "..."

# Controls, invisible formatting (which can reverse a line), surrogates and line separators.
_UNSAFE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
# Persian, Indic scripts and emoji need the joiners in order to be spelled correctly.
_JOINERS = "\u200c\u200d"
# Where a name may break, best first: between its parts, before a level, between words.
_BREAKS = [
    *map(re.compile, [r"(?<=[:~|+*])| (?=[-/] )", r"(?=\[)", r" |(?<=,)|(?<=\w\()", r"(?<=_)"])
]
_LONGEST_LABEL = 240


def terminal_text(s: str) -> str:
    r"""The string with control characters spelled out, as `\n` or `\x1b`.

    The result stays on one line, and can't move the cursor or change the colours.
    """
    if s.isprintable():
        return s
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in _UNSAFE and char not in _JOINERS
        else char
        for char in s
    )


def width(text: str) -> int:
    """The columns that a terminal gives to the text."""
    return len(text) if text.isascii() else sum(map(_character_width, text))


def _character_width(char: str) -> int:
    if unicodedata.category(char) in {"Mn", "Me", "Cf"}:
        return 0
    return 2 if unicodedata.east_asian_width(char) in {"W", "F"} else 1


def pad(text: str, room: int, *, right: bool = False) -> str:
    spaces = " " * (room - width(text))
    return spaces + text if right else text + spaces


def wrap(text: str, room: int) -> list[str]:
    """Lines that fit, broken at spaces. Only a word longer than a line is split."""
    if width(text) <= room:
        return [text]
    lines: list[str] = []
    for word in text.split():
        if lines and width(lines[-1]) + 1 + width(word) <= room:
            lines[-1] += f" {word}"
            continue
        lines += split_name(word, room)
    return lines or [""]


def split_name(name: str, room: int, indent: str = "") -> list[str]:
    """Lines that fit, broken between the name's parts if that leaves no line nearly empty."""
    lines: list[str] = []
    while width(name) > room and len(name) > len(indent) + 1:
        most = max(len(_head(name, room)), len(indent) + 1)
        found = (it.start() for kind in _BREAKS for it in [*kind.finditer(name[: most + 3])][::-1])
        cut = next((at for at in found if max(most // 3, len(indent)) < at <= most), most)
        lines.append(name[:cut].rstrip())
        name = indent + name[cut:].lstrip()
    return [*lines, name]


def wrap_labels(labels: Sequence[str], room: int, indent: str = "") -> list[list[str]]:
    """Each label's lines. Only one with nowhere to break, or as long as a paragraph, is cut."""
    whole = [it for it in labels if width(it) > room and not any(b.search(it) for b in _BREAKS)]
    short = dict(zip(whole, shorten_labels(whole, room), strict=True))
    capped = shorten_labels([short.get(label, label) for label in labels], _LONGEST_LABEL)
    return [split_name(label, room, indent) for label in capped]


def shorten_labels(labels: Sequence[str], room: int) -> list[str]:
    """Labels cut in the middle to fit, such that different labels still look different."""
    short = {label: _cut_middle(label, room) for label in labels}
    alike = defaultdict(list)
    for label, text in short.items():
        alike[text].append(label)
    for group in alike.values():
        if len(group) > 1:
            start = _first_difference(group)
            short |= {label: _cut_around(label, start, room) for label in group}

    # Labels that differ in more places than there is room to show are numbered.
    counts = Counter(short.values())
    clashes = [label for label, text in short.items() if counts[text] > 1 and text != label]
    for number, label in enumerate(clashes, start=1):
        mark = f" #{number}"
        short[label] = _cut_middle(label, room - len(mark)) + mark
    return [short[label] for label in labels]


def _first_difference(labels: Sequence[str]) -> int:
    first, last = min(labels), max(labels)
    pairs = enumerate(zip(first, last, strict=False))
    return next((place for place, (left, right) in pairs if left != right), len(first))


def _cut_middle(label: str, room: int) -> str:
    if width(label) <= room:
        return label
    kept = max(room - len(ELLIPSIS), 2)
    return _head(label, kept // 2) + ELLIPSIS + _tail(label, kept - kept // 2)


def _cut_around(label: str, start: int, room: int) -> str:
    """The label's beginning, then the part around position `start`."""
    if width(label) <= room:
        return label
    head = _head(label, room // 4) + ELLIPSIS
    rest, left = label[max(start - room // 8, 0) :], room - width(head)
    if width(rest) <= left:
        return head + _tail(label, left)
    return head + _head(rest, max(left - len(ELLIPSIS), 0)) + ELLIPSIS


def _head(text: str, room: int) -> str:
    used = 0
    for place, char in enumerate(text):
        used += _character_width(char)
        if used > room:
            return text[:place]
    return text


def _tail(text: str, room: int) -> str:
    return _head(text[::-1], room)[::-1]
