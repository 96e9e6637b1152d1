"""Spots a lag or a difference that runs from one group's rows into the next's."""

from __future__ import annotations

from glmkit.formula.functions.shifts import SHIFTS
from glmkit.formula.parsing.syntax import Attribute, Call, Name, Node, walk

_METHODS = {"shift": "lag", "diff": "diff", "pct_change": "diff"}  # Pandas' names for them.


def ungrouped_shift(node: Node) -> str | None:
    """Our name for the shift that this node makes, if it takes no notice of groups."""
    match node:
        case Call(Name(name)) if name in SHIFTS and "by" not in dict(node.keywords):
            return name
        case Call(Attribute(owner, name)) if name in _METHODS:
            names = [part.name for part in walk(owner) if isinstance(part, Attribute)]
            is_grouped = "groupby" in names or isinstance(owner, Name)
            return None if is_grouped else _METHODS[name]
    return None
