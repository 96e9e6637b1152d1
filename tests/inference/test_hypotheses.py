import contextlib

import numpy as np
import pandas as pd
import pytest
from core_cases import DATA, cases, close, fit_of, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import glmkit as gk

FIT = gk.lm("y ~ x * z + a", DATA)  # Intercept, x, z, a[T.q], a[T.r], x:z


@cases(lambda expected: "last" in expected)
def test_the_three_tests_match_r(expected):
    fit, last = fit_of(expected), expected["last"]
    table = fit.linear_hypothesis(np.eye(fit.rank)[-1], last["value"], test="all")
    for test in ("lr", "wald", "score"):
        close(table.loc[test, "statistic"], last[test], rtol=1e-5 if test == "score" else 1e-6)
        close(table.loc[test, "p_value"], stats.chi2.sf(last[test], 1), rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "matrix", "values"),
    [
        ("x", [[0, 1, 0, 0, 0, 0]], [0]),
        ("(x = 0), (2 z = 1)", [[0, 1, 0, 0, 0, 0], [0, 0, 2, 0, 0, 0]], [0, 1]),
        ("(x + z) / 2 = 1", [[0, 0.5, 0.5, 0, 0, 0]], [1]),
        ("x = z = 0", [[0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]], [0, 0]),
        ("x = z, 2*x - z:x = -1e-3", [[0, 1, -1, 0, 0, 0], [0, 2, 0, 0, 0, -1]], [0, -1e-3]),
        ("(a[T.q] + a[T.r]) / 2 == .5 - `x`", [[0, 1, 0, 0.5, 0.5, 0]], [0.5]),
        ("-Intercept + 5 = x*3;", [[1, 3, 0, 0, 0, 0]], [5]),
        ("(Intercept) = 5", [[1, 0, 0, 0, 0, 0]], [5]),
        (["x = 1", "x : z"], [[0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1]], [1, 0]),
    ],
)
def test_text_and_matrices_give_the_textbook_f(text, matrix, values):
    matrix = np.array(matrix)
    gap = matrix @ FIT.coef - values
    f = gap @ np.linalg.solve(matrix @ FIT.vcov.to_numpy() @ matrix.T, gap) / len(gap)
    p_value = stats.f.sf(f, len(gap), FIT.df_resid)
    expected = [[f, len(gap), FIT.df_resid, p_value, f * len(gap) * FIT.sigma**2]]
    close(FIT.linear_hypothesis(text), expected)
    close(FIT.linear_hypothesis(matrix, values), expected)
    close(FIT.linear_hypothesis(sparse.csr_array(matrix), values), expected)


def test_weights_may_be_given_by_name():
    expected, named = FIT.linear_hypothesis("x - z = 1"), {"z": -1, "x": 1}
    for form in (named, pd.Series(named), pd.DataFrame([named]), "x - z"):
        close(FIT.linear_hypothesis(form, 1), expected)


def test_a_dict_of_columns_is_read_as_its_frame():
    named = {"x": [1, 2], "z": [0, 1]}
    close(FIT.estimate(named), FIT.estimate(pd.DataFrame(named)))


def test_awkward_names_can_be_written():
    data = DATA.assign(g=DATA.a.map({"p": "a, b", "q": "<=5", "r": "x-1"}), **{"a b": DATA.z})
    fit = gk.lm("y ~ g * `a b` + I(x^2) + poly(w, 2) + np.log(t + 1)", data)
    close(fit.estimate(", ".join(fit.coef.index)), fit.tidy())


def test_redundant_equations_are_reduced():
    table = FIT.linear_hypothesis("x = 1, z = 2, x + z = 3, 0 = 0")
    close(table, FIT.linear_hypothesis("x = 1, z = 2"))
    assert "2 equations" in str(table)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x = 1, z = 2, x + z = 4"], "contradict"),
        (["x - x = 1"], "contradict"),
        (["x = x"], "always hold"),
        (["x * z = 0"], "not linear"),
        (["x > 0"], "one-sided"),
        (["a = 0"], "Name its coefficients"),
        (["X = 0"], "Did you mean 'x'"),
        (["x / 0"], "infinite"),
        (["x = 1", 2], "already has a right side"),
        ([""], "empty|expected"),
        (["(" * 5000 + "x" + ")" * 5000], "nest|deep"),
        (["__import__('os').getcwd()"], "No coefficient"),
        ([[1, 2]], "6 columns"),
        ([np.eye(6), [1, 2]], "b has 2 values"),
        ([None], "6 columns"),
    ],
)
def test_bad_hypotheses_name_their_cause(arguments, message):
    with pytest.raises(gk.FormulaError, match=message):
        FIT.linear_hypothesis(*arguments)


PIECES = [*FIT.coef.index, *"+-*/=,;()[]:`'. 012e", "1e308", "1e-320", "a", "**"]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=8))
def test_any_text_gives_a_result_or_a_glmkit_error(text):
    for ask in (FIT.linear_hypothesis, FIT.estimate):
        with contextlib.suppress(gk.GlmkitError):
            assert not (ask(text)["p_value"] > 1).any()


