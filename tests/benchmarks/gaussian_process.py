"""gp() beside scikit-learn on 2,000 rows. Each estimates the same hyperparameters."""

import time

import numpy as np
import pandas as pd
from scipy import optimize  # noqa: F401  Loaded before the clock starts.
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from tabulate import tabulate

import glmkit as gk

rng = np.random.default_rng(0)
x = pd.DataFrame(rng.uniform(size=(2000, 2)), columns=["a", "b"])
y = np.sin(6 * x.a) + np.cos(4 * x.a * x.b) + rng.normal(0, 0.2, len(x))


def ours():
    return gk.gp("y ~ a + b", x.assign(y=y), trend="0").loglik


def theirs():
    """From its default single start."""
    kernel = kernels.ConstantKernel() * kernels.Matern([1, 1], nu=2.5) + kernels.WhiteKernel()
    return GaussianProcessRegressor(kernel).fit(x, y).log_marginal_likelihood_value_


rows = []
for library, fit in {"glmkit": ours, "scikit-learn": theirs}.items():
    wall, cpu = time.perf_counter(), time.process_time()
    loglik = fit()
    rows.append([library, time.perf_counter() - wall, time.process_time() - cpu, loglik])
rows = [[*row, row[1] / rows[0][1], row[2] / rows[0][2]] for row in rows]
headers = ["Library", "Seconds", "CPU seconds", "Log-likelihood", "Ratio", "CPU ratio"]
print(
    tabulate(rows, headers, "github", floatfmt=["", ".2f", ".2f", ".4f", ".2g", ".2g"]), end="\n\n"
)
