"""Losses for M-estimation, as functions of residuals in units of their scale."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import GlmkitError, check_choice, shorten

__all__ = ["Bisquare", "Hampel", "Huber", "Loss", "resolve_loss"]


class Loss(ABC):
    """A loss. To make your own, subclass it and define `rho` and `psi` on arrays.

    Example:
        >>> class Cauchy(Loss):
        ...     def rho(self, u):
        ...         return np.log1p(u**2) / 2
        ...
        ...     def psi(self, u):
        ...         return u / (1 + u**2)
    """

    @property
    def name(self) -> str:
        """What a summary calls the loss."""
        return type(self).__name__.lower()

    @abstractmethod
    def rho(self, u: Floats) -> Floats:
        """The loss itself."""

    @abstractmethod
    def psi(self, u: Floats) -> Floats:
        """The derivative of `rho`."""

    def weight(self, u: Floats) -> Floats:
        """psi(u) / u, a row's weight in reweighted least squares, and its limit at zero."""
        # Stepping off zero also keeps the weight finite where psi jumps there.
        away = np.copysign(np.maximum(np.abs(u), 1e-8), u)
        return np.asarray(self.psi(away) / away)

    def psi_derivative(self, u: Floats) -> Floats:
        """The derivative of `psi`, by central differences unless overridden."""
        step = 1e-6 * np.maximum(np.abs(u), 1)
        return np.asarray((self.psi(u + step) - self.psi(u - step)) / (2 * step))


@dataclass(frozen=True)
class Huber(Loss):
    """Quadratic up to `k` and linear beyond. The default is 95% efficient for normal errors."""

    k: float = 1.345

    def __post_init__(self) -> None:
        _check_constants(self, "k")

    def rho(self, u: Floats) -> Floats:
        inner = np.minimum(np.abs(u), self.k)
        return np.asarray(inner * (np.abs(u) - inner / 2))

    def psi(self, u: Floats) -> Floats:
        return np.asarray(np.clip(u, -self.k, self.k))

    def weight(self, u: Floats) -> Floats:
        return np.asarray(self.k / np.maximum(np.abs(u), self.k))

    def psi_derivative(self, u: Floats) -> Floats:
        return np.asarray(np.heaviside(self.k - np.abs(u), 1))


@dataclass(frozen=True)
class Bisquare(Loss):
    """Tukey's loss, which is level beyond `c`. The default is 95% efficient for normal errors."""

    c: float = 4.685

    def __post_init__(self) -> None:
        _check_constants(self, "c")

    def rho(self, u: Floats) -> Floats:
        square = self._square(u)
        return np.asarray(self.c**2 / 6 * square * (3 + square * (square - 3)))

    def psi(self, u: Floats) -> Floats:
        return np.asarray(np.clip(u, -self.c, self.c) * self.weight(u))

    def weight(self, u: Floats) -> Floats:
        return np.asarray((1 - self._square(u)) ** 2)

    def psi_derivative(self, u: Floats) -> Floats:
        square = self._square(u)
        return np.asarray((1 - square) * (1 - 5 * square))

    def _square(self, u: Floats) -> Floats:
        return np.asarray((np.clip(u, -self.c, self.c) / self.c) ** 2)


@dataclass(frozen=True)
class Hampel(Loss):
    """Hampel's loss, whose psi rises up to `a`, is level up to `b`, and falls to zero at `c`."""

    a: float = 2
    b: float = 4
    c: float = 8

    def __post_init__(self) -> None:
        _check_constants(self, "a", "b", "c")
        if not self.a <= self.b < self.c:
            raise GlmkitError(f"Hampel's constants must satisfy a <= b < c, unlike in {self!r}.")

    def rho(self, u: Floats) -> Floats:
        size = np.minimum(np.abs(u), self.c)
        shortfall = self.a * np.maximum(size - self.b, 0) ** 2 / (2 * (self.c - self.b))
        return np.asarray(Huber(self.a).rho(size) - shortfall)

    def psi(self, u: Floats) -> Floats:
        return np.asarray(np.clip(u, -self.a, self.a) * self._taper(u))

    def weight(self, u: Floats) -> Floats:
        return np.asarray(Huber(self.a).weight(u) * self._taper(u))

    def psi_derivative(self, u: Floats) -> Floats:
        size = np.abs(u)
        is_falling = (size > self.b) & (size <= self.c)
        return np.asarray(Huber(self.a).psi_derivative(u) - is_falling * self.a / (self.c - self.b))

    def _taper(self, u: Floats) -> Floats:
        return np.asarray(np.clip((self.c - np.abs(u)) / (self.c - self.b), 0, 1))


_BY_NAME: dict[str, type[Loss]] = {"huber": Huber, "bisquare": Bisquare, "hampel": Hampel}


def resolve_loss(loss: object) -> Loss:
    """The loss that a name or an object stands for.

    Raises:
        GlmkitError: If it is neither a known name nor an instance of `Loss`.
    """
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str):
        check_choice("loss", loss.lower(), _BY_NAME)
        return _BY_NAME[loss.lower()]()
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise GlmkitError(f"loss is the class {loss.__name__}. Write {loss.__name__}() instead.")
    raise GlmkitError(
        f"loss={shorten(repr(loss))} is not a loss. Give 'huber', 'bisquare', 'hampel', or an "
        "instance of a subclass of glmkit.losses.Loss that defines rho and psi."
    )


def _check_constants(loss: Loss, *names: str) -> None:
    for name in names:
        value = getattr(loss, name)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and 0 < value < math.inf):
            raise GlmkitError(
                f"{type(loss).__name__}'s {name} must be a positive finite number, "
                f"not {shorten(repr(value))}."
            )
