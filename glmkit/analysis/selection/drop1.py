"""`gk.drop1()`: what a fit loses with each term, and the criterion that selection goes by."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from glmkit.errors import FitError, GlmkitError, check_choice, listing, suggestion
from glmkit.inference.contract import FitBase, Fitted, Refusal, contract_of, need
from glmkit.inference.coordinates import Coordinates, TermColumns
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.inference.refit import refit
from glmkit.inference.report import criteria, table_notes
from glmkit.inference.restrictions import Hypothesis, without_terms
from glmkit.inference.tests import TEST_NAMES, Tests, statistic_header
from glmkit.prepare import revise
from glmkit.tables import Table, format_number


class Criterion:
    """AIC or BIC about one fit, as R's `drop1` and `step` reckon it.

    Attributes:
        value: The fit's own. It may differ from its `aic` or `bic` by a constant.
        by_deviance: Whether a neighbouring model's value follows from its deviance.
    """

    def __init__(self, fitted: Fitted[Any], name: str) -> None:
        self._fitted, self.name = fitted, name
        self._penalty = 2.0 if name == "aic" else math.log(fitted.nobs)
        self.by_deviance, rank = bool(fitted.glm), fitted.estimate.rank
        rank += fitted.absorbed.rank if fitted.absorbed else 0
        if fitted.squares:
            self.value = (
                fitted.nobs * math.log(fitted.deviance / fitted.nobs) + self._penalty * rank
            )
        elif fitted.glm:
            dispersion_cost = 0 if fitted.predictor.model.family.fixed_dispersion else 2
            self.value = -2 * need(fitted.likelihood).value + dispersion_cost + self._penalty * rank
        else:
            self.value = criteria(fitted)[name]

    def near(self, deviance: float, rank: int) -> float:
        """The value for a model with other terms, at this fit's dispersion and theta."""
        fitted = self._fitted
        if not self.by_deviance:  # With a refit, such a deviance is -2 times the log-likelihood.
            change = deviance - fitted.deviance
        elif fitted.predictor.model.family.name != "gaussian":
            change = (deviance - fitted.deviance) / need(fitted.glm).dispersion
        else:
            change = fitted.nobs * math.log(deviance / fitted.deviance) if deviance else -math.inf
        return self.value + change + self._penalty * (rank - fitted.estimate.rank)

    def notes(self) -> list[str]:
        gap = criteria(self._fitted)[self.name] - self.value
        if abs(gap) < 1e-6:
            return []
        return [f"As in R, {self.name} omits a constant: a fit's own is {format_number(gap)} more."]


def no_criterion(fitted: Fitted[Any]) -> str:
    """Why a fit has no AIC to select by, or nothing if it has one."""
    if isinstance(fitted.likelihood, Refusal):
        return fitted.likelihood.reason
    if fitted.glm and fitted.glm.is_penalised:
        return "Firth's penalty differs from model to model, so their AICs can't be compared."
    if (fitted.glm and not fitted.glm.dispersion > 0) or fitted.likelihood.value == math.inf:
        return "The fit is exact, so its AIC is not finite."
    if not math.isfinite(fitted.likelihood.value):
        family = fitted.predictor.model.family
        return f"The {family.name} family has no likelihood here, and so no AIC."
    return ""


def check_selectable(fitted: Fitted[Any], purpose: str, criterion: object) -> str:
    """Refuse a fit whose terms can't be dropped. Returns the criterion's name."""
    name = criterion.lower() if isinstance(criterion, str) else criterion
    check_choice("criterion", name, ("aic", "bic"))
    fitted.check_terms(purpose)
    if fitted.estimate.constraint is not None:
        raise FitError(
            f"{purpose}() can't take a constrained fit, as changing its terms may break the "
            "constraints. Use it on the fit without them."
        )
    return str(name)


def droppable(terms: Sequence[TermColumns]) -> list[TermColumns]:
    """The terms that no other term contains."""
    return [own for own in terms if not any(own.variables < other.variables for other in terms)]


def deletions(
    tests: Tests, terms: Sequence[TermColumns]
) -> Iterator[tuple[TermColumns, Hypothesis]]:
    """Each term with the hypothesis that drops it. Their refits share passes."""
    nulls = tests.together([without_terms(tests.estimate.coordinates, [term])] for term in terms)
    return ((term, null) for term, (null,) in zip(terms, nulls, strict=True))


