"""Numbers as text, singly and in columns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

_SMALLEST_P = 2e-16
_SMALL_P = 1e-3
_LARGEST_FIXED = 1e9
_LARGEST_WHOLE = 1e15  # Near 2^53 every float is whole, whether or not it counts something.
_MOST_DECIMALS = 6
_MOST_DIGITS = 9


def format_number(value: float, digits: int = 4) -> str:
    """A number as text, for use in a sentence.

    Args:
        value: The number. A whole number is written in full, without a decimal point.
        digits: How many significant digits to show. Digits before the point are all kept.

    Returns:
        Text such as `0.8657`, `120`, `12346` or `1.235e-07`.
    """
    if isinstance(value, numbers.Integral) or _is_whole(float(value)):
        return str(int(value))
    number = _settled(value) if digits <= _MOST_DIGITS else float(value)
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else str(number)
    scientific = f"{number:.{digits - 1}e}"
    if not 1e-4 <= abs(number) < _LARGEST_FIXED:
        return scientific
    # The exponent after rounding, so that 9.99996 becomes 10.00 and not 10.000.
    exponent = int(scientific.partition("e")[2])
    return f"{number:.{max(digits - 1 - exponent, 0)}f}"


def format_p(value: float) -> str:
    """A p-value as text: `0.0103`, `1.2e-07` or `<2e-16`."""
    p_value = _settled(value)
    if not 0 <= p_value <= 1:
        return format_number(p_value)
    if p_value < _SMALLEST_P:
        return f"<{_SMALLEST_P:.0e}"
    return f"{p_value:.1e}" if p_value < _SMALL_P else f"{p_value:.4f}"


def p_text(value: float) -> str:
    """A p-value in a sentence: `p = 0.0103` or `p < 2e-16`."""
    text = format_p(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def format_p_column(values: Sequence[float], missing: str) -> list[str]:
    """P-values in one notation: fixed, unless every one of them is small."""
    settled = [*map(_settled, values)]
    is_fixed = any(value >= _SMALL_P for value in settled)

    def cell(value: float) -> str:
        if math.isnan(value):
            return missing
        if not is_fixed:
            return format_p(value)
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"

    return [*map(cell, settled)]


def format_column(values: Sequence[float], missing: str, *, is_unitless: bool = False) -> list[str]:
    """Numbers in one notation: fixed, with shared decimals, or else all scientific.

    In a column without units, a number far smaller than the rest may be shown as zero.
    """
    finite = [value for value in values if math.isfinite(value)]
    if all(isinstance(value, int) or _is_whole(float(value)) for value in finite):
        return [missing if math.isnan(value) else format_number(value) for value in values]

    sizes = [abs(_settled(value)) for value in finite if value]
    if is_unitless:
        least = max(max(sizes) / 1e7, 1e-4)
        sizes = [size for size in sizes if size >= least] or [1.0]
    decimals = _shared_decimals(min(sizes), max(sizes))
    style = ".3e" if decimals is None else f"z.{decimals}f"

    def cell(value: float) -> str:
        if not math.isfinite(value):
            return missing if math.isnan(value) else str(value)
        return format(_settled(value) + 0.0, style)

    cells = [*map(cell, values)]
    # An exponent of three digits would otherwise push its decimal point out of line.
    exponents = [len(text.partition("e")[2]) for text in cells]
    longest = max(exponents)
    return [
        text + " " * (size and longest - size) for text, size in zip(cells, exponents, strict=True)
    ]


def format_ratios(values: Sequence[float], missing: str) -> list[str]:
    """Ratios, with extreme ones kept short: an intercept mustn't make the rest hard to read."""
    if not any(1e-3 < value < 1e3 for value in values):
        return format_column(values, missing)
    short = [extreme_ratio(it) or (f"{it:.0f}" if 1e3 <= it < 1e6 else "") for it in values]
    usual = [1.0 if text else value for text, value in zip(short, values, strict=True)]
    return [text or cell for text, cell in zip(short, format_column(usual, missing), strict=True)]


def extreme_ratio(value: float) -> str:
    """A bound in place of a ratio that fixed notation has no room for, or else nothing."""
    if 1e6 <= value < math.inf:
        return ">999999"
    return "<0.0001" if 0 < value < 1e-5 else ""


def _shared_decimals(smallest: float, largest: float) -> int | None:
    """Decimals that give the largest five digits and, where there is room, the smallest three.

    None if fixed notation has no room for two digits of the smallest.
    """
    leading, for_two = _exponent(largest), max(1 - _exponent(smallest), 0)
    room = _MOST_DIGITS - 1 - max(leading, 0)
    if largest < 1e-3 or for_two > min(room, _MOST_DECIMALS + 1):
        return None
    for_largest = 4 - leading if leading >= 0 else 3 - leading
    # The smallest gets a fourth digit if that takes no more than four decimals.
    for_three = 2 - _exponent(smallest)
    wanted = max(for_largest, for_three, min(for_three + 1, 4))
    return max(for_two, min(wanted, room, _MOST_DECIMALS))


def _exponent(size: float) -> int:
    return int(f"{size:.4e}".partition("e")[2])


def _settled(value: float) -> float:
    """Without its last digits, so that a tie such as 0.04655 rounds alike on every machine."""
    return float(f"{float(value):.11e}")


def _is_whole(value: float) -> bool:
    return value.is_integer() and abs(value) < _LARGEST_WHOLE
