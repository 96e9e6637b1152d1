"""The same model with its rows counted differently, which is what a fold or a resample is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit.analysis.resampling.resample import Resample
from glmkit.arrays import Flags, Floats, Integers
from glmkit.design.rows import MemoryRows
from glmkit.errors import (
    ConvergenceWarning,
    DataError,
    GlmkitError,
    SeparationWarning,
    listing,
    shorten,
)
from glmkit.formula import ModelData
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.model_data import cluster_codes, data_in_memory
from glmkit.formula.request import Given, Request, given_numbers, numbers_for
from glmkit.inference.contract import Fitted, need

_BATCH_CELLS = 30_000  # So many counts, and the arrays made from them, stay in the cache.


class Groups(NamedTuple):
    """Each row's group as a code, the groups' labels, and what to call them."""

    codes: Integers
    labels: pd.Index
    name: str


class Refits:
    """A fit's rows in memory, and refits in which each row has any number of copies.

    Attributes:
        data: It includes any rows that the estimator left out for their response.
        copies: How many times each row counts in the fit itself.
    """

    def __init__(self, fitted: Fitted[Any], caller: str, on_dask: str) -> None:
        self.fitted, self.sample = fitted, need(fitted.sample)
        self.data = self.sample.data.unfiltered or self.sample.data
        if not isinstance(self.data.rows, MemoryRows):
            raise DataError(
                f"{caller}() fits the model many times, so it needs the rows in memory, and these "
                f"are in a Dask frame. Fit data.compute() or a sample of it, or {on_dask}."
            )
        self.block, self.index = self.data.rows.whole(caller), self.data.rows.index
        self.copies = np.ones(self.block.size) if self.block.freq is None else self.block.freq
        positions = self.data.positions
        self.positions = np.arange(self.block.size) if positions is None else positions

    def groups(self, what: str, spec: Any) -> Groups:
        """Read an argument that gives each row a label."""
        try:
            values = self.data.column(spec)
            codes, labels = cluster_codes(values)
        except DataError as error:
            raise DataError(str(error).replace("The column", what)) from None
        if (codes < 0).any():
            raise DataError(
                f"{what} is missing in some rows of the fit, such as "
                f"{listing(self.index[codes < 0][:3])}. Fill those in, or refit without them."
            )
        if len(labels) < 2:
            raise DataError(f"{what} is {listing(labels)} in every row. Give at least two labels.")
        name = "the labels given" if values.name is None else str(values.name)
        return Groups(codes.astype(np.intp), pd.Index(labels, tupleize_cols=False), name)

    def ways(self, cluster: Any) -> list[Any]:
        """The ways of clustering in an argument. A short list holds several."""
        if isinstance(cluster, list | tuple) and len(cluster) < self.fitted.data.rows.count:
            return list(cluster)
        return [] if cluster is None else [cluster]

    def on_all_rows(self, values: Any, others: Any = 0) -> Any:
        """Values of the rows used, spread over all the data's rows."""
        spread = np.full(self.data.request.frame.size, others, dtype=values.dtype)
        spread[self.positions] = values
        return spread

    def in_lost_levels(self, copies: Floats) -> tuple[Flags, list[str]]:
        """The rows in a level of which there are no copies, and those levels as text."""
        factors = [it for it in self.data.recipe.variables.values() if it.levels is not None]
        rows, names = np.zeros(self.block.size, dtype=bool), []
        for factor, codes in zip(factors, self.block.codes, strict=True):
            rows |= (lost := np.bincount(codes, copies)[codes] == 0)
            levels = factor.levels or ()
            names += [shorten(f"{factor.name} = {levels[it]}") for it in np.unique(codes[lost])]
        return rows, names

    def relearnt(self, copies: Floats) -> ModelData:
        """The model's data as if it had only these copies: transforms and levels are learnt anew.

        The other rows stay in the frame, so lags and arguments given by position still line up.
        """
        freq = self.on_all_rows(np.zeros(len(copies)), self._freq())
        np.add.at(freq, self.positions, copies)  # A resample has some rows more than once.
        data = data_in_memory(self._request(freq), self.data.recipe.states)
        assert isinstance(data.rows, MemoryRows)
        if self.block.freq is None and freq[self.positions].max() <= 1:
            data = replace(data, rows=replace(data.rows, block=replace(data.rows.block, freq=None)))
        return data

    def resampled(self, copies: Floats, drawn: Groups | None) -> Resample:
        """These copies of the fit's own columns, so that each coefficient keeps its meaning."""
        times, rest = np.divmod(copies, self.copies)
        if not rest.any():  # Written out, so that fit.residuals().std() and such hold.
            rows = np.repeat(np.arange(self.block.size), times.astype(np.intp))
            block = self.block.take(rows)
        else:
            block = self.block.counted(copies)
            rows = np.flatnonzero(copies)
        own = {field.name: getattr(self.data, field.name) for field in fields(self.data)}
        return replace(
            Resample(**own),
            drawn=None if drawn is None else self.on_all_rows(drawn.codes),
            rows=MemoryRows(block, self.index[rows]),
            nobs=round(copies.sum()),
            positions=self.positions[rows],
            request=self._request(self.on_all_rows(copies)),
        )

    def fit(self, data: ModelData, start: Floats | None = None, **options: Any) -> Fitted[Any]:
        """Fit, from the coefficients `start` if the estimator takes one. Warnings are kept."""
        options = {**self.sample.options, **options}
        if start is not None and self.sample.resampling.takes_start:
            names = self.fitted.estimate.coordinates.names
            warm = dict(zip(names, np.nan_to_num(start).tolist(), strict=True))
            try:
                return self.sample.estimator(data, **{**options, "start": warm})
            except GlmkitError:
                pass  # The start may be at fault, as when it names a level that these rows lack.
        return self.sample.estimator(data, **options)

    def solved(self, draws: Iterable[Floats]) -> Iterator[tuple[Floats, Floats | None]]:
        """Each set of copies with its working coefficients, or None if those need a full fit."""
        make, draws = self.sample.resampling.solver, iter(draws)
        solve = make(self.fitted) if make else None
        while batch := list(islice(draws, 1 + _BATCH_CELLS // self.block.size)):
            if solve is None:
                yield from ((copies, None) for copies in batch)
                continue
            for copies, coef in zip(batch, solve(np.array(batch)), strict=True):
                yield copies, coef if np.isfinite(coef).all() else None

    def _request(self, freq: Floats) -> Request:
        request = self.data.request
        return replace(request, arguments=request.arguments | {"freq": Given(freq)}, only=None)

    def _freq(self) -> Any:
        """`freq` on all the data's rows. Those that the fit left out still teach transforms."""
        frame, argument = self.data.request.frame, self.data.request.arguments.get("freq")
        if argument is None:
            return 1.0
        if isinstance(argument, Given):
            return given_numbers("freq", argument, frame.index)[0]
        return numbers_for("freq", evaluate(argument, self.data.recipe.environment(frame)).column)


def deal(copies: Floats, count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Share out the rows' copies at random among `count` equal parts, and give each in turn."""
    if (copies == 1).all():
        parts = rng.permutation(len(copies)) % count
        yield from ((parts == part).astype(float) for part in range(count))
        return
    left = copies.astype(np.int64)
    for remaining in range(count, 0, -1):
        if (total := int(left.sum())) < 10**9:  # NumPy's limit. Beyond it, nearly equal will do.
            part = rng.multivariate_hypergeometric(left, -(-total // remaining))
        else:
            part = rng.binomial(left, 1 / remaining)
        left = left - part
        yield part.astype(float)


def trouble_in(fitted: Fitted[Any]) -> str | None:
    """Why a fit's coefficients aren't an optimum, if they aren't."""
    kinds = {type(warning) for warning in fitted.report.warnings}
    if SeparationWarning in kinds:
        return "separation"
    return "no convergence" if ConvergenceWarning in kinds else None


def is_lagged(data: ModelData) -> bool:
    recipe = data.recipe
    return any(map(recipe.reads_other_rows, [recipe.parsed.response, *recipe.expressions]))
