"""Durbin and Watson's test for serial correlation.

The statistic is e'Ae / e'e, where A = D'D and D takes first differences. Its null distribution
depends on the design only through Q, an orthonormal basis of the columns. A is never formed.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from glmkit.analysis.requirements import check_not_absorbed, check_residuals, unsuited
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.storage import Storage
from glmkit.design.threads import single_blas_thread
from glmkit.design.whitening import whitened
from glmkit.errors import FitError, check_choice
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.estimate import ALTERNATIVES
from glmkit.inference.report import table_notes
from glmkit.tables import Table

_EXACT_BELOW = 100  # Rows, as in lmtest::dwtest.
_CHUNK = 2**14
_WIDE = 40  # From this many columns, factors are differenced as sparse indicators.
_STEP = 0.15  # Of the trapezoid rule, whose error here is about exp(-5 / step).


def durbin_watson(fit: FitBase[Any], *, alternative: str = "greater") -> Table:
    """Test for first-order autocorrelation of the errors, in the order of the rows.

    The p-value is exact below 100 rows. From there it is normal, with the exact mean and variance.

    Args:
        fit: A least-squares fit. If it has weights, the residuals are scaled by their roots.
        alternative: The autocorrelation is "greater" than zero, "less", or either: "two-sided".

    Returns:
        One row: `statistic`, `autocorrelation` and `p_value`.
    """
    fitted = contract_of(fit, "durbin_watson")
    design = fitted.design
    check_choice("alternative", alternative, ALTERNATIVES)
    if not fitted.is_least_squares:
        remedy = "Test the lm() fit of the same formula, or plot this one's residuals in order."
        raise unsuited(
            fitted, "durbin_watson", "least-squares residuals from a linear model", remedy
        )
    check_series(fitted, "durbin_watson")
    check_residuals(fitted, "durbin_watson", 2)
    block, root = design.rows.whole("durbin_watson()"), need(fitted.glm).root
    residuals = design.per_row(need(fitted.residuals).pearson, "resid").to_numpy()
    squares = residuals @ residuals
    statistic = float(np.sum(np.diff(residuals) ** 2) / squares)

    mean, variance = _moments(design.storage, block, root)
    if variance < 1e-12 / block.size:
        raise FitError("With this design the statistic is the same for any response. Add rows.")
    if is_exact := block.size < _EXACT_BELOW:
        basis = BlockMatrix(design.storage, block).times(root) * np.sqrt(block.prior())[:, None]
        below, above = _exact_tails(statistic, basis, mean)
    else:
        z = (statistic - mean) / math.sqrt(variance)
        below, above = special.ndtr(z), special.ndtr(-z)
    relation, p_value = {
        "greater": ("positive", below),
        "less": ("negative", above),
        "two-sided": ("not zero", min(2 * below, 2 * above, 1.0)),
    }[alternative]
    method = "exact for normal errors" if is_exact else "a normal approximation"
    notes = [f"Alternative: the autocorrelation is {relation}. The p-value is {method}."]
    return Table(
        [[statistic, residuals[1:] @ residuals[:-1] / squares, p_value]],
        ["d"],
        ["statistic", "autocorrelation", "p_value"],
        title="Durbin-Watson test",
        notes=[*notes, *_notes(fitted), *table_notes(fitted, uses_covariance=False)],
    )


def check_series(fitted: Fitted[Any], caller: str) -> None:
    if fitted.nobs != fitted.design.rows.count:
        raise FitError(
            f"{caller}() needs the observations in order, and freq doesn't say where the "
            "repeats fall. Fit the series with a row for each observation."
        )
    check_not_absorbed(fitted, caller, "Clustered errors allow for serial correlation. ")


def gap_notes(fitted: Fitted[Any]) -> Iterator[str]:
    positions = fitted.data.positions
    if positions is not None and (np.diff(positions) > 1).any():
        yield "Rows were dropped inside the series. Those on either side count as neighbours."


def _notes(fitted: Fitted[Any]) -> Iterator[str]:
    yield from gap_notes(fitted)
    recipe = fitted.recipe
    lagged = re.compile(rf"\blag\({re.escape(recipe.response.name)}[,)]")
    if any(map(lagged.search, recipe.variables)):
        yield "A lag of the response is a predictor, which biases the statistic towards 2."


def _moments(storage: Storage, block: Block, root: Floats) -> tuple[float, float]:
    """The statistic's exact mean and variance, from Q'AQ and the trace of Q'AAQ."""
    n, df = block.size, block.size - root.shape[1]
    once = twice = None
    if storage.strips and storage.width >= _WIDE:
        grams = _differenced(storage, block, lambda x, scale: x.sparse().multiply(scale).tocsr())
        once, twice = (whitened(gram, root) for gram in grams)
    if once is None or twice is None:
        once, twice = _differenced(storage, block, lambda x, scale: x.times(root) * scale)
    trace = 2 * (n - 1) - float(np.trace(once))
    trace_of_square = 2 * (3 * n - 4) - 2 * float(np.trace(twice)) + float(np.sum(once**2))
    return trace / df, 2 * (trace_of_square - trace**2 / df) / (df * (df + 2))


