"""Every example in the README and the manual runs, and shows its real output."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest
from examples import BLOCK, rerun

import glmkit as gk

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_shows_what_its_examples_print(page):
    text = page.read_text(encoding="utf-8")
    assert rerun(text) == text


def test_docstring_examples():
    public = [getattr(gk, name) for name in gk.__all__]
    modules = {inspect.unwrap(item).__module__ for item in public if inspect.isfunction(item)}
    results = [doctest.testmod(importlib.import_module(name)) for name in sorted(modules)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
