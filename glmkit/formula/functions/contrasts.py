"""The codings that `C()` can give a factor, in the spellings of statsmodels and of R."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from formulaic.transforms import contrasts as formulaic
from scipy import sparse

from glmkit.data.columns import positions_in
from glmkit.errors import DataError, FormulaError, check_count, listing, shorten
from glmkit.formula.functions.aggregates import MemoryPopulation
from glmkit.formula.functions.transforms import poly

_DENSE_LEVELS = 64


@dataclass(frozen=True)
class Contrast:
    """A way to code k levels in fewer than k columns. Hashable, so that layouts can be cached.

    Attributes:
        kind: The scheme.
        level: The level that gets no column, as the user gave it.
        position: The same by position, from 0 or from the end.
        numbers: The scores of "poly", or the rows of a "custom" matrix.
        names: The names of a custom matrix's columns.
        width: How many columns to keep, if not all k - 1.
    """

    kind: str
    level: Any = None
    position: int | None = None
    numbers: tuple[Any, ...] = ()
    names: tuple[str, ...] = ()
    width: int | None = None

    def settled(self, name: str, levels: tuple[Any, ...]) -> Contrast:
        """The contrast checked against the levels in use, with its level as a position."""
        if self.numbers and len(self.numbers) != len(levels):
            raise DataError(
                f"{name} has {len(levels)} levels in use ({listing(levels)}), but its contrast "
                f"is for {len(self.numbers)}. Give one row or score for each level."
            )
        if self.level is None and self.position is None:
            return self
        position = self.position
        if self.level is not None:
            position = positions_in(levels, [self.level])[0]
            if position < 0:
                # statsmodels takes a whole number that is not a level as a position.
                is_position = type(self.level) is int and isinstance(levels[0], str)
                position = self.level if is_position else None
        if position is None or not -len(levels) <= position < len(levels):
            raise DataError(
                f"The reference level of {name} is not among the levels in use: "
                f"{listing(levels, 10)}. Choose one of those."
            )
        return replace(self, level=None, position=position % len(levels))

    def n_columns(self, n_levels: int) -> int:
        return min(n_levels - 1, self.width or n_levels)

    def coding(self, labels: tuple[str, ...]) -> tuple[Any, list[str]]:
        """The matrix, a row a level, and what each column's name has in its brackets."""
        if self.kind in ("treatment", "sum"):
            matrix, names = self._omitting_one(labels)
        elif self.kind == "custom":
            matrix = _completed(np.array(self.numbers))
            names = [*self.names, *map(str, range(len(self.names) + 1, len(labels)))]
        elif self.kind == "poly":
            scores = np.array(self.numbers or range(len(labels)), dtype=float)
            basis = poly(MemoryPopulation(scores), self.n_columns(len(labels)))(scores)
            matrix = np.column_stack(basis.columns)
            names = formulaic.PolyContrasts().get_coding_column_names(labels)
        else:
            is_helmert = self.kind == "helmert"
            scheme = formulaic.HelmertContrasts() if is_helmert else formulaic.DiffContrasts()
            matrix = scheme.get_coding_matrix(labels).to_numpy(dtype=float)
            names = [f"{self.kind[0].upper()}.{n}" for n in scheme.get_coding_column_names(labels)]
        width = self.n_columns(len(labels))
        return _stored(matrix[:, :width]), names[:width]

    def _omitting_one(self, labels: tuple[str, ...]) -> tuple[Any, list[str]]:
        is_sum, places = self.kind == "sum", list(range(len(labels)))
        usual = -1 if is_sum else 0
        omitted = places[usual if self.position is None else self.position]
        scheme = formulaic.SumContrasts() if is_sum else formulaic.TreatmentContrasts(places[-1])
        matrix = sparse.csr_array(scheme.get_coding_matrix(places, sparse=True))
        others = [place for place in places if place != omitted]
        names = [f"{'S' if is_sum else 'T'}.{labels[place]}" for place in others]
        return matrix[np.argsort([*others, omitted])], names


TREATMENT, SUM = Contrast("treatment"), Contrast("sum")


def indicators(n_levels: int) -> Any:
    return _stored(sparse.identity(n_levels, format="csr"))


def as_contrast(given: Any) -> Contrast:
    """What was passed to `C()`: a scheme, called or not, a matrix, or a dict of columns."""
    if isinstance(given, str):
        given = CONTRASTS.get(given) or CONTRASTS.get(f"contr.{given}") or given
    if callable(given):
        given = given()
    if isinstance(given, Contrast):
        return given
    names = given if isinstance(given, Mapping) else getattr(given, "columns", ())
    try:
        columns = np.transpose(list(given.values())) if isinstance(given, Mapping) else given
        matrix = np.array(columns, dtype=float)
        matrix = matrix.reshape(len(matrix), -1)
    except (TypeError, ValueError):
        raise FormulaError(
            f"{shorten(repr(given))} is not a contrast. Use Treatment, Sum, Helmert, Diff, Poly, "
            "SAS, or a matrix with a row for each level."
        ) from None
    spanned = np.column_stack([np.ones(len(matrix)), matrix])
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(spanned) < spanned.shape[1]:
        raise FormulaError(
            "a contrast matrix needs a row for each level, and fewer columns than rows, "
            "independent of each other and of a constant. Remove a column."
        )
    return Contrast("custom", numbers=tuple(map(tuple, matrix)), names=tuple(map(str, names)))


def _completed(matrix: Any) -> Any:
    """As in R, too few columns are filled out with orthogonal ones, so the fit stays the same."""
    spanned = np.column_stack([np.ones(len(matrix)), matrix])
    rest = np.linalg.qr(spanned, mode="complete")[0][:, spanned.shape[1] :]
    return np.column_stack([matrix, rest])


def _stored(matrix: Any) -> Any:
    if matrix.shape[0] > _DENSE_LEVELS:
        return sparse.csr_array(matrix, dtype=float)
    dense = np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, float, order="C")
    dense.flags.writeable = False  # Cached layouts share it.
    return dense


def _treatment(reference: Any = None, *, base: Any = None) -> Contrast:
    return Contrast("treatment", level=base if reference is None else reference)


def _r_treatment(n: Any = None, base: Any = None) -> Contrast:
    """R counts `base` from 1, and formulaic gives a level, in either place."""
    if isinstance(n, str) or isinstance(base, str):
        return _treatment(n if isinstance(n, str) else base)
    return Contrast("treatment", position=0 if base is None else check_count("base", base) - 1)


def _poly(scores: Any = None) -> Contrast:
    return Contrast("poly", numbers=() if scores is None else tuple(map(float, scores)))


# R's functions take the number of levels first, which the factor itself settles.
CONTRASTS: dict[str, Callable[..., Contrast]] = {
    "Treatment": _treatment,
    "Sum": lambda omit=None: Contrast("sum", level=omit),
    "Helmert": lambda: Contrast("helmert"),
    "Diff": lambda: Contrast("diff"),
    "Poly": _poly,
    "SAS": lambda: Contrast("treatment", position=-1),
    "contr.treatment": _r_treatment,
    "contr.sum": lambda n=None: SUM,
    "contr.helmert": lambda n=None: Contrast("helmert"),
    "contr.sdif": lambda n=None: Contrast("diff"),
    "contr.diff": lambda n=None: Contrast("diff"),
    "contr.poly": lambda n=None, scores=None: _poly(scores),
    "contr.SAS": lambda n=None: Contrast("treatment", position=-1),
    "contr.custom": as_contrast,
}
