"""Nearly dependent columns beside a wide factor.

Powers of a year and of the year less 2010 span the same space, and the second is well-conditioned.
So the two fits must agree on whatever doesn't depend on the basis.
"""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import glmkit as gk
from glmkit.solvers import compensated, factorise

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.RankWarning")

CUBIC = "t + I(t^2) + I(t^3)"
MODELS = {
    "cubic": f"x + {CUBIC} + g + h",
    "quartic": f"x + {CUBIC} + I(t^4) + g",
    "nested factors": f"x + {CUBIC} + g + region",
    "a repeated column": f"x + {CUBIC} + I(2 * x) + g",
    "a column constant in groups": f"x + {CUBIC} + g + size + g:z",
    "no intercept": f"0 + x + g + {CUBIC}",
    "sum contrasts": f"x + {CUBIC} + C(g, Sum)",
    "a cubic in each group": f"x + h * ({CUBIC})",
    "no dense columns": f"0 + h + h:x + h:({CUBIC})",
}


@pytest.fixture(scope="module")
def frames():
    rng, n = np.random.default_rng(0), 9000
    codes, t = rng.integers(60, size=n), rng.integers(-10, 11, n) * 1.0
    x, z = rng.normal(size=(2, n))
    centred = pd.DataFrame({"t": t, "x": x, "z": z, "size": np.sqrt(codes)}).assign(
        g=pd.Categorical(codes),
        region=pd.Categorical(codes // 4),
        h=pd.Categorical(rng.integers(15, size=n)),
        w=rng.uniform(0.5, 2, n),
        y=x + 0.01 * t**2 + rng.normal(size=n) * (1 + np.abs(x)),
        count=rng.poisson(np.exp(0.1 * x + 0.003 * t**2)),
    )
    return centred.assign(t=t + 2010), centred


def figures(fit, frame):
    robust = fit.with_vcov("HC3")
    return np.column_stack(
        [
            fit.influence()["leverage"],
            fit.predict(frame, interval="confidence")["se"],
            robust.predict(frame, interval="confidence")["se"],
            np.full(len(frame), fit.deviance),
        ]
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_origin_of_a_polynomial_changes_nothing(frames, name, family):
    def fit(frame):
        if family == "gaussian":
            return gk.lm(f"y ~ {MODELS[name]}", frame, weights="w")
        return gk.glm(f"count ~ {MODELS[name]}", frame, family)

    raw, centred = map(fit, frames)
    assert raw.coef.isna().equals(centred.coef.isna())
    tolerance = 1e-6 if name == "quartic" else 5e-8  # Condition numbers of 5e9, and up to 2e7.
    assert_allclose(figures(raw, frames[0]), figures(centred, frames[1]), rtol=tolerance)
    assert_allclose(raw.fitted, centred.fitted, atol=1e-6)


def test_durbin_watson(frames):
    raw, centred = (gk.durbin_watson(gk.lm(f"y ~ {MODELS['quartic']}", f)) for f in frames)
    assert_allclose(raw, centred, rtol=1e-6)


def test_tests_and_constraints(frames):
    formula = f"count ~ {MODELS['cubic']}"
    raw, centred = (gk.glm(formula, f, "poisson", constraints="x = h[T.1]") for f in frames)
    assert_allclose(raw.se[["x", "h[T.1]"]], centred.se[["x", "h[T.1]"]], rtol=1e-8)
    ours, theirs = (f.linear_hypothesis("g[T.1] = 0.1", test="all") for f in (raw, centred))
    assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-6)


@pytest.mark.parametrize("name", ["cubic", "nested factors", "a repeated column"])
def test_the_wide_factor_is_not_written_out(frames, name, monkeypatch):
    formula = f"y ~ {MODELS[name]}"
    reflected = gk.lm(formula, frames[0], method="qr")
    monkeypatch.delattr(factorise, "householder")
    fit = gk.lm(formula, frames[0])
    assert_allclose(fit.se, reflected.se, rtol=1e-7)
    assert_allclose(fit.anova()["sum_sq"], reflected.anova()["sum_sq"], rtol=1e-6)


def test_sparse_products_keep_twice_the_digits():
    rng = np.random.default_rng(1)
    matrix = (
        rng.normal(size=(6, 40)) * (rng.random((6, 40)) < 0.4) * 10.0 ** rng.integers(6, size=40)
    )
    matrix[2] = 0
    vector = rng.normal(size=40), 1e-17 * rng.normal(size=40)
    exact = np.vectorize(Fraction, otypes=[object])
    high, low = compensated.times(sparse.csr_array(matrix), compensated.Pair(*vector))
    error = exact(high) + exact(low) - exact(matrix) @ (exact(vector[0]) + exact(vector[1]))
    assert (np.abs(error.astype(float)) <= 1e-29 * np.abs(matrix).sum(axis=1)).all()
