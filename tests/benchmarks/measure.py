"""Time one library on one workload, in this process: `measure.py LIBRARY WORKLOAD`.

Prints a line of JSON. Memory is read from /proc, so only on Linux.
"""

import ctypes
import gc
import json
import statistics
import sys
import time
from pathlib import Path

import libraries
import numpy as np
from workloads import BY_NAME

SELF = Path("/proc/self")


def megabytes(field):
    lines = (SELF / "status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def peak_above_now(call):
    """The call's result, and how far it raised the process's resident memory."""
    if not SELF.exists():
        return call(), None
    gc.collect()
    # Hand freed memory back first, or the call could reuse it unseen.
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
    (SELF / "clear_refs").write_text("5")
    before = megabytes("VmRSS")
    return call(), megabytes("VmHWM") - before


def seconds(call, calls=1):
    """The median of 7 timings, or of 3 if they are slow."""
    times = []
    while len(times) < 3 or (len(times) < 7 and sum(times) < 6):
        start = time.perf_counter()
        for _ in range(calls):
            call()
        times.append((time.perf_counter() - start) / calls)
    return statistics.median(times)


def passes(work, frame):
    """One of glmkit's passes over the rows, and one BLAS X'X on the matrix already written out."""
    import glmkit as gk
    from glmkit.models.glm.likelihood import GlmObjective
    from glmkit.solvers.least_squares import least_squares

    fit = gk.glm(work.formula, frame, work.family)
    design = fit._fitted.design
    if work.family == "gaussian":
        ours = seconds(lambda: least_squares(design))
    else:
        ours = seconds(
            lambda: GlmObjective(design, fit._fitted.predictor.model).evaluate(
                fit._fitted.estimate.working
            )
        )
    # The Poisson model's matrix is too large, so a tenth of its rows is timed.
    share = 10 if design.width > 100 else 1
    matrix = design.on(design.rows.thinned(work.rows // share)).whole("")[0]
    bare = min(seconds(lambda m=m: m.T @ m) for m in (matrix.copy("C"), matrix.copy("F")))
    count = 1 if work.family == "gaussian" else fit.n_iter  # Not those for the score alone.
    return {"pass": ours, "bare": share * bare, "passes": count}


def main(library, name):
    work = BY_NAME[name]
    frame = work.frame()
    if library == "passes":
        return passes(work, frame)
    prepare = getattr(libraries, library)
    prepare(work, work.frame(min(work.rows, 30_000), seed=1))()  # Imports and compilation.
    call = prepare(work, frame)
    figures, memory = peak_above_now(call)
    figures = np.asarray(figures, dtype=float).tolist()
    return {"seconds": seconds(call, work.calls), "megabytes": memory, "figures": figures}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
