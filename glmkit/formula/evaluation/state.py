"""What an expression is evaluated against: a frame's columns, and what the fit learnt."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.data.columns import Column, as_numbers
from glmkit.data.dtypes import Schema, to_column
from glmkit.data.snapshot import Frame
from glmkit.errors import counted
from glmkit.formula.evaluation.caller_names import NOT_FOUND, Captured, Scope
from glmkit.formula.functions.aggregates import MemoryPopulation, Population, check_learnable
from glmkit.formula.parsing.syntax import Node


@dataclass
class LearntState:
    """What evaluating one expression at the fit found out.

    Attributes:
        captured: The caller's functions and constants, by name.
        constants: The values of the nodes that aren't columns, such as `x.mean()`.
        by_node: The frozen transforms, the levels behind `as.numeric()`, and the kind of column
            that each of the caller's functions gave.
        transforms: The `TransformState` of each of formulaic's stateful transforms.
        needs_all_rows: The functions whose result for one row depends on the others.
        levels: The levels of the inner factors whose order may matter.
        unfinished: The calls that only lead to another step, as `s.str.split()` does.
        fillers: The calls of the caller's functions that change nothing but gaps.
    """

    captured: dict[str, Captured] = field(default_factory=dict)
    constants: dict[Node, Captured] = field(default_factory=dict)
    by_node: dict[Node, Any] = field(default_factory=dict)
    transforms: dict[Node, Captured] = field(default_factory=dict)
    needs_all_rows: list[str] = field(default_factory=list)
    levels: dict[Node, tuple[Any, ...]] = field(default_factory=dict)
    unfinished: set[Node] = field(default_factory=set)
    fillers: set[Node] = field(default_factory=set)

    @staticmethod
    def after(earlier: LearntState | None) -> LearntState:
        """A fresh state, which keeps only the caller's objects that an earlier fit still has."""
        captured = earlier.captured if earlier else {}
        return LearntState({name: item for name, item in captured.items() if not item.is_lost})

    def capture(self, name: str, is_called: bool, scope: Scope | None) -> Captured | None:
        """The caller's object of this name, if any, which is kept from its first use on."""
        key = f"{name}()" if is_called else name  # The caller's c = 2 doesn't hide c().
        if scope and key not in self.captured:
            found = scope.find(name, is_called)
            if found is not NOT_FOUND:
                self.captured[key] = Captured(key, found)
        return self.captured.get(key)


@dataclass(eq=False)
class Environment:
    """A frame whose columns are converted once, and what expressions have learnt about them.

    Attributes:
        scope: The caller's names. None for new data, when nothing may be learnt.
        states: By its tree, what each expression learnt. Learning starts each one afresh, but
            for the caller's objects in it.
        schema: What each column was at the fit. New data is cast to it.
        columns: The columns that have been converted.
        counts: How often each row counts in learning, if not once each.
        warnings: Sentences for the user.
        refuses_unseen: Whether a level that the fit gave no number is an error, or missing.
    """

    frame: Frame
    scope: Scope | None
    states: dict[Node, LearntState] = field(default_factory=dict)
    schema: dict[str, Schema] = field(default_factory=dict)
    columns: dict[str, Column] = field(default_factory=dict)
    counts: Floats | None = None
    warnings: list[str] = field(default_factory=list)
    refuses_unseen: bool = True

    def read(self, name: str) -> Column:
        if (column := self.columns.get(name)) is None:
            column = to_column(self.frame.array(name), name)
            if name in self.schema:
                column = self.schema[name].cast(column, name)
            else:
                self.schema[name] = Schema.of(column)
            self.columns[name] = column
        return column

    # Data in partitions overrides the rest, as a frame is then only some of the rows.

    def begin(self, tree: Node) -> LearntState:
        """The state with which to evaluate an expression."""
        state = self.states.get(tree) or LearntState()
        if self.scope is not None:
            state = self.states[tree] = LearntState(dict(state.captured))
        return state

    def population(self, column: Column) -> Population:
        """The values to learn from, which are `column` on this frame."""
        population = MemoryPopulation(as_numbers(column), self.counts)
        check_learnable(len(population.values), bool(np.isinf(population.values).any()))
        return population

    def with_all_levels(self, node: Node, value: Any, state: LearntState, is_needed: bool) -> Any:
        """The value of `node`, with the levels of the whole data if they are needed."""
        if is_needed and self.scope is not None:
            state.levels[node] = value.levels
        elif is_needed and node in state.levels:
            return value.within(state.levels[node])
        return value

    def require_all_rows(self, name: str) -> None:
        """Told of each function whose result depends on more than one row."""

    def note_extrapolation(self, text: str, count: int) -> None:
        self.warnings.append(
            f"{text} is extrapolated past its boundary knots in {counted(count, 'row')}, where it "
            "is unreliable. ns() continues as a line."
        )
