import math

import numpy as np
import pandas as pd
import pytest
from core_cases import DATA, ROWS, cases, close, fit_of, is_generalized
from scipy import stats

import glmkit as gk


@cases(is_generalized)
@pytest.mark.parametrize("algorithm", ["irls", "fisher", "newton"])
def test_estimates_match_r(expected, algorithm):
    fit = fit_of(expected, algorithm=algorithm)
    assert fit.converged
    assert fit.df_resid == expected["df_resid"]
    close(fit.coef, expected["coef"], atol=1e-8)
    close(fit.se.dropna(), expected["se"])
    close(fit.tidy()["p_value"].dropna(), expected["p_value"], rtol=1e-6)
    for name in ("deviance", "null_deviance", "dispersion"):
        close(getattr(fit, name), expected[name])
    if "theta" in expected:
        close(fit.family.theta, expected["theta"])


@cases()
def test_likelihood_matches_r(expected):
    fit, count = fit_of(expected), expected["n_parameters"]
    loglik = math.nan if expected["loglik"] is None else expected["loglik"]
    close(fit.loglik, loglik)
    close([fit.aic, fit.bic], -2 * loglik + count * np.array([2, math.log(len(DATA))]))


@cases()
def test_residuals_and_influence_match_r(expected):
    fit = fit_of(expected)
    for kind, values in expected["residuals"].items():
        close(fit.residuals(kind).iloc[ROWS], values, atol=1e-7)
    for name, values in expected.get("influence", {}).items():
        close(fit.influence()[name].iloc[ROWS], values, atol=1e-7)


@cases(among="firth")
def test_firth_matches_brglm2_and_the_penalised_likelihood(expected):
    fit = fit_of(expected, firth=True)
    assert fit.converged
    close(fit.coef, expected["coef"], rtol=1e-6)
    close(fit.se, expected["se"], rtol=1e-6)
    close([fit.deviance, fit.aic], [expected["deviance"], expected["aic"]])
    second = np.eye(fit.rank)[1]
    close(fit.linear_hypothesis(second, test="lr")["statistic"], expected["lr"], rtol=1e-6)
    close(fit.confint(method="profile").iloc[1, 1:], expected["profile"], rtol=1e-6)


def test_firth_adds_a_half_to_each_cell_of_a_table():
    table = {"g": ["a", "b"], "wins": [0, 7], "losses": [9, 2]}
    fit = gk.glm("cbind(wins, losses) ~ g", table, "binomial", firth=True)
    close(fit.fitted, [0.5 / 10, 7.5 / 10])


def test_firth_gives_one_likelihood_ratio_by_every_route():
    data = gk.datasets.load("endometrial")
    fit = gk.glm("HG ~ PI + EH + NV", data, "binomial", firth=True)
    statistic = fit.linear_hypothesis("NV", test="lr")["statistic"].item()
    close([fit.anova(kind).loc["NV", "statistic"] for kind in (1, 2, 3)], statistic)
    close(gk.anova(fit.update(". ~ . - NV"), fit)["statistic"].iloc[1], statistic)
    close(fit.anova("overall")["statistic"].iloc[0], fit.glance()["statistic"])
    close(fit.anova("overall").loc["Error", "deviance"], fit.deviance)
    close(fit.anova()["resid_deviance"].iloc[-1], fit.deviance)


@pytest.mark.parametrize("options", [{"family": "gamma"}, {"family": "poisson", "link": "sqrt"}])
def test_firth_refuses_other_models(options):
    with pytest.raises(gk.GlmkitError, match="firth=True is for"):
        gk.glm("m ~ x", DATA, firth=True, **options)


def test_a_gaussian_glm_is_lm():
    linear, fit = (make("y ~ a * x", DATA, weights="w") for make in (gk.lm, gk.glm))
    close(fit.tidy(), linear.tidy())
    close(fit.influence(), linear.influence())
    close(fit.anova(2)["statistic"], linear.anova(2)["statistic"].dropna())


def test_every_form_of_a_binary_response_gives_one_fit():
    data = DATA.assign(flag=DATA.yes == 1, word=DATA.yes.map({0: "no", 1: "si"}))
    plain = gk.glm("yes ~ x", data, "binomial")
    for left in ("flag", "word", "cbind(yes, 1 - yes)"):
        close(gk.glm(f"{left} ~ x", data, "binomial").glance(), plain.glance())
    assert "word = si" in str(gk.glm("word ~ x", data, "binomial").summary())


