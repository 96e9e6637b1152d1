"""The manual's examples show their real output, and its lists of pages and names are complete."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import types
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


def test_reference_gives_the_site_every_public_name_once():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert ":::" not in text
    members = {name for name in dir(gk.Fit) if not name.startswith("_")}
    assert members <= set(re.findall(r"`(\w+)(?:\(\))?`", text))
    hook = runpy.run_path(str(ROOT / "docs/docstrings.py"))
    page = types.SimpleNamespace(file=types.SimpleNamespace(src_uri="reference.md"))
    paths = re.findall(r"^::: (\S+)", hook["on_page_markdown"](text, page), re.MULTILINE)
    assert len(paths) == len(set(paths))
    assert all(inspect.getdoc(pkgutil.resolve_name(path)) for path in paths)

    public = {f"sklearn.{name}" for name in importlib.import_module("glmkit.sklearn").__all__}
    for name in gk.__all__:
        item = getattr(gk, name)
        public |= {f"{name}.{one}" for one in item.__all__} if inspect.ismodule(item) else {name}
    assert {hook["path_of"](f"gk.{name}") for name in public} <= set(paths)


def test_readme_lists_every_page_in_the_sites_order():
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    nav = (ROOT / ".mkdocs.yml").read_text(encoding="utf-8").partition("\nnav:")[2]
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", table)
    assert listed == re.findall(r"[\w-]+\.md", nav)
    assert sorted(listed) == sorted(page.name for page in (ROOT / "docs").glob("*.md"))