def drop1(
    fit: FitBase[Any],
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
    fitted = contract_of(fit, "drop1")
    name = check_selectable(fitted, "drop1", criterion)
    tests, coordinates = need(fitted.tests), fitted.estimate.coordinates
    test = one_test(tests, test, "drop1")
    score = None if no_criterion(fitted) else Criterion(fitted, name)
    if score is not None and tests.refit is None:
        need(fitted.sample)

    rows = {"<none>": {"deviance": tests.deviance, name: score.value if score else math.nan}}
    recoded = []
    for term, null in deletions(tests, _in_scope(coordinates, scope)):
        rows[term.name] = row = {"df": float(null.df)}
        if tests.refit is not None:
            row["deviance"] = tests.deviance + max(tests.refit.excess(null), 0)
        rank = fitted.estimate.rank - null.df
        if score is not None and tests.refit is not None:
            row[name] = score.near(row["deviance"], rank)
        elif score is not None:
            smaller = refit(fitted, revise(fitted.data, f". ~ . - {term.name}", same_rows=True))
            if smaller.estimate.rank == rank:
                row[name] = criteria(smaller)[name]
            else:
                recoded.append(term.name)
        if null.df:
            row |= term_test(fitted, tests, test, null)
    table = single_terms(fitted, rows, "deletions", test, score)
    if recoded:
        table.notes += (
            f"There is no {name} for {listing(recoded)}, as other terms would take its place.",
        )
    return table


def one_test(tests: Tests, test: str | None, caller: str) -> str:
    if test == "all":
        raise GlmkitError(f"{caller}() makes one kind of test at a time. Name it, as in test='lr'.")
    return tests.choose(test, by_deviance=True)[0]


def _by_mean_deviance(fitted: Fitted[Any], test: str) -> bool:
    is_glm = fitted.glm and not fitted.squares
    return test == "F" and bool(is_glm) and not need(fitted.tests).only_wald


def term_test(larger: Fitted[Any], tests: Tests, test: str, null: Hypothesis) -> dict[str, float]:
    """The statistic and p-value of the term that `null` removes from the larger model."""
    df_resid = tests.estimate.df
    if _by_mean_deviance(larger, test):
        df_resid = larger.df_resid or math.nan
        tests = replace(tests, dispersion=tests.deviance / df_resid)
    chi_square = tests.chi_square(test, null, tests.nothing())
    return tests.refer(test, chi_square, null, df_resid=df_resid)._asdict()


def single_terms(
    fitted: Fitted[Any],
    rows: dict[str, dict[str, float]],
    changes: str,
    test: str,
    score: Criterion | None,
) -> Table:
    """The table of a fit and its neighbours, which are its "deletions" or its "additions"."""
    tests, notes = need(fitted.tests), []
    if _by_mean_deviance(fitted, test):
        notes.append("As in R's drop1, F divides by the mean deviance; anova() uses Pearson's.")
    columns = ["df", "deviance", *([score.name] if score else []), *tests.columns]
    if tests.refit is None:
        columns.remove("deviance")
    frame = pd.DataFrame([*rows.values()], [*rows], columns, dtype=float)
    if tests.is_least_squares:
        gaps = (frame["deviance"] - fitted.deviance).abs()
        frame.insert(1, "sum_sq", gaps.where(frame["df"].notna()))
    if fitted.glm and fitted.glm.is_penalised:
        notes.append("The deviances include the penalty of the whole model.")
    return HypothesisTable(
        frame.rename(columns={"deviance": deviance_name(fitted)}),
        title=f"Single-term {changes} ({TEST_NAMES[test]} tests)",
        notes=[*notes, *(score.notes() if score else ()), *table_notes(fitted)],
        headers=statistic_header([test]),
    )._referred_to_f([row.get("df_denom", math.nan) for row in rows.values()])


def deviance_name(fitted: Fitted[Any]) -> str:
    return "rss" if fitted.squares else "resid_deviance"


def _in_scope(coordinates: Coordinates, scope: Any) -> list[TermColumns]:
    if scope is None:
        return droppable(coordinates.tested_terms)
    terms = {term.name: term for term in coordinates.tested_terms}
    names = [*map(str, scope)] if pd.api.types.is_list_like(scope) else [str(scope)]
    for name in names:
        if name not in terms:
            raise GlmkitError(
                f"scope: {name!r} is not a term of the model.{suggestion(name, terms)} Give one "
                f"or a list of {listing(terms, 12)}."
            )
    return [terms[name] for name in names]
