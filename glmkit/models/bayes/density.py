"""The log posterior on unbounded coordinates, and a normal approximation to guide a sampler."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from glmkit.arrays import Floats, Integers
from glmkit.errors import FitError
from glmkit.models.bayes.likelihood import BatchLikelihood
from glmkit.models.bayes.priors import Prior
from glmkit.solvers.newton import Objective, State, minimise
from glmkit.solvers.triangle import upper_factor


class Mapped(NamedTuple):
    """Parameters, their slopes in the unbounded coordinates, and the slopes of the slopes' logs."""

    values: Floats
    slopes: Floats
    bends: Floats


def to_support(prior: Prior, u: Floats) -> Mapped:
    """Map the real line onto the range of a prior that has a bound."""
    if math.isfinite(prior.high - prior.low):
        share, rest, size = special.expit(u), special.expit(-u), prior.high - prior.low
        return Mapped(prior.low + size * share, size * share * rest, rest - share)
    gap = np.exp(u)
    if math.isfinite(prior.low):
        return Mapped(prior.low + gap, gap, np.ones_like(u))
    return Mapped(prior.high - gap, -gap, np.ones_like(u))


def from_support(prior: Prior, value: float) -> float:
    """The inverse of `to_support`. A value outside the range gives way to the prior's median."""
    if not prior.low < value < prior.high:
        value = prior.centre
    above, below = value - prior.low, prior.high - value
    if math.isfinite(above + below):
        return math.log(above / below)
    return value if above == below else math.log(min(above, below))


class Guide(NamedTuple):
    """A normal approximation: centre + root z, for standard normal z."""

    centre: Floats
    root: Floats

    def at(self, z: Floats) -> Floats:
        return self.centre + z @ self.root.T


@dataclass(frozen=True, eq=False)
class Density:
    """The methods take a row for each point.

    Attributes:
        priors: One for each coefficient, and then sigma's unless that is known.
        sigma: Its value, if it is known.
    """

    likelihood: BatchLikelihood
    priors: Sequence[Prior]
    sigma: float | None

    @cached_property
    def bounded(self) -> list[int]:
        return [j for j, p in enumerate(self.priors) if p.is_bounded]

    @cached_property
    def long_tailed(self) -> Integers:
        """The unbounded parameters whose priors may let them go very far."""
        found = [j for j, p in enumerate(self.priors) if p.is_flat or p.distribution is not None]
        return np.setdiff1d(found, self.bounded).astype(np.intp)

    def parameters(self, u: Floats) -> Mapped:
        mapped = Mapped(u.copy(), np.ones(u.shape), np.zeros(u.shape))
        for j in self.bounded:
            for whole, column in zip(mapped, to_support(self.priors[j], u[:, j]), strict=True):
                whole[:, j] = column
        return mapped

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """The coefficients and sigma."""
        if self.sigma is None:
            return values[:, :-1], values[:, -1]
        return values, np.full(len(values), self.sigma)

    def evaluate(self, u: Floats, *, slopes: bool = True) -> tuple[Floats, Floats]:
        """The log density, and its gradient if that is asked for. Outside the range, -inf and 0."""
        mapped = self.parameters(u)
        value, gradient = self._without_other_priors(mapped, u if slopes else None)
        for prior, columns in self._other_priors.items():
            value += prior.log_density(mapped.values[:, columns]).sum(axis=1)
        if self.bounded:
            value += np.log(np.abs(mapped.slopes)).sum(axis=1)
        return np.where(np.isfinite(value), value, -math.inf), gradient

    def gradient(self, u: Floats) -> Floats:
        """That of `evaluate`, without calling SciPy, which costs more than a small likelihood."""
        return self._without_other_priors(self.parameters(u), u)[1]

    def _without_other_priors(self, mapped: Mapped, u: Floats | None) -> tuple[Floats, Floats]:
        """The log likelihood and normal priors; and the whole gradient, if `u` is given."""
        coef, sigma = self.split(mapped.values)
        value, score, sigma_score = self.likelihood.evaluate(coef, sigma, slopes=u is not None)
        centres, precisions = self._normal_priors
        gradient = (centres - mapped.values) * precisions
        value += np.einsum("ij,ij->i", gradient, mapped.values - centres) / 2
        if u is None:
            return value, gradient
        gradient[:, : score.shape[1]] += score
        if self.sigma is None:
            gradient[:, -1] += sigma_score / sigma
        if self.bounded:
            gradient = gradient * mapped.slopes + mapped.bends
        for prior, columns in self._other_priors.items():
            gradient[:, columns] += np.interp(u[:, columns], *self._prior_slopes[prior])
        return value, np.where(np.isfinite(gradient + value[:, None]), gradient, 0)

    def information_rows(self, u: Floats) -> Floats:
        """B, such that B'B is roughly minus the second derivatives at one point."""
        mapped = self.parameters(u[None])
        (coef,), (sigma,) = self.split(mapped.values)
        weights, of_log_sigma = self.likelihood.information(coef, sigma)
        own = np.array([prior.spread**-2 for prior in self.priors])
        if self.sigma is None:
            own[-1] = of_log_sigma / sigma**2
        own *= mapped.slopes[0] ** 2
        own[self.bounded] += 1
        rows = np.zeros((len(weights), len(u)))
        rows[:, : len(coef)] = (self.likelihood.x * np.sqrt(weights)).T
        return np.vstack([rows * mapped.slopes, np.diag(np.sqrt(own))])

    @cached_property
    def _prior_slopes(self) -> dict[Prior, tuple[Floats, Floats]]:
        """Tables to interpolate. Their error costs only time, as the density judges each move."""
        tables = {}
        for prior in self._other_priors:
            grid = np.sinh(np.linspace(-1, 1, 4000) * (4 if prior.is_bounded else 16))
            grid = from_support(prior, prior.centre) + grid * (
                1 if prior.is_bounded else prior.spread
            )
            values = to_support(prior, grid).values if prior.is_bounded else grid
            slopes = np.gradient(prior.log_density(values), grid)
            tables[prior] = grid[np.isfinite(slopes)], slopes[np.isfinite(slopes)]
        return tables

    @cached_property
    def _other_priors(self) -> dict[Prior, list[int]]:
        """The parameters that share each prior that is neither normal nor flat on the line."""
        groups: dict[Prior, list[int]] = {}
        for j, prior in enumerate(self.priors):
            if prior.distribution is not None or prior.is_bounded:
                groups.setdefault(prior, []).append(j)
        return groups

    @cached_property
    def _normal_priors(self) -> tuple[Floats, Floats]:
        others = self._other_priors
        precisions = [0.0 if prior in others else prior.spread**-2 for prior in self.priors]
        return np.array([prior.centre for prior in self.priors]), np.array(precisions)


