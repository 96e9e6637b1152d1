"""From a maximum of the likelihood to a fit, with warnings about how the iterations ended."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import ConvergenceWarning, GlmkitWarning, RankWarning, counted
from glmkit.fit import Fit
from glmkit.inference.contract import Fitted, Likelihood, Report, Resampling, Sample
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import Predictor
from glmkit.inference.residuals import Residuals
from glmkit.inference.tests import Tests
from glmkit.models.multipart.likelihood import Maximum, MultipartObjective
from glmkit.models.multipart.refit import MultipartRefit
from glmkit.models.multipart.rows import Estimated, MultipartScores
from glmkit.solvers.newton import LEAST_PIVOT
from glmkit.solvers.triangle import inverse_root

# The information is a sum of cross-products, so standard errors lose the digits that this has.
_MOST_INFLATION = 1e11


@dataclass(frozen=True, eq=False)
class Solved:
    """An estimate with its covariance.

    Attributes:
        estimate: The reported coefficients.
        root: A root of the inverse information of all parameters.
        is_regular: Whether that information is positive definite.
    """

    estimated: Estimated
    estimate: Estimate
    root: Floats
    is_regular: bool
    converged: bool
    n_iter: int

    @classmethod
    def of(cls, objective: MultipartObjective, found: Maximum) -> Solved:
        problem, coef = objective.problem, found.state.coef
        space, width = problem.coordinates.space, len(problem.reported.names)
        information = space.project_gram(found.state.information)
        exact = inverse_root(information, LEAST_PIVOT)
        root = space.lift(_floored_root(information) if exact is None else exact)
        estimate = Estimate(problem.coordinates, coef, root, math.inf)
        if width < len(coef):
            own = Estimate(problem.reported, coef[:width], root, math.inf, joint=estimate)
            estimate = own.with_root(root)
        estimated = Estimated(problem.stack, objective.distribution, coef)
        return cls(estimated, estimate, root, exact is not None, found.converged, found.n_iter)

    def warnings(self, found: Maximum) -> list[GlmkitWarning]:
        """All but those about estimates that run off, whose cause each model knows best."""
        coordinates = self.estimate.coordinates
        warnings = coordinates.warnings()
        if coordinates.triangle.inflation > _MOST_INFLATION:
            message = (
                "The columns are so nearly dependent that the standard errors may have few correct "
                "digits. Drop a term; for powers of a variable, use poly()."
            )
            warnings.append(RankWarning(message))
        if not found.is_settled:
            message = (
                f"The fit did not converge in {counted(found.n_iter, 'iteration')}, so the "
                "estimates are not the optimum. Try fewer terms, or merge rare levels."
            )
            warnings.append(ConvergenceWarning(message))
        elif found.runaway is None and not self.is_regular:
            message = (
                "The likelihood is flat in some direction, so the data don't determine all the "
                "coefficients, and the largest standard errors mean nothing. Use fewer terms."
            )
            warnings.append(ConvergenceWarning(message))
        return warnings


def _floored_root(information: Floats) -> Floats:
    """A root of the inverse, in which a direction without information gets a vast error."""
    units = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    values, axes = np.linalg.eigh(information / units / units[:, None])
    return axes / np.sqrt(np.maximum(values, LEAST_PIVOT)) / units[:, None]


def assemble(
    solved: Solved,
    refit: MultipartRefit,
    sample: Sample,
    report: Report,
    mean: Predictor | Mapping[Hashable, Predictor],
    residuals: Residuals,
    plots: Mapping[str, Callable[..., Any]],
    notes: Sequence[str] = (),
) -> Fitted[Solved]:
    """The abilities that all these models have. `notes` are for their tables of tests."""
    data, deviance = sample.data, max(refit.full.state.deviance, 0.0)
    n_parameters = refit.objective.problem.coordinates.triangle.rank
    df_resid = data.nobs - n_parameters
    return Fitted(
        estimate=solved.estimate,
        recipe=data.recipe,
        mean=mean,
        report=report,
        nobs=data.nobs,
        df_resid=df_resid,
        deviance=deviance,
        solution=solved,
        sample=replace(sample, resampling=Resampling(deviances=solved.estimated.deviances)),
        tests=Tests(
            solved.estimate, df_resid, deviance, refit=refit, nested_by="deviance", notes=notes
        ),
        likelihood=Likelihood(partial(float, -deviance / 2), n_parameters),
        residuals=residuals,
        scores=MultipartScores(solved.estimated, solved.root),
        plots=plots,
    )


class MultipartFit(Fit[Solved]):
    """A fit by Newton's method. Its `deviance` is -2 times its log-likelihood."""

    @property
    def converged(self) -> bool:
        """Whether the iterations reached a finite optimum."""
        return self._fitted.solution.converged

    @property
    def n_iter(self) -> int:
        """The number of Newton steps."""
        return self._fitted.solution.n_iter
