"""Which columns a design has, and how each comes from a block's arrays."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmkit.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Numeric:
    """A numeric variable: one column, or several for `poly(x, 2)` and the like.

    Attributes:
        name: The variable as the formula writes it.
        labels: A name for each of its columns.
        slots: Where each column is in `Block.numbers`.
    """

    name: str
    labels: tuple[str, ...]
    slots: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Coded:
    """A factor, with the coding that it has in one term.

    Attributes:
        name: The variable as the formula writes it.
        labels: A name for each of its columns, such as `g[T.b]`.
        slot: Where its codes are in `Block.codes`.
        contrast: A row a level and a column a label, as a NumPy array or, for many levels, a
            SciPy sparse array. It is square only as the identity: an indicator for every level.
    """

    name: str
    labels: tuple[str, ...]
    slot: int
    contrast: Any

    @property
    def n_levels(self) -> int:
        return int(self.contrast.shape[0])

    @property
    def is_full(self) -> bool:
        return self.n_levels == len(self.labels)

    def dense_contrast(self) -> Floats:
        contrast = self.contrast
        return contrast if isinstance(contrast, np.ndarray) else np.asarray(contrast.toarray())


@dataclass(frozen=True, eq=False)
class Term:
    """All products of one column from each part, the first part varying fastest, as in R.

    The intercept is the term without parts.
    """

    parts: tuple[Numeric | Coded, ...]

    @cached_property
    def name(self) -> str:
        return ":".join([part.name for part in self.parts]) or "Intercept"

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset([part.name for part in self.parts])

    @property
    def width(self) -> int:
        return math.prod([len(part.labels) for part in self.parts])

    @property
    def numerics(self) -> list[Numeric]:
        return [part for part in self.parts if isinstance(part, Numeric)]

    @property
    def factors(self) -> list[Coded]:
        return [part for part in self.parts if isinstance(part, Coded)]

    def labels(self) -> list[str]:
        slowest_first = itertools.product(*[part.labels for part in reversed(self.parts)])
        return [":".join(reversed(labels)) or "Intercept" for labels in slowest_first]

    def positions(self, fastest_first: list[Numeric | Coded]) -> Integers:
        """The term's column numbers, listed as if its parts came in another order."""
        shape = [len(part.labels) for part in self.parts]
        numbers = np.arange(self.width).reshape(shape, order="F")
        return numbers.transpose([self.parts.index(part) for part in fastest_first]).ravel("F")


@dataclass(frozen=True, eq=False)
class Layout:
    """A design's terms in order, the intercept first if there is one."""

    terms: tuple[Term, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple([label for term in self.terms for label in term.labels()])

    @cached_property
    def spans(self) -> tuple[range, ...]:
        """Each term's columns."""
        edges = [0, *itertools.accumulate([term.width for term in self.terms])]
        return tuple(itertools.starmap(range, itertools.pairwise(edges)))

    @cached_property
    def width(self) -> int:
        return self.spans[-1].stop if self.terms else 0

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms) and not self.terms[0].parts
