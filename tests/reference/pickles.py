"""Pickle fits with the first release, and record their answers.

Run it from this folder with a checkout of commit 514947d on PYTHONPATH, and with the oldest NumPy,
pandas and SciPy that glmkit supports: newer ones read their pickles, but not the other way round.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import glmkit as gk

FOLDER = Path(__file__).parents[1] / "saving" / "pickles"
rng = np.random.default_rng(0)
d = pd.DataFrame({"x": 2000 + rng.normal(size=24), "z": rng.uniform(1, 3, 24)}).round(3)
d = d.assign(g=pd.Categorical([*"cab"] * 8, [*"cab"]), k=np.arange(24) % 6, w=np.arange(24) % 3 + 1)
d["y"] = (d.x - 1995 + d.z + rng.normal(size=24)).round(2)
d.loc[5, "z"] = np.nan
d.index = [f"r{row}" for row in d.index]
knot, x = 2.0, np.column_stack([np.ones(24), d.w, d.k])


def squashed(values):
    return special.expit(values)


warnings.simplefilter("ignore")
FITS = {
    "lm": gk.lm(
        "y ~ scale(x) + pmax(z, knot) + g",
        d,
        weights=d.w[::-1],
        offset="np.log(z)",
        constraints="g[T.a] = g[T.b]",
    ),
    "dot": gk.lm("y ~ . - k - w", d, freq="w").with_vcov("HC1"),
    "clustered": gk.lm("y ~ x + z", d).with_vcov(cluster="k"),
    "clustered_by_array": gk.lm("y ~ x + z", d).with_vcov(cluster=d.k.to_numpy()),
    "stepped": gk.step(gk.lm("w ~ g + z + k", d.assign(w=d.w + d.k + d.y / 99))),
    "own_function": gk.lm("y ~ squashed(z) + special.erf(z)", d),
    "glm": gk.glm("y ~ x + g", d, gk.families.Tweedie(1.5), gk.families.Power(0.5)),
    "firth": gk.glm("I(y > 7) ~ z", d, "binomial", firth=True),
    "ridge": gk.ridge("y ~ x + z", d),
    "rlm": gk.rlm("y ~ x + z", d, gk.losses.Hampel(1, 2, 4)),
    "rq": gk.rq("y ~ x + z", d, tau=[0.3, 0.6]),
    "mle": gk.mle("y ~ z", d, stats.t(4)),
    "sums": gk.lm_from_crossproducts(
        x.T @ x, x.T @ d.y, d.y @ d.y, 24, names=["one", "w", "k"], constraints="w = k"
    ),
}
answers = {"rows": d[:3].to_dict("list")}
for name, fit in FITS.items():
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=4))
    found = {"coef": fit.coef, "se": fit.se, "predict": fit.predict(d[:3])}
    answers[name] = {key: np.ravel(values).tolist() for key, values in found.items()}
line = gk.lm("y ~ x", {"x": [-1, 0, 1], "y": [0, 0, 3]})
(FOLDER / "protocol_1.pickle").write_bytes(pickle.dumps(line, protocol=1))
Path(__file__).with_suffix(".json").write_text(json.dumps(answers) + "\n")
