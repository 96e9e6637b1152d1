"""What must hold for every row of the contract table, in each call that the row doesn't refuse."""

import functools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import threadpoolctl
from contract_calls import CALLS, DATA, new_rows, slope, without_z
from contract_kinds import KINDS, fit_of
from numpy.testing import assert_allclose

import glmkit as gk

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")

NEW = new_rows(None)
# Far outside the data, where intervals run into the ends of the response's range.
FAR = NEW.assign(x=[20.0, 50, 80], z=[-40.0, 300, 0])


def kinds(applies=lambda kind: True):
    return pytest.mark.parametrize("name", [name for name in KINDS if applies(KINDS[name])])


def works(name, call):
    return KINDS[name].expects(call) == "works"


def slope_interval(fit, method):
    """In standard errors, so that it has no units under any link."""
    return fit.confint(method=method).loc[slope(fit)] / fit.se[slope(fit)]


def slope_test(test):
    return lambda fit, new: fit.linear_hypothesis({slope(fit): 1}, test=test)["statistic"]


def ask(call, pick=lambda result: result):
    return lambda fit, new: pick(CALLS[call](fit))


def predictions(fit, new, kind):
    """With an interval. Several outcomes' come one below the other."""
    table = pd.DataFrame(fit.predict(new, interval=kind))
    if table.columns.nlevels == 1:
        return table
    outcomes = table.columns.unique(0)
    return pd.concat({outcome: table[outcome] for outcome in outcomes}).swaplevel().loc[table.index]


def interval(kind, columns):
    return lambda fit, new: predictions(fit, new, kind)[columns]


def slope_ratio(fit):
    return fit.coef[slope(fit)] / fit.se[slope(fit)]


def evidence(table):
    """The p-values, or a posterior's probabilities whichever way round each pair is."""
    return table["p_value"] if "p_value" in table else (table["probability"] - 0.5).abs()


LIMITS = ["lower", "upper"]
# Outputs by the call that they need, and by how they follow y: not at all, in scale, or in both.
UNITLESS = {
    "nobs": ask("nobs"),
    "df_resid": ask("df_resid"),
    "anova:2": lambda fit, new: fit.anova(2)["statistic"],
    "confint:wald": lambda fit, new: slope_interval(fit, "wald"),
    "confint:profile": lambda fit, new: slope_interval(fit, "profile"),
    "linear_hypothesis:lr": slope_test("lr"),
    "linear_hypothesis:score": slope_test("score"),
    "with_vcov:HC3": ask("with_vcov:HC3", slope_ratio),
    "with_vcov:cluster": ask("with_vcov:cluster", slope_ratio),
    "influence": ask("influence", pd.DataFrame.sort_index),
    "breusch_pagan": ask("breusch_pagan"),
    "pairwise": ask("pairwise", lambda table: np.sort(evidence(table))),
    "marginal_effects": ask(
        "marginal_effects", lambda table: (table["estimate"] / table["se"]).iloc[:2]
    ),
}
SPREADS = {
    "residuals:default": lambda fit, new: fit.residuals("response").sort_index(),
}
LOCATIONS = {
    "fitted": lambda fit, new: fit.fitted.sort_index(),
    "predict:new": lambda fit, new: fit.predict(new),
    "predict:confidence": interval("confidence", LIMITS),
    "predict:prediction": interval("prediction", LIMITS),
}
# These hold only while the units and the coding stay.
COEFFICIENTS = {call: ask(call) for call in ["coef", "se", "deviance", "loglik"]}
OUTPUTS = UNITLESS | SPREADS | LOCATIONS
PER_ROW = {"influence", "residuals:default", "fitted"}


def outputs(name, fit, calls, new=NEW):
    return {
        call: np.asarray(measure(fit, new), dtype=float)
        for call, measure in calls.items()
        if works(name, call)
    }


@functools.cache
def plain_outputs(name):
    return outputs(name, fit_of(name), OUTPUTS | COEFFICIENTS)


def assert_same(name, found, expected):
    tolerance = KINDS[name].tolerance
    for call, values in found.items():
        assert_allclose(values, expected[call], rtol=tolerance, atol=tolerance, err_msg=call)


@kinds()
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_origins(name, unit):
    kind = KINDS[name]
    has_y = kind.formula.split("~")[0].strip() == "y"
    x_shift = 1e6 if kind.follows("shift:x") else 0
    x_unit = unit if kind.follows("scale:x") else 1
    y_shift = 1e7 if has_y and kind.follows("shift:y") else 0
    y_unit = unit if has_y and kind.follows("scale:y") else 1

    def move(data):
        return data.assign(
            x=(data.x + x_shift) * x_unit, z=data.z / x_unit, y=(data.y + y_shift) * y_unit
        )

    found = outputs(name, kind.fit(move(DATA)), OUTPUTS, move(NEW))
    for call in found.keys() - UNITLESS.keys():
        found[call] = found[call] / y_unit - (y_shift if call in LOCATIONS else 0)
    assert_same(name, found, plain_outputs(name))


@kinds(lambda kind: kind.follows("order"))
def test_row_order_and_labels(name):
    labels = {"a": "d"} if KINDS[name].follows("labels") else {}
    shuffled = DATA.sample(frac=1, random_state=0).replace({"g": labels})
    found = outputs(name, KINDS[name].fit(shuffled), OUTPUTS, NEW.replace({"g": labels}))
    assert_same(name, found, plain_outputs(name))