@pytest.mark.parametrize("size", ["1e-300", "1e-9", "1e200"])
def test_the_size_of_an_equation_does_not_matter(size):
    scaled = f"{size}*x - {size}*z = {size}"
    close(FIT.linear_hypothesis(f"{scaled}, x = 2"), FIT.linear_hypothesis("x - z = 1, x = 2"))
    close(FIT.estimate(scaled)["p_value"], FIT.estimate("x - z = 1")["p_value"])
    close(FIT.update(constraints=scaled).tidy(), FIT.update(constraints="x - z = 1").tidy())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_only_estimable_combinations_are_tested(family):
    aliased = quietly(gk.glm, "count ~ x + z + xz", DATA, family)
    plain = gk.glm("count ~ x + z", DATA, family)
    close(aliased.estimate("x + xz"), plain.estimate("x"))
    close(
        aliased.linear_hypothesis("x + xz = 0.3, z + 2*xz = 0", test="all"),
        plain.linear_hypothesis("x = 0.3, z = 0", test="all"),
    )
    for ask in (aliased.estimate, aliased.linear_hypothesis):
        with pytest.raises(gk.FitError, match="not estimable"):
            ask("x")


def test_one_sided_estimates_match_scipy():
    fit = gk.lm("y ~ 1", DATA)
    for alternative in ("two-sided", "less", "greater"):
        theirs = stats.ttest_1samp(DATA.y, 5.2, alternative=alternative)
        ours = fit.estimate("Intercept", 5.2, level=0.9, alternative=alternative)
        expected = [theirs.statistic, theirs.pvalue, *theirs.confidence_interval(0.9)]
        close(ours.iloc[0, 2:], expected)
    assert f"{stats.t.ppf(0.9, fit.df_resid):.3f}" in str(ours)


def test_estimate_labels_its_rows():
    assert list(FIT.estimate("x - z, 2*a[T.q]").index) == ["x - z", "2*a[T.q]"]


def test_a_constant_in_a_combination_is_part_of_its_estimate():
    row = FIT.estimate("x + 1").iloc[0]
    close(row[["estimate", "se"]], [FIT.coef["x"] + 1, FIT.se["x"]])
    close(row["p_value"], FIT.estimate("x = -1")["p_value"])
    assert row.name == "x + 1"


@pytest.mark.parametrize("family", [None, "poisson", "gamma", "negative_binomial"])
def test_a_constraint_is_a_substitution(family):
    def fit(right, **options):
        if family is None:
            return gk.lm(f"y ~ {right}", DATA, weights="w", **options)
        return gk.glm(f"I(spread + 1) ~ {right}", DATA, family, "log", weights="w", **options)

    tied, merged = fit("x + z + b", constraints="x + z = 0.5"), fit("I(x - z) + b + offset(z/2)")
    close(tied.tidy().iloc[[0, 1, 3]], merged.tidy(), rtol=1e-6)
    close([tied.coef["x"] + tied.coef["z"], tied.se["z"]], [0.5, tied.se["x"]])
    for name in ("deviance", "df_resid", "rank", "aic", "fitted"):
        close(getattr(tied, name), getattr(merged, name))
    close(tied.influence(), merged.influence(), rtol=1e-6)
    close(tied.predict(interval="confidence"), merged.predict(interval="confidence"))
    close(tied.confint(method="profile").iloc[[0, 1, 3]], merged.confint(method="profile"), 1e-6)
    close(
        tied.linear_hypothesis("b[T.v] = 0, x + z = 0.5", test="all"),
        merged.linear_hypothesis("b[T.v]", test="all"),
        rtol=1e-5,
    )
    assert "x + z = 0.5" in str(tied.summary())


def test_a_fixed_coefficient_has_no_error_and_no_test():
    fit = gk.glm("count ~ year + x", DATA, "poisson", constraints="Intercept = 2")
    assert fit.tidy().loc["Intercept"].iloc[:2].tolist() == [2, 0]
    assert np.isnan(fit.tidy().loc["Intercept", "p_value"])
    close(fit.confint(method="profile").loc["Intercept"], 2)
    with pytest.raises(gk.FormulaError, match="already hold"):
        fit.linear_hypothesis("Intercept = 2")
    with pytest.raises(gk.FormulaError, match="contradict"):
        fit.linear_hypothesis("Intercept = 3")


def test_every_coefficient_may_be_fixed():
    for make in (gk.lm, gk.glm):
        fit = make("y ~ x", DATA, constraints=(np.eye(2), [5, 1]))
        close(fit.deviance, ((DATA.y - 5 - DATA.x) ** 2).sum())
        assert (fit.rank, fit.df_resid) == (0, len(DATA))
        assert "Constraints" in str(fit.summary())


def test_constraints_follow_their_names_through_update():
    fit = gk.lm("y ~ x + z", DATA, constraints=([0, 0, 1], 0.25))
    assert fit.update("y ~ z + a + x").coef["z"] == 0.25
    assert fit.update(constraints=None).rank == 3
    with pytest.raises(gk.FormulaError, match="'z'"):
        fit.update("y ~ x")


def test_a_null_without_valid_means_is_rejected():
    table = gk.glm("amount ~ x", DATA, "gamma").linear_hypothesis("Intercept", test="lr")
    assert table["p_value"].item() == 0
    assert "valid mean" in str(table)


def test_a_null_that_overflows_is_rejected_with_a_warning():
    with pytest.warns(gk.ConvergenceWarning, match="too large"):
        table = gk.glm("count ~ x", DATA, "poisson").linear_hypothesis("x = 1e4", test="lr")
    assert table["p_value"].item() == 0


def test_thousands_of_redundant_equations():
    fit = gk.lm("mpg ~ wt + hp", gk.datasets.load("mtcars"))
    many = np.tile([[0, 1, 0], [0, 2, 0]], (10_000, 1))
    table = fit.linear_hypothesis(np.vstack([many, [0, 1, 1]]))
    assert table["df"].item() == 2
    assert table["statistic"].item() == pytest.approx(fit.anova("overall")["statistic"].iloc[0])
    with pytest.raises(gk.FormulaError, match=r"contradict.*'wt = 0', '2\*wt = 1'"):
        fit.linear_hypothesis(many, np.arange(20_000) == 19_999)
