"""Tests of what least-squares residuals still hold: curvature, and serial correlation."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmkit.analysis.diagnostics.auxiliary import Auxiliary
from glmkit.analysis.diagnostics.durbin_watson import check_series, gap_notes
from glmkit.analysis.diagnostics.variance import chi_square_table
from glmkit.analysis.requirements import check_residuals
from glmkit.errors import FitError, check_count, counted
from glmkit.inference.contract import FitBase, contract_of
from glmkit.inference.distributions import f_tail
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.inference.report import table_notes
from glmkit.tables import Table


def reset_test(fit: FitBase[Any]) -> Table:
    """Ramsey's test of the functional form: do the fitted values' square and cube add anything?

    Args:
        fit: A least-squares fit.

    Returns:
        One row: the F `statistic`, `df`, `df_resid` and `p_value`.
    """
    fitted = contract_of(fit, "reset_test")
    remedy = "Add a square or a spline and test it with gk.anova(), or look at plot('residuals')."
    rows = Auxiliary(fitted, "reset_test", remedy)
    check_residuals(fitted, "reset_test", 3)
    means = fitted.design.per_row(fitted.predictor.mean, "fitted").to_numpy()
    size = np.abs(means).max()
    # Powers of values far from zero are nearly collinear. Centring spans the same columns.
    if rows.has_constant and rows.block.offset is None:
        means = means - means.mean()
    gain, df = 0.0, 0
    if (spread := np.abs(means).max()) > 1e-13 * size:
        gain, df = rows.gain([(means / spread) ** power for power in (2, 3)])
    if not df:
        raise FitError(
            "The model already fits any function of its fitted values, as one with a mean for "
            "each group does, so reset_test() has no form to test."
        )
    df_resid = fitted.df_resid - df
    with np.errstate(divide="ignore"):
        statistic = gain / df / (np.maximum(fitted.deviance - gain, 0) / df_resid)
    note = "A small p-value says that a curve or an interaction is missing from the model."
    return f_table(
        "Ramsey's RESET test",
        statistic,
        df,
        df_resid,
        [note, *table_notes(fitted, uses_covariance=False)],
    )


def breusch_godfrey(fit: FitBase[Any], lags: int = 1) -> Table:
    """Test for autocorrelation of the errors, in the order of the rows.

    Unlike `durbin_watson`, it stays valid when a lag of the response is a predictor.

    Args:
        fit: A least-squares fit. If it has weights, the residuals are scaled by their roots.
        lags: The highest order to test. Residuals from before the first row count as 0.

    Returns:
        One row: the chi-square `statistic`, `df` and `p_value`.
    """
    fitted, lags = contract_of(fit, "breusch_godfrey"), check_count("lags", lags)
    remedy = "Test the lm() fit of the same formula, or plot this one's residuals in order."
    rows = Auxiliary(fitted, "breusch_godfrey", remedy)
    check_series(fitted, "breusch_godfrey")
    if lags >= fitted.df_resid:
        raise FitError(
            f"lags={lags} would use up the fit's {fitted.df_resid:,} residual df. Test fewer lags, "
            "or add rows."
        )
    earlier = [np.append(np.zeros(lag), rows.residuals[:-lag]) for lag in range(1, lags + 1)]
    gain, df = rows.gain([residuals / rows.roots for residuals in earlier])
    notes = [
        f"A small p-value says that errors up to {counted(lags, 'row')} apart are correlated.",
        *gap_notes(fitted),
        *table_notes(fitted, uses_covariance=False),
    ]
    return chi_square_table("Breusch-Godfrey test", fitted.nobs * gain / fitted.deviance, df, notes)


def f_table(title: str, statistic: float, df: int, df_resid: int, notes: list[str]) -> Table:
    p_value = float(f_tail(statistic, df, df_resid))
    columns = {"statistic": [statistic], "df": df, "df_resid": df_resid, "p_value": p_value}
    return HypothesisTable(columns, ["F"], title=title, notes=notes)._referred_to_f(df_resid)
