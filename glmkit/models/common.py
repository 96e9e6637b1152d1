"""The steps that the fitting functions share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from glmkit.errors import (
    DataWarning,
    FormulaError,
    GlmkitWarning,
    RankWarning,
    counted,
)
from glmkit.formula import ModelData
from glmkit.inference.contract import Report
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.equations import read_constraints
from glmkit.inference.restrictions import Restriction, restriction


def describe(
    data: ModelData,
    title: str,
    *,
    kind: str = "",
    notes: Sequence[str] = (),
    warnings: Sequence[GlmkitWarning] = (),
    **fields: Any,
) -> Report:
    """A `Report` that starts with the data's own facts, notes and warnings."""
    rows = f"{data.nobs:,} used"
    if data.nobs != data.rows.count:
        rows += f" ({counted(data.rows.count, 'row')}, repeated by freq)"
    rows += f", {data.n_outside:,} outside the subset" if data.n_outside else ""
    rows += f", {data.n_missing:,} dropped as incomplete" if data.n_missing else ""
    rows += f", {data.n_zero:,} dropped for zero weight" if data.n_zero else ""
    return Report(
        title,
        kind=kind or f"a {title.lower()}",
        formula=data.recipe.formula,
        rows=rows,
        sources=data.sources,
        notes=(*data.notes, *_dropped_rows(data), *notes),
        warnings=(*data.warnings, *warnings),
        **fields,
    )


def _dropped_rows(data: ModelData) -> list[str]:
    share, recipe = data.n_missing / (data.n_missing + data.rows.count), data.recipe
    if share < 0.1 or data.n_missing < 10:
        return []
    if any(map(recipe.reads_other_rows, [recipe.parsed.response, *recipe.expressions])):
        return []
    return [
        f"Dropping {share:.0%} of the rows as incomplete may bias the fit. To keep them, see "
        "gk.impute(), or missing='impute' in lm() and glm()."
    ]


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
