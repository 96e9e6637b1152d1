"""What an expression is evaluated against: a frame's columns, and what the fit learnt."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.data.columns import Column, as_numbers
from glmkit.data.dtypes import Schema, to_column
from glmkit.data.snapshot import Frame
from glmkit.errors import counted
from glmkit.formula.evaluation.caller_names import Captured, Scope
from glmkit.formula.functions.aggregates import MemoryPopulation, Population, check_learnable
from glmkit.formula.parsing.syntax import Node


@dataclass
class Memory:
    """What evaluating one expression at the fit found out.

    Attributes:
        captured: The caller's functions and constants, by name.
        constants: The values of the nodes that aren't columns, such as `x.mean()`.
        states: The frozen transforms, the levels behind `as.numeric()`, and the kind of column
            that each of the caller's functions gave.
        needs_all_rows: The functions whose result for one row depends on the others.
        levels: For data in partitions, the levels of the inner factors whose order matters.
    """

    captured: dict[str, Captured] = field(default_factory=dict)
    constants: dict[Node, Captured] = field(default_factory=dict)
    states: dict[Node, Any] = field(default_factory=dict)
    needs_all_rows: list[str] = field(default_factory=list)
    levels: dict[Node, tuple[Any, ...]] = field(default_factory=dict)


class Context:
    """A frame whose columns are converted once, and cast to a fit's schema if there is one.

    Attributes:
        scope: The caller's names. None for new data, when nothing may be learnt.
        counts: How often each row counts in learning, if not once each.
        cautions: Sentences for warnings.
    """

    def __init__(
        self,
        frame: Frame,
        schema: dict[str, Schema],
        scope: Scope | None,
        columns: Mapping[str, Column] | None = None,
    ) -> None:
        self.frame, self.schema, self.scope = frame, schema, scope
        self.counts: Floats | None = None
        self.cautions: list[str] = []
        self._columns = dict(columns or {})

    def read(self, name: str) -> Column:
        if (column := self._columns.get(name)) is None:
            column = to_column(self.frame.array(name), name)
            if name in self.schema:
                column = self.schema[name].cast(column, name)
            else:
                self.schema[name] = Schema.of(column)
            self._columns[name] = column
        return column

    # Data in partitions overrides the rest, as a frame is then only some of the rows.

    def population(self, column: Column) -> Population:
        """The values to learn from, which are `column` on this frame."""
        population = MemoryPopulation(as_numbers(column), self.counts)
        check_learnable(len(population.values), bool(np.isinf(population.values).any()))
        return population

    def with_all_levels(self, node: Node, value: Any, memory: Memory, is_needed: bool) -> Any:
        """The value of `node`, with the levels of the whole data if they are needed."""
        if is_needed and memory.levels and node in memory.levels:
            return value.within(memory.levels[node])
        return value

    def require_all_rows(self, name: str) -> None:
        """Told of each function whose result depends on more than one row."""

    def note_extrapolation(self, text: str, count: int) -> None:
        self.cautions.append(
            f"{text} is extrapolated past its boundary knots in {counted(count, 'row')}, where it "
            "is unreliable. ns() continues as a line."
        )
