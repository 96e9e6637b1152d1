"""The model that the imputations must agree with: the response, given a formula's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import take
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.layout import Layout, Term
from glmkit.design.storage import Storage
from glmkit.families.response_model import ResponseModel, resolve
from glmkit.formula import ModelData
from glmkit.formula.parsing.expressions import Expression, columns_of
from glmkit.formula.parsing.syntax import Read
from glmkit.models.impute import draws
from glmkit.models.impute.columns import Incomplete, Sources, predictors

_CLEAR_GAIN = 10  # In -2 log-likelihood.


@dataclass(frozen=True, eq=False)
class Outcome:
    """A regression on the formula's columns, and on each column that the formula doesn't read.

    Attributes:
        data: The model's rows after any one filling of the gaps. Only what has no gap is used.
        among: The rows of the frame that `columns` hold.
    """

    data: ModelData
    model: ResponseModel
    columns: Mapping[str, Incomplete]
    among: Integers

    @cached_property
    def response(self) -> tuple[str, ...]:
        return tuple(n for n in self.data.recipe.parsed.response.columns if n in self.columns)

    @cached_property
    def rows(self) -> Integers:
        """Where the model's rows are in `columns`."""
        positions = self.data.positions
        return self.among if positions is None else np.searchsorted(self.among, positions)

    @cached_property
    def answered(self) -> Integers:
        """Which of the model's rows have their own response."""
        gaps = [self.columns[name].gaps for name in self.response]
        return np.flatnonzero(~np.isin(self.rows, np.concatenate([np.arange(0), *gaps])))

    def derived(self, name: str, sources: Sources) -> Floats:
        """On all rows, the formula's terms that can predict this column and aren't plain columns.

        Without them, x would be drawn with no regard to its firm or to log(z), and the fit would
        share out their effects wrongly.
        """
        variables = {it.text: it for it in self.data.recipe.parsed.variables}

        def is_wanted(term: Term) -> bool:
            read = columns_of(variables[text] for text in term.variables)
            if name in read:
                return False
            column = self.columns.get(read[0]) if len(read) == len(term.parts) == 1 else None
            if column is None or column.is_label:
                return True
            is_bare = isinstance(variables[term.name].tree, Read)
            return not (is_bare or (term.factors and column.examples is not None))

        layout = Layout(tuple(filter(is_wanted, self._terms)))
        x = np.zeros((len(self.among), layout.width))
        if layout.width:
            places = np.arange(len(self.rows))
            block, _ = self._block(places, self.current(places, sources))
            own = BlockMatrix(Storage(layout), block).matrix()
            is_defined = np.isfinite(own).all(axis=1)  # Other rows get the mean.
            x[self.rows[is_defined]] = own[is_defined] - own[is_defined].mean(axis=0)
        return x

    def at(self, places: Integers, sources: Sources) -> tuple[Floats, Block]:
        """The predictors and the block for some of the model's rows, with these rows' values.

        A row is NaN where the formula is undefined.
        """
        block, is_defined = self._block(places, sources)
        others = predictors(self.columns, sources, self._others, block.size)
        x = np.hstack([BlockMatrix(self._storage, block).matrix(), others])
        is_defined &= np.isfinite(x).all(axis=1)
        return np.where(is_defined[:, None], x, np.nan), block

    def _block(self, places: Integers, sources: Sources) -> tuple[Block, Flags]:
        """With the rows whose factors and offset are defined."""
        recipe, block = self.data.recipe, self.data.rows.whole("Imputation").take(places)
        numbers, codes = list(block.numbers), list(block.codes)
        is_defined, offset = np.ones(block.size, dtype=bool), block.offset
        for expression in filter(self._has_gaps, recipe.parsed.variables):
            values, slots = (
                self._evaluate(expression, places, sources),
                recipe.slots[expression.text],
            )
            if values.ndim == 1:
                codes[slots.start], is_defined = np.maximum(values, 0), is_defined & (values >= 0)
            else:
                numbers[slots.start : slots.stop] = values
        for expression in filter(self._has_gaps, self._offsets):
            now, before = (self._evaluate(expression, places, it)[0] for it in (sources, {}))
            offset = offset + (now - before)
        block = replace(block, numbers=tuple(numbers), codes=tuple(codes), offset=offset)
        return block, is_defined & np.isfinite(0 if offset is None else offset)

    def undefined(self, rows: Integers, sources: Sources) -> Integers:
        """Those of these rows where the formula has no value."""
        places = np.flatnonzero(np.isin(self.rows, rows))
        block, is_defined = self._block(places, self.current(places, sources))
        return self.rows[places[~(is_defined & np.isfinite(block.numbers).all(axis=0))]]

    def untransformed(self, y: Floats) -> Floats | None:
        """The values of a continuous column that give this response, if only one value does."""
        (name,), left = self.response, self.data.recipe.parsed.response
        column = self.columns[name]
        beyond = np.linspace(column.limits, column.tally[0][[0, -1]], 2000)
        grid = np.unique(column.admitted(np.append(column.tally[0], beyond)))
        images = self._evaluate(left, np.arange(len(grid)), {name: grid})[0]
        grid, images = grid[np.isfinite(images)], images[np.isfinite(images)]
        sign = np.sign(images[-1] - images[0])
        if not sign or (sign * np.diff(images) < 0).any():
            return None
        return column.admitted(np.interp(sign * y, sign * images, grid))

    def current(self, places: Integers, sources: Sources) -> Sources:
        """The sources of some of the model's rows."""
        rows = self.rows[places]
        return {name: own[rows] for name, own in sources.items()}

    @property
    def n_classes(self) -> int:
        """How many classes a multinomial logit is fitted to, in place of `model`; or 0."""
        response = self.data.recipe.response
        return len(response.labels or ()) if response.kind == "classes" else 0

    def best_suited(self, sources: Sources, rng: np.random.Generator) -> Outcome:
        """In place of a normal model, one on the log scale if that suits the complete rows better.

        Counts or costs weighed as normal would pull the predictors off their true relation.
        """
        gaps = np.concatenate([np.arange(0), *(it.gaps for it in self.columns.values())])
        places = np.flatnonzero(~np.isin(self.rows, gaps))
        x, block = self.at(places, self.current(places, sources))
        least = self.data.rows.whole("Imputation").y.min()
        if block.size < x.shape[1] + 10 or least < 0:
            return self
        x, models = draws.Standardiser.of(x)(x), [self.model, resolve("quasipoisson")]
        models += [resolve("gamma", "log")] if least > 0 else []
        misfits = [draws.misfit(x, block, model, rng) for model in models]
        misfits[0] -= _CLEAR_GAIN
        return replace(self, model=models[np.argmin(misfits)])

    def draw(self, sources: Sources, rng: np.random.Generator) -> DrawnOutcome:
        x, block = self.at(self.answered, self.current(self.answered, sources))
        usable = np.flatnonzero(~np.isnan(x).any(axis=1))
        standardise = draws.Standardiser.of(x[usable])
        x, block = standardise(x[usable]), block.take(usable)
        if self.n_classes:
            coef = draws.categorical(x, block.y.astype(np.intp), self.n_classes, rng)
            return DrawnOutcome(self, standardise, draws.Draw(coef, coef))
        return DrawnOutcome(self, standardise, draws.generalized(x, block, self.model, rng))

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        recipe = self.data.recipe
        second = recipe.second_layout().terms if recipe.parsed.second else ()
        first = {term.name for term in recipe.layout.terms}
        terms = [*recipe.layout.terms, *(term for term in second if term.name not in first)]
        return tuple(term for term in terms if term.parts)

    @cached_property
    def _storage(self) -> Storage:
        return Storage(Layout(self._terms))

    @cached_property
    def _others(self) -> list[str]:
        read = {*self.data.recipe.columns, *self.response}
        return [name for name in self.columns if name not in read]

    @cached_property
    def _offsets(self) -> list[Expression]:
        recipe = self.data.recipe
        return recipe.expressions[len(recipe.parsed.variables) :]

    def _has_gaps(self, expression: Expression) -> bool:
        return any(len(self.columns[n].gaps) for n in expression.columns if n in self.columns)

    def _evaluate(self, expression: Expression, places: Integers, sources: Sources) -> np.ndarray:
        """With these sources' values, and for other columns those that `data` has."""
        columns = {
            name: self.columns[name].typed(sources[name])
            if name in sources
            else take(self.data.typed_column(name), places)
            for name in expression.columns
        }
        return self.data.recipe.evaluate_variable(expression, columns, len(places))


@dataclass(frozen=True, eq=False)
class DrawnOutcome:
    """The outcome's model at one draw of its parameters."""

    outcome: Outcome
    standardise: draws.Standardiser
    draw: draws.Draw

    def eta(self, places: Integers, sources: Sources, coef: Floats) -> tuple[Floats, Block]:
        x, block = self.outcome.at(places, sources)
        return self.standardise(x) @ coef + (0 if block.offset is None else block.offset), block

    def log_chances(self, places: Integers, sources: Sources) -> tuple[Floats, Block]:
        """For a response of classes, with a column a class."""
        x, block = self.outcome.at(places, sources)
        return draws.log_chances(self.standardise(x), self.draw.coef), block

    def log_likelihood(self, places: Integers, sources: Sources) -> Floats:
        """Of these rows' responses, up to a constant for each row, if they had these values."""
        if self.outcome.n_classes:
            logs, block = self.log_chances(places, sources)
            return logs[np.arange(block.size), block.y.astype(np.intp)]
        eta, block = self.eta(places, sources, self.draw.coef)
        model = self.outcome.model
        deviance = block.prior() * model.contributions(block.y, eta).deviance
        return np.where(model.slack(eta) >= 0, -deviance / (2 * self.draw.dispersion), -np.inf)
