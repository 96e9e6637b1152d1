import numpy as np
import pandas as pd
import pytest
from core_cases import DATA, cases, close, fit_of

import glmkit as gk

KINDS = {
    **{name: {"type": name} for name in ("HC0", "HC1", "HC2", "HC3")},
    "cluster": {"cluster": "id"},
    "HAC": {"type": "HAC", "lags": 3},
}


@cases()
def test_errors_match_sandwich(expected):
    for kind, se in expected["robust"].items():
        close(fit_of(expected).with_vcov(**KINDS[kind]).se.dropna(), se, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", [gk.lm, lambda *a, **k: gk.glm(*a, "poisson", **k)])
def test_freq_is_repeated_rows(kind, make):
    freq = DATA.m % 4
    counted = make("count ~ a + x", DATA, weights="w", freq=freq)
    repeated = make("count ~ a + x", DATA.loc[DATA.index.repeat(freq)], weights="w")
    close(counted.with_vcov(**KINDS[kind]).vcov, repeated.with_vcov(**KINDS[kind]).vcov)


def test_many_levels_and_blocks_match_the_dense_formulas():
    rng, n = np.random.default_rng(0), 9000
    data = pd.DataFrame({"g": rng.integers(80, size=n), "id": rng.integers(5000, size=n)})
    data = data.assign(x=rng.normal(50, 1, n), y=rng.normal(size=n), w=rng.uniform(1, 2, n))
    fit = gk.lm("y ~ C(g) + x", data, weights="w")
    x = fit.model_matrix().to_numpy() * np.sqrt(data[["w"]].to_numpy())
    pulls = np.linalg.pinv(x).T
    scores = pulls * fit.residuals("pearson").to_numpy()[:, None]
    inflated = scores / (1 - (x * pulls).sum(axis=1))[:, None]
    close(fit.with_vcov("HC3").vcov, inflated.T @ inflated)
    totals = pd.DataFrame(scores).groupby(data["id"]).sum().to_numpy()
    scale = len(totals) / (len(totals) - 1)
    close(fit.with_vcov("HC0", cluster="id").vcov, scale * totals.T @ totals)
    lagged = sum((1 - lag / 5) * scores[lag:].T @ scores[:-lag] for lag in range(1, 5))
    close(fit.with_vcov(lags=4).vcov, scores.T @ scores + lagged + lagged.T)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constrained_fit_has_the_errors_of_its_substitution(kind):
    tied = gk.lm("y ~ x + z", DATA, constraints="x = z").with_vcov(**KINDS[kind])
    merged = gk.lm("y ~ I(x + z)", DATA).with_vcov(**KINDS[kind])
    close(tied.se, merged.se.iloc[[0, 1, 1]])


def test_the_covariance_reaches_every_test_and_interval():
    fit = gk.lm("y ~ a + x", DATA).with_vcov("HC1")
    row, new = fit.tidy().loc["x"], np.array([1, 0, 0, 2])
    close(fit.linear_hypothesis("x")["statistic"], row["statistic"] ** 2)
    close([fit.anova(kind).loc["x", "p_value"] for kind in (1, 2, 3)], row["p_value"])
    close(gk.anova(fit.update("y ~ a"), fit)["p_value"].iloc[1], row["p_value"])
    close(fit.estimate("x").iloc[0], row)
    close(fit.confint().loc["x"], row[["estimate", "lower", "upper"]])
    close(fit.predict({"a": "p", "x": 2}, interval="confidence")["se"] ** 2, new @ fit.vcov @ new)
    everything = fit.linear_hypothesis(np.eye(4)[1:])["statistic"].item()
    close([fit.glance()["statistic"].item(), fit.anova("overall")["statistic"].iloc[0]], everything)
    assert "HC1" in str(fit.summary())


def test_a_comparison_does_not_ignore_the_smaller_fits_covariance():
    small, large = gk.lm("y ~ a", DATA).with_vcov("HC1"), gk.lm("y ~ a + x", DATA)
    with pytest.raises(gk.FitError, match="largest"):
        gk.anova(small, large)


def test_what_needs_the_likelihood_refuses():
    fit = gk.glm("count ~ x", DATA, "poisson").with_vcov("HC0")
    for ask in (
        lambda: fit.anova(test="lr"),
        lambda: fit.linear_hypothesis("x", test="score"),
        lambda: fit.confint(method="profile"),
        lambda: fit.predict(interval="prediction"),
    ):
        with pytest.raises(gk.FitError, match="HC0"):
            ask()


def test_the_covariance_survives_update_and_can_be_undone():
    plain = gk.lm("y ~ x", DATA)
    fit = plain.with_vcov(cluster="id")
    close(fit.update(". ~ . + a").se, gk.lm("y ~ x + a", DATA).with_vcov(cluster="id").se)
    close(fit.with_vcov("classical").se, plain.se)
    close(fit.influence(), plain.influence())


def test_clusters_follow_the_rows_used():
    data = DATA.assign(x=DATA.x.where(DATA.index % 6 > 0))
    expected = gk.lm("y ~ x", data.dropna()).with_vcov(cluster="id").se
    for cluster in ("id", data.id.to_numpy(), data.id[::-1], data.dropna().id.astype(str)):
        close(gk.lm("y ~ x", data).with_vcov(cluster=cluster).se, expected)


def test_cluster_fixed_effects_do_not_warn():
    fit = gk.lm("y ~ x + C(id)", DATA).with_vcov("HC0", cluster="id")
    within = DATA[["x", "y"]] - DATA.groupby("id")[["x", "y"]].transform("mean")
    close(fit.se["x"], gk.lm("y ~ 0 + x", within).with_vcov("HC0", cluster=DATA.id).se["x"])
    assert "not valid for C(id)" in fit.confint().notes[-1]
    with pytest.warns(gk.DataWarning, match="only 3 clusters"):
        gk.lm("y ~ a", DATA).with_vcov(cluster="a")


def test_too_few_clusters_warn_and_give_no_joint_test():
    with pytest.warns(gk.DataWarning, match="only 3 clusters"):
        fit = gk.lm("y ~ x + z + w", DATA).with_vcov(cluster="a")
    assert fit.linear_hypothesis("x, z, w")["statistic"].isna().all()
    assert fit.anova(3)["statistic"].iloc[:3].notna().all()
    close(fit.anova(1).loc["w", "statistic"], fit.tidy().loc["w", "statistic"] ** 2)


def misfitted(levels, label):
    """One level holds just two rows, each far out on the wrong side."""
    rng, n = np.random.default_rng(0), 40 * levels + 2000
    x, g = rng.normal(size=n), np.arange(n) % levels
    y = 1 * (rng.normal(size=n) < x)
    x[:2], y[:2], g[:2] = (16, -16), (0, 1), label
    return pd.DataFrame({"x": x, "y": y, "g": g, "id": np.arange(n) % 401})


@pytest.mark.parametrize("levels", [4, 210])
@pytest.mark.parametrize("kind", ["HC0", "cluster", "HAC"])
def test_a_level_with_a_vast_error_leaves_the_others(levels, kind):
    data = misfitted(levels, levels)
    dummies, absorbed = (gk.glm(f, data, "binomial", "probit") for f in ("y~x+C(g)", "y~x|g"))
    with pytest.warns(gk.RankWarning, match="rounding may have spoilt"):
        dummies = dummies.with_vcov(**KINDS[kind])
    close(dummies.se["x"], absorbed.with_vcov(**KINDS[kind]).se["x"])


def test_a_misfitted_baseline_level_warns_of_the_others_errors():
    fit = gk.glm("y ~ x + C(g)", misfitted(4, -1), "binomial", "probit")
    with pytest.warns(gk.RankWarning, match="rounding may have spoilt"):
        fit.with_vcov("HC0")


def test_errors_lost_with_a_baseline_levels_information_are_explained():
    with pytest.warns(gk.RankWarning, match="standard errors are NaN"):
        gk.glm("y ~ x + C(g)", misfitted(150, -1), "binomial", "probit")


def test_leverage_one_is_refused_by_hc3():
    fit = gk.lm("y ~ x + alone", DATA.assign(alone=DATA.index == 0))
    with pytest.raises(gk.FitError, match="HC1"):
        fit.with_vcov("HC3")


@pytest.mark.parametrize(
    "options",
    [
        {"type": "HC9"},
        {"type": "HC3", "cluster": "id"},
        {"type": "HC1", "lags": 2},
        {"lags": -1},
        {"lags": 1000},
        {"cluster": "nope"},
        {"cluster": [1, 2]},
        {"cluster": np.zeros(len(DATA))},
        {"cluster": DATA.id.where(DATA.index > 0)},
    ],
)
def test_bad_requests_are_refused(options):
    with pytest.raises(gk.GlmkitError):
        gk.lm("y ~ x", DATA).with_vcov(**options)
