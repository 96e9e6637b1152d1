"""Tests of a model's variance: goodness of fit, overdispersion and heteroscedasticity."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from glmkit.analysis.requirements import check_not_absorbed, check_residuals, unsuited
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import FitError, counted
from glmkit.families import Binomial, QuasiPoisson
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.distributions import chi_square_tail
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.inference.report import table_notes
from glmkit.solvers.factorise import factorise
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import solve_upper
from glmkit.tables import Table

# Cochran's rule: at most a fifth of the expected counts below 5.
_FEW_EXPECTED, _SPARSE_SHARE = 5, 0.2


def goodness_of_fit(fit: FitBase[Any]) -> Table:
    """The deviance and Pearson's statistic, each against chi-square on the residual df.

    Args:
        fit: A GLM with a fixed dispersion, such as a binomial or a Poisson one.

    Returns:
        The rows `deviance` and `pearson`: `statistic`, `df` and `p_value`. A note says when the
        counts are too small for the p-values to be trusted.
    """
    fitted = contract_of(fit, "goodness_of_fit")
    design = fitted.design
    if not fitted.glm or not fitted.predictor.model.family.fixed_dispersion:
        remedy = (
            "An estimated dispersion absorbs any lack of fit. Compare with a larger model by "
            "gk.anova(), or look at plot()."
        )
        if not fitted.glm:
            remedy = "Fit that model, or look at this one's plot()."
        raise unsuited(fitted, "goodness_of_fit", "a plain glm() with a fixed dispersion", remedy)
    check_residuals(fitted, "goodness_of_fit")
    statistics = np.array([fitted.deviance, need(fitted.residuals).pearson_statistic(design)])
    return HypothesisTable(
        {
            "statistic": statistics,
            "df": fitted.df_resid,
            "p_value": chi_square_tail(statistics, fitted.df_resid),
        },
        ["deviance", "pearson"],
        title="Goodness of fit",
        notes=[*_notes(fitted), *table_notes(fitted, uses_covariance=False)],
    )


def overdispersion_test(fit: FitBase[Any]) -> Table:
    """The score test of a Poisson model against a negative binomial one.

    Args:
        fit: A Poisson or quasi-Poisson GLM.

    Returns:
        One row: `statistic`, `df` and `p_value`. The chi-square is two-sided, so a note says
        whether the variance is above or below the mean.
    """
    fitted = contract_of(fit, "overdispersion_test")
    design = fitted.design
    if not fitted.glm or not isinstance(fitted.predictor.model.family, QuasiPoisson):
        remedy = "Fit that model, or for grouped binomial data use goodness_of_fit()."
        raise unsuited(fitted, "overdispersion_test", "a plain glm() with family='poisson'", remedy)
    check_residuals(fitted, "overdispersion_test")
    predictor = fitted.predictor

    def summarise(x: BlockMatrix, block: Block) -> tuple[float, float]:
        # With a weight, it is the response times the weight that is a Poisson count.
        count, mean = block.y * block.prior(), predictor.mean(x, block) * block.prior()
        return block.total((count - mean) ** 2 - count), block.total(mean**2)

    score, squares = design.reduce(summarise)
    if not squares > 0:
        raise FitError("Every fitted count is zero, so there is no variance to test.")
    direction = (
        "The variance is above the mean. If significantly so, use family='negative_binomial' or "
        "'quasipoisson'."
        if score > 0
        else "The variance is below the mean, so a small p-value shows underdispersion."
    )
    notes = [direction, *table_notes(fitted, uses_covariance=False)]
    return chi_square_table("Score test for overdispersion", score**2 / (2 * squares), 1, notes)


def breusch_pagan(fit: FitBase[Any]) -> Table:
    """Koenker's studentised test that the error variance doesn't depend on the predictors.

    Args:
        fit: A least-squares fit. If it has weights, the test is of what they leave unexplained.

    Returns:
        One row: `statistic`, `df` and `p_value`.
    """
    fitted = contract_of(fit, "breusch_pagan")
    design = fitted.design
    if not fitted.is_least_squares:
        remedy = "Test the lm() fit of the same formula, or look at this one's plot()."
        raise unsuited(
            fitted, "breusch_pagan", "least-squares residuals from a linear model", remedy
        )
    check_not_absorbed(fitted, "breusch_pagan", "with_vcov() allows for unequal variances. ")
    check_residuals(fitted, "breusch_pagan")
    residuals, n, mean_square = need(fitted.residuals), fitted.nobs, fitted.deviance / fitted.nobs

    def repeats(x: BlockMatrix, block: Block) -> Floats | None:
        return block.freq

    def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, Floats, float]:
        excess = residuals.pearson(x, block) ** 2 / mean_square - 1
        freq = np.ones(block.size) if block.freq is None else block.freq
        return x.transpose_times(freq * excess), x.transpose_times(freq), block.total(excess**2)

    moment, sums, total = design.reduce(summarise)
    triangle = factorise(design, Subspace.whole(design.width), design.gram(repeats), repeats)
    effects, ones = (
        solve_upper(triangle.upper, vector[triangle.kept], transpose=True)
        for vector in (moment, sums)
    )
    explained, df = float(effects @ effects), triangle.rank - 1
    # The variance needs a constant even where the mean has none. `outside` is what is new in it.
    outside = n - float(ones @ ones)
    if design.centring.constant is None and outside > 1e-8 * n:
        explained, df = explained + float(ones @ effects) ** 2 / outside, df + 1
    if df < 1:
        raise FitError("breusch_pagan() needs a model with at least one predictor that varies.")
    if math.sqrt(total / n) < 1e-10:
        raise FitError("All residuals have the same size, so there is no spread to explain.")
    notes = ["A small p-value says that the variance changes with the predictors."]
    if "weights" in fitted.report.sources:
        notes.append("The residuals are scaled by the roots of the weights.")
    statistic = n * explained / total
    return chi_square_table(
        "Breusch-Pagan test, studentised",
        statistic,
        df,
        notes + table_notes(fitted, uses_covariance=False),
    )


def chi_square_table(title: str, statistic: float, df: int, notes: list[str]) -> HypothesisTable:
    columns = {"statistic": [statistic], "df": df, "p_value": float(chi_square_tail(statistic, df))}
    return HypothesisTable(columns, ["chi_sq"], title=title, notes=notes)


def _notes(fitted: Fitted[Any]) -> list[str]:
    """Why these statistics may be far from chi-square."""
    predictor = fitted.predictor
    family, is_binomial = predictor.model.family, predictor.model.is_proportion

    def summarise(x: BlockMatrix, block: Block) -> tuple[float, float]:
        mu = predictor.mean(x, block)
        expected = (np.minimum(mu, 1 - mu) if is_binomial else mu) * block.prior()
        is_grouped = (block.y > 0) & (block.y < 1) if block.trials is None else block.trials > 1
        return block.total(expected < _FEW_EXPECTED), block.total(is_grouped)

    n_sparse, n_grouped = fitted.design.reduce(summarise)
    if is_binomial and not n_grouped:
        return [
            "The response is ungrouped binary data, so these statistics are not chi-square and "
            "the p-values are meaningless. Use hosmer_lemeshow()."
        ]
    notes = []
    if not isinstance(family, Binomial | QuasiPoisson):
        notes.append(
            f"The {family.name} family need not be near normal even when its mean is large, "
            "so the p-values are rough."
        )
    if need(fitted.glm).estimates_theta:
        notes.append("Theta was estimated from these residuals, which hides most lack of fit.")
    if family.discrete and n_sparse > _SPARSE_SHARE * fitted.nobs:
        notes.append(
            f"In {n_sparse:,.0f} of {counted(fitted.nobs, 'row')} the expected count is below "
            f"{_FEW_EXPECTED}, so the p-values are unreliable."
        )
    return notes
