"""The project's checks. `nox` runs lint, types and tests; `nox -l` lists the other sessions.

`nox -s tests -- -k anova` runs some tests.
"""

import shutil
import sys
from pathlib import Path

import nox

# The default sessions share the environment that nox runs in, so dependencies install only once.
nox.options.default_venv_backend = "none"
nox.options.sessions = ["lint", "types", "tests"]

# Held to a release series, because new rules would fail code that hasn't changed.
RUFF = "ruff~=0.17.8"
IMPORT_LINTER = "import-linter~=2.18"
MYPY = "mypy~=2.5.0"
MKDOCS = ["mkdocs~=1.6", "mkdocs-jupyter~=0.26", "mkdocs-material~=9.8", "mkdocstrings-python~=2.0"]

PROJECT = nox.project.load_toml("pyproject.toml")["project"]


def install(session: nox.Session, *requirements: str) -> None:
    if sys.prefix == sys.base_prefix:
        session.error("Run nox from a virtual environment: the checks install packages into it.")
    session.run(sys.executable, "-m", "pip", "install", "--quiet", *requirements)


def newest_python() -> str:
    """The newest interpreter on PATH, counting those that pyenv has but hasn't enabled."""
    for minor in range(30, sys.version_info.minor, -1):
        if found := shutil.which(f"python3.{minor}"):
            path = Path(found)
            behind_shim = sorted(path.parent.parent.glob(f"versions/*/bin/{path.name}"))
            return str(behind_shim[-1]) if behind_shim else found
    return sys.executable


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
def docs(session: nox.Session) -> None:
    """Build the manual into build/site. A broken link or reference fails the build."""
    session.install(*MKDOCS, RUFF, "--editable", ".")
    session.run("mkdocs", "build", "--strict", "--config-file", ".mkdocs.yml")


@nox.session(venv_backend="venv", reuse_venv=True)
def oldest(session: nox.Session) -> None:
    """Run the tests with each dependency at its lower bound. It needs Python 3.11 or 3.12."""
    extras = PROJECT["optional-dependencies"]
    bounds = [*PROJECT["dependencies"], *extras["plot"], *extras["dask"], *extras["sklearn"]]
    pins = [bound.replace(">=", "==") for bound in bounds]
    # Later releases of these warn about, or have dropped, calls that the old Matplotlib makes.
    contemporaries = ["pillow<11", "pyarrow<16", "pyparsing<3.2"]
    session.install(*pins, *contemporaries, "--editable", ".[test]")
    session.run("pytest", "-n", "2", *session.posargs)


@nox.session(venv_backend="none")
def newest(session: nox.Session) -> None:
    """Run the tests on the newest Python at hand, with the newest dependencies."""
    folder = Path(session.create_tmp()) / "venv"
    python = str(folder / ("Scripts" if sys.platform == "win32" else "bin") / "python")
    session.run(newest_python(), "-m", "venv", "--clear", str(folder))
    session.run(python, "-m", "pip", "install", "--quiet", "--editable", ".[test]")
    session.run(python, "-m", "pytest", "-n", "2", *session.posargs)


@nox.session(venv_backend="venv", reuse_venv=True)
def bench(session: nox.Session) -> None:
    """Time glmkit beside its peers, which are installed only here. Name parts after `--`."""
    peers = ["dask-glm", "glum", "pyarrow", "pyfixest", "rustystats", "statsmodels"]
    peers += ["scikit-learn"]
    session.install("--editable", ".[dask,plot]", *peers)
    session.run("python", "tests/benchmarks/run.py", *session.posargs)
