"""Where the likelihood isn't concave, fits and refits find the best of several optima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmkit as gk

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")


def least(deviance, *ranges):
    """The minimum over a fine grid, polished."""
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, 300) for ends in ranges)), -1)
    grid = grid.reshape(-1, len(ranges))
    with np.errstate(all="ignore"):
        start = grid[np.nanargmin(deviance(grid))]
        return optimize.minimize(deviance, start, method="Nelder-Mead", tol=1e-10).fun


def heavy_tailed(seed, size=25):
    rng = np.random.default_rng(seed)
    x, z = rng.standard_t(2, (2, size))
    amount, won = rng.gamma(0.8, np.exp(0.3 * x.clip(-4, 4))), rng.logistic(size=size) < 1.5 * x
    return pd.DataFrame({"x": x, "z": z, "amount": amount, "won": won})


@pytest.mark.parametrize("seed", range(8))
def test_an_inverse_gaussian_fit_is_the_best_on_a_grid(seed):
    data = heavy_tailed(seed)
    design, y = np.array([np.ones(len(data)), data.x]), data.amount.to_numpy()
    best = least(lambda b: np.sum((y / np.exp(b @ design) - 1) ** 2 / y, -1), (-8, 8), (-8, 8))
    assert gk.glm("amount ~ x", data, "inverse_gaussian", "log").deviance <= best * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("amount", "inverse_gaussian", "identity"), ("won", "binomial", "cauchit")],
)
def test_a_refit_equals_the_smaller_fit(seed, response, family, link):
    fit = gk.glm(f"{response} ~ x + z", heavy_tailed(seed), family, link)
    rises = [fit.update(f". ~ . - {term}").deviance - fit.deviance for term in "xz"]
    assert_allclose(fit.anova(2, "lr")["deviance"], rises, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_cauchit_profile_limits_are_where_the_best_refit_reaches_the_limit(seed):
    data = heavy_tailed(seed, 40)
    fit, signs = gk.glm("won ~ x", data, "binomial", "cauchit"), np.where(data.won, 1, -1)
    for limit in fit.confint(method="profile").loc["Intercept", ["lower", "upper"]]:

        def deviance(slope, limit=limit):
            return -2 * stats.cauchy.logcdf(signs * (limit + slope * data.x.to_numpy())).sum(-1)

        assert_allclose(least(deviance, (-20, 100)) - fit.deviance, stats.chi2(1).ppf(0.95), 1e-5)


def test_a_best_fit_that_gives_up_on_rows_says_so():
    data = {"x": [0, 1, 2, 3, 4, 5000], "y": [1.0, 2, 4, 8, 16, 100]}
    with pytest.warns(gk.DataWarning, match="gives up on 1 row"):
        fit = gk.glm("y ~ x", data, "inverse_gaussian", "log")
    # Five rows fit exactly, and an infinite mean costs 1 / y.
    assert_allclose([*fit.coef, fit.deviance], [0, np.log(2), 1 / 100], atol=1e-8)
