"""An error density from scipy.stats: its shape, found by probing, and its derivatives.

SciPy gives no derivatives, and the density may have corners or end abruptly. So the support is
stretched onto the whole line, and the log-density is smoothed there by a cubic B-spline.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import FitError, GlmkitError, plain, shorten
from glmkit.families.family import Family

# Row j holds the coefficients of 1, s, s^2 and s^3 in the weight of the jth nearby knot.
_B_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class Derivatives(NamedTuple):
    value: Floats
    slope: Floats
    curvature: Floats


@dataclass(frozen=True, eq=False)
class Density:
    """A frozen continuous distribution.

    Attributes:
        low: The lower end of the support, which may be infinite, as may `high`.
        spread: Half the distance between the quartiles.
    """

    frozen: Any
    low: float
    high: float
    median: float
    spread: float

    @classmethod
    def of(cls, errors: Any) -> Density:
        from scipy import stats  # Slow to import, and a caller with a distribution has done so.

        if isinstance(errors, stats.rv_continuous) and not errors.shapes:
            errors = errors()
        if not isinstance(getattr(errors, "dist", None), stats.rv_continuous):
            name = getattr(getattr(errors, "dist", errors), "name", None)
            raise GlmkitError(
                "errors must be a continuous scipy.stats distribution with its shapes filled in, "
                f"such as stats.t(4) or stats.logistic(), not {name or shorten(repr(errors))}."
            )
        is_scalar = not np.ndim(errors.support()[0])
        first, median, third = errors.ppf([0.25, 0.5, 0.75]) if is_scalar else [math.nan] * 3
        if not first < third:
            raise GlmkitError(f"{_name(errors)} is no distribution. Check its parameters.")
        low, high = map(float, errors.support())
        density = cls(errors, low, high, float(median), float(third - first) / 2)
        middle = density.log(np.array([median]))[0]
        if middle == -math.inf:
            raise FitError(
                f"The density of {density.name} is zero at its median, so the likelihood has a "
                "maximum for every way of sharing the rows between the two sides, too many to "
                "search. Choose a density with one peak."
            )
        if density.edge_power < -0.01 or middle == math.inf:
            raise FitError(
                f"The density of {density.name} is infinite at a point, so any fit that puts a "
                "residual there has infinite likelihood. Choose a bounded density."
            )
        return density

    @property
    def name(self) -> str:
        return _name(self.frozen)

    def log(self, u: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.frozen.logpdf(u), dtype=float)

    @property
    def ends(self) -> list[tuple[float, int]]:
        """Each finite end of the support, and the direction from it to the inside."""
        both = (self.low, 1), (self.high, -1)
        return [(end, inward) for end, inward in both if math.isfinite(end)]

    @cached_property
    def edge_power(self) -> float:
        """The least a for which the density is like distance^a at an end. Infinite with no end."""
        powers = [math.inf]
        for end, inward in self.ends:
            far, near = self.log(end + inward * self.spread * np.array([1e-6, 1e-8])).tolist()
            powers.append((far - near) / math.log(100) if near > -math.inf else math.inf)
        return min(powers)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the curvature stays bounded on zooming in where the log-density is roughest."""
        grid, bends = self._grid(1e-4, 401), []
        for _ in range(4):
            values = self.log(self._unstretch(grid))
            if not np.isfinite(values).all():
                return False
            bends.append(np.abs(np.diff(values, 2)).max() / (grid[1] - grid[0]) ** 2)
            roughest = int(np.argmax(np.abs(np.diff(values, 4))))
            grid = np.linspace(grid[roughest], grid[roughest + 4], 33)
        return bool(bends[-1] <= 2 * bends[0] + 1e-3)

    @cached_property
    def is_log_concave(self) -> bool:
        """If so, the likelihood has no local maximum but the greatest."""
        u = self._unstretch(self._grid(1e-6, 201))
        with np.errstate(all="ignore"):
            slopes = np.diff(self.log(u)) / np.diff(u)
            return bool(np.all(np.diff(slopes) <= 1e-6 * (np.abs(slopes[1:]) + 1 / self.spread)))

    @cached_property
    def laplace_quantile(self) -> float | None:
        """If the log-density is a check loss, as Laplace's is, the quantile that this fits."""
        steps = self.spread * np.array([1e-3, 0.3, 1, 4, 20])
        peak = self.log(np.zeros(1))
        if self.ends or not np.isfinite(peak):
            return None
        above, below = ((peak - self.log(sign * steps)) / steps for sign in (1, -1))
        if not all(np.allclose(side, side[2], rtol=1e-9, atol=0) for side in (above, below)):
            return None
        return float(above[2] / (above[2] + below[2]))

    @cached_property
    def information(self) -> Floats | None:
        """One row's expected information on its location and log scale; None if infinite."""
        if self.edge_power <= 1.01:
            return None
        coarse, fine = (self._information(count) for count in (2001, 16001))
        return fine if fine[0, 0] < 1.05 * coarse[0, 0] else None

    @cached_property
    def variance(self) -> float:
        """The variance, or infinity if there is none."""
        # SciPy may integrate, and would complain of a tail that falls no faster than 1 / u^3.
        distances = self.spread * np.array([1e30, 1e60])
        for sign in (-1, 1):
            near, far = self.log(sign * distances) + 3 * np.log(distances)
            if math.isfinite(far) and far > near - 1e-6:
                return math.inf
        with np.errstate(all="ignore"):
            variance = float(self.frozen.var())
        return variance if variance > 0 else math.inf

    def smoothed(self, u: Floats, width: float) -> Derivatives:
        """The log-density smoothed over knots this far apart, and its exact first two derivatives.

        Outside the support the values are NaN.
        """
        with np.errstate(all="ignore"):
            t, rate, bend = self._stretch(u)
            cell = np.floor(t / width)
            s = t / width - cell
            knots = self.log(self._unstretch((cell + np.arange(-1, 3)[:, None]) * width))
            a, b, c, d = _B_SPLINE.T @ (knots - knots[1])
            slope, curvature = (b + s * (2 * c + 3 * s * d)) / width, (2 * c + 6 * s * d) / width**2
            value = knots[1] + a + s * (b + s * (c + s * d))
            return Derivatives(value, slope * rate, curvature * rate**2 + slope * bend)

    def _information(self, count: int) -> Floats:
        # Scores times the root of the density are derivatives of that root, which stay bounded.
        u = self._unstretch(self._grid(1e-12, count))
        root, steps = np.exp(self.log(u) / 2), np.diff(u)
        location = 2 * np.diff(root) / np.where(steps > 0, steps, np.inf)
        scores = np.array([location, location * (u[1:] + u[:-1]) / 2 + (root[1:] + root[:-1]) / 2])
        return np.asarray((scores * steps) @ scores.T)

    def _grid(self, tail: float, count: int) -> Floats:
        """Stretched points between two tails, evenly spaced and with one at the median."""
        with np.errstate(all="ignore"):
            u = self.frozen.ppf([tail, 0.5, 1 - tail])
            first, middle, last = np.clip(np.nan_to_num(self._stretch(u).value), -30, 30)
        step = (last - first) / (count - 1)
        return np.asarray(middle + step * (np.arange(count) - round((middle - first) / step)))

    def _stretch(self, u: Floats) -> Derivatives:
        """A map of the support onto the line, logarithmic far out, and two of its derivatives."""
        if not self.ends:
            z = (u - self.median) / self.spread
            rate = 1 / (self.spread * np.hypot(1, z))
            return Derivatives(np.arcsinh(z), rate, -z * self.spread * rate**3)
        t, rate, bend = np.zeros((3, len(u)))
        for end, inward in self.ends:
            gap = inward * (u - end)
            t += inward * np.log(gap / self.spread)
            rate += 1 / gap
            bend -= inward / gap**2
        return Derivatives(t, rate, bend)

    def _unstretch(self, t: Floats) -> Floats:
        if not self.ends:
            return self.median + self.spread * np.sinh(t)
        if len(self.ends) == 2:
            return self.low + (self.high - self.low) / (1 + np.exp(-t))
        ((end, inward),) = self.ends
        return end + inward * self.spread * np.exp(inward * t)


@dataclass(frozen=True, eq=False)
class LocationFamily(Family):
    """A location plus scaled errors, as prediction intervals and quantile residuals see it.

    Attributes:
        unit: The dispersion at sigma = 1: the errors' variance, if they have one.
    """

    density: Density
    unit: float

    @property
    def name(self) -> str:
        return self.density.name

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        u = (y - mu) * np.sqrt(weights * self.unit / dispersion)
        return np.asarray(self.density.frozen.cdf(u))


def _name(frozen: Any) -> str:
    """The distribution as it might be typed, whether its parameters were named or not."""
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = {**dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)), **frozen.kwds}
    usual = {"loc": 0, "scale": 1}
    shown = [
        f"{key}={str(plain(given[key])).removesuffix('.0')}"
        for key in (*shapes, *usual)
        if key in given and not np.array_equal(given[key], usual.get(key, math.nan))
    ]
    return f"{frozen.dist.name}({', '.join(shown)})"
