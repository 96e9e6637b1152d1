"""A logistic fit on Parquet files that are larger than the workers' memory. Needs Linux.

`python cluster.py 1 2` runs other sizes, in millions of rows.
"""

import itertools
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import KilledWorker
from run import duration, show
from workloads import MILLION, Workload

import glmkit as gk

sys.path.append(str(Path(__file__).parent.parent))
from dask_cases import local_cluster

WORK = Workload("cluster", "", "binomial", 0, 12, (10,))
SIZES = (10, 50)  # Millions of rows.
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

    levels = WORK.frame(1)["f0"].cat.categories
    columns = frame.assign(f0=frame["f0"].cat.set_categories(levels))
    # One array for both, since Dask would join the partitions of a lone column.
    matrix = dd.get_dummies(columns, dtype=float)[[*WORK.numbers, *("f0_" + levels), "y"]]
    array = matrix.to_dask_array([ROWS_A_FILE] * frame.npartitions)
    return newton(array[:, :-1], array[:, -1])[: WORK.numeric], None


def timed(library, files, workers):
    """The fit's figures, its seconds, the bytes that the workers read, and their highest peak."""
    with local_cluster(workers, memory_limit=WORKER_LIMIT) as client:
        library(dd.read_parquet(files[:workers]))  # The workers' imports.
        before = client.run(usage)
        start = time.perf_counter()
        figures = library(dd.read_parquet(files))
        seconds = time.perf_counter() - start
        after = client.run(usage)
    if before.keys() != after.keys():
        raise MemoryError("a worker was restarted")
    read = sum(after[worker][1] - before[worker][1] for worker in after)
    return figures, seconds, read, max(peak for peak, _ in after.values())


def compare(files, workers):
    """A row of the table for each library. dask-glm is slow, so it runs on two workers only."""
    stored, answer = sum(path.stat().st_size for path in files), None
    data = f"{len(files) * ROWS_A_FILE / MILLION:g}M rows, {stored / 1e9:.1f} GB"
    for library in (glmkit, dask_glm) if workers > 1 else (glmkit,):
        row = [data, workers, library.__name__.replace("_", "-")]
        print("cluster:", *row, file=sys.stderr)
        try:
            figures, seconds, read, peak = timed(library, files, workers)
        except (ImportError, MemoryError, KilledWorker) as error:
            if library is glmkit:
                raise
            yield [*row, f"failed: {type(error).__name__}", "", ""]
            continue
        answer = answer or figures
        if not np.abs((figures[0] - answer[0]) / answer[1]).max() < 0.05:
            raise SystemExit("cluster: the answers differ")
        yield [*row, duration(seconds), f"{read / stored:.1f}", f"{peak / 1e6:.0f} MB"]


def main(sizes):
    counts, rows = [int(size * MILLION) // ROWS_A_FILE for size in sizes], []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{k:04}.parquet" for k in range(max(counts))]
        for seed, path in enumerate(paths):
            WORK.frame(ROWS_A_FILE, seed).to_parquet(path, use_dictionary=["f0", "y"])
        for count, workers in itertools.product(counts, (1, 2)):
            rows += compare(paths[:count], workers)
    show(rows, ["Data", "Workers", "Library", "Time", "Passes", "Peak a worker"])


if __name__ == "__main__":
    main([*map(float, sys.argv[1:])] or SIZES)
