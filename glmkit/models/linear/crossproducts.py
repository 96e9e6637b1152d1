"""Least squares from X'X, X'y, y'y and n alone, by the square-root method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.data.columns import Numbers, as_numbers
from glmkit.data.dtypes import to_column
from glmkit.data.libraries import reader_for
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.centring import Centring
from glmkit.design.layout import Layout, Numeric, Term
from glmkit.design.storage import Storage
from glmkit.errors import (
    DataError,
    DataWarning,
    FitError,
    GlmkitWarning,
    check_choice,
    check_count,
    counted,
    listing,
    shorten,
)
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.prediction import COLUMNS, Request, predictor
from glmkit.models.common import Parts, dispersion_warnings
from glmkit.models.linear.fit import LinearFit, LinearSolution
from glmkit.solvers.least_squares import LeastSquares
from glmkit.solvers.textbook import square_root
from glmkit.solvers.triangle import EPSILON, Triangle
from glmkit.tables import Table

_FEW_DIGITS = 1e-6


def lm_from_crossproducts(
    xtx: Any,
    xty: Any,
    yty: float,
    n: int,
    *,
    names: Any = None,
    intercept: bool | None = None,
    constraints: Any = None,
) -> CrossProductFit:
    """Fit a linear model from its sums. Whatever needs no rows works as after `lm`.

    Args:
        xtx: X'X, symmetric and positive definite. A frame's column labels name the coefficients.
        xty: X'y. A Series is matched to a frame's labels.
        yty: y'y, not centred.
        n: The number of rows.
        names: The coefficients' names. By default Intercept, if there is one, then x1, x2, ...
        intercept: Whether the first column of X is all ones, which decides what R-squared and
            the overall test compare with. By default it is if `xtx[0, 0]` equals `n`, or if it
            is named Intercept.
        constraints: Equations that the coefficients must satisfy, as for `lm`.
    """
    check_choice("intercept", intercept, (None, True, False))
    gram, moment, squares = _read_sums(xtx, xty, yty)
    nobs, width = check_count("n", n), len(gram)
    if nobs < width:
        raise DataError(
            f"With n={nobs}, X'X can't have {width} independent columns. n is the number of rows."
        )
    if names is None and isinstance(xtx, pd.DataFrame) and xtx.columns.inferred_type == "string":
        names = xtx.columns
    labels = None if names is None else _read_names(names, width)
    if intercept is None:
        is_named = labels is not None and labels[0] == "Intercept"
        intercept = is_named or math.isclose(gram[0, 0], nobs, rel_tol=1e-12)
    if labels is None:
        labels = ("Intercept",) * intercept + tuple(f"x{j + 1}" for j in range(width - intercept))

    terms = [Term((Numeric(name, (name,), (slot,)),)) for slot, name in enumerate(labels)]
    layout = _NamedLayout((Term(()) if intercept else terms[0], *terms[1:]), labels)
    centring = Centring(({},) * width, np.arange(0), np.empty((width, 0)), None, 0.0)
    solved, cautions = _solve(gram, moment, squares, nobs, labels)
    coordinates = Coordinates(layout, centring, solved.triangle, nobs)
    solution = LinearSolution.of(solved, coordinates, nobs, constraints)
    warnings = (*cautions, *dispersion_warnings(solution.estimate.df, not solution.rss))
    parts = Parts(None, None, solution.estimate, {"n": nobs}, warnings)
    return CrossProductFit(parts, solution)._announced()


class CrossProductFit(LinearFit):
    """What `lm_from_crossproducts` returns."""

    @property
    def nobs(self) -> int:
        """The number of rows behind the sums."""
        return int(self._parts.options["n"])

    def predict(
        self,
        newdata: Any = None,
        *,
        interval: str | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        **others: Any,
    ) -> Any:
        """Predictions as after `lm`, at values of the columns of X, by name.

        Args:
            newdata: A frame or a dict with a column for each coefficient but the intercept.
            interval: "confidence" for the mean, or "prediction" for a new observation.
            level: The interval's level.
            simultaneous: Widen the intervals to a band that holds for all rows at once.
            **others: Refused, as sums have no link, weights, offset or levels.
        """
        for name in others:
            check_choice("option", name, ("interval", "level", "simultaneous"))
        request = Request(interval, level, simultaneous=simultaneous)
        layout = self._estimate.coordinates.layout
        (block, index), storage = _new_rows(newdata, layout), Storage(layout)
        compute = predictor(request, self._estimate, storage, self._model, self.sigma**2)
        values = compute(BlockMatrix(storage, block), block)
        if interval is None:
            return pd.Series(values, index, name="fit")
        notes = ["se is that of a new observation, not of its mean."] * (interval == "prediction")
        return Table(values, index, COLUMNS, title=request.title, notes=notes)

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Refused: there is no formula to change."""
        raise FitError(
            "This fit was made from cross-products, so it has no rows to fit again. Call "
            "lm_from_crossproducts() with other sums, or drop terms with its constraints=."
        )

    def _facts(self) -> list[tuple[str, str]]:
        has_intercept = self._estimate.coordinates.layout.has_intercept
        reading = "the first column taken as the" if has_intercept else "no column taken as an"
        return [("Source", f"cross-products, with {reading} intercept")]


