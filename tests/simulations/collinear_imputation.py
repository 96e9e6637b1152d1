"""A nearly collinear slope: `python tests/simulations/collinear_imputation.py`.

The model is y = x - z + noise on 200 rows, and x is missing more often where z is large. An
argument sets the number of data sets.
"""

import sys

import numpy as np
import pandas as pd

import glmkit as gk

FORMULA, ROWS = "y ~ x + z", 200


def simulate(correlation, seed):
    rng, spread = np.random.default_rng([seed, 2]), np.sqrt(1 - correlation**2)
    z, own, noise = rng.normal(size=(3, ROWS))
    x = correlation * z + spread * own
    is_missing = rng.logistic(size=ROWS) < 1.5 * z - 1
    return pd.DataFrame({"y": x - z + spread * noise, "x": np.where(is_missing, np.nan, x), "z": z})


def slope(correlation, seed):
    frames = gk.impute(simulate(correlation, seed), 5, formula=FORMULA, seed=seed)
    row = gk.pool([gk.lm(FORMULA, frame) for frame in frames]).tidy().loc["x"]
    return row["estimate"], row["lower"] <= 1 <= row["upper"]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for correlation in 0.95, 0.99, 0.999:
        mean, coverage = np.mean([slope(correlation, seed) for seed in range(count)], axis=0)
        print(f"correlation {correlation}: mean slope {mean:.3f}, coverage {coverage:.1%}")
