"""Absorbed effects give the answers of the fit with a dummy for each level."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from core_cases import close

import glmkit as gk


def simulate(n=240):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"firm": rng.integers(12, size=n), "year": rng.integers(2000, 2005, n)})
    d = d.assign(job=rng.choice(list("abc"), n), g=rng.choice(list("pqr"), n), size=d.firm**2 / 7)
    d = d.assign(x=rng.normal(size=n) + d.firm / 6, z=rng.normal(100, 1, n), state=d.firm // 2)
    eta = 0.2 * d.x + 0.2 * (d.g == "q") + np.sin(d.firm) / 3 + (d.year - 2002) / 10
    return d.assign(
        w=rng.integers(1, 4, n),
        o=rng.uniform(0, 0.1, n),
        y=50 + eta + rng.normal(size=n),
        count=rng.negative_binomial(4, 4 / (4 + np.exp(2 + eta))),
        amount=rng.gamma(10, np.exp(eta) / 10),
        won=rng.random(n) < 1 / (1 + np.exp(-eta)),
    )


DATA = simulate()
NEW = DATA[:6].assign(x=lambda d: d.x + 1)
SLOPES = ["x", "z", "g[T.q]", "g[T.r]"]
MODELS = {
    "lm": ("y", {}),
    "weighted": ("y", {"weights": "w", "freq": DATA.w[::-1].to_numpy(), "offset": "o"}),
    "gaussian": ("y", {"family": "gaussian", "link": "log"}),
    "poisson": ("count", {"family": "poisson", "offset": "o", "weights": "w"}),
    "sqrt": ("count", {"family": "quasipoisson", "link": "sqrt"}),
    "negative_binomial": ("count", {"family": "negative_binomial", "freq": "w"}),
    "logit": ("won", {"family": "binomial"}),
    "probit": ("cbind(count, w)", {"family": "binomial", "link": "probit"}),
    "gamma": ("amount", {"family": "gamma"}),
    "inverse_gaussian": ("amount", {"family": "inverse_gaussian", "link": "log"}),
    "tweedie": ("count", {"family": gk.families.Tweedie(1.5)}),
}


def both(name, effects="firm + year", data=DATA, slopes="x + z + g", **more):
    response, options = MODELS[name]
    fitter = gk.glm if "family" in options else gk.lm
    terms = [":".join(f"C({v})" for v in term.split(":")) for term in effects.split(" + ")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.RankWarning)
        cells = [
            f"interaction({term.replace(':', ', ')})" if ":" in term else term for term in terms
        ]
        dummies = fitter(f"{response} ~ {' + '.join(cells)} + {slopes}", data, **options, **more)
    return fitter(f"{response} ~ {slopes} | {effects}", data, **options, **more), dummies


def same(first, second):
    np.testing.assert_allclose(np.array(first, float), np.array(second, float), 2e-6, 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_every_family_matches_the_dummy_fit(name):
    fit, dummies = both(name)
    same(fit.tidy(), dummies.tidy().loc[SLOPES])
    for attribute in ("df_resid", "nobs", "deviance", "loglik", "aic", "bic", "fitted"):
        same(getattr(fit, attribute), getattr(dummies, attribute))
    for column in {"r_squared", "adj_r_squared", "null_deviance"} & set(dummies.glance()):
        same(fit.glance()[column], dummies.glance()[column])
    same(*(f.predict(NEW, interval="confidence") for f in (fit, dummies)))
    same(fit.influence(), dummies.influence())
    for options in ({"type": "HC1"}, {"type": "HC3"}, {"lags": 2}, {"cluster": "w"}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gk.DataWarning)
            same(fit.with_vcov(**options).se, dummies.with_vcov(**options).se[SLOPES])


@pytest.mark.parametrize("name", ["lm", "poisson", "probit"])
def test_tests_and_effects_match_the_dummy_fit(name):
    fit, dummies = both(name)
    for kind in (1, 2):
        same(*(f.anova(kind, "all").loc[["x", "z", "g"]] for f in (fit, dummies)))
    same(*(gk.drop1(f).loc[["<none>", "x", "g"]] for f in (fit, dummies)))
    same(*(gk.anova(f.update(". ~ . - z"), f, test="all") for f in (fit, dummies)))
    same(fit.confint(method="profile"), dummies.confint(method="profile").loc[SLOPES])
    same(gk.marginal_effects(fit), gk.marginal_effects(dummies, ["x", "z", "g"]))
    pair = fit.update(". ~ x + z")
    same(gk.vif(pair)["vif"], 1 / (1 - pair.vcov.loc["x", "z"] ** 2 / pair.se.prod() ** 2))
    for function in (gk.emmeans, gk.pairwise):
        same(*(function(f, "g", scale="response") for f in (fit, dummies)))
    for cluster in ("state", "year"):
        own = fit.with_vcov("CR2", cluster=cluster)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gk.DataWarning)
            same(own.tidy(), dummies.with_vcov("CR2", cluster=cluster).tidy().loc[SLOPES])
    tied, expected = both(name, constraints="x + z = 0.1")
    same(tied.tidy(), expected.tidy().loc[SLOPES])
    same(tied.fitted, expected.fitted)


@pytest.mark.parametrize("name", ["lm", "poisson"])
def test_the_effects_themselves_can_be_tested(name):
    fit, dummies = both(name)
    fewer = [fit.update(". ~ . | 1"), fit.update(". ~ . | firm")]
    expected = [dummies.update(". ~ . - C(firm) - C(year)"), dummies.update(". ~ . - C(year)")]
    same(gk.anova(*fewer, fit), gk.anova(*expected, dummies))
    same(fewer[0].update(". ~ . | firm + year").coef, fit.coef)
    for small, large in [("z", "poly(z, 2)"), ("I(x + z)", "x + z + g")]:
        pairs = zip(both(name, slopes=small), both(name, slopes=large), strict=True)
        same(*(gk.anova(first, second, test="all") for first, second in pairs))
    written = fit.update(". ~ x + C(year) | firm")
    same(gk.anova(written, fit), gk.anova(dummies.update(". ~ . - z - g"), dummies))
    with pytest.raises(gk.FitError, match="only test='F'"):
        gk.anova(fewer[1], fit.with_vcov("HC1"))
    with pytest.raises(gk.FitError, match="not nested"):
        gk.anova(fit.update(". ~ x | year"), fewer[1])


@pytest.mark.parametrize(
    "effects",
    [
        "firm",
        "year + firm + job",
        "state + firm",
        "firm:job + year",
        "firm + state:year + year",
        "firm + year + age",
        "firm + island",
    ],
)
@pytest.mark.parametrize("name", ["lm", "poisson"])
def test_degrees_of_freedom_are_exact(name, effects):
    data = DATA.assign(age=DATA.year - DATA.state, island=DATA.year + 10 * (DATA.firm % 3))
    fit, dummies = both(name, effects, data)
    assert fit.df_resid == dummies.df_resid
    same(fit.tidy(), dummies.tidy().loc[SLOPES])
    same(*(f.predict(data[:6].assign(x=1), interval="confidence") for f in (fit, dummies)))
    parts = [
        own.reindex(data.set_index(name.split(":")).index).to_numpy()
        for name, own in fit.fixed_effects().items()
    ]
    eta = sum(parts) + fit.model_matrix() @ fit.coef + (data.o if name == "poisson" else 0)
    same(eta, dummies.predict(scale="link"))


def test_fixed_effects_are_treatment_contrasts():
    fit, dummies = both("lm", "year + firm")
    effects, coef = fit.fixed_effects(), dummies.coef
    assert list(effects) == ["year", "firm"]
    same(effects["year"], coef["Intercept"] + np.append(0, coef.filter(like="year")))
    same(effects["firm"], np.append(0, coef.filter(like="firm")))
    with pytest.raises(gk.FitError, match="after a bar"):
        dummies.fixed_effects()


def test_the_clustered_correction_leaves_out_nested_effects():
    fit, dummies = both("lm")
    n, expected = fit.nobs, dummies.with_vcov("HC0", cluster="firm").se[SLOPES]
    close(fit.with_vcov(cluster="firm").se, expected * np.sqrt((n - 1) / (n - 4 - 5)))
    for cluster, k in [("state", 4 + 5), (["firm", "year"], 4 + 1), (DATA.index % 30, 4 + 16)]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gk.DataWarning)
            one, zero = (fit.with_vcov(kind, cluster=cluster).se for kind in ("HC1", "HC0"))
        close(one / zero, np.sqrt((n - 1) / (n - k)))


@pytest.mark.parametrize("name", ["lm", "poisson"])
def test_a_regressor_that_the_effects_explain_is_aliased_and_named(name):
    with pytest.warns(gk.RankWarning, match=r"'size', 'I\(size \+ year\)'. The absorbed effects"):
        fit, dummies = both(name, slopes="size + x + I(size + year)")
    assert fit.coef.isna().tolist() == [True, False, True]
    same([fit.se["x"], fit.df_resid], [dummies.se["x"], dummies.df_resid])
    same(fit.predict(DATA), dummies.fitted)
    assert gk.marginal_effects(fit, ["x", "size"])["se"].isna().tolist() == [False, True]
    with pytest.warns(gk.RankWarning, match="NaN"):
        assert fit.predict(NEW.assign(size=1.234)).isna().all()


@pytest.mark.parametrize("name", ["lm", "poisson"])
def test_large_effects_and_units_cost_no_digits(name):
    moved = DATA.assign(x=DATA.x + 2.0**24 * DATA.firm * 3, z=(DATA.z + 1e6) * 1e-30)
    moved = moved.assign(y=DATA.y + 1e6 * (DATA.year - 2002))
    fit = both(name)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.RankWarning)
        other = fit.update(data=moved)
    np.testing.assert_allclose(other.tidy()["statistic"], fit.tidy()["statistic"], rtol=1e-5)


def test_an_exact_fit_and_a_model_of_effects_alone():
    with pytest.warns(gk.DataWarning, match="exact"):
        fit = gk.lm("I(size + year / 3 + 2 * x) ~ x | firm + year", DATA)
    same([fit.coef["x"], fit.se["x"]], [2, 0])
    for name in ("lm", "poisson"):
        fit, dummies = both(name, slopes="1")
        same([fit.aic, *fit.fitted], [dummies.aic, *dummies.fitted])
        assert "Absorbed year" in str(fit.with_vcov(cluster="firm").summary())


def test_a_dot_leaves_out_the_absorbed_factors():
    assert list(gk.lm("y ~ . | job", DATA[["y", "x", "job"]]).coef.index) == ["x"]


def test_checks_of_the_mean_allow_for_the_effects():
    fit, dummies = both("lm")
    same(gk.box_cox(fit), gk.box_cox(dummies))
    same(gk.reset_test(fit), gk.reset_test(dummies))


def test_new_rows():
    data = DATA[(DATA.firm < 6) == (DATA.year < 2002)]
    fit = pickle.loads(pickle.dumps(gk.lm("y ~ x | firm + year", data)))
    new = pd.DataFrame({"x": 0, "firm": [0, 0, 99], "year": [2000, 2004, 2000]})
    with pytest.raises(gk.DataError, match="99"):
        fit.predict(new)
    with pytest.warns(gk.RankWarning, match="1 row"):
        assert fit.predict(new, unseen="nan").isna().tolist() == [False, True, True]
    cells = gk.lm("y ~ x | firm:year", data)
    with pytest.raises(gk.DataError, match="combination"):
        cells.predict(new[:2])
    assert cells.predict(new, unseen="nan").isna().tolist() == [False, True, True]


@pytest.mark.parametrize("is_lazy", [False, True])
def test_groups_that_separate_are_dropped_and_counted(is_lazy):
    # Firm 1 has only successes once the year of failures has gone.
    won = (DATA.won | (DATA.firm == 1)) & (DATA.firm != 0) & (DATA.year != 2001)
    data, left = DATA.assign(won=won), (DATA.firm > 1) & (DATA.year != 2001)
    fit = gk.glm("won ~ x | firm + year", dd.from_pandas(data, 3) if is_lazy else data, "binomial")
    expected = gk.glm("won ~ x + C(firm) + C(year)", data[left], "binomial")
    same([fit.nobs, fit.df_resid, fit.aic], [expected.nobs, expected.df_resid, expected.aic])
    same(*(f.with_vcov(cluster="firm").tidy().loc["x"] for f in (fit, expected)))
    assert list(fit.fitted.compute().index if is_lazy else fit.fitted.index) == [*data.index[left]]
    text = " ".join(str(fit.update(tol=1e-6).summary()).split())
    assert f"2 groups of firm and 1 group of year ({np.sum(~left)} rows)" in text
    assert len(fit.fixed_effects()["firm"]) == 10
    assert fit.predict({"x": 0, "firm": [0, 1], "year": 2000}).tolist() == [0, 1]
    bounds = fit.predict({"x": 0, "firm": 0, "year": 2000}, interval="confidence")
    assert bounds.iloc[0].isna().tolist() == [False, True, True, True]


def test_a_group_that_is_only_nearly_separated_converges():
    far = pd.DataFrame({"x": [-30, 40], "firm": 99, "year": 2000, "won": [False, True]})
    data = pd.concat([DATA.assign(won=DATA.y > 50.2), far], ignore_index=True)
    fit, dummies = both("logit", data=data, slopes="x")
    assert fit.converged
    assert "perfectly" not in str(fit.summary())
    np.testing.assert_allclose(fit.predict(scale="link"), dummies.predict(scale="link"), atol=1e-4)


def test_what_goes_wrong_is_said():
    data = DATA.assign(rare=DATA.index < 5, count=DATA["count"] * (DATA.index >= 5))
    with pytest.warns(gk.SeparationWarning, match="'rare'.* 5 rows"):
        fit = gk.glm("count ~ x + rare | firm", data, "poisson")
    same(fit.tidy().loc["x"], gk.glm("count ~ x | firm", data[5:], "poisson").tidy().loc["x"])
    with pytest.warns(gk.ConvergenceWarning, match="did not converge in 2 iterations"):
        assert not gk.glm("count ~ x | firm", DATA, "poisson", max_iter=2).converged
    with pytest.raises(gk.DataError, match="nothing is left"):
        gk.glm("I(firm > 3) ~ x | firm", DATA, "binomial")
    for options in ({"firth": True}, {"start": [0]}, {"algorithm": "newton"}):
        with pytest.raises(gk.FitError, match="absorbed"):
            gk.glm("won ~ x | firm", DATA, "binomial", **options)
    with pytest.raises(gk.DataError, match=r"y ~ x \| firm"):
        gk.lm("y ~ C(id)", {"y": np.arange(9000.0), "id": np.arange(9000)})


def test_the_within_r_squared_and_a_line_for_each_factor():
    fit = both("lm")[0]
    within = 1 - fit.deviance / gk.lm("y ~ C(firm) + C(year)", DATA).deviance
    close(fit.glance()["within_r_squared"], within)
    for shown in (fit.summary(), gk.compare(fit, fit.update(". ~ . | firm"))):
        lines = [" ".join(line.split()) for line in str(shown).splitlines()]
        assert any(line.startswith(f"Within R-squared {within:.3f}"[:-1]) for line in lines)
        assert any(line.startswith("Absorbed year 5") for line in lines)


@pytest.mark.parametrize("name", ["lm", "negative_binomial"])
def test_dask_gives_the_same(name):
    fit = both(name, "firm + state:year")[0]
    lazy = fit.update(data=dd.from_pandas(DATA, 3))
    same(*(f.with_vcov(cluster="state").tidy() for f in (fit, lazy)))
    same([lazy.aic, *lazy.fitted.compute()], [fit.aic, *fit.fitted])


def test_tables_say_when_separated_groups_are_left_out():
    data = DATA.assign(count=DATA["count"] * (DATA.firm > 2))
    fit, share = gk.glm("count ~ x | firm + year", data, "poisson"), (DATA.firm > 2).mean()
    assert f"multiply by {share:.4g}" in " ".join(str(gk.marginal_effects(fit)).split())
    with pytest.raises(gk.FitError, match="separated groups"):
        gk.anova(fit.update(". ~ . | year"), fit)


def test_habits_after_the_bar_get_a_pointer():
    with pytest.raises(gk.FormulaError, match=r"C\(firm\):z"):
        gk.lm("y ~ x | firm[z]", DATA)
    with pytest.raises(gk.FormulaError, match="a:b"):
        gk.lm("y ~ x | firm^year", DATA)
    with pytest.raises(gk.GlmkitError, match="'year' is absorbed"):
        gk.emmeans(gk.lm("y ~ x | firm + year", DATA), "year")


@pytest.mark.parametrize("unit", [10**6, 10**10])
def test_separation_is_found_beside_large_counts(unit):
    data = DATA.assign(rare=DATA.index < 5, count=unit * DATA["count"] * (DATA.index >= 5))
    with pytest.warns(gk.SeparationWarning, match="'rare'.* 5 rows"):
        assert not gk.glm("count ~ x + rare | firm + year", data, "poisson").converged


def test_tiny_weights_change_only_the_scale_of_the_errors():
    fit = gk.glm("count ~ x | firm + year", DATA, "poisson", weights="w")
    tiny = fit.update(data=DATA.assign(w=DATA.w * 1e-14))
    np.testing.assert_allclose([tiny.coef, tiny.se * 1e-7], [fit.coef, fit.se], rtol=1e-7)


def test_an_optimum_on_the_edge_is_not_called_converged():
    lone = pd.DataFrame({"x": [0.0], "firm": 99, "count": 0})
    with pytest.warns(gk.ConvergenceWarning):
        gk.glm("count ~ x | firm", pd.concat([DATA, lone]), "poisson", link="sqrt")


@pytest.mark.parametrize("link", ["cauchit", "probit"])
def test_a_likelihood_that_is_not_concave_is_noted(link):
    fit = gk.glm("I(x + z > 101) ~ x | year", DATA, "binomial", link=link)
    assert ("several optima" in " ".join(str(fit.summary()).split())) == (link == "cauchit")
