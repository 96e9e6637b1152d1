"""New estimators, written against the contract alone. Each equals a fit that glmkit has."""

import math
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from contract_calls import DATA, NEW
from numpy.testing import assert_allclose

import glmkit as gk
from glmkit.design.design import Design
from glmkit.families.response_model import NORMAL_IDENTITY
from glmkit.inference.contract import Fitted, Sample
from glmkit.inference.coordinates import Coordinates, TermColumns, term_columns
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import Predictor
from glmkit.inference.residuals import Residuals
from glmkit.inference.tests import Tests as Ability
from glmkit.models.common import describe
from glmkit.prepare import prepare
from glmkit.solvers.factorise import find_rank
from glmkit.solvers.newton import Objective, State, minimise

FORMULA = "y ~ x + z + I(z^2) + g"


class Exponential(Predictor):
    """A mean that isn't linear in the coefficients."""

    def eta(self, x, block):
        return np.exp(x.times(self.coef))

    def gradient(self, x, block):
        return x.matrix() * self.eta(x, block)[:, None]


@dataclass
class SquaredError(Objective):
    design: Design

    def evaluate(self, coef):
        mean = Exponential(self.design, NORMAL_IDENTITY, coef)

        def summarise(x, block):
            gap, gradient = block.y - mean.eta(x, block), mean.gradient(x, block)
            return gap @ gap, gap @ gradient, gradient.T @ gradient

        return State(coef, *self.design.reduce(summarise))


def fit_exponential(data):
    design = Design.of(data.recipe.layout, data.rows)
    found = minimise(SquaredError(design), 4.6 * design.centring.constant)
    df = data.nobs - design.width
    rss, coordinates = found.state.deviance, Coordinates.of(design, find_rank(design), data.nobs)
    mean = Exponential(design, NORMAL_IDENTITY, found.state.coef)
    estimate = Estimate(coordinates, mean.coef, math.sqrt(rss / df) * found.covariance_root(), df)
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=describe(data, "Exponential mean"),
        nobs=data.nobs,
        df_resid=df,
        deviance=rss,
        solution=None,
        sample=Sample(data, design, fit_exponential, {}),
        tests=Ability(estimate, df, rss),
        residuals=Residuals(mean, rss / df),
    )


NEW_FIT = gk.Fit(fit_exponential(prepare(FORMULA, DATA)))
KNOWN = gk.glm(FORMULA, DATA, "gaussian", "log")


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.summary().coefficients,
        lambda fit: fit.linear_hypothesis("z = 0, g[T.b] = g[T.c]", test="F"),
        lambda fit: fit.anova(2, "wald")[["df", "statistic", "p_value"]],
        lambda fit: fit.confint(),
        lambda fit: fit.predict(NEW, interval="confidence", method="delta"),
        lambda fit: fit.update(". ~ . - g").coef,
        lambda fit: gk.emmeans(fit, "g", scale="response")[["estimate", "se"]],
        lambda fit: gk.marginal_effects(fit),
        lambda fit: gk.drop1(fit, test="wald")[["df", "statistic", "p_value"]],
        lambda fit: gk.compare(fit).loc["z"],
    ],
)
def test_a_nonlinear_mean_has_the_glms_answers(ask):
    ours, theirs = pd.DataFrame(ask(NEW_FIT)), pd.DataFrame(ask(KNOWN))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=0)


@pytest.mark.parametrize("kind", [None, "fit", "means", "coefficients", "ellipse", "calibration"])
def test_it_can_be_drawn(kind):
    assert all(ax.has_data() for ax in NEW_FIT.plot(kind).axes)
    plt.close("all")


@pytest.mark.parametrize("ask", [gk.Fit.influence, gk.Fit.with_vcov, gk.step, gk.durbin_watson])
def test_what_it_does_not_supply_is_refused(ask):
    with pytest.raises(gk.FitError, match=r"has no|needs"):
        ask(NEW_FIT)


@dataclass(frozen=True, eq=False)
class OneOfTwo(Predictor):
    which: int

    def eta(self, x, block):
        return self.gradient(x, block) @ self.coef

    def gradient(self, x, block):
        return np.kron(np.eye(2)[self.which], x.matrix())


def test_two_linear_predictors():
    """Two least-squares fits with independent errors, as one fit with two outcomes."""
    fits = {name: gk.lm(f"{name} ~ z + g", DATA) for name in ("y", "w")}
    data = prepare("y ~ z + g", DATA)
    design = Design.of(data.recipe.layout, data.rows)
    names = [f"{outcome}~{name}" for outcome in fits for name in design.layout.names]
    terms = [
        TermColumns(name, variables, [*columns, *(j + design.width for j in columns)])
        for name, variables, columns in term_columns(design.layout)
    ]
    coef, root = np.hstack([fit.coef for fit in fits.values()]), np.zeros((8, 8))
    root[:4, :4], root[4:, 4:] = (np.linalg.cholesky(fit.vcov) for fit in fits.values())
    estimate = Estimate(Coordinates.uncentred(names, terms, np.eye(8), 45), coef, root, 41)
    both = gk.Fit(
        Fitted(
            estimate=estimate,
            recipe=data.recipe,
            mean={name: OneOfTwo(design, NORMAL_IDENTITY, coef, j) for j, name in enumerate(fits)},
            report=describe(data, "Two responses"),
            nobs=45,
            df_resid=41,
            deviance=math.nan,
            solution=None,
            sample=Sample(data, design, None, {}),
            tests=Ability(estimate, 41, math.nan),
        )
    )
    for name, fit in fits.items():
        assert_allclose(both.fitted[name], fit.fitted)
        assert_allclose(both.predict(NEW)[name], fit.predict(NEW))
        options = {"newdata": NEW, "interval": "confidence"}
        assert_allclose(both.predict(**options)[name], fit.predict(**options))
        assert_allclose(gk.pairwise(both, "g").loc[name], gk.pairwise(fit, "g"))
        assert_allclose(gk.marginal_effects(both).loc[name], gk.marginal_effects(fit), rtol=1e-6)
    separate = sum(fit.anova(2, "wald").loc["g", "statistic"] for fit in fits.values())
    assert both.anova(2, "wald").loc["g", "statistic"] == pytest.approx(separate)
    assert "w~z" in str(both.summary())
    with pytest.raises(gk.FitError, match="each of 'y', 'w'"):
        gk.calibration(both)
