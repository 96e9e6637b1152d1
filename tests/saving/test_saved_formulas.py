"""A saved formula keeps what it learnt, and runs only what is allowed."""

import datetime
import enum
import json
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from contract_calls import DATA, reloaded
from formulaic.transforms import stateful_transform
from numpy import nan_to_num as zeroed  # noqa: F401 (A formula uses it.)
from scipy import special, stats

import glmkit as gk
from glmkit.models.mle.stored import DISTRIBUTIONS
from glmkit.saving import allowed

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
ROWS = DATA.assign(
    t=pd.date_range("2024-03-01", periods=45, freq="31h", tz="Europe/Paris"),
    m=DATA.z.where(DATA.index % 7 != 1),
    o=pd.Categorical(DATA.g, [*"cba"], ordered=True),
    s=DATA.g + "-" + DATA.f.astype(str),
    many=np.arange(45),
)
KNOTS, CODES, LOOKUP = (
    np.array([1.5, 2.5]),
    {"a": 1, "b": 5.5, "c": -1},
    pd.Series({"a": 2, "b": 3}),
)
GRADES = pd.Series(pd.Categorical(["lo", "mid", "hi"], ["lo", "mid", "hi"], True), [*"abc"])
CODING, START = pd.DataFrame({"up": [-1, 0, 1]}), pd.Timestamp("2024-03-20", tz="Europe/Paris")
TERMS = """
    center(x) + scale(z) + standardize(f); poly(x, z, degree=2); poly(z, 2, raw=TRUE); bs(z, df=4)
    ns(f, knots=KNOTS[:1]); cr(z, df=3) - 1; cc(z, df=3) - 1; cut(z, 3, labels=c('l', 'm', 'h'))
    cut(f, c(-Inf, 1.5, Inf)); pd.cut(f, [-1, 1.5, 9]); I(z - z.mean() + quantile(x, 0.3) / pi)
    I(z / np.ptp(x)); C(g, Helmert) * z; C(g, Treatment('b')); C(g, CODING); C(g, contr.poly, 1)
    relevel(g, 'c'); as.numeric(o); I(o > 'b'); o.cat.codes; interaction(g, won); g.map(CODES)
    g.map(LOOKUP); s.str.split('-').str[1]; f.astype(str); t; t.dt.hour; I(t > START)
    t.dt.isocalendar().week.astype(float); m.fillna(m.median()); zeroed(m); ifelse(z > 0, z, NA)
    np.where(g %in% c('a', 'b'), z, 0); lag(z, 1, by=g); fourier(z, 3); z.rank(); z.apply(np.exp)
    factor(f > 2, labels=c('no', 'yes')); cbind(x, z)[, 2]; I(z^2) + offset(sqrt(f)); 1; z:g - 1
    I(g.map(GRADES) > 'lo'); as.numeric(g.map(GRADES))
"""


def predictions(fit, rows):
    try:
        return repr(fit.predict(rows, interval="confidence").to_numpy().tolist())
    except gk.GlmkitError as error:
        return str(error)


@pytest.mark.parametrize("terms", TERMS.strip().replace("\n", ";").split(";"), ids=str.strip)
def test_terms_predict_the_same_to_the_last_digit(terms):
    fit = gk.lm(f"y ~ {terms}", ROWS)
    loaded = reloaded(fit)
    for rows in (ROWS[:9].assign(z=lambda d: d.z / 2), ROWS[1:2], ROWS[:2].assign(g="new")):
        assert predictions(loaded, rows) == predictions(fit, rows)


