"""Effective draws a second of `bayes` and rstanarm: a logistic model of 1,000 rows and 10 terms.

Both run four chains on one core with their default priors, and are timed in CPU seconds, warm-up
included. The effective size is that of the worst coefficient. It needs R's rstanarm and jsonlite.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import glmkit as gk
from glmkit.models.bayes.mixing import mixing_of


def ours(frame):
    times = []
    for _ in range(5):
        start = time.process_time()
        draws = gk.bayes("y ~ .", frame, "binomial").draws
        times.append(time.process_time() - start)
    return np.median(times), draws.to_numpy().T.reshape(draws.shape[1], 4, -1)


def rstanarm(frame):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "frame.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path]
        result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        print(f"rstanarm is left out: {result.stderr[-300:]}")
        return None
    found = json.loads(result.stdout.strip().splitlines()[-1])
    return found["seconds"], np.array(found["draws"])


def main():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 10))
    frame = pd.DataFrame(x).add_prefix("x")
    frame["y"] = 1 * (rng.logistic(size=1000) < x @ np.linspace(-0.8, 0.8, 10) - 0.5)
    with threadpool_limits(1):
        results = {"glmkit": ours(frame), "rstanarm": rstanarm(frame)}
    rows, own = [], results["glmkit"][1]
    for library, (seconds, draws) in ((k, v) for k, v in results.items() if v):
        gap = np.abs((draws - own).mean(axis=(1, 2)) / own.std(axis=(1, 2))).max()
        if gap > 0.15:
            raise SystemExit(f"The posterior means differ by {gap:.2g} SDs.")
        ess = mixing_of(draws).ess.min()
        rate = ess / seconds
        rows.append([library, seconds, ess, rate, (rows[0][3] if rows else rate) / rate, gap])
    headers = ["Library", "CPU seconds", "Effective draws", "A second", "Ratio", "Gap in SDs"]
    print(tabulate(rows, headers, "github", floatfmt=["", ".3f", ",.0f", ",.0f", ".3g", ".2f"]))


if __name__ == "__main__":
    main()
