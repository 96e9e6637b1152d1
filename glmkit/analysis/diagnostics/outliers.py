"""What leaving out one row would show: the change in the coefficients, and the outlier test."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from glmkit.analysis.requirements import caveats, check_residuals, rows_of
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import FitError, check_count, check_fraction, counted, listing
from glmkit.fit import Fit
from glmkit.inference import distributions
from glmkit.inference import report as reporting
from glmkit.inference.residuals import INFLUENCE
from glmkit.models.glm.fit import GeneralizedLinearFit
from glmkit.tables import Table

_NO_EFFECT = 1e-8  # In standard errors.


def dfbetas(fit: Fit[Any]) -> Table:
    """How far each row moves each coefficient, in standard errors taken without that row.

    They are exact for `lm` and R's one-step approximation for `glm`. A row with a `freq` gets the
    effect of one of its copies.

    Returns:
        A row for each observation, and a column for each coefficient that isn't aliased.
    """
    design = rows_of(fit, "dfbetas")
    fit._require("influence")
    check_residuals(fit, "dfbetas", 2)
    rowwise, estimate = fit._rowwise, fit._estimate
    coordinates, leverages = estimate.coordinates, rowwise.leverage()
    kept = np.delete(np.arange(design.width), coordinates.aliased)
    root = coordinates.report(rowwise.root)[kept]
    if estimate.constraint is not None:
        root[estimate.constraint.determines(np.eye(design.width))[0][kept]] = 0
    errors = np.linalg.norm(root, axis=1)
    directions = rowwise.root @ (root.T / np.where(errors > 0, errors, np.inf))

    def compute(x: BlockMatrix, block: Block) -> Floats:
        leverage, residuals = leverages(x, block), rowwise.deviance_residuals(x, block)
        pulls = x.times(directions) * np.sqrt(rowwise.terms(x, block)[2])[:, None]
        sizes = residuals / ((1 - leverage) * rowwise.deleted_sigma(residuals, leverage))
        values = pulls * sizes[:, None]
        # Without a row of leverage 1, what rests on it has no estimate, and the rest don't move.
        alone = leverage == 1
        values[alone] = np.where(np.abs(pulls[alone]) < _NO_EFFECT, 0, np.nan)
        return values

    notes = caveats(fit)
    if len(coordinates.aliased):
        names = listing(coordinates.names[j] for j in coordinates.aliased)
        notes.append(f"Left out as aliased: {names}.")
    if _link_falls(fit):
        notes.append(
            "The link is decreasing, so, as in R, a positive value means that the row lowers the "
            "coefficient."
        )
    values = design.per_row(compute, [coordinates.names[j] for j in kept], dense=True)
    table: Table = reporting.row_table(values, "DFBETAS", notes)
    return table


def outlier_test(fit: Fit[Any], *, cutoff: float = 0.05, most: int = 10) -> Table:
    """Test the largest studentised residuals, allowing for their having been picked as largest.

    Args:
        fit: From `lm` or `glm`.
        cutoff: List the rows whose adjusted p-value is at most this, or else the most extreme row.
        most: The most rows to list.

    Returns:
        Rows under the data's labels, most extreme first: `statistic`, `p_unadjusted`, and
        `p_value`, which is Bonferroni's.
    """
    design = rows_of(fit, "outlier_test")
    fit._require("influence")
    cutoff, most = check_fraction("cutoff", cutoff), check_count("most", most)
    is_glm = isinstance(fit, GeneralizedLinearFit)
    check_residuals(fit, "outlier_test", 1 if fit._model.family.fixed_dispersion else 2)
    block = design.rows.whole("outlier_test()")
    influence, column = fit._rowwise.influence(), INFLUENCE.index("student_resid")
    residuals = design.per_row(lambda x, block: influence(x, block)[:, column], "statistic")
    is_tested = residuals.notna().to_numpy()
    n_tested, residuals = block.total(is_tested), residuals[is_tested]
    if not n_tested:
        raise FitError("No row has a studentised residual to test. See the fit's summary().")

    df = math.inf if is_glm else fit.df_resid - 1
    values = residuals.to_numpy()
    order = np.argsort(-np.abs(values), kind="stable")
    unadjusted = distributions.two_sided(values[order[:most]], df)
    critical = distributions.critical_value(cutoff / 2 / n_tested, df)
    found = int(np.count_nonzero(np.abs(values) >= critical))
    shown = min(max(found, 1), most)
    verdict = f"{counted(found, 'row')} with" if found else "No row has"
    verdict += f" an adjusted p-value of {cutoff:g} or less."
    if found != shown:
        verdict += f" The most extreme {'is' if shown == 1 else f'{shown:,} are'} shown."
    method = (
        f"Studentised residuals against {distributions.reference(df)}, with Bonferroni's "
        f"adjustment for {counted(n_tested, 'row')}."
    )
    return Table(
        {
            "statistic": values[order[:shown]],
            "p_unadjusted": unadjusted[:shown],
            "p_value": np.minimum(n_tested * unadjusted[:shown], 1),
        },
        residuals.index[order[:shown]],
        title="Outlier test",
        notes=[verdict, method, *caveats(fit)],
    )


def _link_falls(fit: Fit[Any]) -> bool:
    rowwise = fit._rowwise
    link = rowwise.model.link
    sample = fit._design.on(fit._design.rows.thinned(100))
    return sample.reduce(lambda x, block: np.sign(link.derivative(rowwise.eta(x, block))).sum()) < 0
