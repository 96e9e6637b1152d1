"""The diagnostics against R, the lecture notes and identities."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, reference
from numpy.testing import assert_allclose
from scipy import linalg, stats

import glmkit as gk

REFERENCE = reference("diagnostics")
load = gk.datasets.load


def cases(key):
    chosen = [case for case in REFERENCE["fits"] if key in case]
    return pytest.mark.parametrize("case", chosen, ids=[case["formula"] for case in chosen])


def fitted(case):
    # Read as R reads it, so that the levels come in the same order.
    data = pd.read_csv(ROOT / "datasets" / f"{case['data']}.csv")
    if "family" in case:
        return gk.glm(case["formula"], data, case["family"])
    return gk.lm(case["formula"], data, weights=case.get("weights"))


def said(table):
    return " ".join(table.notes)


@cases("vif")
def test_vif_is_cars(case):
    assert_allclose(gk.vif(fitted(case))["vif"], case["vif"], rtol=1e-6)


@cases("dfbetas")
def test_dfbetas_are_rs(case):
    got = gk.dfbetas(fitted(case)).iloc[[0, 4, 11]].to_numpy().ravel()
    assert_allclose(got, np.ravel(case["dfbetas"]), rtol=1e-6, atol=1e-9)


@cases("outliers")
def test_outlier_test_is_cars(case):
    table, expected = gk.outlier_test(fitted(case)), np.array(case["outliers"])
    expected[:, 3] = np.minimum(expected[:, 3], 1)
    assert_allclose(table.reset_index(), expected, rtol=1e-6)


@cases("breusch_pagan")
def test_breusch_pagan_is_rs(case):
    statistic, df = case["breusch_pagan"]
    expected = [statistic, df, stats.chi2.sf(statistic, df)]
    assert_allclose(gk.breusch_pagan(fitted(case)).iloc[0], expected, rtol=1e-7)


@cases("durbin_watson")
def test_durbin_watson_is_lmtests(case):
    fit, (statistic, *p_values) = fitted(case), case["durbin_watson"]
    for side, p_value in zip(["greater", "less", "two-sided"], p_values, strict=True):
        row = gk.durbin_watson(fit, alternative=side).iloc[0]
        assert_allclose(row[["statistic", "p_value"]], [statistic, p_value], rtol=1e-6)


@cases("goodness")
def test_goodness_of_fit_is_rs(case):
    table = gk.goodness_of_fit(fitted(case))
    assert_allclose(table, case["goodness"], rtol=1e-7, atol=1e-308)  # SciPy has no subnormals.
    assert ("meaningless" in said(table)) == (case["data"] == "birthwt")


@cases("overdispersion")
def test_overdispersion_is_the_score_test(case):
    row = gk.overdispersion_test(fitted(case)).iloc[0]
    statistic = case["overdispersion"]
    assert_allclose(row, [statistic, 1, stats.chi2.sf(statistic, 1)], rtol=1e-6)


@pytest.mark.parametrize("case", REFERENCE["hosmer"])
def test_hosmer_lemeshow_cuts_at_rs_quantiles(case):
    fit = gk.glm("low ~ age + lwt + smoke", load("birthwt"), "binomial")
    assert gk.calibration(fit, case["groups"])["n"].tolist() == case["n"]
    assert_allclose(gk.hosmer_lemeshow(fit, case["groups"]).iloc[0], case["test"], rtol=1e-7)


def test_calibration_gives_the_notes_bins():
    table = gk.calibration(gk.glm("admit ~ GRE + GPA", load("admissions"), "binomial"))
    means = [0.129, 0.224, 0.295, 0.346, 0.392, 0.451, 0.517, 0.554, 0.644, 0.782]
    assert table["n"].tolist() == [12] * 10
    assert_allclose(table["fitted"], means, atol=5e-4)
    assert_allclose(table["observed"] * 12, [0, 6, 3, 6, 3, 5, 5, 7, 6, 11])


def test_bins_depend_on_neither_row_order_nor_grouping():
    data = load("esoph")
    formula = "~ alcgp + tobgp"
    grouped = gk.glm(f"cbind(ncases, ncontrols) {formula}", data, "binomial")
    long = pd.concat(
        [
            data.loc[data.index.repeat(data[n])].assign(y=y)
            for y, n in enumerate(["ncontrols", "ncases"])
        ]
    )
    assert "tied rows" in said(gk.calibration(grouped))
    for seed in range(3):
        fit = gk.glm(f"y {formula}", long.sample(frac=1, random_state=seed), "binomial")
        for function in (gk.calibration, gk.hosmer_lemeshow, gk.standardized, gk.vif):
            assert_allclose(function(fit), function(grouped), rtol=1e-6)


def test_bins_rise_under_a_falling_link():
    table = gk.calibration(gk.glm("Volume ~ Girth", load("trees"), "gamma"), 4)
    assert table["fitted"].is_monotonic_increasing
    assert table["n"].sum() == 31


def test_the_unit_length_model_is_rs():
    fit = gk.lm("Employed ~ .", load("longley"))
    table, expected = gk.collinearity(fit), np.array(REFERENCE["standardized"])
    assert_allclose(gk.standardized(fit), expected, rtol=1e-8)
    assert_allclose(table["eigenvalue"], REFERENCE["eigenvalues"], rtol=1e-8)
    assert_allclose(table["variance"].sum(), np.sum(expected[:, 1] ** 2), rtol=1e-8)
    assert "GNP" in table.notes[1]


def test_a_glms_standardized_coefficients_are_those_of_scaled_columns():
    data = load("admissions")
    scaled = gk.glm("admit ~ scale(GRE) + scale(GPA)", data, "binomial").tidy()
    table = gk.standardized(gk.glm("admit ~ GRE + GPA", data, "binomial"))
    assert_allclose(table, scaled[["estimate", "se"]][1:], rtol=1e-7)


def test_aliased_and_constant_columns_are_named():
    data = load("mtcars").assign(both=lambda d: d.wt + d.hp / 50, one=0.3)
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("mpg ~ wt + hp + both + one + qsec", data)
    table, plain = gk.collinearity(fit), gk.lm("mpg ~ wt + hp + qsec", data)
    correlation = data[["wt", "hp", "both", "qsec"]].corr()
    assert_allclose(table["eigenvalue"], np.linalg.eigvalsh(correlation)[::-1], atol=1e-12)
    assert "exactly" in table.notes[1]
    assert "qsec" not in table.notes[1]
    assert "constant: 'one'" in said(table)
    with pytest.raises(gk.FitError, match="'both'"):
        gk.vif(fit)
    for function in (gk.dfbetas, gk.breusch_pagan, gk.durbin_watson, gk.outlier_test):
        assert_allclose(function(fit), function(plain), rtol=1e-7)


@pytest.mark.parametrize("constraints", [None, "wt = 100*hp", "qsec = 0.5"])
def test_dfbetas_are_the_changes_on_deleting_a_row(constraints):
    data = load("mtcars")
    options = {"weights": "carb", "offset": "drat", "constraints": constraints}
    fit = gk.lm("mpg ~ wt + hp + qsec", data, **options)
    without = gk.lm("mpg ~ wt + hp + qsec", data.drop(data.index[7]), **options)
    expected = (fit.coef - without.coef) / (fit.se / fit.sigma * without.sigma)
    assert_allclose(gk.dfbetas(fit).iloc[7], expected.fillna(0), atol=1e-10)


def test_a_row_of_leverage_one_decides_only_its_own_coefficient():
    fit = gk.lm("mpg ~ wt + I(carb == 8)", load("mtcars"))
    assert_allclose(gk.dfbetas(fit).iloc[30], [0, 0, np.nan])
    assert "31 rows" in said(gk.outlier_test(fit))


@pytest.mark.parametrize(
    ("family", "functions"),
    [
        ("gaussian", [gk.breusch_pagan]),
        ("poisson", [gk.goodness_of_fit, gk.overdispersion_test]),
    ],
)
def test_freq_is_repeating_rows(family, functions):
    data = load("mtcars")
    repeated = data.loc[data.index.repeat(data["carb"])]
    short = gk.glm("hp ~ wt + C(cyl)", data, family, freq="carb", weights="gear")
    long = gk.glm("hp ~ wt + C(cyl)", repeated, family, weights="gear")
    for function in [*functions, gk.vif, gk.collinearity, gk.standardized, gk.calibration]:
        assert_allclose(function(short), function(long), rtol=1e-6)
    assert_allclose(gk.dfbetas(short).loc[repeated.index], gk.dfbetas(long), atol=1e-7)
    assert_allclose(gk.outlier_test(short, most=1), gk.outlier_test(long, most=1), rtol=1e-6)


def test_a_distant_origin_costs_no_digits():
    data = load("mtcars")
    near = gk.lm("mpg ~ hp + wt", data)
    far = gk.glm("mpg ~ hp + wt", data.assign(hp=data.hp + 1e11, mpg=data.mpg + 1e6))
    for function in (gk.vif, gk.collinearity, gk.standardized, gk.breusch_pagan, gk.durbin_watson):
        assert_allclose(function(far), function(near), rtol=1e-7)


def test_the_unit_of_the_weights_does_not_matter():
    data = load("cars")
    fits = [gk.lm("dist ~ speed", data, weights=scale / data["speed"]) for scale in (1, 1e6)]
    for function in (gk.breusch_pagan, gk.durbin_watson, gk.standardized, gk.calibration):
        assert_allclose(*map(function, fits), rtol=1e-9)


def test_durbin_watson_with_two_residual_df_has_a_closed_form():
    data = pd.DataFrame({"x": [0.0, 1, 3, 4], "y": [1.0, 3, 2, 6]})
    row = gk.durbin_watson(gk.lm("y ~ x", data)).iloc[0]
    steps = np.diff(linalg.null_space(np.array([np.ones(4), data["x"]])), axis=0)
    low, high = np.linalg.eigvalsh(steps.T @ steps)
    share = (row["statistic"] - low) / (high - low)
    assert_allclose(row["p_value"], 2 / np.pi * np.arcsin(np.sqrt(share)), rtol=1e-8)


def test_durbin_watson_moments_span_chunks_and_sparse_factors(monkeypatch):
    monkeypatch.setattr("glmkit.analysis.diagnostics.durbin_watson._CHUNK", 64)
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(1, 2, (300, 3)), columns=["x", "y", "w"])
    for levels in (3, 50):
        fit = gk.lm("y ~ x + C(g)", data.assign(g=np.arange(300) * levels // 300), weights="w")
        x = fit.model_matrix().to_numpy() * np.sqrt(data[["w"]].to_numpy())
        steps = np.diff(linalg.null_space(x.T), axis=0)
        values = np.linalg.eigvalsh(steps.T @ steps)
        sd = np.sqrt(2 * values.var() / (len(values) + 2))
        row = gk.durbin_watson(fit).iloc[0]
        assert_allclose(row["p_value"], stats.norm.cdf(row["statistic"], values.mean(), sd))


def test_notes_say_what_a_figure_leaves_out():
    fit = gk.lm("Ozone ~ Wind + lag(Ozone, 1)", load("airquality"))
    assert "dropped inside" in said(gk.durbin_watson(fit))
    assert "lag of the response" in said(gk.durbin_watson(fit))
    robust = fit.with_vcov("HC3")
    assert_allclose(gk.vif(robust), gk.vif(fit))
    assert "don't use" in said(gk.vif(robust))
    assert_allclose(
        gk.standardized(robust)["se"] / gk.standardized(fit)["se"], (robust.se / fit.se)[1:]
    )
    assert "decreasing" in said(gk.dfbetas(gk.glm("Volume ~ Girth", load("trees"), "gamma")))


OF_DESIGN = [gk.vif, gk.collinearity, gk.standardized]
OF_ROWS = [
    gk.dfbetas, gk.outlier_test, gk.goodness_of_fit, gk.hosmer_lemeshow, gk.overdispersion_test,
    gk.breusch_pagan, gk.durbin_watson,
]  # fmt: skip


@pytest.mark.parametrize("name", ["ridge", "rlm", "rq", "mle"])
def test_other_estimators_get_the_designs_figures_or_a_reason(name):
    data, formula = load("stackloss"), "stack.loss ~ Air.Flow + Water.Temp"
    options = {"mle": {"errors": stats.t(4)}, "rq": {"tau": 0.4, "se": "ker"}}.get(name, {})
    fit = getattr(gk, name)(formula, data, **options)
    assert_allclose(gk.vif(fit), gk.vif(gk.lm(formula, data)))
    assert list(gk.collinearity(fit)) == ["eigenvalue", "ratio"]
    scale = data[["Air.Flow", "Water.Temp"]].std() / data["stack.loss"].std()
    assert_allclose(gk.standardized(fit)["estimate"], fit.coef[1:] * scale)
    refusing = [
        *OF_ROWS,
        lambda fit: gk.reduction(fit, "Air.Flow"),
        lambda fit: gk.var_test(fit, fit),
    ]
    for function in refusing + [gk.calibration] * (name == "rq"):
        with pytest.raises(gk.FitError):
            function(fit)


def test_cross_products_serve_all_that_needs_no_rows():
    data = load("mtcars")
    fit = gk.lm("mpg ~ wt + hp", data)
    x, y = fit.model_matrix(), data["mpg"]
    sums = gk.lm_from_crossproducts(x.T @ x, x.T @ y, y @ y, len(y))
    for function in [*OF_DESIGN, lambda fit: gk.reduction(fit, "hp", "wt")]:
        assert_allclose(function(sums), function(fit), rtol=1e-9)
    assert_allclose(gk.reduction_table(sums, "hp = 0"), gk.reduction_table(fit, "hp = 0"))
    for function in [*OF_ROWS, gk.calibration]:
        with pytest.raises(gk.FitError, match="cross-products, so it has no rows"):
            function(sums)


@pytest.mark.parametrize("function", [*OF_DESIGN, *OF_ROWS, gk.calibration])
def test_what_is_not_a_fit_is_refused(function):
    with pytest.raises(gk.GlmkitError, match="takes a fit"):
        function(load("cars"))


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (gk.vif, "mpg ~ 1", {}, "one predictor"),
        (gk.vif, "mpg ~ wt + hp", {"constraints": "wt = hp"}, "constraints"),
        (gk.standardized, "mpg ~ 0 + wt", {}, "intercept"),
        (gk.breusch_pagan, "mpg ~ 1", {}, "one predictor"),
        (gk.breusch_pagan, "am ~ wt", {"family": "binomial"}, "binomial GLM"),
        (gk.durbin_watson, "mpg ~ wt", {"freq": "carb"}, "freq"),
        (gk.goodness_of_fit, "carb ~ wt", {"family": "quasipoisson"}, "fixed dispersion"),
        (gk.hosmer_lemeshow, "am ~ vs", {"family": "binomial"}, "2 bins"),
        (gk.overdispersion_test, "am ~ wt", {"family": "binomial"}, "poisson"),
    ],
)
def test_refusals_give_the_reason(function, formula, options, message):
    with pytest.raises(gk.FitError, match=message):
        function(gk.glm(formula, load("mtcars"), **options))


@pytest.mark.parametrize(
    ("function", "family"),
    [
        (gk.hosmer_lemeshow, "binomial"),
        (gk.goodness_of_fit, "poisson"),
        (gk.overdispersion_test, "poisson"),
    ],
)
def test_a_refusal_does_not_blame_the_right_family(function, family):
    with pytest.raises(gk.FitError, match=r"needs a plain glm\(\)") as caught:
        function(gk.lasso("am ~ wt", load("mtcars"), family, penalty=0.1))
    assert "estimated dispersion" not in str(caught.value)


@pytest.mark.parametrize(
    "function", [gk.dfbetas, gk.outlier_test, gk.breusch_pagan, gk.durbin_watson]
)
def test_an_exact_fit_has_no_residual_tests(function):
    with pytest.warns(gk.DataWarning):
        fit = gk.lm("I(2 * speed) ~ speed", load("cars"))
    with pytest.raises(gk.FitError, match="exact"):
        function(fit)


@pytest.mark.parametrize("side", REFERENCE["var_test"])
def test_var_test_is_rs(side):
    data = load("mtcars")
    x, y = data.loc[data.am == 1], data.loc[data.am == 0]
    options = {"ratio": 1.5, "alternative": side.replace(".", "-"), "level": 0.9}
    for pair in ([*x.mpg, None], y.mpg), (gk.lm("mpg ~ 1", x), gk.lm("mpg ~ 1", y)):
        *rest, upper = gk.var_test(*pair, **options).iloc[0]
        # The upper bound is stored as its inverse, because JSON has no infinity.
        assert_allclose([*rest, 1 / upper], REFERENCE["var_test"][side], rtol=1e-8)


@pytest.mark.parametrize(
    "bad", [[1], [2, 2], ["a", "b"], [1, np.inf], "y", [[1, 2], [3]], np.eye(2)]
)
def test_var_test_refuses_what_has_no_variance(bad):
    with pytest.raises(gk.DataError, match=r"^x "):
        gk.var_test(bad, [1, 2, 4])
