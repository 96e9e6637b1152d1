"""Long work shows the progress line, and Ctrl-C stops it and leaves nothing behind."""

import io
import signal
import sys

import pytest

import glmkit as gk
from glmkit import progress

AIR = gk.datasets.load("airquality")[:60]
WORK = {
    "gp: search, step 2": lambda: gk.gp("Ozone ~ Temp", AIR),
    "impute: imputation 2 of 3": lambda: gk.impute(AIR, 3),
    "impute: imputation 2 of 20": lambda: gk.lm("Ozone ~ Solar.R", AIR, missing="impute"),
}


class Terminal(io.StringIO):
    """Its user presses Ctrl-C on seeing a certain line."""

    def __init__(self, line):
        super().__init__()
        self.line = line

    def isatty(self):
        return True

    def write(self, text):
        super().write(text)
        if self.line in text:
            signal.default_int_handler(signal.SIGINT, None)


@pytest.mark.parametrize("line", WORK)
def test_progress_and_ctrl_c(line, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    monkeypatch.setattr(gk.options, "progress", True)
    for _ in range(2):  # The second run has a line only if the first gave its own up.
        monkeypatch.setattr(sys, "stderr", Terminal(line))
        with pytest.raises(KeyboardInterrupt):
            WORK[line]()
        assert sys.stderr.getvalue().endswith(" \r")
