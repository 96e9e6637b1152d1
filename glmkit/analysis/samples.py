"""What comes before a model: the groups' means and variances, and tests of those variances."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmkit.analysis.diagnostics.specification import f_table
from glmkit.analysis.requirements import check_residuals, unsuited
from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.layout import Coded
from glmkit.drawing.intervals import EstimatesTable, Forest
from glmkit.errors import (
    DataError,
    FormulaError,
    GlmkitError,
    check_choice,
    check_fraction,
    counted,
    shorten,
    warn,
)
from glmkit.formula import ModelData
from glmkit.inference.contract import FitBase, contract_of
from glmkit.inference.distributions import percent
from glmkit.inference.estimate import ALTERNATIVES
from glmkit.inference.report import table_notes
from glmkit.prepare import prepare
from glmkit.tables import Table, format_number


def group_summary(
    formula: Any, data: Any, *, freq: Any = None, subset: Any = None, missing: str = "drop"
) -> Table:
    """The size, mean and variance of the response in each group.

    Args:
        formula: Such as "y ~ g", or "y ~ a + b" for each combination that occurs. A numeric
            variable groups by its values. It may change places with `data`, for `df.pipe`.
        data: As for `lm`.
        freq: How many times each row counts: a column's name, an array or a Series.
        subset: The rows to use, as for `lm`.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.

    Returns:
        A row for each group: `n`, `mean` and `variance`, which divides by n - 1.
    """
    prepared = prepare(formula, data, freq=freq, subset=subset, missing=missing)
    block, notes = _rows_of(prepared, "group_summary()")
    groups, index = _groups(prepared, block)
    n, mean, squares = _moments(groups, block, block.y)
    return Table(
        {
            "n": n.astype(np.int64),
            "mean": mean,
            "variance": squares / np.where(n > 1, n - 1, np.nan),
        },
        index,
        title=f"{prepared.recipe.response.name} by group",
        notes=notes,
    )


def levene(
    formula: Any,
    data: Any,
    *,
    center: str = "median",
    freq: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> Table:
    """Levene's test that the response spreads equally in every group.

    Args:
        formula: Such as "y ~ g", or "y ~ a * b" for each combination that occurs.
        data: As for `lm`.
        center: Distances are taken from each group's "median", which skewness disturbs
            less, or from its "mean".
        freq: How many times each row counts: a column's name, an array or a Series.
        subset: The rows to use, as for `lm`.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.

    Returns:
        One row: the F `statistic`, `df`, `df_resid` and `p_value`.
    """
    check_choice("center", center, ("median", "mean"))
    prepared = prepare(formula, data, freq=freq, subset=subset, missing=missing)
    block, notes = _rows_of(prepared, "levene()")
    groups, _ = _groups(prepared, block)
    n, means, _ = _moments(groups, block, block.y)
    if len(n) < 2:
        raise DataError("levene() compares groups, but the rows form one. Write 'y ~ group'.")
    centres = means if center == "mean" else _medians(groups, block, n)
    distances = np.abs(block.y - centres[groups])
    _, spreads, squares = _moments(groups, block, distances)
    if np.median(n) < 3 or not squares.sum() > 1e-24 * block.total(distances**2):
        raise DataError(
            f"levene() needs groups of three or more rows that vary, but these {len(n):,} groups "
            f"have {counted(prepared.nobs, 'row')}. For a numeric predictor use breusch_pagan()."
        )
    df, df_resid = len(n) - 1, prepared.nobs - len(n)
    between = n @ (spreads - np.average(spreads, weights=n)) ** 2
    notes.insert(0, f"A small p-value says that the {len(n):,} groups differ in spread.")
    title = f"Levene's test, about the {center}s"
    return f_table(title, between / df / (squares.sum() / df_resid), df, df_resid, notes)


def var_test(
    x: Any,
    y: Any = None,
    *,
    ratio: float = 1,
    variance: float | None = None,
    alternative: str = "two-sided",
    level: float = 0.95,
) -> Table:
    """An interval and a test for one normal variance, or for the ratio of two independent ones.

    Args:
        x: A sample, or a linear fit for its residual variance. Missing values are dropped.
        y: A second, for the F test of the variance of `x` over that of `y`.
        ratio: That ratio under the null hypothesis.
        variance: Without `y`, the variance under the null hypothesis of a chi-square test.
        alternative: "two-sided", "less" or "greater".
        level: The confidence level of the interval.

    Returns:
        One row: `estimate, statistic, df_x, df_y, p_value, lower, upper`. Without `y` there is
        one `df`, and without `variance` too there is no test.
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    level = check_fraction("level", level)
    for name, value in {"ratio": ratio, "variance": 1 if variance is None else variance}.items():
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise GlmkitError(f"{name} must be a positive number, not {shorten(repr(value))}.")
    if ratio != 1 if y is None else variance is not None:
        raise GlmkitError("The null hypothesis is variance= for one sample, and ratio= for two.")
    if y is None:
        return _one_variance(x, variance, alternative, level)
    (top, df_x, x_notes), (bottom, df_y, y_notes) = _variance("x", x), _variance("y", y)
    estimate = top / bottom
    statistic = estimate / float(ratio)
    below, above = special.fdtr(df_x, df_y, statistic), special.fdtrc(df_x, df_y, statistic)
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    lower = estimate * special.fdtri(df_y, df_x, tail)
    upper = estimate / special.fdtri(df_x, df_y, tail)
    relation, *results = _sided(alternative, below, above, lower, upper)
    ends = special.fdtri(df_x, df_y, tail), 1 / special.fdtri(df_y, df_x, tail)
    notes = [
        f"Alternative: var(x) / var(y) {relation} {float(ratio):g}.",
        _rejection("F", alternative, level, *ends),
    ]
    table = EstimatesTable(
        [[estimate, statistic, df_x, df_y, *results]],
        ["F"],
        ["estimate", "statistic", "df_x", "df_y", "p_value", "lower", "upper"],
        title=f"Ratio of two variances, with a {percent(level)} confidence interval",
        notes=[*notes, *dict.fromkeys(x_notes + y_notes)],
    )
    return table._drawn_as(Forest("Ratio of variances", 1.0))


