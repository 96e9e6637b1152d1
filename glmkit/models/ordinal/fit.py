"""Cumulative link models: `ordinal()` and its fit."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.data.columns import label
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.errors import (
    DataError,
    DataWarning,
    FormulaError,
    GlmkitWarning,
    check_choice,
    listing,
    shorten,
)
from glmkit.families import Link
from glmkit.families.response_model import resolve
from glmkit.formula import ModelData, Recipe
from glmkit.formula.parsing.syntax import Call, Name, Node
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Sample
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.parts import LinearPart, Offset
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import LinearPredictor
from glmkit.models.common import describe
from glmkit.models.multipart.classes import ClassesFit, class_weights, classes_of, fit_classes
from glmkit.models.multipart.fitting import Solved
from glmkit.models.multipart.likelihood import MultipartObjective
from glmkit.models.multipart.problem import Problem
from glmkit.models.multipart.rows import LOGISTIC, MultipartResiduals
from glmkit.models.ordinal import parallel
from glmkit.models.ordinal.distribution import Cumulative
from glmkit.plots import diagnostics
from glmkit.plots.points import MAX_POINTS
from glmkit.prepare import prepare
from glmkit.solvers.factorise import find_rank

LINKS = ("logit", "probit", "cloglog", "cauchit")


def ordinal(
    formula: Any,
    data: Any,
    link: str = "logit",
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
) -> OrdinalFit:
    """Fit P(Y <= j) = F(threshold_j - x'b), so that a positive slope favours the higher classes.

    Args:
        formula: Such as "rating ~ x + g". The response is numeric or a categorical.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        link: "logit" for proportional odds, "probit", "cloglog" or "cauchit".
        weights: What multiplies each row's log-likelihood: a column's name, an array, or a Series.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of x'b, given in the same ways.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.ordinal("Sat ~ Infl + Type + Cont", gk.datasets.load("housing"), freq="Freq")
        >>> print(round(fit.coef["Low|Medium"], 4))
        -0.4961
    """
    prepared = prepare(
        formula, data, weights=weights, freq=freq, offset=offset, subset=subset,
        contrasts=contrasts, missing=missing, as_classes=True,
    )  # fmt: skip
    return OrdinalFit(report.emit_warnings(fit_ordinal(prepared, link=link)))


class OrdinalFit(ClassesFit):
    """What `ordinal` returns."""

    @property
    def link(self) -> Link:
        """The link, whose inverse is F."""
        distribution = self._fitted.solution.estimated.distribution
        assert isinstance(distribution, Cumulative)
        return distribution.link


def fit_ordinal(data: ModelData, *, link: str) -> Fitted[Solved]:
    check_choice("link", link, LINKS)
    labels, warnings = [*map(label, classes_of(data))], _check_order(data.recipe)
    if not data.recipe.layout.has_intercept:
        raise FormulaError(
            "In ordinal() the thresholds take the intercept's place, so it can't be removed. "
            "Leave out the 0 + or the - 1."
        )
    design, function = Design.of(data.recipe.layout, data.rows), resolve("binomial", link).link
    with design.running("ordinal"):
        totals = class_weights(design, len(labels))
        total = float(totals.sum())
        coordinates = Coordinates.of(design, find_rank(design), total)
        part = LinearPart(design, coordinates, np.arange(design.width - 1), Offset())
        names = [f"{low}|{high}" for low, high in itertools.pairwise(labels)]
        problem = Problem.of([part], [""], thresholds=names)
        start = function.link(np.cumsum(totals[:-1]) / total)
        if data.recipe.has_offset:
            start += design.sum(lambda block: block.weighted(Offset().of(block)).sum()) / total
        assumption = "Proportional odds" if link == "logit" else "Parallel slopes"
        about = describe(
            data,
            "Ordinal regression",
            kind=f"an ordinal {link} model",
            facts=[("Link", link), ("Classes", shorten(" < ".join(labels), 200))],
            statistics=partial(parallel.summary_lines, assumption),
            glance=parallel.glance_columns,
            warnings=warnings,
        )
        return fit_classes(
            MultipartObjective(problem, Cumulative(function)),
            problem.level_start([0.0], start.tolist()),
            Sample(data, problem.design, fit_ordinal, {"link": link}, [part]),
            replace(about, ratio_name="odds ratio") if link == "logit" else about,
            residuals=OrdinalResiduals,
            plots={"qq": _qq, "residuals": _residuals},
        )


def _check_order(recipe: Recipe) -> list[GlmkitWarning]:
    response = recipe.response
    name, labels = shorten(response.name), list(response.labels or ())
    remedy = (
        "Give the order, lowest first: factor(y, levels=[...]) in the formula, "
        "pd.Categorical(values, [...], ordered=True), or a Polars Enum."
    )
    if response.is_text:
        raise DataError(
            f"The response {name} is text ({listing(labels)}), which has no order. {remedy} For "
            "classes without one, use multinomial()."
        )
    are_words = all(isinstance(one, str) for one in labels)
    is_chosen = response.is_ordered or _states_order(recipe.parsed.response.tree)
    if are_words and not is_chosen and labels == sorted(labels):
        message = f"The classes of {name} were taken alphabetically: {listing(labels)}. {remedy}"
        return [DataWarning(message)]
    return []


def _states_order(tree: Node) -> bool:
    """Whether the left side itself puts the classes in order, by cutting numbers or by a list."""
    if not isinstance(tree, Call):
        return False
    has_levels = tree.function == Name("factor") and len(tree.arguments) > 1
    return has_levels or tree.function == Name("cut") or "levels" in dict(tree.keywords)


class OrdinalResiduals(MultipartResiduals):
    def deviance(self, x: BlockMatrix, block: Block) -> Floats:
        """Positive where a lower class was more probable than a higher one."""
        distribution, at = self.estimated.distribution, self.estimated.parameters(x, block)
        balance = distribution.cdf(block.y - 1, at) + distribution.cdf(block.y, at) - 1
        return np.copysign(super().deviance(x, block), balance)


def _along_eta(fitted: Fitted[Solved]) -> Fitted[Solved]:
    """The fit with x'b as its one linear predictor, which is what the residual plots take."""
    coef = np.append(0.0, fitted.estimate.working[: fitted.design.width - 1])
    coef[0] = -fitted.parts[0].design.centring.original(coef)[0]  # Undoes the centring.
    eta = LinearPredictor(fitted.design, LOGISTIC, coef)
    return replace(fitted, mean=eta, predictive=Predictive(LOGISTIC, 1.0))


def _qq(
    fitted: Fitted[Solved], *, labels: int = 3, max_points: int = MAX_POINTS, ax: Any = None
) -> Any:
    """Sorted quantile residuals against the normal's quantiles."""
    view = _along_eta(fitted)
    return diagnostics.qq(view, type="quantile", labels=labels, max_points=max_points, ax=ax)


def _residuals(
    fitted: Fitted[Solved],
    *,
    x: Any = None,
    labels: int = 3,
    max_points: int = MAX_POINTS,
    ax: Any = None,
) -> Any:
    """Quantile residuals against x'b, or against a column or an array."""
    return diagnostics.residuals(
        _along_eta(fitted), x=x, type="quantile", labels=labels, max_points=max_points, ax=ax
    )
