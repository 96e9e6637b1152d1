"""What is to be fitted: the linear parts, side by side, and their coefficients' coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmkit.arrays import Floats
from glmkit.config import options
from glmkit.design.centring import Centring
from glmkit.design.design import Design
from glmkit.errors import FitError
from glmkit.inference.coordinates import Coordinates, TermColumns
from glmkit.inference.parts import LinearPart
from glmkit.models.multipart.stack import Linear, Stack, shared_design
from glmkit.solvers.triangle import Triangle


@dataclass(frozen=True, eq=False)
class Problem:
    """A model's columns and coefficients.

    Attributes:
        design: The columns of all parts, each once.
        coordinates: Those of all coefficients, with the constants.
        reported: The same without the constants that aren't reported as coefficients.
    """

    design: Design
    parts: tuple[LinearPart, ...]
    stack: Stack
    coordinates: Coordinates
    reported: Coordinates

    @classmethod
    def of(
        cls,
        parts: Sequence[LinearPart],
        prefixes: Sequence[str],
        *,
        thresholds: Sequence[str] = (),
        nuisance: Sequence[str] = (),
    ) -> Problem:
        """`thresholds` stand in for the one part's intercept. `nuisance` names other constants."""
        constants = [*thresholds, *nuisance]
        width = sum([len(part.places) for part in parts]) + len(constants)
        if width > options.max_columns:
            raise FitError(
                f"The model has {width:,} coefficients, over the limit of {options.max_columns:,}. "
                "Drop a factor with many levels, merge classes, or raise gk.options.max_columns."
            )
        design, columns = shared_design([p.design for p in parts], len(parts) + len(constants))
        pairs = zip(parts, columns, strict=True)
        linear = [Linear(own[part.columns], part.places, part.offset) for part, own in pairs]
        coordinates = _stacked(parts, prefixes, constants)
        reported = _stacked(parts, prefixes, thresholds) if nuisance else coordinates
        return cls(
            design, tuple(parts), Stack(tuple(linear), len(constants)), coordinates, reported
        )

    @property
    def mean_weight(self) -> float:
        return self.coordinates.total_weight / self.design.rows.count

    def level_start(self, levels: Sequence[float], constants: Sequence[float] = ()) -> Floats:
        """Coefficients that make each linear predictor constant, where its columns allow that."""
        start = np.append(np.zeros(self.stack.n_slopes), constants)
        for part, level in zip(self.parts, levels, strict=True):
            if (ones := part.design.centring.constant) is not None:
                start[part.places] = level * part.coordinates.triangle.canonical(ones)[part.columns]
        return start


def _stacked(
    parts: Sequence[LinearPart], prefixes: Sequence[str], constants: Sequence[str]
) -> Coordinates:
    """The parts' coordinates end to end. A term holds its columns of every part."""
    pairs = zip(parts, prefixes, strict=True)
    names = [prefix + part.coordinates.names[j] for part, prefix in pairs for j in part.columns]
    width, total_weight = len(names) + len(constants), parts[0].coordinates.total_weight
    last = np.arange(len(names), width)
    terms: dict[frozenset[str], TermColumns] = {}
    kept, uppers, norms, moved = [], [], [], []
    nulls, changes = list[Floats](), list[Floats]()
    for part in parts:
        triangle, centring = part.coordinates.triangle, part.coordinates.centring
        skipped = part.design.width - len(part.places)
        kept.append(part.places[triangle.kept[skipped:] - skipped])
        uppers.append(triangle.upper[skipped:, skipped:])
        norms.append(triangle.norms[skipped:])
        moved.append(part.places[centring.moved - skipped])
        for own, found in ((triangle.null, nulls), (centring.change, changes)):
            spread = np.zeros((width, own.shape[1]))
            spread[part.places] = own[skipped:]
            if skipped:  # Raising the intercept is the same as lowering every threshold.
                spread[last] = -own[0]
            found.append(spread)
        for name, variables, span in part.coordinates.terms:
            columns = (
                last if skipped and not variables else part.places[np.array(span, int) - skipped]
            )
            earlier = terms.get(variables, TermColumns(name, variables, []))
            terms[variables] = earlier._replace(columns=[*earlier.columns, *columns.tolist()])
    length = np.full(len(constants), math.sqrt(total_weight))
    triangle = Triangle(
        np.concatenate([*kept, last]),
        linalg.block_diag(*uppers, np.diag(length)),
        np.hstack(nulls),
        np.concatenate([*norms, length]),
    )
    centring = Centring(({},) * len(terms), np.concatenate(moved), np.hstack(changes), None, 0.0)
    ordered = sorted(terms.values(), key=lambda term: len(term.variables))
    return Coordinates((*names, *constants), tuple(ordered), centring, triangle, total_weight)
