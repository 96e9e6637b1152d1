"""What every kind of fit holds, and the steps that the fitting functions share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from glmkit.design.design import Design
from glmkit.errors import DataError, DataWarning, FormulaError, GlmkitWarning, RankWarning, shorten
from glmkit.formula import ModelData
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.equations import read_constraints
from glmkit.inference.estimate import Estimate
from glmkit.inference.restrictions import Restriction, restriction


@dataclass(frozen=True, eq=False)
class Robust:
    """A covariance from `with_vcov`: what to call it, and the arguments that make it again."""

    label: str
    arguments: Mapping[str, Any]
    warnings: tuple[GlmkitWarning, ...] = ()


@dataclass(frozen=True, eq=False)
class Parts:
    """The part of a fit that doesn't depend on the estimator.

    Attributes:
        data: The rows and their recipe. None for a fit from sums.
        design: The same rows as working columns. None for a fit from sums.
        options: The estimator's own arguments, as `update` passes them on.
        warnings: Given when the fit is made, and repeated in its summary.
        notes: Sentences for the summary that stay true only for this very fit.
    """

    data: ModelData | None
    design: Design | None
    estimate: Estimate
    options: Mapping[str, Any]
    warnings: tuple[GlmkitWarning, ...]
    robust: Robust | None = None
    notes: tuple[str, ...] = ()


def check_numeric_response(data: ModelData, model: str) -> None:
    """Refuse the responses that only a binomial model can read. True and False count as 1 and 0."""
    response = data.recipe.response
    name = shorten(response.name)
    if response.kind == "counts":
        raise DataError(
            f"{model} takes one numeric response, not {name}. For successes and failures, use "
            "glm(..., family='binomial')."
        )
    if response.labels is not None and tuple(response.labels) != (0, 1):
        failure, success = response.labels
        raise DataError(
            f"{model} needs a numeric response, but {name} has the classes {failure!r} and "
            f"{success!r}. Use glm(..., family='binomial'), or write ({name} == {success!r}) ~ ..."
        )


def read_constraint(constraints: Any, coordinates: Coordinates) -> Restriction | None:
    if constraints is None:
        return None
    try:
        equations = read_constraints(constraints, coordinates.names)
    except FormulaError as error:  # In update(), the user didn't just type them.
        raise FormulaError(f"{error} Change the fit's constraints=, or set it to None.") from None
    return restriction(equations, coordinates)


def constraint_option(constraint: Restriction | None) -> Any:
    """The constraints by coefficient name, so that a refit can't apply them to other columns."""
    return None if constraint is None else constraint.equations.by_name()


def dispersion_warnings(df_resid: float, is_exact: bool) -> list[GlmkitWarning]:
    """Why a fit that estimates its dispersion has no tests, if it has none."""
    if df_resid <= 0:
        return [
            RankWarning(
                "There are no residual degrees of freedom: the model has as many free coefficients "
                "as rows, so it has no standard errors or tests. Drop terms, or use ridge()."
            )
        ]
    if is_exact:
        return [
            DataWarning(
                "The fit is exact: the residuals are zero up to rounding, so the standard errors "
                "are 0 and there are no tests. Is the response constant, or computed from the "
                "predictors?"
            )
        ]
    return []
