"""Clustered covariances, by one column or several, and the degrees of freedom of their tests."""

from __future__ import annotations

import copy
import itertools
import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit.arrays import Floats
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.rows import Rows
from glmkit.errors import DataError, DataWarning, FitError, GlmkitError, GlmkitWarning, counted
from glmkit.inference import cr2, sandwich
from glmkit.inference.contract import Fitted, Sandwich, need
from glmkit.inference.estimate import Estimate
from glmkit.inference.tests import Tests
from glmkit.inference.wide import WideBread
from glmkit.solvers.triangle import solve_upper, upper_factor

_FEW = 50


class Clusters(NamedTuple):
    """A fit's rows, each with its cluster."""

    rows: Rows
    size: int
    name: str


def clustered(
    fitted: Fitted[Any], own: Tests, kind: str | None, cluster: Any, df: Any
) -> tuple[Estimate, Sandwich]:
    """The estimate with a clustered covariance. `df` is None, "residual" or a number."""
    specs = _columns(cluster, fitted.data.column_names)
    ways = [Clusters(*fitted.data.clustered(spec)) for spec in specs]
    fewest = min(ways, key=lambda way: way.size)
    if fewest.size < 2:
        raise DataError(
            f"All rows are in one cluster of {fewest.name}. Clustered errors need many."
        )
    if kind not in ("HC0", "HC1", "CR2"):
        kind = "HC1" if own.is_least_squares else "HC0"
    estimate = replace(own.estimate, df=fewest.size - 1)
    if kind == "CR2":
        estimate = _bias_reduced(fitted, estimate, ways)
    else:
        root = _root(fitted, specs, ways)
        if kind == "HC1":
            df_resid = fitted.df_resid
            if absorbed := fitted.absorbed:  # As in fixest, effects within a cluster cost nothing.
                df_resid += absorbed.rank - absorbed.rank_across([way[:2] for way in ways])
            root = root * math.sqrt((fitted.nobs - 1) / df_resid)
        estimate = replace(estimate, root=root)

    notes = []
    if df is None:
        source = "Satterthwaite's df" if kind == "CR2" else f"{fewest.size - 1:,} df"
        notes.append(f"Clustered tests use {source}.")
    if kind != "CR2" and fewest.size < _FEW and fitted.glm:
        notes.append(
            f"With only {fewest.size} clusters they may reject too often: with_vcov('CR2', "
            "cluster=...) by one column is safer."
            if notes
            else f"With only {fewest.size} clusters, with_vcov('CR2', cluster=...) is safer."
        )
    sizes = " and ".join(f"{way.size:,}" for way in ways)
    label = f"clustered by {' and '.join(way.name for way in ways)} ({sizes} clusters, {kind})"
    rank = estimate.rank
    few = DataWarning(
        f"There are only {fewest.size} clusters for {counted(rank, 'coefficient')}, so the "
        f"clustered errors are too small, and no test of more than {fewest.size - 1} df exists."
    )
    for way in ways:
        if (term := _cluster_effects(fitted, way)) is not None and rank > way.size:
            # A dummy for each cluster is routine, and spoils only the dummies' own errors.
            rank, label = rank - (way.size - 1), f"{label}; not valid for {term} or an intercept"
    # A copy, so that a later edit to the caller's array can't reach update().
    arguments = {"type": kind, "cluster": copy.deepcopy(cluster)}
    warnings: list[GlmkitWarning] = [few] if fewest.size <= rank else []
    if not fitted.absorbed:  # Or the fit has warned already.
        name = ways[0].name
        warnings += fitted.recipe.shifts_across(
            name if name in fitted.data.column_names else "group"
        )
    return estimate, Sandwich(label, arguments, own, warnings, (" ".join(notes),) if notes else ())


def _columns(cluster: Any, names: tuple[str, ...]) -> list[Any]:
    """One entry for each way of clustering. A list may also be a label for each row."""
    if isinstance(cluster, pd.DataFrame) and len(cluster.columns):
        return [column for _, column in cluster.items()]
    if isinstance(cluster, str) and cluster not in names:
        parts = [part.strip() for part in re.split("[+,]", cluster.removeprefix("~"))]
        if set(parts) <= set(names):
            raise DataError(f"cluster takes columns, not a formula. Write cluster={parts}.")
    if not isinstance(cluster, list | tuple) or not cluster:
        return [cluster]
    texts = [one for one in cluster if isinstance(one, str)]
    are_columns = all(isinstance(one, str) or np.ndim(one) == 1 for one in cluster)
    if not are_columns or any(isinstance(one, tuple) for one in cluster):
        return [cluster]
    if len(set(texts)) < len(texts):
        return texts[:1] if len(cluster) == 2 and texts[0] in names else [cluster]
    return list(cluster) if len(cluster) <= 3 or set(texts) <= set(names) else [cluster]


