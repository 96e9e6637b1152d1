"""What the plots draw, read back from their axes and compared with R or with an identity."""

import io
import pickle
import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import reference
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk
from glmkit.drawing import marks

R = reference("plots")
MTCARS, CARS = gk.datasets.load("mtcars"), gk.datasets.load("cars")
LINEAR = gk.lm("mpg ~ wt + hp", MTCARS, weights="carb")
SIMPLE = gk.lm("dist ~ speed", CARS)
LOGISTIC = gk.glm("admit ~ GRE + GPA", gk.datasets.load("admissions"), "binomial")


def drawn(fit, kind, **options):
    return fit.plot(kind, **options).axes[0]


def dots(ax, layer=0):
    return np.asarray(ax.collections[layer].get_offsets())


def words(ax):
    return [" ".join(text.get_text().split()) for text in ax.texts]


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_xydata()


def band_ends(ax):
    """The confidence band's lower and upper bounds at its left and right ends."""
    x, y = ax.collections[1].get_paths()[0].vertices.T
    return [[y[x == end].min(), y[x == end].max()] for end in (x.min(), x.max())]


def test_default_panels_draw_the_values_of_r():
    residuals, qq, spread, leverage = LINEAR.plot().axes
    standardised = np.array(R["standardised"])
    assert_allclose(dots(residuals).T, [R["fitted"], R["pearson"]])
    normal = stats.norm.ppf((np.arange(32) + 0.5) / 32)
    assert_allclose(dots(qq).T, [normal, np.sort(standardised)])
    assert_allclose(dots(spread).T, [R["fitted"], np.sqrt(np.abs(standardised))])
    assert_allclose(dots(leverage).T, [R["leverage"], standardised])
    assert words(leverage) == R["most_influential"]
    hat, residual = line(leverage, "Cook's distance 0.5")[:300].T
    assert_allclose(residual**2 * hat / (3 * (1 - hat)), 0.5)


def test_pp_and_residuals_against_a_column_outside_the_model():
    assert_allclose(dots(drawn(LINEAR, "pp"))[:, 1], stats.norm.cdf(np.sort(R["standardised"])))
    ax = drawn(LINEAR, "residuals", x="qsec", type="standardized")
    assert_allclose(dots(ax).T, [MTCARS["qsec"], R["standardised"]])


def test_points_stay_with_their_rows_when_some_are_dropped_and_labels_repeat():
    data = gk.datasets.load("airquality").set_index("Month")
    ax = drawn(gk.lm("Ozone ~ Temp", data), "fit")
    assert_allclose(dots(ax), data[["Temp", "Ozone"]].dropna().to_numpy(float))


@pytest.mark.parametrize("kind", ["qq", "pp", "residuals", "fit"])
def test_freq_draws_what_repeated_rows_draw(kind):
    repeated = MTCARS.loc[MTCARS.index.repeat(MTCARS["carb"])]
    short = drawn(gk.lm("mpg ~ wt + hp", MTCARS, freq="carb"), kind)
    long = drawn(gk.lm("mpg ~ wt + hp", repeated), kind)
    if kind in ("qq", "pp"):
        assert_allclose(dots(short), dots(long))
    else:
        assert_allclose(short.lines[0].get_xydata(), long.lines[0].get_xydata())


def test_trend_reproduces_a_straight_line():
    x = np.linspace(0, 5, 101)
    places, heights = marks.trend(x, 2 - 3 * x, np.ones(101))
    assert_allclose(heights, 2 - 3 * places, atol=1e-9)


def test_bands_are_those_of_r():
    ax, confidence = drawn(SIMPLE, "fit"), np.array(R["confidence"])
    assert_allclose(line(ax, "Fitted value")[[0, -1], 1], confidence[:, 0])
    assert_allclose(band_ends(ax), confidence[:, 1:])
    lower_then_upper = ax.lines[1].get_ydata()[[0, 199, 201, 400]]
    assert_allclose(lower_then_upper, np.array(R["prediction"])[:, 1:].T.ravel())
    wide = np.diff(band_ends(drawn(SIMPLE, "fit", simultaneous=True)))
    ratio = np.sqrt(2 * stats.f.ppf(0.95, 2, 48)) / stats.t.ppf(0.975, 48)
    assert_allclose(wide, ratio * np.diff(confidence[:, 1:]))


