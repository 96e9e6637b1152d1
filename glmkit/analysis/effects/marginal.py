"""`gk.marginal_effects()`: how the mean response changes with each predictor, on average."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmkit.analysis.effects.slopes import slopes
from glmkit.analysis.effects.variables import (
    Predictors,
    is_defined,
    take,
    with_errors,
    without_rounding,
)
from glmkit.arrays import Floats
from glmkit.data.columns import Column, label
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.layout import Coded, Layout, Numeric, Term
from glmkit.design.rows import MemoryRows
from glmkit.design.storage import Storage
from glmkit.errors import FitError, check_choice, check_fraction, listing
from glmkit.fit import Fit
from glmkit.formula.parsing.expressions import Expression
from glmkit.inference import distributions
from glmkit.inference import report as reporting
from glmkit.inference.estimate import COLUMNS, wald_columns
from glmkit.tables import Table

_Effect = tuple[str, Floats]  # A label; then the value, followed by its gradient.
_OFFSET = "the offset"


def marginal_effects(
    fit: Fit[Any],
    variables: str | Sequence[str] | None = None,
    *,
    weighted: bool = False,
    level: float = 0.95,
) -> Table:
    """Average marginal effects on the scale of the response, with delta-method errors.

    A numeric column gets the slope of the fitted mean, through every term that reads it. A
    factor gets a row for each level: the change in the mean if all rows move there from the
    reference level.

    Args:
        fit: A fitted model.
        variables: The columns of the data to report. By default all the predictors.
        weighted: Average with the fit's weights or binomial trials. `freq` always counts.
        level: The confidence level.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.glm("low ~ age + I(age^2) + lwt", gk.datasets.load("birthwt"), "binomial")
        >>> print(round(gk.marginal_effects(fit).loc["age", "estimate"], 5))
        -0.00436
    """
    level = check_fraction("level", level)
    check_choice("weighted", weighted, (True, False))
    predictors = Predictors(fit, "marginal_effects")
    names = predictors.named("variables", predictors.readers if variables is None else variables)
    averages = _Averages(fit, predictors, weighted)
    with fit._design.running("marginal_effects"):
        effects = dict(effect for name in dict.fromkeys(names) for effect in averages.effects(name))
    if not effects:
        raise FitError("There is no predictor here that varies, so there are no effects.")

    estimate, results = fit._estimate, np.array([*effects.values()])
    values, se = with_errors(estimate, results[:, 0], results[:, 1:]).T
    notes = averages.notes
    if unknown := [name for name, value in zip(effects, values, strict=True) if math.isnan(value)]:
        notes.append(
            f"Not estimable (NaN): {listing(unknown)}. The effect rests on an aliased coefficient, "
            "or the model has no value or no slope in some rows."
        )
    if predictors.block.weights is not None:
        notes.append(
            "Rows are averaged with their weights or trials."
            if weighted
            else "Rows are averaged equally. weighted=True uses their weights or trials."
        )
    return Table(
        wald_columns(values, se, estimate.df, level),
        [*effects],
        COLUMNS,
        title=f"Average marginal effects on {predictors.recipe.response.name}, with "
        f"{distributions.percent(level)} intervals",
        notes=[*notes, *reporting.caveats(fit)],
        headers={"statistic": distributions.statistic_name(estimate.df)},
    )


class _Averages:
    """Averages over a fit's rows, each with its gradient in the working coefficients."""

    def __init__(self, fit: Fit[Any], predictors: Predictors, weighted: bool) -> None:
        self._predictors, self._design, self._model = predictors, fit._design, fit._model
        self._coef, block = fit._estimate.working, predictors.block
        self._block = block if weighted else replace(block, weights=None)
        self._total = block.size if self._block.mass is None else float(self._block.mass.sum())
        self._undefined = np.full(1 + len(self._coef), np.nan)
        offsets = [*predictors.recipe.parsed.offsets, predictors.recipe.offset_argument]
        self._offsets = [offset for offset in offsets if isinstance(offset, Expression)]
        self._references: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        against = ", ".join(f"{name} = {level}" for name, level in self._references.items())
        return [f"Levels are compared with {against}."] * bool(against)

    def effects(self, name: str) -> Iterator[_Effect]:
        predictors = self._predictors
        readers = predictors.readers[name]
        for variable in readers:
            predictors.check_rowwise(predictors.expressions[variable])
        if levels := predictors.levels(name):
            yield from self._level_effects(name, *levels)
            return
        if numeric := [variable for variable in readers if not predictors.is_factor(variable)]:
            yield name, self._slope(name, numeric)
        # Bins such as I(x > 3) have no slope, so their steps get rows of their own.
        for variable in filter(predictors.is_factor, readers):
            labels = predictors.recipe.variables[variable].levels or ()
            blocks = [
                predictors.substituted(self._block, {variable: np.array([code])})
                for code in range(len(labels))
            ]
            means = [*map(self._mean, blocks)]
            yield from self._contrasts(variable, labels, means, self._reference_code(variable))

    def _level_effects(self, name: str, levels: Column, labels: list[Any]) -> Iterator[_Effect]:
        predictors, count = self._predictors, len(labels)
        readers = [predictors.expressions[variable] for variable in predictors.readers[name]]
        alone = {
            e.text: predictors.evaluate(e, {name: levels}, count)
            for e in readers
            if e.columns == (name,)
        }
        means = []
        for place in range(count):
            values = {variable: value[..., [place]] for variable, value in alone.items()}
            level = take(levels, np.array([place]))
            values |= {e.text: self._at(e, name, level) for e in readers if e.text not in alone}
            block = predictors.substituted(self._block, values)
            for offset in self._offsets:
                if name in offset.columns:
                    change = self._at(offset, name, level) - self._at(offset, name, None)
                    block = replace(block, offset=block.offset + change[0])
            is_known = all(is_defined(value).all() for value in values.values())
            means.append(self._mean(block) if is_known else self._undefined)
        factors = [variable for variable in alone if predictors.is_factor(variable)]
        reference = (
            np.argmax(alone[factors[0]] == self._reference_code(factors[0])) if factors else 0
        )
        return self._contrasts(name, labels, means, int(reference))

    def _at(self, expression: Expression, name: str, level: Column | None) -> Any:
        """An expression on all rows, with one column set to a level, or as it is."""
        size = self._block.size
        columns = {other: self._predictors.column(other) for other in expression.columns}
        if level is not None:
            columns[name] = take(level, np.zeros(size, dtype=np.intp))
        return self._predictors.evaluate(expression, columns, size)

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
                change = mean - base
                change[1:] = without_rounding(change[1:], np.abs(base[1:]))
                yield f"{name}[T.{label(labels[place])}]", change

    def _mean(self, rows: Block) -> Floats:
        coef, model = self._coef, self._model

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta = linear_predictor(x, block, coef)
            mean = block.weighted(model.link.inverse(eta)).sum()
            if model.is_bounded and (model.slack(eta) < 0).any():
                mean = math.nan
            return np.append(mean, x.transpose_times(block.weighted(model.link.derivative(eta))))

        return self._average(rows, summarise)

    def _slope(self, name: str, variables: list[str]) -> Floats:
        """By the product rule, each variable adds its terms with its slope in its own place."""
        predictors, design, link = self._predictors, self._design, self._model.link
        numbers, terms, centres = list(self._block.numbers), [], []
        places: list[int] = []

        def added(variable: str, arrays: Floats) -> Numeric:
            slots = tuple(range(len(numbers), len(numbers) + len(arrays)))
            numbers.extend(arrays)
            return Numeric(variable, tuple(map(str, slots)), slots)

        for variable in variables:
            slope = added(variable, slopes(predictors, predictors.expressions[variable], name))
            for number, term in enumerate(design.layout.terms):
                if variable in term.variables:
                    parts: list[Numeric | Coded] = [
                        slope if part.name == variable else part for part in term.parts
                    ]
                    terms.append(Term(tuple(parts)))
                    centres.append(design.centring.centres[number])
                    places += design.layout.spans[number]
        offsets = [slopes(predictors, e, name) for e in self._offsets if name in e.columns]
        offset_slots = [added(_OFFSET, arrays).slots[0] for arrays in offsets]
        storage, coef = Storage(Layout(tuple(terms)), centres), self._coef

        def summarise(x: BlockMatrix, block: Block) -> Floats:
            eta, moving = linear_predictor(x, block, coef), BlockMatrix(storage, block)
            eta_slope = moving.times(coef[places]) + sum(block.numbers[s] for s in offset_slots)
            rate = block.weighted(link.derivative(eta))
            effects = rate * eta_slope
            gradient = x.transpose_times(np.where(rate == 0, 0, effects * link.curvature(eta)))
            np.add.at(gradient, places, moving.transpose_times(rate))
            return np.append(effects.sum(), gradient)

        return self._average(replace(self._block, numbers=tuple(numbers)), summarise)

    def _average(self, block: Block, summarise: Any) -> Floats:
        assert isinstance(self._design.rows, MemoryRows)
        rows = replace(self._design.rows, block=block)
        total: Floats = self._design.on(rows).reduce(summarise)
        return total / self._total if np.isfinite(total).all() else self._undefined