def _differenced(
    storage: Storage, block: Block, scaled: Callable[[BlockMatrix, Floats], Any]
) -> tuple[Any, Any]:
    """The cross-products of the first and of the second differences of the `scaled` columns."""
    n = block.size
    once: Any = 0
    twice: Any = 0
    for start in range(0, n, _CHUNK):
        # A neighbour on each side. Repeating the end rows makes the differences beyond them zero.
        rows = block.take(np.arange(start - 1, min(start + _CHUNK, n) + 1).clip(0, n - 1))
        values = scaled(BlockMatrix(storage, rows), np.sqrt(rows.prior())[:, None])
        first = values[1:] - values[:-1]
        second = first[1:] - first[:-1]
        once, twice = once + first[1:].T @ first[1:], twice + second.T @ second
    return once, twice


def _exact_tails(statistic: float, basis: Floats, mean: float) -> tuple[float, float]:
    """The chances of a smaller and of a larger statistic. The lesser is computed directly."""
    from scipy import fft  # Slow to import, and needed only here.

    # The cosine transform makes A diagonal.
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(len(basis)) / len(basis))
    rotated = fft.dct(basis, axis=0, norm="ortho") if basis.size else basis
    if statistic < mean:
        below = _chance_below(statistic, eigenvalues, rotated)
        return below, 1 - below
    above = _chance_below(4 - statistic, 4 - eigenvalues, rotated)
    return 1 - above, above


def _chance_below(bound: float, eigenvalues: Floats, basis: Floats) -> float:
    """P(e'(L - bound)e < 0) for diagonal L >= 0 and a normal e orthogonal to the basis.

    This inverts the moment generating function M along a vertical line near its saddle point,
    where little cancels, so that small chances keep their digits.
    """
    if bound <= 0:
        return 0.0
    df = len(basis) - basis.shape[1]

    def log_integrand(s: Any) -> Any:
        """log(M(s) / -s). Every factor stays in one half plane, so no logarithm jumps."""
        gaps = eigenvalues - bound - 1 / (2 * s[:, None])
        # On the basis's complement, det(G) becomes det(G) det(Q' G^-1 Q).
        log_determinant = df * np.log(-2 * s) + np.log(gaps).sum(axis=1)
        inner = (basis.T / gaps[:, None]) @ basis
        # By elimination without exchanges, which would move the pivots out of that half plane.
        while inner.size:
            pivots = inner[:, :1, :1]
            log_determinant += np.log(pivots.ravel())
            inner = inner[:, 1:, 1:] - inner[:, 1:, :1] / pivots * inner[:, :1, 1:]
        return -log_determinant / 2 - np.log(-s)

    candidates = -special.expit(np.linspace(-7, 5, 25)) / (2 * bound)
    with single_blas_thread():
        real = candidates[log_integrand(candidates).argmin()]
        heights = -real * np.exp(np.arange(-26, 8 + 52 / df, _STEP))
        values = np.exp(log_integrand(real + 1j * heights)).real
    return float(np.clip(_STEP * (values @ heights) / np.pi, 0, 1))
