"""`gk.marginal_effects()`: how the mean response changes with each predictor, on average."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.effects.averages import Averages
from glmkit.analysis.effects.posterior import POSTERIOR_COLUMNS, posterior_effects
from glmkit.analysis.effects.scenarios import Key, Scenarios
from glmkit.analysis.effects.variables import Variables, with_errors
from glmkit.arrays import Floats
from glmkit.drawing.intervals import EstimatesTable, Forest
from glmkit.errors import FitError, check_choice, check_fraction, counted, listing
from glmkit.inference import distributions
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.estimate import COLUMNS, wald_columns, with_df
from glmkit.inference.report import absorbed_notes, for_each_outcome, table_notes
from glmkit.tables import Table


def marginal_effects(
    fit: FitBase[Any],
    variables: str | Sequence[str] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    weighted: bool = False,
    level: float = 0.95,
) -> Table:
    """Average marginal effects on the scale of the response, with delta-method errors.

    A numeric column gets the slope of the fitted mean, through every term that reads it. A
    factor gets a row for each level: the change in the mean if all rows move there from the
    reference level.

    Args:
        fit: A fitted model.
        variables: The columns of the data to report. By default all the predictors.
        by: One or more columns of the data. The effects are averaged within each group of rows.
        at: Values for predictors, such as `{"age": [20, 30]}`. Every row takes each in turn.
        weighted: Average with the fit's weights or binomial trials. `freq` always counts.
        level: The confidence level.

    Returns:
        A row for each effect, and with `by` or `at` for each group or value within it. The
        table's `plot()` draws them.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.glm("low ~ age + I(age^2) + lwt", gk.datasets.load("birthwt"), "binomial")
        >>> print(round(gk.marginal_effects(fit).loc["age", "estimate"], 5))
        -0.00436
    """
    level = check_fraction("level", level)
    check_choice("weighted", weighted, (True, False))
    fitted = contract_of(fit, "marginal_effects")
    return for_each_outcome(fitted, lambda one: _table(one, variables, by, at, weighted, level))


def _table(
    fitted: Fitted[Any], chosen: Any, by: Any, at: Any, weighted: bool, level: float
) -> Table:
    variables = Variables(fitted, "marginal_effects")
    names = variables.named("variables", variables.readers if chosen is None else chosen)
    scenarios = Scenarios(variables, by, at)
    by_label: dict[str, dict[Key, Floats]] = {}
    with fitted.design.running("marginal_effects"):
        for key, rows in scenarios:
            averages = Averages(fitted, rows, weighted)
            for name in dict.fromkeys(names):
                for text, effect in averages.effects(name):
                    by_label.setdefault(text, {})[key] = effect
    effects = {(text, *key): it for text, own in by_label.items() for key, it in own.items()}
    if not effects:
        raise FitError("There is no predictor here that varies, so there are no effects.")

    estimate, results = fitted.estimate, np.array([*effects.values()])
    gradients, notes = (
        results[:, 1 : 1 + len(estimate.working)],
        [*scenarios.notes, *averages.notes],
    )
    if fitted.absorbed:
        gradients = fitted.absorbed.split(results[:, 1:], need(fitted.glm).dispersion)
        notes += absorbed_notes(fitted) if gradients.shape[1] > len(estimate.working) else []
    values, se = with_errors(estimate, results[:, 0], gradients).T
    if fitted.predictor.has_own_error:
        se = np.hypot(se, results[:, -1])
    index = pd.Index([*by_label])
    if scenarios.names:
        index = pd.MultiIndex.from_tuples([*effects], names=["term", *scenarios.names])
    if unknown := [*index.get_level_values(0)[np.isnan(values)].unique()]:
        notes.append(
            f"Not estimable (NaN): {listing(unknown)}. The effect rests on an aliased coefficient, "
            "or the model has no value or no slope in some rows."
        )
    if everything := fitted.data.unfiltered:
        notes.append(
            f"The average leaves out the {counted(everything.nobs - fitted.nobs, 'row')} in "
            "separated groups, where every effect is 0. To count them, multiply by "
            f"{fitted.nobs / everything.nobs:.4g}."
            if not (scenarios.names or weighted)
            else "The averages leave out the rows in separated groups, where every effect is 0."
        )
    if variables.block.weights is not None:
        notes.append(
            "Rows are averaged with their weights or trials."
            if weighted
            else "Rows are averaged equally. weighted=True uses their weights or trials."
        )
    df = estimate.df_of(gradients)
    if fitted.posterior:
        columns = posterior_effects(fitted, values, results[:, 1:], level)
        notes.append("probability is the posterior probability of a value above 0.")
    else:
        columns = wald_columns(values, se, df, level)
    table = EstimatesTable(
        columns,
        index,
        POSTERIOR_COLUMNS if fitted.posterior else COLUMNS,
        title=f"Average marginal effects on {variables.recipe.response.name}, with "
        f"{distributions.percent(level)} intervals",
        notes=[*notes, *table_notes(fitted)],
        headers={"statistic": distributions.statistic_name(estimate.df)},
    )
    response = variables.recipe.response
    quantity = "probability" if response.kind == "classes" else response.name
    forest = Forest(f"Change in {quantity}", by=scenarios.names)
    return with_df(table._drawn_as(forest), df)
