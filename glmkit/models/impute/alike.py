"""Whether fits are of one model, so that they can be pooled."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from glmkit.errors import FitError, listing
from glmkit.inference.contract import Fitted, Refusal

# The lines of a summary that say what was asked for, and not what was found.
_CHOICES = ("Success", "Baseline", "Classes", "Bounds", "Constants")


def check_alike(parts: Sequence[Fitted[Any]]) -> None:
    expected = _traits(parts[0])
    for number, part in enumerate(parts, start=1):
        if isinstance(part.tests, Refusal):
            raise FitError(f"pool() needs fits with standard errors and tests. {part.tests.reason}")
        for what, own in _traits(part).items():
            if own != expected[what]:
                raise FitError(
                    f"pool() needs one model on each completed frame, but fit {number} differs in "
                    f"its {what}: {listing(own, 8) or 'none'}, where the first has "
                    f"{listing(expected[what], 8) or 'none'}. Give them the same formula and "
                    "options, and merge any rare levels."
                )
    if any(one.predictor.has_own_error for one in parts[0].outcomes.values() or parts[:1]):
        raise FitError(
            f"Rubin's rules pool coefficients, and {parts[0].report.kind} is more than those. "
            "Average the fits' predictions, or use lm() with a spline."
        )
    if len({part.estimate.joint is None for part in parts}) > 1:
        raise FitError(
            "Theta is infinite in some of the fits and not in others, so they can't be pooled. "
            "The counts are hardly overdispersed: use family='poisson'."
        )
    if parts[0].df_resid <= 0:
        raise FitError("The fits have no residual df, so no errors to pool. Drop some terms.")


def _traits(part: Fitted[Any]) -> dict[str, list[str]]:
    """Columns go by their names, as their values may be imputed. So any two arrays are alike."""
    coordinates, constraint = part.estimate.coordinates, part.estimate.constraint
    recipe, about, facts = part.recipe, part.report, dict(part.report.facts)
    second = recipe.parsed.second
    zero_offsets = [recipe.parsed.variables[j].text for j in second.offsets] if second else []
    # Absorbed factors have no coefficients, so their levels may differ.
    coded = {it.name for term in recipe.layout.terms for it in term.factors}
    factors = [
        it for it in recipe.shapes if it.name in coded or (it.contrast and not part.absorbed)
    ]
    is_named_fully = coordinates.terms and not part.absorbed  # By its coefficients.
    return {
        "kind": [about.kind],
        "response": _packed(recipe.response.name),
        "coefficients": list(coordinates.names),
        "aliased coefficients": [coordinates.names[j] for j in coordinates.aliased],
        "levels": [f"{it.name} = {label}" for it in factors for label in it.labels],
        "contrasts": [
            f"{it.name}: {it.contrast.numbers}"
            for it in factors
            if it.contrast and it.contrast.numbers
        ],
        **{what: _packed(about.sources.get(what)) for what in ("weights", "freq", "subset")},
        "offset": sorted(_packed(about.sources.get("offset"), *recipe.offset_terms)),
        "zero part's offset": sorted(_packed(*zero_offsets)),
        "covariance": _covariance(part),
        "constraints": [constraint.equations.describe()] if constraint else [],
        "formula": [] if is_named_fully else _packed(about.formula),
        **{label.lower(): [facts[label]] if label in facts else [] for label in _CHOICES},
    }


def _packed(*texts: str | None) -> list[str]:
    """Without the spaces round operators."""
    return [re.sub(r" *([^\w ]) *", r"\1", text) for text in texts if text]


def _covariance(part: Fitted[Any]) -> list[str]:
    if part.sandwich is None:
        method = dict(part.report.facts).get("Standard errors", "classical")
        return [method.split()[0]]  # A bootstrap's seed may differ.
    # An imputed column may have more clusters in one frame than in another.
    label = re.sub(r"(?<=\()[\d, and]+ clusters, |; not valid.*", "", part.sandwich.label)
    df = part.sandwich.arguments.get("df")
    return [label if df is None else f"{label} with df={df}"]
