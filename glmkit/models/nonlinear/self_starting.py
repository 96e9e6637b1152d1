"""R's self-starting models: each one's formula, and the values among which to look for a start."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from glmkit.arrays import Floats


class SelfStarting(NamedTuple):
    """A mean in terms of `input` and the parameters.

    Attributes:
        linear: The first parameters. Given the others, least squares finds these.
        nonlinear: The rest.
        grid: From the input's values to trial values of the nonlinear ones.
    """

    mean: str
    linear: tuple[str, ...]
    nonlinear: tuple[str, ...]
    grid: Callable[[Floats], Iterable[Sequence[float]]]

    @property
    def arguments(self) -> tuple[str, ...]:
        return ("input", *self.linear, *self.nonlinear)


def _span(x: Floats) -> float:
    return float(np.ptp(x)) or 1.0


def _rising(x: Floats) -> list[tuple[float, float]]:
    """Midpoints among the data and beyond both ends, each with widths from a step to a slope."""
    span = _span(x)
    middles = [
        *np.quantile(x, np.linspace(0, 1, 11)),
        *(x.min() + span * np.linspace(-0.5, 1.5, 7)),
    ]
    return list(itertools.product(middles, span * np.geomspace(0.01, 0.7, 6)))


def _sigmoids(x: Floats) -> list[tuple[float, float]]:
    return [(middle, sign * width) for middle, width in _rising(x) for sign in (1, -1)]


def _half_saturations(x: Floats) -> Floats:
    sizes = np.abs(x[x != 0]) if x.any() else np.ones(1)
    return np.copysign(np.geomspace(sizes.min() / 10, sizes.max() * 10, 30), x.mean())[:, None]


MODELS = {
    "SSlogis": SelfStarting(
        "Asym * plogis((input - xmid) / scal)", ("Asym",), ("xmid", "scal"), _sigmoids
    ),
    # Swapping A and B is the same as changing the sign of scal, which R keeps positive.
    "SSfpl": SelfStarting(
        "A + (B - A) * plogis((input - xmid) / scal)", ("A", "B"), ("xmid", "scal"), _rising
    ),
    "SSmicmen": SelfStarting(
        "Vm * input / (K + input)", ("Vm",), ("K",), lambda x: _half_saturations(x).tolist()
    ),
    "SSasymp": SelfStarting(
        "Asym + (R0 - Asym) * exp(-exp(lrc) * input)",
        ("Asym", "R0"),
        ("lrc",),
        lambda x: [[np.log(rate)] for rate in np.geomspace(0.03, 300, 30) / _span(x)],
    ),
    "SSgompertz": SelfStarting(
        "Asym * exp(-b2 * b3^input)",
        ("Asym",),
        ("b2", "b3"),
        lambda x: [(np.exp(middle / width), np.exp(-1 / width)) for middle, width in _sigmoids(x)],
    ),
}
