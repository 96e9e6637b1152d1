"""The stored forms of what turns new data into a design's columns."""

from __future__ import annotations

import math
from typing import Any

from glmkit.config import options
from glmkit.data.columns import label
from glmkit.design.centring import Centring
from glmkit.design.layout import Coded, Layout, Numeric, Term
from glmkit.errors import GlmkitError
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.functions.contrasts import TREATMENT
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.formula import Formula, SecondPart
from glmkit.formula.parsing.syntax import Node, Read
from glmkit.formula.parsing.tokens import check_text
from glmkit.formula.recipe import Recipe, Response, Variable
from glmkit.formula.term_columns import Shape
from glmkit.saving.document import (
    Fields,
    Section,
    Source,
    Writer,
    as_json,
    check_limit,
    register,
)
from glmkit.saving.expressions import read_expression, write_expression
from glmkit.saving.learnt import read_column, write_column
from glmkit.saving.values import read_levels, write_levels


def _write_recipe(recipe: Recipe, writer: Writer) -> Fields:
    def write(expression: Expression) -> Fields:
        return write_expression(expression, recipe.states.get(expression.tree), writer)

    def variable(expression: Expression, shape: Shape) -> Fields:
        levels = recipe.variables[shape.name].levels
        own = {"labels": shape.labels} if levels is None else {"levels": write_levels(levels)}
        return write(expression) | own

    parsed, argument = recipe.parsed, recipe.offset_argument
    fields = {
        "formula": recipe.formula,
        "response": _write_response(recipe),
        "columns": {
            name: write_column(schema)
            for name, schema in sorted(recipe.schema.items())
            if name in recipe.columns or name in parsed.response.columns
        },
        "variables": list(map(variable, parsed.variables, recipe.shapes)),
        "offsets": list(map(write, parsed.offsets)),
        "offset_argument": write(argument) if isinstance(argument, Expression) else argument,
        "intercept": parsed.intercept,
        "terms": [{"variables": term} for term in parsed.terms],
        "design": writer.part(recipe.layout),
    }
    if (second := parsed.second) is not None:
        pairs = zip(second.names, second.terms, strict=True)
        fields["after_bar"] = {
            "text": second.text,
            "intercept": second.intercept,
            "terms": [{"name": name, "variables": term} for name, term in pairs],
            "offsets": second.offsets,
        }
    return fields


def _write_response(recipe: Recipe) -> Fields:
    response, expression = recipe.response, recipe.parsed.response
    try:
        fields = as_json(write_expression(expression, recipe.states.get(expression.tree), Writer()))
        read_expression(Section(fields, "", Source({}, 2**62, {})), {})
    except GlmkitError:  # Predicting doesn't need it, so it mustn't stop a save or a load.
        name = expression.text
        fields = write_expression(Expression(name, Read(name), (name,)), None, Writer())
    return fields | {
        "name": response.name,
        "kind": response.kind,
        "classes": None if response.labels is None else write_levels(response.labels),
    }


def _read_recipe(own: Section) -> Recipe:
    check_text(own.text("formula"), "formula")
    states: dict[Node, LearntState] = {}
    expressions, shapes, variables = [], [], {}
    for section in own.sections("variables"):
        expressions.append(expression := read_expression(section, states))
        name, levels = expression.text, None
        if section.has("levels"):
            # Any contrast marks a factor. The design has the matrices that really code it.
            levels = read_levels(section, "levels")
            shapes.append(Shape(name, tuple(map(label, levels)), TREATMENT))
        else:
            shapes.append(Shape(name, section.texts("labels")))
        variables[name] = Variable(name, expression.columns, levels)
    own.require(len(variables) == len(shapes), "variables", "a list of different variables")
    second, left = None, own.section("response")
    if own.has("after_bar"):
        part = own.section("after_bar")
        second = SecondPart(
            terms=_read_terms(part, len(shapes)),
            names=tuple([term.text("name") for term in part.sections("terms")]),
            offsets=part.slots("offsets", len(shapes)),
            intercept=part.flag("intercept"),
            text=part.text("text"),
        )
    parsed = Formula(
        response=read_expression(left, states),
        variables=tuple(expressions),
        terms=_read_terms(own, len(shapes)),
        offsets=tuple([read_expression(it, states) for it in own.sections("offsets")]),
        intercept=own.flag("intercept"),
        removed=(),
        dotted=frozenset(),
        warnings=(),
        second=second,
    )
    argument = own.fields.get("offset_argument")
    if argument not in (None, "array"):
        argument = read_expression(own.section("offset_argument"), states)
    kind: Any = left.text("kind", ("numeric", "binary", "counts", "classes"))
    classes, columns = left.has("classes"), own.section("columns")
    return Recipe(
        formula=own.text("formula"),
        layout=own.part("design", Layout),
        response=Response(
            left.text("name"), kind, read_levels(left, "classes") if classes else None
        ),
        variables=variables,
        parsed=parsed,
        shapes=tuple(shapes),
        states=states,
        schema={name: read_column(columns.section(name)) for name in columns.fields},
        offset_argument=argument,
    )


def _read_terms(own: Section, n_variables: int) -> tuple[tuple[int, ...], ...]:
    check_limit(len(own.items("terms")), "terms", "max_terms")
    return tuple([term.slots("variables", n_variables) for term in own.sections("terms")])


def _write_layout(layout: Layout, writer: Writer) -> Fields:
    return {"terms": [{"of": [*map(_write_factor, term.parts)]} for term in layout.terms]}


def _write_factor(part: Numeric | Coded) -> Fields:
    fields = {"variable": part.name, "labels": part.labels}
    if isinstance(part, Numeric):
        return fields | {"numbers": part.slots}
    return fields | {"factor": part.slot, "coding": part.contrast}


def _read_layout(own: Section) -> Layout:
    terms = [Term(tuple(map(_read_factor, term.sections("of")))) for term in own.sections("terms")]
    # Counted before anything is built: a few interactions can ask for any number.
    check_limit(sum(max(term.width, 1) for term in terms), "columns", "max_columns")
    for term in terms:
        cells = math.prod([factor.n_levels for factor in term.factors])
        own.require(cells <= options.max_columns**2, "terms", "of a size that can be fitted")
    return Layout(tuple(terms))


def _read_factor(own: Section) -> Numeric | Coded:
    name, labels = own.text("variable"), own.texts("labels")
    if own.has("coding"):
        return Coded(name, labels, own.count("factor"), own.matrix("coding", None, len(labels)))
    own.require(len(own.slots("numbers")) == len(labels), "numbers", "one for each label")
    return Numeric(name, labels, own.slots("numbers"))


def _write_centring(centring: Centring, writer: Writer) -> Fields:
    return {
        "centres": [{"numbers": [*it], "less": [*it.values()]} for it in centring.centres],
        "moved": centring.moved.tolist(),
        "change": centring.change,
    }


def _read_centring(own: Section) -> Centring:
    centres = [
        dict(zip(term.slots("numbers"), term.items("less", float, int), strict=True))
        for term in own.sections("centres")
    ]
    change = own.array("change", None, len(own.items("moved")))
    return Centring(tuple(centres), own.places("moved", len(change)), change, None, 0.0)


register("inputs", Recipe, _write_recipe, _read_recipe)
register("design", Layout, _write_layout, _read_layout)
register("centring", Centring, _write_centring, _read_centring)
