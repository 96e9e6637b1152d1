"""How absorbed effects are saved. The errors of predictions need their tables of weights."""

from __future__ import annotations

import itertools
import math

from glmkit.models.absorbed.effects import AbsorbedPredictor, Counts, Effects
from glmkit.models.absorbed.factors import Factor, Factors
from glmkit.models.absorbed.system import System
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.predictors import read_predictor, write_predictor


def _write(predictor: AbsorbedPredictor, writer: Writer) -> Fields:
    effects = predictor.absorbed
    system, counts = effects.system, effects.counts
    factors = [
        {
            "name": factor.name,
            "variables": factor.variables,
            "factors": factor.slots,
            "sizes": factor.shape,
            "cells": None if factor.cells is None else factor.cells.tolist(),
            "weights": weights,
            "levels_used": used,
        }
        for factor, weights, used in zip(
            effects.factors.each, system.weights, counts.levels, strict=True
        )
    ]
    pairs = itertools.combinations(range(len(factors)), 2)
    return write_predictor(predictor, writer) | {
        "absorbed": factors,
        "order": effects.names,
        "crossings": [{"weights": system.tables[at], "groups": counts.groups[at]} for at in pairs],
        "rank": counts.rank,
        "rank_is_exact": counts.is_exact,
        "effects": effects.values,
        "projection": effects.projection,
        "constant": effects.constant,
    }


def _read_factor(own: Section) -> Factor:
    shape = own.slots("sizes")
    cells = own.places("cells", math.prod(shape)) if own.has("cells") else None
    return Factor(own.text("name"), own.texts("variables"), own.slots("factors"), shape, cells)


def _read(own: Section) -> AbsorbedPredictor:
    shared, each, crossings = (
        read_predictor(own),
        own.sections("absorbed"),
        own.sections("crossings"),
    )
    factors = Factors(tuple(map(_read_factor, each)))
    sizes, names = factors.sizes, own.texts("order")
    own.require(sorted(names) == sorted(it.name for it in factors.each), "order", "the factors")
    pairs = dict(zip(itertools.combinations(range(len(each)), 2), crossings, strict=True))
    system = System(
        [it.array("weights", size) for it, size in zip(each, sizes, strict=True)],
        {(a, b): it.matrix("weights", sizes[a], sizes[b]) for (a, b), it in pairs.items()},
    )
    counts = Counts(
        [it.count("levels_used") for it in each],
        {pair: it.count("groups") for pair, it in pairs.items()},
        own.count("rank"),
        own.flag("rank_is_exact"),
    )
    values = own.array("effects", sum(sizes))
    projection = own.array("projection", len(values), len(shared["coef"]))
    effects = Effects(factors, names, system, counts, values, projection, own.number("constant"))
    return AbsorbedPredictor(**shared, absorbed=effects)


register("absorbed", AbsorbedPredictor, _write, _read)
