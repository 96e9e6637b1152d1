"""Plots of one term at a time, curves at chosen values, and ticks that can be read."""

import itertools

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import reference
from numpy.testing import assert_allclose

import glmkit as gk

R = reference("everyday")
CARS, BIRTHS = gk.datasets.load("mtcars"), gk.datasets.load("birthwt")
LINEAR = gk.lm("mpg ~ wt + log(hp) + factor(cyl)", CARS)


def points(ax):
    return np.asarray(ax.collections[0].get_offsets())


def test_partial_residuals_match_r():
    panels = LINEAR.plot("partial").axes
    assert_allclose(np.transpose([points(ax)[:, 1] for ax in panels]), R["partial"])
    assert_allclose(points(panels[1])[:, 0], np.log(CARS.hp))


def test_partial_residuals_leave_out_interactions():
    fit = gk.lm("mpg ~ poly(wt, 2) + hp * am", CARS)
    (ax,) = fit.plot("partial").axes
    assert_allclose(points(ax)[:, 0], CARS.wt)
    with pytest.raises(gk.FitError, match="interaction"):
        fit.plot("partial", terms="hp")


@pytest.mark.parametrize("data", [CARS, dd.from_pandas(CARS.reset_index(), 2)], ids=type)
def test_added_variables_match_car(data):
    assert_allclose(points(LINEAR.update(data=data).plot("added").axes[0]), R["added"], atol=1e-9)


@pytest.mark.parametrize("kind", ["partial", "added"])
def test_absorbed_effects_are_allowed_for(kind):
    absorbed = gk.lm("mpg ~ wt + log(hp) | cyl", CARS).plot(kind).axes[0]
    assert_allclose(points(absorbed), points(LINEAR.plot(kind).axes[0]), atol=1e-9)


def test_the_added_variable_slope_is_a_glms_coefficient():
    fit = gk.glm("low ~ I(age + 1e6) * smoke + lwt", BIRTHS, "binomial")
    slopes = [x @ y / (x @ x) for x, y in (points(ax).T for ax in fit.plot("added").axes)]
    assert_allclose(slopes, fit.coef[1:], rtol=1e-5)


@pytest.mark.parametrize("by", ["hp", None])
def test_a_curve_for_each_chosen_value(by):
    fit = gk.lm("mpg ~ wt * hp", CARS)
    (ax,) = fit.plot("fit", x="wt", by=by, at={"hp": [100, 200]}).axes
    for line, hp in zip(ax.lines, [100, 200], strict=True):
        wt, means = line.get_data()
        assert_allclose(means, fit.predict({"wt": wt, "hp": hp}))
    assert len(points(ax)) == len(CARS)


def test_an_indicator_makes_groups():
    (ax,) = gk.glm("low ~ smoke", BIRTHS, "binomial").plot("means").axes
    assert_allclose(ax.lines[0].get_ydata(), BIRTHS.groupby("smoke").low.mean())
    (ax,) = gk.glm("low ~ C(race) + smoke + ht", BIRTHS, "binomial").plot("means").axes
    assert [line.get_label() for line in ax.lines[:2]] == ["smoke = 0", "smoke = 1"]
    assert "ht = 0;" in ax.texts[0].get_text()


def test_counts_are_drawn_at_the_exposure_of_the_means():
    policies = gk.datasets.load("insurance")
    fit = gk.glm("Claims ~ Age + offset(log(Holders))", policies, "poisson")
    (ax,) = fit.plot("means", at={"Holders": 1}).axes
    assert_allclose(points(ax)[:, 1], policies.Claims / policies.Holders)


def test_the_profile_and_the_roc_curve_draw_their_tables():
    table = gk.box_cox(LINEAR)
    powers, loglik = table.plot().axes[0].lines[0].get_data()
    assert_allclose(np.interp(table.iloc[0], powers, loglik), [0, -1.92, -1.92], atol=0.02)
    curve = gk.roc(gk.glm("low ~ lwt", BIRTHS, "binomial"))
    assert_allclose(curve.plot().axes[0].lines[0].get_ydata(), curve["sensitivity"])


def test_tick_labels_do_not_touch():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=400)
    fit = gk.lm("y ~ x", {"x": x, "y": 72_000 + 6.3e4 * x + 3e3 * rng.normal(size=400)})
    figure = fit.plot()
    figure.draw_without_rendering()
    for ax in figure.axes:
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert len(boxes) >= 3
        assert min(right.x0 - left.x1 for left, right in itertools.pairwise(boxes)) > 8
