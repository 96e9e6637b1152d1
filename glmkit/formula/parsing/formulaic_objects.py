"""A formula given as text or as one of formulaic's `Formula` objects, as text."""

from __future__ import annotations

import ast
import re
from typing import Any

import formulaic
from formulaic.parser.types import Factor

from glmkit.errors import FormulaError, shorten
from glmkit.formula.parsing.tokens import quote


def is_formula(value: object) -> bool:
    return isinstance(value, str | formulaic.Formula)


def formula_text(formula: Any) -> str:
    if isinstance(formula, str):
        return formula
    if not is_formula(formula):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}."
        )
    is_simple = isinstance(formula, formulaic.SimpleFormula)
    sides = {"root": formula} if is_simple else formula._to_dict(recurse=False)
    left, right = (
        sides.pop("lhs", formulaic.SimpleFormula()),
        sides.pop("rhs" if "rhs" in sides else "root", None),
    )
    parts = right if isinstance(right, tuple) else (right,)
    if sides or not all(isinstance(part, formulaic.SimpleFormula) for part in (left, *parts)):
        raise FormulaError("This Formula has parts of its own. Write it as 'response ~ terms'.")
    if len(left) > 1 or any(len(term.factors) > 1 for term in left):
        raise FormulaError(
            f"This Formula has several responses ({shorten(str(left))}). Fit one at a time, or "
            "write cbind(successes, failures), or {a + b} for a sum."
        )
    response = "".join([_variable(term.factors[0]) for term in left])
    return f"{response} ~ {' | '.join(map(_right_side, parts))}".strip()


def _right_side(part: Any) -> str:
    terms = [":".join(map(_variable, term.factors)) for term in part]
    if "1" not in terms:
        return " + ".join(["0", *terms])
    return " + ".join([term for term in terms if term != "1"]) or "1"


def _variable(factor: Any) -> str:
    text = str(factor.expr)
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return quote(text)
    tree = ast.parse(re.sub(r"`[^`]*`", "_", text), mode="eval").body
    # Formulaic prints (a & b) == 1 without its brackets, and R's precedence would misread that.
    comparisons = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
    for side in [side for node in comparisons for side in (node.left, *node.comparators)]:
        if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
            raise FormulaError(
                f"{shorten(text)} means one thing to Python and another to R. Give the formula as "
                "text, with brackets."
            )
    is_plain = isinstance(tree, ast.Call) and re.match(r"[^\W\d]", text)
    return text if is_plain or factor.eval_method is Factor.EvalMethod.LITERAL else f"{{{text}}}"
