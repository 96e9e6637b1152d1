"""How well chains have mixed: the rank-normalised split R-hat and effective sample sizes.

They are defined by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from glmkit.arrays import Floats


class Mixing(NamedTuple):
    """For each quantity. `ess` is for its centre, and `tail_ess` for its 5% and 95% points."""

    ess: Floats
    tail_ess: Floats
    r_hat: Floats

    @property
    def least_ess(self) -> Floats:
        return np.minimum(self.ess, self.tail_ess)


def mixing_of(draws: Floats) -> Mixing:
    """`draws` is indexed by quantity, chain and draw. A stuck chain has no effective draws."""
    half = draws.shape[2] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    low, median, high = np.quantile(split, [0.05, 0.5, 0.95], axis=(1, 2))[..., None, None]
    scores = _normal_scores(split)
    with np.errstate(all="ignore"):
        r_hat = np.maximum(_r_hat(scores), _r_hat(_normal_scores(np.abs(split - median))))
        tails = np.minimum(_ess(1.0 * (split <= low)), _ess(1.0 * (split <= high)))
        return Mixing(_ess(scores), tails, np.where(np.isnan(r_hat), np.inf, r_hat))


def _normal_scores(draws: Floats) -> Floats:
    flat = draws.reshape(len(draws), -1)
    count, scores = flat.shape[1], np.empty(flat.shape)
    # Tied draws share their mean rank, which is a whole number of halves.
    by_half_rank = special.ndtri((np.arange(2 * count + 1) / 2 - 0.375) / (count + 0.25))
    for row, values in zip(scores, flat, strict=True):
        _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
        row[:] = by_half_rank[2 * np.cumsum(ties) - ties + 1][places]
    return scores.reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """The variance within chains, and that of the posterior, which adds their disagreement."""
    within, length = draws.var(axis=2, ddof=1).mean(axis=1), draws.shape[2]
    return within, within * (length - 1) / length + draws.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(draws: Floats) -> Floats:
    within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _ess(draws: Floats) -> Floats:
    _, chains, length = draws.shape
    spectrum = np.fft.rfft(draws - draws.mean(axis=2, keepdims=True), 2 * length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = np.fft.irfft(power)[:, : length - length % 2] / length
    within, pooled = _variances(draws)
    correlations = 1 - (within[:, None] - covariances) / pooled[:, None]
    correlations[:, 0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and fall, and what follows is noise.
    pairs = np.minimum.accumulate(correlations[:, ::2] + correlations[:, 1::2], axis=1)
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(chains * length))
    return np.nan_to_num(chains * length / time)
