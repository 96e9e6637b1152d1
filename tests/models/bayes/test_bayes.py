"""What a Bayesian fit answers, warns of and refuses. Answers are checked against its draws."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmkit as gk
from glmkit import progress

BIRTHS, CARS = gk.datasets.load("birthwt"), gk.datasets.load("cars")
FIT = gk.bayes("low ~ lwt + smoke + C(race)", BIRTHS, "binomial")
DRAWS = FIT.draws
A, LWT, SMOKE, SECOND, THIRD = DRAWS.to_numpy().T
ETA = FIT.model_matrix().to_numpy() @ DRAWS.to_numpy().T


def summary_of(draws):
    return [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]


def test_the_tables_summarise_the_draws():
    assert DRAWS.index.names == ["chain", "draw"]
    assert DRAWS.shape == (4000, 5)
    tidy = FIT.tidy()
    assert list(tidy) == ["estimate", "se", "lower", "upper", "ess", "r_hat"]
    assert_allclose(tidy.iloc[:, :4], [summary_of(DRAWS[name]) for name in DRAWS])
    assert_allclose(FIT.vcov, DRAWS.cov())
    assert_allclose(FIT.confint(exponentiate=True), np.exp(tidy[["estimate", "lower", "upper"]]))
    gap = SMOKE - 10 * LWT
    found = FIT.estimate("smoke - 10*lwt = 1").iloc[0]
    assert_allclose(found, [*summary_of(gap), np.mean(gap > 1)])
    assert "*" not in str(gk.compare(FIT))
    assert "credible" in str(gk.compare(FIT, interval=True))


def test_predictions_and_effects_average_over_the_draws():
    chances = special.expit(ETA)
    assert_allclose(FIT.fitted, chances.mean(axis=1))
    assert_allclose(FIT.predict(interval="confidence"), [*map(summary_of, chances)])
    effects = gk.marginal_effects(FIT)
    slopes = (chances * (1 - chances)).mean(axis=0) * LWT
    assert_allclose(effects.loc["lwt"], [*summary_of(slopes), np.mean(slopes > 0)], rtol=1e-6)
    first = A + LWT * 120 + SMOKE
    options = {"at": {"lwt": 120, "smoke": 1}, "scale": "response"}
    assert_allclose(gk.emmeans(FIT, "race", **options).iloc[0], summary_of(special.expit(first)))
    ratio = np.exp(SECOND - THIRD)
    found = gk.pairwise(FIT, "race", **options).iloc[2]
    assert_allclose(found, [*summary_of(ratio), np.mean(ratio > 1)])


def test_differences_of_means_under_a_probit_link():
    fit = gk.bayes("low ~ C(race)", BIRTHS, "binomial", "probit")
    first, second, _ = fit.draws.to_numpy().T
    gap = special.ndtr(first) - special.ndtr(first + second)
    expected = [*summary_of(gap), np.mean(gap > 0)]
    assert_allclose(gk.pairwise(fit, "race", scale="response").iloc[0], expected)
    assert_allclose(gk.marginal_effects(fit).iloc[0, :4], summary_of(-gap))


@pytest.mark.parametrize(
    ("statement", "holds"),
    [
        ("smoke > 1", SMOKE > 1),
        ("1 >= smoke", SMOKE < 1),
        ("0.5 < smoke < 1", (SMOKE > 0.5) & (SMOKE < 1)),
        ("(smoke > 1) & (lwt < -0.01)", (SMOKE > 1) & (LWT < -0.01)),
        ("smoke > 1 or lwt > 0 and Intercept < 0", (SMOKE > 1) | (LWT > 0) & (A < 0)),
        (f"{DRAWS.columns[3]} > {DRAWS.columns[4]}", SECOND > THIRD),
    ],
)
def test_probability(statement, holds):
    assert FIT.probability(statement) == holds.mean()


def test_probability_reads_sigma_and_names_that_hold_a_comparison():
    fit = gk.bayes("dist ~ I(speed > 15)", CARS)
    holds = (fit.draws.iloc[:, 1] > 30) & (fit.sigma_draws < 20)
    assert fit.probability(f"{fit.coef.index[1]} > 30 & sigma < 20") == holds.mean()


def test_the_seed_fixes_the_draws():
    assert FIT.update().draws.equals(DRAWS)
    assert not FIT.update(seed=1).draws.equals(DRAWS)


def test_warnings():
    with pytest.warns(gk.ConvergenceWarning, match="effective sample size.*Raise draws="):
        FIT.update(draws=100)
    empty = pd.DataFrame({"y": [0, 0, 0, 3, 5, 4], "g": list("aaabbb")})
    with pytest.warns(gk.GlmkitWarning) as given:
        gk.bayes("y ~ g", empty, "poisson", prior="flat", draws=40)
    assert "improper: the data are separated, as 'g'" in str(given[0].message)
    with pytest.warns(gk.RankWarning, match="only the prior"):
        assert gk.bayes("dist ~ speed + I(2 * speed)", CARS).coef.notna().all()
    with pytest.warns(gk.RankWarning, match="can't be estimated"):
        flat = gk.bayes("dist ~ speed + I(2 * speed)", CARS, prior="flat")
    assert_allclose(flat.confint()[:2], gk.lm("dist ~ speed", CARS).confint())
    assert flat.tidy().iloc[2].isna().all()
    with pytest.warns(gk.RankWarning, match="t on 2 df"):
        few = gk.bayes("dist ~ speed", CARS[:4], prior="flat")
    assert_allclose(few.confint(), gk.lm("dist ~ speed", CARS[:4]).confint())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "weak"}, "None, 'flat', a dict"),
        ({"prior": stats.norm}, "with its parameters"),
        ({"prior": stats.poisson(2)}, "continuous"),
        ({"prior": stats.norm(0, -1)}, "scale must be positive"),
        ({"prior": {"sped": stats.norm()}}, "Did you mean 'speed'"),
        ({"prior": {"sigma": stats.expon()}}, "as sigma="),
        ({"sigma": 0}, "positive number"),
        ({"sigma": stats.uniform(-2, 1)}, "no mass above 0"),
        ({"family": "poisson", "sigma": 1}, "has no sigma"),
        ({"family": "negative_binomial", "sigma": "flat"}, "improper"),
        ({"family": "quasipoisson"}, "negative_binomial"),
        ({"draws": 2}, "at least 16"),
        ({"data": CARS.assign(dist=2 * CARS.speed)}, "exact.*give sigma="),
        ({"data": CARS[1:3], "prior": "flat"}, "improper"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.bayes("dist ~ speed", **{"data": CARS, **options})


@pytest.mark.parametrize(
    "ask",
    [
        lambda: FIT.probability("smoke = 1"),
        lambda: FIT.probability("smoke >"),
        lambda: FIT.confint(adjust="scheffe"),
        lambda: FIT.predict(interval="confidence", simultaneous=True),
        lambda: FIT.predict(interval="confidence", method="delta"),
        lambda: gk.pairwise(FIT, "race", adjust="holm"),
        lambda: FIT.linear_hypothesis("smoke = 0"),
    ],
)
def test_refusals_point_to_probability(ask):
    with pytest.raises(gk.GlmkitError, match=r"probability\("):
        ask()


def test_no_p_value_comes_from_a_posterior():
    with pytest.raises(gk.FitError):
        gk.hosmer_lemeshow(FIT)


def test_the_plot_has_the_prior_and_the_interval():
    fit = gk.bayes("dist ~ speed", CARS, prior=stats.norm(3, 0.5))
    slope, sigma = fit.plot("posterior").axes
    places, heights = slope.lines[0].get_data()
    assert_allclose(heights, stats.norm.pdf(places, 3, 0.5))
    assert_allclose(slope.collections[0].get_segments()[0][:, 0], fit.confint().iloc[1, 1:])
    assert sigma.get_xlabel() == "sigma"
    plt.close("all")


@pytest.mark.parametrize("stage", ["trying", "warm-up 2"])
def test_sampling_reports_progress_and_can_be_interrupted(stage, monkeypatch):
    def interrupt(name):
        if name.startswith(stage):
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "stage", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gk.bayes("HG ~ NV + EH", gk.datasets.load("endometrial"), "binomial")


def test_an_intercept_alone_with_the_weak_prior():
    fit = gk.bayes("low ~ 1", BIRTHS, "binomial")
    events, size = BIRTHS.low.sum(), len(BIRTHS)
    grid = np.linspace(-3, 1, 2001)
    prior = stats.norm.logpdf(grid, special.logit((events + 0.5) / (size + 1)), 2.5)
    shares = special.softmax(prior + stats.binom.logpmf(events, size, special.expit(grid)))
    assert fit.coef["Intercept"] == pytest.approx(shares @ grid, abs=0.015)
    assert gk.bayes("dist ~ 1", CARS).coef["Intercept"] == pytest.approx(CARS.dist.mean())


def test_the_prior_of_a_dropped_term_lapses():
    kept, dropped = {"speed": stats.norm(1, 0.1)}, {"I(speed^2)": stats.norm(0, 1)}
    fit = gk.bayes("dist ~ speed + I(speed^2)", CARS, prior=kept | dropped, sigma=15)
    smaller = gk.bayes("dist ~ speed", CARS, prior=kept, sigma=15)
    assert_allclose(fit.update(". ~ speed").coef, smaller.coef)
    with pytest.raises(gk.FormulaError, match="prior: No coefficient"):
        fit.update(". ~ speed", prior=kept | dropped)
    empty = fit.update(prior=stats.norm(0, 1)).update(". ~ 1")
    assert_allclose(empty.coef, CARS.dist.mean())


def test_a_prior_is_not_lost_to_new_contrasts():
    fit = gk.bayes("lwt ~ C(race)", BIRTHS, prior={"C(race)[T.3]": stats.norm(0, 1)}, sigma=30)
    with pytest.raises(gk.GlmkitError, match="Give prior= again"):
        fit.update(contrasts={"race": "sum"})
    assert fit.update(subset="race < 3").coef.size == 2


def test_a_function_of_a_coefficient_is_not_called_a_misspelling():
    with pytest.raises(gk.FormulaError, match="not functions of them"):
        FIT.probability("exp(smoke) > 2")
