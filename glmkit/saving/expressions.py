"""An expression as a list of steps, each after those that it takes, with what each learnt.

No text of a file is ever parsed as code. Every step is checked against `allowed` as it is read.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from glmkit.errors import FormulaError, shorten
from glmkit.formula.evaluation.caller_names import Captured, standard
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.functions.contrasts import CONTRASTS
from glmkit.formula.functions.operators import OPERATORS
from glmkit.formula.functions.registry import FUNCTIONS
from glmkit.formula.functions.stateful import SPLINES, TransformState
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Attribute, Call, Constant, Name, Node, Operation, Read
from glmkit.formula.parsing.tokens import check_text
from glmkit.saving import allowed
from glmkit.saving.document import Fields, Section, Writer, check_limit
from glmkit.saving.learnt import read_learnt, write_learnt
from glmkit.saving.values import NotDataError, read_levels, read_value, write_levels, write_value


def write_expression(expression: Expression, state: LearntState | None, writer: Writer) -> Fields:
    fields: Fields = {"text": expression.text, "columns": expression.columns}
    state = state or LearntState()
    if state.needs_all_rows:  # It refuses new data, so there is nothing to run.
        return fields | {"needs_all_rows": state.needs_all_rows[0]}
    steps: list[Fields] = []

    def add(node: Node, is_called: bool = False) -> None:
        if node in state.constants and not is_called:
            steps.append({"value": write_value(state.constants[node].get())})
            return
        match node:
            case Constant(value):
                step = {"value": write_value(value)}
            case Read(column):
                step = {"column": column}
            case Name(text):
                step = _named(text, is_called, state, writer)
            case Attribute(owner, name):
                add(owner)
                step = {"attribute": name}
            case Operation(symbol, operands):
                for operand in operands:
                    add(operand)
                step = {"operator": symbol, "operands": len(operands)}
            case Call(function, arguments, keywords):
                add(function, is_called=True)
                for argument in (*arguments, *dict(keywords).values()):
                    add(argument)
                step = {"call": len(arguments), "keywords": list(dict(keywords))}
        steps.append(step | _state_of(node, state))

    add(expression.tree)
    return fields | {"steps": steps}


def _named(name: str, is_called: bool, state: LearntState, writer: Writer) -> Fields:
    captured = state.capture(name, is_called, None)
    found = captured.get() if captured else standard(name, is_called)
    if not captured and _is_builtin(name, is_called):
        return {"builtin": name}
    if callable(found):
        return allowed.write_function(name, found, writer)
    try:
        return {"value": write_value(found)}
    except NotDataError:
        return writer.by_name(name, found)


def _is_builtin(name: str, is_called: bool) -> bool:
    return name in CONTRASTS or (is_called and (name in FUNCTIONS or name in SPLINES))


def _variable_of(node: Node, number: int) -> Node:
    """Where `poly()` of several variables keeps what one of them learnt."""
    return Operation("[,]", (node, Constant(number)))


def _state_of(node: Node, state: LearntState) -> Fields:
    fields: Fields = {}
    if node in state.by_node:
        fields["learnt"] = write_learnt(state.by_node[node])
    each: list[Fields] = []
    while (key := _variable_of(node, len(each))) in state.by_node:
        each.append(write_learnt(state.by_node[key]))
    if each:
        fields["learnt_each"] = each
    if node in state.transforms:
        transform = state.transforms[node].get()
        fields |= {"state": write_value(transform.values), "empty": write_value(transform.no_rows)}
    if node in state.levels:
        fields["levels"] = write_levels(state.levels[node])
    if node in state.unfinished:
        fields["unfinished"] = True
    if node in state.fillers:
        fields["fills_gaps"] = True
    return fields


def read_expression(section: Section, states: dict[Node, LearntState]) -> Expression:
    """The expression. What it learnt is added to `states`."""
    text = section.text("text")
    check_text(text, "formula")
    if section.has("needs_all_rows"):
        tree: Node = Name(text)
        states[tree] = LearntState(needs_all_rows=[section.text("needs_all_rows")])
    else:
        steps, builder = section.sections("steps"), _Builder(text)
        check_limit(len(steps), "steps in an expression", "max_formula_length")
        for step in steps:
            builder.add(step)
        section.require(len(builder.stack) == 1, "steps", "one expression")
        tree = builder.take(section, 1)[0].node
        states[tree] = builder.state
    return Expression(text, tree, section.texts("columns"))


class _Built(NamedTuple):
    """A node, with what deciding on its use needs.

    Attributes:
        function: If it is a function that the file names, the step that does.
        depth: How deeply calls are nested in it.
    """

    node: Node
    reads_column: bool = False
    function: Section | None = None
    depth: int = 0


@dataclass
class _Builder:
    text: str
    state: LearntState = field(default_factory=LearntState)
    stack: list[_Built] = field(default_factory=list)

    def add(self, step: Section) -> None:
        built = self._build(step)
        check_limit(built.depth, "levels of nesting", "max_nesting")
        self._recall(built.node, step)
        self.stack.append(built)

    def take(self, step: Section, count: int) -> list[_Built]:
        """The last results, for any use but being called."""
        step.require(count <= len(self.stack), "steps", "in order")
        taken = self.stack[len(self.stack) - count :]
        del self.stack[len(self.stack) - count :]
        for built in taken:
            if isinstance(built.node, Attribute) and built.node.name not in allowed.ATTRIBUTES:
                raise self._refusal(f".{built.node.name}")
            self._bind(built, is_called=False)
        return taken

    def _build(self, step: Section) -> _Built:
        if "value" in step.fields:
            return _Built(self._constant(read_value(step, "value")))
        if step.has("column"):
            return _Built(Read(step.text("column")), reads_column=True)
        if step.has("attribute"):
            (owner,), name = self.take(step, 1), step.text("attribute")
            if not owner.reads_column or name not in allowed.ATTRIBUTES | allowed.TAKE_A_FUNCTION:
                raise self._refusal(f".{name}")
            return _Built(Attribute(owner.node, name), True, depth=owner.depth)
        if step.has("operator"):
            symbol = step.text("operator", [*OPERATORS, "[]"])
            operands = self.take(step, step.count("operands"))
            return _joined(Operation(symbol, tuple([it.node for it in operands])), operands, 0)
        if step.has("call"):
            return self._call(step)
        name = step.text("builtin") if step.has("builtin") else allowed.read_function(step)[0]
        return _Built(Name(name), function=step)

    def _call(self, step: Section) -> _Built:
        count, keywords = step.count("call"), step.texts("keywords")
        given = self.take(step, count + len(keywords))
        step.require(self.stack, "steps", "in order")
        callee = self.stack.pop()
        if isinstance(callee.node, Attribute):
            takes_a_function = count == len(given) == 1 and given[0].function
            if callee.node.name in allowed.TAKE_A_FUNCTION and not takes_a_function:
                raise self._refusal(f".{callee.node.name}() of anything but one function")
        elif callee.function is None:
            raise self._refusal("a call of what is not a named function")
        elif callee.function.has("library") and not any(it.reads_column for it in given):
            raise self._refusal("a library's function on constants alone")
        if callee.function is not None and _learns(callee.function):
            has_learnt = any(map(step.has, ("learnt", "learnt_each", "state")))
            step.require(has_learnt, "learnt", "there")  # Or it would learn from the new rows.
        self._bind(callee, is_called=True)
        nodes = tuple([it.node for it in given])
        call = Call(callee.node, nodes[:count], tuple(zip(keywords, nodes[count:], strict=True)))
        built = _joined(call, given, 1)
        reads_column = built.reads_column or callee.reads_column
        return built._replace(reads_column=reads_column, depth=max(built.depth, callee.depth))

    def _bind(self, built: _Built, is_called: bool) -> None:
        """Fix what a name means, so that evaluating never has to look for it."""
        if (step := built.function) is None:
            return
        if not step.has("builtin"):
            name, function = allowed.read_function(step)
            self._capture(f"{name}()" if is_called else name, function)
        elif not _is_builtin(step.text("builtin"), is_called):
            raise self._refusal(step.text("builtin"))

    def _constant(self, value: Any) -> Node:
        is_nan = isinstance(value, float) and math.isnan(value)
        if value is None or (isinstance(value, int | float | str) and not is_nan):
            return Constant(value)
        # Nodes are keys, so a value that may not hash or equal itself goes by a name.
        name = f"constant {len(self.state.captured) + 1} of {self.text}"
        self._capture(name, value)
        return Name(name)

    def _capture(self, name: str, value: Any) -> None:
        """A name keeps its first meaning, or a step that was checked could become another."""
        if self.state.captured.setdefault(name, Captured(name, value)).value is not value:
            raise self._refusal(f"two meanings of {name!r}")

    def _recall(self, node: Node, step: Section) -> None:
        state = self.state
        if step.has("learnt"):
            state.by_node[node] = read_learnt(step.section("learnt"))
        for number, own in enumerate(
            step.sections("learnt_each") if step.has("learnt_each") else []
        ):
            state.by_node[_variable_of(node, number)] = read_learnt(own)
        if step.has("state"):
            learnt = TransformState(read_value(step, "state"), read_value(step, "empty"))
            state.transforms[node] = Captured(self.text, learnt)
        if step.has("levels"):
            state.levels[node] = read_levels(step, "levels")
        if step.has("unfinished"):
            state.unfinished.add(node)
        if step.has("fills_gaps"):
            state.fillers.add(node)

    def _refusal(self, what: str) -> FormulaError:
        return FormulaError(
            f"{shorten(self.text)} uses {shorten(what)}, which a saved fit may not run. Fit with "
            "that term as a column of the data, or inside a function of your own."
        )


def _learns(function: Section) -> bool:
    name = function.fields.get("builtin")
    return name in SPLINES or (
        name in FUNCTIONS and FUNCTIONS[name].kind in ("transform", "aggregate")
    )


def _joined(node: Node, inputs: list[_Built], nesting: int) -> _Built:
    depth = nesting + max([it.depth for it in inputs], default=0)
    return _Built(node, any(it.reads_column for it in inputs), depth=depth)
