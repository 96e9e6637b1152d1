"""Baseline-category logit models: `multinomial()` and its fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.data.columns import label
from glmkit.design.design import Design
from glmkit.errors import FormulaError
from glmkit.formula import ModelData
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Sample
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.parts import LinearPart, Offset
from glmkit.models.common import describe
from glmkit.models.multipart.classes import ClassesFit, class_weights, classes_of, fit_classes
from glmkit.models.multipart.fitting import Solved
from glmkit.models.multipart.likelihood import Derivatives, Distribution, MultipartObjective
from glmkit.models.multipart.problem import Problem
from glmkit.models.multipart.stack import Parameters
from glmkit.prepare import prepare
from glmkit.solvers.factorise import find_rank

_NO_QUANTILES = "Classes without an order have no quantiles. Use type='deviance'."


def multinomial(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    freq: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
) -> MultinomialFit:
    """Fit the log odds of each class of a response against its first class.

    Args:
        formula: Such as "choice ~ x + g". Each value of the response is a class.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        weights: What multiplies each row's log-likelihood: a column's name, an array, or a Series.
        freq: How many times each row counts, given in the same ways.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.multinomial("Sat ~ Infl + Cont", gk.datasets.load("housing"), freq="Freq")
        >>> list(fit.predict({"Infl": "High", "Cont": "Low"}))
        ['Low', 'Medium', 'High']
    """
    prepared = prepare(
        formula, data, weights=weights, freq=freq, subset=subset, contrasts=contrasts,
        missing=missing, as_classes=True,
    )  # fmt: skip
    return MultinomialFit(report.emit_warnings(fit_multinomial(prepared)))


class MultinomialFit(ClassesFit):
    """What `multinomial` returns."""


@dataclass(frozen=True)
class BaselineLogit(Distribution):
    """Linear predictor k is log(P(class k + 1) / P(class 0))."""

    @property
    def is_concave(self) -> bool:
        return True

    def n_classes(self, at: Parameters) -> int:
        return len(at.etas) + 1

    def derivatives(self, y: Floats, at: Parameters) -> Derivatives:
        largest = np.maximum(at.etas.max(axis=0), 0)
        chances = np.exp(at.etas - largest)
        total = chances.sum(axis=0) + np.exp(-largest)
        chances /= total
        observed = y == np.arange(1, len(chances) + 1)[:, None]
        loglik = np.einsum("kn,kn->n", observed, at.etas) - largest - np.log(total)

        def information() -> Iterator[tuple[int, int, Floats]]:
            for a, chance in enumerate(chances):
                yield a, a, chance * (1 - chance)
                for b in range(a + 1, len(chances)):
                    yield a, b, -chance * chances[b]

        return Derivatives(loglik, observed - chances, information())


def fit_multinomial(data: ModelData) -> Fitted[Solved]:
    if data.recipe.has_offset:
        raise FormulaError(
            "multinomial() takes no offset, as one number can't say how each class's odds change. "
            "Make it a predictor instead."
        )
    baseline, *others = map(label, classes_of(data))
    design = Design.of(data.recipe.layout, data.rows)
    with design.running("multinomial"):
        totals = class_weights(design, len(others) + 1)
        coordinates = Coordinates.of(design, find_rank(design), float(totals.sum()))
        places = np.arange(len(others) * design.width).reshape(len(others), design.width)
        parts = [LinearPart(design, coordinates, own, Offset()) for own in places]
        problem = Problem.of(parts, [f"{other}~" for other in others])
        about = describe(
            data,
            "Multinomial logit model",
            facts=[("Baseline", f"{data.recipe.response.name} = {baseline}")],
            ratio_name="odds ratio",
        )
        return fit_classes(
            MultipartObjective(problem, BaselineLogit()),
            problem.level_start(np.log(totals[1:] / totals[0]).tolist()),
            Sample(data, problem.design, fit_multinomial, {}, parts),
            about,
            refused={"quantile": _NO_QUANTILES},
            notes=["A term is tested for all classes at once."],
        )
