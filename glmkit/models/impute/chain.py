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
from glmkit.models.impute.columns import (
    Incomplete,
    Sources,
    nearest_places,
    predictors,
    random_sources,
)
from glmkit.models.impute.outcome import DrawnOutcome, Outcome

_SWEEPS = 10
_WARM_UP = 3
_DONORS = 6
_CANDIDATES = 20
_BATCH_CELLS = 4_000_000  # Of the design for the candidates that are weighed at once.


class Chain:
    """`run` gives where it ends.

    Attributes:
        close: The continuous columns that the others nearly determine, with their residuals. A
            donor's own value would be off by more than those, so only its residual is taken.
        blur: For a close column that can only be copied, the share of its scatter due to that.
    """

    def __init__(
        self, columns: Mapping[str, Incomplete], outcome: Outcome | None, rng: np.random.Generator
    ) -> None:
        self.columns, self.outcome, self.rng = columns, outcome, rng
        self.sources = random_sources(columns, rng)
        self.close: dict[str, Floats] = {}
        self.blur: dict[str, float] = {}

    def run(self) -> Sources:
        columns, outcome = self.columns, self.outcome
        incomplete = [name for name in columns if len(columns[name].gaps)]
        # At first a column is drawn given only those before it. Two alike that are missing
        # together would otherwise hold each other near their random start.
        known = [name for name in columns if name not in incomplete]
        for name in sorted(incomplete, key=lambda name: len(columns[name].gaps)):
            self._redraw(name, self._predictors(name, known, None))
            known.append(name)
        # Models of the observed values settle quickly, so the weighed sweeps start from those.
        several, single = (_SWEEPS, 0) if outcome is None else (_WARM_UP, 1)
        for _ in range(several if len(incomplete) > 1 else single):
            for name in incomplete:
                self._redraw(name, self._predictors(name, columns, outcome))
        if outcome is None:
            self._prefer_observed(self.close)
            return self.sources
        covariates = [name for name in columns if name not in outcome.response]
        for _ in range(_SWEEPS):
            for name in filter(incomplete.__contains__, covariates):
                x = self._predictors(name, covariates, outcome)
                self._redraw_given_response(name, x, outcome)
        self._prefer_observed(self.close)
        # A missing response says nothing about the predictors, so it is drawn anew at the end.
        for name in filter(incomplete.__contains__, outcome.response):
            self._draw_response(name, outcome)
        return self.sources

    def _predictors(self, name: str, names: Iterable[str], outcome: Outcome | None) -> Floats:
        """What predicts a column: the others of these, and the formula's terms without it."""
        others = [other for other in names if other != name]
        x = predictors(self.columns, self.sources, others, len(self.sources[name]))
        if outcome is not None:
            x = np.hstack([x, outcome.derived(name, self.sources)])
        return draws.Standardiser.of(x)(x)

    def _fill(self, name: str, entries: np.ndarray) -> None:
        column, own = self.columns[name], self.sources[name]
        own[column.gaps] = entries
        if name in self.close and self.outcome is not None:
            rows = self.outcome.undefined(column.gaps, self.sources)
            own[rows] = column.nearest(own[rows])

    def _prefer_observed(self, names: Iterable[str]) -> None:
        """Move new values to the nearest observed ones, in each column where that does no harm."""
        for name in names:
            column, own = self.columns[name], self.sources[name]
            new = own[column.gaps]
            own[column.gaps] = column.nearest(new)
            if not _is_slight(own[column.gaps] - new, self.close[name]) or (
                self.outcome and len(self.outcome.undefined(column.gaps, self.sources))
            ):
                own[column.gaps] = new

    def _redraw(self, name: str, x: Floats) -> None:
        """From a model of the column's observed values."""
        column, rng = self.columns[name], self.rng
        seen, wanted, values = x[column.seen], x[column.gaps], column.values[column.seen]
        if column.examples is None:
            draw = draws.linear(seen, values, rng)
            means, targets = seen @ draw.estimate, wanted @ draw.coef
            is_close = not column.is_coarse and _is_close(values, means, len(draw.coef))
            if is_close and column.is_continuous:
                self.close[name] = draw.errors(values - means)
                errors = self.close[name][self._match(means, targets, wide=True)]
                self._fill(name, column.admitted(targets + errors))
                return
            donors = self._match(means, targets)
            self._fill(name, column.entries[column.seen[donors]])
            added = np.sum((means[donors] - wanted @ draw.estimate) ** 2)
            own = np.sum((values - means) ** 2) + 1e-9 * len(values) * values.var()
            self.blur[name] = float(added / (added + own)) if is_close else 0.0
        elif len(column.examples) > 1:
            coef = draws.categorical(seen, values, len(column.examples), rng)
            self._fill(name, column.examples[draws.pick(draws.log_chances(wanted, coef), rng)])

    def _match(self, means: Floats, wanted: Floats, *, wide: bool = False) -> Integers:
        """Predictive mean matching. The donors are resampled, as they too are only a sample."""
        pool = self.rng.integers(len(means), size=len(means))
        reach = _widest_reach(len(means)) if wide else _DONORS
        return pool[draws.neighbours(means[pool], wanted, reach, 1, self.rng)[:, 0]]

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
        self._fill(name, candidates[np.arange(len(chosen)), chosen])

    def _candidates(self, name: str, x: Floats) -> tuple[np.ndarray, Floats]:
        """Entries that each gap might get, and their log weights before the response is seen.

        The model is of all rows as now filled in. The observed ones alone are a biased sample
        where the gaps depend on the response.
        """
        column, sources, rng = self.columns[name], self.sources[name], self.rng
        values, wanted = column.numbers(sources), x[column.gaps]
        if column.examples is not None:
            coef = draws.categorical(x, values, len(column.examples), rng)
            return np.tile(column.examples, (len(wanted), 1)), draws.log_chances(wanted, coef)
        draw, pool = draws.linear(x, values, rng), rng.integers(len(x), size=len(x))
        means, targets = x @ draw.estimate, wanted @ draw.coef
        reach: int | Integers = _widest_reach(len(x))
        if name not in self.close:
            # Donors whose means are far off, beside the residual SD, would add error to the column.
            radius = math.sqrt(draw.dispersion) / 2
            low, high = np.searchsorted(np.sort(means[pool]), [targets - radius, targets + radius])
            reach = np.maximum(np.minimum(high - low, reach), _DONORS)
        donors = pool[draws.neighbours(means[pool], targets, reach, _CANDIDATES, rng)]
        entries = sources[donors]
        if name in self.close:
            entries = column.admitted(targets[:, None] + draw.errors(values - means)[donors])
        # With the present value among them, a few candidates are enough for a valid step.
        candidates = np.column_stack([sources[column.gaps], entries])
        return candidates, np.zeros(candidates.shape)

    def _draw_response(self, name: str, outcome: Outcome) -> None:
        column = self.columns[name]
        places = np.flatnonzero(np.isin(outcome.rows, column.gaps))
        if len(outcome.response) > 1 or len(places) < len(column.gaps):
            self._redraw(name, self._predictors(name, self.columns, outcome))
            self._prefer_observed(self.close.keys() & {name})
        if len(outcome.response) > 1 or not len(places):
            return
        drawn = outcome.draw(self.sources, self.rng)
        choose = self._by_class if outcome.n_classes else self._by_mean
        self.sources[name][outcome.rows[places]] = choose(column, drawn, places)

    def _by_class(self, column: Incomplete, drawn: DrawnOutcome, places: Integers) -> np.ndarray:
        """From any answered row of the class that is drawn."""
        outcome, rng = drawn.outcome, self.rng
        logs, _ = drawn.log_chances(places, outcome.current(places, self.sources))
        seen = outcome.data.rows.whole("Imputation").y[outcome.answered]
        donors = draws.neighbours(seen, draws.pick(logs, rng).astype(float), 1, 1, rng)[:, 0]
        return column.entries[outcome.rows[outcome.answered[donors]]]

    def _by_mean(self, column: Incomplete, drawn: DrawnOutcome, places: Integers) -> np.ndarray:
        outcome, draw, answered = drawn.outcome, drawn.draw, drawn.outcome.answered
        wanted, _ = drawn.eta(places, outcome.current(places, self.sources), draw.coef)
        etas, block = drawn.eta(answered, outcome.current(answered, self.sources), draw.estimate)
        model, is_usable = outcome.model, ~np.isnan(etas)
        y, etas = block.y[is_usable], etas[is_usable]
        entries = column.entries[outcome.rows[answered[is_usable]]]
        means, targets = model.mean(etas), model.mean(wanted)
        if model.is_proportion and set(np.unique(y)) == {0, 1}:
            is_success = self.rng.random(len(places)) < targets
            return entries[np.where(is_success, y.argmax(), y.argmin())]
        if column.is_continuous and _is_close(y, means, len(draw.coef)):
            spreads, wanted_spreads = (
                np.sqrt(model.family.variance(it)) for it in (means, targets)
            )
            residuals = draw.errors((y - means) / spreads)
            ideal = targets + wanted_spreads * residuals[self._match(etas, wanted, wide=True)]
            donors = nearest_places(y, ideal)
            if _is_slight((y[donors] - ideal) / wanted_spreads, residuals):
                return entries[donors]
            new = outcome.untransformed(ideal)
            if new is not None and not np.isnan(new).any():
                return new
        return entries[self._match(etas, wanted)]


def _is_close(y: Floats, means: Floats, width: int) -> bool:
    """Whether a regression leaves under a fifth of the variance, and has the rows to show it."""
    df = len(y) - width
    return df >= 5 and bool(np.sum((y - means) ** 2) / df < y.var() / 5)


def _is_slight(changes: Floats, residuals: Floats) -> bool:
    """Whether changes add under a tenth to the residual squares, or less than one of 3 SD does."""
    return bool(changes @ changes <= np.mean(residuals**2) * max(len(residuals) / 10, 9))


def _widest_reach(size: int) -> int:
    return max(2 * math.isqrt(size), _DONORS)
