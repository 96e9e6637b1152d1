"""Coverage of 95% intervals when x is missing at random: `python tests/simulations/imputation.py`.

The model is y = x + z + x z + noise on 300 rows, and x is missing more often where y is large.
An argument sets the number of data sets.
"""

import sys

import numpy as np
import pandas as pd

import glmkit as gk

FORMULA, TRUTH, ROWS = "y ~ x * z", np.array([0, 1, 1, 1]), 300


def simulate(rng):
    z = rng.normal(size=ROWS)
    x = 0.4 * z + rng.normal(size=ROWS)
    y = x + z + x * z + 1.5 * rng.normal(size=ROWS)
    is_missing = rng.random(ROWS) < np.where(y > 0.5, 0.55, 0.1)
    return pd.DataFrame({"y": y, "x": np.where(is_missing, np.nan, x), "z": z})


def pooled(data, seed, formula):
    frames = gk.impute(data, 5, formula=formula, seed=seed)
    return gk.pool([gk.lm(FORMULA, frame) for frame in frames])


def covered(seed):
    data = simulate(np.random.default_rng([seed, 1]))
    fits = {
        "Rows dropped": gk.lm(FORMULA, data),
        "Imputed without the formula": pooled(data, seed, None),
        "Imputed with the formula": pooled(data, seed, FORMULA),
    }
    tables = {name: fit.confint() for name, fit in fits.items()}
    return pd.DataFrame(
        {name: t["lower"].le(TRUTH) & t["upper"].ge(TRUTH) for name, t in tables.items()}
    ).T


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print((sum(covered(seed).astype(int) for seed in range(count)) / count).to_string())