Colour = enum.Enum("Colour", "RED BLUE")
LEVELS = [
    ["NaN", "é\n'\""],
    [2**70, 2**70 + 1],
    [-np.inf, 0.1 + 0.2],
    [False, True],
    [b"a", b"\xff"],
    [(1, "a"), (1, "b")],
    [Decimal("1.10"), Decimal("2")],
    [Fraction(1, 3), Fraction(2, 3)],
    [datetime.date(2024, 1, 1), datetime.date(1, 1, 1)],
    [datetime.time(9), datetime.time(17, 30)],
    pd.to_datetime([1, 2]),
    pd.date_range("2024-10-27 02:00Z", periods=2, freq="-1h").tz_convert("Europe/Paris"),
    pd.to_datetime(["2024-01-01 00:00+05:30", "2024-01-02 00:00+05:30"]),
    pd.to_timedelta([1, 36], "h"),
    pd.period_range("2024Q1", periods=2, freq="Q"),
    pd.interval_range(0.0, 1.0, 2, closed="left"),
]


@pytest.mark.parametrize("levels", [*LEVELS, list(Colour)], ids=lambda it: type(it[0]).__name__)
def test_levels_of_every_type(levels):
    levels = pd.Index(levels, tupleize_cols=False)
    rows = DATA.assign(
        h=pd.Categorical.from_codes(DATA.index % 2, levels),
        r=pd.Categorical.from_codes(DATA.won.astype(int), levels),
    )
    fit = gk.glm("r ~ h + z", rows, "binomial")
    loaded = reloaded(fit)
    assert loaded.predict(rows).equals(fit.predict(rows))
    show = str if isinstance(levels[0], Colour) else lambda it: (type(it), it, str(it))
    assert list(map(show, loaded.classify(rows))) == list(map(show, fit.classify(rows)))


def test_a_factor_with_a_sparse_coding_and_offsets():
    rows = pd.concat([ROWS, ROWS.assign(many=ROWS.many + 45)] * 2, ignore_index=True)
    rows["y"] += np.sin(rows.index)
    fit = gk.lm("y ~ C(many, Sum)", rows, offset="sqrt(f)")
    assert predictions(reloaded(fit), rows) == predictions(fit, rows)
    fit = gk.lm("y ~ z", ROWS, offset=ROWS.f.to_numpy())
    assert reloaded(fit).predict(ROWS, offset=2).equals(fit.predict(ROWS, offset=2))
    assert "given as an array" in predictions(reloaded(fit), ROWS)


def log(values):
    return 2 * values


@stateful_transform
def from_least(values, _state=None):
    return values - _state.setdefault("least", values.min())


@pytest.mark.parametrize(
    ("name", "function"),
    [("log", log), ("special.erf", special.erf), ("np.i0", np.i0), ("from_least", from_least)],
)
def test_other_functions_must_be_passed_and_are_never_looked_up(name, function):
    fit = gk.lm(f"y ~ {name}(z)", DATA)
    with pytest.raises(gk.GlmkitError, match=f"functions={{'{name}'"):
        reloaded(fit)
    assert predictions(reloaded(fit, functions={name: function}), DATA[:3]) == predictions(
        fit, DATA[:3]
    )


def test_a_curves_own_function():
    fit = gk.nls("y ~ a + special.erf(b * z) + np.arctan2(z, a)", DATA, {"a": 100, "b": 0.1})
    with pytest.raises(gk.GlmkitError, match=r"special\.erf"):
        reloaded(fit)
    loaded = reloaded(fit, functions={"special.erf": special.erf})
    assert predictions(loaded, DATA) == predictions(fit, DATA)


def test_what_only_fitting_needed_is_not_asked_for():
    class Square(gk.losses.Loss):
        def rho(self, u):
            return u**2 / 2

        def psi(self, u):
            return u

    loss = Square()
    fit = gk.rlm("log(y) ~ z", DATA, loss, weights="special.erf(f)")
    assert reloaded(fit).predict(DATA).equals(fit.predict(DATA))
    assert reloaded(fit, functions={"Square": loss}).loss is loss
    with pytest.raises(gk.FitError, match="loaded from a file"):
        _ = reloaded(fit).loss


