"""The notebooks show their real output, and the manual's look-up pages match the package.

`python tests/test_notebooks.py` runs the notebooks, or those named after it, and stores their new
output.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from examples import BLOCK, STATEMENT, output
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from PIL import Image

DOCS = Path(__file__).parent.parent / "docs"
NOTEBOOKS = sorted(DOCS.glob("*.ipynb"))
TRANSLATIONS = (DOCS / "from-r.md").read_text(encoding="utf-8")
CALLS = [
    call.replace(r"\|", "|")
    for last_cell in re.findall(r"^\|.* \| (.*) \|$", TRANSLATIONS, re.MULTILINE)
    for call in re.findall(r"`(.*?)`", last_cell)
]


def executed(paths):
    """The notebooks, run in one kernel of this interpreter, whatever settings the user has."""
    notebooks = {path: nbformat.read(path, as_version=4) for path in paths}
    joined = nbformat.v4.new_notebook()
    for notebook in notebooks.values():
        joined.cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(ip="127.0.0.1", kernel_spec_manager=kernels)
    client = NotebookClient(joined, km=manager, timeout=120, record_timing=False, allow_errors=True)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "IPYTHONDIR": folder}
        client.execute(cwd=folder, env=os.environ | settings, cleanup_kc=True)
    return notebooks


def store(notebook, path):
    """Number the cells from 1, and give the pictures a palette, which makes them smaller."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(cells, start=1):
        cell.execution_count = number
        for result in cell.outputs:
            if "execution_count" in result:
                result.execution_count = number
            if picture := result.get("data", {}).get("image/png"):
                image, small = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
                image = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
                image.save(small, "png", optimize=True)
                result.data["image/png"] = base64.b64encode(small.getvalue()).decode()
    nbformat.write(notebook, path)


def shown(notebook):
    """What each cell shows. Pictures are only counted, as their pixels depend on the fonts."""

    def content(result):
        assert result.get("name") != "stderr", result.text
        assert result.output_type != "error", result.evalue
        data = result.get("data", {})
        return "picture" if "image/png" in data else result.get("text", data)

    return [[content(result) for result in cell.get("outputs", [])] for cell in notebook.cells]


@pytest.fixture(scope="module")
def notebooks():
    return executed(NOTEBOOKS)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_shows_what_its_cells_print(path, notebooks):
    stored = shown(nbformat.read(path, as_version=4))
    assert shown(notebooks[path]) == stored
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


def test_each_call_of_the_course_map_runs():
    page, names = (DOCS / "course.md").read_text(encoding="utf-8"), {}
    for statement in STATEMENT.findall(BLOCK.search(page).group()):
        assert output(statement, names) == ""
    calls = re.findall(r"`(.*?)`", "\n".join(re.findall(r"^\|.*", page, re.MULTILINE)))
    assert len(calls) > 80
    for call in calls:
        result = eval(call, names)
        plt.close("all")
        assert result is not None, call
        assert not callable(result), call
    assert [path.name for path in NOTEBOOKS if path.name not in page] == []


if __name__ == "__main__":
    for path, notebook in executed(list(map(Path, sys.argv[1:])) or NOTEBOOKS).items():
        store(notebook, path)
