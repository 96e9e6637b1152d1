"""Every kind of fit: saved and loaded now, and loaded from its committed example."""

import contextlib
import json
import pickle

import pandas as pd
import pytest
from contract_calls import CALLS, DATA, new_rows, outcome, reloaded
from saving_cases import CASES, EXAMPLES, answers, case

import glmkit as gk
from glmkit.formula.functions.operators import OPERATORS
from glmkit.saving.document import FORMS

pytestmark = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
each_case = pytest.mark.parametrize("name", CASES)
SINGLE = [name for name in CASES if name != "several_taus"]

# A loaded fit gives exactly what the original does, or refuses where that does.
SAME = """
    formula coef se vcov nobs rank df_resid deviance loglik aic bic summary summary:ratios tidy
    glance compare confint:wald estimate linear_hypothesis:F linear_hypothesis:wald predict:new
    predict:confidence predict:prediction
"""
# The members of one kind that a loaded fit may refuse. It must have all others.
NEED_ROWS = {"robust_weights", "weights", "path", "qr", "working_weights", "working_response"}
ARGUMENTS = {
    "mse": ([2, 0, 0, 0], 1),
    "bias": ([2, 0, 0, 0],),
    "probability": ("z > 0",),
    "predict_parts": (DATA[:3],),
    "predict_counts": (DATA[:3],),
}


def result(ask, *arguments):
    """An answer to its last digit, in a form that compares."""
    try:
        found = ask(*arguments)
    except gk.GlmkitError as error:
        return "refuses", str(error)
    if isinstance(found, dict):
        return {key: result(lambda it: it, item) for key, item in found.items()}
    if isinstance(found, pd.Series | pd.DataFrame):
        printed = getattr(found, "title", None), getattr(found, "notes", None)
        return printed, list(map(list, found.axes)), repr(found.to_numpy().tolist())
    return str(found)


@pytest.mark.parametrize("name", SINGLE)
def test_a_loaded_fit_answers_as_the_original_or_refuses(name):
    fit = case(name)
    loaded = reloaded(fit)
    assert type(loaded) is type(fit)
    assert repr(loaded) == repr(fit)
    for call, ask in CALLS.items():
        if call in SAME.split():
            assert result(ask, loaded) == result(ask, fit), call
        elif not call.startswith("plot:"):
            with contextlib.suppress(gk.GlmkitError):  # Any other error fails the test.
                ask(loaded)
    for member in set(dir(fit)) - set(dir(gk.Fit)):

        def use(fit, member=member):
            found = getattr(fit, member)
            return found(*ARGUMENTS.get(member, ())) if callable(found) else found

        if not member.startswith("_") and result(use, loaded) != result(use, fit):
            assert member in NEED_ROWS
            assert "loaded from a file" in result(use, loaded)[1]


@pytest.mark.parametrize("name", ["binomial", "lasso", "bayes"])
def test_plots_are_drawn_or_refused(name):
    loaded = reloaded(case(name))
    found = {call: outcome(ask, loaded) for call, ask in CALLS.items() if call.startswith("plot:")}
    assert found["plot:residuals"] == "refuses"
    assert found["plot:cv" if name == "lasso" else "plot:coefficients"] == "works"


@each_case
def test_a_loaded_fit_pickles_and_saves_as_the_same_file(name, tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    case(name).save(first)
    pickle.loads(pickle.dumps(gk.load(first))).save(second)
    assert second.read_text() == first.read_text()
    json.loads(first.read_text(), parse_constant=pytest.fail)  # Strict JSON has no NaN.


def test_several_quantiles():
    fits = case("several_taus")
    loaded = reloaded(fits)
    assert str(loaded.summary()) == str(fits.summary())
    assert answers(loaded, new_rows(fits)) == answers(fits, new_rows(fits))


def test_tests_that_refit_are_refused_but_for_least_squares():
    assert str(reloaded(case("lm")).anova(2)) == str(case("lm").anova(2))
    fit = case("binomial")
    loaded = reloaded(fit)
    assert list(loaded.anova(2).p_value) == list(fit.anova(2, "wald").p_value)
    assert "tests are Wald's" in str(loaded.anova(2))
    with pytest.raises(gk.FitError, match="a saved fit has no rows"):
        loaded.anova(2, "lr")
    # Type 3 needs a refit in another coding, even for an interaction in the second part.
    with pytest.raises(gk.FitError, match="loaded from a file"):
        reloaded(gk.hurdle("visits ~ z | z * g", DATA)).anova(3)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.json")), ids=lambda path: path.stem)
def test_a_file_of_format_1_gives_what_its_fit_gave(path):
    known = json.loads(EXAMPLES.with_suffix(".json").read_text())
    fit = gk.load(path)
    assert "Rows" in str(fit.summary())
    for name, values in answers(fit, pd.DataFrame(known["rows"])).items():
        if (expected := known[path.stem][name]) is not None:
            assert values == pytest.approx(expected, rel=1e-8, abs=1e-12, nan_ok=True), name


def test_every_kind_and_form_has_an_example_and_is_documented():
    files = {path.stem: json.loads(path.read_text()) for path in EXAMPLES.glob("*.json")}
    assert set(CASES) <= set(files), "Run python tests/saving_cases.py"
    parts = [part for file in files.values() for part in (file, *file["parts"].values())]
    gk.load(EXAMPLES / "lm.json")  # That registers every form.
    assert {part["type"] for part in parts} == {form.name for form in FORMS.values()}
    page = (EXAMPLES.parents[2] / "docs" / "file-format.md").read_text()
    names = {name for part in parts for name in words_of(part)}
    assert {name for name in names if f"`{name}`" not in page} == set()
    steps = "".join(map(json.dumps, files.values()))
    assert [it for it in OPERATORS if f'"operator": "{it}"' not in steps] == []


def words_of(item, are_labels=False):
    """The names of all fields and types, but not those that come from the data or the family."""
    if isinstance(item, list):
        for inner in item:
            yield from words_of(inner)
    elif isinstance(item, dict):
        yield from () if are_labels else [*item, item.get("type", "type")]
        for key, inner in item.items():
            labelled = key in ("parts", "columns", "attributes", "loss", "keywords")
            yield from words_of(inner, labelled)
