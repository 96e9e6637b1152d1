"""Random draws for one step of a chain: coefficients from a posterior, and donors by their means.

Each regression has a weak ridge on standardised columns, so that collinear or separated data
still have an estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.errors import FitError
from glmkit.families.response_model import ResponseModel
from glmkit.solvers.newton import Objective, State, minimise

_RIDGE = 1e-11  # Of the rows' count. Any more would shrink the slopes of nearly collinear columns.
_PRIOR = 0.04  # The precision of a standardised slope on a link's scale: its SD is 5.


@dataclass(frozen=True, eq=False)
class Standardiser:
    """Gives columns a mean of 0 and an SD of 1, after a column of ones."""

    centres: Floats
    scales: Floats

    @classmethod
    def of(cls, x: Floats) -> Standardiser:
        return cls(x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf))

    def __call__(self, x: Floats) -> Floats:
        return np.column_stack([np.ones(len(x)), (x - self.centres) / self.scales])


@dataclass(frozen=True, eq=False)
class Draw:
    """A regression's estimate, and one draw from its posterior."""

    estimate: Floats
    coef: Floats
    dispersion: float = 1.0

    def errors(self, residuals: Floats) -> Floats:
        """The residuals, with the spread given back that fitting took from them."""
        return residuals * math.sqrt(len(residuals) / max(len(residuals) - len(self.coef), 1))


def _around(estimate: Floats, information: Floats, rng: np.random.Generator) -> Floats:
    values, axes = np.linalg.eigh(information)
    # What the rows say nothing of, such as a level that none has, stays at 0 and isn't sent afar.
    spreads = np.where(values > 10 * _RIDGE * information[0, 0], values, np.inf) ** -0.5
    # The symmetric root, so that a draw doesn't depend on the signs that the axes are given.
    return estimate + axes @ (spreads * (rng.normal(size=len(values)) @ axes))


def _dispersion(squares: float, x: Floats, rng: np.random.Generator) -> float:
    return max(squares, 1e-280) / rng.chisquare(max(len(x) - x.shape[1], 1))


def linear(x: Floats, y: Floats, rng: np.random.Generator, weights: Floats | None = None) -> Draw:
    weighted = x.T if weights is None else x.T * weights
    gram = weighted @ x
    gram[1:, 1:] += _RIDGE * gram[0, 0] * np.eye(len(gram) - 1)
    centre = np.average(y, weights=weights)
    estimate = np.linalg.solve(gram, weighted @ (y - centre))
    estimate[0] += centre
    squares = (y - x @ estimate) ** 2
    dispersion = _dispersion(
        float(np.sum(squares if weights is None else squares * weights)), x, rng
    )
    noise = _around(0 * estimate, gram, rng)
    return Draw(estimate, estimate + math.sqrt(dispersion) * noise, dispersion)


@dataclass(frozen=True, eq=False)
class _Generalized(Objective[State]):
    x: Floats
    block: Block
    model: ResponseModel
    offset: Floats
    ridge: Floats

    def dispersion(self, state: State) -> float:
        """So that when to stop doesn't depend on the units of the response or the weights."""
        return 1.0 if self.model.is_proportion else state.deviance / self.block.size

    def evaluate(self, coef: Floats) -> State | None:
        x, weighted, eta = self.x, self.block.weighted, self.x @ coef + self.offset
        if self.model.is_bounded and (self.model.slack(eta) <= 0).any():
            return None
        rows = self.model.contributions(self.block.y, eta)
        return State(
            coef,
            float(weighted(rows.deviance).sum() + self.ridge @ coef**2),
            weighted(rows.score) @ x - self.ridge * coef,
            (x.T * weighted(rows.information)) @ x + np.diag(self.ridge),
            observed=False,
        )


