"""All that a file may run, besides the formula language. Names may be added, but never removed.

Nothing here writes a file, evaluates text, or finds a function by its name.
"""

from __future__ import annotations

import builtins
from typing import Any

import numpy as np
import pandas as pd

from glmkit.saving.document import Fields, Section, Writer

_NUMPY = """
    abs add arccos arccosh arcsin arcsinh arctan arctan2 arctanh around array asarray cbrt ceil clip
    column_stack copysign cos cosh deg2rad degrees digitize divide equal exp exp2 expm1 fabs float32
    float64 float_power floor floor_divide fmax fmin fmod greater greater_equal heaviside hypot
    int32 int64 interp isclose isfinite isin isinf isnan less less_equal log log10 log1p log2
    logaddexp logical_and logical_not logical_or logical_xor maximum minimum mod multiply nan_to_num
    negative not_equal polyval positive power rad2deg radians reciprocal rint round searchsorted
    select sign sin sinc sinh sqrt square subtract tan tanh trunc where
"""
_PANDAS = "Categorical cut isna isnull notna notnull to_datetime to_numeric to_timedelta"
_PYTHON = "bool float int len pow str"

LIBRARY: dict[str, Any] = {
    **{f"np.{name}": getattr(np, name) for name in _NUMPY.split()},
    **{f"pd.{name}": getattr(pd, name) for name in _PANDAS.split()},
    **{name: getattr(builtins, name) for name in _PYTHON.split()},
}

_ATTRIBUTES = """
    abs add astype between clip combine_first div eq fillna floordiv ge gt isin isna isnull le lt
    map mask mod mul ne notna notnull pow replace round sub to_numpy truediv values where
    cat codes
    str capitalize casefold contains count endswith extract find fullmatch get isalnum isalpha
    isdigit islower isnumeric isupper len lower lstrip match partition removeprefix removesuffix
    rpartition rsplit rstrip slice split startswith strip title upper
    dt ceil date day day_name day_of_week day_of_year dayofweek dayofyear days days_in_month floor
    hour is_leap_year is_month_end is_month_start is_quarter_end is_quarter_start is_year_end
    is_year_start isocalendar microsecond minute month month_name normalize quarter second seconds
    strftime time to_period total_seconds week weekday year
"""
ATTRIBUTES = frozenset(_ATTRIBUTES.split())
# Given text, these would look up any method by its name. So they may take only a function.
TAKE_A_FUNCTION = frozenset(["apply", "pipe"])


def write_function(name: str, function: Any, writer: Writer) -> Fields:
    """A function of the list, under whatever name it was written, or else one of the user's."""
    listed = next((key for key, known in LIBRARY.items() if known is function), None)
    return writer.by_name(name, function) if listed is None else {"library": listed, "as": name}


def read_function(section: Section) -> tuple[str, Any]:
    """The name as written, and the function."""
    if section.has("own"):
        return section.text("own"), section.source.own(section.text("own"))
    listed = section.text("library")
    return section.text("as"), LIBRARY[listed] if listed in LIBRARY else section.source.own(listed)