def test_logistic_curve_holds_the_other_predictor_and_says_so():
    ax = drawn(LOGISTIC, "fit")
    assert_allclose(band_ends(ax), np.array(R["logistic"])[:, 1:], rtol=1e-6)
    assert "GPA = 3.324" in words(ax)[0]
    gpa, chance = line(drawn(LOGISTIC, "fit", at={"GRE": 300}), "Fitted value").T
    assert_allclose(
        np.log(chance / (1 - chance)),
        np.polyval([LOGISTIC.coef["GPA"], LOGISTIC.coef @ [1, 300, 0]], gpa),
    )


def test_group_means_are_the_cell_means_of_a_full_model():
    data = gk.datasets.load("tooth_growth")
    ax = drawn(gk.lm("len ~ C(dose) * supp", data), "means")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0.5", "1.0", "2.0"]
    for level, rows in data.groupby("supp", observed=True):
        assert_allclose(line(ax, f"supp = {level}")[:, 1], rows.groupby("dose")["len"].mean())


def test_an_empty_cell_gets_no_mean():
    with pytest.warns(gk.RankWarning):
        ax = drawn(gk.lm("mpg ~ C(cyl) * C(gear)", MTCARS), "means")
    assert np.isnan(line(ax, "gear = 4")[:, 1]).tolist() == [False, False, True]
    assert "can't determine" in words(ax)[0]


def test_an_offset_given_as_an_array_is_held_at_its_mean():
    offset = np.log(MTCARS["wt"].to_numpy())
    fit = gk.glm("carb ~ hp", MTCARS, "poisson", offset=offset)
    hp, mean = line(drawn(fit, "fit", interval=None), "Fitted value").T
    assert_allclose(np.log(mean), np.polyval(fit.coef[::-1], hp) + offset.mean())


def test_dates_go_on_a_date_axis():
    days = pd.date_range("2020-01-01", periods=20, tz="Europe/Paris")
    ax = drawn(gk.lm("y ~ day", {"day": days, "y": np.arange(20.0) % 3}), "fit")
    assert_allclose(line(ax, "Fitted value")[[0, -1], 0], [18262, 18281])  # Days since 1970.


def test_coefficient_intervals():
    ax = drawn(LOGISTIC, "coefficients", exponentiate=True)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, R["odds_ratios"], rtol=1e-6)
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio")


def test_an_unbounded_interval_ends_in_an_arrow():
    with pytest.warns(gk.SeparationWarning):
        fit = gk.glm("HG ~ NV + PI + EH", gk.datasets.load("endometrial"), "binomial")
    ax = drawn(fit, "coefficients", method="profile")
    assert [one.get_ydata().tolist() for one in ax.lines if one.get_marker() == ">"] == [[0]]
    assert "unsafe" in words(ax)[0]


def test_ellipse_lies_on_the_edge_beside_the_individual_intervals():
    ax = drawn(LINEAR, "ellipse", level=0.9)
    gaps = ax.patches[0].get_xy() - LINEAR.coef[1:].to_numpy()
    squares = np.sum(gaps @ np.linalg.inv(LINEAR.vcov.iloc[1:, 1:]) * gaps, axis=1)
    assert_allclose(squares, 2 * stats.f.ppf(0.9, 2, 29))
    box = line(ax, "90% individual intervals")
    assert_allclose(box[[0, 2]].T, LINEAR.confint(0.9).iloc[1:, 1:])


def test_a_larger_region_casts_shadows_as_wide_as_scheffes_intervals():
    region = gk.confidence_region(LINEAR)
    assert len(region.plot().axes) == 3
    outline = region.plot(["wt", "hp"]).axes[0].patches[0].get_xy()
    scheffe = LINEAR.confint(adjust="scheffe").iloc[1:, 1:]
    assert_allclose(np.c_[outline.min(axis=0), outline.max(axis=0)], scheffe, rtol=1e-3)


def test_calibration_and_convergence_draw_their_tables():
    bins = line(drawn(LOGISTIC, "calibration"), "Observed in a bin")
    assert_allclose(bins[[0, -1]], [[0.129, 0], [0.782, 0.917]], atol=5e-4)  # The notes' table.
    steps = line(drawn(LOGISTIC, "convergence"), "Step still to take, in standard errors")
    assert_allclose(steps[:-1, 1], LOGISTIC.history["step"].iloc[:-1])


@pytest.fixture(scope="module")
def large():
    x, y = np.random.default_rng(0).normal(size=(2, 60_000))
    y[12_345], x[54_321], y[54_321] = 30, 40, 3
    return gk.lm("y ~ x", {"x": x, "y": y})


