"""Say why the estimates run to infinity: which terms rule out which outcomes, and in which rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import SeparationWarning, counted, listing
from glmkit.formula import Recipe
from glmkit.models.multipart.problem import Problem
from glmkit.models.multipart.stack import Parameters

Events = Callable[[Parameters], Mapping[str, Floats]]
"""The log of each row's probability of some outcomes, by what a message calls them."""

_RULED_OUT = np.log(1e-5)
_INVOLVED = 0.02  # Of the largest move.


def separation_warning(
    problem: Problem, recipe: Recipe, coef: Floats, step: Floats, events: Events, remedy: str
) -> SeparationWarning:
    coordinates = problem.reported
    width = len(coordinates.names)
    # The shift is left in, so that a variable's origin doesn't count as a move.
    moves = np.abs(step[:width]) * coordinates.triangle.norms
    tested = [column for term in coordinates.tested_terms for column in term.columns]
    columns = [column for column in tested if moves[column] > _INVOLVED * moves.max()]
    columns = sorted(columns or [int(moves.argmax())], key=lambda column: -moves[column])
    terms, names = coordinates.terms_of(columns), [coordinates.names[j] for j in columns]
    cause = listing(terms) + ("" if terms == names else f" (through {listing(names, 4)})")
    effects = _effects(problem, recipe, terms, (coef, coef + step), events)
    effect = f"rules out {'; '.join(effects[:4])}" if effects else "has no finite estimate"
    return SeparationWarning(
        f"Separation: {cause} {effect}. The likelihood has no maximum, so the estimates involved "
        f"are really infinite, and their standard errors and Wald tests mean nothing. {remedy}"
    )


def _effects(
    problem: Problem, recipe: Recipe, terms: list[str], ends: tuple[Floats, Floats], events: Events
) -> list[str]:
    """Each outcome whose probability is running to 0, and where."""
    stack = problem.stack
    factors = {
        name: (recipe.slots[name][0], levels)
        for name, variable in recipe.variables.items()
        if (levels := variable.levels) and name in terms
    }

    def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, ...]:
        """For all rows and then by each factor's level: the rows, and those of each outcome."""
        now, later = (np.array([*events(stack.parameters(x, block, at)).values()]) for at in ends)
        fading = (now < _RULED_OUT) & ((later < now - 1e-3) | (now < -700))
        counts = np.vstack([np.ones(block.size), fading]) * (
            1 if block.freq is None else block.freq
        )
        by_level = [
            np.array([np.bincount(block.codes[slot], row, len(levels)) for row in counts])
            for slot, levels in factors.values()
        ]
        return counts.sum(axis=1), *by_level

    totals, *tables = problem.design.reduce(summarise)
    with np.errstate(all="ignore"):
        outcomes = events(Parameters(np.zeros((len(stack.linear), 1)), ends[0][stack.n_slopes :]))
    effects = []
    for row, outcome in enumerate(outcomes, start=1):
        where = f"in {counted(totals[row], 'row')}"
        for (name, (_, levels)), table in zip(factors.items(), tables, strict=True):
            is_whole = table[row] == table[0]
            if is_whole.any() and table[row][is_whole].sum() == totals[row]:
                chosen = [levels[code] for code in np.flatnonzero(is_whole)]
                where = f"where {name} is {listing(chosen)} ({counted(totals[row], 'row')})"
        if totals[row]:
            effects.append(f"{outcome} {where}")
    return effects
