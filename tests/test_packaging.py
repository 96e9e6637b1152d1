"""A wheel built from the source distribution works away from the checkout."""

import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import glmkit as gk

ROOT = Path(__file__).parent.parent


def python(*arguments, folder):
    run = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def build(target, source, folder):
    # The backend is called directly, as an isolated build would download it.
    python("-m", "hatchling", "build", "-t", target, "-d", str(folder), folder=source)
    (archive,) = folder.iterdir()
    return archive


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder into which the wheel was unpacked."""
    work = tmp_path_factory.mktemp("packaging")
    with tarfile.open(build("sdist", ROOT, work / "sdist")) as sdist:
        sdist.extractall(work / "source", filter="data")
    (source,) = (work / "source").iterdir()
    with zipfile.ZipFile(build("wheel", source, work / "wheel")) as wheel:
        wheel.extractall(work / "installed")
    return work / "installed"


def test_wheel_holds_the_whole_package_and_nothing_beside_it(installed):
    def files(root):
        return {path.relative_to(root) for path in (root / "glmkit").rglob("*.py")}

    assert files(installed) == files(ROOT)
    assert (installed / "glmkit" / "py.typed").is_file()
    names = {path.name for path in installed.iterdir()}
    assert names == {"glmkit", f"glmkit-{gk.__version__}.dist-info"}


def test_data_sets_load_from_the_wheel(installed):
    script = (
        "import glmkit as gk; print(gk.__file__); "
        "print(*(len(gk.datasets.load(name)) for name in gk.datasets.catalog().index))"
    )
    location, rows = python("-c", script, folder=installed).splitlines()
    assert Path(location).is_relative_to(installed)
    assert [int(count) for count in rows.split()] == gk.datasets.catalog()["rows"].tolist()
