"""Recognise what a spreadsheet's export does to columns and their names, and say how to undo it."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glmkit.arrays import Integers
from glmkit.errors import DataError, listing, shorten, suggestion

_MOST_LABELS = 20
_SAMPLE = 5_000
_PLAIN = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AMOUNT = r"[-+\u2212]?\s?\d[\d.,'\u2019\s]*|[-+\u2212]?[.,]\d+"
_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|kr\.?|zł)"
_ORDINAL = r"\d+(?i:st|nd|rd|th)$"  # 1st and 2nd are labels.
_STRIPPED = "Strip it with .str.replace, then convert with pd.to_numeric"


class _Style(NamedTuple):
    pattern: str
    description: str = ""
    remedy: str = ""


# How a number is written, the first match counting.
_STYLES = {
    "whole": _Style(r"[-+]?\d+"),
    "plain": _Style(rf"[-+]?{_PLAIN}"),
    "either": _Style(
        r"[-+]?[1-9]\d{0,2},\d{3}",
        "a comma, as a thousands separator or a decimal comma",
        "Read the file with thousands=',' or with decimal=',', whichever is meant",
    ),
    "comma": _Style(
        r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?",
        "decimal commas",
        "Read the file with decimal=','",
    ),
    "thousands": _Style(
        r"[-+]?\d{1,3}(?:,\d{2,3})+(?:\.\d*)?",
        "thousands separators",
        "Read the file with thousands=','",
    ),
    "dots": _Style(
        r"[-+]?\d{1,3}(?:\.\d{3})+(?:,\d*)?",
        "dots as thousands separators",
        "Read the file with thousands='.' and decimal=','",
    ),
    "spaces": _Style(
        r"[-+]?\d{1,3}(?:['\u2019\s]\d{3})+(?:[.,]\d*)?",
        "spaces or apostrophes as thousands separators",
        "Read the file with thousands= set to that character",
    ),
    "percent": _Style(rf"(?:{_AMOUNT})\s?%", "a % sign", _STRIPPED),
    "currency": _Style(
        rf"[-+(]?{_MONEY}\s?(?:{_AMOUNT})\)?|(?:{_AMOUNT})\s?{_MONEY}",
        "a currency sign",
        _STRIPPED,
    ),
    "minus": _Style(
        rf"[\u2212\u2013]{_PLAIN}|\([\d.,]+\)|{_PLAIN}-",
        "brackets, a dash or a trailing sign for minus",
        "Rewrite it as a leading - with .str.replace, then convert with pd.to_numeric",
    ),
    "units": _Style(rf"(?!{_ORDINAL})[-+]?\d[\d.,]*\s?°?[^\W\d]{{1,5}}", "a unit", _STRIPPED),
    "guarded": _Style(rf"'-?{_PLAIN}|=\"-?{_PLAIN}\"", "a spreadsheet's quote mark", _STRIPPED),
}
_STYLE = re.compile("|".join([f"(?P<{name}>{s.pattern})" for name, s in _STYLES.items()]))
_DATE = re.compile(r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\w{1,3}[-/.]\d{2,4})(?:[ T].*)?")
_GAPS = {"", "-", "--", "\u2013", "\u2014", ".", "?", "n/a", "#n/a", "n.a", "nan", "null", "<na>"}
_MARKS = ("\ufeff", "\xef\xbb\xbf", "\xff\xfe", "\xfe\xff")


def check_not_numbers(
    name: str,
    codes: Integers,
    levels: Sequence[str],
    as_factor: bool = True,
    counts: Integers | None = None,
) -> None:
    """Refuse text that is mostly numbers, unless it can be a factor of a few whole labels.

    `counts` are the rows in each level, if the codes are only a part of the data.
    """
    if len(levels) <= _SAMPLE and not any(map(_style_of, levels)):
        return
    is_sample = len(levels) > _SAMPLE
    if counts is None:
        present = codes[codes >= 0]
        counts = np.bincount(present[:: len(present) // _SAMPLE or 1] if is_sample else present)
    elif is_sample:
        counts = counts * (np.arange(len(counts)) % (len(counts) // _SAMPLE) == 0)
    rows: Counter[str | None] = Counter()
    values: dict[str | None, list[str]] = {}
    for code in np.flatnonzero(counts).tolist():
        style = _style_of(levels[code])
        rows[style] += int(counts[code])
        values.setdefault(style, []).append(levels[code])
    total, others = rows.total(), values.pop(None, [])
    n_numbers, n_distinct = total - rows[None], sum(map(len, values.values()))
    is_mostly_numbers = 2 * n_numbers > total or n_distinct > max(5, 2 * len(others))
    are_labels = set(values) <= {"whole", "units"} and n_distinct <= min(
        _MOST_LABELS, max(5, total // 2)
    )
    if not is_mostly_numbers or (are_labels and as_factor):
        return
    subject = f"Column {name!r} is text" if name else "The values are text"
    share = f"{n_numbers:,} of {'a sample of' if is_sample else 'its'} {total:,} values"
    written, remedy = "", "Convert it with pd.to_numeric"
    # Commas that could be either are explained by the rest of the column, if it has any.
    styled = [s for s in values if s and _STYLES[s].description]
    if styled:
        style = max([s for s in styled if s != "either"] or styled, key=rows.__getitem__)
        written = (
            f" written with {_STYLES[style].description}, such as {listing(values[style][:2])}"
        )
        remedy = _STYLES[style].remedy
    elif others:
        remedy += "(..., errors='coerce') to make those missing"
    strays = f" The others: {listing(others)}." if others else ""
    otherwise = f", or write C({name}) if it really is a factor" if as_factor else ""
    raise DataError(f"{subject}, but {share} are numbers{written}.{strays} {remedy}{otherwise}.")


def warnings_about_levels(name: str, levels: Sequence[Any], is_declared: bool) -> list[str]:
    """Sentences about levels that look like slips of the keyboard or of the export."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            alike.setdefault(_folded(level).rstrip(".") or level.strip(), []).append(level)
    warnings = []
    if twins := [level for group in alike.values() if len(group) > 1 for level in group]:
        warnings.append(
            f"{name} has levels that differ only in case or spaces, in a final dot, in encoding "
            "or in invisible characters: "
            f"{listing(twins, 6)}. They were kept apart. If they mean the same, tidy them, as with "
            ".str.strip().str.lower()."
        )
    if is_declared:
        return warnings
    gaps = [level for key in alike if key in _GAPS for level in alike[key]]
    if gaps and not {"-", "+"} <= alike.keys():  # Those two are a designed experiment's levels.
        warnings.append(
            f"{name} has the level {listing(gaps)}, which looks like a missing value. If it is "
            f"one, read the file with na_values=. If not, write C({name})."
        )
    if len(levels) > 5 and all(_DATE.fullmatch(level) for level in levels[:50]):
        warnings.append(
            f"{name} holds dates as text, such as {levels[0]!r}, so each date is a level. For a "
            f"trend, convert it with pd.to_datetime. For a factor, write C({name})."
        )
    return warnings


