"""Writes gp.json, with scikit-learn's answers. Run from the root: python tests/reference/gp.py"""

import json
from pathlib import Path

import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

air = pd.read_csv("datasets/airquality.csv").dropna(subset=["Ozone"])
NEW = pd.DataFrame({"Temp": [60.5, 80, 110], "Wind": [15, 9.7, 3]})
LENGTHS = [12.0, 5.0]
KERNELS = {
    "rbf": kernels.RBF(LENGTHS),
    "matern12": kernels.Matern(LENGTHS, nu=0.5),
    "matern32": kernels.Matern(LENGTHS, nu=1.5),
    "matern52": kernels.Matern(LENGTHS, nu=2.5),
    "periodic": kernels.ExpSineSquared(1.5, 70.0),
}

cases = {}
for name, shape in KERNELS.items():
    inputs = ["Temp"] if name == "periodic" else ["Temp", "Wind"]
    x, y, signal = air[inputs], air.Ozone, kernels.ConstantKernel(40.0**2) * shape
    fixed = GaussianProcessRegressor(signal, alpha=15.0**2, optimizer=None).fit(x, y)
    mean, se = fixed.predict(NEW[inputs], return_std=True)
    noisy = signal + kernels.WhiteKernel(15.0**2)
    best = GaussianProcessRegressor(noisy, n_restarts_optimizer=5, random_state=0).fit(x, y)
    cases[name] = {
        "loglik": fixed.log_marginal_likelihood_value_,
        "mean": mean.tolist(),
        "se": se.tolist(),
        "best": best.log_marginal_likelihood_value_,
    }
Path(__file__).with_suffix(".json").write_text(json.dumps(cases) + "\n")
