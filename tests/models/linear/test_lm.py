import numpy as np
import pytest
from core_cases import DATA, ROWS, cases, close, fit_of, is_linear

import glmkit as gk


@cases(is_linear)
@pytest.mark.parametrize("method", ["auto", "qr", "cholesky", "gram_schmidt", "lu", "svd"])
def test_estimates_match_r(expected, method):
    fit = fit_of(expected, method=method)
    close(fit.coef, expected["coef"])
    close(fit.se.dropna(), expected["se"])
    close(fit.tidy()["p_value"].dropna(), expected["p_value"])
    close([fit.deviance, fit.sigma**2], [expected["deviance"], expected["dispersion"]])
    assert fit.df_resid == expected["df_resid"]


@cases(lambda expected: is_linear(expected) and "offset" not in expected["case"]["formula"])
def test_r_squared_and_the_overall_test_match_r(expected):
    fit = fit_of(expected)
    close([fit.r_squared, fit.adj_r_squared], expected["r_squared"])
    close(fit.glance().loc[0, ["statistic", "df", "df_resid"]], expected["overall"])
    close(fit.anova("overall").loc["Regression", ["statistic", "df"]], expected["overall"][:2])


@cases(is_linear)
def test_default_residuals_are_the_response_less_the_fit(expected):
    close(fit_of(expected).residuals().iloc[ROWS], expected["residuals"]["response"])


def test_an_offset_is_taken_off_the_response():
    moved = gk.lm("y - z ~ x + a", DATA)
    for fit in (gk.lm("y ~ x + a + offset(z)", DATA), gk.lm("y ~ x + a", DATA, offset=DATA.z)):
        close(fit.tidy(), moved.tidy())
        close(fit.glance(), moved.glance())
        close(fit.fitted, moved.fitted + DATA.z)


@pytest.mark.parametrize("formula", ["y ~ a * year + x", "y ~ 0 + a + year"])
def test_triangular_factors_the_normal_equations(formula):
    fit = gk.lm(formula, DATA, weights="w")
    x, (upper, effects) = fit.model_matrix(), fit.triangular
    close(upper.T @ upper, x.T @ x.mul(DATA.w, axis=0), atol=1e-6)
    close(upper @ fit.coef, effects)
    assert not np.tril(upper, -1).any()
    assert (np.diag(upper) > 0).all()


def test_a_zero_weight_drops_its_row():
    weights = DATA.w.where(DATA.index % 5 > 0, 0)
    fit = gk.lm("y ~ a + x", DATA, weights=weights)
    kept = gk.lm("y ~ a + x", DATA[weights > 0], weights="w")
    close(fit.glance(), kept.glance())
    assert fit.fitted.index.equals(kept.fitted.index)


def test_sigma_mle_divides_by_the_rows():
    fit = gk.lm("y ~ x", DATA)
    close(fit.sigma_mle**2, np.mean(fit.residuals() ** 2))


def test_influence_equals_refitting_without_the_row():
    fit = gk.lm("y ~ a + x", DATA, weights="w")
    without, row = gk.lm("y ~ a + x", DATA.drop(3), weights="w"), fit.influence().loc[3]
    new = without.predict(DATA.loc[[3]], interval="prediction", weights="w").loc[3]
    close(row["student_resid"], (DATA.y[3] - new["fit"]) / new["se"])
    moves = fit.fitted - without.predict(DATA)
    close(row["cooks_d"], DATA.w @ moves**2 / (fit.rank * fit.sigma**2))


def test_an_exact_fit_has_no_tests():
    with pytest.warns(gk.DataWarning, match="exact"):
        fit = gk.lm("xz ~ x + z", DATA)
    close(fit.coef, [0, 1, 2])
    assert (fit.se == 0).all()
    assert fit.tidy()["p_value"].isna().all()
    assert fit.anova(2)["p_value"].isna().all()
    assert fit.influence()["student_resid"].isna().all()
    assert fit.residuals("quantile").isna().all()


def test_a_response_of_classes_is_refused():
    with pytest.raises(gk.DataError, match="binomial"):
        gk.lm("b ~ x", DATA)
