"""Run work on the machine's cores without fighting BLAS's own threads."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import threadpoolctl

from glmkit import progress
from glmkit.config import options

Item = TypeVar("Item")
Result = TypeVar("Result")


_CGROUP = Path("/sys/fs/cgroup")


class _Hold:
    """Keeps some BLAS libraries at one thread from the first `enter` to the last `leave`."""

    def __init__(self) -> None:
        self.holders = 0
        self.before: dict[Any, int] = {}

    def enter(self, libraries: list[Any]) -> None:
        if not self.holders:
            self.before = {library: library.get_num_threads() or 1 for library in libraries}
            for library, count in self.before.items():
                if count > 1:
                    _set_threads(library, 1)
        self.holders += 1

    def leave(self) -> None:
        self.holders -= 1
        if not self.holders:
            for library, count in self.before.items():
                if count > 1 and library.get_num_threads() == 1:  # Else the user has set another.
                    _set_threads(library, count)


def _set_threads(library: Any, count: int) -> None:
    # Since 3.8, threadpoolctl heeds only the first thread to set OpenBLAS's limit. The last fit
    # to end may be in any thread, and afterwards the user's own limits must work in theirs.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@functools.cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """The BLAS libraries whose limit is the process's, and those with one for each thread."""
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    is_recent = tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 8)
    own = [
        library
        for library in found
        if library.internal_api == "mkl"
        or (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]
    return ([it for it in found if it not in own], own) if is_recent else (found, [])


_lock, _process, _thread = threading.Lock(), _Hold(), threading.local()


@contextmanager
def single_blas_thread() -> Iterator[int]:
    """Hold BLAS at one thread, and give the number of threads that glmkit may use in its place."""
    own: _Hold = vars(_thread).setdefault("hold", _Hold())
    with _lock:
        for hold, libraries in zip((_process, own), _libraries(), strict=True):
            hold.enter(libraries)
        # What the user allows BLAS is what the user allows us.
        allowed = [*_process.before.values(), *own.before.values()]
    try:
        yield options.threads or min([_cores(), *allowed])
    finally:
        with _lock:
            own.leave()
            _process.leave()


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _cpu_quota(_CGROUP)]
    # Read here too, for a BLAS that threadpoolctl can't see.
    if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        limits.append(int(limit))
    return math.ceil(max(1, min(limits)))


@functools.cache
def _cpu_quota(root: Path) -> float:
    """How many cores' worth of time a container may use, under either version of cgroups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # No such file, or "max" for no limit.
            text = " ".join([(root / name).read_text(encoding="ascii") for name in names])
            quota, period = map(int, text.split())
            if quota > 0:
                return quota / period
    return math.inf


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Each item's result, in the items' order whatever the number of threads."""

    def run(item: Item) -> Result:
        with single_blas_thread():
            return work(item)

    with single_blas_thread() as allowed:
        pool = ThreadPoolExecutor(allowed, thread_name_prefix="glmkit")
        try:
            results: Iterator[Result] = map(work, items)
            if allowed > 1:
                with suppress(RuntimeError):  # Once the main thread has ended, pools take no work.
                    results = pool.map(run, items)
            for done, result in enumerate(results, start=1):
                progress.advance(done / len(items))
                yield result
        finally:
            # After Ctrl-C or an error, only the items that have started still finish.
            pool.shutdown(cancel_futures=True)