def _one_variance(x: Any, null: float | None, alternative: str, level: float) -> Table:
    estimate, df, notes = _variance("x", x)
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    statistic = df * estimate / float(null or math.nan)
    below, above = special.chdtr(df, statistic), special.chdtrc(df, statistic)
    high, low = special.chdtri(df, [tail, 1 - tail])
    lower, upper = df * estimate / high, df * estimate / low
    relation, p_value, lower, upper = _sided(alternative, below, above, lower, upper)
    row = {"estimate": estimate, "statistic": statistic, "df": df, "p_value": p_value}
    if null is None:
        del row["statistic"], row["p_value"]
    else:
        claim = f"Alternative: the variance {relation} {float(null):g}."
        notes = [claim, _rejection("chi_sq", alternative, level, low, high), *notes]
    table = EstimatesTable(
        row | {"lower": lower, "upper": upper},
        ["variance"],
        title=f"Variance, with a {percent(level)} confidence interval",
        notes=["This rests on normality, however many rows there are.", *notes],
        headers={"statistic": "chi_sq"},
    )
    return table._drawn_as(Forest("Variance", float(null or 0)))


def _sided(
    alternative: str, below: float, above: float, lower: float, upper: float
) -> tuple[str, float, float, float]:
    """The alternative in words, its p-value from the two tails, and its interval."""
    return {
        "two-sided": ("differs from", min(2 * below, 2 * above, 1.0), lower, upper),
        "less": ("is less than", below, 0.0, upper),
        "greater": ("is greater than", above, lower, math.inf),
    }[alternative]


def _rejection(name: str, alternative: str, level: float, low: float, high: float) -> str:
    """The critical values, in a sentence."""
    sides = {"less": f"{name} < {format_number(low)}", "greater": f"{name} > {format_number(high)}"}
    region = sides.get(alternative, " or ".join(sides.values()))
    return f"Reject at the {percent(1 - level)} level if {region}."


def _rows_of(data: ModelData, caller: str) -> tuple[Block, list[str]]:
    """The rows in memory, and notes about them. It gives their warnings."""
    data.recipe.response.check_numeric(caller)
    if data.recipe.has_offset:
        raise FormulaError(f"{caller} takes no offset. Subtract it on the left side.")
    block, notes = data.rows.whole(caller), list(data.notes)
    if data.n_missing:
        notes.append(f"{counted(data.n_missing, 'row')} dropped as incomplete.")
    for warning in data.warnings:
        warn(warning)
    return block, notes