def _root(fitted: Fitted[Any], specs: list[Any], ways: list[Clusters]) -> Floats:
    """Cameron, Gelbach and Miller's: add each way's meat, and take off what they count twice."""
    scores, design = need(fitted.scores), fitted.design
    bread = scores.bread(design)
    wide = WideBread.of(design.storage, bread)
    sums: dict[int, Floats] = {}
    for size in range(1, len(ways) + 1):
        for chosen in itertools.combinations(range(len(ways)), size):
            rows, count, _ = ways[chosen[0]]
            if size > 1:
                crossed = fitted.data.crossed([specs[place] for place in chosen])
                rows, count, _ = fitted.data.clustered(crossed)
            if wide:
                totals = scores.cluster_totals(design.on(rows), count)
                part = wide.cluster_meat(totals)
            else:
                part = scores.cluster_meat(design.on(rows), bread, count)
            part *= count / (count - 1)
            if (total := sums.setdefault(size % 2, part)) is not part:
                total += part
    meat, overlap = sums[1], sums.get(0)
    if overlap is not None and _is_indefinite(np.subtract(meat, overlap, out=meat)):
        report = fitted.with_nuisance.estimate.coordinates.report
        if wide:
            bread, meat = wide.positive_span(meat, overlap, totals, report) or (wide.matrix(), meat)
        return bread @ _positive_root(report(bread), meat)
    ceiling = scores.ceiling
    return wide.root(meat, ceiling) if wide else sandwich.root_of(bread, meat, ceiling)


def _is_indefinite(meat: Floats) -> bool:
    if not (meat.any() and np.isfinite(meat).all()):
        return False
    rounding = 1e-12 * max(meat.max(), -meat.min())
    if meat.diagonal().min() < -rounding:
        return True
    return bool(linalg.lapack.dpotrf(meat + rounding * np.eye(len(meat)), overwrite_a=True)[1])


def _positive_root(bread: Floats, meat: Floats) -> Floats:
    """The meat's root once bread meat bread' has lost its negative eigenvalues, as in sandwich.

    The coefficients' units may differ by any factor. So the matrix is turned to have its entries
    fall along the diagonal, and then Jacobi's method keeps the small eigenvalues' digits too. It is
    far slower than the usual one, which is taken if its eigenvalues give the meat back.
    """
    order = np.argsort(-np.linalg.norm(bread, axis=0))
    upper = upper_factor(bread[:, order])
    upper /= abs(upper[0, 0])
    if np.abs(upper.diagonal()).min() > 1e-7:
        ordered = meat[np.ix_(order, order)]
        values, vectors = linalg.eigh(upper @ ordered @ upper.T, driver="evd")
        root = solve_upper(upper, vectors * np.sqrt(np.abs(values)))
        probe = np.random.default_rng(0).normal(size=len(meat))
        gap = root @ (np.sign(values) * (probe @ root)) - ordered @ probe
        if np.abs(gap).max() <= 1e-6 * np.linalg.norm(meat):
            return root[np.argsort(order)][:, values > 0]
    largest_first = np.argsort(-np.abs(bread).max(axis=1))
    upper, order = linalg.qr(bread[largest_first], mode="r", pivoting=True)
    upper = upper[: len(meat)] / abs(upper[0, 0])
    turned = upper @ meat[np.ix_(order, order)] @ upper.T
    values, left, right, *_, failed = linalg.lapack.dgejsv(turned, joba=2, jobr=0)
    if failed:
        raise FitError("The covariance's eigenvalues did not converge. Rescale the columns.")
    # The two singular vectors of a negative eigenvalue cancel.
    vectors = (left + right) / 2
    values[np.linalg.norm(vectors, axis=0) < 1e-7] = 0
    root = solve_upper(upper, vectors[:, values > 0] * np.sqrt(values[values > 0]))
    return root[np.argsort(order)]


def _bias_reduced(fitted: Fitted[Any], estimate: Estimate, ways: list[Clusters]) -> Estimate:
    if len(ways) > 1:
        raise GlmkitError("CR2 takes one cluster column. With several, use type='HC1'.")
    if not fitted.glm:
        raise FitError("CR2 is for lm() and glm(). Leave the type out for the usual correction.")
    residuals, bread, (rows, count, _) = need(fitted.residuals), fitted.glm.root, ways[0]
    if not bread.size:  # Only absorbed effects.
        return estimate
    block = rows.whole("CR2")
    assert block.groups is not None
    cr2.check_size(count, bread.shape[1], bread.shape[1])
    x, predictor = BlockMatrix(fitted.design.storage, block), fitted.predictor
    _, score, information = residuals.contributions(x, block)
    # A row's copies share its cluster, so they act as one row that is sqrt(freq) times as long.
    copies = 1 if block.freq is None else np.sqrt(block.freq)
    spread = np.sqrt(np.maximum(information, 1e-300))
    basis = predictor.gradient_times(x, block, bread)
    if fitted.absorbed:
        is_unweighted = fitted.is_least_squares and block.weights is None
        basis = np.hstack([basis, fitted.absorbed.basis(block, is_unweighted)])
        cr2.check_size(count, basis.shape[1], bread.shape[1])
    whitened = cr2.WhitenedRows(
        basis * (spread * copies)[:, None],
        score / spread * copies,
        np.maximum(predictor.model.family.variance(predictor.mean(x, block)), 1e-30)
        / block.prior(),
        block.groups,
    )
    totals, rule = cr2.bias_reduced(whitened, count, bread, is_homoskedastic=bool(fitted.squares))
    root = sandwich.root_of(bread, totals.T @ totals, need(fitted.scores).ceiling)
    return replace(estimate, root=root, df_rule=rule)


def _cluster_effects(fitted: Fitted[Any], way: Clusters) -> str | None:
    """The name of the term, if any, that gives each cluster its own level."""
    for term in fitted.estimate.coordinates.terms:
        variable = fitted.recipe.variables.get(term.name)
        if variable and variable.columns == (way.name,) and len(variable.levels or ()) == way.size:
            return term.name
    return None