def test_a_large_fit_draws_a_stated_sample_with_its_notable_rows(large):
    residuals, qq, spread, leverage = large.plot().axes
    assert len(dots(residuals)) == 5000
    assert "5,000 of the 60,000 rows" in words(spread)[0]
    assert (words(residuals)[0], words(qq)[0], words(leverage)[0]) == ("12345", "12345", "54321")
    assert np.vstack([dots(residuals), dots(residuals, 1)])[:, 1].max() > 29
    assert dots(qq)[-1, 0] == pytest.approx(stats.norm.isf(0.5 / 60_000))


def test_rows_that_are_not_in_memory_are_only_sampled(large):
    class Elsewhere:
        count, thinned = 60_000, large._fitted.design.rows.thinned

    sample = replace(large._fitted.sample, design=large._fitted.design.on(Elsewhere()))
    ax = drawn(gk.Fit(replace(large._fitted, sample=sample)), "residuals", max_points=100)
    assert len(dots(ax)) == 100
    assert words(ax)[0] == "Drawn: a sample of 100 of the 60,000 rows."


AWKWARD = {
    "exact": lambda: gk.lm("I(2*wt) ~ wt", MTCARS),
    "saturated": lambda: gk.lm("mpg ~ wt", MTCARS[:2]),
    "mean": lambda: gk.lm("mpg ~ 1", MTCARS),
    "leverage one": lambda: gk.lm("mpg ~ 0 + C(carb)", MTCARS),
    "quasi": lambda: gk.glm("carb ~ wt + I(hp > 100)", MTCARS, "quasipoisson"),
    "separated": lambda: gk.glm("I(wt > 3) ~ wt", MTCARS, "binomial"),
    "constrained": lambda: gk.lm("mpg ~ wt + hp", MTCARS, constraints="wt = -3"),
    "robust": lambda: gk.glm("mpg ~ log(wt)", MTCARS, "gamma").with_vcov("HC1"),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
def test_awkward_fits_get_the_default_plot_and_a_curve_or_a_reason(name):
    fit = AWKWARD[name]()
    assert len(dots(fit.plot().axes[0])) == fit.nobs
    if name != "mean":
        assert len(dots(drawn(fit, "fit"))) == fit.nobs


@pytest.mark.parametrize("estimator", ["ridge", "rlm", "rq"])
def test_fits_without_leverages_get_observed_values_instead(estimator):
    fit = getattr(gk, estimator)("mpg ~ wt + hp", MTCARS)
    *_, spread, observed = fit.plot().axes
    assert_allclose(dots(observed).T, [fit.fitted, MTCARS["mpg"]])
    sizes = np.abs(fit.residuals())
    scaled = sizes * stats.norm.ppf(0.75) / np.sort(sizes)[15]
    assert_allclose(dots(spread)[:, 1] ** 2, scaled, atol=1e-9)
    with pytest.raises(gk.FitError, match="influence"):
        fit.plot("leverage")


def test_qq_of_an_mle_fit_is_judged_by_its_own_density():
    fit = gk.mle("mpg ~ wt", MTCARS, stats.gumbel_r())
    scores = stats.norm.ppf(stats.gumbel_r.cdf(fit.residuals() / fit.sigma))
    assert_allclose(dots(fit.plot().axes[1])[:, 1], np.sort(scores))


def test_a_ridge_fit_has_a_trace_and_no_intervals():
    fit = gk.ridge("mpg ~ wt + hp", MTCARS)
    assert drawn(fit, "trace").get_xlabel() == "Penalty"
    assert len(drawn(fit, "fit").collections) == 1
    assert "no valid intervals" in words(drawn(fit, "coefficients"))[0]
    with pytest.raises(gk.FitError, match="biased"):
        fit.plot("ellipse")


def test_a_fit_from_sums_draws_only_what_needs_no_rows():
    x, y = SIMPLE.model_matrix().to_numpy(), CARS["dist"].to_numpy(float)
    fit = gk.lm_from_crossproducts(x.T @ x, x.T @ y, y @ y, 50)
    outlines = [drawn(one, "ellipse").patches[0].get_xy() for one in (fit, SIMPLE)]
    assert_allclose(*[np.ptp(outline, axis=0) for outline in outlines])
    with pytest.raises(gk.FitError, match="cross-products, so it has no rows"):
        fit.plot()


def test_names_stay_text():
    data = CARS.rename(columns={"speed": "$\\bad{$"}).assign(_g=["$a^$", "_b"] * 25)
    figure = gk.lm("dist ~ `$\\bad{$` + _g", data).plot("fit")
    figure.savefig(io.BytesIO())  # Mathematics that doesn't parse would fail here.
    assert len(figure.axes[0].get_legend().get_texts()) == 3


def test_given_axes_are_used_and_nothing_global_changes():
    before = dict(plt.rcParams)
    figure, grid = plt.subplots(2, 2)
    assert SIMPLE.plot(ax=grid) is figure
    assert (
        SIMPLE.plot("qq", ax=figure.add_subfigure(grid[0, 0].get_subplotspec()).subplots())
        is figure
    )
    assert plt.get_fignums() == [figure.number]
    assert dict(plt.rcParams) == before
    assert len(pickle.loads(pickle.dumps(SIMPLE.plot())).axes) == 4


def test_a_figure_shown_as_a_notebook_cells_value_is_not_shown_again(monkeypatch):
    figure = SIMPLE.plot("qq")
    figure._repr_mimebundle_()
    assert plt.fignum_exists(figure.number)
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_(include=None, exclude=None)
    assert not plt.fignum_exists(figure.number)


def test_without_matplotlib_the_error_says_how_to_install_it():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import glmkit as gk;"
        "gk.lm('dist ~ speed', gk.datasets.load('cars')).plot()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "GlmkitError" in result.stderr
    assert 'pip install ".[plot]"' in result.stderr


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("qqplot", {}, "Did you mean 'qq'.*'leverage'"),
        ("fit", {"colour": "red"}, "no option 'colour'"),
        ("fit", {"x": "qsec"}, "'wt', 'hp'"),
        ("fit", {"by": "hp"}, "too many"),
        ("fit", {"x": "wt", "at": {"wt": [1, 2]}}, "one value each"),
        ("fit", {"interval": None, "level": 0.9}, "has none"),
        ("residuals", {"x": "nope"}, "no column 'nope'"),
        ("residuals", {"labels": -1}, "whole number"),
        ("qq", {"ax": "left"}, "Matplotlib Axes"),
        (None, {"ax": []}, "4 axes"),
        ("means", {}, "no factor"),
        ("convergence", {}, "no history"),
        ("trace", {}, "ridge"),
    ],
)
def test_refusals_leave_no_figure_behind(kind, options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        LINEAR.plot(kind, **options)
    assert not plt.get_fignums()


def test_a_lagged_predictor_has_no_curve():
    with pytest.raises(gk.FitError, match="lag"):
        gk.lm("dist ~ lag(speed, 1)", CARS).plot("fit")


def test_a_curve_has_a_gap_at_an_empty_bin():
    fit = gk.lm("mpg ~ cut(hp, c(0, 270, 300, 400)) + C(am)", MTCARS)
    x, y = line(drawn(fit, "fit", at={"am": 1}), "Fitted value").T
    assert list(np.isnan(y)) == list((x > 270) & (x <= 300))
    with pytest.raises(gk.DataError, match="did not see"):
        fit.plot("fit", at={"am": 2})


def test_equal_leverages_give_way_to_the_rows_order():
    fit = gk.lm("breaks ~ wool * tension", gk.datasets.load("warpbreaks"))
    standardised = fit.residuals() / fit.sigma / np.sqrt(1 - 6 / 54)
    assert_allclose(dots(drawn(fit, "leverage")).T, [range(54), standardised])


def test_a_forecast_is_drawn_within_its_intervals():
    air = gk.datasets.load("airquality")
    fit = gk.lm("Temp ~ lag(Temp)", air)
    table = fit.predict(air.reindex(range(150, 160)), interval="prediction", recursive=True)
    ax = table.plot()
    assert_allclose(ax.lines[0].get_xydata().T, [table.index, table["fit"]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (table["lower"].min(), table["upper"].max())


def test_a_rate_from_a_tiny_exposure_does_not_flatten_the_curve():
    data = pd.DataFrame({"x": np.arange(40.0), "died": [1, 0] * 20, "years": [0.001] + [1] * 39})
    fit = gk.glm("died ~ x + offset(log(years))", data, "poisson")
    ax = drawn(fit, "fit", at={"years": 1})
    assert 1 < ax.get_ylim()[1] < 5
    assert "leaves out the highest rates, up to 1000." in words(ax)[0]
