"""Linear restrictions Ab = c, as hypotheses and as constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmkit.arrays import Flags, Floats, Integers
from glmkit.errors import FitError, FormulaError, listing
from glmkit.inference.coordinates import Coordinates, TermColumns
from glmkit.inference.equations import Equations
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import from_householder, upper_factor

_LEAST_BATCH = 200


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """rows @ working coefficients = values, with independent and estimable rows."""

    rows: Floats
    values: Floats

    @property
    def df(self) -> int:
        return len(self.rows)

    @classmethod
    def zero(cls, rows: Floats) -> Hypothesis:
        return cls(rows, np.zeros(len(rows)))

    def within(self, space: Subspace, coordinates: Coordinates) -> Subspace:
        return space.restrict(self.rows, self.values, coordinates.triangle.norms)


def without_terms(coordinates: Coordinates, terms: Sequence[TermColumns]) -> Hypothesis:
    """The model without these terms, as a hypothesis about the full one."""
    columns = [column for term in terms for column in term.columns]
    return Hypothesis.zero(coordinates.dropping(np.array(columns, dtype=np.intp)))


@dataclass(frozen=True, eq=False)
class Restriction:
    """What a user asked for: the independent equations, and the same in the working basis."""

    equations: Equations
    hypothesis: Hypothesis
    n_redundant: int

    def determines(self, matrix: Floats) -> tuple[Flags, Floats]:
        """Which of these combinations the equations fix, and at what values."""
        equations = self.equations.balanced()
        own = equations.matrix
        scale = _column_scale(own)
        rows = own / scale
        lengths = np.linalg.norm(rows, axis=1)
        rows, targets = rows / lengths[:, None], matrix / scale
        mixtures = linalg.lstsq(rows.T, targets.T)[0].T
        misses = np.linalg.norm(mixtures @ rows - targets, axis=1)
        fixed = misses <= 1e-12 * np.linalg.norm(targets, axis=1)
        mixtures[np.abs(mixtures) < 1e-14 * np.abs(mixtures).max(axis=1, keepdims=True)] = 0
        return fixed, mixtures @ (equations.values / lengths)


def restriction(
    equations: Equations, coordinates: Coordinates, given: Restriction | None = None
) -> Restriction:
    """Check equations against a design, and drop those that the others or `given` imply."""
    check_estimable(equations, coordinates)
    known = 0 if given is None else given.hypothesis.df
    stacked = equations if given is None else given.equations.joined(equations)
    independent = _independent(stacked)
    kept = stacked.take(independent[independent >= known])
    if not len(kept.values):
        reason = "always hold" if given is None else "already hold by the fit's constraints"
        raise FormulaError(f"The equations {reason}, so they restrict nothing.")
    balanced = kept.balanced()
    hypothesis = Hypothesis(coordinates.centring.working_rows(balanced.matrix), balanced.values)
    return Restriction(kept, hypothesis, len(equations.values) - hypothesis.df)


def _independent(equations: Equations) -> Integers:
    """The equations that those before them don't imply. One that they contradict is refused."""
    balanced = equations.balanced()
    scaled = balanced.matrix / _column_scale(balanced.matrix)
    # In batches, as the dependences among n equations take n^2 numbers.
    kept, batch = np.arange(0), max(_LEAST_BATCH, scaled.shape[1])
    for start in range(0, len(scaled), batch):
        tried = np.append(kept, np.arange(start, min(start + batch, len(scaled))))
        rows, values = scaled[tried].T, balanced.values[tried]
        triangle, _ = from_householder(upper_factor(rows), np.linalg.norm(rows, axis=0))
        sizes = np.abs(triangle.null.T * triangle.norms)
        is_rounding = sizes < 1e-12 * sizes.max(axis=1, keepdims=True, initial=0)
        null = np.where(is_rounding, 0, triangle.null.T)
        clashes = np.abs(null @ values) > 1e-9 * (np.abs(null) @ np.abs(values))
        if clashes.any():
            labels = equations.take(tried[np.flatnonzero(null[np.argmax(clashes)])]).labels
            raise FormulaError(
                f"These equations contradict each other, so no coefficients satisfy them: "
                f"{listing(labels)}. Drop or correct one."
            )
        kept = tried[triangle.kept]
    return kept


def check_estimable(equations: Equations, coordinates: Coordinates) -> None:
    known = coordinates.estimable(coordinates.centring.working_rows(equations.balanced().matrix))
    if not known.all():
        raise FitError(_not_estimable(equations.labels, known, coordinates))


def _not_estimable(labels: Sequence[str], known: Flags, coordinates: Coordinates) -> str:
    unknown = listing(label for label, ok in zip(labels, known, strict=True) if not ok)
    aliased = listing(coordinates.names[column] for column in coordinates.aliased)
    return (
        f"{unknown} is not estimable: its value "
        f"depends on which columns are taken as aliased (here {aliased}). Use a combination that "
        "the data determine, or drop the aliased terms from the formula."
    )


def _column_scale(matrix: Floats) -> Floats:
    largest = np.abs(matrix).max(axis=0, initial=0)
    return np.where(largest > 0, largest, 1)
