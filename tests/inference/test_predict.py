import numpy as np
import pandas as pd
import pytest
from core_cases import DATA, ROWS, cases, close, fit_of, is_linear, quietly

import glmkit as gk


@cases()
def test_predictions_match_r(expected):
    fit, new = fit_of(expected), DATA.iloc[ROWS]
    if is_linear(expected):
        weights = {"weights": expected["case"].get("weights")}
        for interval, options in (("confidence", {}), ("prediction", weights)):
            table = fit.predict(new, interval=interval, level=0.9, **options)
            close(table[["fit", "lower", "upper"]], expected[interval])
    else:
        for scale in ("link", "response"):
            table = fit.predict(new, interval="confidence", scale=scale)
            close(table[["fit", "se"]], expected[scale], atol=1e-8)


@pytest.mark.parametrize(
    "right",
    [
        "poly(x, 3) * b",
        "ns(x, 3) + bs(z, 4)",
        "scale(x) + I(center(z) * center(z))",
        "C(id) + year",
    ],
)
def test_any_subset_reproduces_its_fitted_values(right):
    fit = gk.glm(f"count ~ {right} + offset(log(t))", DATA, "poisson")
    for rows in ([5], [9, 2, 2], DATA.index[DATA.b == "v"]):
        pd.testing.assert_series_equal(
            fit.predict(DATA.loc[rows]), fit.fitted.loc[rows], check_names=False, rtol=1e-10
        )


def test_new_data_is_cast_to_the_fitted_schema():
    fit = gk.lm("y ~ x + id + a", DATA.assign(id=pd.Categorical(DATA.id)))
    row = DATA.loc[4]
    for new in (
        row,
        row.to_dict(),
        [row.to_dict()],
        DATA.loc[[4]].convert_dtypes(),
        DATA.loc[[4]].astype({"id": float, "a": "category", "x": object}),
    ):
        close(fit.predict(new), fit.fitted[4])


@pytest.mark.parametrize("interval", [None, "confidence", "prediction"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_every_row_given_gets_a_row(interval, family):
    fit = gk.glm("count ~ x + a", DATA, family)
    new = pd.DataFrame({"x": [0, None, 1], "a": ["p", "q", None]}, index=["k", "k", "j"])
    for rows in (new, new[1:], new[:0]):
        result = pd.DataFrame(fit.predict(rows, interval=interval))
        assert result.index.equals(rows.index)
        assert result.isna().all(axis=1).tolist() == rows.isna().any(axis=1).tolist()


def test_an_unseen_level_is_named():
    fit, new = gk.lm("y ~ a", DATA), {"a": ["p", "s"]}
    with pytest.raises(gk.DataError, match="'s'"):
        fit.predict(new)
    assert fit.predict(new, unseen="nan").isna().tolist() == [False, True]


def test_offsets_are_evaluated_or_asked_for_again():
    new = {"x": [0, 0], "t": [1, 10]}
    named = gk.glm("count ~ x", DATA, "poisson", offset="log(t)")
    close(named.predict(new), np.exp(named.coef["Intercept"]) * np.array([1, 10]))
    given = gk.glm("count ~ x", DATA, "poisson", offset=np.log(DATA.t.to_numpy()))
    close(given.predict(new, offset=np.log([1, 10])), named.predict(new))
    with pytest.raises(gk.DataError, match="offset="):
        given.predict(new)


def test_a_row_that_is_not_estimable_is_nan():
    for formula, new in [
        ("y ~ a * e", {"a": ["q", "q"], "e": ["k", "l"]}),
        ("y ~ x + z + xz", {"x": [50, 1], "z": [100, 1], "xz": [250, 3.01]}),
    ]:
        with pytest.warns(gk.RankWarning, match="1 row"):
            table = quietly(gk.lm, formula, DATA).predict(new, interval="confidence")
        assert table.isna().sum(axis=1).tolist() == [0, 4]


def test_a_mean_out_of_range_warns():
    with pytest.warns(gk.DataWarning, match="leaves the range"):
        gk.glm("count ~ x", DATA, "poisson", "identity").predict({"x": -100})


def test_a_new_observations_error_includes_the_noise():
    fit = gk.lm("y ~ x", DATA)
    mean, new = (fit.predict(interval=kind)["se"] for kind in ("confidence", "prediction"))
    close(new**2, mean**2 + fit.sigma**2)


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("no", "yes")])
def test_classes_come_in_the_responses_labels(labels):
    data = DATA.assign(yes=[labels[value] for value in DATA.yes])
    fit = gk.glm("yes ~ x", data, "binomial")
    assert fit.classify(threshold=0.6).tolist() == [labels[p >= 0.6] for p in fit.fitted]
    classes = fit.classify({"x": [-9, None, 9]})
    assert classes.isna().tolist() == [False, True, False]
    assert tuple(classes.dropna()) == labels


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "conf"}, "confidence"),
        ({"interval": "confidence", "level": 95}, "0.95"),
        ({"simultaneous": True}, "add interval"),
        ({"method": "delta"}, "confidence"),
        ({"interval": "prediction", "scale": "link"}, "response"),
        ({"offset": 1}, "newdata"),
        ({"newdata": {"z": [1]}}, "'x'"),
        ({"newdata": {"x": ["one"]}}, "'x'"),
        ({"newdata": {"x": [np.inf]}}, "x is inf"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.glm("count ~ x", DATA, "poisson").predict(**options)


def test_only_binomial_fits_classify():
    with pytest.raises(gk.FitError, match="binomial"):
        gk.lm("yes ~ x", DATA).classify()