def rounded_ids(name: str) -> str:
    return (
        f"{name} holds floats too large to tell neighbouring whole numbers apart, so IDs may have "
        "been merged. Read the column with dtype='Int64', or as text."
    )


def why_not_found(name: str, columns: Sequence[str], first_rows: Sequence[Any]) -> str:
    """The likely cause of a missing column, and its remedy.

    Args:
        name: The name that was asked for.
        columns: The names that there are.
        first_rows: The cells at the top of the data, where a displaced header would be.
    """
    wanted = _folded(name)
    for column in columns:
        found = f" There is {shorten(repr(column))}"
        if column.startswith(_MARKS) and wanted in _folded(column):
            return f"{found}, with a byte-order mark. Read the file with encoding='utf-8-sig'."
        if column.lower() == name.lower():
            return f"{found}, which differs in letter case. Did you mean that?"
        if _folded(column) == wanted:
            if "".join(column.lower().split()) != "".join(name.lower().split()):
                return f"{found}, which is the same but for how its characters are encoded."
            return f"{found}, with stray spaces. Tidy the names with data.columns.str.strip()."
    for column in columns:
        for separator in ";\t,| " if len(columns) == 1 else ";\t,|":
            if separator in column and wanted in map(_folded, column.split(separator)):
                return (
                    f" It is part of the name {shorten(repr(column))}, so the file was split at "
                    f"the wrong character. Read it with sep={separator!r}."
                )
    cells = [part for cell in first_rows for part in re.split(r"[;\t,|]", str(cell))]
    if wanted in map(_folded, cells):
        return (
            " It appears in the first rows of the data, so the file probably has a title row "
            "above its header. Read it with skiprows= or header=."
        )
    known = f" The columns are {listing(columns, 12)}." if columns else " It has no columns."
    return suggestion(name, columns[:_SAMPLE]) + known


def _style_of(text: str) -> str | None:
    """How a number is written, or None if the text isn't one."""
    match = _STYLE.fullmatch(text.strip()) if len(text) < 60 and not text.isalpha() else None
    return match.lastgroup if match else None


def _folded(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if not text.isprintable():
        text = "".join([c for c in text if unicodedata.category(c) not in ("Cf", "Cc")])
    return "".join(text.casefold().split()).strip("\"'")
