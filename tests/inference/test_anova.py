import numpy as np
import pytest
from core_cases import DATA, REFERENCE, cases, close, fit_of, quietly

import glmkit as gk

TESTS = ["lr", "wald", "score"]


@cases()
def test_tables_of_terms_match_r(expected):
    fit = fit_of(expected)
    for key, theirs in expected["anova"].items():
        kind, test = key.split()
        table = fit.anova(int(kind), test).drop("Residuals", errors="ignore")
        assert list(table.index) == theirs["terms"], key
        assert list(table["df"]) == theirs["df"], key
        # R's own refits stop on the deviance, which leaves half the digits in a score statistic.
        tolerance = 1e-5 if test == "score" else 1e-6
        close(table["statistic"], theirs["statistic"], rtol=tolerance, atol=tolerance / 10)
        close(table["p_value"], theirs["p_value"], rtol=10 * tolerance)


def test_columns_and_default_tests():
    linear = gk.lm("y ~ a + x", DATA).anova()
    assert list(linear) == ["df", "sum_sq", "mean_sq", "statistic", "p_value"]
    assert list(linear.index) == ["a", "x", "Residuals"]
    counts, amounts = gk.glm("count ~ a", DATA, "poisson"), gk.glm("amount ~ a", DATA, "gamma")
    assert list(counts.anova(2)) == ["df", "deviance", "statistic", "p_value"]
    assert list(counts.anova())[4:] == ["df_resid", "resid_deviance"]
    close(counts.anova(), counts.anova(test="lr"))
    close(amounts.anova(), amounts.anova(test="F"))


def test_sequential_sums_add_up_to_the_total():
    fit = gk.lm("y ~ a * year + x", DATA)
    total = ((DATA.y - DATA.y.mean()) ** 2).sum()
    close([fit.anova()["sum_sq"].sum(), fit.anova("overall").loc["Total", "sum_sq"]], total)


def test_running_deviances_are_those_of_the_smaller_fits():
    fit = gk.glm("count ~ a + x + offset(log(t))", DATA, "poisson")
    smaller = fit.update(". ~ . - x")
    close(fit.anova()["resid_deviance"], [smaller.deviance, fit.deviance])
    close(fit.anova()["df_resid"], [smaller.df_resid, fit.df_resid])
    close(fit.anova("overall")["deviance"].iloc[1:], [fit.deviance, fit.null_deviance])


@pytest.mark.parametrize("right", ["{} * {}", "0 + {} + {}", "x * {} + {}"])
def test_type_3_ignores_the_contrasts(right):
    plain = gk.lm("y ~ " + right.format("a", "b"), DATA)
    recoded = gk.lm("y ~ " + right.format("C(a, Helmert)", "relevel(b, ref='v')"), DATA)
    close(recoded.anova(3), plain.anova(3))


@pytest.mark.parametrize("kind", [1, 2])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_distant_origin_changes_nothing(kind, family):
    fits = [
        gk.glm("count ~ a * year * m", data, family)
        for data in (DATA, DATA.assign(year=DATA.year + 1e9, m=DATA.m + 1e5))
    ]
    close(fits[1].anova(kind, "all"), fits[0].anova(kind, "all"), rtol=1e-6)


def test_a_term_without_df_is_named_in_a_note():
    table = quietly(gk.lm, "y ~ a + d", DATA).anova(2)
    assert list(table.index) == ["d", "Residuals"]
    assert "No df are left for 'a'" in str(table)


def test_all_tests_are_the_single_tests():
    fit = gk.glm("count ~ a + x", DATA, "poisson")
    for test in TESTS:
        close(fit.anova(2, "all").xs(test, level="test"), fit.anova(2, test))


@pytest.mark.parametrize("kind", [1, 2, 3, "overall"])
def test_a_model_without_terms_has_no_tests(kind):
    for fit in (gk.lm("y ~ 1", DATA), gk.glm("count ~ 1", DATA, "poisson")):
        table = fit.anova(kind)
        assert table["p_value"].isna().all()
        assert "Analysis of" in str(table)


