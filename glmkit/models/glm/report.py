"""What a GLM's fit says about itself: its family, its deviances and its iterations."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from glmkit.design.design import Design
from glmkit.errors import GlmkitWarning
from glmkit.families import Family, Link
from glmkit.families.response_model import ResponseModel
from glmkit.formula import ModelData
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Lines, Report, need
from glmkit.models.common import describe
from glmkit.models.glm import deviances
from glmkit.models.glm.solution import Settings, Solution
from glmkit.solvers.newton import Iteration
from glmkit.tables import Table, format_number

_FIRTH_NOTE = (
    "The z tests are Wald's, which are poor near separation. anova(), test='lr' and "
    "confint(method='profile') use the penalised likelihood."
)


@dataclass(frozen=True, eq=False)
class GeneralizedSolution:
    """How a GLM was solved. `theta_se` is None unless a negative binomial's theta was estimated."""

    design: Design
    model: ResponseModel
    settings: Settings
    solution: Solution
    theta_se: float | None
    has_offset: bool
    has_effects: bool = False

    @property
    def is_penalised(self) -> bool:
        return self.settings.penalised is not None

    @cached_property
    def null_deviance(self) -> float:
        has_intercept = self.has_effects or self.design.layout.has_intercept
        return deviances.null_deviance(
            self.design, self.model, self.settings, self.has_offset, has_intercept
        )

    def history(self) -> Table:
        # Below the tolerance a step is mostly rounding, and differs between machines.
        tol = self.settings.tol
        rows = [it._replace(step=0.0) if it.step < tol else it for it in self.solution.history]
        if rows and self.solution.is_regular:
            rows[-1] = rows[-1]._replace(step=0.0)
        notes = ["step is the step still to take, in standard errors; 0 once it is under tol."]
        if self.is_penalised:
            notes.append("The deviance includes Firth's penalty.")
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        frame = pd.DataFrame(rows, index, Iteration._fields).drop(columns="coef")
        return Table(frame, title="Iterations", notes=notes)


def report_of(
    data: ModelData, solved: GeneralizedSolution, warnings: list[GlmkitWarning]
) -> Report:
    response = data.recipe.response
    facts = [("Family", f"{_family_text(solved)}, {solved.model.link.name} link")]
    if response.labels is not None:
        failure, success = response.labels
        facts.append(("Success", f"{response.name} = {success} (against {failure})"))
    return describe(
        data,
        "Generalised linear model" + (", by Firth's method" if solved.is_penalised else ""),
        kind=_kind(solved),
        facts=facts,
        statistics=_statistics,
        glance=_glance,
        notes=[_FIRTH_NOTE] if solved.is_penalised else [],
        warnings=warnings,
    )


def _kind(solved: GeneralizedSolution) -> str:
    family, link = solved.model.family, solved.model.link
    kind = family.name + (_parameters(family) if solved.theta_se is None else "")
    kind += f" with the {link.name} link"
    if link.name not in ("identity", "sqrt", "inverse", "inverse_squared"):
        kind += _parameters(link)
    return f"{kind} (Firth)" if solved.is_penalised else kind


def _parameters(part: Family | Link) -> str:
    """The numbers that tell two families or links of one name apart."""
    values = [f"{k} {float(v):.12g}" for k, v in vars(part).items() if isinstance(v, numbers.Real)]
    return f" ({', '.join(values)})" if values else ""


def _family_text(solved: GeneralizedSolution) -> str:
    family, theta_se = solved.model.family, solved.theta_se
    if hasattr(family, "power"):
        return f"{family.name} (power {family.power:g})"
    if hasattr(family, "theta") and family.name != "geometric":
        known = "given" if theta_se is None else f"se {format_number(theta_se, 3)}"
        return f"{family.name} (theta {format_number(family.theta)}, {known})".replace(
            ", se NaN", ""
        )
    return family.name


def _excess(fitted: Fitted[GeneralizedSolution]) -> float | None:
    """The null model's deviance less the fit's. NaN if there is no such model to test against."""
    if fitted.solution.is_penalised or fitted.absorbed:
        return None
    null_deviance = fitted.solution.null_deviance
    return null_deviance - fitted.deviance if null_deviance < math.inf else math.nan


def _glance(fitted: Fitted[GeneralizedSolution]) -> dict[str, Any]:
    null = fitted.solution.null_deviance
    return {
        "deviance": fitted.deviance,
        "null_deviance": null,
        "dispersion": need(fitted.glm).dispersion,
        **report.usual_columns(fitted, _excess(fitted)),
        "converged": fitted.solution.solution.converged,
        "pseudo_r_squared": 1 - fitted.deviance / null if 0 < null < math.inf else math.nan,
    }


def _statistics(fitted: Fitted[GeneralizedSolution]) -> Lines:
    solved, df_null = fitted.solution, fitted.nobs - fitted.has_constant
    source = "fixed" if solved.model.family.fixed_dispersion else "from Pearson's chi-square"
    lines = [("Deviance", f"{format_number(fitted.deviance, 5)} on {fitted.df_resid:,} df")]
    if math.isfinite(solved.null_deviance):
        lines.append(
            ("Null deviance", f"{format_number(solved.null_deviance, 5)} on {df_null:,} df")
        )
    return [
        *lines,
        ("Dispersion", f"{format_number(need(fitted.glm).dispersion)} ({source})"),
        *report.usual_lines(fitted, _excess(fitted)),
        report.iterations_line(len(solved.solution.history), solved.solution.converged),
    ]
