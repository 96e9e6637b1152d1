"""R's answers for the models of classes and of counts with many zeros, and the data behind them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import glmkit as gk

R = json.loads((Path(__file__).parent / "reference" / "responses.json").read_text())
HOUSING = gk.datasets.load("housing")
ARTICLES = gk.datasets.load("biochemists").assign(
    w=lambda d: 1 + d.index % 5 / 3, lab=lambda d: d.index % 40, grade=lambda d: d.art.clip(0, 3)
)
ROWS = [0, 299, 914]


def unrelated(n=150):
    """Classes `k` and underdispersed counts `c` that owe nothing to `x` or `g`."""
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=n), "k": rng.integers(1, 4, n), "c": rng.binomial(4, 0.3, n)}
    return pd.DataFrame({**columns, "g": np.resize(["a", "b", "c"], n)})
