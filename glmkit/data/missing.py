"""The one row mask: which rows are complete, and whether what is left can be used."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import Column, Factor, Matrix, as_numbers
from glmkit.data.csv_mistakes import check_not_numbers
from glmkit.data.row_counts import Tally, bad_counts


class Screen:
    """Collects the gaps and infinities of a model's columns, at the cost of one read each."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.gaps: dict[str, Flags] = {}
        self._infinite: list[tuple[str, Floats]] = []

    def numbers(self, name: str, values: Floats) -> Floats:
        # A finite sum of squares shows in one pass that every value is finite. vdot doesn't warn.
        if not math.isfinite(np.vdot(values, values)):
            self._note_gaps(name, np.isnan(values))
            if np.isinf(values).any():
                self._infinite.append((name, values))
        return values

    def columns(self, name: str, column: Column) -> list[Floats]:
        """The arrays of a numeric variable."""
        arrays = column.columns if isinstance(column, Matrix) else [as_numbers(column)]
        return [self.numbers(name, values) for values in arrays]

    def factor(self, name: str, factor: Factor) -> Factor:
        if len(factor.codes) and factor.codes.min() < 0:
            self._note_gaps(name, factor.codes < 0)
        return factor

    def complete(self, ignoring: tuple[str, ...] = ()) -> Flags:
        complete = np.ones(len(self.index), dtype=bool)
        for name, gaps in self.gaps.items():
            if name not in ignoring:
                complete &= ~gaps
        return complete

    def counts(self, what: str, values: Floats, whole: bool = False) -> None:
        """Refuse weights or counts that are negative or infinite. Missing ones pass."""
        bad = (values < 0) | np.isinf(values)
        if whole:
            bad |= np.floor(values) < values
        if bad.any():
            self._refuse_counts(what, Tally.of(bad, self.index, values), whole)

    def text(self, factor: Factor, is_response: bool) -> None:
        check_text(factor, is_response)

    def tallies(self, flags: dict[str, Flags], among: Flags) -> dict[str, Tally]:
        """The flagged rows among these, for the names that have any."""
        found = {name: rows & among for name, rows in flags.items()}
        return {name: Tally.of(rows, self.index) for name, rows in found.items() if rows.any()}

    def infinite(self, used: Flags) -> dict[str, Tally]:
        found: dict[str, Tally] = {}
        for name, values in self._infinite:
            if name not in found and (rows := np.isinf(values) & used).any():
                found[name] = Tally.of(rows, self.index, values)
        return found

    def _refuse_counts(self, what: str, rows: Tally, whole: bool) -> None:
        raise bad_counts(what, rows, whole)

    def _note_gaps(self, name: str, gaps: Flags) -> None:
        if gaps.any():
            self.gaps[name] = self.gaps[name] | gaps if name in self.gaps else gaps


def check_text(factor: Factor, is_response: bool) -> None:
    """Refuse text that is really numbers. A response of two classes may be named anyhow."""
    if len(factor.levels) > 2 if is_response else factor.source:
        check_not_numbers(
            factor.source, factor.codes, factor.levels, not is_response, factor.totals
        )


def positions_of(used: Flags) -> Integers | None:
    """The rows to take, or None for all of them."""
    return None if np.count_nonzero(used) == len(used) else np.flatnonzero(used)


def taken(values: Floats, rows: Integers | None) -> Floats:
    return values if rows is None else values.take(rows)


def without_unused_levels(factor: Factor, rows: Integers | None) -> Factor:
    """The factor on these rows, which must have no missing codes."""
    codes, n_levels = taken(factor.codes, rows), len(factor.levels)
    # Most factors show all their levels early, which spares a count of the whole column.
    counts = np.bincount(codes[: 2_000 + 20 * n_levels], minlength=n_levels)
    if np.count_nonzero(counts) == n_levels:
        return replace(factor, codes=codes) if rows is not None else factor
    present = np.bincount(codes, minlength=n_levels) > 0
    levels = tuple(
        [level for level, is_used in zip(factor.levels, present, strict=True) if is_used]
    )
    return replace(factor, codes=codes).recoded(np.cumsum(present) - 1, levels)
