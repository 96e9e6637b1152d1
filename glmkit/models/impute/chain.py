"""One imputation by chained equations: each incomplete column in turn, given the others.

With an outcome, the joint model is p(predictors) p(response | predictors). A predictor's
candidates come from the first factor and are weighed by the second, so that interactions and
transforms hold in the imputed rows too (Bartlett, Seaman, White and Carpenter, 2015).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.models.impute import draws
from glmkit.models.impute.columns import Incomplete, Sources, predictors, random_sources
from glmkit.models.impute.outcome import DrawnOutcome, Outcome

_SWEEPS = 10
_DONORS = 6
_CANDIDATES = 20
_BATCH_CELLS = 4_000_000  # Of the design for the candidates that are weighed at once.


class Chain:
    """It starts from values drawn at random, and `run` gives where it ends."""

    def __init__(
        self, columns: Mapping[str, Incomplete], outcome: Outcome | None, rng: np.random.Generator
    ) -> None:
        self.columns, self.outcome, self.rng = columns, outcome, rng
        self.sources = random_sources(columns, rng)

    def run(self) -> Sources:
        response = self.outcome.response if self.outcome else ()
        covariates = [name for name in self.columns if name not in response]
        incomplete = [name for name in covariates if len(self.columns[name].gaps)]
        for _ in range(_SWEEPS if self.outcome or len(incomplete) > 1 else 1):
            for name in incomplete:
                x = self._predictors(name, covariates)
                if self.outcome is None:
                    self._redraw(name, x)
                else:
                    self._redraw_given_response(name, x, self.outcome)
        # A missing response says nothing about the predictors, so it is drawn once, at the end.
        for name in response:
            if len(self.columns[name].gaps) and self.outcome is not None:
                self._draw_response(name, self.outcome)
        return self.sources

    def _predictors(self, name: str, names: Iterable[str]) -> Floats:
        """What predicts a column: the others of these, and the formula's terms without it."""
        others = [other for other in names if other != name]
        x = predictors(self.columns, self.sources, others, len(self.sources[name]))
        if self.outcome is not None:
            x = np.hstack([x, self.outcome.derived(name, self.sources)])
        return draws.Standardiser.of(x)(x)

    def _redraw(self, name: str, x: Floats) -> None:
        """From a model of the column's observed values."""
        column, rng = self.columns[name], self.rng
        seen, wanted, values = x[column.seen], x[column.gaps], column.values[column.seen]
        if column.examples is None:
            draw = draws.linear(seen, values - values.mean(), rng)
            donors = self._match(seen @ draw.estimate, wanted @ draw.coef)
            self.sources[name][column.gaps] = column.seen[donors]
        elif len(column.examples) > 1:
            coef = draws.categorical(seen, values, len(column.examples), rng)
            levels = draws.pick(draws.log_chances(wanted, coef), rng)
            self.sources[name][column.gaps] = column.examples[levels]

    def _match(self, means: Floats, wanted: Floats) -> Integers:
        """Predictive mean matching. The donors are resampled, as they too are only a sample."""
        pool = self.rng.integers(len(means), size=len(means))
        return pool[draws.neighbours(means[pool], wanted, _DONORS, 1, self.rng)[:, 0]]

    def _redraw_given_response(self, name: str, x: Floats, outcome: Outcome) -> None:
        column = self.columns[name]
        if column.examples is not None and len(column.examples) == 1:
            return
        candidates, log_weights = self._candidates(name, x)
        drawn, count = outcome.draw(self.sources, self.rng), candidates.shape[1]
        _, gaps, answered = np.intersect1d(
            column.gaps, outcome.rows[outcome.answered], assume_unique=True, return_indices=True
        )
        batch = max(_BATCH_CELLS // (count * len(drawn.draw.coef)), 1)
        for start in range(0, len(gaps), batch):
            own = gaps[start : start + batch]
            places = np.repeat(outcome.answered[answered[start : start + batch]], count)
            tried = outcome.current(places, self.sources) | {name: candidates[own].ravel()}
            log_weights[own] += drawn.log_likelihood(places, tried).reshape(-1, count)
        chosen = draws.pick(log_weights, self.rng)
        self.sources[name][column.gaps] = candidates[np.arange(len(chosen)), chosen]

    def _candidates(self, name: str, x: Floats) -> tuple[Integers, Floats]:
        """Rows that each gap might copy, and their log weights before the response is seen.

        The model is of all rows as now filled in. The observed ones alone are a biased sample
        where the gaps depend on the response.
        """
        column, sources, rng = self.columns[name], self.sources[name], self.rng
        values, wanted = column.values[sources], x[column.gaps]
        if column.examples is not None:
            coef = draws.categorical(x, values, len(column.examples), rng)
            return np.tile(column.examples, (len(wanted), 1)), draws.log_chances(wanted, coef)
        draw, pool = draws.linear(x, values - values.mean(), rng), rng.integers(len(x), size=len(x))
        means, targets = x[pool] @ draw.estimate, wanted @ draw.coef
        # Donors whose means are far off, beside the residual SD, would add error to the column.
        radius = math.sqrt(draw.dispersion) / 2
        low, high = np.searchsorted(np.sort(means), [targets - radius, targets + radius])
        reach = np.maximum(np.minimum(high - low, 2 * math.isqrt(len(x))), _DONORS)
        near = draws.neighbours(means, targets, reach, _CANDIDATES, rng)
        # With the present value among them, a few candidates are enough for a valid step.
        candidates = np.column_stack([sources[column.gaps], sources[pool[near]]])
        return candidates, np.zeros(candidates.shape)

    def _draw_response(self, name: str, outcome: Outcome) -> None:
        column = self.columns[name]
        places = np.flatnonzero(np.isin(outcome.rows, column.gaps))
        if len(outcome.response) > 1 or len(places) < len(column.gaps):
            self._redraw(name, self._predictors(name, self.columns))
        if len(outcome.response) > 1 or not len(places):
            return
        choose = self._donors_by_class if outcome.n_classes else self._donors_by_mean
        donors = choose(outcome.draw(self.sources, self.rng), places)
        self.sources[name][outcome.rows[places]] = outcome.rows[outcome.answered[donors]]

    def _donors_by_class(self, drawn: DrawnOutcome, places: Integers) -> Integers:
        """Any answered row of the class that is drawn."""
        outcome, rng = drawn.outcome, self.rng
        logs, _ = drawn.log_chances(places, outcome.current(places, self.sources))
        seen = outcome.data.rows.whole("Imputation").y[outcome.answered]
        return draws.neighbours(seen, draws.pick(logs, rng).astype(float), 1, 1, rng)[:, 0]

    def _donors_by_mean(self, drawn: DrawnOutcome, places: Integers) -> Integers:
        outcome, answered = drawn.outcome, drawn.outcome.answered
        wanted, _ = drawn.eta(places, outcome.current(places, self.sources), drawn.draw.coef)
        means, block = drawn.eta(
            answered, outcome.current(answered, self.sources), drawn.draw.estimate
        )
        if outcome.model.is_proportion and set(np.unique(block.y)) == {0, 1}:
            is_success = self.rng.random(len(places)) < outcome.model.mean(wanted)
            return np.where(is_success, block.y.argmax(), block.y.argmin())
        usable = np.flatnonzero(~np.isnan(means))
        return usable[self._match(means[usable], wanted)]
