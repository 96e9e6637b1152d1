"""Reuse the large arrays of one block for the next.

Dask's workers tell the C library to hand freed memory straight back to the system. Fetching it
again for every block would take longer than the arithmetic.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats

_MOST_KEPT = 4


@dataclass
class _Loan:
    """Some memory, and the array on it. That array lives for as long as any view of it does."""

    memory: Floats
    borrower: weakref.ref[Floats] | None = None

    def is_free(self) -> bool:
        return self.borrower is None or self.borrower() is None


_loans: ContextVar[list[_Loan] | None] = ContextVar("loans", default=None)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Inside, in this thread, `scratch` reuses the memory of arrays that are gone."""
    token = _loans.set([])
    try:
        yield
    finally:
        _loans.reset(token)


def scratch(rows: int, columns: int) -> Floats:
    """A matrix with any values in it, as from `np.empty`."""
    loans, count = _loans.get(), rows * columns
    if loans is None or not count:
        return np.empty((rows, columns))
    loan = next((it for it in loans if it.is_free() and len(it.memory) >= count), None)
    if loan is None:
        loan = _Loan(np.empty(count))
        loans[:] = [*loans, loan][-_MOST_KEPT:]
    # Through a buffer, or NumPy would tie the views to the memory and not to this array.
    array = np.frombuffer(loan.memory.data, count=count)
    loan.borrower = weakref.ref(array)
    return array.reshape(rows, columns)
