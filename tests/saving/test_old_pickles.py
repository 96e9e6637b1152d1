"""Real pickles of commit 514947d, from reference/pickles.py, with that release's own answers."""

import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from contract_calls import reloaded
from scipy import special

import glmkit as gk

pytestmark = pytest.mark.filterwarnings("ignore:.*(clusters|rows):glmkit.GlmkitWarning")
FOLDER = Path(__file__).parent / "pickles"
ANSWERS = json.loads((FOLDER.parents[1] / "reference" / "pickles.json").read_text())
ROWS = pd.DataFrame(ANSWERS.pop("rows"))
OWN = {"squashed": special.expit, "special.erf": special.erf}


def opened(name, **options):
    return gk.load(FOLDER / f"{name}.pickle", allow_pickle=True, **options)


@pytest.mark.parametrize("name", ANSWERS)
def test_an_old_pickle_gives_its_old_answers_and_can_be_saved(name):
    knot = 99  # noqa: F841 (The pickle's own value must win.)
    fit = opened(name, functions={"squashed": special.expit})
    for one in (fit, reloaded(fit, functions=OWN)):
        found = {"coef": one.coef, "se": one.se, "predict": one.predict(ROWS)}
        for key, values in found.items():
            assert np.ravel(values) == pytest.approx(ANSWERS[name][key], rel=1e-6), key


def test_it_is_a_whole_fit_with_its_rows():
    fit = opened("lm")
    assert list(fit.residuals().index) == [f"r{row}" for row in range(24) if row != 5]
    assert fit.update(constraints=None).rank == fit.rank + 1


def test_clusters_that_the_pickle_lacks_test_as_those_that_it_has():
    pd.testing.assert_frame_equal(opened("clustered").tidy(), opened("clustered_by_array").tidy())


# Python 3.11 warns as it describes a test worker's __main__, where the function is looked for.
@pytest.mark.filterwarnings("ignore:BuiltinImporter.module_repr")
def test_a_lost_function_is_asked_for_and_a_changed_one_is_noticed():
    with pytest.raises(gk.GlmkitError, match=r"functions=\{'squashed'"):
        opened("own_function")
    with pytest.warns(gk.DataWarning, match="coefficients have changed"):
        opened("own_function", functions={"squashed": np.exp})


def test_a_pickle_is_not_run_unless_allowed(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (path := tmp_path / "fit.json").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(gk.GlmkitError, match="allow_pickle=True"):
        gk.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_pickle_of_an_early_protocol():
    assert opened("protocol_1").coef.tolist() == pytest.approx([1, 1.5])  # Least squares by hand.


def test_other_pickles(tmp_path):
    path, fit = tmp_path / "fit.pickle", opened("ridge")
    path.write_bytes(pickle.dumps(fit))
    assert gk.load(path, allow_pickle=True).coef.equals(fit.coef)
    path.write_bytes(pickle.dumps([fit]))
    with pytest.raises(gk.GlmkitError, match="pickle of a list"):
        gk.load(path, allow_pickle=True)
    joblib.dump(fit, path)
    with pytest.raises(gk.GlmkitError, match="joblib's format"):
        gk.load(path, allow_pickle=True)
    path.write_bytes((FOLDER / "lm.pickle").read_bytes()[:900])
    with pytest.raises(gk.GlmkitError, match="cut short"):
        gk.load(path, allow_pickle=True)