@dataclass(frozen=True, eq=False)
class _Peak(Objective[State]):
    """The posterior in a guide's coordinates, where its information is well conditioned."""

    density: Density
    guide: Guide

    def evaluate(self, coef: Floats) -> State | None:
        u = self.guide.at(coef)
        (value,), (gradient,) = self.density.evaluate(u[None])
        if not math.isfinite(value):
            return None
        rows = self.density.information_rows(u) @ self.guide.root
        return State(coef, -2 * value, gradient @ self.guide.root, rows.T @ rows, observed=False)


def find_guide(density: Density, starts: Floats) -> Guide:
    """The mode and the curvature about it, from the best of some values of the parameters."""
    points = np.array([[*map(from_support, density.priors, start)] for start in starts.tolist()])
    values, _ = density.evaluate(points, slopes=False)
    if not np.isfinite(values).any():
        model = density.likelihood.model
        raise FitError(
            f"No coefficients were found that the prior allows and that give every row a valid "
            f"mean with the {model.link.name} link. Widen the prior, or use another link."
        )
    guide = _guide_at(density, points[np.argmax(values)])
    found = minimise(_Peak(density, guide), np.zeros(len(guide.centre)), tol=0.01)
    guide = _guide_at(density, guide.at(found.state.coef))
    # Differences of the gradient a standard error apart see what the expected information misses.
    unit = np.eye(len(guide.centre))
    values, gradients = density.evaluate(guide.at(np.vstack([-unit, unit])))
    if not np.isfinite(values).all():
        return guide
    below, above = np.split(gradients @ guide.root, 2)
    curvatures, axes = np.linalg.eigh((below - above + (below - above).T) / 4)
    if not curvatures.max() < 100:  # A wall is in reach, and says nothing of the width.
        return guide
    return Guide(guide.centre, guide.root @ (axes / np.sqrt(np.maximum(curvatures, 0.1))) @ axes.T)


def _guide_at(density: Density, u: Floats) -> Guide:
    upper = upper_factor(density.information_rows(u))
    upper *= np.sign(upper.diagonal())[:, None]
    return Guide(u, linalg.solve_triangular(upper, np.eye(len(u))))


def starting_values(density: Density) -> Floats:
    """Parameters that fit the data, that give a constant mean, and that the prior favours."""
    likelihood = density.likelihood
    model, y, mass = likelihood.model, likelihood.y, likelihood.mass
    typical, width = float(np.average(y, weights=mass)), len(likelihood.x)
    offset = 0.0 if likelihood.offset is None else likelihood.offset
    etas = [model.start(values, None, typical) - offset for values in (y, np.full(len(y), typical))]
    etas += [np.full(len(y), end) for end in (etas[1].min(), etas[1].max())]
    rows = (likelihood.x * np.sqrt(mass)).T
    sizes = np.linalg.norm(rows, axis=0)
    sizes[sizes == 0] = 1
    fits = np.linalg.lstsq(rows / sizes, (np.array(etas) * np.sqrt(mass)).T, rcond=None)[0]
    coef = np.vstack([fits.T / sizes, [prior.centre for prior in density.priors[:width]]])
    if density.sigma is not None:
        return coef
    if likelihood.has_theta:
        return np.column_stack([coef, np.full(len(coef), 0.5)])
    deviances = model.contributions(y, likelihood.eta(coef)).deviance @ mass
    starts = np.column_stack([coef, np.sqrt(deviances / likelihood.nobs)])
    # With as many coefficients as rows, a start fits exactly, and its sigma is far too small.
    return starts if likelihood.nobs > width else starts[1:]
