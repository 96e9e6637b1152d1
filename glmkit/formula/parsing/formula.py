"""Read a formula into its response, terms and offsets, and rewrite one for `update()`."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from glmkit.config import options
from glmkit.errors import FormulaError, shorten
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.formulaic_terms import Expansion, expand
from glmkit.formula.parsing.masking import Masker
from glmkit.formula.parsing.syntax import Call, Name, Node, Operation, Read
from glmkit.formula.parsing.tokens import (
    check_text,
    closing_brackets,
    tokenize,
)

_SHIFTS = re.compile(r"\b(lag|lead|shift|diff)\s*\(")

SecondPartAs = Literal["terms", "factors"]


@dataclass(frozen=True)
class SecondPart:
    """What follows the bar in `y ~ x | z`.

    Attributes:
        terms: Each term's positions in the formula's `variables`, in R's order.
        names: Each term as written.
        offsets: The positions of its `offset()` terms, which are numeric variables in no term.
        intercept: Whether it has one.
        text: The whole part, term by term.
    """

    terms: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    offsets: tuple[int, ...]
    intercept: bool
    text: str


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, expanded against the names of a frame's columns.

    Attributes:
        response: The left side.
        variables: What the terms are made of, in order of first mention. Those that only a second
            part uses come last.
        terms: Each term's positions in `variables`, in R's order.
        offsets: The `offset()` terms.
        intercept: Whether the model has one.
        removed: Variables that were only subtracted. They must exist, and are never read.
        dotted: The columns that are variables only because of a `.`.
        warnings: What is probably not meant, a sentence each.
        second: What follows a bar. `terms`, `offsets` and `intercept` are of the part before it.
    """

    response: Expression
    variables: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]
    offsets: tuple[Expression, ...]
    intercept: bool
    removed: tuple[Expression, ...]
    dotted: frozenset[str]
    warnings: tuple[str, ...]
    second: SecondPart | None = None

    @property
    def first_text(self) -> str:
        """The right side up to any bar, term by term."""
        names = [_name(self.variables, term) for term in self.terms]
        return _sum([*names, *[offset.text for offset in self.offsets]], self.intercept)

    def __str__(self) -> str:
        first = f"{self.response.text} ~ {self.first_text}"
        return first if self.second is None else f"{first} | {self.second.text}"


def _name(variables: Sequence[Expression], term: tuple[int, ...]) -> str:
    return ":".join([variables[i].text for i in term])


def _sum(terms: list[str], intercept: bool) -> str:
    if not terms:
        return "1" if intercept else "0"
    return " + ".join(terms) + ("" if intercept else " - 1")


def parse_formula(
    text: str, columns: tuple[str, ...], second_part: SecondPartAs | None = None
) -> Formula:
    """A formula's terms. A bar is refused unless `second_part` says how to read what follows."""
    check_text(text, "formula")
    return _parse(text, columns, second_part, options.max_terms)


def fill_dots(text: str, old: Formula, *, second_repeats: bool = False) -> str:
    """A formula with each part's `.` replaced by that part of an old formula.

    Without a bar of its own, it keeps the old formula's second part. With `second_repeats`, an old
    formula without a bar has its terms in both parts.
    """
    check_text(text, "formula")
    left, right = sides(text if "~" in text else f"~ {text}")
    response = old.response.text
    if left.strip() not in ("", "."):
        is_atom = isinstance(old.response.tree, Read | Call)
        is_wrapped = re.fullmatch(r"\s*[\w.]+\(\s*\.\s*\)\s*", left)
        response = replace_dots(left, response if is_atom or is_wrapped else f"({response})")
    first, second = split_at(right, "|") or (right, "." if old.second else None)
    filled = f"{response.strip()} ~ {replace_dots(first, f'({old.first_text})').strip()}"
    if second is None:
        return filled
    present = old.second.text if old.second else old.first_text if second_repeats else "1"
    return f"{filled} | {replace_dots(second, f'({present})').strip()}"


def replace_dots(text: str, replacement: str) -> str:
    for token in reversed(tokenize(text)):
        if token.text == ".":
            text = text[: token.start] + replacement + text[token.end :]
    return text


def split_at(text: str, symbol: str) -> tuple[str, str] | None:
    """The text before and after the first such symbol outside brackets, if there is one."""
    tokens = tokenize(text)
    partners = closing_brackets(tokens, text)
    position = 0
    while position < len(tokens):
        if tokens[position].text == symbol:
            return text[: tokens[position].start], text[tokens[position].end :]
        position = partners.get(position, position) + 1
    return None


def sides(text: str) -> tuple[str, str]:
    if found := split_at(text, "~"):
        return found
    raise FormulaError(f"The formula {shorten(text)!r} has no ~. Write it as 'response ~ terms'.")


