"""How a curve is saved: as a list of steps, each after those that it takes."""

from __future__ import annotations

from collections.abc import Iterator

from glmkit.formula.evaluation.caller_names import Captured
from glmkit.formula.functions.operators import OPERATORS
from glmkit.models.nonlinear.curve import Apply, Curve, CurvePredictor, Input, Parameter, Part
from glmkit.models.nonlinear.derivatives import RULES
from glmkit.models.nonlinear.fit import NonlinearFit
from glmkit.saving.allowed import read_function, write_function
from glmkit.saving.document import Fields, Section, Writer, check_limit, register
from glmkit.saving.fits import register_fit
from glmkit.saving.predictors import read_predictor, write_predictor


def _steps(part: Part, writer: Writer) -> Iterator[Fields]:
    match part:
        case Input(number):
            yield {"variable": number}
        case Parameter(name, by):
            yield {"parameter": name, "by": by and by.number}
        case Apply(name, operands, function, keywords):
            for operand in operands:
                yield from _steps(operand, writer)
            called = write_function(name, function.get(), writer) if function else {"builtin": name}
            yield called | {"operands": len(operands), "keywords": keywords}
        case _:
            yield {"number": part}


def _read_steps(own: Section) -> Part:
    stack: list[Part] = []
    depths: list[int] = []  # How deeply calls are nested in each.
    check_limit(len(own.items("steps")), "steps in an expression", "max_formula_length")
    for step in own.sections("steps"):
        if step.has("variable"):
            stack.append(Input(step.count("variable")))
        elif step.has("parameter"):
            by = Input(step.count("by")) if step.has("by") else None
            stack.append(Parameter(step.text("parameter"), by))
        elif step.has("number"):
            stack.append(float(step.number("number")))
        else:
            first = len(stack) - step.count("operands", len(stack) + 1)
            stack[first:] = [applied := _apply(step, tuple(stack[first:]))]
            depths[first:] = [max(depths[first:], default=0) + (applied.name not in OPERATORS)]
            check_limit(depths[-1], "levels of nesting", "max_nesting")
        depths += [0] * (len(stack) - len(depths))
    own.require(len(stack) == 1, "steps", "one expression")
    return stack[0]


def _apply(step: Section, operands: tuple[Part, ...]) -> Apply:
    if step.has("builtin"):
        name = step.text("builtin", RULES)
        step.require(len(operands) == len(RULES[name].partials), "operands", "what it takes")
        return Apply(name, operands)
    name, function = read_function(step)
    return Apply(name, operands, Captured(name, function), step.texts("keywords"))


def _write(predictor: CurvePredictor, writer: Writer) -> Fields:
    curve = predictor.curve
    return write_predictor(predictor, writer) | {
        "steps": list(_steps(curve.root, writer)),
        "names": curve.names,
        "parameters": [{"name": name, "places": at} for name, at in curve.positions.items()],
        "variables": [
            {"place": slot, "level_values": truths}
            for slot, truths in zip(curve.slots, curve.truths, strict=True)
        ],
    }


def _read(own: Section) -> CurvePredictor:
    names, variables = own.texts("names"), own.sections("variables")
    curve = Curve(
        _read_steps(own),
        names,
        {it.text("name"): it.slots("places", len(names)) for it in own.sections("parameters")},
        tuple([it.count("place") for it in variables]),
        tuple(
            [it.array("level_values", None) if it.has("level_values") else None for it in variables]
        ),
    )
    return CurvePredictor(**read_predictor(own), curve=curve)


register("curve", CurvePredictor, _write, _read)
register_fit("nls", NonlinearFit)
