"""What leaving out one row would show: the change in the coefficients, and the outlier test."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmkit.analysis.requirements import check_residuals
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import FitError, check_count, check_fraction, counted, listing
from glmkit.inference import distributions
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.report import row_table, table_notes
from glmkit.inference.residuals import INFLUENCE
from glmkit.tables import Table

_NO_EFFECT = 1e-8  # In standard errors.


def dfbetas(fit: FitBase[Any]) -> Table:
    """How far each row moves each coefficient, in standard errors taken without that row.

    They are exact for `lm` and R's one-step approximation for `glm`. A row with a `freq` gets the
    effect of one of its copies.

    Returns:
        A row for each observation, and a column for each coefficient that isn't aliased.
    """
    fitted = contract_of(fit, "dfbetas")
    design = fitted.design
    influence, estimate, predictor = need(fitted.influence), fitted.estimate, fitted.predictor
    check_residuals(fitted, "dfbetas", 2)
    coordinates, leverages, width = estimate.coordinates, influence.leverage(), len(estimate.coef)
    kept = np.delete(np.arange(width), coordinates.aliased)
    root = coordinates.report(influence.root)[kept]
    if estimate.constraint is not None:
        root[estimate.constraint.determines(np.eye(width))[0][kept]] = 0
    errors = np.linalg.norm(root, axis=1)
    directions = influence.root @ (root.T / np.where(errors > 0, errors, np.inf))
    along = predictor.products(directions)

    def compute(x: BlockMatrix, block: Block) -> Floats:
        leverage, residuals = leverages(x, block), influence.residuals.deviance(x, block)
        information = influence.residuals.contributions(x, block).information
        values, roots, alone = along(x, block), np.sqrt(information), leverage == 1
        pulls = values[alone] * roots[alone, None]
        sizes = residuals / ((1 - leverage) * influence.deleted_sigma(residuals, leverage))
        values *= (roots * sizes)[:, None]
        # Without a row of leverage 1, what rests on it has no estimate, and the rest don't move.
        values[alone] = np.where(np.abs(pulls) < _NO_EFFECT, 0, np.nan)
        return values

    notes = table_notes(fitted, uses_covariance=False)
    if len(coordinates.aliased):
        names = listing(coordinates.names[j] for j in coordinates.aliased)
        notes.append(f"Left out as aliased: {names}.")
    if _link_falls(fitted):
        notes.append(
            "The link is decreasing, so, as in R, a positive value means that the row lowers the "
            "coefficient."
        )
    values = design.per_row(compute, [coordinates.names[j] for j in kept], dense=True)
    table: Table = row_table(values, "DFBETAS", notes)
    return table


def outlier_test(fit: FitBase[Any], *, cutoff: float = 0.05, most: int = 10) -> Table:
    """Test the largest studentised residuals, allowing for their having been picked as largest.

    Args:
        fit: From `lm` or `glm`.
        cutoff: List the rows whose adjusted p-value is at most this, or else the most extreme row.
        most: The most rows to list.

    Returns:
        Rows under the data's labels, most extreme first: `statistic`, `p_unadjusted`, and
        `p_value`, which is Bonferroni's.
    """
    fitted = contract_of(fit, "outlier_test")
    design = fitted.design
    influence = need(fitted.influence)
    cutoff, most = check_fraction("cutoff", cutoff), check_count("most", most)
    check_residuals(
        fitted, "outlier_test", 1 if fitted.predictor.model.family.fixed_dispersion else 2
    )
    block = design.rows.whole("outlier_test()")
    measures, column = influence.measures(), INFLUENCE.index("student_resid")
    residuals = design.per_row(lambda x, block: measures(x, block)[:, column], "statistic")
    is_tested = residuals.notna().to_numpy()
    n_tested, residuals = block.total(is_tested), residuals[is_tested]
    if not n_tested:
        raise FitError("No row has a studentised residual to test. See the fit's summary().")

    df = influence.student_df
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
        notes=[verdict, method, *table_notes(fitted, uses_covariance=False)],
    )


def _link_falls(fitted: Fitted[Any]) -> bool:
    eta, link = fitted.predictor.eta, fitted.predictor.model.link
    sample = fitted.design.on(fitted.design.rows.thinned(100))
    return sample.reduce(lambda x, block: np.sign(link.derivative(eta(x, block))).sum()) < 0
