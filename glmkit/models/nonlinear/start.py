"""Read `start` and `bounds`, find what self-starting models leave out, and check the result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats
from glmkit.design.block import Block
from glmkit.design.rows import Rows
from glmkit.errors import FitError, GlmkitError, counted, listing, shorten, suggestion
from glmkit.models.nonlinear.curve import Apply, Curve, Parameter, Part, parts_of
from glmkit.models.nonlinear.formula import NonlinearFormula, SelfStart
from glmkit.models.nonlinear.self_starting import MODELS
from glmkit.models.nonlinear.solver import Bounds, Point, Problem, least_squares

_SAMPLE = 2000


def by_name(option: str, given: Any) -> dict[str, Any]:
    """A copy of `start` or `bounds` as a dict."""
    if given is None:
        return {}
    if isinstance(given, Mapping | pd.Series) and all(isinstance(k, str) for k in dict(given)):
        return {
            k: np.array(v).tolist() if isinstance(v, np.ndarray) else v
            for k, v in dict(given).items()
        }
    example = "dict(a=1, b=0.5)" if option == "start" else "dict(b=(0, None))"
    raise GlmkitError(
        f"{option} must be a dict by parameter, such as {example}, not {shorten(repr(given))}."
    )


def parameter_of(key: str) -> str:
    """`Vm`, for the coefficient `Vm[treated]`."""
    return key.partition("[")[0]


def values_text(curve: Curve, coef: Floats, chosen: Flags | None = None) -> str:
    places = range(len(coef)) if chosen is None else np.flatnonzero(chosen)
    return shorten(", ".join(f"{curve.names[j]} = {coef[j]:.6g}" for j in places), 200)


def read_bounds(curve: Curve, given: Mapping[str, Any]) -> Bounds:
    lower, upper = np.full((2, len(curve.names)), [[-math.inf], [math.inf]])
    for key, pair in given.items():
        places = _places("bounds", curve, key)
        try:
            low, high = pair
            low, high = (
                -math.inf if low is None else float(low),
                math.inf if high is None else float(high),
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise GlmkitError(
                f"The bounds of {key!r} must be a pair (lower, upper) with lower < upper, or None "
                f"for no limit, not {shorten(repr(pair))}. To fix a parameter, write its value in "
                "the formula."
            )
        lower[places], upper[places] = low, high
    return Bounds(lower, upper)


def first_point(formula: NonlinearFormula, problem: Problem, given: Mapping[str, Any]) -> Point:
    """Where the search starts. The mean and its gradient are finite there."""
    curve, bounds = problem.curve, problem.bounds
    coef = _read_start(curve, given)
    if (outside := (coef < bounds.lower) | (coef > bounds.upper)).any():
        j = int(np.argmax(outside))
        raise GlmkitError(
            f"The start {curve.names[j]} = {coef[j]:g} lies outside its bounds, "
            f"{bounds.lower[j]:g} to {bounds.upper[j]:g}. Move it inside."
        )
    with np.errstate(all="ignore"):
        if np.isnan(coef).any():
            coef = _self_start(formula, problem, coef)
        point = problem.at(coef)
        if point.rss == math.inf:
            raise _undefined(curve, coef, problem.rows)
    return point


def _places(option: str, curve: Curve, key: str) -> list[int]:
    if key in curve.positions:
        return list(curve.positions[key])
    if key in curve.names:
        return [curve.names.index(key)]
    raise GlmkitError(
        f"{option} has {key!r}, which is not a parameter.{suggestion(key, curve.names)} The "
        f"parameters are {listing(curve.names, 12)}."
    )


def _read_start(curve: Curve, given: Mapping[str, Any]) -> Floats:
    """NaN where there is none."""
    coef = np.full(len(curve.names), math.nan)
    for key, value in given.items():
        if isinstance(value, Mapping | pd.Series):
            own = _read_start(curve, {f"{key}[{level}]": v for level, v in dict(value).items()})
            coef = np.where(np.isnan(own), coef, own)
            continue
        places = _places("start", curve, key)
        try:
            coef[places] = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            coef[places] = math.nan
        if not np.isfinite(coef[places]).all():
            each = f", or one for each of its {len(places)} levels" if len(places) > 1 else ""
            raise GlmkitError(
                f"The start of {key!r} must be a finite number{each}, not {shorten(repr(value))}."
            )
    return coef


def _self_start(formula: NonlinearFormula, problem: Problem, coef: Floats) -> Floats:
    curve, rows = problem.curve, problem.rows.thinned(_SAMPLE)
    blocks = rows.reduce(lambda block: [block], lambda a, b: a + b, _SAMPLE)
    unknown = np.isnan(coef)
    linear = [
        j for call in formula.self_starts for j in _own(curve, call, MODELS[call.model].linear)
    ]
    searched = [
        j for call in formula.self_starts for j in _own(curve, call, MODELS[call.model].nonlinear)
    ]
    if lacking := sorted(set(np.flatnonzero(unknown).tolist()) - {*linear, *searched}):
        raise GlmkitError(f"start has no value for {listing(curve.names[j] for j in lacking)}.")
    linear = [j for j in dict.fromkeys(linear) if unknown[j]]
    # A model that is still to be started has no height, and so doesn't disturb the others.
    coef = np.where(unknown, 1.0, coef)
    coef[linear] = 0
    if not np.isfinite(curve.mean(coef, blocks[0])).any():  # As inside a logarithm.
        coef[linear] = 1 + np.arange(len(linear))
    for call in formula.self_starts:
        model = MODELS[call.model]
        heights = [j for j in _own(curve, call, model.linear) if unknown[j]]
        x = np.hstack([curve.evaluate(call.arguments["input"], coef, b).value for b in blocks])
        trials = []
        for values in model.grid(x):
            trial = coef.copy()
            for name, value in zip(model.nonlinear, values, strict=True):
                trial[[j for j in _own(curve, call, (name,)) if unknown[j]]] = value
            trials.append(
                _with_best_heights(problem, blocks, np.clip(trial, *problem.bounds), heights)
            )
        coef = min(trials, key=lambda trial: trial[0])[1]
    return coef


def _own(curve: Curve, call: SelfStart, formals: tuple[str, ...]) -> list[int]:
    """The coefficients that are passed as these arguments."""
    parts = [call.arguments[name] for name in formals]
    return [j for part in parts if isinstance(part, Parameter) for j in curve.positions[part.name]]


def _with_best_heights(
    problem: Problem, blocks: list[Block], coef: Floats, linear: list[int]
) -> tuple[float, Floats]:
    """The sum of squares and the coefficients, once the linear ones are fitted."""
    pieces = []
    for block in blocks:
        mean, gradient = problem.curve.linearise(coef, block)
        both = np.vstack([gradient[:, linear].T, block.y - mean])
        pieces.append(both if block.mass is None else both * np.sqrt(block.mass))
    both = np.hstack(pieces).T
    if not np.isfinite(both).all() or not np.isfinite(coef).all():
        return math.inf, coef
    columns, residuals, moved = both[:, :-1], both[:, -1], coef.copy()
    if linear:
        moved[linear] += least_squares(columns, residuals)
        moved = np.clip(moved, *problem.bounds)
    rest = residuals - columns @ (moved - coef)[linear]
    # Inside a function the heights aren't linear after all, and the step may overshoot.
    is_safe = set(linear) <= set(problem.curve.linear) or all(
        np.isfinite(problem.curve.mean(moved, block)).all() for block in blocks
    )
    return float(
        np.nan_to_num(rest @ rest, nan=math.inf, posinf=math.inf)
    ), moved if is_safe else coef


def _undefined(curve: Curve, coef: Floats, rows: Rows) -> FitError:
    """Says which parameters make the start useless."""

    def faults(block: Block) -> tuple[int, set[int], set[str]]:
        with np.errstate(all="ignore"):
            mean, gradient = curve.linearise(coef, block)
            bad = ~(np.abs(mean) < 1e150)
            steep = set(np.flatnonzero(~np.isfinite(gradient).all(axis=0)).tolist())
            blamed = _culprits(curve, curve.root, coef, block.take(np.flatnonzero(bad)[:1]))
        return int(bad.sum()), steep, blamed if bad.any() else set()

    count, steep, blamed = rows.reduce(
        faults, lambda a, b: (a[0] + b[0], a[1] | b[1], a[2] | b[2]), 2**16
    )
    if not count and steep:
        values = values_text(curve, coef, np.isin(np.arange(len(coef)), list(steep)))
        return FitError(
            f"The mean has no finite derivative at the start {values}. Start from other values."
        )
    chosen = np.array([not blamed or parameter_of(name) in blamed for name in curve.names])
    return FitError(
        f"The mean is NaN or overflows{' in ' + counted(count, 'row') if count else ''} at the "
        f"start {values_text(curve, coef, chosen)}. Start from values at which it is defined in "
        "every row, and roughly the size of the response."
    )


def _culprits(curve: Curve, part: Part, coef: Floats, row: Block) -> set[str]:
    """The parameters of the innermost part that is undefined or huge in this row."""
    if not row.size or (np.abs(curve.evaluate(part, coef, row).value) < 1e150).all():
        return set()
    operands = part.operands if isinstance(part, Apply) else ()
    inner = {name for operand in operands for name in _culprits(curve, operand, coef, row)}
    return inner or {it.name for it in parts_of(part) if isinstance(it, Parameter)}
