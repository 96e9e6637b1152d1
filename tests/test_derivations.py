"""What a course derives by hand, each against its formula in plain NumPy or SciPy."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk

CARS, TREES, LONGLEY = map(gk.datasets.load, ["mtcars", "trees", "longley"])
ADMISSIONS = gk.datasets.load("admissions")


def deviation_sums(data, response, columns):
    x, y = data[columns] - data[columns].mean(), data[response] - data[response].mean()
    return x.T @ x, x.T @ y, y @ y, len(data)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_deviation_sums_give_the_fit_to_the_rows(shift):
    data = CARS.assign(wt=CARS.wt + shift, mpg=CARS.mpg + shift)
    means = {"x_means": data[["hp", "wt"]].mean(), "y_mean": data.mpg.mean()}
    fit = gk.lm_from_crossproducts(*deviation_sums(data, "mpg", ["wt", "hp"]), **means)
    rows = gk.lm("mpg ~ wt + hp", data)
    assert fit.df_resid == 29
    for ask in [
        lambda it: it.tidy(),
        lambda it: it.anova(),
        lambda it: it.triangular.T,
        lambda it: it.predict(data[:3], interval="prediction"),
        lambda it: it.linear_hypothesis("wt = 100 * hp"),
        lambda it: [it.r_squared, it.aic],
    ]:
        assert_allclose(ask(fit), ask(rows), rtol=1e-7)


def test_sums_that_may_be_deviations_say_so():
    sums = deviation_sums(CARS, "mpg", ["wt"])
    assert "x_means" in str(gk.lm_from_crossproducts(*sums).summary())
    assert "x_means" in str(gk.lm_from_crossproducts(*sums).anova())
    assert "x_means" in str(gk.var_test(gk.lm_from_crossproducts(*sums)))
    assert "x_means" not in str(gk.lm_from_crossproducts(*sums, intercept=False).summary())
    for wrong in [{"x_means": [3]}, {"x_means": [3, 4], "y_mean": 1}, {"x_means": 3, "y_mean": []}]:
        with pytest.raises(gk.DataError, match="mean"):
            gk.lm_from_crossproducts(*sums, **wrong)


def test_deviations_that_leave_a_trace_get_a_warning():
    columns = ["wt", "hp"]
    with pytest.warns(gk.DataWarning, match=r"xtx\[0, 0\] isn't n"):
        gk.lm_from_crossproducts(*deviation_sums(CARS, "mpg", columns), intercept=True)
    for spread in CARS.std(), CARS.std(ddof=0), CARS.std() * 31**0.5:
        sums = deviation_sums(CARS / spread, "mpg", columns)
        with pytest.warns(gk.DataWarning, match="standardised"):
            gk.lm_from_crossproducts(*sums)
        gk.lm_from_crossproducts(*sums, intercept=False)
        assert gk.lm_from_crossproducts(*sums, x_means=[0, 0], y_mean=0).df_resid == 29
    # Raw sums: through the origin, weighted, and of nothing but 1 and -1.
    gk.lm_from_crossproducts([[55]], [69], 90, 5)
    gk.lm_from_crossproducts([[10, 30], [30, 110]], [40, 138], 180, 5, names=["Intercept", "x"])
    gk.lm_from_crossproducts([[4, 0], [0, 4]], [2, 2], 4, 4)


def test_labelled_sums_follow_the_names():
    xtx, xty, yty, n = deviation_sums(CARS, "mpg", ["wt", "hp"])
    means = {"x_means": CARS[["hp", "wt"]].mean(), "y_mean": CARS.mpg.mean()}
    for moment, names in [(xty[::-1], ["wt", "hp"]), (xty, ["a", "b"]), (xty, None)]:
        fit = gk.lm_from_crossproducts(xtx.to_numpy(), moment, yty, n, names=names, **means)
        assert_allclose(fit.coef, [37.22727012, -3.87783074, -0.03177295], atol=1e-8)  # R


def test_one_variance():
    fit = gk.lm("mpg ~ wt", CARS)
    for source, squares, df in [(fit, fit.deviance, 30), (CARS.mpg, 31 * CARS.mpg.var(), 31)]:
        chi = stats.chi2(df)
        bounds = squares / chi.ppf([0.975, 0.025])
        assert_allclose(gk.var_test(source).iloc[0], [squares / df, df, *bounds])
        row = gk.var_test(source, variance=8, alternative="greater").iloc[0]
        expected = [squares / 8, chi.sf(squares / 8), squares / chi.ppf(0.95), np.inf]
        assert_allclose(row[["statistic", "p_value", "lower", "upper"]], expected)
    for arguments, options in [((fit,), {"ratio": 2}), ((fit, fit), {"variance": 2})]:
        with pytest.raises(gk.GlmkitError, match="variance= for one"):
            gk.var_test(*arguments, **options)


def test_qr_and_the_hat_matrix():
    data = CARS.assign(year=CARS.qsec + 2000, twice=2 * CARS.wt)
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("mpg ~ wt + twice + year + C(cyl)", data, weights="hp", freq="gear")
    x = fit.model_matrix().drop(columns="twice").mul(np.sqrt(data.hp * data.gear), axis=0)
    q, r = fit.qr()
    assert_allclose(q @ r, x, atol=1e-8)
    assert_allclose(q.T @ q, np.eye(5), atol=1e-12)
    assert_allclose(fit.hat_matrix(), x.to_numpy() @ np.linalg.pinv(x), atol=1e-10)
    counts = gk.glm("carb ~ wt", CARS, "poisson")
    assert_allclose(np.diag(counts.hat_matrix()), counts.influence()["leverage"])
    with pytest.raises(gk.FitError, match="at most 5,000"):
        gk.lm("y ~ 1", {"y": np.arange(5001.0)}).hat_matrix()


def test_canonical_form():
    fit = gk.lm("Employed ~ .", LONGLEY)
    table = pickle.loads(pickle.dumps(gk.collinearity(fit)))
    vectors, values, alpha = table.eigenvectors, table["eigenvalue"], table.canonical
    assert_allclose(vectors * values @ vectors.T, LONGLEY.drop(columns="Employed").corr())
    assert_allclose(vectors @ alpha["estimate"], gk.standardized(fit)["estimate"])
    assert_allclose(alpha["se"] ** 2, table["variance"])
    shrunk = gk.collinearity(gk.ridge("Employed ~ .", LONGLEY, 0.01)).canonical
    assert_allclose(shrunk["estimate"], alpha["estimate"] * values / (values + 0.01))


def test_ridge_bias_bound_and_path():
    fit, beta = gk.ridge("Employed ~ .", LONGLEY, 0.01), np.array([1, 0.1, -0.2, 0, 2, 3])
    # The estimate is linear in y, so its expectation is the fit to y without noise.
    exact = fit.update(data=LONGLEY.assign(Employed=LONGLEY.drop(columns="Employed") @ beta))
    assert_allclose(fit.bias(beta), exact.coef[1:] - beta)
    curve = fit.mse(beta, 1, penalties=[0.001, 0.01])
    assert_allclose(curve[1:], fit.mse(beta, 1))
    assert_allclose(fit.path([0.01]).beta_weights.iloc[0], gk.standardized(fit)["estimate"])
    length = np.linalg.norm(gk.standardized(fit)["estimate"])
    assert gk.ridge("Employed ~ .", LONGLEY, max_norm=length).penalty == pytest.approx(0.01)
    assert gk.ridge("Employed ~ .", LONGLEY, max_norm=100).penalty == 0
    # Under a large penalty the slopes are their correlations with y, over that penalty.
    pull = np.linalg.norm(LONGLEY.corr()["Employed"].drop("Employed"))
    assert gk.ridge("Employed ~ .", LONGLEY, max_norm=1e-200).penalty == pytest.approx(pull * 1e200)
    with pytest.raises(gk.GlmkitError, match="only one"):
        fit.update(max_norm=1)


F = gk.families
FAMILIES = [F.Gaussian(), F.Binomial(), F.Poisson(), F.Gamma(), F.InverseGaussian(), F.Geometric()]
FAMILIES += [F.NegativeBinomial(2.5), F.NegativeBinomial(np.inf), *map(F.Tweedie, [1, 1.4, 2, 4])]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_the_cumulant_gives_the_mean_and_the_deviance(family):
    mu, y, b = np.array([0.2, 0.7]), np.array([0.5, 0.4]), family.cumulant
    theta, best = family.natural_parameter(mu), family.natural_parameter(y)
    assert_allclose((b(theta + 1e-5) - b(theta - 1e-5)) / 2e-5, mu, rtol=1e-6)
    assert_allclose(2 * (y * (best - theta) - b(best) + b(theta)), family.unit_deviance(y, mu))


def test_a_negative_binomial_near_the_poisson_keeps_its_cumulant():
    family = F.NegativeBinomial(1e15)
    assert_allclose(family.cumulant(family.natural_parameter(0.3)), 0.3, rtol=1e-12)


def test_working_values_and_iterations():
    fit = gk.glm("carb ~ wt + offset(log(gear))", CARS, "poisson", algorithm="fisher", start=[0, 0])
    assert_allclose(fit.working_weights, fit.fitted)
    again = gk.lm("z ~ wt", CARS.assign(z=fit.working_response), weights=fit.working_weights)
    assert_allclose(again.coef, fit.coef)
    x, beta = fit.model_matrix().to_numpy(), np.zeros(2)
    assert len(fit.coef_history) == fit.n_iter > 2
    for _, found in fit.coef_history.iterrows():
        mu = CARS.gear.to_numpy() * np.exp(x @ beta)
        beta = beta + np.linalg.solve(x.T * mu @ x, x.T @ (CARS.carb - mu))
        assert_allclose(found, beta)
    panel = gk.glm("carb ~ wt | cyl", CARS, "poisson")
    assert_allclose(panel.coef_history.iloc[-1], panel.coef, rtol=1e-4)


def test_observed_information():
    fit = gk.glm("Volume ~ Girth", TREES, "gamma", "log", weights="Height")
    x, observed = fit.model_matrix().to_numpy(), fit.with_vcov("observed")
    curvature = (TREES.Height * TREES.Volume / fit.fitted).to_numpy()
    assert_allclose(observed.vcov, fit.dispersion * np.linalg.inv(x.T * curvature @ x))
    assert_allclose(observed.update(". ~ .").se, observed.se)
    assert_allclose(observed.anova(test="lr"), fit.anova(test="lr"))
    assert observed.predict(TREES[:1], interval="prediction", weights=70).notna().all(axis=None)
    with pytest.raises(gk.FitError, match="firth"):
        gk.glm("am ~ wt", CARS, "binomial", firth=True).with_vcov("observed")


def test_extra_squares_and_critical_values():
    small, large = gk.lm("mpg ~ wt", CARS), gk.lm("mpg ~ wt + C(cyl)", CARS)
    table, extra = gk.anova(small, large), small.deviance - large.deviance
    assert_allclose(table[["sum_sq", "mean_sq"]].iloc[1], [extra, extra / 2])
    assert_allclose(gk.anova(large, small).critical_value(0.9), [stats.f.ppf(0.9, 2, 28)])
    assert_allclose(large.anova().critical_value(), stats.f.ppf(0.95, [1, 2], 28))
    chi = stats.chi2.ppf(0.95, 1)
    found = large.linear_hypothesis("wt = 0", test="all").critical_value()
    assert_allclose(found, [stats.f.ppf(0.95, 1, 28), chi, chi, chi])
    admit = gk.glm("admit ~ GRE", ADMISSIONS, "binomial")
    assert_allclose(admit.anova(test="F").critical_value(), [chi])
    assert_allclose(gk.hosmer_lemeshow(admit).critical_value(), [stats.chi2.ppf(0.95, 8)])


def test_critical_values_of_single_terms_reductions_and_variances():
    small, large = gk.lm("mpg ~ wt", CARS), gk.lm("mpg ~ wt + C(cyl)", CARS)
    assert_allclose(gk.drop1(large).critical_value(), stats.f.ppf(0.95, [1, 2], 28))
    added = gk.add1(small, ["hp", "C(cyl)"]).critical_value()
    assert_allclose(added, stats.f.ppf(0.95, [1, 2], [29, 28]))
    reduced = gk.reduction_table(large, "wt = 1").critical_value()
    assert reduced.to_dict() == {"R(H0)": pytest.approx(stats.f.ppf(0.95, 1, 28))}
    counts = gk.glm("carb ~ wt", CARS, "poisson")
    assert_allclose(gk.drop1(counts).critical_value(), [stats.chi2.ppf(0.95, 1)])
    assert_allclose(gk.drop1(counts, test="F").critical_value(), [stats.f.ppf(0.95, 1, 30)])
    # R's qchisq(c(.025, .975), 30), qf(c(.025, .975), 30, 28) and qf(.9, 30, 28).
    assert "5% level if chi_sq < 16.79 or chi_sq > 46.98." in str(gk.var_test(small, variance=1))
    assert "if F < 0.4780 or F > 2.112." in str(gk.var_test(small, large))
    one_sided = gk.var_test(small, large, alternative="greater", level=0.9)
    assert "10% level if F > 1.625." in str(one_sided)


def test_one_way_table():
    table = gk.lm("y ~ C(group)", gk.datasets.load("three_groups")).anova("one-way")
    published = {"Between groups": 10.6914, "Within groups": 0.4655, "Total": 11.1569}
    assert table["sum_sq"].round(4).to_dict() == published
    assert_allclose(table.critical_value(), [stats.f.ppf(0.95, 2, 10)])
    with pytest.raises(gk.FitError, match="one factor"):
        gk.lm("mpg ~ cyl", CARS).anova("one-way")


@pytest.mark.parametrize("groups", [10, 7, 17])
def test_calibration_edges_are_quantiles(groups):
    fit = gk.glm("admit ~ GRE + GPA", ADMISSIONS, "binomial")
    table, edges = (
        gk.calibration(fit, groups),
        np.quantile(fit.fitted, np.linspace(0, 1, groups + 1)),
    )
    assert_allclose(table[["fitted_from", "fitted_to"]].T, [edges[:-1], edges[1:]])


@pytest.mark.parametrize("response", ["log(Volume)", "log10(Volume)", "I(-log2(Volume / 3))"])
def test_the_mean_after_a_logarithm(response):
    logs, fit = gk.lm("log(Volume) ~ Girth", TREES), gk.lm(f"{response} ~ Girth", TREES)
    band, half = logs.predict(TREES[:3], interval="confidence"), logs.sigma**2 / 2
    centre, margin = band["fit"] + half, band["upper"] - band["fit"]
    least, most = half * 29 / stats.chi2.ppf([0.975, 0.025], 29)
    ends = centre - np.hypot(margin, half - least), centre + np.hypot(margin, most - half)
    found = fit.predict(TREES[:3], interval="confidence", scale="original")
    assert_allclose(found[["fit", "lower", "upper"]].T, np.exp([centre, *ends]))
    assert_allclose(fit.predict(scale="original")[:3], np.exp(centre))
    new = fit.predict(interval="prediction", scale="original")[["lower", "upper"]]
    assert_allclose(new, np.exp(logs.predict(interval="prediction")[["lower", "upper"]]))


def test_the_mean_says_whose_it_is():
    for response, name in [("log(Volume + 1)", "Volume"), ("log(Volume/Girth)", "Volume / Girth")]:
        found = gk.lm(f"{response} ~ Girth", TREES).predict(interval="confidence", scale="original")
        assert f"mean of {name}," in found.notes[0]


def test_only_a_logarithm_is_undone():
    for fit in [gk.lm("sqrt(mpg) ~ wt", CARS), gk.rq("log(mpg) ~ wt", CARS, 0.43)]:
        with pytest.raises(gk.FitError, match="original"):
            fit.predict(scale="original")


def series(seed=0, n=60):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=n + 4), np.zeros(n + 4)
    for t in range(2, n):
        y[t] = 1 + 0.6 * y[t - 1] + 0.2 * y[t - 2] + x[t] + rng.normal()
    return pd.DataFrame({"t": range(n + 4), "x": x, "y": np.where(np.arange(n + 4) < n, y, np.nan)})


def test_forecasts_follow_the_recursion():
    data = series()
    fit = gk.lm("y ~ lag(y, 1) + lag(y, 2) + x", data)

    def path(b):
        y = list(data.y[58:60])
        for x in data.x[60:]:
            y.append(b[0] + b[1] * y[-1] + b[2] * y[-2] + b[3] * x)
        return np.array(y[2:])

    b = fit.coef.to_numpy()
    gradient = np.array([path(b + 1e-20j * step).imag * 1e20 for step in np.eye(4)]).T
    of_mean = np.diag(gradient @ fit.vcov.to_numpy() @ gradient.T)
    psi = np.array([1, b[1], b[1] ** 2 + b[2], b[1] ** 3 + 2 * b[1] * b[2]])
    se = np.sqrt(of_mean + fit.sigma**2 * np.cumsum(psi**2))
    found = fit.predict(data, interval="prediction", recursive=True)
    assert_allclose(found[60:][["fit", "se"]].T, [path(b), se])
    assert_allclose(found["upper"][60:], path(b) + stats.t.ppf(0.975, 54) * se)
    assert_allclose(found[:61], fit.predict(data[:61], interval="prediction"))
    means = fit.predict(pl.from_pandas(data[58:]), interval="confidence", recursive=True)
    assert_allclose(means["se"][2:] ** 2, of_mean)
    logs = gk.lm(
        "log(y) ~ lag(log(y), 1) + log(lag(y, 2)) + x", raised := data.assign(y=np.exp(data.y))
    )
    assert_allclose(logs.predict(raised, interval="prediction", recursive=True), found, rtol=1e-6)
    assert data.y.isna().sum() == 4


def test_a_plain_prediction_that_stops_points_to_recursion():
    data = series()
    fit = gk.lm("y ~ lag(y) + x", data)
    for rows in data, pl.from_pandas(data), data.to_dict("list"):
        with pytest.warns(gk.DataWarning, match=r"3 rows \(61, 62, 63\).*newdata, recursive=True"):
            fit.predict(rows, interval="prediction")
    with pytest.warns(gk.DataWarning, match="one step at a time"):
        gk.rlm("y ~ lag(y) + x", data).predict(data)
    # Recursion would add nothing to these.
    fit.predict(data[:61])
    fit.predict(data.assign(x=data.x.where(data.t < 61)))
    gk.lm("y ~ lag(x)", data).predict(data)


def test_forecasts_of_y_from_its_logarithm():
    data = series().assign(y=lambda it: np.exp(it.y))
    fit = gk.lm("log(y) ~ lag(log(y)) + x", data)
    logs = fit.predict(data, interval="prediction", recursive=True)
    found = fit.predict(data, interval="prediction", recursive=True, scale="original")
    noise = fit.sigma**2 * np.cumsum(fit.coef.iloc[1] ** (2 * np.arange(4)))
    assert_allclose(found["fit"][60:], np.exp(logs["fit"][60:] + noise / 2))
    assert_allclose(found[["lower", "upper"]], np.exp(logs[["lower", "upper"]]))
    assert_allclose(fit.predict(data, recursive=True, scale="original"), found["fit"])
    options = {"interval": "confidence", "scale": "original"}
    means = fit.predict(data, recursive=True, **options)
    assert_allclose(means[:61], fit.predict(data[:61], **options))


@pytest.mark.parametrize("row", [60, 61])
def test_forecasts_stop_where_no_response_gives_them(row):
    data = series().assign(y=lambda it: (it.y + 10) ** 2)
    fit = gk.lm("sqrt(y) ~ lag(sqrt(y)) + x", data)
    data.loc[row, "x"] = -100
    with pytest.warns(gk.DataWarning, match=rf"forecast of sqrt\(y\) in 1 row \({row}\)"):
        found = fit.predict(data, interval="prediction", recursive=True)
    assert found["upper"][row] < 0
    assert found[row + 1 :].isna().all(axis=None)


def test_forecasts_say_when_they_follow_a_tangent():
    data = series()
    for term, is_rough in [("lag(y)", False), ("I(lag(y) > 5)", True), ("I(lag(y)^2)", True)]:
        found = gk.lm(f"y ~ {term} + x", data).predict(data, interval="confidence", recursive=True)
        assert ("tangent" in str(found.notes)) == is_rough


def test_an_explosive_forecast_keeps_its_digits():
    data = pd.DataFrame({"t": range(80), "y": (2.0 ** np.arange(10) + 0.1).tolist() + [None] * 70})
    fit = gk.lm("y ~ 0 + lag(y, time=t)", data)
    b, options = fit.coef.iloc[0], {"interval": "prediction", "recursive": True}
    of_mean = 70 * b**69 * data.y[9] * fit.se.iloc[0]
    se = np.hypot(of_mean, fit.sigma * np.linalg.norm(b ** np.arange(70)))
    for rows in data, data.sample(frac=1, random_state=0):
        assert_allclose(fit.predict(rows, **options).loc[79, "se"], se, rtol=1e-6)


def test_forecasts_keep_to_their_groups():
    data = pd.concat([series(seed).assign(g=seed) for seed in range(3)], ignore_index=True)
    fit = gk.lm("y ~ lag(y, by=g, time=t) + C(g)", data)
    options = {"interval": "prediction", "recursive": True}
    mixed = fit.predict(data.sample(frac=1, random_state=0), **options).sort_index()
    assert_allclose(mixed[data.g == 1], fit.predict(data[data.g == 1], **options))


def test_forecasts_that_cannot_be_made():
    data = series()
    fit = gk.lm("y ~ lag(y) + x", data)
    for model, rows, message in [
        (fit, None, "newdata"),
        (fit, data[:60], "nothing to forecast"),
        (fit, data[60:], "longest lag"),
        (fit, data[["x"]], "no column 'y'"),
        (fit.update("y ~ x"), data, "lags of it"),
        (fit.update("diff(y) ~ lag(y)"), data, "difference"),
    ]:
        with pytest.raises(gk.GlmkitError, match=message):
            model.predict(rows, recursive=True)