@functools.lru_cache(maxsize=256)
def _parse(
    text: str, columns: tuple[str, ...], second_part: SecondPartAs | None, max_terms: int
) -> Formula:
    left, right = sides(text)
    if not left.strip():
        raise FormulaError(f"The formula {shorten(text)!r} needs a response before the ~.")
    if not right.strip():
        raise FormulaError(
            f"The formula {shorten(text)!r} has nothing after the ~. Write ~ 1 for a mean alone."
        )
    masker = Masker(text, columns, left.strip())
    masked = masker.mask(len(left) + 1, allows_bar=second_part is not None)
    first, *rest = expand(masked, text, masker.numbered_column, masker.dot, max_terms)
    found, parts = masker.found, [first, *rest]
    offsets = _offsets(found, first)
    terms = _model_terms(found, first)
    if rest and second_part == "factors":  # A dot leaves out what is absorbed.
        terms = [term for term in terms if not (term in rest[0].terms and term[0] in masker.dot)]
    places = {old: new for new, old in enumerate(sorted({i for term in terms for i in term}))}
    variables = [found[i] for i in places]
    second = _second_part(found, rest[0], variables, second_part == "factors") if rest else None
    used = {0, *[i for part in parts for term in part.terms for i in term]}
    dotted = [i for i in masker.dot if i in used and i not in masker.written]
    return Formula(
        response=found[0],
        variables=tuple(variables),
        terms=tuple([tuple([places[i] for i in term]) for term in terms]),
        offsets=tuple([found[i] for i in offsets]),
        intercept=first.intercept,
        removed=tuple([expression for i, expression in enumerate(found) if i not in used]),
        dotted=frozenset([found[i].columns[0] for i in dotted]),
        warnings=tuple(dict.fromkeys([text for part in parts for text in _warnings(found, part)])),
        second=second,
    )


def _second_part(
    found: list[Expression], part: Expansion, variables: list[Expression], as_factors: bool
) -> SecondPart:
    """The part after the bar. Its variables are added to `variables` unless they are there."""

    def place(variable: Expression) -> int:
        if all(variable.tree != known.tree for known in variables):
            variables.append(variable)
        return [known.tree for known in variables].index(variable.tree)

    def factor(variable: Expression) -> Expression:
        tree = Call(Name("factor"), (variable.tree,))
        return Expression(f"factor({variable.text})", tree, variable.columns)

    offsets, terms = _offsets(found, part), _model_terms(found, part)
    if as_factors and offsets:
        raise FormulaError(f"{shorten(found[offsets[0]].text)} must come before the |.")
    for variable in [found[i] for term in terms for i in term] if as_factors else ():
        match variable.tree:
            case Operation("[]", (Read(group), Read(slope))):
                raise FormulaError(
                    f"{shorten(variable.text)} is fixest's slope for each level, and only "
                    f"intercepts are absorbed. Write + C({group}):{slope} before the |."
                )
    read = list(map(factor, found)) if as_factors else found
    names = [_name(found, term) for term in terms]
    return SecondPart(
        terms=tuple([tuple([place(read[i]) for i in term]) for term in terms]),
        names=tuple(names),
        offsets=tuple([place(found[i]) for i in offsets]),
        intercept=part.intercept,
        text=_sum([*names, *[found[i].text for i in offsets]], part.intercept),
    )


def _model_terms(found: list[Expression], part: Expansion) -> list[tuple[int, ...]]:
    """A part's terms, without offsets and the response."""
    return [t for t in part.terms if t != (0,) and not any(_is_offset(found[i].tree) for i in t)]


def _is_offset(tree: Node) -> bool:
    return isinstance(tree, Call) and tree.function == Name("offset")


def _offsets(found: list[Expression], expansion: Expansion) -> list[int]:
    terms = expansion.terms
    marked = {i for i, expression in enumerate(found) if _is_offset(expression.tree)}
    offsets = [term[0] for term in terms if len(term) == 1 and term[0] in marked]
    for term in [*terms, *expansion.absent]:
        for stray in marked.intersection(term).difference(offsets):
            raise FormulaError(
                f"{shorten(found[stray].text)} must be added as a term of its own. Put any sign "
                "or product inside it, as in + offset(-z)."
            )
    return offsets


def _warnings(found: list[Expression], expansion: Expansion) -> list[str]:
    def name(term: tuple[int, ...]) -> str:
        return shorten(_name(found, term))

    terms = expansion.terms
    warnings = [
        f"{name(term)}^{power} in a formula means just {name(term)}, because ^ crosses terms. "
        f"For the power, write I({name(term)}^{power})."
        for term, power in expansion.powered
    ]
    warnings += [
        f"The formula removes {name(term)}, which is not one of its terms, so that has no "
        "effect. For a difference, write I(a - b)."
        for term in expansion.absent[:3]
        if term != (0,)
    ]
    response = found[0]
    if (0,) in terms:
        warnings.append(f"The response {name((0,))} is also on the right side, and was dropped.")
    if len(response.columns) == 1 and not _SHIFTS.search(response.text):
        warnings += [
            f"The right side uses the response's column {response.columns[0]!r}, in "
            f"{name((i,))}, so the model explains it by itself. Remove that term."
            for i in sorted({i for term in terms if term != (0,) for i in term})
            if response.columns[0] in found[i].columns and not _SHIFTS.search(found[i].text)
        ]
    return warnings
