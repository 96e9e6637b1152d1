"""Weighted least squares on the slopes' columns and the absorbed factors together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmkit.arrays import Flags, Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.centring import Centring
from glmkit.design.design import Design
from glmkit.design.kernels import TILE, cell_totals, weighted_square
from glmkit.design.layout import Layout
from glmkit.design.storage import Storage
from glmkit.errors import DataError
from glmkit.formula import ModelData
from glmkit.formula.term_columns import lay_out
from glmkit.inference.tally import Tally
from glmkit.models.absorbed.crossings import Crossings
from glmkit.models.absorbed.effects import Counts, Doubts, can_be_ranked
from glmkit.models.absorbed.factors import Factors
from glmkit.models.absorbed.system import TOLERANCE, System
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import Triangle, from_gram, from_householder, upper_factor

# Cross-products serve while cancellation takes no more than this factor of their precision.
_MOST_CANCELLATION = 1e4
# Solving for the effects leaves this many times the rounding that storing a column does.
_NOISE = 1e3
# A row is light below this share of the mean weight, or below its square of the total.
_LIGHT = 1e-5
_BLOCK_FLOATS = 200_000  # Near the cache, and long enough for threads to share the GIL.


class Working(NamedTuple):
    """A block's weights (None for ones) and response, and any sums that the caller wants."""

    weights: Floats | None
    response: Floats
    sums: Any = 0.0


Problem = Callable[[BlockMatrix, Block], Working]


class Sums(NamedTuple):
    """One pass's products, where V is the slopes' columns and then the response.

    Attributes:
        gram: V'WV.
        totals: D'WV.
        weights: Each level's weight.
        crossings: What makes the factors' tables.
        lightest: The least weight of a row.
        own: The problem's own sums.
    """

    gram: Floats
    totals: Floats
    weights: Floats
    crossings: Any
    lightest: float
    own: Any


@dataclass(frozen=True, eq=False)
class Within:
    """The columns V after the effects are taken out.

    Attributes:
        projection: The effects that fit each column of V best.
        triangle: The factor of what is left of the free columns.
        effects: The response's coordinates along that factor.
        rss: What neither explains.
        converged: Whether the effects were solved for to full precision.
        doubts: Filled in once a fit has ended.
    """

    system: System
    projection: Floats
    triangle: Triangle
    effects: Floats
    rss: float
    converged: bool
    doubts: Doubts = field(default_factory=Doubts)

    def level_effects(self, coef: Floats) -> Floats:
        """The effects that fit the response best beside these slopes."""
        return self.projection @ np.append(-coef, 1)


@dataclass(frozen=True, eq=False)
class Panel:
    """A model's rows, its columns without an intercept, and its absorbed factors.

    Attributes:
        shifts: What centring added to each column. The effects make up for it.
        level: A round number near the response.
    """

    data: ModelData
    design: Design
    factors: Factors
    shifts: Floats
    level: float

    @classmethod
    def of(cls, data: ModelData, factors: Factors | None = None) -> Panel:
        # The effects hold an intercept, so factors are coded and columns centred as if beside one.
        recipe = data.recipe
        full = Design.of(lay_out(recipe.parsed.terms, True, recipe.shapes), data.rows)
        layout, old = Layout(full.layout.terms[1:]), full.centring
        centring = Centring(old.centres[1:], old.moved - 1, old.change[1:], None, 0.0)
        design = Design(layout, data.rows, centring, Storage(layout, centring.centres))
        shifts = np.zeros(layout.width)
        shifts[centring.moved] = old.change[0]
        data = replace(data, recipe=replace(recipe, layout=layout))
        return cls(data, design, factors or Factors.of(recipe, data.rows), shifts, old.level)


def _columns(x: BlockMatrix, response: Floats) -> Floats:
    """V and a column of ones, transposed."""
    columns = np.empty((x.storage.width + 2, x.size))
    columns[:-2], columns[-2], columns[-1] = x.matrix().T, response, 1
    return columns


def _by_rows(columns: Floats) -> Floats:
    """The transpose, as the totals by level read it. Copied in pieces that stay in the cache."""
    rows = np.empty(columns.shape[::-1])
    for start in range(0, len(rows), TILE):
        rows[start : start + TILE] = columns[:, start : start + TILE].T
    return rows


