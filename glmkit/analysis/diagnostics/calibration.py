"""Observed against fitted means in bins: the calibration table and Hosmer and Lemeshow's test."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit.analysis.requirements import unsuited
from glmkit.arrays import Floats, Integers
from glmkit.errors import FitError, check_count, counted
from glmkit.families import Binomial
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.distributions import chi_square_tail
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.inference.report import table_notes
from glmkit.tables import Table

# Equal rows' predictors can differ in the last bits, by where they fall in a block.
_TIED = 1e-12
_FEW_EXPECTED = 5


class _Bins(NamedTuple):
    n: Floats
    fitted: Floats
    observed: Floats
    edges: Floats
    notes: list[str]


def calibration(fit: FitBase[Any], groups: int = 10) -> Table:
    """The mean fitted and the mean observed response, in bins of rising fitted value.

    Args:
        fit: A model of the mean. A binomial one is binned by trials, so grouping its rows changes
            nothing.
        groups: How many bins of about equal size. Tied rows share a bin, which can leave fewer.

    Returns:
        A row for each bin: `n`, `fitted` and `observed`, then its edges, `fitted_from` and
        `fitted_to`. Those are quantiles of the fitted values.
    """
    fitted = contract_of(fit, "calibration")
    if fitted.predictor.is_quantile:
        remedy = "Compare tau with the share of negative residuals instead."
        raise unsuited(fitted, "calibration", "a model of the mean", remedy)
    bins = _bins(fitted, check_count("groups", groups), "calibration()")
    n = bins.n.astype(np.int64) if (bins.n == np.rint(bins.n)).all() else bins.n
    return Table(
        {
            "n": n,
            "fitted": bins.fitted,
            "observed": bins.observed,
            "fitted_from": bins.edges[:-1],
            "fitted_to": bins.edges[1:],
        },
        pd.RangeIndex(1, len(n) + 1, name="bin"),
        title="Calibration",
        notes=bins.notes,
    )


def hosmer_lemeshow(fit: FitBase[Any], groups: int = 10) -> Table:
    """Test whether a binomial model's probabilities match the outcomes, in `calibration`'s bins.

    Args:
        fit: A binomial GLM.
        groups: How many bins, at least 3.

    Returns:
        One row: `statistic`, `df` and `p_value`.
    """
    fitted = contract_of(fit, "hosmer_lemeshow")
    need(fitted.sample)
    if not fitted.glm or not isinstance(fitted.predictor.model.family, Binomial):
        remedy = "Use calibration(), or for counts goodness_of_fit()."
        raise unsuited(fitted, "hosmer_lemeshow", "a plain glm() with family='binomial'", remedy)
    n, means, observed, _, notes = _bins(
        fitted, check_count("groups", groups, 3), "hosmer_lemeshow()"
    )
    if len(n) < 3:
        raise FitError(
            f"The fitted probabilities fall into {counted(len(n), 'bin')}, and the test needs 3. "
            "Group the rows as cbind(successes, failures) and use goodness_of_fit()."
        )
    gaps = n * (observed - means) ** 2
    with np.errstate(divide="ignore"):
        statistic = float(np.sum(gaps[gaps > 0] / (means * (1 - means))[gaps > 0]))
    if few := np.count_nonzero(n * np.minimum(means, 1 - means) < _FEW_EXPECTED):
        notes.append(
            f"In {few:,} of {len(n):,} bins fewer than {_FEW_EXPECTED} successes or failures are "
            "expected, so the p-value is rough."
        )
    df = len(n) - 2
    return HypothesisTable(
        {"statistic": [statistic], "df": df, "p_value": float(chi_square_tail(statistic, df))},
        ["chi_sq"],
        title="Hosmer-Lemeshow test",
        notes=notes,
    )


def _bins(fitted: Fitted[Any], groups: int, purpose: str) -> _Bins:
    design = fitted.design
    block = design.rows.whole(purpose)
    eta = design.per_row(fitted.predictor.eta, "eta").to_numpy()
    with np.errstate(all="ignore"):
        mu = fitted.predictor.model.mean(eta)
    is_falling = mu[eta.argmax()] < mu[eta.argmin()]
    mass = block.weighted(np.ones(block.size))
    counts = np.ones(block.size) if block.freq is None else block.freq
    if fitted.predictor.model.is_proportion:
        counts = mass
    bins = _assign(-eta if is_falling else eta, counts, groups)
    n, weight = np.bincount(bins, counts), np.bincount(bins, mass)
    notes = table_notes(fitted, uses_covariance=False)
    if len(n) < groups:
        notes.insert(0, f"{counted(len(n), 'bin')}, not {groups:,}: tied rows are kept together.")
    means, observed = (np.bincount(bins, mass * values) / weight for values in (mu, block.y))
    return _Bins(n, means, observed, _edges(mu, bins, n, groups), notes)


def _edges(mu: Floats, bins: Integers, n: Floats, groups: int) -> Floats:
    """The bins' ends. R's quantile lies between two bins if its rank does, and else on a tie."""
    spans = pd.Series(mu).groupby(bins).agg(["min", "max"])
    least, most = spans["min"].to_numpy(), spans["max"].to_numpy()
    reached = np.cumsum(n)[:-1]
    spacing = max(n.sum() - 1, 1) / min(groups, max(n.sum(), 1))
    beyond = 1 + spacing * np.ceil((reached - 1) / spacing - 1e-9) - reached
    share = np.where(beyond < 1 - 1e-9, np.maximum(beyond, 0), 0)
    return np.concatenate([least[:1], most[:-1] + share * (least[1:] - most[:-1]), most[-1:]])


def _assign(values: Floats, counts: Floats, groups: int) -> Integers:
    """Each row's bin, from 0. Bins are cut at the quantiles, and closed on the right."""
    order = np.argsort(values)
    ordered, running = values[order], np.cumsum(counts[order])
    total = running[-1]
    if (counts == np.rint(counts)).all():
        groups = min(groups, int(total))
        # The last observation at or below R's default quantile.
        ranks = (total - 1) * np.arange(1, groups) // groups + 1
    else:
        ranks = total * (1 - _TIED) * np.arange(1, groups) / groups
    edges = ordered[np.searchsorted(running, ranks)] + _TIED * np.abs(ordered[[0, -1]]).max()
    bins = np.searchsorted(edges, values)
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]
