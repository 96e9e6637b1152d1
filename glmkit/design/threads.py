"""Run work on the machine's cores without fighting BLAS's own threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from glmkit import progress

Item = TypeVar("Item")
Result = TypeVar("Result")


class _BlasLimit:
    """Holds BLAS at one thread while any fit needs that. The setting is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._blas: Any = None
        self._limit: Any = None
        self._allowed = 1

    @contextmanager
    def hold(self) -> Iterator[int]:
        with self._lock:
            if not self._holders:
                self._blas = self._blas or ThreadpoolController().select(user_api="blas")
                # What the user allows BLAS is what the user allows us.
                self._allowed = min([_cores(), *(i["num_threads"] for i in self._blas.info())])
                self._limit = self._blas.limit(limits=1)
            self._holders += 1
        try:
            yield self._allowed
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Read here too, for a BLAS that threadpoolctl can't see.
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(limit))) if limit.isdigit() else cores or 1


single_blas_thread = _BlasLimit().hold


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Each item's result, in the items' order whatever the number of threads."""
    with single_blas_thread() as allowed:
        pool = ThreadPoolExecutor(allowed, thread_name_prefix="glmkit")
        try:
            results = pool.map(work, items) if allowed > 1 else map(work, items)
            for done, result in enumerate(results, start=1):
                progress.advance(done / len(items))
                yield result
        finally:
            # After Ctrl-C or an error, only the items that have started still finish.
            pool.shutdown(cancel_futures=True)
