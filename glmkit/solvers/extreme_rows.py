"""Pick out the few rows that bind a linear program, so that it never holds all of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.errors import FitError

_NO_SOLUTION = (2, 3)  # SciPy's codes for an infeasible and an unbounded program.


def lowest_rows(
    design: Design,
    margins: Callable[[BlockMatrix, Block], Floats],
    describe: Callable[[BlockMatrix, Block], Floats],
    directions: Floats,
    most: int,
) -> tuple[Floats, Floats]:
    """Up to `most` distinct rows of lowest finite margin: their margins and their descriptions.

    Rows count as the same if they agree in their margin and along a mixture of `directions`.
    """
    storage = design.storage
    mixture = directions @ np.random.default_rng(0).uniform(1, 2, directions.shape[1])

    def pick(values: Floats, keys: Floats) -> Any:
        finite = np.flatnonzero(np.isfinite(values))
        # Complex numbers sort by their real part first.
        _, first = np.unique(values[finite].round(9) + 1j * keys[finite], return_index=True)
        return finite[first[:most]]

    def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, Floats, Floats]:
        values, keys = margins(x, block), x.times(mixture).round(9)
        chosen = pick(values, keys)
        part = block.take(chosen if len(chosen) else np.arange(1))
        return (
            values[chosen],
            keys[chosen],
            describe(BlockMatrix(storage, part), part)[: len(chosen)],
        )

    def merge(a: tuple[Floats, ...], b: tuple[Floats, ...]) -> tuple[Floats, Floats, Floats]:
        values, keys, rows = map(np.concatenate, zip(a, b, strict=True))
        chosen = pick(values, keys)
        return values[chosen], keys[chosen], rows[chosen]

    values, _, rows = design.reduce(summarise, merge)
    return values, rows


def linear_program(cost: Floats, lower: Any, least: Floats, bounds: Any) -> Floats | None:
    """The x within `bounds` that minimises cost @ x with lower @ x >= least, if there is one."""
    from scipy.optimize import linprog  # Slow to import, and few fits need it.

    for method, presolve in ("highs", True), ("highs-ipm", False):
        options = {"presolve": presolve}
        result = linprog(cost, -lower, -least, bounds=bounds, method=method, options=options)
        if result.success or result.status in _NO_SOLUTION:
            return result.x if result.success else None
    raise FitError(
        f"HiGHS could not solve a linear program that this fit needs: {result.message} Change the "
        "units of terms with extreme values, or drop nearly dependent ones."
    )