class Absorber:
    """Runs the passes of a panel's least-squares problems."""

    def __init__(self, panel: Panel) -> None:
        self.design, self.factors = panel.design, panel.factors
        self.crossings = Crossings(panel.factors, panel.design.rows)
        self._tallies = [Tally.of(self.design.rows, it.codes, it.size) for it in self.factors.each]

    def sums(self, problem: Problem) -> Sums:
        factors, cross, tallies = self.factors, self.crossings.summarise, self._tallies

        def summarise(x: BlockMatrix, block: Block) -> tuple[Any, ...]:
            weights, response, own = problem(x, block)
            columns = _columns(x, response)
            by_level = partial(cell_totals, weights=weights, rows=_by_rows(columns))
            pairs = zip(tallies, factors.codes(block), strict=True)
            totals = tuple([tally.part(codes, by_level) for tally, codes in pairs])
            least = [1.0 if weights is None else float(weights.min())]
            return weighted_square(columns[:-1], weights), totals, cross(block, weights), least, own

        size, is_sorted = sum([tally.least_rows for tally in tallies]), tallies[0].is_sorted
        if is_sorted:
            size = max(size, _BLOCK_FLOATS // (self.design.width + 2))
        gram, parts, crossings, least, own = self.design.reduce(
            summarise, least_rows=size, dense=is_sorted
        )
        parts = [tally.whole(part) for tally, part in zip(tallies, parts, strict=True)]
        totals, weights = (
            np.vstack([p[:, :-1] for p in parts]),
            np.hstack([p[:, -1] for p in parts]),
        )
        return Sums(gram, totals, weights, crossings, min(least), own)

    def system(self, sums: Sums) -> System:
        weights, tables = self.factors.split(sums.weights), self.crossings.tables(sums.crossings)
        light = weights[0].sum() * max(_LIGHT / self.design.rows.count, _LIGHT**2)
        return System(weights, tables, bool(tables and sums.lightest < light))

    def counts(self, system: System) -> Counts:
        """Ranks don't depend on the weights, but rounding can hide a light row's link."""
        if system.is_uneven and len(system.weights) > 2 and can_be_ranked(system):
            system = self.system(self.sums(lambda x, block: Working(None, block.y)))
        return Counts.of(system)

    def error(self, system: System, is_exempt: Callable[[Block], Flags] | None = None) -> float:
        """The worst relative error in a row's effects, found by solving for known ones."""
        if not system.is_uneven:
            return 0.0
        factors, weights = self.factors, np.concatenate(system.weights)
        # One column: SciPy's sparse product with two takes nearly as long as with the fit's own.
        known = np.random.default_rng(0).normal(size=(len(weights), 1))
        errors = system.solve(system.times(known), weights @ known**2).values - known

        def worst(x: BlockMatrix, block: Block) -> float:
            gaps = np.abs(factors.spread(errors, block))
            return float((gaps[~is_exempt(block)] if is_exempt else gaps).max(initial=0))

        return self.design.reduce(worst, max)

    def within(
        self,
        problem: Problem,
        sums: Sums,
        space: Subspace,
        *,
        system: System | None = None,
        start: Floats | None = None,
        tolerance: float = TOLERANCE,
    ) -> Within:
        """Take the effects out. `start` and `tolerance` are those of `System.solve`."""
        if not np.isfinite(sums.gram).all():
            raise DataError(
                "The sums of squares overflow: a term or a weight has values beyond about 1e150. "
                "Change its units."
            )
        system, squares = system or self.system(sums), sums.gram.diagonal()
        projection, residual, converged = system.solve(sums.totals, squares, start, tolerance)
        # With the second term, the solver's error enters only as its square.
        rest = projection[len(projection) - len(residual) :]
        gram = sums.gram - sums.totals.T @ projection - rest.T @ residual
        norms = np.sqrt(space.project_gram(sums.gram[:-1, :-1]).diagonal())
        triangle = replace(from_gram(space.project_gram(gram[:-1, :-1])), norms=norms)
        if not triangle.null.size and triangle.inflation <= _MOST_CANCELLATION:
            effects = triangle.effects(space.project(gram[:-1, -1]))
            rss = float(gram[-1, -1] - effects @ effects)
            if squares[-1] <= _MOST_CANCELLATION * rss:
                return Within(system, projection, triangle, effects, rss, converged)
        return self._careful(problem, system, projection, space, norms)

    def _careful(
        self, problem: Problem, system: System, first: Floats, space: Subspace, norms: Floats
    ) -> Within:
        """Take the effects out of what is left once more, and factor that by Householder."""
        factors, design = self.factors, self.design

        def left(x: BlockMatrix, block: Block, projection: Floats) -> tuple[Any, Floats]:
            weights, response, _ = problem(x, block)
            return weights, _columns(x, response)[:-1].T - factors.spread(projection, block)

        def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, Floats]:
            weights, columns = left(x, block, first)
            squares = np.sum(columns**2, axis=0) if weights is None else weights @ columns**2
            return factors.totals(block, weights, columns), squares

        change, _, converged = system.solve(*factors.reduce(design, summarise))
        projection = first + change

        def reflect(x: BlockMatrix, block: Block) -> Floats:
            weights, columns = left(x, block, projection)
            columns = columns.T if weights is None else columns.T * np.sqrt(weights)
            return upper_factor(np.vstack([space.project(columns[:-1]), columns[-1]]).T)

        factor = design.reduce(reflect, lambda a, b: upper_factor(np.vstack([a, b])), dense=True)
        factor = np.vstack([factor, np.zeros((factor.shape[1] - len(factor), factor.shape[1]))])
        triangle, extra = from_householder(factor, _NOISE * norms)
        rss = factor[:, -1] - factor[:, triangle.kept] @ triangle.solve(
            triangle.upper.T @ extra[:, 0]
        )
        triangle = replace(triangle, norms=norms)
        return Within(system, projection, triangle, extra[:, 0], float(rss @ rss), converged)