def test_own_families_links_and_densities():
    class Steep(gk.families.Tweedie):
        pass

    class Root(gk.families.Power):
        pass

    fit, own = (
        gk.glm("y ~ z", DATA, Steep(2.5), Root(0.5)),
        {"Steep": Steep(2.5), "Root": Root(0.5)},
    )
    assert predictions(reloaded(fit, functions=own), DATA) == predictions(fit, DATA)
    for functions in ({}, own | {"Steep": Steep(2.0)}, own | {"Steep": Steep}):
        with pytest.raises(gk.GlmkitError, match="Steep"):
            reloaded(fit, functions=functions)
    fit = gk.mle("y ~ z", DATA, stats.powernorm(2))
    assert reloaded(fit, functions={"powernorm": stats.powernorm(2)}).sigma == fit.sigma
    for functions in ({}, {"powernorm": stats.powernorm(3)}):
        with pytest.raises(gk.GlmkitError, match=r"powernorm\(c=2\)"):
            reloaded(fit, functions=functions)


@pytest.mark.parametrize("term", ["z.apply('abs')", "z.transform('abs')", "g.map('<{}>'.format)"])
def test_a_fit_that_could_not_be_loaded_is_not_saved(term, tmp_path):
    with pytest.raises(gk.GlmkitError, match="as a column of the data"):
        gk.lm(f"y ~ {term}", DATA).save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_a_file_cannot_run_what_is_not_listed(tmp_path):
    path, made = tmp_path / "fit.json", {"value": str(tmp_path / "made")}
    gk.lm("y ~ z", DATA).save(path)
    file, z, f = json.loads(path.read_text()), {"column": "z"}, {"library": "str", "as": "str"}
    one, two = ({"call": count, "keywords": []} for count in (1, 2))
    for steps in [
        [z, {"attribute": "to_csv"}, made, one],
        [z, {"attribute": "apply"}, {"value": "to_csv"}, one],
        [z, {"attribute": "pipe"}, f, made, two],
        [z, {"attribute": "map"}, z, {"attribute": "apply"}, one],
        [z, {"attribute": "__class__"}],
        [f, {"attribute": "map"}],
        [{"builtin": "np.save"}, made, z, two],
        [{"builtin": "I"}, {"builtin": "pd.read_pickle"}, one],
        [{"library": "np.save", "as": "np.log"}, made, z, two],
        [{"own": "np.save"}, made, z, two],
        [{"value": "np.save"}, made, z, two],
        [{"library": "pow", "as": "pow"}, {"value": 10**9}, {"value": 10**9}, two],
        [z, {"attribute": "apply"}, f | {"as": "constant 2 of z"}, one, {"value": ["cumsum"]}],
    ]:
        file["parts"]["inputs 1"]["variables"][0]["steps"] = steps
        path.write_text(json.dumps(file))
        with pytest.raises(gk.GlmkitError, match=r"may not run|can't hold or run"):
            gk.load(path)
    # Text is only a label: neither a formula's nor the name that a listed function goes by.
    variable = file["parts"]["inputs 1"]["variables"][0]
    variable["steps"] = [{"library": "np.positive", "as": "np.save"}, z, one]
    variable["text"] = file["parts"]["inputs 1"]["formula"] = f"np.save({made['value']!r}, z)"
    path.write_text(json.dumps(file))
    assert gk.load(path).predict(DATA).equals(gk.lm("y ~ z", DATA).predict(DATA))
    assert list(tmp_path.iterdir()) == [path]


def test_the_manual_lists_all_that_is_allowed(request):
    page = (request.config.rootpath / "docs" / "file-format.md").read_text()
    words = set(page.partition("## What a file may run")[2].replace("`", " ").split())
    names = {*allowed.LIBRARY, *allowed.ATTRIBUTES, *allowed.TAKE_A_FUNCTION, *DISTRIBUTIONS}
    assert {name.rpartition(".")[2] for name in names} <= words
