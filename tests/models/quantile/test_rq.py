"""Quantile regression from frames, against quantreg."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from estimator_helpers import R, load, simulate
from numpy.testing import assert_allclose

import glmkit as gk
from glmkit.models.quantile.covariance import median_slope

AIR, ENGEL = load("airquality"), load("engel")
FORMULA = "Ozone ~ Solar.R + Wind + Temp"
allow_crossing = pytest.mark.filterwarnings("ignore:The fits at tau")


@allow_crossing
@pytest.mark.parametrize("case", R["rq"], ids=lambda case: f"{case['se']}-{case['weighted']}")
def test_matches_quantreg(case):
    fit = gk.rq(FORMULA, AIR, 0.3, se=case["se"], weights="w" if case["weighted"] else None)
    assert_allclose(fit.tidy().iloc[:, :4], case["table"], rtol=1e-5, atol=1e-12)


@allow_crossing
def test_wald_test_and_likelihood_match_quantreg():
    small, large = (gk.rq(formula, AIR.dropna(), 0.3) for formula in ("Ozone ~ Temp", FORMULA))
    expected = R["rq_pair"]
    found = gk.anova(small, large).iloc[1, -2:].to_numpy(float)
    assert_allclose(np.log(found), np.log(expected["wald"]), rtol=1e-6)
    assert_allclose([large.loglik, large.aic], [expected["loglik"], expected["aic"]])
    with pytest.raises(gk.FitError, match=r"tau=0\.31"):
        gk.anova(small.update(tau=0.31), large)


def test_a_one_row_level_spares_the_other_errors():
    data = simulate(201).assign(g=["rare"] + ["common"] * 200)
    with pytest.warns(gk.DataWarning, match="median density"):
        fit = gk.rq("y ~ x + g", data, 0.42)
    without = gk.rq("y ~ x", data[1:], 0.42)
    # The extra row moves only the bandwidth, a little.
    assert_allclose(fit.se[:2], without.se, rtol=0.02)
    assert fit.se.iloc[2] > 0


def test_tied_median_lines_are_bracketed_and_mostly_settled_as_in_quantreg():
    agreements = []
    for case in R["tied_lines"]:
        y = np.array(case["values"])
        x = np.vander(np.arange(len(y)), 2)
        pairs = itertools.combinations(range(len(y)), 2)
        lines = np.array([np.linalg.solve(x[[*pair]], y[[*pair]]) for pair in pairs])
        losses = np.abs(y - lines @ x.T).sum(axis=1)
        optimal = lines[losses < losses.min() + 1e-10, 0]
        slope, low, high = median_slope(y)
        assert_allclose([low, high], [optimal.min(), optimal.max()])
        agreements.append(np.isclose(slope, case["slope"]))
    assert np.mean(agreements) >= 0.8


def test_ambiguous_iid_errors_are_flagged():
    with pytest.warns(gk.DataWarning, match="equally right"):
        [gk.rq("y ~ x", simulate(41 + seed, seed), se="iid") for seed in range(40)]


def test_the_bootstrap_is_seeded():
    first = gk.rq("foodexp ~ income", ENGEL, se="boot", replicates=20)
    assert first.se.equals(first.update().se)
    assert not first.se.equals(first.update(seed=1).se)


def test_a_list_of_quantiles():
    fits = gk.rq("foodexp ~ income", ENGEL, np.arange(0.2, 0.5, 0.1))
    alone = gk.rq("foodexp ~ income", ENGEL, 0.3)
    assert len(fits) == 3
    assert 0.7 not in fits
    assert_allclose(fits[0.3].tidy(), alone.tidy())
    assert_allclose(fits.coef.iloc[:, 1], alone.coef)
    assert_allclose(fits.se.iloc[:, 1], alone.se)
    assert_allclose(fits.predict(ENGEL), fits.fitted)
    assert_allclose(fits.glance()["deviance"].iloc[1], alone.deviance)
    assert "tau = 0.3" in str(fits.summary())
    assert repr(pickle.loads(pickle.dumps(fits))) == repr(fits)
    figure = fits.plot()
    assert_allclose(figure.axes[1].lines[0].get_ydata(), fits.coef.loc["income"])
    assert len(fits.plot("income").axes) == 1
    plt.close("all")
    with pytest.raises(gk.FitError, match=r"fits\[0.2\].confint"):
        fits.confint()
    with pytest.raises(gk.FitError, match="no fit at"):
        fits[0.7]


@pytest.mark.parametrize("tau", [0, 1, 50, "median", None, [], [0.5, 0.5], [0.5, 2]])
def test_impossible_quantiles_are_refused(tau):
    with pytest.raises(gk.GlmkitError, match="tau"):
        gk.rq("foodexp ~ income", ENGEL, tau)


def test_quantiles_from_arange_are_labelled_as_typed():
    fits = gk.rq("foodexp ~ income", ENGEL, [*np.arange(0.2, 0.5, 0.1), 2 / 3])
    assert list(fits.coef) == [0.2, 0.3, 0.4, 2 / 3]
    with pytest.raises(gk.GlmkitError, match=r"fits\[0.2\]"):
        gk.marginal_effects(fits)


def test_plot_fit_draws_a_line_for_each_quantile():
    fits = gk.rq("foodexp ~ income", ENGEL, [0.1, 0.5, 0.9])
    (ax,) = fits.plot("fit").axes
    assert_allclose(ax.collections[0].get_offsets(), ENGEL[["income", "foodexp"]])
    assert [line.get_label() for line in ax.lines] == ["tau = 0.1", "tau = 0.5", "tau = 0.9"]
    # quantreg's intercepts and slopes.
    expected = [(110.1416, 0.4017658), (81.48225, 0.5601806), (67.35087, 0.6862995)]
    for line, (intercept, slope) in zip(ax.lines, expected, strict=True):
        assert_allclose(line.get_ydata(), intercept + slope * line.get_xdata(), rtol=1e-6)
    legend = fits.plot("fit", interval="confidence", level=0.9).axes[0].get_legend()
    assert legend.texts[-1].get_text().startswith("90% confidence")
    plt.close("all")
    with pytest.raises(gk.FitError, match=r"fits\[0.1\].plot\('qq'\)"):
        fits.plot("qq")
    with pytest.raises(gk.GlmkitError, match="not 'x'"):
        fits.plot(x="income")


def test_a_coefficient_named_fit_keeps_its_panel():
    fits = gk.rq("foodexp ~ fit", ENGEL.rename(columns={"income": "fit"}), [0.25, 0.75])
    assert_allclose(fits.plot("fit").axes[0].lines[0].get_ydata(), fits.coef.loc["fit"])
    plt.close("all")


def test_predictions_at_several_quantiles_draw_their_intervals():
    fits = gk.rq("foodexp ~ income", ENGEL, [0.25, 0.75])
    table = fits.predict({"income": [500, 2000]}, interval="confidence")
    for tau, drawn in zip(fits, table.plot().collections, strict=True):
        assert_allclose(np.array(drawn.get_segments())[:, :, 1], table[tau][["lower", "upper"]])
    plt.close("all")
