"""Generalised linear models: `glm()` and its fit."""

from __future__ import annotations

import math
import numbers
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from glmkit.design.layout import Layout
from glmkit.families import Family, Link
from glmkit.families.response_model import ResponseModel
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report as reporting
from glmkit.inference.residuals import Rowwise
from glmkit.inference.tests import Evidence
from glmkit.models.glm import deviances
from glmkit.models.glm.fitting import GeneralizedSolution, fit_generalized
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.refit import GeneralizedRefit
from glmkit.prepare import prepare
from glmkit.solvers.newton import Iteration
from glmkit.tables import Table, format_number


def glm(
    formula: Any,
    data: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    constraints: Any = None,
    missing: str = "drop",
    algorithm: str = "irls",
    start: Any = None,
    max_iter: int = 200,
    tol: float = 1e-8,
    firth: bool = False,
) -> GeneralizedLinearFit:
    """Fit a generalised linear model by maximum likelihood.

    Args:
        formula: Such as "y ~ x + C(g)". It may change places with `data`, for `df.pipe`.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian",
            "negative_binomial", "geometric", "exponential", "quasibinomial", "quasipoisson", or
            an object from `gk.families`.
        link: "identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse",
            "inverse_squared", "sqrt", "canonical", or an object. By default the family's usual one.
        weights: Precision weights or binomial trials: a column's name, an array, or a Series.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the linear predictor, given in the same ways.
        constraints: Equations that the coefficients must satisfy: text, or a pair (A, b).
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        algorithm: "irls" starts from the data. "fisher" and "newton" start from a constant
            predictor, and step by the expected and the observed information.
        start: Starting coefficients, in order or by name. They are rarely needed.
        max_iter: The most iterations.
        tol: Stop when the next step is smaller than this many standard errors.
        firth: Maximise Firth's penalised likelihood, which is finite under separation.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.glm("admit ~ GRE + GPA", gk.datasets.load("admissions"), "binomial")
        >>> round(fit.aic, 3)
        151.338
    """
    prepared = prepare(formula, data, weights=weights, freq=freq, offset=offset, missing=missing)
    fit = GeneralizedLinearFit._fit(
        prepared, prepared.recipe.layout, family=family, link=link, constraints=constraints,
        algorithm=algorithm, start=start, max_iter=max_iter, tol=tol, firth=firth,
    )  # fmt: skip
    return fit._announced()


