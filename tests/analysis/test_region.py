"""Joint confidence regions: their edge against R, their coverage, and their refusals."""

import numpy as np
import pandas as pd
import pytest
from helpers import reference
from scipy import stats

import glmkit as gk

R = reference("plots")
MTCARS = gk.datasets.load("mtcars")
LINEAR = gk.lm("mpg ~ wt + hp", MTCARS, weights="carb")
LOGISTIC = gk.glm("admit ~ GRE + GPA", gk.datasets.load("admissions"), "binomial")


def assert_on_edge(region, point, slack=1e-6):
    centre = region.coef.to_numpy()
    assert region.contains(centre + (1 - slack) * (point - centre)) is True
    assert region.contains(centre + (1 + slack) * (point - centre)) is False


@pytest.mark.parametrize(
    ("fit", "key"),
    [
        (LINEAR, "ellipse"),
        (LINEAR.with_vcov("HC3"), "robust_ellipse"),
        (LOGISTIC, "logistic_ellipse"),
    ],
)
def test_edge_is_that_of_car(fit, key):
    region = gk.confidence_region(fit, fit.coef.index[1:], level=0.9)
    for point in np.array(R[key]):
        assert_on_edge(region, point)


def test_exact_coverage_in_a_small_linear_model():
    rng, truth, x = np.random.default_rng(1), np.array([1.0, -2, 0.5]), np.linspace(0, 3, 8)
    mean = truth[0] + truth[1] * x + truth[2] * x**2
    fits = (gk.lm("y ~ x + I(x^2)", {"x": x, "y": rng.normal(mean)}) for _ in range(600))
    covered = [gk.confidence_region(fit, level=0.8).contains(truth) for fit in fits]
    assert np.mean(covered) == pytest.approx(0.8, abs=3 * np.sqrt(0.8 * 0.2 / 600))


def test_large_sample_coverage_in_a_poisson_model():
    rng, x = np.random.default_rng(2), np.linspace(0, 1, 80)
    draws = rng.poisson(np.exp(1 + x), (300, 80))
    fits = (gk.glm("y ~ x", {"x": x, "y": y}, "poisson") for y in draws)
    covered = [gk.confidence_region(fit, level=0.8).contains([1, 1]) for fit in fits]
    assert np.mean(covered) == pytest.approx(0.8, abs=3 * np.sqrt(0.8 * 0.2 / 300))


def test_one_coefficient_gives_its_interval():
    for bound in LINEAR.confint().loc["wt", ["lower", "upper"]]:
        assert_on_edge(gk.confidence_region(LINEAR, "wt"), np.array([bound]))


def test_edge_of_an_ill_conditioned_design():
    fit = gk.lm("Employed ~ .", gk.datasets.load("longley"))
    # Along the estimates themselves, the F statistic is |0.001 fitted|^2 / (7 sigma^2).
    statistic = ((0.001 * fit.fitted) ** 2).sum() / (7 * fit.sigma**2)
    stretch = 1 + 0.001 * np.sqrt(stats.f.ppf(0.95, 7, 9) / statistic)
    assert_on_edge(gk.confidence_region(fit), stretch * fit.coef.to_numpy())


def test_a_term_brings_all_its_coefficients_and_names_may_come_in_any_order():
    fit = gk.lm("mpg ~ wt + C(cyl)", MTCARS)
    region = gk.confidence_region(fit, "C(cyl)")
    assert list(region.coef.index) == ["C(cyl)[T.6]", "C(cyl)[T.8]"]
    assert (region.df, region.level) == (2, 0.95)
    assert region.contains(fit.coef[::-1])
    assert not region.contains({"C(cyl)[T.8]": 0, "C(cyl)[T.6]": 0})


def test_constraints_flatten_the_region_to_that_of_the_reduced_model():
    tied = gk.confidence_region(gk.lm("mpg ~ wt + hp", MTCARS, constraints="wt = 100*hp"))
    reduced = gk.confidence_region(gk.lm("mpg ~ I(100*wt + hp)", MTCARS))
    points = np.random.default_rng(3).normal(reduced.coef, [1.5, 0.003], (60, 2))
    inside = [reduced.contains(point) for point in points]
    assert 0 < sum(inside) < len(inside)
    assert [tied.contains([a, 100 * b, b]) for a, b in points] == inside
    assert tied.df == 2
    assert not tied.contains(tied.coef + np.array([0, 1e-4, 0]))


def test_aliased_columns_are_left_out_and_freq_repeats_rows():
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("mpg ~ wt + I(2*wt) + hp", MTCARS, freq="carb")
    repeated = gk.lm("mpg ~ wt + hp", MTCARS.loc[MTCARS.index.repeat(MTCARS["carb"])])
    note = "The coefficients are those of the model without aliased columns."
    assert repr(gk.confidence_region(fit)) == f"{gk.confidence_region(repeated)}\n{note}"
    with pytest.raises(gk.FitError, match="aliased"):
        gk.confidence_region(fit, "I(2*wt)")


@pytest.mark.parametrize(
    "beta", [[1, 2], [1, 2, np.nan], "abc", None, {"wt": 1}, pd.Series({"wt": 1, "nope": 2})]
)
def test_bad_points_are_refused(beta):
    with pytest.raises(gk.GlmkitError, match=r"beta|No coefficient"):
        gk.confidence_region(LINEAR).contains(beta)


@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (MTCARS,), "takes a fit"),
        (lambda: (LINEAR, "weight"), "No coefficient"),
        (lambda: (LINEAR, []), "one or more names"),
        (lambda: (LINEAR, 0.9), "one or more names"),
        (lambda: (LINEAR, None, 95), "0.95"),
        (lambda: (LINEAR.update(constraints="wt = -3"), "wt"), "fixed"),
        (lambda: (gk.lm("mpg ~ wt", MTCARS[:2]),), "no standard errors"),
        (lambda: (LINEAR.with_vcov(cluster="cyl"),), "singular"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.confidence_region(*arguments())
