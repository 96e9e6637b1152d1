"""Check that a response suits a family."""

from __future__ import annotations

import math

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.design import Design
from glmkit.errors import DataError, DataWarning, GlmkitWarning, counted, listing, shorten
from glmkit.families import Family
from glmkit.families.response_model import ResponseModel
from glmkit.formula import ModelData
from glmkit.formula.response_totals import ResponseTotals, count_fractions


def check_response(
    data: ModelData, design: Design, model: ResponseModel
) -> tuple[float, float, list[GlmkitWarning]]:
    """Refuse impossible values. Returns the mean response, the total weight, and any warning."""
    family, name = model.family, shorten(data.recipe.response.name)
    is_share = model.is_proportion
    if not is_share:
        data.recipe.response.check_numeric(f"The {family.name} family")
    if (known := data.response_totals) is not None and _surely_suits(known, model):
        return float(known.total / known.weight), float(known.weight), []

    def summarise(block: Block) -> tuple[Floats, list[float]]:
        y, mass = block.y, block.mass
        outside = y[~family.allows(y)]
        fractions = count_fractions(block, is_share) if family.discrete else 0
        total, weight = (y.sum(), block.size) if mass is None else (y @ mass, mass.sum())
        return np.array([total, weight, len(outside), fractions]), outside[:3].tolist()

    (total, weight, n_outside, n_fractions), examples = design.sum(summarise)
    if n_outside:
        values = listing([int(v) if v.is_integer() else v for v in dict.fromkeys(examples[:3])])
        raise DataError(
            f"The {family.name} family needs {_support(family)}, but {name} is outside that in "
            f"{counted(n_outside, 'row')}, with values such as {values}. {_remedy(model, name)}"
        )
    warnings: list[GlmkitWarning] = []
    if n_fractions:
        rows = counted(n_fractions, "row")
        text = (
            f"{name} times its trials is not a whole number of successes in {rows}. Give the "
            "trials as weights=, or use family='quasibinomial' for a continuous proportion."
            if is_share
            else f"{name} is not a whole number in {rows}, but the {family.name} family is for "
            "counts. Model a rate as a count with offset(log(exposure)), or use 'quasipoisson'."
        )
        warnings.append(DataWarning(text))
    return float(total / weight), float(weight), warnings


def _surely_suits(totals: ResponseTotals, model: ResponseModel) -> bool:
    family = model.family
    fractions = totals.fractional_successes if model.is_proportion else totals.fractional_counts
    # The package's families allow an interval, so its ends decide. A user's may allow any set.
    is_interval = family.allows.__module__.startswith("glmkit.")
    if not is_interval or (family.discrete and fractions):
        return False
    return bool(family.allows(np.array([totals.low, totals.high])).all())


def _support(family: Family) -> str:
    low, high = family.mean_range
    if math.isfinite(high):
        return f"a response from {low:g} to {high:g}"
    if not math.isfinite(low):
        return "a response that its allows() accepts"
    includes_end = family.allows(np.array([float(low)]))[0]
    return f"a response of {low:g} or more" if includes_end else f"a response above {low:g}"


def _remedy(model: ResponseModel, name: str) -> str:
    family = model.family
    if model.is_proportion:
        return (
            f"For counts write cbind({name}, failures); for two codes such as 1 and 2, write "
            f"({name} == 2) ~ ... For three or more classes, use gk.multinomial() or gk.ordinal()."
        )
    if family.mean_range[0] == 0 and not family.allows(np.zeros(1))[0]:
        return "For amounts with exact zeros, use gk.families.Tweedie(power=1.5)."
    return "Correct or drop those rows, or choose another family."
