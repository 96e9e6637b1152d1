"""`gk.pairwise()`: which marginal means differ."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.effects.emmeans import Means, mean_at, slope_at, transformed
from glmkit.analysis.effects.grid import level_text
from glmkit.analysis.effects.multiplicity import ADJUSTMENTS, Family
from glmkit.analysis.effects.posterior import posterior_notes, posterior_pairs
from glmkit.analysis.effects.variables import with_errors, without_rounding
from glmkit.arrays import Floats, Integers
from glmkit.data.columns import positions_in
from glmkit.drawing.intervals import MeansTable
from glmkit.errors import (
    DataError,
    FitError,
    GlmkitError,
    check_choice,
    check_fraction,
    counted,
    listing,
    plain,
)
from glmkit.families.response_model import resolve
from glmkit.inference import distributions
from glmkit.inference.contract import FitBase, contract_of
from glmkit.inference.estimate import Estimate, with_df
from glmkit.inference.report import for_each_outcome

Pairs = tuple[Integers, Integers]  # The positions of the first means, and of the second.

_PAIRS_PER_MEAN = 10  # With fewer, each pair is worked out alone.
_MOST_CANCELLED = 1e-3  # A variance this small beside its terms still has 13 digits.


def pairwise(
    fit: FitBase[Any],
    factor: str | Sequence[str],
    *,
    by: str | Sequence[str] | None = None,
    adjust: str = "tukey",
    ref: Any = None,
    reverse: bool = False,
    at: Mapping[str, Any] | None = None,
    offset: float | None = None,
    scale: str = "link",
    level: float = 0.95,
) -> MeansTable:
    """Compare every pair of marginal means, in the order a - b, a - c, b - c.

    Args:
        fit: A fitted model.
        factor: A column of the data, or a list of them to compare their combinations.
        by: One or more further factors. Each of their levels is a family of its own.
        adjust: "tukey", "holm", "bonferroni", "fdr" or "none", for the p-values and the
            intervals. With `ref`, also "dunnett".
        ref: A level, such as a control. Only each other level less this one is reported.
        reverse: Turn each pair round: b - a, c - a, c - b.
        at: Values for predictors, as in `emmeans`.
        offset: The offset's value, as in `emmeans`.
        scale: "link", or "response" for ratios under a log or logit link, and for differences
            of the means under any other.
        level: The confidence level of each family.

    Returns:
        A row for each pair, NaN if it is not estimable. The table's `plot()` draws them.
    """
    level = check_fraction("level", level)
    check_choice("adjust", adjust, ADJUSTMENTS)
    check_choice("reverse", reverse, (True, False))
    if adjust == "dunnett" and ref is None:
        raise GlmkitError(
            "Dunnett's method compares each level with a control. Name that level with ref=."
        )
    ask = partial(Means, "pairwise", factor, by, at, offset, scale)
    fitted = contract_of(fit, "pairwise")
    return for_each_outcome(fitted, lambda one: _table(ask(one), adjust, ref, reverse, level))


def _table(means: Means, adjust: str, ref: Any, reverse: bool, level: float) -> MeansTable:
    fitted, cells, is_ratio = means.fitted, means.grid.index(means.factors), means.has_ratios
    if len(cells) < 2:
        raise FitError(f"{', '.join(means.factors)} has one level here, so there are no pairs.")
    pairs = _choose_pairs(cells, ref, reverse)
    families = [slice(at, at + len(cells)) for at in range(0, len(means.rows), len(cells))]
    df: Any = fitted.estimate.df
    if fitted.posterior:
        notes = posterior_notes(adjust, is_ratio)
        parts = [
            posterior_pairs(
                fitted, means.values[own], means.rows[own], pairs, means.undo, is_ratio, level
            )
            for own in families
        ]
    else:
        notes = _adjustment_notes(adjust, len(cells), len(pairs[0]), means.by)
        tested = [_tested(means, own, pairs, adjust, level) for own in families]
        parts = [columns for columns, _ in tested]
        if fitted.estimate.df_rule is not None:
            df = np.concatenate([own for _, own in tested])
        if is_ratio:
            notes.append("Tests of a ratio of 1 and intervals are made on the log scale.")

    kind, sign, names = "difference", "-", [*map(_pair_name, cells)]
    if is_ratio:
        kind, sign = "odds ratio" if means.undo[0].link.name == "logit" else "ratio", "/"
    starts = np.array([f"{name} {sign} " for name in names], dtype=object)
    labels = starts[pairs[0]] + np.array(names, dtype=object)[pairs[1]]
    index = pd.Index(labels, name=" ".join(means.factors))
    if means.by:
        groups = means.grid.index(means.by).repeat(len(labels))
        columns = [groups.get_level_values(name) for name in means.by]
        index = pd.MultiIndex.from_arrays(
            [*columns, index.take(np.arange(len(groups)) % len(index))]
        )
    quantity = f"{kind} of {means.quantity}"
    title = f"Pairwise {kind}s of {means.quantity}, with {distributions.percent(level)} intervals"
    table = means.table(
        np.vstack(parts) if means.by else parts[0], index, title, notes, quantity, float(is_ratio)
    )
    return with_df(table, df)


def _tested(
    means: Means, own: slice, pairs: Pairs, adjust: str, level: float
) -> tuple[Floats, Any]:
    """One family's columns, and its degrees of freedom."""
    estimate, rows, values = means.fitted.estimate, means.rows[own], means.values[own]
    if means.has_ratios or not means.undo:  # The error of any absorbed effects cancels.
        rows = rows[:, : len(estimate.working)]
    for step in [] if means.has_ratios else means.undo:
        rows, values = rows * slope_at(step, values)[:, None], mean_at(step, values)
    gaps, se = _differences(estimate, values, rows, pairs).T
    statistics = gaps / np.where(se > 0, se, np.nan)
    first, second = pairs
    df = estimate.df if estimate.df_rule is None else estimate.df_of(rows[first] - rows[second])
    roots = None
    if adjust == "dunnett":
        gradients, width = (rows[first] - rows[second])[se > 0], len(estimate.working)
        roots = np.hstack([gradients[:, :width] @ estimate.root, gradients[:, width:]])
    family = Family(adjust, len(rows), len(first), roots)
    half, p_values = family.multiplier(level, df) * se, family.p_values(statistics, df)
    columns = np.column_stack([gaps, se, statistics, p_values, gaps - half, gaps + half])
    return transformed(columns, resolve("gaussian", "log")) if means.has_ratios else columns, df


