"""`gk.emmeans()`: estimated marginal means."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.effects.grid import ReferenceGrid
from glmkit.analysis.effects.posterior import POSTERIOR_COLUMNS, posterior_means
from glmkit.analysis.effects.variables import Variables, with_errors
from glmkit.arrays import Floats
from glmkit.data.columns import as_numbers
from glmkit.drawing.intervals import Forest, MeansTable
from glmkit.errors import (
    DataWarning,
    GlmkitError,
    check_choice,
    check_fraction,
    counted,
    warn,
)
from glmkit.families.response_model import ResponseModel
from glmkit.formula.parsing.syntax import Read
from glmkit.inference import distributions
from glmkit.inference.absorbed import Absorbed
from glmkit.inference.back_transform import (
    Linear,
    arithmetic_text,
    back_transform,
    count_columns,
)
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.estimate import COLUMNS, wald_columns, with_df
from glmkit.inference.report import absorbed_notes, for_each_outcome, table_notes
from glmkit.tables import format_number


def emmeans(
    fit: FitBase[Any],
    factor: str | Sequence[str],
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    offset: float | None = None,
    scale: str = "link",
    level: float = 0.95,
) -> MeansTable:
    """Estimated marginal means: predictions at each level, averaged equally over other factors.

    Args:
        fit: A fitted model.
        factor: A column of the data, or a list of them: "cyl" for `factor(cyl)`.
        by: One or more further factors, to give the means at each of their levels.
        at: Values for predictors, such as `{"wt": [2, 3]}`. Other covariates are at their means.
        offset: The offset's value. By default its mean; 0 gives a Poisson model's rates.
        scale: "link", or "response" to undo the link and a transform such as log(y + 1).
        level: The confidence level.

    Returns:
        A row for each mean, NaN if it is not estimable. The table's `plot()` draws them.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lm("mpg ~ wt + factor(cyl)", gk.datasets.load("mtcars"))
        >>> gk.emmeans(fit, "cyl")["estimate"].round(2).tolist()
        [23.68, 19.42, 17.61]
    """
    level = check_fraction("level", level)
    ask = partial(Means, "emmeans", factor, by, at, offset, scale)
    return for_each_outcome(contract_of(fit, "emmeans"), lambda one: _estimates(ask(one), level))


def _estimates(means: Means, level: float) -> MeansTable:
    estimate, notes = means.fitted.estimate, []
    values, se = with_errors(estimate, means.values, means.rows).T
    df = estimate.df_of(means.rows)
    if posterior := means.fitted.posterior:
        columns = posterior_means(posterior, values, means.rows, means.undo, level)
    else:
        columns = wald_columns(values, se, df, level)
        for step in means.undo:
            columns = transformed(columns, step)
        if means.undo:
            scale = means.undo[0].link.name
            notes.append(f"Tests of 0 and intervals are made on the {scale} scale.")
    index = means.grid.index(means.grid.shown).reorder_levels([*means.by, *means.factors])
    title = f"Marginal means of {means.quantity}, with {distributions.percent(level)} intervals"
    return with_df(means.table(columns, index, title, notes, means.quantity, None), df)


class Means:
    """Marginal means on the link scale, as `values`, with their gradients in `rows`.

    Attributes:
        undo: The steps that lead to the scale that was asked for.
        quantity: What they are means of, on that scale.
    """

    def __init__(
        self,
        purpose: str,
        factor: Any,
        by: Any,
        at: Any,
        offset: Any,
        scale: str,
        fitted: Fitted[Any],
    ) -> None:
        check_choice("scale", scale, ("link", "response"))
        variables = Variables(fitted, purpose)
        self.fitted, self.factors = fitted, variables.named("factor", factor)
        self.by = [] if by is None else variables.named("by", by)
        shown = [*self.factors, *self.by]
        if not self.factors or len(set(shown)) < len(shown):
            raise GlmkitError("Name at least one factor, and each only once in factor and by.")
        self.grid = ReferenceGrid(variables, shown, at)
        self._notes = self.grid.notes()
        shift = self._offset(variables, offset)
        if fitted.is_linear:
            self.rows = self.grid.rows(fitted.design)
            self.values = self.rows @ fitted.estimate.working + shift
        else:
            self.values, self.rows = self.grid.average(fitted.predictor, shift)
        if fitted.predictor.has_own_error:
            own = self.grid.own_root(fitted.predictor)
            self.rows = np.hstack([self.rows, own])
            self.fitted = replace(fitted, estimate=fitted.estimate.widened(own.shape[1]))

        if fitted.absorbed:
            self._add_effects(fitted.absorbed)

        model = fitted.predictor.model
        self.undo: list[ResponseModel] = []
        self.quantity = variables.recipe.parsed.response.text
        if variables.recipe.response.kind == "classes":
            self.quantity += " (probability scale)"
        if fitted.predictor.is_link_nominal:  # The grid has averaged the mean itself.
            return
        if model.link.name != "identity" and scale == "link":
            self.quantity += f" ({model.link.name} scale)"
        elif model.link.name != "identity":
            self.undo.append(model)
        if scale == "response" and variables.recipe.response.kind == "numeric":
            self._undo_transform(variables)

    def _add_effects(self, absorbed: Absorbed) -> None:
        shares, mean = absorbed.equal_shares()
        gradients = np.hstack([self.rows, np.tile(shares, (len(self.rows), 1))])
        self.rows = absorbed.split(gradients, need(self.fitted.glm).dispersion)
        self.values = self.values + mean
        self._notes.append(f"Averaged equally over the effects of {', '.join(absorbed.sizes)}.")
        self._notes += absorbed_notes(self.fitted)

    @property
    def has_ratios(self) -> bool:
        """Whether a difference of two values is the log of a ratio, or of an odds ratio."""
        chain = [step.link for step in self.undo]
        is_rescaled = all(isinstance(link, Linear) and not link.shift for link in chain[1:])
        return bool(chain) and chain[0].name in ("log", "logit") and is_rescaled

    def _undo_transform(self, variables: Variables) -> None:
        response = variables.recipe.parsed.response
        back = back_transform(response.tree)
        steps, name = back.steps, arithmetic_text(back.inner)
        if self.undo and all(isinstance(step.link, Linear) for step in steps):
            return  # It only brings the response into the family's range, as y / 100 does.
        # Arithmetic on several columns, such as a rate, is the response itself.
        is_undone = isinstance(back.inner, Read) or count_columns(back.inner) > 1
        if steps and isinstance(back.inner, Read):
            # A square has no inverse if the column has both signs.
            column = as_numbers(variables.column(back.inner.column))
            error = np.abs(back.apply(variables.block.y) - column).max()
            is_undone = error <= 1e-6 * np.abs(column).max()
        if name is None or not is_undone:
            message = (
                f"scale='response' can't undo {response.text}, so these are means on that scale. "
                "It undoes logs, powers, logits and arithmetic with numbers."
            )
            self._notes.append(message)
            warn(DataWarning(message))
        elif steps:
            self.quantity = name
            self._notes.append(f"Means of {response.text}, transformed back.")
            while steps and not self.undo and isinstance(link := steps[0].link, Linear):
                self.rows, self.values = self.rows / link.factor, link.inverse(self.values)
                steps = steps[1:]
            self.undo += steps

    def table(
        self,
        columns: Floats,
        index: pd.Index,
        title: str,
        notes: list[str],
        quantity: str,
        null: float | None,
    ) -> MeansTable:
        if unknown := int(np.isnan(columns[:, 0]).sum()):
            notes.append(
                f"Not estimable (NaN) in {counted(unknown, 'row')}: the data lack a combination "
                "of levels that is needed, or the model is undefined there."
            )
        table = MeansTable(
            columns,
            index if index.nlevels > 1 else index.get_level_values(0),
            POSTERIOR_COLUMNS[: columns.shape[1]] if self.fitted.posterior else COLUMNS,
            title=title,
            notes=[*self._notes, *notes, *table_notes(self.fitted)],
            headers={"statistic": distributions.statistic_name(self.fitted.estimate.df)},
        )
        return table._drawn_as(Forest(quantity, null, self.by))

    def _offset(self, variables: Variables, given: Any) -> float:
        block = variables.block
        if block.offset is None:
            if given is not None:
                raise GlmkitError("The model has no offset, so leave offset= out.")
            return 0.0
        if given is not None and not (isinstance(given, numbers.Real) and math.isfinite(given)):
            raise GlmkitError("offset must be one finite number, on the scale of the link.")
        value = float(np.average(block.offset, weights=block.freq) if given is None else given)
        source = ", its mean" if given is None else ""
        self._notes.append(f"The offset is {format_number(value)}{source}.")
        return value


def mean_at(model: ResponseModel, eta: Floats) -> Floats:
    return np.where(model.slack(eta) >= 0, model.mean(eta), np.nan)


def slope_at(model: ResponseModel, eta: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(model.slack(eta) >= 0, model.link.derivative(eta), np.nan)


def transformed(columns: Floats, model: ResponseModel) -> Floats:
    """Wald columns through the inverse link. An interval stops at the end of the link's range."""
    values, se, statistics, p_values = columns[:, :4].T
    means = mean_at(model, values)
    bounds = np.sort(model.mean_within(columns[:, 4:], values[:, None]), axis=1)
    result = np.column_stack([means, np.abs(slope_at(model, values)) * se, statistics, p_values])
    return np.where(np.isnan(means)[:, None], np.nan, np.hstack([result, bounds]))
