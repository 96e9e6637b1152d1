"""The worked examples of F. J. Hickernell's MATH 476 notes, to the digits that they print."""

import numpy as np

import glmkit as gk


def prints_as(actual, printed, places=4):
    np.testing.assert_allclose(np.asarray(actual, dtype=float), printed, 0, 0.5 / 10**places)


def test_three_groups():
    data = gk.datasets.load("three_groups")
    fit = gk.lm("y ~ C(group)", data)
    prints_as(fit.predict({"group": [1, 2, 3]}), [8.150, 8.080, 10.075], 3)
    variances = [gk.lm("y ~ 1", rows).sigma ** 2 for _, rows in data.groupby("group")]
    prints_as(variances, [0.0433, 0.0370, 0.0625])
    table = fit.anova("overall")
    prints_as(table[["sum_sq", "df"]], [[10.6914, 2], [0.4655, 10], [11.1569, 12]])
    prints_as(table["statistic"].iloc[0], 114.8381)
    test = gk.lm("y ~ 0 + C(group)", data).linear_hypothesis("C(group)[1] = C(group)[2]")
    prints_as(test[["statistic", "df", "df_resid", "p_value"]], [[0.2339, 1, 10, 0.6390]])


def test_admissions():
    small = gk.glm("admit ~ GRE", gk.datasets.load("admissions"), "binomial")
    large = small.update(". ~ . + GPA")
    prints_as([small.coef, small.se], [[-19.7468, 0.0640], [6.0702, 0.0199]])
    prints_as([large.coef, large.se], [[-27.8978, 0.0682, 2.0661], [7.2497, 0.0206, 0.8425]])
    prints_as([small.loglik, small.aic], [-75.957, 155.915], 3)
    prints_as([large.loglik, large.aic], [-72.669, 151.338], 3)
    test = gk.anova(small, large).iloc[1]
    prints_as(test["statistic"], 6.576, 3)
    prints_as(test["p_value"], 0.0103)
    prints_as(large.fitted[[26, 19, 15]], [0.192, 0.176, 0.331], 3)


def test_quadratic():
    full = gk.lm("y ~ I(x^2)", gk.datasets.load("quadratic"))
    prints_as(
        full.tidy()[["estimate", "se", "lower", "upper"]],
        [[-0.2341, 0.3021, -0.8529, 0.3847], [0.9830, 0.0732, 0.8331, 1.1329]],
    )
    prints_as([full.deviance, full.r_squared, full.adj_r_squared], [34.7666, 0.8657, 0.8609])
    origin = full.update(". ~ . - 1")
    prints_as([origin.deviance, origin.r_squared], [35.5121, 0.9273])
    test = gk.anova(origin, full).iloc[1]
    prints_as(test[["statistic", "df", "df_resid", "p_value"]], [0.6004, 1, 28, 0.4449])
