"""What a formula's functions and columns learnt at the fit."""

from __future__ import annotations

import functools
from typing import Any

from glmkit.data.dtypes import Schema
from glmkit.formula.functions.factors import cut_values
from glmkit.formula.functions.splines import Spline
from glmkit.formula.functions.transforms import Orthonormal, Powers, Rescale
from glmkit.saving.document import Fields, Section, check_limit
from glmkit.saving.values import (
    read_levels,
    read_value,
    read_zone,
    write_levels,
    write_value,
    write_zone,
)

_COLUMN_KINDS: dict[str, Any] = {
    "number": "numbers",
    "text": "text",
    "boolean": "logical",
    "category": "declared",
    "date": "dates",
    "duration": "durations",
}


def write_column(schema: Schema) -> Fields:
    return {
        "holds": next(name for name, kind in _COLUMN_KINDS.items() if kind == schema.kind),
        "categories": write_levels(schema.categories),
        "ordered": schema.ordered,
        "zone": write_zone(schema.zone),
    }


def read_column(own: Section) -> Schema:
    kind = _COLUMN_KINDS[own.text("holds", _COLUMN_KINDS)]
    return Schema(kind, read_levels(own, "categories"), own.flag("ordered"), read_zone(own))


def write_learnt(learnt: Any) -> Fields:
    match learnt:
        case Rescale(centre, spread):
            return {"type": "rescale", "centre": centre, "spread": spread}
        case Powers(degree):
            return {"type": "powers", "degree": degree}
        case Orthonormal(centre, shifts, lengths):
            return {"type": "polynomials", "centre": centre, "shifts": shifts, "lengths": lengths}
        case Spline(knots, degree, combinations, is_natural):
            fields = {"knots": knots, "degree": degree, "combinations": combinations}
            return {"type": "spline", **fields, "natural": is_natural}
        case Schema():
            return {"type": "result", **write_column(learnt)}
        case functools.partial(args=(arguments, keywords)) if learnt.func is cut_values:
            fields = {"arguments": write_value(list(arguments)), "keywords": write_value(keywords)}
            return {"type": "cut", **fields}
        case tuple():
            return {"type": "numbering", "levels": write_levels(learnt)}
    raise NotImplementedError(f"{type(learnt).__name__} has no stored form.")


def read_learnt(own: Section) -> Any:
    match kind := own.text("type"):
        case "rescale":
            return Rescale(own.number("centre"), own.number("spread"))
        case "powers":
            check_limit(own.count("degree"), "powers of a variable", "max_columns")
            return Powers(own.count("degree"))
        case "polynomials":
            shifts, lengths = (tuple(own.items(key, float, int)) for key in ("shifts", "lengths"))
            check_limit(len(shifts), "powers of a variable", "max_columns")
            return Orthonormal(own.number("centre"), shifts, lengths)
        case "spline":
            knots = own.array("knots", None)
            degree = own.count("degree", len(knots))
            combinations = own.array("combinations", len(knots) - degree - 1, None)
            check_limit(combinations.shape[1], "columns in a spline", "max_columns")
            return Spline(knots, degree, combinations, own.flag("natural"))
        case "result":
            return read_column(own)
        case "cut":
            arguments, keywords = read_value(own, "arguments"), read_value(own, "keywords")
            return functools.partial(cut_values, tuple(arguments), keywords)
    own.require(kind == "numbering", "type", "a known transform")
    return read_levels(own, "levels")
