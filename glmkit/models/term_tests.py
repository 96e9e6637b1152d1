"""A fit's `anova()`: checks the request, and recodes the fit where type 3 needs it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from glmkit.errors import FitError, check_choice
from glmkit.inference import report as reporting
from glmkit.inference.anova import anova_table
from glmkit.tables import Table

if TYPE_CHECKING:
    from glmkit.fit import Fit

_TYPES: dict[object, int | str] = {
    1: 1,
    2: 2,
    3: 3,
    "overall": "overall",
    "I": 1,
    "II": 2,
    "III": 3,
}


def anova(fit: Fit[Any], type: object, test: object) -> Table:
    fit._require("tests")
    check_choice("type", type, _TYPES)
    kind, notes = _TYPES[type], [*fit._refit_notes(), *reporting.caveats(fit)]
    if fit._estimate.constraint is not None:
        raise FitError(
            "A constrained fit has no table of terms, as dropping a term may break the "
            "constraints. Use linear_hypothesis(), or gk.anova(constrained, unconstrained)."
        )
    layout = fit._estimate.coordinates.layout
    # Coding matters where a factor's margin can be dropped: in an interaction, or when another
    # factor's indicators stand in for the intercept.
    coded = [term for term in layout.terms if term.factors]
    shares_intercept = not layout.has_intercept and len(coded) > 1
    if kind == 3 and (shares_intercept or any(len(term.parts) > 1 for term in coded)):
        fit = fit._again(fit._data, fit._data.recipe.sum_coded())
    evidence = fit._evidence
    tests = evidence.choose(test, by_deviance=True)
    if "F" in tests and math.isinf(evidence.estimate.df) and not evidence.only_wald:
        if kind in (2, 3) and evidence.pearson is not None:
            estimate = replace(evidence.estimate, df=evidence.df_resid or math.nan)
            evidence = replace(evidence, estimate=estimate, dispersion=evidence.pearson())
            notes.append("F uses Pearson's estimate of the dispersion, as for a quasi family.")
        else:
            notes.append("The dispersion is fixed, so F is the likelihood ratio over its df.")
    return anova_table(evidence, kind, tests, notes)