def test_an_offset_may_be_a_term_an_expression_or_an_array():
    term = gk.glm("count ~ x + offset(log(t))", DATA, "poisson")
    for offset in ("log(t)", np.log(DATA.t.to_numpy()), np.log(DATA.t)[::-1]):
        close(gk.glm("count ~ x", DATA, "poisson", offset=offset).glance(), term.glance())


@pytest.mark.parametrize("algorithm", ["irls", "fisher", "newton"])
def test_history_falls_to_the_deviance_and_ends_without_noise(algorithm):
    fit = gk.glm("yes ~ x + a", DATA, "binomial", "probit", algorithm=algorithm)
    history = fit.history
    assert len(history) == fit.n_iter
    assert (np.diff(history["deviance"]) < 1e-10).all()
    close(history["deviance"].iloc[-1], fit.deviance)
    assert history["step"].iloc[-1] == 0 < history["step"].iloc[0]
    assert ("newton" in set(history["method"])) == (algorithm == "newton")


@pytest.mark.parametrize("algorithm", ["fisher", "newton"])
def test_one_step_is_the_textbook_step(algorithm):
    x, start = np.column_stack([np.ones(len(DATA)), DATA.x]), np.array([0.9, 0.1])
    ratio = DATA.amount.to_numpy() / np.exp(x @ start)
    information = x.T @ x if algorithm == "fisher" else x.T * ratio @ x
    with pytest.warns(gk.ConvergenceWarning, match="1 iteration"):
        fit = gk.glm(
            "amount ~ x", DATA, "gamma", "log", algorithm=algorithm, start=start, max_iter=1
        )
    close(fit.coef, start + np.linalg.solve(information, x.T @ (ratio - 1)))
    assert not fit.converged
    assert fit.history["step"].iloc[-1] > 0
    assert "not converged" in str(fit.summary())
    assert "unsafe" in str(fit.confint())


def test_start_is_taken_in_order_or_by_name():
    fit = gk.glm("count ~ year + b", DATA, "poisson")
    for start in (fit.coef, fit.coef[::-1], list(fit.coef), fit.coef.to_dict()):
        again = fit.update(start=start)
        assert again.n_iter <= 1
        close(again.coef, fit.coef)
        assert "Iterations" in str(again.history)
    close(fit.update(start={"Intercept": 9}).coef, fit.coef)


@pytest.mark.parametrize("start", [[1], [1, math.nan], "x", {"nope": 1}, [[1, 0], [1, 0]]])
def test_a_bad_start_is_refused(start):
    with pytest.raises(gk.GlmkitError, match="start must hold 2"):
        gk.glm("count ~ x", DATA, "poisson", start=start)


@pytest.mark.parametrize(
    ("response", "family"),
    [("z", "poisson"), ("count", "binomial"), ("claims", "gamma"), ("z", "inverse_gaussian")],
)
def test_a_response_out_of_range_is_refused(response, family):
    with pytest.raises(gk.DataError, match=f"{family} family needs .* {response} is outside"):
        gk.glm(f"{response} ~ x", DATA, family)


@pytest.mark.parametrize(("response", "family"), [("y", "poisson"), ("wins / m", "binomial")])
def test_fractions_of_a_count_warn(response, family):
    with pytest.warns(gk.DataWarning, match="whole number"):
        gk.glm(f"{response} ~ x", DATA, family)


def test_quantile_residuals_of_a_gamma_are_its_normal_scores():
    fit = gk.glm("amount ~ x", DATA, "gamma", weights="w")
    shape = DATA.w / fit.dispersion
    chances = stats.gamma.cdf(DATA.amount, shape, scale=fit.fitted / shape)
    close(fit.residuals("quantile"), stats.norm.ppf(chances))


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "tweedie"])
def test_quantile_residuals_are_normal_under_the_model(family):
    rng = np.random.default_rng(4)
    x = rng.normal(size=3000)
    mu = np.exp(x / 2)
    responses = {
        "binomial": rng.binomial(1, mu / (1 + mu)),
        "poisson": rng.poisson(mu),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + mu)),
        "tweedie": rng.gamma(rng.poisson(2 * mu**0.5), mu**0.5 / 2),
    }
    data = pd.DataFrame({"x": x, "y": responses[family]})
    fit = gk.glm("y ~ x", data, gk.families.Tweedie(1.5) if family == "tweedie" else family)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert fit.residuals("quantile").equals(fit.residuals("quantile"))


def test_there_is_no_overall_test_against_an_impossible_model():
    fit = gk.glm("amount ~ 0 + a", DATA, "gamma")
    assert fit.null_deviance == math.inf
    assert fit.glance()["p_value"].isna().all()
