"""Large fits on several threads: same answers, settings restored, interruptible, with progress."""

import io
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import glmkit as gk
from glmkit import progress
from glmkit.design import threads


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    n = 200_000
    data = pd.DataFrame({"x": rng.normal(size=n), "g": pd.Categorical(rng.integers(30, size=n))})
    return data.assign(y=rng.poisson(np.exp(0.3 * data.x)))


class Watched(gk.families.Log):
    """A log link that calls `act` in whichever thread uses it."""

    def __init__(self, act):
        object.__setattr__(self, "act", act)

    def inverse(self, eta):
        self.act()
        return np.exp(eta)


def blas_threads():
    # By file, because threadpoolctl lists the libraries in no fixed order.
    found = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return {library["filepath"]: library["num_threads"] for library in found}


def estimates(frame, link="log"):
    return gk.glm("y ~ x + g", frame, "poisson", link).tidy().to_numpy()


def test_concurrent_fits_agree_and_restore_the_thread_settings(frame):
    before, alone = blas_threads(), estimates(frame)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(estimates, [frame] * 4):
            assert_array_equal(result, alone)
    assert blas_threads() == before


def test_a_limit_of_one_thread_is_respected_and_changes_nothing(frame):
    seen = set()
    link = Watched(lambda: seen.add(threading.current_thread()))
    with threadpool_limits(1):
        limited = estimates(frame, link)
        assert set(blas_threads().values()) == {1}
    assert seen == {threading.current_thread()}
    assert_array_equal(limited, estimates(frame, link))


@pytest.mark.parametrize("count", [1, 3])
def test_the_option_sets_the_number_of_threads(frame, monkeypatch, count):
    monkeypatch.setattr(gk.options, "threads", count)
    together = threading.Barrier(count, timeout=30)
    seen = threads.in_parallel(lambda _: (together.wait(), threading.get_ident())[1], range(6))
    assert len(set(seen)) == count
    with pytest.raises(gk.GlmkitError, match="threads must be a whole number"):
        gk.options.threads = 0


def test_limits_come_back_though_the_first_fit_to_start_ends_first():
    with threadpool_limits(2), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        before = blas_threads()
        turns = [(pool, threads.single_blas_thread()) for pool in (first, second)]
        for pool, hold in turns:
            pool.submit(hold.__enter__).result()
            assert set(pool.submit(blas_threads).result().values()) <= {1}
        for pool, hold in turns:
            pool.submit(hold.__exit__, None, None, None).result()
        assert blas_threads() == before
        with threadpool_limits(1):
            assert set(blas_threads().values()) <= {1}


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000\n"}, 1.5),
        ({"cpu.max": "max 100000\n"}, np.inf),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, np.inf),
    ],
)
def test_a_container_s_quota_limits_the_cores(tmp_path, monkeypatch, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads._cores() == min(64, np.ceil(cores))


def test_a_fit_in_a_thread_that_outlives_the_main_one():
    script = """
import threading, numpy as np, glmkit as gk
gk.options.threads = 2
def late():
    threading.main_thread().join()
    x = np.arange(300_000.0)
    print(gk.lm("y ~ x", {"x": x, "y": 2 * x + x % 2}).coef.round(6)["x"])
threading.Thread(target=late).start()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "2.0\n", result.stderr


def test_nothing_touches_the_process_s_warning_filters():
    for path in Path(gk.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not any(name in text for name in ("catch_warnings", "simplefilter")), path


def test_a_stand_in_for_stderr_needs_only_write_and_flush(frame, monkeypatch):
    monkeypatch.setattr(sys, "stderr", type("Logger", (), {"write": len, "flush": tuple})())
    assert gk.lm("y ~ x", frame[:50]).nobs == 50


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_stops_a_fit_and_restores_the_settings():
    script = """
import os, signal, threading
import numpy as np, glmkit as gk
from threadpoolctl import threadpool_info
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []
class Interrupted(gk.families.Log):
    def inverse(self, eta):
        calls.append(1)
        if len(calls) == 40:
            os.kill(os.getpid(), signal.SIGINT)
        return np.exp(eta)
x = np.random.default_rng(0).random(2_000_000)
def limits():
    return {library["filepath"]: library["num_threads"] for library in threadpool_info()}
before = limits()
try:
    gk.glm("y ~ x", {"x": x, "y": x + 1}, "gamma", Interrupted(), algorithm="fisher")
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    print("stopped", limits() == before)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "stopped True\n", result.stderr


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_progress_shows_in_a_terminal_unless_turned_off(frame, monkeypatch, stream, wanted, shown):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    monkeypatch.setattr(gk.options, "progress", wanted)
    monkeypatch.setattr(sys, "stderr", stream())
    estimates(frame)
    text = sys.stderr.getvalue()
    assert ("glm: iteration 2" in text and text.endswith(" \r")) if shown else not text


@pytest.mark.parametrize(
    ("work", "slow"),
    [
        ("pass", ["scipy", "formulaic", "glmkit.models"]),
        ("glmkit.lm('y ~ x', {'x': [1, 2, 4], 'y': [1, 3, 2]})", ["glmkit.models.bayes"]),
        ("[getattr(glmkit, name) for name in glmkit.__all__]", []),
    ],
)
def test_import_leaves_the_slow_libraries_alone(work, slow):
    slow = [*slow, "matplotlib", "dask", "scipy.stats", "scipy.optimize", "sklearn"]
    script = f"import sys, glmkit; {work}; print([name for name in {slow} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
