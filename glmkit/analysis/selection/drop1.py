"""`gk.drop1()`: what a fit loses with each term, and the criterion that selection goes by."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from glmkit.analysis.requirements import check_fit
from glmkit.design.layout import Layout
from glmkit.errors import FitError, GlmkitError, check_choice, listing, suggestion
from glmkit.fit import Fit
from glmkit.inference import report as reporting
from glmkit.inference.anova import without_terms
from glmkit.inference.tests import TEST_NAMES, judge
from glmkit.models.glm.fit import GeneralizedLinearFit
from glmkit.models.linear.fit import LinearFit
from glmkit.prepare import revise
from glmkit.tables import Table, format_number


class Criterion:
    """AIC or BIC about one fit, as R's `drop1` and `step` reckon it.

    Attributes:
        value: The fit's own. It may differ from its `aic` or `bic` by a constant.
        by_deviance: Whether a neighbouring model's value follows from its deviance.
    """

    def __init__(self, fit: Fit[Any], name: str) -> None:
        self._fit, self.name = fit, name
        self._penalty = 2.0 if name == "aic" else math.log(fit.nobs)
        self.by_deviance = isinstance(fit, LinearFit | GeneralizedLinearFit)
        if isinstance(fit, LinearFit):
            self.value = fit.nobs * math.log(fit.deviance / fit.nobs) + self._penalty * fit.rank
        elif isinstance(fit, GeneralizedLinearFit):
            counts_dispersion = not fit.family.fixed_dispersion
            self.value = -2 * fit.loglik + 2 * counts_dispersion + self._penalty * fit.rank
        else:
            self.value = getattr(fit, name)

    def near(self, deviance: float, rank: int) -> float:
        """The value for a model with other terms, at this fit's dispersion and theta."""
        fit = self._fit
        if fit._model.family.name != "gaussian":
            change = (deviance - fit.deviance) / fit._classical.scale
        else:
            change = fit.nobs * math.log(deviance / fit.deviance) if deviance else -math.inf
        return self.value + change + self._penalty * (rank - fit.rank)

    def notes(self) -> list[str]:
        gap = getattr(self._fit, self.name) - self.value
        if abs(gap) < 1e-6:
            return []
        return [f"As in R, {self.name} omits a constant: a fit's own is {format_number(gap)} more."]


def no_criterion(fit: Fit[Any]) -> str:
    """Why a fit has no AIC to select by, or nothing if it has one."""
    if "likelihood" in fit._lacks:
        return fit._lacks["likelihood"]
    if isinstance(fit, GeneralizedLinearFit) and fit._is_penalised:
        return "Firth's penalty differs from model to model, so their AICs can't be compared."
    if isinstance(fit, LinearFit | GeneralizedLinearFit) and not fit._classical.dispersion > 0:
        return "The fit is exact, so its AIC is not finite."
    if not math.isfinite(fit.loglik):
        return f"The {fit._model.family.name} family has no likelihood here, and so no AIC."
    return ""


def check_selectable(fit: Fit[Any], purpose: str, criterion: object) -> str:
    """Refuse a fit whose terms can't be dropped. Returns the criterion's name."""
    check_fit(fit, purpose)
    name = criterion.lower() if isinstance(criterion, str) else criterion
    check_choice("criterion", name, ("aic", "bic"))
    if fit._estimate.constraint is not None:
        raise FitError(
            f"{purpose}() can't take a constrained fit, as dropping a term may break the "
            "constraints. Use it on the fit without them."
        )
    return str(name)


def droppable(layout: Layout) -> list[int]:
    """The positions of the terms that no other term contains."""
    sets = [term.variables for term in layout.terms]
    return [i for i, own in enumerate(sets) if own and not any(own < other for other in sets)]


def drop1(
    fit: Fit[Any],
    scope: str | Sequence[str] | None = None,
    *,
    test: str | None = None,
    criterion: str = "aic",
) -> Table:
    """Drop each term in turn, on the same rows, and test it.

    Args:
        fit: A fitted model.
        scope: A term's name or a list of them. By default, all that no interaction contains.
        test: "F", "lr", "wald" or "score". The default is F, or the likelihood ratio where the
            dispersion is fixed.
        criterion: "aic" or "bic". The column is left out if the fit has none.

    Returns:
        The row `<none>` for the fit itself, then a row for the model without each term.
    """
    name = check_selectable(fit, "drop1", criterion)
    fit._require("tests")
    evidence, coordinates = fit._evidence, fit._estimate.coordinates
    if test == "all":
        raise GlmkitError("drop1() makes one kind of test at a time. Name it, as in test='lr'.")
    (test,) = evidence.choose(test, by_deviance=True)
    notes, df_resid = [], evidence.estimate.df
    if test == "F" and isinstance(fit, GeneralizedLinearFit) and not evidence.only_wald:
        df_resid = fit.df_resid or math.nan
        evidence = replace(evidence, dispersion=evidence.deviance / df_resid)
        notes.append("As in R's drop1, F divides by the mean deviance; anova() uses Pearson's.")
    score = None if no_criterion(fit) else Criterion(fit, name)

    rows = {"<none>": {"deviance": evidence.deviance, name: score.value if score else math.nan}}
    for place in _places(coordinates.layout, scope):
        term, null = coordinates.layout.terms[place].name, without_terms(coordinates, [place])
        rows[term] = row = {"df": float(null.df)}
        if evidence.refit is not None:
            row["deviance"] = evidence.deviance + max(evidence.refit.excess(null), 0)
        if score is not None and score.by_deviance:
            row[name] = score.near(row["deviance"], fit.rank - null.df)
        elif score is not None:
            smaller = fit._again(revise(fit._data, f". ~ . - {term}", same_rows=True))
            row[name] = getattr(smaller, name)
        if null.df:
            chi_square = evidence.chi_square(test, null, evidence.nothing())
            row["statistic"], row["p_value"] = judge(test, chi_square, null.df, df_resid)

    columns = ["df", *["deviance"] * (evidence.refit is not None), *[name] * (score is not None)]
    frame = pd.DataFrame([*rows.values()], [*rows], [*columns, "statistic", "p_value"], dtype=float)
    if evidence.is_least_squares:
        frame.insert(1, "sum_sq", (frame["deviance"] - fit.deviance).where(frame["df"].notna()))
    if isinstance(fit, GeneralizedLinearFit) and fit._is_penalised:
        notes.append("The deviances include the penalty of the whole model.")
    return Table(
        frame.rename(columns={"deviance": deviance_name(fit)}),
        title=f"Single-term deletions ({TEST_NAMES[test]} tests)",
        notes=[*notes, *(score.notes() if score else ()), *reporting.caveats(fit)],
        headers={"statistic": "F" if test == "F" else "chi_sq"},
    )


def deviance_name(fit: Fit[Any]) -> str:
    return "rss" if isinstance(fit, LinearFit) else "resid_deviance"


def _places(layout: Layout, scope: Any) -> list[int]:
    if scope is None:
        return droppable(layout)
    places = {term.name: place for place, term in enumerate(layout.terms) if term.parts}
    names = [*map(str, scope)] if pd.api.types.is_list_like(scope) else [str(scope)]
    for name in names:
        if name not in places:
            raise GlmkitError(
                f"scope: {name!r} is not a term of the model.{suggestion(name, places)} Give one "
                f"or a list of {listing(places, 12)}."
            )
    return [places[name] for name in names]
