"""Slopes and changes of level, averaged over a fit's rows, with their gradients."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmkit.analysis.effects.posterior import (
    is_curved,
    total_by_draw,
)
from glmkit.analysis.effects.shifts import level_means
from glmkit.analysis.effects.slopes import Along, is_step, slopes, spread_of
from glmkit.analysis.effects.variables import (
    Variables,
    is_defined,
    without_rounding,
)
from glmkit.arrays import Floats
from glmkit.data.columns import Column, Matrix, label, take
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.layout import Coded, Layout, Numeric, Term
from glmkit.design.rows import MemoryRows
from glmkit.design.storage import Storage
from glmkit.formula.parsing.expressions import Expression
from glmkit.inference.contract import Fitted, need

_Effect = tuple[str, Floats]  # A label; then the value, followed by its gradient.
_OFFSET = "the offset"
_STEP = 3e-5  # Of a column's standard deviation.


def _change(base: Floats, mean: Floats) -> Floats:
    change = mean - base
    change[1:] = without_rounding(change[1:], np.abs(base[1:]))
    return change


class Averages:
    """Averages over a fit's rows, each with its gradient in the working coefficients."""

    def __init__(self, fitted: Fitted[Any], variables: Variables, weighted: bool) -> None:
        self._variables, self._design, self._fitted = variables, fitted.design, fitted
        self._coef, block = fitted.estimate.working, variables.block
        self._block = block if weighted else replace(block, weights=None)
        self._total = block.size if self._block.mass is None else float(self._block.mass.sum())
        draws = need(fitted.posterior).deviations.shape[1] if is_curved(fitted) else 0
        levels = fitted.absorbed.n_levels if fitted.absorbed else 0
        self._offsets = variables.offsets
        # A predictor's own error, if it has one, comes last in each result.
        self._no_error = np.zeros(int(fitted.predictor.has_own_error))
        self._undefined = np.full(
            1 + len(self._coef) + draws + levels + len(self._no_error), np.nan
        )
        self._references: dict[str, str] = {}
        self._steps: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        against = ", ".join(f"{name} = {level}" for name, level in self._references.items())
        notes = [f"Levels are compared with {against}."] if against else []
        return [*notes, *self._steps.values()]

    def effects(self, name: str) -> Iterator[_Effect]:
        variables = self._variables
        readers = variables.readers[name]
        for variable in readers:
            variables.check_rowwise(variables.expressions[variable])
        column, moves = variables.column(name), {name: Along(name)}
        if isinstance(column, Matrix):
            moves = {text: Along(name, place) for place, text in enumerate(column.names(name))}
        elif levels := variables.levels(name):
            yield from self._level_effects(name, *levels)
            return
        steps = numeric = [variable for variable in readers if not variables.is_factor(variable)]
        for text, along in moves.items():
            if smooth := self._rates(numeric, along):
                shifts = [slopes(variables, e, along) for e in self._offsets if name in e.columns]
                yield text, self._slope(smooth, shifts, spread_of(variables, along))
            steps = [variable for variable in steps if variable not in smooth]
        for variable in steps:
            yield variable, self._step_effect(variable)
        # Bins such as I(x > 3) have no slope, so their steps get rows of their own.
        for variable in filter(variables.is_factor, readers):
            labels = variables.recipe.variables[variable].levels or ()
            blocks = [
                variables.substituted(self._block, {variable: np.array([code])})
                for code in range(len(labels))
            ]
            means = [*map(self._mean, blocks)]
            yield from self._contrasts(variable, labels, means, self._reference_code(variable))

    def _rates(self, numeric: list[str], along: Along) -> dict[str, Floats]:
        """The slopes of those of these variables that don't change only by jumps."""
        variables, whole = self._variables, self._variables.whole
        rates = {v: slopes(variables, variables.expressions[v], along) for v in numeric}
        steps = [variable for variable in numeric if is_step(rates[variable])]
        if whole is not variables:  # I(x^2) is flat at 0, and still no step.
            steps = [v for v in steps if is_step(slopes(whole, whole.expressions[v], along))]
        return {variable: rates[variable] for variable in numeric if variable not in steps}

    def _step_effect(self, variable: str) -> Floats:
        """For a number that moves by jumps, such as round(x): the effect of that number itself."""
        values = self._variables.whole.numbers(variable)
        if len(values) > 1:
            return self._undefined
        low, high = values.min(), values.max()
        if low == high or ((low < values) & (values < high)).any():
            self._steps[variable] = f"{variable} moves by steps: its row is per unit of it."
            ones = np.ones((1, self._block.size))
            return self._slope({variable: ones}, [], float(values.std()) or 1.0)
        self._steps[variable] = f"{variable} is a step: its row is from {low:g} to {high:g}."
        blocks = (
            self._variables.substituted(self._block, {variable: np.array([value])})
            for value in (low, high)
        )
        return self._between(*blocks)

    def _between(self, base: Block, other: Block) -> Floats:
        change = _change(self._mean(base), self._mean(other))
        if self._fitted.predictor.has_own_error:
            change[-1] = self._own_error(base, other)
        return change

    def _level_effects(self, name: str, levels: Column, labels: list[Any]) -> Iterator[_Effect]:
        variables, count = self._variables, len(labels)
        readers = [variables.expressions[variable] for variable in variables.readers[name]]
        alone = {
            e.text: variables.evaluate(e, {name: levels}, count)
            for e in readers
            if e.columns == (name,)
        }
        factors = [variable for variable in alone if variables.is_factor(variable)]
        reference = (
            np.argmax(alone[factors[0]] == self._reference_code(factors[0])) if factors else 0
        )
        if (totals := level_means(self._fitted, variables, self._block, name, alone)) is not None:
            return self._contrasts(name, labels, [*totals / self._total], int(reference))
        means, blocks = [], []
        for place in range(count):
            values = {variable: value[..., [place]] for variable, value in alone.items()}
            level = take(levels, np.array([place]))
            values |= {e.text: self._at(e, name, level) for e in readers if e.text not in alone}
            block = variables.substituted(self._block, values)
            for offset in self._offsets:
                if name in offset.columns:
                    change = self._at(offset, name, level) - self._at(offset, name, None)
                    block = replace(block, offset=block.offset + change[0])
            is_known = all(is_defined(value).all() for value in values.values())
            means.append(self._mean(block) if is_known else self._undefined)
            blocks.append(block)
        if self._fitted.predictor.has_own_error:
            errors = [self._own_error(blocks[reference], block) for block in blocks]
            means = [np.append(mean[:-1], error) for mean, error in zip(means, errors, strict=True)]
        return self._contrasts(name, labels, means, int(reference))

    def _at(self, expression: Expression, name: str, level: Column | None) -> Any:
        """An expression on all rows, with one column set to a level, or as it is."""
        size = self._block.size
        columns = {other: self._variables.column(other) for other in expression.columns}
        if level is not None:
            columns[name] = take(level, np.zeros(size, dtype=np.intp))
        return self._variables.evaluate(expression, columns, size)

    def _reference_code(self, variable: str) -> int:
        """The level that a factor's contrasts leave out, or else its first."""
        for part in (part for term in self._design.layout.terms for part in term.factors):
            if part.name == variable and not part.is_full:
                return int(np.argmax(~part.dense_contrast().any(axis=1)))
        return 0

    def _contrasts(
        self, name: str, labels: Sequence[Any], means: list[Floats], reference: int
    ) -> Iterator[_Effect]:
        self._references[name], base = label(labels[reference]), means[reference]
        for place, mean in enumerate(means):
            if place != reference:
                yield f"{name}[T.{label(labels[place])}]", _change(base, mean)

    def _mean(self, rows: Block) -> Floats:
        predictor, model = self._fitted.predictor, self._fitted.predictor.model

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta = predictor.eta(x, block)
            mean = block.weighted(model.link.inverse(eta)).sum()
            if model.is_bounded and (model.slack(eta) < 0).any():
                mean = math.nan
            rates = block.weighted(model.link.derivative(eta))
            draws = total_by_draw(self._fitted, x, block) if is_curved(self._fitted) else rates[:0]
            return np.hstack([mean, predictor.total_gradient(x, block, rates), draws])

        return self._average(rows, summarise)

    def _slope(self, rates: dict[str, Floats], shifts: list[Floats], spread: float) -> Floats:
        """The mean's slope as variables and offsets move at these rates, by row."""
        if self._fitted.is_linear and not is_curved(self._fitted):
            return self._exact_slope(rates, shifts)
        return self._difference_slope(rates, shifts, spread)

    def _exact_slope(self, rates: dict[str, Floats], shifts: list[Floats]) -> Floats:
        """By the product rule, each variable adds its terms with its slope in its own place."""
        design, link = self._design, self._fitted.predictor.model.link
        numbers, terms, centres = list(self._block.numbers), [], []
        places: list[int] = []
        predictor = self._fitted.predictor

        def added(variable: str, arrays: Floats) -> Numeric:
            slots = tuple(range(len(numbers), len(numbers) + len(arrays)))
            numbers.extend(arrays)
            return Numeric(variable, tuple(map(str, slots)), slots)

        for variable, arrays in rates.items():
            slope = added(variable, arrays)
            for number, term in enumerate(design.layout.terms):
                if variable in term.variables:
                    parts: list[Numeric | Coded] = [
                        slope if part.name == variable else part for part in term.parts
                    ]
                    terms.append(Term(tuple(parts)))
                    centres.append(design.centring.centres[number])
                    places += design.layout.spans[number]
        offset_slots = [added(_OFFSET, arrays).slots[0] for arrays in shifts]
        storage, coef = Storage(Layout(tuple(terms)), centres), self._coef

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta, moving = predictor.eta(x, block), BlockMatrix(storage, block)
            eta_slope = moving.times(coef[places]) + sum(block.numbers[s] for s in offset_slots)
            rate = block.weighted(link.derivative(eta))
            effects = rate * eta_slope
            bend = np.where(rate == 0, 0, effects * link.curvature(eta))
            gradient = predictor.total_gradient(x, block, bend)
            np.add.at(gradient, places, moving.transpose_times(rate))
            return np.append(effects.sum(), gradient)

        return self._average(replace(self._block, numbers=tuple(numbers)), summarise)

    def _difference_slope(
        self, rates: dict[str, Floats], shifts: list[Floats], spread: float
    ) -> Floats:
        """For any predictor: a central difference of the mean, as the variables move together."""
        variables, block = self._variables, self._block
        shift = sum(arrays[0] for arrays in shifts)
        slots, predictor = variables.recipe.slots, self._fitted.predictor
        by_slot = {s: rate for v in rates for s, rate in zip(slots[v], rates[v], strict=True)}
        if (total := predictor.total_slope(block, by_slot)) is not None:
            total[0] += block.weighted(np.zeros(block.size) + shift).sum()
            return total / self._total if np.isfinite(total).all() else self._undefined
        # A power of two, which a column far from zero takes without rounding.
        step = 2.0 ** round(math.log2(_STEP * spread))

        def rows_at(move: float) -> Block:
            values = {v: variables.numbers(v) + move * rates[v] for v in rates}
            rows = variables.substituted(block, values)
            offset = None if block.offset is None else block.offset + move * shift
            return replace(rows, offset=offset)

        slope = (self._mean(rows_at(step)) - self._mean(rows_at(-step))) / (2 * step)
        if predictor.has_own_error:
            wide = 32 * step  # A variance is a second difference, which loses twice the digits.
            slope[-1] = self._own_error(rows_at(wide), rows_at(-wide)) / (2 * wide)
        return slope

    def _own_error(self, a: Block, b: Block) -> float:
        """The error, at known coefficients, of the difference between two averages."""
        numbers = tuple(map(np.concatenate, zip(a.numbers, b.numbers, strict=True)))
        codes = tuple(map(np.concatenate, zip(a.codes, b.codes, strict=True)))
        shares = self._block.weighted(np.ones(a.size)) / self._total
        both, weights = Block(2 * a.size, numbers, codes, np.empty(0)), np.append(shares, -shares)
        return float(np.linalg.norm(self._fitted.predictor.own_root(both, weights[None])))

    def _average(self, block: Block, summarise: Any) -> Floats:
        assert isinstance(self._design.rows, MemoryRows)
        rows = replace(self._design.rows, block=block)
        total: Floats = self._design.on(rows).reduce(summarise)
        total = np.append(total, self._no_error)
        return total / self._total if np.isfinite(total).all() else self._undefined