def _moments(groups: Integers, block: Block, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Each group's size, mean and sum of squares about that mean."""
    n = np.bincount(groups, block.freq).astype(float)
    mean = np.bincount(groups, block.weighted(values)) / n
    # A second pass takes out the rounding of the first, so a constant group has variance 0.
    mean += np.bincount(groups, block.weighted(values - mean[groups])) / n
    return n, mean, np.bincount(groups, block.weighted((values - mean[groups]) ** 2))


def _medians(groups: Integers, block: Block, n: Floats) -> Floats:
    order = np.lexsort((block.y, groups))
    reached, before = np.cumsum(block.weighted(np.ones(block.size))[order]), np.cumsum(n) - n
    low, high = (
        block.y[order[np.searchsorted(reached, before + rank)]]
        for rank in ((n + 1) // 2, n // 2 + 1)
    )
    return (low + high) / 2


def _groups(data: ModelData, block: Block) -> tuple[Integers, pd.Index]:
    """Each row's group from 0, and the groups' labels, the first variable varying slowest."""
    parts = {part.name: part for term in data.recipe.layout.terms for part in term.parts}
    groups = np.zeros(block.size, dtype=np.intp)
    if not parts:
        return groups, pd.Index(["All"])
    all_codes, all_levels = [], []
    for name, part in parts.items():
        if isinstance(part, Coded):
            codes = block.codes[part.slot]
            levels = pd.Index(data.recipe.variables[name].levels, tupleize_cols=False)
        elif len(part.slots) == 1:
            codes, values = pd.factorize(block.numbers[part.slots[0]], sort=True)
            is_whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
            levels = pd.Index(values.astype(np.int64) if is_whole else values)
        else:
            raise FormulaError(
                f"{shorten(name)} has {len(part.slots)} columns, so it makes no groups. "
                "Name the variable itself."
            )
        groups = pd.factorize(groups * len(levels) + codes, sort=True)[0]
        all_codes.append(codes)
        all_levels.append(levels)
    member = np.empty(groups.max() + 1, dtype=np.intp)
    member[groups] = np.arange(block.size)
    index = pd.MultiIndex(all_levels, [codes[member] for codes in all_codes], names=list(parts))
    return groups, index if len(parts) > 1 else index.get_level_values(0)


def _variance(name: str, sample: Any) -> tuple[float, int, list[str]]:
    """A variance, its degrees of freedom, and any notes."""
    if isinstance(sample, FitBase):
        fitted = contract_of(sample, "var_test")
        if not fitted.is_least_squares:
            remedy = "Pass the two samples, or fits from lm()."
            raise unsuited(fitted, "var_test", "a linear least-squares fit", remedy)
        check_residuals(fitted, "var_test")
        notes = table_notes(fitted, uses_covariance=False)
        return fitted.deviance / fitted.df_resid, fitted.df_resid, notes
    given = _numbers(name, sample)
    values = given[~np.isnan(given)]
    if len(values) < 2:
        raise DataError(f"{name} has {counted(len(values), 'value')}, and a variance needs 2.")
    if values.min() == values.max():
        raise DataError(f"{name} is constant at {values[0]:g}, so it has no variance to compare.")
    with np.errstate(all="ignore"):
        variance = float(np.var(values, ddof=1))
    if not 0 < variance < math.inf:
        raise DataError(
            f"{name} has values that are infinite, or whose squares are beyond floating point. "
            "Drop them, or change its units."
        )
    dropped = len(given) - len(values)
    notes = [f"{counted(dropped, 'missing value')} dropped from {name}."] if dropped else []
    return variance, len(values) - 1, notes


def _numbers(name: str, sample: Any) -> Floats:
    error = DataError(
        f"{name} must be one column of numbers, such as data.loc[data['g'] == 'a', 'y'], "
        f"not {shorten(repr(sample), 40)}."
    )
    try:
        if isinstance(sample, np.ma.MaskedArray):
            sample = np.where(sample.mask, math.nan, sample.data)
        values = np.asarray(sample)
        if values.ndim == 1 and values.dtype.kind in "biufO":
            return np.where(pd.isna(values), math.nan, values).astype(float)
    except (TypeError, ValueError):
        raise error from None
    raise error
