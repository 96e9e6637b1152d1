"""One line that says how far a long computation has come."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from glmkit.config import options

_QUIET_SECONDS = 2.0
_REDRAW_SECONDS = 0.2


@dataclass
class _Line:
    task: str
    started: float
    repeat: str = ""
    stage: str = ""
    drawn: float = 0.0
    width: int = 0

    def draw(self, share: float | None) -> None:
        now = time.monotonic()
        if now - self.started < _QUIET_SECONDS or now - self.drawn < _REDRAW_SECONDS:
            return
        self.drawn = now
        if not _is_watched():  # Asked only now, as it costs a small fit a call to the system.
            return
        done = "" if share is None else f"{share:.0%} of the pass"
        parts = filter(None, [self.repeat, self.stage, done, f"{now - self.started:.0f} s"])
        text = f"{self.task}: {', '.join(parts)}"
        self.width = max(self.width, len(text))
        print(f"\r{text:<{self.width}}", end="", file=sys.stderr, flush=True)

    def erase(self) -> None:
        if self.width:
            print(f"\r{'':<{self.width}}\r", end="", file=sys.stderr, flush=True)


_line: ContextVar[_Line | None] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    """Whether someone sees stderr live. A log file should not fill with carriage returns."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError, OSError):  # It is None, closed, or a logger's stand-in.
        return False


@contextmanager
def task(name: str) -> Iterator[None]:
    """Show the progress of the work inside, once it has run for a few seconds."""
    if _line.get() is not None or not options.progress:
        yield
        return
    line = _Line(name, time.monotonic())
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        line.erase()


def repeat(name: str) -> None:
    """Name the refit that starts now, such as 'fold 3 of 10'. It stays through its own stages."""
    if (line := _line.get()) is not None:
        line.repeat = name
        stage("")


def stage(name: str) -> None:
    """Name the step that starts now, such as 'iteration 3'."""
    if (line := _line.get()) is not None:
        line.stage = name
        line.draw(None)


def advance(share: float) -> None:
    """Report the share of the current pass over the rows that is done."""
    if (line := _line.get()) is not None:
        line.draw(share)
