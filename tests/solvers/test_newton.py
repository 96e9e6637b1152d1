"""Newton's method on objectives that write only `evaluate`."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmkit as gk
from glmkit.solvers.newton import Objective, State, minimise
from glmkit.solvers.subspace import Subspace


@dataclass
class Multinomial(Objective):
    """The log odds of each class against the first."""

    counts: np.ndarray

    def evaluate(self, coef):
        log_p, n = special.log_softmax(np.append(0, coef)), self.counts.sum()
        p = np.exp(log_p[1:])
        information = n * (np.diag(p) - np.outer(p, p))
        return State(coef, -2 * self.counts @ log_p, self.counts[1:] - n * p, information)


@dataclass
class Cauchy(Objective):
    """A location, whose likelihood has a peak near each of two distant points."""

    y: np.ndarray
    unit: float = 1.0

    def evaluate(self, coef):
        u = self.y - coef / self.unit
        score = np.sum(2 * u / (1 + u**2)) / self.unit
        information = np.sum(2 * (1 - u**2) / (1 + u**2) ** 2) / self.unit**2
        return State(coef, 2 * np.log1p(u**2).sum(), np.array([score]), np.array([[information]]))


class Rosenbrock(Objective):
    def evaluate(self, coef):
        a, b = coef
        gradient = np.array([2 * (a - 1) - 400 * a * (b - a**2), 200 * (b - a**2)])
        hessian = np.array([[2 - 400 * b + 1200 * a**2, -400 * a], [-400 * a, 200]])
        return State(coef, (1 - a) ** 2 + 100 * (b - a**2) ** 2, -gradient / 2, hessian / 2)


class GammaPosterior(Objective):
    """Shape 4 and rate 2. Below zero its deviance is NaN."""

    def evaluate(self, coef):
        return State(
            coef, -2 * (3 * np.log(coef) - 2 * coef)[0], 3 / coef - 2, np.diag(3 / coef**2)
        )


COUNTS = np.array([10.0, 20, 30, 40])


@pytest.mark.parametrize("start", [[0, 0, 0], [30, -30, 5]])
def test_a_concave_likelihood_gives_its_closed_form(start):
    found = minimise(Multinomial(COUNTS), np.array(start))
    root = found.covariance_root()
    assert found.converged
    assert_allclose(found.state.coef, np.log(COUNTS[1:] / 10), rtol=1e-12)
    assert_allclose(root @ root.T, np.diag(1 / COUNTS[1:]) + 1 / 10, rtol=1e-7)


def test_a_hypothesis_is_a_subspace():
    # The last two classes are equally likely, and the second has three times the first's odds.
    rows, values = np.array([[0.0, 1, -1], [1, 0, 0]]), np.array([0, np.log(3)])
    space = Subspace.whole(3).restrict(rows, values, np.ones(3))
    found = minimise(Multinomial(COUNTS), np.array([5.0, 1, -1]), space)
    assert found.converged
    assert_allclose(found.state.coef, np.log([3, 35 / 7.5, 35 / 7.5]), rtol=1e-12)
    assert_allclose(rows @ found.covariance_root(), 0, atol=1e-15)


def test_a_subspace_may_be_one_point():
    space = Subspace.whole(3).restrict(np.eye(3), np.zeros(3), np.ones(3))
    found = minimise(Multinomial(COUNTS), np.ones(3), space)
    assert found.converged
    assert_allclose(found.state.deviance, 200 * np.log(4))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("start", [0, 1, -40, 1e6])
def test_negative_curvature_is_left_even_from_a_stationary_point(start, unit):
    found = minimise(Cauchy(np.array([-5.0, 5]), unit), np.array([start * unit]))
    assert found.converged
    assert_allclose(np.abs(found.state.coef), unit * np.sqrt(24), rtol=1e-12)


@pytest.mark.parametrize("start", [[-1.2, 1], [0, 5]])
def test_the_deviance_falls_all_the_way_along_a_curved_valley(start):
    found = minimise(Rosenbrock(), np.array(start))
    assert found.converged
    assert_allclose(found.state.coef, 1, rtol=1e-10)
    assert np.all(np.diff([row.deviance for row in found.history]) < 0)


def test_steps_out_of_range_are_halved():
    found = minimise(GammaPosterior(), np.array([100.0]))
    assert found.history[1].halvings > 0
    assert_allclose(found.state.coef, 1.5, rtol=1e-12)
    with pytest.raises(gk.FitError, match="undefined at the start"):
        minimise(GammaPosterior(), np.array([-1.0]))


@pytest.mark.parametrize("limit", [{"max_iter": 2}, {"stop": lambda current: current.number == 2}])
def test_an_early_end_is_not_convergence(limit):
    found = minimise(Rosenbrock(), np.array([-1.2, 1]), **limit)
    assert not found.converged
    assert [row.method for row in found.history] == ["start", "newton", "newton"]


def test_a_start_where_the_information_underflows_is_not_convergence():
    assert not minimise(Multinomial(COUNTS), np.array([-800, 0, 900]), max_iter=3).converged


def test_a_trough_has_no_covariance():
    found = minimise(Cauchy(np.array([-5.0, 5])), np.zeros(1), max_iter=0)
    assert not found.converged
    assert found.covariance_root() is None


def test_an_estimate_at_infinity_shows_in_the_last_step():
    found = minimise(Multinomial(np.array([10.0, 0, 30])), np.zeros(2))
    assert_allclose(found.last.step, [-1, 0], atol=1e-6)