def generalized(x: Floats, block: Block, model: ResponseModel, rng: np.random.Generator) -> Draw:
    """A GLM's posterior, taken as normal."""
    offset = np.zeros(block.size) if block.offset is None else block.offset
    if model.is_normal_identity:
        return linear(x, block.y - offset, rng, block.mass)
    typical, start = np.average(block.y, weights=block.mass, keepdims=True), np.zeros(x.shape[1])
    with np.errstate(all="ignore"):
        level = model.start(typical, None, float(typical[0]))
    start[0] = level[0] - offset.mean()
    # Only a probability's link has a natural scale. Any other's is set by one row's information.
    row = model.contributions(typical, level).information * block.prior().mean()
    unit = _PRIOR if model.is_proportion else 1e-3 * row
    ridge = np.where(np.arange(len(start)) > 0, unit, 0)
    state = minimise(_Generalized(x, block, model, offset, ridge), start, tol=1e-2).state
    dispersion = 1.0
    # Counts may vary more or less than their family says, and would then be weighed wrongly.
    if not (model.is_proportion and np.isin(block.y, (0, 1)).all()):
        mean = model.mean(x @ state.coef + offset)
        pearson = block.weighted((block.y - mean) ** 2 / model.family.variance(mean)).sum()
        dispersion = _dispersion(float(pearson), x, rng)
    return Draw(state.coef, _around(state.coef, state.information / dispersion, rng), dispersion)


def misfit(x: Floats, block: Block, model: ResponseModel, rng: np.random.Generator) -> float:
    """-2 times the normal log-likelihood at a GLM's means and variances, to compare families."""
    offset = 0 if block.offset is None else block.offset
    try:
        means = model.mean(x @ generalized(x, block, model, rng).estimate + offset)
    except FitError:  # An offset in the response's own units may overflow on a log scale.
        return math.inf
    variances = model.family.variance(means)
    logs = np.log(np.mean((block.y - means) ** 2 / variances) * variances)
    return float(np.nan_to_num(logs.sum(), nan=np.inf))


def log_chances(x: Floats, coef: Floats) -> Floats:
    """A baseline-category logit's log probabilities, with a column a level."""
    eta = np.column_stack([np.zeros(len(x)), x @ coef.reshape(-1, x.shape[1]).T])
    return special.log_softmax(eta, axis=1)


@dataclass(frozen=True, eq=False)
class _Categorical(Objective[State]):
    x: Floats
    codes: Integers

    def evaluate(self, coef: Floats) -> State:
        x, logs = self.x, log_chances(self.x, coef)
        chances, width = np.exp(logs[:, 1:]), x.shape[1]
        gaps = (self.codes[:, None] == np.arange(1, logs.shape[1])) - chances
        scaled = (chances[:, :, None] * x[:, None]).reshape(len(x), -1)
        information = _PRIOR * np.eye(len(coef)) - scaled.T @ scaled
        for start in range(0, len(coef), width):
            own = slice(start, start + width)
            information[own, own] += x.T @ scaled[:, own]
        deviance = _PRIOR * coef @ coef - 2 * logs[np.arange(len(x)), self.codes].sum()
        return State(coef, float(deviance), (gaps.T @ x).ravel() - _PRIOR * coef, information)


def categorical(x: Floats, codes: Integers, n_levels: int, rng: np.random.Generator) -> Floats:
    """Coefficients for `log_chances`.

    They are fitted to a bootstrap sample: a rare level's posterior is far from normal.
    """
    rows = rng.integers(len(x), size=len(x))
    start = np.zeros((n_levels - 1) * x.shape[1])
    return minimise(_Categorical(x[rows], codes[rows]), start, tol=1e-1).state.coef


def pick(log_weights: Floats, rng: np.random.Generator) -> Integers:
    """A column for each row, with chances in proportion to the weights; the first if all are 0."""
    known = np.where(np.isnan(log_weights), -np.inf, log_weights)
    return np.argmax(known + rng.gumbel(size=known.shape), axis=1)


def neighbours(
    means: Floats, wanted: Floats, reach: int | Integers, count: int, rng: np.random.Generator
) -> Integers:
    """For each wanted mean, `count` random places in `means` from the `reach` nearest in rank."""
    shuffled = rng.permutation(len(means))  # Ties must not follow the order of the rows.
    order = shuffled[np.argsort(means[shuffled], kind="stable")]
    ranked = means[order]
    above = np.minimum(np.searchsorted(ranked, wanted), len(means) - 1)
    below = np.maximum(above - 1, 0)
    nearest = ranked[np.where(wanted - ranked[below] < ranked[above] - wanted, below, above)]
    # A run of equal means, as within one level of a factor, is drawn from as a whole.
    low, high = (np.searchsorted(ranked, nearest, side) for side in ("left", "right"))
    reach = np.minimum(reach, len(means))
    first = np.clip((low + high - reach) // 2, 0, len(means) - reach)
    is_run = high - low >= reach
    low, high = np.where(is_run, low, first), np.where(is_run, high, first + reach)
    return order[rng.integers(low[:, None], high[:, None], (len(wanted), count))]
