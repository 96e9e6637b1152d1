"""The adapter for formulaic's stateful transforms: its splines, and the user's own.

Such a transform fills a dict with what it learns, and reuses what it finds there. It knows nothing
of missing values or `freq`, so it learns from complete rows, repeated, and is shown no gaps.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from glmkit.data.columns import as_numbers
from glmkit.data.dtypes import stored_array, to_column
from glmkit.formula.functions.transforms import check_width


def is_stateful(function: object) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


@dataclass
class TransformState:
    """What a stateful transform learnt.

    Attributes:
        values: The transform's own dict.
        no_rows: Its result without the rows, which shows its columns and their types.
    """

    values: dict[str, Any] = field(default_factory=dict)
    no_rows: Any = None

    def learn(self, transform: Any, /, *arguments: Any, **keywords: Any) -> None:
        """Run the transform for the first time, on Series without gaps."""
        result = transform(*arguments, **keywords, _state=self.values)
        self.no_rows = as_pandas(result).iloc[:0].copy()

    def apply(self, transform: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """The transform on any rows, missing where any of its Series is."""
        given = [*arguments, *keywords.values()]
        gaps = np.any([value.isna() for value in given if isinstance(value, pd.Series)], axis=0)
        rows, result = np.flatnonzero(~gaps), self.no_rows

        def complete(value: Any) -> Any:
            return (
                value.take(rows).reset_index(drop=True) if isinstance(value, pd.Series) else value
            )

        if len(rows):
            keywords = {key: complete(value) for key, value in keywords.items()}
            # A copy, so that a transform that goes on learning can't change the fit.
            state = copy.deepcopy(self.values)
            result = as_pandas(transform(*map(complete, arguments), **keywords, _state=state))
        return result.set_axis(rows).reindex(range(len(gaps)))


def as_pandas(result: Any) -> Any:
    """What one of formulaic's functions returns, as a Series or as a frame of named columns."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    values = result if metadata is None else result.__wrapped__
    if isinstance(values, dict):
        return pd.DataFrame({k: v for k, v in values.items() if not str(k).startswith("__")})
    if np.ndim(values) > 1:
        return pd.DataFrame(values, columns=metadata and metadata.column_names).sort_index()
    is_factor = metadata is not None and metadata.kind.value == "categorical"
    return pd.Series(values, dtype="category" if is_factor else None).sort_index()


def _spline(name: str) -> Any:
    """One of formulaic's splines, with our conversion of dates and our limit on columns."""

    def spline(x: Any, df: Any = None, *more: Any, _state: Any = None, **options: Any) -> Any:
        values = as_numbers(to_column(stored_array(x), "") if isinstance(x, pd.Series) else x)
        df = None if df is None else check_width("df", df)
        return TRANSFORMS[name](values, df, *more, **options, _state=_state)

    return stateful_transform(spline)


SPLINES = {name: _spline(name) for name in ("cr", "cs", "cc")}
