"""Least squares in one pass, refined where digits are at stake."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.centring import Centring
from glmkit.design.design import Design
from glmkit.errors import FitError
from glmkit.solvers import compensated, textbook
from glmkit.solvers.compensated import Pair
from glmkit.solvers.factorise import (
    careful_factor,
    check_no_overflow,
    factorise,
    householder,
    prior_weights,
    safe_cholesky,
)
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, Triangle, invert_upper, solve_upper, upper_factor

METHODS = ("auto", "qr", "cholesky", "gram_schmidt", "lu", "svd")

# Refine when the inflation, or y'y over the residual sum of squares, costs more than 3 digits.
_REFINE_ABOVE = 1e3
# Compensated passes are some thirty times slower, so a large design must need them badly.
_COMPENSATE_CELLS = 1e6
_COMPENSATE_INFLATION = 1e10
_MOST_REFINEMENTS = 10


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A solution for the response less its offset and `Centring.level`.

    Attributes:
        triangle: The factor of the design.
        coef: The working coefficients, with zeros on aliased columns.
        remainder: What refinement found beyond their last bit.
        effects: The t of R coef = t.
        rss: The weighted residual sum of squares. Exactly 0 if only rounding is left.
        total_weight: The sum of the rows' weights.
    """

    triangle: Triangle
    coef: Floats
    remainder: Floats
    effects: Floats
    rss: float
    total_weight: float


def shifted_response(block: Block, level: float) -> Floats:
    y = block.y - level if level else block.y
    return y if block.offset is None else y - block.offset


def least_squares(design: Design, method: str = "auto") -> LeastSquares:
    """Solve by a method of `METHODS`. Only "auto" refines, so the rest show their own accuracy."""
    level, whole = design.centring.level, Subspace.whole(design.width)
    response = partial(shifted_response, level=level)

    def summarise(x: BlockMatrix, block: Block) -> tuple[tuple[object, ...], Floats, float, float]:
        y, mass = response(block), block.mass
        weighted, total = (y, block.size) if mass is None else (y * mass, mass.sum())
        return x.counts(mass), x.transpose_times(weighted), float(weighted @ y), float(total)

    counts, moment, squares, total_weight = design.reduce(summarise)
    gram = design.storage.assemble(counts)
    if method in ("auto", "qr"):
        check_no_overflow(gram)
        triangle = None if method == "qr" else safe_cholesky(design, whole, gram, prior_weights)
        if triangle is None:
            factor = householder if method == "qr" else careful_factor
            triangle, extra = factor(design, whole, prior_weights, response)
            effects = extra[:, 0]
        else:
            effects = triangle.effects(moment)
        coef = solve_upper(triangle.upper, effects)
    else:
        triangle = factorise(design, whole, gram, prior_weights)
        coef, upper, effects = _named_method(design, method, triangle, gram, moment)
        triangle = replace(triangle, upper=upper)

    coef = whole.keep(triangle.kept).lift(coef)
    rss = squares - float(effects @ effects)
    solution = LeastSquares(triangle, coef, np.zeros_like(coef), effects, rss, total_weight)
    if triangle.inflation > _REFINE_ABOVE or not squares < _REFINE_ABOVE * rss:
        if method == "auto":
            solution = _refine(design, solution)
        else:
            _, rss = _plain_residuals(design, coef)
            solution = replace(solution, rss=rss)
    if method in ("cholesky", "lu") and triangle.inflation > _REFINE_ABOVE:
        _check_digits(design, method, solution, squares)
    return _clear_rounding(design.centring, solution, squares)


def _check_digits(design: Design, method: str, solution: LeastSquares, squares: float) -> None:
    """Refuse a solution in which a coefficient that the data determine has no correct digit."""
    centring, best = design.centring, least_squares(design)
    found, right = (original_coefficients(centring, one) for one in (solution, best))
    root = Subspace.whole(design.width).keep(best.triangle.kept).lift(best.triangle.inverse)
    # A coefficient that the rounding of y could account for has no digits to lose.
    rounding = 100 * EPSILON * np.sqrt(squares) * np.linalg.norm(centring.original(root), axis=1)
    is_lost = (np.abs(found - right) > np.abs(right) / 10) & (np.abs(right) > rounding)
    if is_lost.any():
        raise FitError(
            f"method={method!r} broke down: it leaves no correct digit in the coefficient of "
            f"{design.layout.names[int(np.argmax(is_lost))]!r}, because the columns are too nearly "
            'dependent for it. Use method="qr".'
        )


def _named_method(
    design: Design, method: str, triangle: Triangle, gram: Floats, moment: Floats
) -> textbook.Solved:
    kept = triangle.kept
    if not len(kept):
        return textbook.Solved(np.empty(0), triangle.upper, np.empty(0))
    if method in ("cholesky", "lu"):
        solve = textbook.square_root if method == "cholesky" else textbook.doolittle
        return solve(gram[np.ix_(kept, kept)], moment[kept])
    x, block = design.whole(f"method={method!r}")
    root = np.sqrt(block.weighted(np.ones(block.size)))
    direct = textbook.gram_schmidt if method != "svd" else textbook.singular_values
    return direct(x[:, kept] * root[:, None], root * shifted_response(block, design.centring.level))


