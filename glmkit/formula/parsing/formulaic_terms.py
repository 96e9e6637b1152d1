"""Expand a right side into terms, with formulaic's parser and operators under R's rules.

Variables arrive masked as `v0`, `v1` and so on, and numbers as `n0`, `n1`: formulaic's tokenizer
misreads quotes and brackets inside calls, and rewrites 0.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Factor, OrderedSet, Term

from glmkit.errors import FormulaError, shorten

# Products repeat terms, as a:b and b:a, so the work may pass the limit when the result doesn't.
_WORK_PER_TERM = 20


class _ROperators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Any]:
        operators = [copy.copy(operator) for operator in super().operators]
        for operator in operators:
            if operator.symbol == "in":
                operator.precedence = 250  # Between * and :, as in R.
        return operators


_PARSER = DefaultFormulaParser(operator_resolver=_ROperators(), include_intercept=False)
_CROSS = next(op for op in _PARSER.operator_resolver.operators if op.symbol == ":")


def expand(
    masked: str, text: str, variable_of: Callable[[str], int], dot: list[int], max_terms: int
) -> list[Expansion]:
    """The expansion of a masked right side, or of each side of its bar."""
    try:
        tree: Any = _PARSER.get_ast(masked)
        is_split = isinstance(tree, ASTNode) and tree.operator.symbol == "|"
        parts = tree.args if is_split else [tree]
        return [Expansion(text, variable_of, dot, max_terms).of(part) for part in parts]
    except FormulaicError:
        raise FormulaError(
            f"Can't read {shorten(text)!r}. Check that each operator has a term on both sides."
        ) from None
    except RecursionError:
        raise FormulaError(
            f"{shorten(text)!r} chains too many operators. Write it as a sum of terms."
        ) from None


@dataclass
class Expansion:
    """One part's expansion, and what was noticed on the way.

    Attributes:
        text: The formula, for messages.
        variable_of: The variable that a masked number stands for, as in `y ~ 2020`.
        dot: The variables that `.` stands for.
        max_terms: The limit on the number of terms.
        terms: Each term's variables, by degree and then as written.
        intercept: Whether the model has one.
        powered: Lone terms that were raised to a power, to no effect.
        absent: Terms that were subtracted without being there.
    """

    text: str
    variable_of: Callable[[str], int]
    dot: list[int]
    max_terms: int
    terms: list[tuple[int, ...]] = field(default_factory=list)
    intercept: bool = True
    powered: list[tuple[tuple[int, ...], int]] = field(default_factory=list)
    absent: list[tuple[int, ...]] = field(default_factory=list)
    _work: int = 0
    _mentions: dict[int, int] = field(default_factory=lambda: {0: 0})  # The response is first.

    def of(self, tree: Any) -> Expansion:
        self.terms = sorted(map(self._variables, self._expand(tree, adding=True)), key=len)
        return self

    def _variables(self, term: Any) -> tuple[int, ...]:
        """A term's variables in the order that its part first mentions them, as in R."""
        return tuple(sorted([int(f.expr) for f in term.factors], key=self._mentions.__getitem__))

    def _expand(self, node: Any, adding: bool) -> Any:
        if not isinstance(node, ASTNode):
            return self._leaf(node.token, adding)
        symbol = node.operator.symbol
        if symbol in ("+", "-"):
            return self._sum(node, adding)
        left = self._operand(node.args[0], adding)
        if symbol in ("^", "**"):
            return self._power(left, node.args[1])
        right = self._operand(node.args[1], adding)
        if symbol == "in":
            # Formulaic's `a %in% b` brings in b as well, and R's doesn't.
            return self._apply(_CROSS, left, OrderedSet([functools.reduce(Term.__mul__, right)]))
        return self._apply(node.operator, left, right)

    def _leaf(self, token: str, adding: bool) -> Any:
        if token in ("n0", "n1"):
            self.intercept = adding == (token == "n1")
            return OrderedSet()
        if token == "dot":
            variables = self.dot
            self._spend(len(variables))
        else:
            variables = [int(token[1:]) if token[0] == "v" else self.variable_of(token[1:])]
        for number in variables:
            self._mentions.setdefault(number, len(self._mentions))
        return self._limited(OrderedSet(Term([Factor(str(number))]) for number in variables))

    def _sum(self, node: Any, adding: bool) -> Any:
        """Fold a chain of + and - in one pass: formulaic copies the whole set at each step."""
        steps = []
        while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):
            steps.append((node.operator.symbol == "+", node.args[-1]))
            node = node.args[0] if len(node.args) == 2 else None
        terms = {} if node is None else dict.fromkeys(self._expand(node, adding))
        for is_plus, operand in reversed(steps):
            others = self._expand(operand, adding == is_plus)
            if is_plus:
                terms.update(dict.fromkeys(others))
                self._limited(terms)
                continue
            if not any(term in terms for term in others):
                self.absent.extend(map(self._variables, others))
            for term in others:
                terms.pop(term, None)
        return OrderedSet(terms)

    def _operand(self, node: Any, adding: bool) -> Any:
        if terms := self._expand(node, adding):
            return terms
        raise FormulaError(
            f"In {shorten(self.text)!r}, one side of a product has no terms. In a formula, "
            "* : / and ^ combine terms; for arithmetic write I(...), as in I(1 / x)."
        )

    def _power(self, base: Any, exponent: Any) -> Any:
        digits = "" if isinstance(exponent, ASTNode) else exponent.token.removeprefix("n")
        if not digits.isdecimal() or not digits.strip("0"):
            raise FormulaError(
                f"In {shorten(self.text)!r}, ^ crosses terms, so it needs a whole power of at "
                "least 1. For arithmetic write I(...), as in I(x^0.5). To combine two factors, "
                "write a:b."
            )
        power = int(digits.lstrip("0")[:9])
        if len(base) == 1 and power > 1:
            self.powered.append((self._variables(next(iter(base))), power))
        terms = base
        for _ in range(min(power, len(base)) - 1):
            terms = self._apply(_CROSS, base, terms)
        return terms

    def _apply(self, operator: Any, left: Any, right: Any) -> Any:
        self._spend(len(right) * (1 if operator.symbol == "/" else len(left)))
        return self._limited(operator.to_terms(left, right))

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _WORK_PER_TERM * self.max_terms:
            raise self._too_many()

    def _limited(self, terms: Any) -> Any:
        if len(terms) > self.max_terms:
            raise self._too_many()
        return terms

    def _too_many(self) -> FormulaError:
        return FormulaError(
            f"{shorten(self.text)!r} expands past the limit of {self.max_terms:,} terms. Use "
            "fewer interactions, or raise gk.options.max_terms."
        )
