"""The project's checks. `nox` runs them all; `nox -s tests -- -k anova` runs some tests."""

import sys
from pathlib import Path

import nox

# The sessions share the environment that nox runs in, so the dependencies install only once.
nox.options.default_venv_backend = "none"
nox.options.sessions = ["lint", "types", "tests"]

# Held to a release series, because new rules would fail code that hasn't changed.
RUFF = "ruff~=0.17.8"
IMPORT_LINTER = "import-linter~=2.18"
MYPY = "mypy~=2.5.0"


def install(session: nox.Session, *requirements: str) -> None:
    if sys.prefix == sys.base_prefix:
        session.error("Run nox from a virtual environment: the checks install packages into it.")
    session.run(sys.executable, "-m", "pip", "install", "--quiet", *requirements)


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style and the formatting of all code, and the package's layers."""
    install(session, RUFF, IMPORT_LINTER)
    session.run(sys.executable, "-m", "ruff", "check", ".")
    session.run(sys.executable, "-m", "ruff", "format", "--check", ".")
    session.run(str(Path(sys.executable).with_name("lint-imports")), "--no-cache")


@nox.session
def types(session: nox.Session) -> None:
    """Check the package's annotations with strict mypy."""
    install(session, MYPY, "--editable", ".[test]")
    session.run(sys.executable, "-m", "mypy")


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests in two processes."""
    install(session, "--editable", ".[test]")
    session.run(sys.executable, "-m", "pytest", "-n", "2", *session.posargs)


@nox.session(venv_backend="venv", reuse_venv=True)
def bench(session: nox.Session) -> None:
    """Time glmkit beside its peers, which are installed only here. Name parts after `--`."""
    peers = ["dask-glm", "glum", "pyarrow", "pyfixest", "rustystats", "statsmodels"]
    session.install("--editable", ".[dask,plot]", *peers)
    session.run("python", "tests/benchmarks/run.py", *session.posargs)
