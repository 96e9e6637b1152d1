"""Quantiles from a cdf, for many rows at once and in few evaluations."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from glmkit.arrays import Floats, Integers
from glmkit.families.family import Family

Cdf: TypeAlias = Callable[[Floats, Integers], Floats]  # At one response for each of these rows.

_MOST_STEPS = 400
_SECANT_STEPS = 10  # After these, every other step halves the bracket.
# In standard deviations: a quantile this far off is infinite, and one this near 0 is 0.
_FARTHEST, _NEAREST = 1e120, 1e-18
_CLOSE = 1e-9  # A miss in the normal score, from which one more secant leaves only rounding.


def quantile(
    cdf: Cdf, chance: float, family: Family, fit: Floats, se: Floats, weights: Floats
) -> Floats:
    """The least response at which the cdf reaches `chance`. NaN where there is no spread.

    `fit` and `se` are roughly the response's mean and standard deviation. The search takes
    secants of the cdf's normal score, within a bracket, on a scale that is logarithmic far out.
    """
    (least, most), is_count = family.mean_range, family.discrete
    chance = min(max(chance, 1e-290), 1 - 1e-15)  # A cdf has no digits beyond these.
    target, result = float(special.ndtri(chance)), np.full(len(fit), np.nan)
    unit = weights if is_count else np.ones(len(fit))
    with np.errstate(all="ignore"):
        trial, fit, se = _guess(family, fit, se, target) * unit, fit * unit, se * unit
        if is_count:
            origin, width, trial = 0 * fit, np.ones(len(fit)), trial - 0.5
            low, high = origin - 1, np.minimum(np.floor(most * unit + 1e-7), _FARTHEST * (se + 1))
        else:
            origin, width = (fit, se) if np.isinf(least) else (0 * fit + least, _NEAREST * se)
            low = fit - _FARTHEST * se if np.isinf(least) else origin + width
            high = np.minimum(fit + _FARTHEST * se, most)
        rows = np.flatnonzero(np.isfinite(fit + se) & ((se > 0) | is_count))
        # The misses at the bracket's ends are NaN until those have been tried.
        low_miss = np.full(len(fit), -1.0 if is_count else np.nan)
        high_miss = np.full(len(fit), 1.0 if is_count and np.isfinite(most) else np.nan)
        slope, last = np.hypot(trial - origin, width) / se, np.full(len(fit), np.nan)
        state = np.array([trial, low, high, low_miss, high_miss, slope, last, last])[:, rows]
        given = np.array([origin, width, unit])[:, rows]

        for step in range(_MOST_STEPS):
            if not len(rows):
                break
            trial, low, high, low_miss, high_miss, slope, last, last_miss = state
            origin, width, unit = given
            if is_count:
                trial = np.maximum(np.minimum(np.ceil(trial), high - 1), low + 1)
            trial = np.clip(trial, low, high)
            value = cdf(trial / unit, rows)
            miss = special.ndtri(np.clip(value, 1e-300, 1 - 2e-16)) - target
            is_reached = value >= chance
            low, low_miss = np.where(is_reached, (low, low_miss), (trial, miss))
            high, high_miss = np.where(is_reached, (trial, miss), (high, high_miss))

            here = np.arcsinh((trial - origin) / width)
            secant = (miss - last_miss) / (here - last)
            slope = np.where(secant > 0, secant, slope / 4 if step else slope)
            reach = 2.0 ** min(step + 1, 10)
            move = np.clip(np.nan_to_num(-miss / slope), -(reach**2), reach)
            is_short = np.abs(move) < 1e-7  # The scale and back would round it away.
            ahead = trial + move * np.hypot(trial - origin, width)
            ahead = np.where(
                is_short, ahead, origin + width * np.sinh(np.clip(here + move, -690, 690))
            )

            is_closed = high - low <= np.maximum(is_count, 4e-16 * np.abs(high))
            is_close = (np.abs(miss) <= np.where(secant > 0, _CLOSE, 1e-14)) & (not is_count)
            is_done = is_closed | is_close | np.isnan(value)
            found = np.where(is_closed, high, np.clip(ahead, low, high)) / unit
            # Where the mean may lie past the link's pole, no finite response reaches the chance.
            found[is_closed & np.isnan(high_miss)] = most
            found[is_closed & np.isnan(low_miss)] = least
            result[rows[is_done]] = np.where(np.isnan(value), np.nan, found)[is_done]

            leaves = (ahead <= low - is_count) | (ahead >= high + is_count)
            halves = (leaves | (step > _SECANT_STEPS and step % 2)) & ~np.isnan(
                low_miss + high_miss
            )
            if (halves := np.flatnonzero(halves & ~is_done)).size:
                ahead[halves] = _middle(low[halves], high[halves], origin[halves], width[halves])
            state = np.array([ahead, low, high, low_miss, high_miss, slope, here, miss])
            if is_done.any():
                state, given, rows = state[:, ~is_done], given[:, ~is_done], rows[~is_done]
    return result


def _guess(family: Family, fit: Floats, se: Floats, score: float) -> Floats:
    """Cornish and Fisher's, with the skewness that the variance function implies."""
    skew = np.nan_to_num(se * family.variance_derivative(fit) / family.variance(fit))
    guess = fit + se * (score + np.clip(skew, -2, 2) * (score**2 - 1) / 6)
    least = family.mean_range[0]
    return guess if np.isinf(least) else np.maximum(guess, least + (fit - least) / 20)


def _middle(low: Floats, high: Floats, origin: Floats, width: Floats) -> Floats:
    left, right = np.arcsinh((np.array([low, high]) - origin) / width)
    return np.where(
        right - left > 1, origin + width * np.sinh((left + right) / 2), (low + high) / 2
    )
