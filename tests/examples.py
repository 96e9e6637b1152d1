"""Runs the manual's examples: the `pycon` blocks of a Markdown page, in one namespace.

`python tests/examples.py docs/page.md` rewrites a page with what its examples now print.
"""

import code
import contextlib
import io
import re
import sys
import tempfile
import types
import warnings
from pathlib import Path

import pandas as pd

import glmkit as gk

BLOCK = re.compile(r"(?<=^```pycon\n).*?(?=^```$)", re.MULTILINE | re.DOTALL)
STATEMENT = re.compile(r"^>>> .*\n(?:\.\.\.(?: .*)?\n)*", re.MULTILINE)


def output(statement, namespace):
    """What a terminal shows for one statement. Only glmkit's own errors and warnings may occur."""
    source = "".join(line[4:] + "\n" for line in statement.splitlines())
    shown = io.StringIO()

    def show(message, category, *_):
        print(f"{category.__name__}: {message}")

    with contextlib.redirect_stdout(shown), warnings.catch_warnings():
        warnings.simplefilter("always", gk.GlmkitWarning)
        warnings.showwarning = show
        try:
            exec(code.compile_command(source + "\n", "<example>"), namespace)
        except gk.GlmkitError as error:
            show(error, type(error))
    return "".join(line.rstrip() + "\n" for line in shown.getvalue().splitlines())


def rerun(text):
    """The page with each example followed by its real output."""
    namespace = vars(types.ModuleType("example"))

    def block(match):
        statements = STATEMENT.findall(match.group())
        return "".join(statement + output(statement, namespace) for statement in statements)

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 80, "display.max_columns", 20),
    ):
        try:
            return BLOCK.sub(block, text)
        finally:
            if "matplotlib.pyplot" in sys.modules:
                sys.modules["matplotlib.pyplot"].close("all")


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        page.write_text(rerun(page.read_text(encoding="utf-8")), encoding="utf-8")
