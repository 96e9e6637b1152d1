"""Tail areas and critical values. scipy.special has them all, and imports far faster than stats."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from glmkit.arrays import Floats


def lower_tail(statistic: Any, df: Any) -> Floats:
    """Of Student's t, or of the normal if `df` is infinite. `df` may be an array."""
    return special.ndtr(statistic) if np.isinf(df).all() else special.stdtr(df, statistic)


def two_sided(statistic: Any, df: Any) -> Floats:
    return 2 * lower_tail(-np.abs(statistic), df)


def critical_value(tail: float, df: Any) -> Any:
    """The t or z with this area above it: a number, or one for each df of an array."""
    if np.ndim(df):
        return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
    return -float(special.ndtri(tail) if math.isinf(df) else special.stdtrit(df, tail))


def chi_square_tail(statistic: Any, df: Any) -> Floats:
    return special.chdtrc(df, np.maximum(statistic, 0))


def f_tail(statistic: Any, df: Any, df_resid: float) -> Floats:
    if math.isinf(df_resid):
        return chi_square_tail(statistic * df, df)
    return special.fdtrc(df, df_resid, np.maximum(statistic, 0))


def scheffe_multiplier(level: float, df: int, df_resid: float) -> float:
    """sqrt(df F): the multiple of a standard error that covers `df` dimensions at once."""
    if math.isinf(df_resid):
        return math.sqrt(special.chdtri(df, 1 - level))
    return math.sqrt(df * special.fdtri(df, df_resid, level))


def statistic_name(df: float) -> str:
    return "z" if math.isinf(df) else "t"


def df_text(df: float) -> str:
    return f"{df:,.2f}".rstrip("0").rstrip(".")


def reference(df: float) -> str:
    """The distribution in words."""
    return "the normal distribution" if math.isinf(df) else f"t on {df_text(df)} df"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"
