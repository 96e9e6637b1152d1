"""R's answers for ridge, rlm, rq and mle, and the data that they were computed from."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import glmkit as gk

R = json.loads((Path(__file__).parent / "reference" / "estimators.json").read_text())


def load(name):
    data = gk.datasets.load(name)
    return data.assign(w=1 + np.arange(len(data)) % 5 / 3)


def simulate(n=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(50, 1, n), "z": rng.normal(size=n)})
    return data.assign(
        g=np.resize(["a", "b", "c"], n),
        w=rng.uniform(0.5, 2, n),
        f=rng.integers(1, 4, n),
        y=3 + 2 * data.x + rng.standard_t(5, n),
    )
