"""The command line: `python -m glmkit.demos [name]`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from glmkit.demos import classroom, curves, methods, posterior, unknowns
from glmkit.errors import suggestion

_FIRST = [classroom.anova, classroom.admissions, classroom.quadratic]
_OTHERS = [
    methods.constraints,
    methods.ridge,
    methods.factorisations,
    methods.tests,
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
    names = parser.parse_args(arguments).name
    for name in names:
        if name not in (*_DEMOS, "all"):
            parser.error(f"there is no demo {name!r}.{suggestion(name, _DEMOS)}\n\n{listed}")
    for demo in [_DEMOS[name] for name in (_DEMOS if "all" in names else names)] or _FIRST:
        demo()
    if not names:
        print("\nThese examples follow F. J. Hickernell's MATH 476 notes (Illinois Tech).")
        print("For more demos: python -m glmkit.demos --help")


if __name__ == "__main__":
    main()
