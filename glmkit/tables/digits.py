"""Numbers as text, singly and in columns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

_SMALLEST_P = 2e-16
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
    return f"{p_value:.1e}" if p_value < 1e-3 else f"{p_value:.4f}"


def p_text(value: float) -> str:
    """A p-value in a sentence: `p = 0.0103` or `p < 2e-16`."""
    text = format_p(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def format_column(values: Sequence[float], missing: str) -> list[str]:
    """Numbers with shared decimals, padded so that right alignment lines up their points."""
    finite = [value for value in values if math.isfinite(value)]
    if all(isinstance(value, int) or _is_whole(float(value)) for value in finite):
        return [missing if math.isnan(value) else format_number(value) for value in values]

    decimals = _shared_decimals([abs(_settled(value)) for value in finite if value])

    def cell(value: float) -> str:
        if not math.isfinite(value):
            return missing if math.isnan(value) else str(value)
        if value == 0:
            return f"{0:.{decimals}f}"
        return f"{value:.{decimals}f}" if _fits(abs(value), decimals) else f"{value:.3e}"

    cells = [cell(_settled(value)) for value in values]
    tails = [len(text) - text.index(".") if "." in text else 0 for text in cells]
    longest = max(tails)
    usual = decimals + 1 if decimals else 0
    return [
        text + " " * (longest - (tail or usual)) for text, tail in zip(cells, tails, strict=True)
    ]


def _shared_decimals(sizes: Sequence[float]) -> int:
    """Decimals that give the largest five digits and, where there is room, the smallest three."""
    largest = max((size for size in sizes if size < _LARGEST_FIXED), default=1.0)
    if largest < 1e-3:
        return 3  # All go scientific, and a zero lines up with them.
    leading = _exponent(largest)
    most = min(_MOST_DECIMALS, _MOST_DIGITS - 1 - leading)
    # A value that goes scientific anyway must not lengthen the others.
    smallest = min((size for size in sizes if _fits(size, most)), default=largest)
    for_largest = 4 - leading if leading >= 0 else 3 - leading
    # The smallest gets a fourth digit if that takes no more than four decimals.
    for_three = 2 - _exponent(smallest)
    return max(0, min(most, max(for_largest, for_three, min(for_three + 1, 4))))


def _fits(size: float, decimals: int) -> bool:
    """Whether fixed notation shows at least two digits of a number, and not too many."""
    return 10.0 ** (1 - decimals) <= size < _LARGEST_FIXED


def _exponent(size: float) -> int:
    return int(f"{size:.4e}".partition("e")[2])


def _settled(value: float) -> float:
    """Without its last digits, so that a tie such as 0.04655 rounds alike on every machine."""
    return float(f"{float(value):.11e}")


def _is_whole(value: float) -> bool:
    return value.is_integer() and abs(value) < _LARGEST_WHOLE
