"""Markov chains for a posterior. The guide only proposes: the true density decides every move.

A posterior that is close to its guide gets independent proposals, which are all evaluated at once.
Any other gets Hamiltonian moves, with the chains advancing side by side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from glmkit import progress
from glmkit.arrays import Flags, Floats
from glmkit.models.bayes.density import Density, Guide
from glmkit.models.bayes.mixing import mixing_of

CHAINS = 4
_PILOT = 400
_BURN_IN = 20
# A share of the proposals comes from a t, whose tails are longer than a GLM likelihood's.
_WIDE_SHARE, _WIDE_DF, _WIDE_SCALE = 0.1, 4, 1.3
_LEAST_EFFICIENCY = 0.65
_HEAVIEST = 10.0  # The most that the posterior may exceed the proposal by, at any point drawn.
_WINDOWS = (30, 50, 80, 140)
_ACCEPTANCE = 0.85
_FREE_CELLS, _MOST_JOINED = 4096, 16
_MOST_LEAPS = 32
_MOST_THINNING = 6


class Chains(NamedTuple):
    """Points by chain, draw and coordinate, and the method's name."""

    points: Floats
    method: str


def sample(density: Density, guide: Guide, length: int, rng: np.random.Generator) -> Chains:
    """`length` draws from each chain."""
    if (points := _independent_chains(density, guide, length, rng)) is not None:
        return Chains(points, "independence Metropolis")
    # On few rows, many runs side by side cost no more than four. Each chain then joins several.
    joined = min(max(_FREE_CELLS // (CHAINS * len(density.likelihood.y)), 1), _MOST_JOINED)
    runs, size = _Hamiltonian(density, guide, CHAINS * joined, rng), -(-length // joined)

    def as_chains(points: Floats) -> Floats:
        return points.reshape(CHAINS, joined * size, -1)[:, :length]

    for number, window in enumerate(_WINDOWS if joined < 4 else _WINDOWS[:-1]):
        runs.reshape(*runs.run(window, f"warm-up {number + 1}", tune=True))
    runs.run(50, "tuning", tune=True)
    points, gradients = runs.run(size, "sampling")
    wanted = min(0.6 * CHAINS * length, max(CHAINS * length / 3, 1000))
    mixing = mixing_of(as_chains(points).transpose(2, 0, 1))
    shortfall = wanted / max(mixing.least_ess.min(), 1)
    if shortfall > 1 or mixing.r_hat.max() > 1.01:
        # Start again with all that was learnt, and keep only every few draws.
        runs.reshape(points, gradients)
        runs.run(50, "tuning", tune=True)
        thinning = min(max(math.ceil(1.3 * shortfall), 2), _MOST_THINNING)
        points, _ = runs.run(size, "sampling for longer", thinning=thinning)
    return Chains(as_chains(points), "Hamiltonian Monte Carlo")


def _independent_chains(
    density: Density, guide: Guide, length: int, rng: np.random.Generator
) -> Floats | None:
    """None if the guide is too poor a likeness of the posterior."""
    half = _propose(_PILOT // 2, len(guide.centre), rng)
    pilot = np.vstack([half, -half])  # Mirrored, so that their weighted mean shows only the skew.
    weights = _weights(density, guide, pilot, "trying the guide")
    if not np.mean(weights**2) < 2.5:
        return None
    guide = Guide(guide.at(weights @ pilot / _PILOT), guide.root)
    proposals = _propose(CHAINS * (length + _BURN_IN), len(guide.centre), rng)
    weights = _weights(density, guide, proposals, "sampling")
    if not (np.mean(weights**2) < 1 / _LEAST_EFFICIENCY and weights.max() < _HEAVIEST):
        return None
    hurdles = (weights / rng.random(len(weights))).tolist()
    held, kept = weights.tolist(), np.arange(len(weights)).reshape(CHAINS, -1)
    for chain in kept:
        current = int(chain[0])
        for step, proposal in enumerate(chain.tolist()):
            if hurdles[proposal] > held[current]:
                current = proposal
            chain[step] = current
    return guide.at(proposals[kept[:, _BURN_IN:]])


def _propose(count: int, width: int, rng: np.random.Generator) -> Floats:
    stretch = _WIDE_SCALE * np.sqrt(_WIDE_DF / rng.chisquare(_WIDE_DF, count))
    stretch[rng.random(count) > _WIDE_SHARE] = 1
    return rng.standard_normal((count, width)) * stretch[:, None]


def _weights(density: Density, guide: Guide, z: Floats, stage: str) -> Floats:
    """The posterior's density over the proposal's, scaled to a mean of 1."""
    width, squares = z.shape[1], np.sum(z**2, axis=1)
    power, size = (_WIDE_DF + width) / 2, _WIDE_DF * _WIDE_SCALE**2
    wide = math.lgamma(power) - math.lgamma(_WIDE_DF / 2) - width / 2 * math.log(size / 2)
    proposal = np.logaddexp(
        math.log(1 - _WIDE_SHARE) - squares / 2,
        math.log(_WIDE_SHARE) + wide - power * np.log1p(squares / size),
    )
    values, batch = [], max(4_000_000 // len(density.likelihood.y), 16)
    for start in range(0, len(z), batch):
        progress.stage(f"{stage}, {start / len(z):.0%}")
        values.append(density.evaluate(guide.at(z[start : start + batch]), slopes=False)[0])
    ratios = np.concatenate(values) - proposal
    weights = np.exp(ratios - ratios.max())
    return weights / weights.mean()


class _Hamiltonian:
    """Chains that share a step size, a duration and a metric, whose root is `_root`."""

    def __init__(
        self, density: Density, guide: Guide, count: int, rng: np.random.Generator
    ) -> None:
        self._count = count
        self._density, self._rng, self._root = density, rng, guide.root
        self._step, self._duration = len(guide.centre) ** -0.25, math.pi / 2
        (peak,), _ = density.evaluate(guide.centre[None], slopes=False)
        # Start apart, but not up a wall that the guide knows nothing of.
        z = 2 * rng.standard_normal((self._count, len(guide.centre)))
        for _ in range(60):
            self._points = guide.at(z)
            self._values, self._gradients = density.evaluate(self._points)
            if not (too_far := self._values < peak - 10 - 2 * z.shape[1]).any():
                break
            z[too_far] /= 2

    def run(
        self, length: int, stage: str, *, tune: bool = False, thinning: int = 1
    ) -> tuple[Floats, Floats]:
        """The points and their gradients, by chain and draw."""
        points, gradients = np.empty((2, self._count, length, self._points.shape[1]))
        steps = []
        for draw in range(length):
            progress.stage(f"{stage}, {draw / length:.0%}")
            for _ in range(thinning):
                acceptance = self._glide()
                if len(self._density.long_tailed):
                    self._stretch()
            if tune:
                self._step *= math.exp(2 * (acceptance - _ACCEPTANCE) / math.sqrt(draw + 4))
                steps.append(math.log(self._step))
            points[:, draw], gradients[:, draw] = self._points, self._gradients
        if tune:
            self._step = math.exp(np.mean(steps[length // 2 :]))
        return points, gradients

    def reshape(self, points: Floats, gradients: Floats) -> None:
        """Take the metric midway between the draws' covariance and their gradients' precision.

        For a normal posterior that is exact from few draws. For a plateau beside a wall, as under
        separation, it suits both.
        """
        width, start = points.shape[2], points.shape[1] // 5
        points = points[:, start:].reshape(-1, width)
        z = np.linalg.solve(self._root, (points - np.median(points, axis=0)).T).T
        spread = _covariance(z)
        steepness = _covariance(gradients[:, start:].reshape(-1, width) @ self._root)
        inner, outer = _power(steepness, 0.5), _power(steepness, -0.5)
        middle = _power(inner @ spread @ inner, 0.5)
        self._root = self._root @ _power(outer @ middle @ outer, 0.5)
        # In the new metric the draws' variances are the eigenvalues of `middle`.
        self._duration = math.pi / 2 * math.sqrt(np.linalg.eigvalsh(middle)[-1])

    def _glide(self) -> float:
        """One Hamiltonian move of each chain. Returns the mean chance of acceptance."""
        rng, root = self._rng, self._root
        # Varied steps get into tight corners, and varied durations break up cycles.
        steps = self._step * rng.uniform(0.4, 1.4, (self._count, 1))
        leaps = math.ceil(min(self._duration / self._step, _MOST_LEAPS) * rng.uniform(0.3, 1.5))
        momenta = rng.standard_normal(self._points.shape)
        before = self._values - np.sum(momenta**2, axis=1) / 2
        points, momenta = self._points, momenta + steps / 2 * (self._gradients @ root)
        points = points + steps * (momenta @ root.T)
        for _ in range(leaps - 1):
            momenta += steps * (self._density.gradient(points) @ root)
            points += steps * (momenta @ root.T)
        values, gradients = self._density.evaluate(points)
        momenta += steps / 2 * (gradients @ root)
        gain = values - np.sum(momenta**2, axis=1) / 2 - before
        chances = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        self._accept(rng.random(self._count) < chances, points, values, gradients)
        return float(chances.mean())

    def _stretch(self) -> None:
        """Multiply one parameter or all by a random factor, to cross a long tail in a few moves."""
        rng, columns = self._rng, self._density.long_tailed
        if rng.random() < 0.5:
            columns = rng.choice(columns, 1)
        logs, points = rng.normal(0, 1.2, self._count), self._points.copy()
        points[:, columns] *= np.exp(logs)[:, None]
        values, gradients = self._density.evaluate(points)
        gain = values - self._values + len(columns) * logs
        self._accept(np.log(rng.random(self._count)) < gain, points, values, gradients)

    def _accept(self, moves: Flags, points: Floats, values: Floats, gradients: Floats) -> None:
        self._points = np.where(moves[:, None], points, self._points)
        self._values = np.where(moves, values, self._values)
        self._gradients = np.where(moves[:, None], gradients, self._gradients)


def _covariance(rows: Floats) -> Floats:
    """Shrunk towards the identity, with the longest rows cut so that a few can't rule it."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows = rows * np.minimum(np.quantile(lengths, 0.95) / lengths, 1)[:, None]
    rows = rows - rows.mean(axis=0)
    weight = 5 + rows.shape[1] / 2
    return (rows.T @ rows + weight * np.eye(rows.shape[1])) / (len(rows) + weight)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ axes.T
