"""Losses, against MASS and calculus."""

import numpy as np
import pytest
from helpers import reference
from numpy.testing import assert_allclose

from glmkit.errors import GlmkitError
from glmkit.families.losses import Bisquare, Hampel, Huber, Loss, resolve_loss

MASS = reference("quantile")["losses"]
GRID = np.linspace(-10, 10, 81) + 0.013


class Cauchy(Loss):
    def rho(self, u):
        return np.log1p(u**2) / 2

    def psi(self, u):
        return u / (1 + u**2)


@pytest.mark.parametrize("name", MASS)
def test_matches_mass(name):
    loss, u = resolve_loss(name), np.array(MASS[name]["u"])
    assert loss.name == name
    assert_allclose(loss.weight(u), MASS[name]["weight"], atol=1e-13)
    assert_allclose(loss.psi_derivative(u), MASS[name]["derivative"], atol=1e-13)


@pytest.mark.parametrize("loss", [Huber(), Huber(2), Bisquare(3), Hampel(), Hampel(1, 1, 3)])
def test_the_functions_agree(loss):
    for function, derivative in (loss.rho, loss.psi), (loss.psi, loss.psi_derivative):
        slope = (function(GRID + 1e-6) - function(GRID - 1e-6)) / 2e-6
        assert_allclose(derivative(GRID), slope, atol=1e-7)
    assert_allclose(loss.weight(GRID) * GRID, loss.psi(GRID), atol=1e-14)
    assert loss.rho(np.zeros(1)) == 0
    assert_allclose(loss.weight(np.array([0, 1e300, -np.inf])), [1, 0, 0], atol=1e-200)


def test_rho_and_psi_are_enough():
    u = np.append(GRID, 0)
    assert_allclose(Cauchy().weight(u), 1 / (1 + u**2))
    assert_allclose(Cauchy().psi_derivative(u), (1 - u**2) / (1 + u**2) ** 2, atol=1e-9)
    assert resolve_loss(Cauchy()).name == "cauchy"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: resolve_loss("hubber"), "Did you mean 'huber'"),
        (lambda: resolve_loss(Huber), r"Huber\(\)"),
        (lambda: resolve_loss(abs), "rho and psi"),
        (lambda: Huber(0), "positive"),
        (lambda: Bisquare(float("nan")), "positive"),
        (lambda: Hampel(4, 2, 8), "a <= b < c"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(GlmkitError, match=message):
        make()
