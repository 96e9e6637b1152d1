"""A ten-fold logistic lasso beside glum's and R's cv.glmnet, on 50,000 rows and 34 columns.

Run it as the `lasso` part of run.py, or alone with the names of the peers wanted. All three get
the same folds and their own default path.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from tabulate import tabulate

import glmkit as gk

ROWS, NUMERIC, LEVELS, FOLDS = 50_000, 20, (5, 11), 10
GLMNET = """
suppressMessages(library(glmnet))
d <- matrix(readBin(commandArgs(TRUE)[1], "double", 1e7), as.integer(commandArgs(TRUE)[2]))
x <- d[, -(1:2)]
took <- system.time(fit <- cv.glmnet(x, d[, 1], family = "binomial", foldid = d[, 2] + 1))
cat(sprintf("[%g, %g, %.12g]", took[3], took[1] + took[2], fit$lambda.min))
"""


def simulate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, NUMERIC)) + 0.5 * rng.normal(size=(ROWS, 1))
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(NUMERIC)])
    eta = x[:, : NUMERIC // 2] @ rng.normal(0, 0.4, NUMERIC // 2) - 0.5
    for name, count in zip("gh", LEVELS, strict=True):
        codes = rng.integers(count, size=ROWS)
        data[name] = pd.Categorical(codes)
        eta += rng.normal(0, 0.3, count)[codes]
    return data.assign(y=1.0 * (rng.random(ROWS) < special.expit(eta))), np.arange(ROWS) % FOLDS


def timed(work):
    """The seconds on the clock, the CPU seconds and the result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return time.perf_counter() - wall, time.process_time() - cpu, result


def with_glum(x, y, folds):
    from glum import GeneralizedLinearRegressorCV

    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(FOLDS)]
    model = GeneralizedLinearRegressorCV(
        family="binomial", l1_ratio=1, cv=splits, scale_predictors=True
    )
    return timed(lambda: model.fit(x, y).alpha_)


def with_glmnet(x, y, folds):
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([y, folds, x.T]).tofile(path := Path(folder) / "columns")
        (script := Path(folder) / "fit.R").write_text(GLMNET)
        command = ["Rscript", script, path, str(ROWS)]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def compare(peers):
    data, folds = simulate()

    def ours():
        return gk.lasso("y ~ .", data, "binomial", folds=folds)

    tracemalloc.start()
    ours()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    wall, cpu, fit = timed(ours)
    x, y = fit.model_matrix().to_numpy()[:, 1:].copy(), data["y"].to_numpy()
    found = {"glmkit": (wall, cpu, fit.penalty)}
    found |= {name: PEERS[name](x, y, folds) for name in peers}
    # The grids differ, so the check is that each peer's penalty is as good by our measure.
    errors = fit.path([penalty for *_, penalty in found.values()])["cv_deviance"].to_numpy()
    if not (gap := np.ptp(errors) / errors[0]) < 1e-4:
        raise SystemExit(f"The chosen penalties differ by {gap:.2g} of the held-out deviance")
    return [
        {
            "Library": name,
            "Time": f"{seconds:.2f} s",
            "Ratio": f"{seconds / wall:.3g}",
            "CPU ratio": f"{cpu_seconds / cpu:.3g}",
            "Penalty": f"{penalty:.3g}",
            "Memory": f"{megabytes:.0f} MB" if name == "glmkit" else "",
        }
        for name, (seconds, cpu_seconds, penalty) in found.items()
    ]


PEERS = {"glum": with_glum, "cv.glmnet": with_glmnet}

if __name__ == "__main__":
    rows = compare(sys.argv[1:] or (list(PEERS) if shutil.which("Rscript") else ["glum"]))
    print(tabulate(rows, "keys", "github", disable_numparse=True), end="\n\n")