def _choose_pairs(cells: pd.MultiIndex, ref: Any, reverse: bool) -> Pairs:
    """The positions of each comparison's two means: the first less the second."""
    if ref is None:
        return np.tril_indices(len(cells), -1) if reverse else np.triu_indices(len(cells), 1)
    wanted = [*ref] if pd.api.types.is_list_like(ref) else [ref]
    matches = np.full(len(cells), len(wanted) == cells.nlevels)
    for levels, codes, level in zip(cells.levels, cells.codes, wanted, strict=False):
        matches &= codes == positions_in(tuple(levels), [plain(level)])[0]
    if not matches.any():
        known = cells if cells.nlevels > 1 else cells.get_level_values(0)
        raise DataError(
            f"ref={ref!r} is not a level of {', '.join(cells.names)}. Choose one of "
            f"{listing(known, 10)}."
        )
    others = np.flatnonzero(~matches)
    base = np.full(len(others), np.argmax(matches))
    return (base, others) if reverse else (others, base)


def _differences(estimate: Estimate, values: Floats, rows: Floats, pairs: Pairs) -> Floats:
    """Differences of means, with their errors. One may be estimable though its means are not."""
    spread, (first, second) = rows[:, : len(estimate.working)] @ estimate.root, pairs
    result = np.column_stack([values[first] - values[second], np.full(len(first), np.nan)])
    if len(first) > _PAIRS_PER_MEAN * len(rows):
        result[:, 1] = _clear_errors(estimate, values, rows, spread)[pairs]
    for places in np.array_split(
        rest := np.flatnonzero(np.isnan(result[:, 1])), 1 + len(rest) // len(rows)
    ):
        a, b = first[places], second[places]
        gradients = without_rounding(rows[a] - rows[b], np.abs(rows[a]))
        result[places] = with_errors(estimate, result[places, 0], gradients, spread[a] - spread[b])
    return result


def _clear_errors(estimate: Estimate, values: Floats, rows: Floats, spread: Floats) -> Floats:
    """The errors of all differences from one matrix product. NaN where a pair needs more care."""
    # About the best-known mean, so that what all means share doesn't cancel later.
    origin = np.argmin(np.nan_to_num(np.linalg.norm(spread, axis=1) + 0 * values, nan=np.inf))
    rows, spread = without_rounding(rows - rows[origin], np.abs(rows)), spread - spread[origin]
    own, width = with_errors(estimate, values, rows, spread)[:, 1], len(estimate.working)
    roots = np.hstack([spread, rows[:, width:]])
    squares = np.where(own > 0, own**2, np.nan)
    least = _MOST_CANCELLED * squares + 2 * estimate.least_error(rows[:, :width]) ** 2
    variances = np.add.outer(squares, squares) - 2 * (roots @ roots.T)
    return np.sqrt(np.where(variances > np.add.outer(least, least), variances, np.nan))


def _pair_name(cell: tuple[Any, ...]) -> str:
    name = " ".join(map(level_text, cell))
    return f"({name})" if "-" in name or "/" in name else name


def _adjustment_notes(adjust: str, n_means: int, count: int, by: list[str]) -> list[str]:
    if adjust == "none":
        return ["P-values and intervals are not adjusted for multiple comparisons."]
    family = f"{n_means:,} means" if adjust == "tukey" else counted(count, "test")
    family += f" within each level of {', '.join(by)}" if by else ""
    if stepwise := {"holm": "Holm's", "fdr": "Benjamini and Hochberg's"}.get(adjust):
        return [
            f"P-values are adjusted by {stepwise} method for {family}; intervals by Bonferroni's."
        ]
    notes = [f"P-values and intervals are adjusted by {adjust.title()}'s method for {family}."]
    if adjust == "tukey" and count < math.comb(n_means, 2):
        notes.append("That allows for every pair. adjust='dunnett' allows for just these.")
    return notes
