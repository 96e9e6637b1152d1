"""The command line: `python -m glmkit.demos [name] [--figures FOLDER]`."""

from __future__ import annotations

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path

from glmkit.demos import by_hand, classroom, curves, methods, posterior, unknowns
from glmkit.demos.page import Page
from glmkit.errors import suggestion

_FIRST = [classroom.anova, classroom.admissions, classroom.quadratic]
_OTHERS = [
    by_hand.sums,
    methods.constraints,
    methods.ridge,
    methods.factorisations,
    methods.tests,
    by_hand.diagnostics,
    methods.counts,
    methods.robust,
    posterior.bayes,
    curves.nonlinear,
    curves.design,
    unknowns.gp,
    unknowns.impute,
]
_DEMOS = {demo.__name__: demo for demo in _FIRST + _OTHERS}


def main(arguments: Sequence[str] | None = None) -> None:
    listed = "\n".join(f"  {name:<16}{demo.__doc__}" for name, demo in _DEMOS.items())
    parser = argparse.ArgumentParser(
        prog="python -m glmkit.demos",
        description="Print worked examples. With no name, the first three.",
        epilog=f"demos:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", nargs="*", help="a demo from the list below, or all")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="also save figures there")
    given = parser.parse_args(arguments)
    names, Page.folder = given.name, given.figures
    for name in names:
        if name not in (*_DEMOS, "all"):
            parser.error(f"there is no demo {name!r}.{suggestion(name, _DEMOS)}\n\n{listed}")
    if given.figures is not None:
        if importlib.util.find_spec("matplotlib") is None:
            parser.error("--figures needs Matplotlib: pip install matplotlib")
        try:
            given.figures.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"can't make the folder {given.figures}: {error.strerror}")
    for demo in [_DEMOS[name] for name in (_DEMOS if "all" in names else names)] or _FIRST:
        demo()
    if not names:
        print("\nThese examples follow F. J. Hickernell's MATH 476 notes (Illinois Tech).")
        print("For more demos, and their figures: python -m glmkit.demos --help")


if __name__ == "__main__":
    main()
