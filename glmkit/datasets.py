"""Small data sets that ship with glmkit and load offline."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from glmkit.errors import DataError, listing, shorten, suggestion
from glmkit.tables import Table

__all__ = ["catalog", "load"]


def load(name: str) -> pd.DataFrame:
    """Read a data set into a fresh frame.

    Args:
        name: One of the names that `catalog()` lists, such as `"admissions"`.

    Raises:
        DataError: If there is no data set of that name.
    """
    entries = _entries()
    if not isinstance(name, str) or name not in entries:
        raise DataError(
            f"There is no data set {shorten(repr(name))}.{suggestion(str(name), entries)} "
            f"The data sets are {listing(entries, most=len(entries))}."
        )
    entry = entries[name]
    scales = {
        column: pd.CategoricalDtype(levels) for column, levels in entry.get("levels", {}).items()
    }
    return pd.read_csv(_folder() / f"{name}.csv", dtype=scales, index_col=entry.get("index"))


def catalog() -> Table:
    """List the data sets.

    Returns:
        A row for each data set, indexed by name: `rows`, `description`, `source` and `terms`.
    """
    entries = _entries()
    return Table(
        list(entries.values()),
        index=pd.Index(list(entries), name="name"),
        columns=["rows", "description", "source", "terms"],
        title="Data sets",
        notes=['Read one with glmkit.datasets.load("admissions").'],
    )


def _folder() -> Path:
    package = Path(__file__).resolve().parent
    # A wheel carries the files inside the package; in a checkout they lie beside it.
    installed = package / "_datasets"
    return installed if installed.is_dir() else package.parent / "datasets"


def _entries() -> dict[str, Any]:
    return tomllib.loads((_folder() / "catalog.toml").read_text(encoding="utf-8"))