@pytest.mark.parametrize(
    ("key", "response", "family", "test"),
    [
        ("linear", "y", None, None),
        ("gamma", "amount", "gamma", None),
        ("lr", "count", "poisson", None),
        ("score", "count", "poisson", "score"),
        ("negative_binomial", "spread", "negative_binomial", None),
    ],
)
def test_nested_fits_match_r(key, response, family, test):
    formulas = [f"{response} ~ {right}" for right in REFERENCE["nested"]["formulas"]]
    fits = [gk.glm(f, DATA, family) if family else gk.lm(f, DATA) for f in formulas]
    columns, theirs = ["statistic", "p_value"], REFERENCE["nested"][key]
    close(gk.anova(*fits, test=test)[columns].iloc[1:], theirs, rtol=1e-6)
    close(gk.anova(*fits[::-1], test=test)[columns].iloc[1:], theirs[::-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("small", "options", "hypothesis"),
    [
        ("I(x + z) + a", {}, "x = z"),
        ("I(3 * x + 2000) + C(a, Sum)", {}, "z = 0"),
        ("0 + a + x", {}, "z = 0"),
        ("x + z + I(a == 'p')", {}, "a[T.q] = a[T.r]"),
        ("x + a + offset(z / 5)", {}, "z = 0.2"),
        ("x + z + a", {"constraints": "x + z = 0.5"}, "x + z = 0.5"),
        ("x + z", {"constraints": "x = 2*z"}, "x = 2*z, a[T.q] = a[T.r] = 0"),
    ],
)
@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_nesting_is_seen_however_it_is_written(small, options, hypothesis, family):
    large = gk.glm("count ~ x + z + a", DATA, family)
    inner = gk.glm(f"count ~ {small}", DATA, family, **options)
    for test in TESTS:
        columns = ["df", "statistic", "p_value"]
        direct = large.linear_hypothesis(hypothesis, test=test)[columns]
        close(gk.anova(inner, large, test=test)[columns].iloc[1:], direct, rtol=1e-5)


def test_two_forms_of_one_model_have_no_test():
    table = gk.anova(gk.lm("y ~ a * b", DATA), gk.lm("y ~ 0 + a:b", DATA))
    assert table["df"].iloc[1] == 0
    assert table["p_value"].isna().all()


def test_an_offset_that_a_term_absorbs_is_still_nested():
    small, large = gk.lm("y ~ x", DATA), gk.lm("y ~ x + z + offset(xz)", DATA)
    close(gk.anova(small, large), gk.anova(small, gk.lm("y ~ x + z", DATA)))


def test_aliased_fits_are_compared_by_rank():
    small, large = gk.lm("y ~ a", DATA), quietly(gk.lm, "y ~ a + d", DATA)
    close(gk.anova(small, large, test="wald"), gk.anova(small, gk.lm("y ~ d", DATA), test="lr"))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: gk.lm("y ~ z + a", DATA), "not nested"),
        (lambda: gk.lm("y ~ z", DATA), "not nested"),
        (lambda: gk.lm("y ~ x + a + offset(z)", DATA), "not nested"),
        (lambda: gk.lm("y ~ x + a", DATA, constraints="x = 1"), "not nested"),
        (lambda: gk.lm("y ~ x + a", DATA.assign(x=DATA.z)), "not nested"),
        (lambda: gk.lm("y ~ x + a", DATA[1:]), "rows"),
        (lambda: gk.lm("log(y) ~ x + a", DATA), "response"),
        (lambda: gk.lm("y ~ x + a", DATA, weights="w"), "weights"),
        (lambda: gk.glm("y ~ x + a", DATA, "gamma"), "one kind"),
        (lambda: "y ~ x + a", "fitted models"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(other, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.anova(gk.lm("y ~ x", DATA), other())


def test_a_given_theta_must_be_the_same_in_both_fits():
    small, large = (
        gk.glm(formula, DATA, gk.families.NegativeBinomial(theta))
        for formula, theta in (("spread ~ 1", 2), ("spread ~ x", 2.0001))
    )
    with pytest.raises(gk.FitError, match="one kind"):
        gk.anova(small, large)
    same = large.update(family=small.family)
    close(gk.anova(small, same)["statistic"].iloc[1], small.deviance - same.deviance)


def test_a_constrained_fit_has_no_table_of_terms():
    with pytest.raises(gk.FitError, match="linear_hypothesis"):
        gk.lm("y ~ x + z", DATA, constraints=(np.array([0, 1, 1]), 1)).anova()


def test_nested_fits_may_label_the_same_rows_differently():
    data = DATA.assign(z=DATA.z.where(DATA.index % 6 > 0))
    large = gk.lm("y ~ x + z", data)
    small = gk.lm("y ~ x", data[data.z.notna()].reset_index(drop=True))
    close(gk.anova(small, large)["statistic"].iloc[1], large.tidy().loc["z", "statistic"] ** 2)
