"""From the solvers' working coefficients to the reported ones, and what aliasing leaves known."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit.arrays import Flags, Floats, Integers
from glmkit.design.centring import Centring
from glmkit.design.design import Design
from glmkit.design.layout import Layout
from glmkit.errors import GlmkitWarning, RankWarning, counted, listing
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, Triangle, complement

# R's tolerance. A column that R would drop at this, but that is more than rounding, is kept.
_NEARLY_DEPENDENT = 1e-7


class TermColumns(NamedTuple):
    """The coefficients that are tested together as one term. The intercept has no variables."""

    name: str
    variables: frozenset[str]
    columns: Sequence[int]


def term_columns(layout: Layout) -> tuple[TermColumns, ...]:
    pairs = zip(layout.terms, layout.spans, strict=True)
    return tuple([TermColumns(term.name, term.variables, span) for term, span in pairs])


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A fit's coefficients by name and by term, once their rank is known.

    Attributes:
        terms: A coefficient need not be in any, as a threshold or a nonlinear parameter isn't.
        triangle: The factor that decided the rank, for all columns.
        total_weight: The sum of the row weights behind it.
    """

    names: tuple[str, ...]
    terms: tuple[TermColumns, ...]
    centring: Centring
    triangle: Triangle
    total_weight: float

    @classmethod
    def of(cls, design: Design, triangle: Triangle, total_weight: float) -> Self:
        """A coefficient for each column of a design."""
        layout = design.layout
        return cls(layout.names, term_columns(layout), design.centring, triangle, total_weight)

    @classmethod
    def uncentred(
        cls, names: Sequence[str], terms: Sequence[TermColumns], upper: Floats, nobs: int
    ) -> Self:
        """Coefficients that are reported as fitted. Their information is upper' upper."""
        width, none = len(names), np.empty((len(names), 0))
        centring = Centring(({},) * width, np.arange(0), none, None, 0.0)
        triangle = Triangle(np.arange(width), upper, none, np.linalg.norm(upper, axis=0))
        return cls(tuple(names), tuple(terms), centring, triangle, nobs)

    @property
    def index(self) -> pd.Index:
        return _name_index(self.names).view()

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms) and not self.terms[0].variables

    @property
    def tested_terms(self) -> tuple[TermColumns, ...]:
        """The terms without the intercept."""
        return self.terms[1:] if self.has_intercept else self.terms

    def terms_of(self, columns: Iterable[int]) -> list[str]:
        """The names of the terms that hold any of these columns."""
        wanted = set(map(int, columns))
        return [term.name for term in self.terms if not wanted.isdisjoint(term.columns)]

    @cached_property
    def space(self) -> Subspace:
        """The working coefficients that aren't aliased."""
        return Subspace.whole(len(self.names)).keep(self.triangle.kept)

    @cached_property
    def aliased(self) -> Integers:
        return self.triangle.aliased if self.triangle.null.size else np.arange(0)

    def report(self, working: Floats) -> Floats:
        """Working coefficients, or a matrix of them by column, as the data's own; 0 if aliased."""
        return self.without_aliased(self.centring.original(working))

    def without_aliased(self, coef: Floats) -> Floats:
        """Move onto the kept columns what undoing a shift has put on aliased ones."""
        if not len(self.aliased) or not coef[self.aliased].any():
            return coef
        null = self.centring.original(self.triangle.null)
        return coef - null @ linalg.solve_triangular(
            null[self.aliased], coef[self.aliased], unit_diagonal=True, check_finite=False
        )

    @property
    def whitening(self) -> Floats:
        """A root of the inverse of the triangle's X'WX, with a row for every column."""
        return self.space.lift(self.triangle.inverse)

    def coefficient_rows(self) -> Floats:
        """Row j times the working coefficients is reported coefficient j."""
        return self.report(np.eye(len(self.names)))

    def estimable(self, rows: Floats) -> Flags:
        """Which combinations of the working coefficients the data determine."""
        return np.count_nonzero(self._exposure(rows), axis=1) == 0

    def dropping(self, columns: Integers) -> Floats:
        """Independent, estimable rows that are zero in the model without these columns."""
        width = len(self.names)
        rows = np.zeros((len(columns), width))
        rows[np.arange(len(columns)), columns] = 1
        shifted = self.centring.working_rows(rows)
        # If the dropped columns hold all that was shifted against them, the shift cancels.
        if np.delete(shifted, columns, axis=1).any():
            rows = shifted
        if not len(self.aliased):
            return rows
        rows = rows / np.linalg.norm(rows / self._scale, axis=1)[:, None]
        exposure = self._exposure(rows)
        exposed = exposure.any(axis=1)
        mixed = complement(exposure[exposed], self._tolerance).T @ rows[exposed]
        return np.vstack([rows[~exposed], mixed])

    def null_probes(self) -> Floats:
        """Two mixtures of the null vectors. An estimable row times each is within 1 of 0."""
        # A column of zeros has no scale, and any other value in it is out of reach.
        mixture = np.random.default_rng(0).uniform(1, 2, (len(self.aliased), 2))
        mixture[self.triangle.norms[self.aliased] == 0] *= 1e6
        return self._null @ mixture * math.sqrt(self.total_weight) / (10 * self._tolerance)

    def warnings(self) -> list[GlmkitWarning]:
        triangle, found = self.triangle, list[GlmkitWarning]()
        if len(self.aliased):
            found.append(RankWarning(self._aliasing()))
        nearly = triangle.upper.diagonal() < _NEARLY_DEPENDENT * triangle.norms[triangle.kept]
        if np.count_nonzero(nearly):
            found.append(
                RankWarning(
                    f"{listing(self.names[j] for j in triangle.kept[nearly])}: within one part in "
                    "ten million of a combination of earlier columns, but not exactly so, and "
                    "therefore kept. If the difference is only rounding in the data, drop it; "
                    "for powers of a variable, use poly()."
                )
            )
        return found

    @cached_property
    def unidentified(self) -> list[str]:
        """The coefficients that have a value only because the aliased ones are taken as 0."""
        if not len(self.aliased):
            return []
        involved = ~self.estimable(self.centring.working_rows(np.eye(len(self.names))))
        involved[self.aliased] = False
        return [self.names[j] for j in np.flatnonzero(involved)]

    def by_term(self, names: Sequence[str]) -> str:
        """All of these coefficients for a message. Many from one term go by the term's name."""
        wanted, parts = set(names), []
        for term in self.terms:
            own = [self.names[j] for j in term.columns if self.names[j] in wanted]
            wanted -= set(own)
            if own:
                parts.append(listing(own) if len(own) <= 3 else f"{len(own):,} of {term.name}")
        rest = [name for name in names if name in wanted]
        return ", ".join([*parts, listing(rest)] if rest else parts)

    def _aliasing(self) -> str:
        first, count = self.aliased[0], len(self.aliased)
        partners = [self.names[j] for j in np.flatnonzero(self._null[:, 0]) if j != first]
        cause = f"is a combination of {self.by_term(partners)}"
        arbitrary = (
            f"The estimates and tests of {self.by_term(self.unidentified)} depend on which "
            "columns were dropped. "
        )
        return (
            f"{counted(count, 'coefficient')} can't be estimated (NaN): "
            f"{listing(self.names[j] for j in self.aliased)}. The column {self.names[first]!r} "
            f"{cause if partners else 'is constant or empty'} in these rows. "
            f"{arbitrary if self.unidentified else ''}Fitted values are unaffected; drop a term or "
            "merge levels to remove the aliasing."
        )

    @cached_property
    def _scale(self) -> Floats:
        norms = self.triangle.norms
        scale = np.maximum(norms, 1e-12 * self.centring.original_norms(norms))
        return np.where(scale > 0, scale, math.sqrt(self.total_weight))

    @cached_property
    def _null(self) -> Floats:
        """The null vectors at unit length, with exact zeros where a column takes no part."""
        scaled = self.triangle.null * self._scale[:, None]
        scaled /= np.linalg.norm(scaled, axis=0)
        scaled[np.abs(scaled) < self._tolerance / 100] = 0
        return scaled / self._scale[:, None]

    @cached_property
    def _tolerance(self) -> float:
        """The relative error that a null vector may carry, with room to spare."""
        triangle = self.triangle
        stored = self.centring.original_norms(triangle.norms) @ np.abs(triangle.null)
        noise = (stored / (self._scale @ np.abs(triangle.null))).max(initial=1.0)
        return float(min(max(1e-7, 100 * EPSILON * noise * math.sqrt(triangle.inflation)), 1e-3))

    def _exposure(self, rows: Floats) -> Floats:
        """Each row times each null vector, with zeros where the terms cancel."""
        if not len(self.aliased):
            return np.empty((len(rows), 0))
        products = rows @ self._null
        cancels = np.abs(products) <= self._tolerance * (np.abs(rows) @ np.abs(self._null))
        return np.where(cancels, 0, products)


@functools.lru_cache(maxsize=32)
def _name_index(names: tuple[str, ...]) -> pd.Index:
    """Cached, because building an index of text costs as much as a small fit's pass."""
    return pd.Index(names, dtype=None if names else object)
