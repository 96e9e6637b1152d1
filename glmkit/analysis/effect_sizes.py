"""`gk.effect_sizes()`: each term's share of the variance."""

from __future__ import annotations

from typing import Any

from glmkit.analysis.requirements import check_residuals, unsuited
from glmkit.errors import FitError, check_choice, listing
from glmkit.inference.anova import anova
from glmkit.inference.contract import FitBase, contract_of, need
from glmkit.inference.covariance import with_vcov
from glmkit.inference.report import table_notes
from glmkit.tables import Table


def effect_sizes(fit: FitBase[Any], type: int | str = 2) -> Table:
    """Eta squared, partial eta squared and omega squared for each term.

    Args:
        fit: A least-squares fit.
        type: The sums of squares: 1, 2 or 3, as in `anova`.

    Returns:
        A row for each term. `eta_sq` is its share of the total sum of squares, `partial_eta_sq`
        its share of its own plus the residual's, and `omega_sq` is `eta_sq` less its bias.
    """
    fitted = contract_of(fit, "effect_sizes")
    check_choice("type", type, (1, 2, 3, "I", "II", "III"))
    if not fitted.is_least_squares:
        remedy = "Use marginal_effects() for the size of an effect, or anova() to test it."
        raise unsuited(fitted, "effect_sizes", "sums of squares", remedy)
    check_residuals(fitted, "effect_sizes")
    if need(fitted.tests).refit is None:
        need(fitted.sample)
    classical = with_vcov(fitted, "classical") if fitted.sandwich else fitted
    terms = anova(classical, type, "F").dropna(subset="statistic")
    coordinates = fitted.estimate.coordinates
    if terms.empty:
        raise FitError(
            "The model has no term besides the intercept, so there is no effect to size."
        )
    column = "sum_sq" if "sum_sq" in terms else "deviance"  # As a Gaussian GLM calls it.
    total = anova(classical, "overall", "F")[column].iloc[-1]
    squares, variance = terms[column], fitted.deviance / fitted.df_resid
    sizes = {
        "eta_sq": squares / total,
        "partial_eta_sq": squares / (squares + fitted.deviance),
        "omega_sq": (squares - terms["df"] * variance) / (total + variance),
    }
    notes = []
    if fitted.absorbed:
        notes.append("The total is the sum of squares that the absorbed effects leave.")
    elif not coordinates.has_intercept:
        notes.append(
            "Without an intercept, the sums of squares are about 0 and not the mean, so these "
            "aren't shares of the variance. Add an intercept for those."
        )
    if empty := [term.name for term in coordinates.tested_terms if term.name not in terms.index]:
        notes.append(f"No df are left for {listing(empty, most=10)}: aliased with other terms.")
    if (sizes["omega_sq"] < 0).any():
        notes.append("omega_sq is negative where F is below 1. It is usually reported as 0.")
    return Table(
        sizes,
        title=f"Effect sizes, from type {type} sums of squares",
        notes=[*notes, *table_notes(fitted, uses_covariance=False)],
    )