class GeneralizedLinearFit(Fit[GeneralizedSolution]):
    """What `glm` returns."""

    _default_residuals = "deviance"

    @property
    def family(self) -> Family:
        """The family, with its `theta` if that was estimated."""
        return self._model.family

    @property
    def link(self) -> Link:
        """The link."""
        return self._model.link

    @cached_property
    def _deviance(self) -> float:
        solution = self._solved.solution
        if self._is_penalised or solution.on_boundary:
            return GlmObjective(self._design, self._model).deviance(solution.coef)
        return max(solution.state.deviance, 0.0)

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return self._deviance

    @cached_property
    def _null_deviance(self) -> float:
        has_offset = self._data.recipe.has_offset
        return deviances.null_deviance(self._design, self._model, self._solved.settings, has_offset)

    @property
    def null_deviance(self) -> float:
        """The deviance with only the offset and, if the model has one, the intercept."""
        return self._null_deviance

    @property
    def dispersion(self) -> float:
        """1, or Pearson's chi-square over `df_resid` for the families that estimate it."""
        return self._solved.dispersion

    @property
    def converged(self) -> bool:
        """Whether the iterations reached the optimum."""
        return self._solved.solution.converged

    @property
    def n_iter(self) -> int:
        """The number of iterations over all rows."""
        return len(self._solved.solution.history)

    @property
    def history(self) -> Table:
        """A row for each iteration: the deviance after it, and how it stepped."""
        # Below the tolerance a step is mostly rounding, and differs between machines.
        records, tol = list(self._solved.solution.history), self._solved.settings.tol
        records = [r._replace(step=0.0) if r.step < tol else r for r in records]
        if records and self._solved.solution.is_regular:
            records[-1] = records[-1]._replace(step=0.0)
        return Table(
            records,
            pd.RangeIndex(1, self.n_iter + 1, name="iteration"),
            Iteration._fields,
            title="Iterations",
            notes=[
                "step is the step still to take, in standard errors; 0 once it is under tol.",
                *["The deviance includes Firth's penalty."] * self._is_penalised,
            ],
        )

    @property
    def _is_penalised(self) -> bool:
        return self._solved.settings.penalised is not None

    @property
    def _model(self) -> ResponseModel:
        return self._solved.model

    @property
    def _title(self) -> str:
        return "Generalised linear model" + (", by Firth's method" if self._is_penalised else "")

    @property
    def _kind(self) -> str:
        family = self.family.name + _parameters(self.family) * (self._solved.theta_se is None)
        is_named = self.link.name in ("identity", "sqrt", "inverse", "inverse_squared")
        link = self.link.name + " link" + _parameters(self.link) * (not is_named)
        return f"{family} with the {link}" + " (Firth)" * self._is_penalised

    def _gain_over(self, smaller: Self) -> float | None:
        if self._is_penalised:
            return None  # Both models must carry the larger one's penalty.
        if self._solved.theta_se is not None:
            return 2 * (self.loglik - smaller.loglik)  # Each deviance has its own theta.
        return smaller.deviance - self.deviance

    @property
    def _classical(self) -> Evidence:
        solved, design = self._solved, self._design
        refit = GeneralizedRefit(
            design, solved.model, solved.settings, solved.estimate.coordinates,
            solved.solution, solved.root,
        )  # fmt: skip
        return Evidence(
            solved.estimate, self.df_resid, self.deviance, self.dispersion, refit,
            pearson=lambda: deviances.pearson(design, self._rowwise) / (self.df_resid or math.nan),
        )  # fmt: skip

    @property
    def _rowwise(self) -> Rowwise:
        return Rowwise(
            self._design.storage, self._model, self._estimate.working, self._solved.root,
            self.dispersion, self.deviance, self.df_resid,
        )  # fmt: skip

    @classmethod
    def _fit(cls, data: ModelData, layout: Layout, **options: Any) -> Self:
        return cls(*fit_generalized(data, layout, **options))

    @cached_property
    def _loglik(self) -> float:
        return deviances.log_likelihood(self._design, self._rowwise, self.nobs)

    def _likelihood(self) -> tuple[float, float]:
        extra = not self.family.fixed_dispersion or self._solved.theta_se is not None
        return self._loglik, self.rank + extra

    def _overall(self) -> dict[str, Any]:
        # An infinite null deviance means that there is no such model to test against.
        excess = self.null_deviance - self.deviance if self.null_deviance < math.inf else math.nan
        return reporting.overall_test(self, None if self._is_penalised else excess)

    def _glance(self) -> dict[str, Any]:
        test = self._overall()
        return {
            "deviance": self.deviance,
            "null_deviance": self.null_deviance,
            "dispersion": self.dispersion,
            **{key: test[key] for key in ("statistic", "df", "p_value")},
            **reporting.likelihood_columns(self),
            "converged": self.converged,
        }

    def _family_text(self) -> str:
        family = self.family
        name, theta_se = family.name, self._solved.theta_se
        if hasattr(family, "power"):
            name += f" (power {family.power:g})"
        elif hasattr(family, "theta") and name != "geometric":
            known = "given" if theta_se is None else f"se {format_number(theta_se, 3)}"
            name += f" (theta {format_number(family.theta)}, {known})".replace(", se NaN", "")
        return name

    def _facts(self) -> list[tuple[str, str]]:
        response = self._data.recipe.response
        facts = [("Family", f"{self._family_text()}, {self.link.name} link")]
        if response.labels is not None:
            failure, success = response.labels
            facts.append(("Success", f"{response.name} = {success} (against {failure})"))
        return facts

    def _statistics(self) -> list[tuple[str, str]]:
        df_null = self.nobs - self._estimate.coordinates.layout.has_intercept
        source = "fixed" if self.family.fixed_dispersion else "from Pearson's chi-square"
        lines = [
            ("Deviance", f"{format_number(self.deviance, 5)} on {self.df_resid:,} df"),
            ("Null deviance", f"{format_number(self.null_deviance, 5)} on {df_null:,} df"),
            ("Dispersion", f"{format_number(self.dispersion)} ({source})"),
            *reporting.overall_line(self, self._overall()),
            *reporting.likelihood_line(self),
            ("Iterations", f"{self.n_iter} ({'' if self.converged else 'not '}converged)"),
        ]
        return lines if np.isfinite(self.null_deviance) else [lines[0], *lines[2:]]

    def _refit_notes(self) -> list[str]:
        if self._is_penalised:
            return ["Changes in deviance include those in the full model's Firth penalty."]
        return ["Refits hold theta at its estimate."] * (self._solved.theta_se is not None)

    def _notes(self) -> list[str]:
        if not self._is_penalised:
            return []
        return [
            "The z tests are Wald's, which are poor near separation. anova(), test='lr' and "
            "confint(method='profile') use the penalised likelihood."
        ]


def _parameters(part: Family | Link) -> str:
    """The numbers that tell two families or links of one name apart."""
    values = [f"{k} {float(v):.12g}" for k, v in vars(part).items() if isinstance(v, numbers.Real)]
    return f" ({', '.join(values)})" if values else ""