def _refine(design: Design, solution: LeastSquares) -> LeastSquares:
    """Solve for the residuals' own coefficients and add them, until that stops helping."""
    triangle = solution.triangle
    space, scale = Subspace.whole(design.width).keep(triangle.kept), triangle.norms
    is_small = design.rows.count * design.width <= _COMPENSATE_CELLS
    compensate = is_small or triangle.inflation > _COMPENSATE_INFLATION
    coef, previous, rss = Pair(solution.coef, solution.remainder), np.inf, solution.rss
    for _ in range(_MOST_REFINEMENTS if compensate else 1):
        if compensate:
            moment, rss = _compensated_residuals(design, coef)
        else:
            moment, rss = _plain_residuals(design, coef.high)
        step = space.lift(triangle.solve(space.project(moment)))
        size = float(step @ moment)
        if not size < previous / 4:
            break
        coef, previous = compensated.add(coef, Pair(step, np.zeros_like(step))), size
        rss -= size
        # The next step would be smaller by about the factor's own relative error.
        shrinkage = min(10 * EPSILON * triangle.inflation, 1e-2)
        largest_next = np.abs(step * scale).max(initial=0) * shrinkage
        is_settled = largest_next <= EPSILON * np.abs(coef.high * scale)
        if size <= 1e-3 * rss and is_settled[space.free].all():
            break
    free = Pair(coef.high[space.free], coef.low[space.free])
    effects = compensated.upper_times(triangle.upper, free)
    return replace(solution, coef=coef.high, remainder=coef.low, effects=effects, rss=max(rss, 0))


def _plain_residuals(design: Design, coef: Floats) -> tuple[Floats, float]:
    """X'Wr and r'Wr."""
    level = design.centring.level

    def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, float]:
        residuals = shifted_response(block, level) - x.times(coef)
        weighted = block.weighted(residuals)
        return x.transpose_times(weighted), float(weighted @ residuals)

    return design.reduce(summarise)


def _compensated_residuals(design: Design, coef: Pair) -> tuple[Floats, float]:
    level = design.centring.level

    def summarise(x: BlockMatrix, block: Block) -> tuple[Pair, float]:
        matrix, mass = x.sparse() if x.coded else x.matrix(), block.mass
        fitted = compensated.times(matrix, Pair(-coef.high, -coef.low))
        high, low = compensated.add(compensated.two_sum(block.y, -level), fitted)
        if block.offset is not None:
            high, low = compensated.add(Pair(high, low), Pair(-block.offset, np.zeros(block.size)))
        rss = float(block.weighted(high) @ high)
        if mass is not None:
            high, error = compensated.two_product(high, mass)
            low = low * mass + error
        return compensated.times(matrix.T, Pair(high, low)), rss

    def merge(a: tuple[Pair, float], b: tuple[Pair, float]) -> tuple[Pair, float]:
        (moment_a, rss_a), (moment_b, rss_b) = a, b
        return compensated.add(moment_a, moment_b), rss_a + rss_b

    moment, rss = design.reduce(summarise, merge, dense=True)
    return moment.high, rss


def _clear_rounding(centring: Centring, solution: LeastSquares, squares: float) -> LeastSquares:
    """Set a residual sum of squares to 0 if it is only the rounding of the data."""
    size = np.sqrt(squares) + abs(centring.level) * np.sqrt(solution.total_weight)
    size += centring.original_norms(solution.triangle.norms) @ np.abs(solution.coef)
    return replace(solution, rss=0.0) if solution.rss <= (EPSILON * size) ** 2 else solution


def original_coefficients(centring: Centring, solution: LeastSquares) -> Floats:
    """The coefficients of the data's own columns. An intercept can cancel, so it gets care."""
    high, low = solution.coef, solution.remainder
    if len(centring.moved):
        change = compensated.times(centring.change, Pair(high[centring.moved], low[centring.moved]))
        high, low = compensated.add(Pair(high, low), change)
    if centring.level and centring.constant is not None:
        high = (high + centring.level * centring.constant) + low
    return high


def restricted(triangle: Triangle, coef: Floats, space: Subspace) -> tuple[Floats, Floats, float]:
    """The point of a subspace nearest to `coef` in the triangle's metric. It needs no rows.

    Returns:
        The point, the root of its unscaled covariance, and its squared distance from `coef`.
    """
    count = len(space.free)
    directions = space.lift(np.eye(count))[triangle.kept]
    gap = (coef - space.origin)[triangle.kept]
    factor = upper_factor(triangle.upper @ np.column_stack([directions, gap]))
    upper = factor[:count, :count]
    point = space.point(solve_upper(upper, factor[:count, count]))
    return point, space.lift(invert_upper(upper)), float(np.sum(factor[count:, count] ** 2))
