"""The contract table: every kind of fit against every call. Each cell works or refuses."""

import inspect
import pickle

import pandas as pd
import pytest
from contract_calls import CALLS, new_rows, outcome
from contract_kinds import KINDS, fit_of

import glmkit as gk
from glmkit.plots.kinds import KINDS as PLOTS

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
each_kind = pytest.mark.parametrize("kind", KINDS)

# What the methods of one kind of fit need.
ARGUMENTS = {"bias": ([2, 0, 0, 0],), "mse": ([2, 0, 0, 0], 1), "probability": ("z > 0",)}
# The members that need a column for every effect, and its rows.
REFUSED = {("sums", "qr"), ("absorbed", "qr")}


@each_kind
def test_each_cell_of_the_table(kind):
    found = {name: outcome(call, fit_of(kind)) for name, call in CALLS.items()}
    assert {name: it for name, it in found.items() if it != KINDS[kind].expects(name)} == {}


def takes_a_fit(thing):
    parameters = inspect.signature(thing).parameters if inspect.isfunction(thing) else {}
    return next(iter(parameters), "") in ("fit", "fits")


def test_the_table_is_whole():
    names = {name.partition(":")[0] for name in CALLS}
    assert {name for name in gk.__all__ if takes_a_fit(getattr(gk, name))} <= names
    assert {name for name in dir(gk.Fit) if not name.startswith("_")} <= names
    assert {f"plot:{kind}" for kind in PLOTS if kind != "diagnostics"} <= set(CALLS)
    assert {word for kind in KINDS.values() for word in kind.refuses.split()} <= {*names, *CALLS}
    public = [getattr(gk, name) for name in gk.__all__]
    classes = {it for it in public if inspect.isclass(it) and issubclass(it, gk.Fit)}
    assert classes - {gk.Fit} <= {type(fit_of(kind)) for kind in KINDS}


@each_kind
def test_the_members_of_one_kind_work(kind):
    fit = fit_of(kind)
    for name in set(dir(fit)) - set(dir(gk.Fit)):
        if not name.startswith("_"):
            is_method = callable(getattr(type(fit), name))
            ask = getattr(fit, name) if is_method else lambda name=name: getattr(fit, name)
            is_lacking = name == "fixed_effects" and "|" not in KINDS[kind].formula
            expected = "refuses" if is_lacking or (kind, name) in REFUSED else "works"
            assert outcome(ask, *ARGUMENTS.get(name, ())) == expected, name


@each_kind
def test_only_fits_of_one_class_are_compared(kind):
    for other in KINDS:
        if type(fit_of(kind)) is not type(fit_of(other)):
            assert outcome(gk.anova, fit_of(kind), fit_of(other)) == "refuses"


@each_kind
def test_pickling(kind):
    fit = fit_of(kind)
    summary = str(fit.summary())
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == summary
    new = new_rows(fit)
    pd.testing.assert_frame_equal(pd.DataFrame(copy.predict(new)), pd.DataFrame(fit.predict(new)))
