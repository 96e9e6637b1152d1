"""The notebooks show their real output, and the manual's look-up pages match the package.

`python tests/test_notebooks.py` runs the notebooks and stores their new output.
"""

import os
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from examples import BLOCK, STATEMENT, output
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

import glmkit as gk

DOCS = Path(__file__).parent.parent / "docs"
NOTEBOOKS = sorted(DOCS.glob("*.ipynb"))
TRANSLATIONS = (DOCS / "from-r.md").read_text(encoding="utf-8")
CALLS = [
    call
    for last_cell in re.findall(r"^\|.*\|(.*)\|$", TRANSLATIONS, re.MULTILINE)
    for call in re.findall(r"`(.*?)`", last_cell)
]


def executed(path):
    """The notebook, run by this interpreter whatever kernels and settings the user has."""
    notebook = nbformat.read(path, as_version=4)
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(ip="127.0.0.1", kernel_spec_manager=kernels)
    client = NotebookClient(notebook, km=manager, timeout=120, record_timing=False)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "IPYTHONDIR": folder}
        client.execute(cwd=folder, env=os.environ | settings, cleanup_kc=True)
    return notebook


def shown(notebook):
    """What each cell shows. Pictures are only counted, as their pixels depend on the fonts."""

    def content(result):
        assert result.get("name") != "stderr", result.text
        data = result.get("data", {})
        return "picture" if "image/png" in data else result.get("text", data)

    return [[content(result) for result in cell.get("outputs", [])] for cell in notebook.cells]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_shows_what_its_cells_print(path):
    stored = shown(nbformat.read(path, as_version=4))
    assert shown(executed(path)) == stored
    assert ["picture"] in stored
    assert path.stat().st_size < 300_000


@pytest.fixture(scope="module")
def translation_names():
    names = {}
    for statement in STATEMENT.findall(BLOCK.search(TRANSLATIONS).group()):
        assert output(statement, names) == ""
    yield names
    plt.close("all")


@pytest.mark.parametrize("call", CALLS)
def test_translation_from_r_runs(call, translation_names):
    result = eval(call, translation_names)
    assert result is not None
    assert not callable(result)


def test_reference_covers_every_public_name():
    page = (DOCS / "reference.md").read_text(encoding="utf-8")
    modules = {"datasets": gk.datasets, "families": gk.families, "losses": gk.losses}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    public |= set(gk.__all__) - {*modules, "options"}
    assert public - set(re.findall(r"^::: glmkit\.(\S+)$", page, re.MULTILINE)) == set()


if __name__ == "__main__":
    for path in NOTEBOOKS:
        nbformat.write(executed(path), path)
