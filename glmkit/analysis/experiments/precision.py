"""`gk.design_precision()`: how well a planned set of runs would estimate a model."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from glmkit.analysis.experiments.runs import Runs, as_frame
from glmkit.arrays import Floats
from glmkit.errors import DataError
from glmkit.families.response_model import resolve
from glmkit.formula.parsing.formulaic_objects import is_formula
from glmkit.tables import Table, format_number

_REGION_POWER = 14  # The default region is 2^14 points.


class PrecisionTable(Table):
    """A table with the attribute `criteria`, a dict of the values of "D", "A" and "I"."""

    _metadata: ClassVar[list[str]] = [*Table._metadata, "criteria"]
    criteria: dict[str, float]


def design_precision(
    formula: Any,
    points: Any,
    *,
    family: Any = "gaussian",
    link: Any = None,
    coef: Any = None,
    region: Any = None,
) -> Table:
    """The standard errors that a set of runs would give, before any response is measured.

    Args:
        formula: A right side, such as "~ x + I(x^2)".
        points: A frame, or a dict of columns, with a row for each run.
        family: As for `glm`.
        link: As for `glm`.
        coef: For a GLM, a guess at the coefficients: a list, or a dict by name.
        region: A frame of the settings that the I criterion averages over. By default, every
            level of each factor, and evenly over the range of each number in `points`.

    Returns:
        Each coefficient's `se` at unit dispersion, and its `vif`. The attribute `criteria` has
        three summaries of their covariance V, for which less is better: "D" is det(V)^(1/p), "A"
        the mean of its diagonal, and "I" the mean variance of a predicted mean.

    Examples:
        >>> import glmkit as gk
        >>> gk.design_precision("~ x", {"x": [-1, -1, 1, 1]})["se"].round(3).tolist()
        [0.5, 0.5]
    """
    if is_formula(points) and not is_formula(formula):
        formula, points = points, formula
    frame = as_frame("points", points)
    runs = Runs.of("points", formula, frame, resolve(family, link), coef)
    coordinates = runs.coordinates
    root = coordinates.whitening
    se = np.linalg.norm(coordinates.report(root), axis=1)
    settings = _spanned(runs, frame) if region is None else as_frame("region", region)
    block = runs.data.recipe.evaluate(settings, unseen="nan" if region is None else "raise").block
    if not block.size:
        raise DataError("region has no row in which the model is defined. Give other settings.")
    criteria = {
        "D": math.exp(-2 * np.log(coordinates.triangle.upper.diagonal()).mean()),
        "A": float(np.mean(se**2)),
        "I": float(np.sum((runs.mean_gradients(block) @ root) ** 2)) / block.size,
    }
    shown = {name: format_number(value) for name, value in criteria.items()}
    over = "the ranges of the points" if region is None else "the region"
    table = PrecisionTable(
        {"se": se, "vif": _inflation(runs, se)},
        coordinates.index,
        title=f"Precision of {runs.data.nobs:,} runs, at unit dispersion",
        notes=[
            f"D = {shown['D']}, the generalised variance per coefficient.",
            f"A = {shown['A']}, the mean variance of a coefficient.",
            f"I = {shown['I']}, the mean variance of a prediction over {over}.",
        ],
    )
    table.criteria = criteria
    return table


def _inflation(runs: Runs, se: Floats) -> Floats:
    """Each variance, over what it would be if the columns were uncorrelated."""
    x, weights = runs.matrix(runs.block), runs.weights
    if not runs.coordinates.has_intercept:
        return se**2 * (weights @ x**2)
    inflation = se**2 * (weights @ (x - np.average(x, axis=0, weights=weights)) ** 2)
    return np.append(math.nan, inflation[1:])


def _spanned(runs: Runs, points: pd.DataFrame) -> pd.DataFrame:
    """Settings spread evenly over the box that holds the points."""
    from scipy.stats import qmc

    recipe, used = runs.data.recipe, runs.data.positions
    points = (points if used is None else points.iloc[used]).rename(columns=str)
    count = 2**_REGION_POWER
    sequence = qmc.Sobol(max(len(recipe.columns), 1), scramble=False).random_base2(_REGION_POWER)
    factors = [v for v in recipe.variables.values() if v.levels is not None]
    settings = pd.DataFrame(index=pd.RangeIndex(count))
    for name, shares in zip(recipe.columns, sequence.T + 0.5 / count, strict=False):
        values = points[name].dropna().drop_duplicates()
        has_levels = any(name in v.columns and len(values) <= len(v.levels or ()) for v in factors)
        if values.dtype.kind in "iufmM" and not has_levels:
            settings[name] = values.min() + (values.max() - values.min()) * pd.Series(shares)
        else:
            settings[name] = values.array.take((shares * len(values)).astype(np.intp))
    return settings
