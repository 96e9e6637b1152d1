"""Lay out a design's columns: which factors get contrasts in which terms, and their names."""

from __future__ import annotations

import functools
import math
from collections import Counter
from typing import NamedTuple

from glmkit.config import options
from glmkit.design.layout import Coded, Layout, Numeric, Term
from glmkit.errors import DataError, listing, shorten
from glmkit.formula.functions.contrasts import Contrast, indicators


class Shape(NamedTuple):
    """All that the layout needs to know of a variable.

    Attributes:
        name: The variable as written.
        labels: A factor's levels, or what tells a numeric variable's columns apart.
        contrast: A factor's coding. None for a numeric variable.
    """

    name: str
    labels: tuple[str, ...]
    contrast: Contrast | None = None


def number_slots(shapes: tuple[Shape, ...]) -> dict[str, range]:
    """Each variable's places in a block: among `codes` for a factor, else among `numbers`."""
    slots, n_numbers, n_codes = {}, 0, 0
    for name, labels, contrast in shapes:
        if contrast is None:
            slots[name] = range(n_numbers, n_numbers := n_numbers + len(labels))
        else:
            slots[name] = range(n_codes, n_codes := n_codes + 1)
    return slots


def lay_out(
    terms: tuple[tuple[int, ...], ...], intercept: bool, shapes: tuple[Shape, ...]
) -> Layout:
    """The layout of these terms. One without columns, from a factor of one level, is left out."""
    # Later variables belong to a second part. They may have very many levels to hash and to keep.
    used = shapes[: 1 + max(map(max, terms), default=-1)]
    return _lay_out(terms, intercept, used, options.max_columns)


@functools.lru_cache(maxsize=64)
def _lay_out(
    terms: tuple[tuple[int, ...], ...], intercept: bool, shapes: tuple[Shape, ...], limit: int
) -> Layout:
    reduced = _reduced_factors(terms, intercept, shapes)
    widths = [
        math.prod([_width(shapes[i], i in contrasted) for i in term])
        for term, contrasted in zip(terms, reduced, strict=True)
    ]
    if sum(widths) + intercept > limit:
        widest = terms[widths.index(max(widths))]
        raise _too_wide([shapes[i] for i in widest], max(widths), sum(widths) + intercept, limit)
    slots = number_slots(shapes)
    part = functools.cache(
        lambda i, is_reduced: _part(shapes[i], slots[shapes[i].name], is_reduced)
    )
    built = [
        Term(tuple([part(i, i in contrasted) for i in term]))
        for term, contrasted, width in zip(terms, reduced, widths, strict=True)
        if width
    ]
    layout = Layout((Term(()), *built) if intercept else tuple(built))
    if twins := [name for name, count in Counter(layout.names).items() if count > 1]:
        raise DataError(
            f"More than one coefficient would be named {listing(twins)}. Rename the levels or "
            "columns that print alike."
        )
    return layout


def _reduced_factors(
    terms: tuple[tuple[int, ...], ...], intercept: bool, shapes: tuple[Shape, ...]
) -> list[set[int]]:
    """For each term, the factors that get contrasts and not an indicator for every level.

    R's rule: a factor gets contrasts if the rest of its term lies within an earlier term. Without
    an intercept, the first factor of all never does: it takes the intercept's place.
    """
    terms_with: dict[int, set[int]] = {}
    reduced = []
    for number, term in enumerate(terms):
        contrasted = set()
        for factor in (i for i in term if shapes[i].contrast is not None):
            rest = [terms_with.get(i, set()) for i in term if i != factor]
            if not rest or set.intersection(*rest):
                contrasted.add(factor)
        reduced.append(contrasted)
        for i in term:
            terms_with.setdefault(i, set()).add(number)
    if not intercept:
        for term, contrasted in zip(terms, reduced, strict=True):
            if factors := [i for i in term if shapes[i].contrast is not None]:
                contrasted.discard(factors[0])
                break
    return reduced


def _width(shape: Shape, is_reduced: bool) -> int:
    count = len(shape.labels)
    return shape.contrast.n_columns(count) if shape.contrast and is_reduced else count


def _part(shape: Shape, slots: range, is_reduced: bool) -> Numeric | Coded:
    name, labels, contrast = shape
    if contrast is None:
        names = [name] if len(labels) == 1 else [f"{name}[{label}]" for label in labels]
        return Numeric(name, tuple(names), tuple(slots))
    matrix, names = contrast.coding(labels) if is_reduced else (indicators(len(labels)), [*labels])
    return Coded(name, tuple([f"{name}[{label}]" for label in names]), slots[0], matrix)


def _too_wide(parts: list[Shape], width: int, total: int, limit: int) -> DataError:
    largest = max(parts, key=lambda shape: len(shape.labels))
    cause = ""
    if largest.contrast is not None:
        cause = (
            f", as {shorten(largest.name)} has {len(largest.labels):,} levels "
            f"({listing(largest.labels[:3])} and so on). If it is an ID, remove it; or for an "
            "effect of each level in lm() or glm(), absorb it after a bar, as in y ~ x | firm"
        )
    return DataError(
        f"The design would have {total:,} columns, and the limit is {limit:,}. The term "
        f"{shorten(':'.join([part.name for part in parts]))} makes {width:,}{cause}. To allow "
        "more, raise gk.options.max_columns."
    )
