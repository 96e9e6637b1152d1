"""Which rows each fold of `cross_validate` holds out."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmkit.analysis.resampling.refits import Groups, Refits, deal
from glmkit.arrays import Floats, Integers
from glmkit.errors import DataError, GlmkitError, check_count, counted, listing


@dataclass(frozen=True, eq=False)
class Split:
    """The folds of a cross-validation.

    Attributes:
        held: A sparse matrix of the copies that each fold holds out of each row.
        is_by_row: Whether each copy is left out alone. A row's copies then share one fold.
        ignores_groups: Whether the user said nothing of which rows belong together.
    """

    held: Any
    labels: pd.Index
    title: str
    is_by_row: bool = False
    ignores_groups: bool = False

    def places(self, fold: int) -> slice:
        """Where a fold's rows are among the matrix's entries."""
        return slice(self.held.indptr[fold], self.held.indptr[fold + 1])

    def training(self, fold: int, copies: Floats) -> Floats:
        places, left = self.places(fold), copies.copy()
        left[self.held.indices[places]] -= 1 if self.is_by_row else self.held.data[places]
        return left

    def name(self, folds: Sequence[int]) -> str:
        noun = "the fold of row" if self.is_by_row else "fold"
        several = noun.replace("fold", "folds").replace("row", "rows")
        return f"{noun if len(folds) == 1 else several} {listing(self.labels[list(folds)])}"


def split(refits: Refits, folds: Any, groups: Any, seed: int) -> Split:
    copies, rng = refits.copies, np.random.default_rng(seed)
    together = None if groups is None else refits.groups("groups", groups)
    if isinstance(folds, str) and folds == "loo":
        if together is not None:
            title = f"Cross-validation, leaving out each group of {together.name}"
            return _by_label(together, copies, title)
        held, title = _matrix(np.arange(len(copies)), copies), "Leave-one-out cross-validation"
        return Split(held, refits.index.copy(), title, is_by_row=True, ignores_groups=True)
    if folds is not None and not isinstance(folds, numbers.Number):
        if together is not None:
            raise GlmkitError(
                "Fold labels already say which rows stay together. Leave out groups=, or give "
                "folds a number."
            )
        is_misspelt = isinstance(folds, str) and folds.lower() in ("loo", "loocv")
        if is_misspelt and folds not in refits.data.column_names:
            raise GlmkitError(f"folds={folds!r} is not known. To leave one out, write 'loo'.")
        given = refits.groups("folds", folds)
        return _by_label(given, copies, f"Cross-validation by {given.name}")
    count = check_count("folds", folds, least=2)
    most, unit = (refits.data.nobs, "row") if together is None else (len(together.labels), "group")
    if count > most:
        raise DataError(
            f"folds={count} is more than the {counted(most, unit)}. Use fewer folds, or 'loo'."
        )
    labels, title = pd.RangeIndex(1, count + 1, name="fold"), f"{count}-fold cross-validation"
    if together is None:
        parts = [sparse.csr_array(part[None]) for part in deal(copies, count, rng)]
        held = sparse.csr_array(sparse.vstack(parts, format="csr"))
        return Split(held, labels, title, ignores_groups=True)
    held = _matrix((rng.permutation(most) % count)[together.codes], copies)
    return Split(held, labels, f"{title}, in whole groups of {together.name}")


def _by_label(groups: Groups, copies: Floats, title: str) -> Split:
    order = np.arange(len(groups.labels))
    with suppress(TypeError):  # Labels of several types have no order.
        order = groups.labels.argsort()
    held = _matrix(np.argsort(order)[groups.codes], copies)
    return Split(held, groups.labels[order].set_names("fold"), title)


def _matrix(folds: Integers, copies: Floats) -> Any:
    return sparse.csr_array((copies, (folds, np.arange(len(copies)))))
