"""`bootstrap()`: errors and intervals from refits to resampled rows or clusters."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.analysis.resampling.bca import bca_interval, jackknife_acceleration, score_acceleration
from glmkit.analysis.resampling.refits import Groups, Refits, deal, is_lagged, trouble_in
from glmkit.analysis.resampling.replicates import Coefficients, Measure, Statistic
from glmkit.arrays import Floats
from glmkit.drawing.intervals import EstimatesTable
from glmkit.errors import (
    DataWarning,
    FitError,
    GlmkitError,
    check_count,
    check_fraction,
    counted,
    listing,
    warn,
)
from glmkit.inference.contract import FitBase, contract_of, need
from glmkit.inference.distributions import percent
from glmkit.tables import Table

_MANY_FAILURES = 0.05
_FEW_CLUSTERS = 20
_LEAST_JACKKNIFE = 50


def bootstrap(
    fit: FitBase[Any],
    statistic: Callable[[Any], Any] | None = None,
    *,
    replicates: int = 2000,
    cluster: Any = None,
    level: float = 0.95,
    seed: int = 0,
) -> Table:
    """Standard errors and BCa intervals, from refits to rows that are drawn with replacement.

    A row keeps its weight, its offset and its columns as the fit's transforms made them, so that
    each coefficient means the same in every replicate.

    Args:
        fit: A fit to rows in memory.
        statistic: A function of a fit that gives a number, or several as a Series, a dict or an
            array. By default the coefficients, which is much faster.
        replicates: How many resamples to draw.
        cluster: Draw whole groups of rows: a column's name, an array or a Series. By default the
            clusters of the fit's `with_vcov`, if it has any.
        level: The confidence level.
        seed: Sets the resamples.

    Returns:
        `estimate`, `se`, `lower` and `upper`. A note counts any replicates that failed.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lm("mpg ~ wt", gk.datasets.load("mtcars"))
        >>> round(float(gk.bootstrap(fit).loc["wt", "se"]), 1)
        0.7
    """
    fitted = contract_of(fit, "bootstrap")
    resampling = need(fitted.sample).resampling
    need(resampling.bootstrap)
    refits = Refits(fitted, "bootstrap", "use with_vcov(), which takes one pass")
    if statistic is not None and not callable(statistic):
        hint = f", or replicates={statistic}" if isinstance(statistic, numbers.Integral) else ""
        raise GlmkitError(
            f"statistic must be a function of a fit, not {listing([statistic])}. Write one such "
            f"as lambda fit: fit.coef['x']{hint}."
        )
    replicates, level = check_count("replicates", replicates, 2), check_fraction("level", level)
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    if trouble_in(fitted) == "separation":
        raise FitError(
            "This fit has separation, so some estimates are infinite in it and in every resample. "
            "Drop the term or merge levels, or in glm() use firth=True."
        )
    clusters, notes = _clusters(refits, cluster)
    measure = (
        Coefficients(refits) if statistic is None else Statistic(refits, statistic, fit, clusters)
    )
    if shared := [term for term, factor in measure.nested.items() if factor is None]:
        notes.append(
            f"A cluster that is drawn twice shares its effects of {listing(shared)}. That biases "
            "a replicate's residual df, sigma and errors. To avoid it, make that one column."
        )
    with progress.task("bootstrap"):
        draws = (_draw(refits, clusters, rng) for _ in range(replicates))
        values, failures = measure.on_each(draws, "replicate", replicates)
        if replicates - failures.total() < 2:
            raise FitError(f"{_failures(failures, replicates)} Use fewer terms, or merge levels.")
        acceleration = _acceleration(measure, clusters, max(replicates // 2, _LEAST_JACKKNIFE), rng)

    estimate, rows = measure.estimate, []
    for value, column, skew in zip(estimate, values.T, acceleration, strict=True):
        column = column[np.isfinite(column)]
        if np.isfinite(value) and len(column) > 1:
            rows.append([value, column.std(ddof=1), *bca_interval(value, column, skew, level)])
        else:
            rows.append([value, np.nan, np.nan, np.nan, np.nan])
    table = pd.DataFrame(rows, estimate.index, ["estimate", "se", "lower", "upper", "beyond"])
    drawn = (
        "rows" if clusters is None else f"the {len(clusters.labels):,} clusters of {clusters.name}"
    )
    notes = [
        f"From {replicates:,} resamples of {drawn}.",
        *notes,
        *_losses(estimate, values, failures),
        *_limits(table),
        *resampling.notes,
    ]
    if trouble_in(fitted):
        notes.append("The fit itself has a convergence warning, so replicates with one are kept.")
    title = f"Bootstrap with {percent(level)} BCa intervals"
    return EstimatesTable(table.drop(columns="beyond"), title=title, notes=notes)


def _clusters(refits: Refits, cluster: Any) -> tuple[Groups | None, list[str]]:
    """The clusters to draw, and what to say of any dependence that the draws ignore."""
    sandwich, notes = refits.fitted.sandwich, []
    if cluster is None and sandwich is not None:
        cluster = sandwich.arguments.get("cluster")
    if len(ways := refits.ways(cluster)) > 1:
        raise GlmkitError(
            f"bootstrap() draws one kind of cluster, not {len(ways)}. Pass cluster= the one with "
            "the fewest groups, or use with_vcov() for all at once."
        )
    if not ways:
        if is_lagged(refits.data) or (sandwich and sandwich.arguments.get("type") == "HAC"):
            notes.append(
                "Rows are drawn as if independent. If errors are correlated in time, pass "
                "cluster= the series, or blocks of periods."
            )
        if refits.fitted.absorbed:
            notes.append("Drawing rows thins out small absorbed groups. cluster= draws them whole.")
        return None, notes
    clusters = refits.groups("cluster", ways[0])
    if len(clusters.labels) < _FEW_CLUSTERS:
        notes.append("With so few clusters the intervals are too short. See with_vcov('CR2').")
    return clusters, notes


def _draw(refits: Refits, clusters: Groups | None, rng: np.random.Generator) -> Floats:
    """How many copies of each row one resample has."""
    if clusters is None and refits.block.freq is not None:
        return rng.multinomial(refits.data.nobs, refits.copies / refits.data.nobs).astype(float)
    count = refits.block.size if clusters is None else len(clusters.labels)
    drawn = np.bincount(rng.integers(count, size=count), minlength=count).astype(float)
    return drawn if clusters is None else drawn[clusters.codes] * refits.copies


def _acceleration(
    measure: Measure, clusters: Groups | None, most: int, rng: np.random.Generator
) -> Floats:
    """From the scores if they serve, or else a jackknife that leaves out at most `most` parts."""
    refits = measure.refits
    fitted, copies = refits.fitted, refits.copies
    if isinstance(measure, Coefficients) and fitted.scores and refits.data is fitted.data:
        return score_acceleration(fitted, None if clusters is None else clusters.codes)
    units = copies if clusters is None else np.ones(len(clusters.labels))
    parts: Iterator[Floats]
    if len(units) <= most:
        parts, repeats = (np.eye(1, len(units), unit)[0] for unit in range(len(units))), units
    else:
        parts, repeats = deal(units, most, rng), np.ones(most)
    left = (
        copies - (part if clusters is None else part[clusters.codes] * copies) for part in parts
    )
    return jackknife_acceleration(measure.on_each(left, "jackknife", len(repeats))[0], repeats)


def _failures(failures: Counter[str], replicates: int) -> str:
    reasons = [f"{reason} ({count:,})" for reason, count in failures.most_common(3)]
    others = "; and other reasons" if len(failures) > 3 else ""
    return (
        f"{failures.total():,} of {replicates:,} replicates failed: {'; '.join(reasons)}{others}."
    )


def _losses(estimate: pd.Series, values: Floats, failures: Counter[str]) -> list[str]:
    """Notes on the replicates that were left out. Many of them also get a warning."""
    notes, replicates = [], len(values)
    if failures:
        notes.append(_failures(failures, replicates))
    lost = np.where(np.isfinite(estimate), (~np.isfinite(values)).sum(axis=0), 0)
    if (partial := lost > failures.total()).any():
        notes.append(
            f"{listing(estimate.index[partial])} had no value in up to "
            f"{counted(lost.max() - failures.total(), 'replicate')}, as when a level isn't drawn."
        )
    if lost.max(initial=0) > _MANY_FAILURES * replicates:
        notes.append(
            "Leaving out so many may make the intervals too short. Use fewer terms, or merge rare "
            "levels; against separation, glm() has firth=True."
        )
        warn(DataWarning(" ".join(notes)))
    return notes


def _limits(table: pd.DataFrame) -> list[str]:
    notes, is_one_sided = [], table["se"].notna() & table["lower"].isna()
    if is_one_sided.any():
        notes.append(
            f"{listing(table.index[is_one_sided])} has no interval: every replicate lies on one "
            "side of its estimate."
        )
    if (is_rough := (table["beyond"] < 2) & (table["se"] > 0) & ~is_one_sided).any():
        notes.append(
            f"A limit of {listing(table.index[is_rough])} rests on the most extreme replicates. "
            "Draw more of them."
        )
    return notes
