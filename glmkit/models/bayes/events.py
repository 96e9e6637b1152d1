"""Statements about the coefficients, such as "0 < GPA < 2 & GRE > 0", and their probabilities."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np

from glmkit.arrays import Flags, Floats
from glmkit.errors import FormulaError, shorten
from glmkit.inference.contract import Fitted, need
from glmkit.inference.equations import Equations, read_equations
from glmkit.inference.restrictions import check_estimable

_OR, _AND, _COMPARISON = r"\|\|?|\bor\b", r"&&?|,|\band\b", r"[<>]=?"
_EXAMPLE = 'such as "x > 0", "0 < x - z < 2" or "x > 0 & z > 0"'


def probability(fitted: Fitted[Any], statement: object, extras: dict[str, Floats]) -> float:
    """`extras` holds the draws of other parameters that the statement may name."""
    if not isinstance(statement, str):
        raise FormulaError(f"probability() takes text, {_EXAMPLE}, not {shorten(repr(statement))}.")
    posterior, coordinates = need(fitted.posterior), fitted.estimate.coordinates
    width, names = len(coordinates.names), (*coordinates.names, *extras)
    others = np.reshape([*extras.values()], (len(extras), posterior.deviations.shape[1]))
    cases = [read_equations(part, None, names) for part in _cases(statement)]
    holds: list[Flags] = []
    for case in cases:
        own = Equations(case.matrix[:, :width], case.values, coordinates.names)
        check_estimable(own, coordinates)
        rows, weights = coordinates.centring.working_rows(own.matrix), case.matrix[:, width:]
        gaps = rows @ fitted.estimate.working - case.values
        if len(cases) == len(rows) == 1 and not weights.any():
            return float(posterior.chance_positive(gaps, rows)[0])
        holds.append((posterior.draws(gaps, rows) + weights @ others > 0).all(axis=0))
    return float(np.any(holds, axis=0).mean())


def _cases(statement: str) -> list[list[str]]:
    """The statement holds if, in any one of these lists, each left side exceeds its right."""
    cases = []
    for case in _split(statement, _OR)[::2]:
        equations = []
        for clause in _split(case, _AND)[::2]:
            parts = _split(clause, _COMPARISON)
            if len(parts) == 1 and re.fullmatch(r"\s*\(.*[<>].*\)\s*", clause):
                parts = _split(clause.strip()[1:-1], _COMPARISON)
            sides = parts[::2]
            if len(parts) == 1 or any(
                not s.strip() or len(_split(s, f"=|{_OR}|{_AND}")) > 1 for s in sides
            ):
                raise FormulaError(
                    f"Can't read {shorten(statement)!r}: probability() takes inequalities, "
                    f"{_EXAMPLE}. An exact equality has probability 0, so give it a margin."
                )
            for sign, (left, right) in zip(parts[1::2], itertools.pairwise(sides), strict=True):
                equations.append(f"{left} = {right}" if ">" in sign else f"{right} = {left}")
        cases.append(equations)
    return cases


def _split(text: str, pattern: str) -> list[str]:
    """The parts and the separators between them. Names in brackets or backticks stay whole."""
    parts, start = [], 0
    for found in re.finditer(pattern, text):
        before = text[: found.start()]
        bare = re.sub(r"`[^`]*`", "", before)
        if "`" not in bare and sum(map(bare.count, "([{")) == sum(map(bare.count, ")]}")):
            parts += [text[start : found.start()], found.group()]
            start = found.end()
    return [*parts, text[start:]]
