"""A logistic fit on Parquet files that are larger than the workers' memory. Needs Linux."""

import itertools
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from run import duration, show
from workloads import MILLION, Workload

import glmkit as gk

WORK = Workload("cluster", "", "binomial", 0, 12, (10,))
SIZES = (10 * MILLION, 50 * MILLION)
ROWS_A_FILE = 250_000
WORKER_LIMIT = "750MB"


def usage():
    """A worker's peak resident bytes, and how many bytes it has read."""
    lines = Path("/proc/self/status").read_text() + Path("/proc/self/io").read_text()
    fields = dict(line.split()[:2] for line in lines.splitlines() if len(line.split()) > 1)
    return 1024 * int(fields["VmHWM:"]), int(fields["rchar:"])


def glmkit(frame):
    fit = gk.glm(WORK.formula, frame, "binomial")
    return fit.coef[WORK.numbers].to_numpy(), fit.se[WORK.numbers].to_numpy()


def dask_glm(frame):
    """Its Newton solver, on dummies made for it. It gives no standard errors."""
    from dask_glm.algorithms import newton

    columns = frame.assign(f0=frame["f0"].cat.set_categories(WORK.frame(1)["f0"].cat.categories))
    matrix = dd.get_dummies(columns.drop(columns="y"), dtype=float)
    lengths = [ROWS_A_FILE] * frame.npartitions
    coef = newton(matrix.to_dask_array(lengths), frame["y"].to_dask_array(lengths))
    return coef[: WORK.numeric], None


def timed(library, files, workers):
    options = {"threads_per_worker": 1, "memory_limit": WORKER_LIMIT, "silence_logs": 40}
    with (
        LocalCluster(n_workers=workers, host="127.0.0.1", dashboard_address=None, **options) as hub,
        Client(hub) as client,
    ):
        library(dd.read_parquet(files[:2]))  # The workers' imports.
        before = np.array(list(client.run(usage).values()))
        start = time.perf_counter()
        figures = library(dd.read_parquet(files))
        seconds = time.perf_counter() - start
        after = np.array(list(client.run(usage).values()))
    return figures, seconds, (after - before)[:, 1].sum(), after[:, 0].max()


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{k:03}.parquet" for k in range(max(SIZES) // ROWS_A_FILE)]
        for seed, path in enumerate(paths):
            WORK.frame(ROWS_A_FILE, seed).to_parquet(path, use_dictionary=["f0", "y"])
        for size, workers in itertools.product(SIZES, (1, 2)):
            files = paths[: size // ROWS_A_FILE]
            stored, answer = sum(path.stat().st_size for path in files), None
            for library in (glmkit, dask_glm)[:workers]:
                print(f"cluster: {size:,} rows, {workers}, {library.__name__}", file=sys.stderr)
                figures, seconds, read, peak = timed(library, files, workers)
                answer = answer or figures
                if not np.abs((figures[0] - answer[0]) / answer[1]).max() < 0.05:
                    raise SystemExit("cluster: the answers differ")
                data = f"{size // MILLION}M rows, {stored / 1e9:.1f} GB"
                cost = [duration(seconds), f"{read / stored:.1f}", f"{peak / 1e6:.0f} MB"]
                rows.append([data, workers, library.__name__.replace("_", "-"), *cost])
    show(rows, ["Data", "Workers", "Library", "Time", "Passes", "Peak a worker"])


if __name__ == "__main__":
    main()
