"""Learn a formula's recipe from its values on the data."""

from __future__ import annotations

from glmkit.config import options
from glmkit.data.columns import Factor, Matrix, label
from glmkit.data.csv_mistakes import doubts_about_levels
from glmkit.data.dtypes import Schema
from glmkit.data.missing import Screen, without_unused_levels
from glmkit.errors import shorten
from glmkit.formula.evaluation.caller_names import Captured, Scope
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Context, Memory
from glmkit.formula.functions.contrasts import TREATMENT
from glmkit.formula.model_frame import Evaluated, Reading, Request
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Node, Read
from glmkit.formula.recipe import Recipe, Variable
from glmkit.formula.response import Response
from glmkit.formula.row_arguments import Given
from glmkit.formula.term_columns import Shape, lay_out


class Learning:
    """One evaluation of a request on rows in memory.

    Attributes:
        reading: The values, and which rows are used.
        recipe: What was learnt.
        block: The rows in use.
        cautions: Sentences for warnings.
    """

    def __init__(self, request: Request, inherited: dict[Node, Memory]) -> None:
        context = Context(request.frame, {}, Scope())
        memories: dict[Node, Memory] = {}

        def learn(expression: Expression) -> Evaluated:
            memory = Memory()
            if not isinstance(expression.tree, Read):
                memory.captured = captured_before(expression, inherited)
                memories[expression.tree] = memory
            return evaluate(expression, context, memory)

        self.reading = reading = Reading(request, context, Screen(request.frame.index), learn)
        self.cautions = context.cautions
        self.cautions += reading.attendance.check(request.missing, request.only is not None)
        response, y = reading.left.on(reading.rows)
        columns = [
            without_unused_levels(column, reading.rows) if isinstance(column, Factor) else column
            for column in reading.columns
        ]
        self.recipe, doubts = conclude(request, response, columns, memories, context.schema)
        self.cautions += doubts
        self.block = reading.block(y, [c.codes for c in columns if isinstance(c, Factor)])


def captured_before(expression: Expression, inherited: dict[Node, Memory]) -> dict[str, Captured]:
    """The caller's objects that an earlier fit used for this expression."""
    earlier = inherited.get(expression.tree)
    return {n: c for n, c in earlier.captured.items() if not c.is_lost} if earlier else {}


def conclude(
    request: Request,
    response: Response,
    columns: list[Factor | Matrix],
    memories: dict[Node, Memory],
    schema: dict[str, Schema],
) -> tuple[Recipe, list[str]]:
    """The recipe and sentences for warnings, from each variable's labels or levels in use."""
    formula, shapes, variables, doubts = request.formula, [], {}, []
    for expression, column in zip(formula.variables, columns, strict=True):
        name = expression.text
        if isinstance(column, Factor):
            shape, levels = _factor_shape(name, column), column.levels
        else:
            shape, levels = Shape(name, column.labels), None
        shapes.append(shape)
        variables[name] = Variable(name, expression.columns, levels)
    layout = lay_out(formula.terms, formula.intercept, tuple(shapes))
    for expression, column in zip(formula.variables, columns, strict=True):
        if isinstance(column, Factor):
            doubts += _doubts(expression.text, column)
    argument = request.arguments.get("offset")
    recipe = Recipe(
        formula=request.text,
        layout=layout,
        response=response,
        variables=variables,
        parsed=formula,
        shapes=tuple(shapes),
        memories=memories,
        schema=schema,
        offset_argument="array" if isinstance(argument, Given) else argument,
    )
    return recipe, doubts


def _doubts(name: str, factor: Factor) -> list[str]:
    doubts = doubts_about_levels(name, factor.levels, factor.kind != "text")
    if len(factor.levels) > 1:
        return doubts
    constant = (
        f"{shorten(name)} is {factor.levels[0]!r} in every row used, so it has no effect to "
        "estimate, and its contrasts were left out."
    )
    return [constant, *doubts]


def _factor_shape(name: str, factor: Factor) -> Shape:
    contrast = (factor.contrast or TREATMENT).settled(name, factor.levels)
    # Too many levels are about to be refused, and labelling a million would only delay that.
    is_refused = contrast.n_columns(len(factor.levels)) > options.max_columns
    labels = (
        factor.levels if factor.kind == "text" or is_refused else tuple(map(label, factor.levels))
    )
    return Shape(name, labels, contrast)
