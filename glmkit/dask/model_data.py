"""A model's data in a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit.arrays import Flags
from glmkit.dask.blocks import BlockReader, ClusterReader, FilteredReader, PairReader, Template
from glmkit.dask.learn import learn
from glmkit.dask.partitions import Partitions, Source, lazily, no_rows_of
from glmkit.dask.rows import DaskRows
from glmkit.data.libraries import is_lazy
from glmkit.data.missing import RowExamples
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.design.design import Design
from glmkit.design.rows import Rows
from glmkit.errors import DataError
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.model_data import (
    OTHER_ROWS,
    ModelData,
    PerRow,
    check_clusters,
    cluster_codes,
    common_fields,
)
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Node
from glmkit.formula.request import Given, Request, read_column


class _Clusters(NamedTuple):
    """The clusters' labels, the rows that lack one, and each partition's number of rows."""

    labels: Any
    missing: RowExamples
    sizes: dict[int, int]

    def merge(self, later: _Clusters) -> _Clusters:
        labels = pd.unique(np.concatenate([self.labels, later.labels]))
        return _Clusters(labels, self.missing + later.missing, self.sizes | later.sizes)


@dataclass(frozen=True, eq=False)
class PartitionedData(ModelData):
    """Its request's frame has no rows, and what has a value for each row is lazy.

    Attributes:
        origin: The user's frame.
        read: Makes the block of any partition of `rows`.
    """

    rows: DaskRows
    origin: Source
    read: BlockReader
    _samples: dict[int, pd.DataFrame] = field(default_factory=dict, init=False)

    def column(self, spec: Any) -> Any:
        (partitions, label, name), read = self._with_column("The column", spec), self.read
        frame = partitions.frame
        return lazily(frame, read.rows_used, no_rows_of(frame))[label].rename(name)

    def thinned_column(self, spec: Any, count: int) -> pd.Series:
        partitions, label, name = self._with_column("The column", spec)
        if label not in self._samples.get(count, ()):
            sample = self.rows.thinned(count).whole("A plot")
            positions = self.rows.thinned_positions(count)
            self._samples[count] = self._rows_on(partitions).data_at(positions, sample)
        return self._samples[count][label].rename(name)

    def where(self, keep: Callable[[Block], Flags]) -> ModelData:
        read = FilteredReader(self.read.template, self.read.recipe, keep)

        def count(partition: pd.DataFrame, number: int) -> dict[int, tuple[int, float]]:
            block = read(partition)[0] if len(partition) else None
            return {number: (block.size, block.total(np.ones(block.size)))} if block else {}

        counts = self.rows.partitions.reduce(count, dict.__or__)
        sizes = {number: size for number, (size, _) in counts.items() if size}
        nobs = round(sum([total for _, total in counts.values()]))
        rows = replace(self.rows, read=read, sizes=sizes)
        return replace(self, rows=rows, read=read, nobs=nobs, unfiltered=self, response_totals=None)

    def clustered(self, spec: Any) -> tuple[Rows, int, str]:
        (partitions, label, name), read = self._with_column("cluster", spec), self.read

        def find(partition: pd.DataFrame, number: int) -> _Clusters | None:
            values = read.rows_used(partition)[label]
            if not len(values):
                return None
            codes, labels = cluster_codes(values)
            return _Clusters(labels, RowExamples.of(codes < 0, values.index), {number: len(values)})

        labels, missing, sizes = partitions.reduce(find, _Clusters.merge)
        rows = DaskRows(partitions, ClusterReader(read, label, labels), sizes, self.rows.width + 1)
        return rows, len(labels), check_clusters(name, missing)

    def numbered(self) -> Rows:
        rows, read = self.rows, self.read

        def count(partition: pd.DataFrame, number: int) -> dict[int, int]:
            block = read(partition)[0]
            return {number: round(block.total(np.ones(block.size)))}

        copies = rows.sizes
        if self.nobs != rows.count:
            copies = rows.partitions.reduce(count, dict.__or__, {it: it for it in rows.sizes})
        starts = np.cumsum([0, *(copies[number] for number in rows.sizes)]).tolist()
        return replace(rows, starts=dict(zip(rows.sizes, starts, strict=False)))

    def crossed(self, specs: list[Any]) -> Any:
        source, labels = self.rows.partitions.source, list[str]()
        for spec in specs:
            partitions, label, _ = self._with_column("cluster", spec)
            labels.append(f"cluster-{len(labels)}")
            source = Source(source.frame.assign(**{labels[-1]: partitions.source.frame[label]}))
        # A hash needs no list of the labels, and at 64 bits a collision is too rare to matter.
        return source.frame[labels].map_partitions(
            pd.util.hash_pandas_object, index=False, meta=(None, "uint64")
        )

    def augmented(self, design: Design, compute: PerRow, names: list[str]) -> Any:
        labels = tuple(self.origin.frame.columns)
        rows = replace(self.rows, partitions=self._widened(labels), shown=labels)
        return design.on(rows).per_row(compute, names)

    def paired(self, other: ModelData, join: Callable[[Block, Block], Block]) -> Rows | None:
        if not isinstance(other, PartitionedData) or not self._comes_from(other.origin.frame):
            return None
        own, theirs = self.rows.partitions.source.frame, other.rows.partitions
        added = {str(k): theirs.source.frame[k] for k in theirs.labels if k not in own.columns}
        source = Source(own.assign(**added)) if added else None
        rows = self._rows_on(self._widened(theirs.labels, source))
        read = PairReader(self.read, other.read, join)
        return replace(rows, read=read, width=rows.width + other.rows.width)

    def _comes_from(self, data: Any) -> bool:
        return is_lazy(data) and _token(data) == _token(self.origin.frame)

    def on_same_rows(self, request: Request, data: Any) -> ModelData:
        if not self._comes_from(data):
            raise DataError(OTHER_ROWS)
        only = self.read.template.only or self.read
        return _learnt(request, self.origin, self.rows.partitions.source, only, self.recipe.states)

    def _widened(self, labels: Any, source: Source | None = None) -> Partitions:
        own = self.rows.partitions
        if set(labels) <= set(own.labels):
            return own
        return Partitions(source or own.source, [*own.labels, *labels])

    def _with_column(self, what: str, spec: Any) -> tuple[Partitions, Hashable, Hashable]:
        """The partitions with one more column, its label there, and its name for the user."""
        frame = Frame.of(no_rows_of(self.origin.frame))
        argument = read_column(what, spec, frame)
        if isinstance(argument, str):
            return self._widened([frame.label(argument)]), frame.label(argument), argument
        source, label = _attached(self.rows.partitions.source, what, argument)
        return self._widened([label], source), label, spec.name

    def _rows_on(self, partitions: Partitions) -> DaskRows:
        """The same rows, with more columns at hand."""
        sizes, read = self.rows.sizes, self.read
        if len(partitions) != len(self.rows.partitions):  # Dask joins partitions of few columns.

            def count(partition: pd.DataFrame, number: int) -> dict[int, int]:
                size = len(read.rows_used(partition))
                return {number: size} if size else {}

            sizes = partitions.reduce(count, dict.__or__)
        return replace(self.rows, partitions=partitions, sizes=sizes)


def partitioned_data(request: Request, data: Any, inherited: dict[Node, LearntState]) -> ModelData:
    origin = Source(data.copy())  # Assigning a column changes a Dask frame in place.
    return _learnt(request, origin, origin, None, inherited)


def _learnt(
    request: Request,
    origin: Source,
    source: Source,
    only: BlockReader | None,
    inherited: dict[Node, LearntState],
) -> PartitionedData:
    source, attached = with_arguments(source, request.arguments)
    arguments = {
        k: Given(np.empty(0)) if k in attached else a for k, a in request.arguments.items()
    }
    template = Template(replace(request, arguments=arguments), attached, only)
    partitions = Partitions(source, template.labels)
    recipe, summary, warnings, scanned = learn(request, template, partitions, inherited)
    read = BlockReader(template, recipe)
    width = recipe.n_numbers + recipe.n_codes
    rows = DaskRows(partitions, read, summary.sizes, width + 2 + len(arguments))
    rows.keep_first_sample(scanned)
    totals = summary.response_totals
    return PartitionedData(
        recipe=recipe,
        rows=rows,
        response_totals=totals.coded(recipe.response) if totals else None,
        nobs=summary.nobs,
        positions=None,
        origin=origin,
        read=read,
        **common_fields(request, summary.row_counts, summary.notes, warnings),
    )


def with_arguments(
    source: Source, arguments: dict[str, Expression | Given]
) -> tuple[Source, dict[str, Hashable]]:
    """The data with a column for each argument that is a Series, and those columns' labels."""
    attached = {}
    for what, argument in arguments.items():
        if isinstance(argument, Given) and argument.values.ndim:
            source, attached[what] = _attached(source, what, argument)
    return source, attached


def _attached(source: Source, what: str, given: Given) -> tuple[Source, Hashable]:
    if given.lazy is None:
        raise DataError(
            f"{what} is in memory, and can't be matched to the partitions of a Dask frame. Give "
            "a column's name, or a Dask Series made from the same frame."
        )
    series = given.lazy.get()
    label = f"{what}-{_token(series)}"
    return Source(source.frame.assign(**{label: series})), label


def _token(collection: Any) -> str:
    from dask.base import tokenize

    return tokenize(collection)