@dataclass(frozen=True, eq=False)
class _NamedLayout(Layout):
    """A layout whose intercept may go by another name."""

    labels: tuple[str, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.labels


def _new_rows(newdata: Any, layout: Layout) -> tuple[Block, pd.Index]:
    if newdata is None:
        raise FitError("This fit was made from cross-products, so it has no rows. Pass newdata.")
    reader, first = reader_for(newdata), int(layout.has_intercept)
    labels, columns = [*map(str, reader.labels)], [np.ones(len(reader.index))] * first
    for name in layout.names[first:]:
        if labels.count(name) != 1:
            raise DataError(
                f"newdata needs one column {name!r}. Give each of {listing(layout.names[first:])}."
            )
        column = to_column(reader.read(labels.index(name)), name)
        if not isinstance(column, Numbers) or np.isinf(as_numbers(column)).any():
            raise DataError(f"Column {name!r} must hold finite numbers, as the sums' column did.")
        columns.append(as_numbers(column))
    return Block(len(reader.index), tuple(columns), (), np.empty(0)), reader.index


def _read_sums(xtx: Any, xty: Any, yty: Any) -> tuple[Floats, Floats, float]:
    gram, moment, squares = _finite("xtx", xtx), _finite("xty", xty), _finite("yty", yty)
    if gram.ndim != 2 or gram.shape[0] != gram.shape[1] or not gram.size:
        raise DataError(f"xtx must be a square matrix, but its shape is {gram.shape}.")
    if moment.size != len(gram) or moment.squeeze().ndim > 1:
        raise DataError(
            f"xty must have {counted(len(gram), 'value')}, one for each column of xtx, but its "
            f"shape is {moment.shape}."
        )
    if squares.size != 1 or squares.item() < 0:
        raise DataError(f"yty must be one number of at least 0, not {shorten(repr(yty))}.")
    moment = moment.ravel()
    is_labelled = isinstance(xty, pd.Series | pd.DataFrame) and xty.index.inferred_type == "string"
    if is_labelled and isinstance(xtx, pd.DataFrame) and xtx.columns.inferred_type == "string":
        if not xty.index.is_unique or set(xty.index) != set(xtx.columns):
            raise DataError(
                f"xty is labelled {listing(xty.index)}, but xtx {listing(xtx.columns)}. "
                "Give both the same labels."
            )
        moment = moment[xty.index.get_indexer(xtx.columns)]
    lengths = np.sqrt(np.abs(gram.diagonal()))
    if (uneven := np.abs(gram - gram.T) > 1e-10 * np.outer(lengths, lengths)).any():
        i, j = np.argwhere(uneven)[0]
        raise DataError(
            f"xtx must be symmetric, but entry [{i}, {j}] is {gram[i, j]:.12g} and entry "
            f"[{j}, {i}] is {gram[j, i]:.12g}. Give both triangles, and check for a typing slip."
        )
    return (gram + gram.T) / 2, moment, float(squares.item())


def _finite(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if not np.isfinite(values).all():
        raise DataError(f"{name} must hold finite numbers only, not {shorten(repr(given))}.")
    return values


def _read_names(names: Any, width: int) -> tuple[str, ...]:
    labels = tuple(map(str, names)) if np.iterable(names) and not isinstance(names, str) else ()
    if len(labels) != width or len(set(labels)) != width:
        raise DataError(
            f"names must list {counted(width, 'different name')}, one for each column of xtx, "
            f"not {shorten(repr(names))}."
        )
    return labels


def _solve(
    gram: Floats, moment: Floats, squares: float, nobs: int, names: tuple[str, ...]
) -> tuple[LeastSquares, list[GlmkitWarning]]:
    try:
        coef, upper, effects = square_root(gram, moment)
    except FitError:
        raise DataError(
            f"xtx is not positive definite: the square-root method stops at column "
            f"{names[_first_failure(gram)]!r}. Either an entry is wrong, or that column is a "
            "combination of earlier ones and must be left out."
        ) from None
    width, norms = len(gram), np.sqrt(gram.diagonal())
    triangle = Triangle(np.arange(width), upper, np.empty((width, 0)), norms)
    explained = float(effects @ effects)
    rss, rounding = squares - explained, EPSILON * (math.sqrt(squares) + norms @ np.abs(coef)) ** 2
    if rss < -8 * rounding:
        raise DataError(
            f"These sums imply a negative residual sum of squares: yty is {squares:.10g}, but the "
            f"fit explains {explained:.10g}. They must come from the same rows, all centred or "
            "none, and keep enough digits."
        )
    doubt = max(EPSILON * triangle.inflation, rounding / rss if rss > 2 * rounding else 0)
    lost = DataWarning(
        f"Rounding in the sums leaves only about {counted(max(-math.log10(doubt), 0), 'digit')} "
        "of the results: the columns are nearly dependent, or the fit nearly exact. Centre the "
        "variables before summing, or fit the rows with lm()."
    )
    rss = rss if rss > 2 * rounding else 0.0
    solved = LeastSquares(triangle, coef, np.zeros(width), effects, rss, nobs)
    return solved, [lost] if doubt > _FEW_DIGITS else []


def _first_failure(gram: Floats) -> int:
    """The first column with which the leading block can't be factored."""
    good, bad = 0, len(gram)
    while bad - good > 1:
        size = (good + bad) // 2
        try:
            square_root(gram[:size, :size], np.zeros(size))
            good = size
        except FitError:
            bad = size
    return bad - 1
