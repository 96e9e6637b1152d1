"""bootstrap() of a logistic fit, beside a loop over statsmodels' array interface."""

import time

import numpy as np
import pandas as pd
import statsmodels.api as sm
from tabulate import tabulate

import glmkit as gk

FLOOR = 4  # The least ratio to the faster loop, on the small fit.


def simulate(size, width):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(size, width))).add_prefix("x")
    return data.assign(y=1.0 * (data.sum(axis=1) / width**0.5 > rng.logistic(size=size)))


def ours(data, replicates):
    """With the first fit and the BCa intervals."""
    return gk.bootstrap(gk.glm("y ~ .", data, "binomial"), replicates=replicates)["se"].to_numpy()


def loop(fit):
    def run(data, replicates):
        """On the same resamples, each started from the full fit."""
        x, y = sm.add_constant(data.drop(columns="y").to_numpy()), data["y"].to_numpy()
        rng, start = np.random.default_rng(0), fit(y, x, None)
        draws = (rng.integers(len(y), size=len(y)) for _ in range(replicates))
        return np.std([fit(y[rows], x[rows], start) for rows in draws], axis=0, ddof=1)

    return run


LIBRARIES = {
    "glmkit": ours,
    "statsmodels Logit": loop(lambda y, x, start: sm.Logit(y, x).fit(start, disp=0).params),
    "statsmodels GLM": loop(
        lambda y, x, start: sm.GLM(y, x, sm.families.Binomial()).fit(start).params
    ),
}


def compare(size, width, replicates):
    data, rows, results = simulate(size, width), [], []
    for library, run in LIBRARIES.items():
        run(simulate(100, 2), 5)  # Imports are done before the clock starts.
        wall, cpu = time.perf_counter(), time.process_time()
        results.append(run(data, replicates))
        rows.append([library, time.perf_counter() - wall, time.process_time() - cpu])
        np.testing.assert_allclose(results[-1], results[0], rtol=1e-5)
    rows = [[*row, row[1] / rows[0][1], row[2] / rows[0][2]] for row in rows]
    title = f"{replicates:,} replicates, {size:,} rows, {width + 1} columns"
    headers = [title, "Seconds", "CPU seconds", "Ratio", "CPU ratio"]
    print(tabulate(rows, headers, "github", floatfmt=".3g"), end="\n\n", flush=True)
    return min(row[3] for row in rows[1:])


ratio = compare(480, 4, 2000)
compare(100_000, 20, 20)
if ratio < FLOOR:
    raise SystemExit(
        f"The bootstrap is {ratio:.2g} times as fast as the loop, and must be {FLOOR}."
    )
