"""Absorbed effects beside pyfixest, from a frame to errors clustered by worker.

Each fit runs in its own process: `panels.py LIBRARY PANEL FAMILY ROWS` prints a line of JSON.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from measure import peak_above_now

RIGHT = "x0 + x1 + x2 + x3 + x4 | worker + firm + year"
# The quickest of pyfixest's demeaners on each. Alternating projections fail on the hard one.
DEMEANERS = {"easy": "MapDemeaner", "hard": "LsmrDemeaner"}


def panel(kind, n, seed=0):
    """Workers over ten years in firms. In the hard panel few move, and only to nearby firms."""
    rng = np.random.default_rng(seed)
    workers, firms = n // 10, n // 200
    worker, year = np.repeat(np.arange(workers), 10), np.tile(np.arange(10), workers)
    if kind == "hard":
        home = rng.integers(firms, size=workers)
        moves = (rng.random((workers, 10)) < 0.1) * rng.integers(-3, 4, (workers, 10))
        firm = ((home[:, None] + moves.cumsum(1)) % firms).ravel()
    else:
        firm = rng.integers(firms, size=n)
    both = rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm]
    frame = pd.DataFrame({f"x{j}": rng.normal(size=n) + 0.3 * both for j in range(5)})
    y = frame.x0 + both + rng.normal(size=n)
    count = rng.poisson(np.exp(1 + 0.1 * frame.x0 + 0.3 * both))
    return frame.assign(y=y, c=count, worker=worker, firm=firm, year=year)


def glmkit(kind, family, frame):
    import glmkit as gk

    fit = gk.lm(f"y ~ {RIGHT}", frame) if family == "lm" else gk.glm(f"c ~ {RIGHT}", frame, family)
    fit = fit.with_vcov("HC1", cluster="worker")
    return fit.coef, fit.se


def pyfixest(kind, family, frame):
    import pyfixest as pf

    model, response = (pf.feols, "y") if family == "lm" else (pf.fepois, "c")
    options = {"copy_data": False, "store_data": False, "lean": True, "vcov": {"CRV1": "worker"}}
    fit = model(f"{response} ~ {RIGHT}", frame, demeaner=getattr(pf, DEMEANERS[kind])(), **options)
    return fit.coef(), fit.se()


def measure(library, kind, family, rows):
    fit, frame, times = globals()[library], panel(kind, int(rows)), []
    fit(kind, family, panel(kind, 20_000, seed=1))  # Imports and compilation.

    def timed():
        wall, cpu = time.perf_counter(), time.process_time()
        figures = fit(kind, family, frame)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
        return np.asarray(figures).tolist()

    figures, memory = peak_above_now(timed)
    while len(times) < 5 and np.sum(times, axis=0)[0] < 3:
        timed()
    wall, cpu = np.median(times, axis=0)
    return {"seconds": wall, "cpu": cpu, "megabytes": memory, "figures": figures}


def report(child, duration, show):
    """The benchmark's part: both panels at a million rows, and then glmkit at ten million."""
    rows = []
    for family in ("lm", "poisson"):
        for kind in DEMEANERS:
            ours, theirs = (
                child(sys.executable, __file__, library, kind, family, 10**6)
                for library in ("glmkit", "pyfixest")
            )
            (coef, se), other = np.array(ours["figures"]), np.array(theirs["figures"])
            gap = np.abs((other - [coef, se]) / se).max()
            if not gap < 0.05:
                raise SystemExit(f"{family} on the {kind} panel: the answers differ by {gap:.2g}")
            ratios = [f"{theirs[key] / ours[key]:.3g}" for key in ("seconds", "cpu")]
            times = [duration(result["seconds"]) for result in (ours, theirs)]
            memory = [f"{result['megabytes'] or 0:,.0f} MB" for result in (ours, theirs)]
            rows.append([f"{family}, {kind}", *times, *ratios, *memory, f"{gap:.0e}"])
    headers = ["Panel", "glmkit", "pyfixest", "Ratio", "CPU ratio", "Memory", "pyfixest's", "Gap"]
    show(rows, headers)
    rows = []
    for kind in DEMEANERS:
        result = child(sys.executable, __file__, "glmkit", kind, "lm", 10**7)
        memory = f"{result['megabytes'] or 0:,.0f} MB"
        rows.append([f"lm, {kind}", duration(result["seconds"]), memory])
    show(rows, ["Ten million rows", "glmkit", "Memory"])


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