@kinds(lambda kind: kind.takes("freq") and kind.follows("freq"))
def test_freq_repeats_rows(name):
    kind = KINDS[name]
    options = {"weights": "w"} if kind.takes("weights") and kind.formula[0] == "y" else {}
    counted = kind.fit(freq="f", **options)
    repeated = kind.fit(DATA.loc[DATA.index.repeat(DATA.f)], **options)
    calls = {call: it for call, it in (OUTPUTS | COEFFICIENTS).items() if call not in PER_ROW}
    assert_same(name, outputs(name, counted, calls), outputs(name, repeated, calls))


@kinds(lambda kind: kind.takes("missing"))
def test_a_missing_value_or_a_zero_weight_drops_its_row(name):
    kind = KINDS[name]
    gaps = DATA.assign(x=DATA.x.mask(DATA.index == 0), w=1.0 * (DATA.index != 1))
    fit = kind.fit(gaps, weights="w") if kind.takes("weights") else kind.fit(gaps.drop(index=1))
    found = outputs(name, fit, COEFFICIENTS)
    assert_same(name, found, outputs(name, kind.fit(DATA[2:]), COEFFICIENTS))
    with pytest.raises(gk.DataError, match="x"):
        kind.fit(gaps, missing="raise")


@kinds(lambda kind: kind.takes("offset") and kind.formula[0] == "y" and kind.follows("shift:y"))
def test_an_offset_is_taken_from_the_response(name):
    fit = KINDS[name].fit(DATA.assign(y=DATA.y + DATA.f), offset="f")
    assert_same(name, outputs(name, fit, COEFFICIENTS | SPREADS), plain_outputs(name))
    assert_same(name, {"fitted": fit.fitted - DATA.f}, plain_outputs(name))


@kinds()
def test_every_frame_library_gives_the_same_fit(name):
    for convert in pl.from_pandas, pa.Table.from_pandas, lambda data: data.to_dict("list"):
        calls = {"coef": COEFFICIENTS["coef"], "predict:new": LOCATIONS["predict:new"]}
        found = outputs(name, KINDS[name].fit(convert(DATA)), calls, convert(NEW))
        assert_same(name, found, plain_outputs(name))


@kinds()
def test_an_interval_holds_its_estimate(name):
    fit, new = fit_of(name), pd.concat([NEW, FAR], ignore_index=True)
    calls = ["confint:wald", "estimate", "emmeans", "pairwise", "marginal_effects"]
    tables = {call: CALLS[call](fit) for call in calls if works(name, call)}
    for kind in "confidence", "prediction":
        if works(name, f"predict:{kind}"):
            tables[kind] = predictions(fit, new, kind).rename(columns={"fit": "estimate"})
    for call, table in tables.items():
        lower, upper, centre = (np.asarray(table[column]) for column in [*LIMITS, "estimate"])
        assert (lower <= upper).all(), call
        # A mean needn't lie between two quantiles: a rare event's interval is [0, 0].
        usual = slice(len(NEW) if KINDS[name].formula[0] == "y" else 0)
        rows = usual if call == "prediction" else slice(None)
        if call == "confidence" and isinstance(fit, gk.BayesianFit):
            rows = slice(len(NEW))  # Far from the data, a posterior may be as skewed as that.
        assert ((lower <= centre) & (centre <= upper))[rows].all(), call
    if works(name, "confint:profile"):
        centre, lower, upper = plain_outputs(name)["confint:profile"]
        assert lower <= centre <= upper


@kinds(
    lambda kind: {kind.expects("linear_hypothesis:lr"), kind.expects("anova:nested")} == {"works"}
)
def test_a_likelihood_ratio_is_that_of_two_fits(name):
    fit = fit_of(name)
    smaller = without_z(fit)
    dropped = [{label: 1} for label in fit.coef.index.difference(smaller.coef.index)]
    found = fit.linear_hypothesis(pd.DataFrame(dropped).fillna(0), test="lr")["statistic"]
    expected = gk.anova(smaller, fit, test="lr")["statistic"]
    assert_same(name, {"lr": found.iloc[0]}, {"lr": expected.iloc[-1]})


@kinds()
def test_a_prediction_does_not_depend_on_the_other_rows(name):
    calls = {call: measure for call, measure in LOCATIONS.items() if call not in PER_ROW}
    fit = fit_of(name)
    alone = outputs(name, fit, calls, NEW[2:])
    crowded = outputs(name, fit, calls, pd.concat([NEW[2:], FAR], ignore_index=True))
    for call, values in alone.items():
        # With several outcomes there may be several lines for a row.
        size = len(values)
        for others in crowded[call], plain_outputs(name)[call]:
            distances = np.abs(others.reshape(len(others), 1, -1) - values.reshape(size, -1))
            assert distances.max(axis=2).min(axis=0).max() <= 1e-7 * np.abs(values).max(), call


def surroundings():
    threads = [library.num_threads for library in libraries().lib_controllers]
    return threads, list(warnings.filters), np.geterr()


libraries = functools.cache(threadpoolctl.ThreadpoolController)


@kinds()
def test_the_process_is_left_as_it_was(name):
    def use(fit):
        fit.summary()
        CALLS["plot:residuals" if works(name, "plot:residuals") else "summary"](fit)

    use(fit_of(name))  # Importing a library may add its own warning filters.
    with libraries().limit(limits=2), np.errstate(over="ignore", under="warn"):
        before = surroundings()
        use(KINDS[name].fit())
        assert surroundings() == before
