"""The benchmark: `nox -s bench -- [PART or WORKLOAD ...]`. Prints Markdown tables.

The parts are the keys of `PARTS`, such as main, more and scaling; all of them by default. Each
library runs in its own process, one at a time. The main part also draws the manual's chart.
"""

import compileall
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import panels
from tabulate import tabulate
from workloads import BY_NAME, MAIN, MORE, SCALING

HERE = Path(__file__).parent
CHART = HERE.parent.parent / "docs" / "img" / "benchmark.png"
TUNED_BLAS = ("openblas", "mkl", "blis", "atlas", "flexiblas", "accelerate", "veclib")


def child(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if result.returncode:
        raise SystemExit(f"{command} failed:\n{result.stderr[-2000:]}")
    return json.loads(result.stdout.strip().splitlines()[-1])


def measure(library, work):
    print(f"{work.name}: {library}", file=sys.stderr)
    if library != "R":
        return child(sys.executable, HERE / "measure.py", library, work.name)
    with tempfile.TemporaryDirectory() as folder:
        # A file of doubles for each column, as R takes minutes to read this much CSV.
        for name, column in work.frame().items():
            values = column.cat.codes if name in work.groups else column
            values.to_numpy(float).tofile(Path(folder) / name)
        model = work.formula, work.family, work.numeric, work.calls
        return child("Rscript", HERE / "measure.R", folder, *model)


def disagreement(work, ours, theirs):
    """How far a peer's figures are from ours. Too far stops the benchmark."""
    ours, theirs = np.array(ours["figures"]), np.array(theirs["figures"])
    if work.task != "fit":
        gap = np.abs(theirs / ours - 1).max()
    else:
        gap = np.abs((theirs[0] - ours[0]) / ours[1]).max()
        # Each library estimates the density behind a quantile's error in its own way.
        if work.family != "median":
            gap = max(gap, np.abs(theirs[1] / ours[1] - 1).max())
    if not gap < 0.05:
        raise SystemExit(f"{work.name}: the answers differ by {gap:.2g}")
    return gap


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def show(rows, headers):
    print(tabulate(rows, headers, "github", disable_numparse=True), end="\n\n", flush=True)


def blas_note(path):
    note = f"R's BLAS: {path or 'unknown'}"
    if any(name in path.lower() for name in TUNED_BLAS):
        return note
    return f"{note}. It seems untuned, which is unfair to R. On Debian, add libopenblas0-pthread."


def compare(workloads):
    rows, timings, blas = [], {}, None
    for work in workloads:
        peers = [peer for peer in work.peers if peer != "R" or shutil.which("Rscript")]
        results = {library: measure(library, work) for library in ["glmkit", *peers]}
        ours, blas = results["glmkit"], results.get("R", {}).get("blas", blas)
        timings[work.title] = {library: result["seconds"] for library, result in results.items()}
        for library, result in sorted(results.items(), key=lambda item: item[1]["seconds"]):
            is_first = not rows or rows[-1][-1] is not work
            is_peer, memory = library != "glmkit", result["megabytes"]
            rows.append(
                [
                    work.title * is_first,
                    library,
                    duration(result["seconds"]),
                    f"{result['seconds'] / ours['seconds']:.3g}" * is_peer,
                    "" if memory is None else f"{memory:,.0f} MB",
                    f"{disagreement(work, ours, result):.0e}" * is_peer,
                    work,
                ]
            )
    show([row[:-1] for row in rows], ["Workload", "Library", "Time", "Ratio", "Memory", "Gap"])
    if blas is not None:
        print(blas_note(blas), end="\n\n", flush=True)
    return timings


def passes():
    rows = []
    for work in MAIN[:3]:
        result = measure("passes", work)
        times = [duration(result[key]) for key in ("pass", "bare")]
        rows.append(
            [work.title, result["passes"], *times, f"{result['pass'] / result['bare']:.2g}"]
        )
    show(rows, ["Workload", "Exact passes", "One pass", "Bare X'X", "Ratio"])


def imports():
    def once(module):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        return time.perf_counter() - start

    # glmkit loads a name on its first use, so that is timed too.
    ours = ["pandas, glmkit", "glmkit; glmkit.lm; glmkit.glm"]
    modules = ["pandas", *ours, "rustystats", "statsmodels.formula.api", "glum", "pyfixest"]
    compileall.compile_dir(HERE.parent.parent / "glmkit", quiet=1)  # As pip does on installing.
    times = np.median([[*map(once, modules)] for _ in range(7)], axis=0)
    show(zip(modules, map(duration, times), strict=True), ["Import", "Time"])


def draw(timings):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 7), layout="constrained")
    heights = [len(times) for times in timings.values()]
    panels = figure.subplots(len(timings), height_ratios=heights)
    for ax, (title, times) in zip(panels, timings.items(), strict=True):
        names = sorted(times, key=times.get, reverse=True)
        colours = ["#0072B2" if name == "glmkit" else "#BBBBBB" for name in names]
        bars = ax.barh(names, [times[name] for name in names], color=colours)
        ax.bar_label(bars, [duration(times[name]) for name in names], padding=3)
        ax.set(xticks=[], xlim=(0, 1.15 * max(times.values())))
        ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("From a data frame to standard errors (shorter is better)")
    figure.savefig(CHART, dpi=100)


def cluster():
    subprocess.run([sys.executable, HERE / "cluster.py"], check=True)


def responses():
    subprocess.run([sys.executable, HERE / "responses.py"], check=True)


PARTS = {
    "main": lambda: draw(compare(MAIN)),
    "more": lambda: compare(MORE),
    "scaling": lambda: compare(SCALING),
    "passes": passes,
    "after": lambda: subprocess.run([sys.executable, HERE / "after.py"], check=True),
    "imports": imports,
    "bayes": lambda: subprocess.run([sys.executable, HERE / "posterior.py"], check=True),
    "cluster": cluster,
    "panels": lambda: panels.report(child, duration, show),
    "responses": responses,
    "gp": lambda: subprocess.run([sys.executable, HERE / "gaussian_process.py"], check=True),
    "lasso": lambda: subprocess.run([sys.executable, HERE / "lasso.py"], check=True),
    "bootstrap": lambda: subprocess.run([sys.executable, HERE / "resampling.py"], check=True),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        if part in PARTS:
            PARTS[part]()
        else:
            compare([BY_NAME[part]])
