"""What the models of a response of classes share, with an order or without."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import DataError, DataWarning, GlmkitWarning, listing, plain, shorten
from glmkit.formula import ModelData, Recipe
from glmkit.inference.contract import Fitted, Refusal, Report, Sample
from glmkit.inference.predictor import Predictor
from glmkit.models.multipart.fitting import MultipartFit, Solved, assemble
from glmkit.models.multipart.likelihood import Distribution, MultipartObjective
from glmkit.models.multipart.plot import CLASS_PLOTS
from glmkit.models.multipart.refit import MultipartRefit
from glmkit.models.multipart.rows import LOGISTIC, Chance, MultipartResiduals
from glmkit.models.multipart.separation import separation_warning
from glmkit.models.multipart.stack import Parameters

_MOST_CLASSES = 200
_REMEDY = "Drop the term, or merge levels of it or of the response."
_NO_INTERVAL = Refusal(
    "A class has no prediction interval: the probabilities are its whole distribution. Use "
    "interval='confidence' for theirs."
)


def classes_of(data: ModelData) -> tuple[Any, ...]:
    """The response's classes, unless there are too many to be meant as classes."""
    response = data.recipe.response
    assert response.labels is not None
    if len(response.labels) > _MOST_CLASSES:
        raise DataError(
            f"The response {shorten(response.name)} has {len(response.labels):,} different values, "
            f"and each would be a class; the most is {_MOST_CLASSES}. Group them with cut(), or "
            "for a measurement use lm()."
        )
    return response.labels


def class_weights(design: Design, count: int) -> Floats:
    """The total weight in each class."""
    return design.sum(lambda block: np.bincount(block.y.astype(np.intp), block.mass, count) * 1.0)


def fit_classes(
    objective: MultipartObjective,
    start: Floats,
    sample: Sample,
    report: Report,
    *,
    residuals: type[MultipartResiduals] = MultipartResiduals,
    refused: Mapping[str, str] | None = None,
    plots: Mapping[str, Callable[..., Any]] | None = None,
    notes: Sequence[str] = (),
) -> Fitted[Solved]:
    """Maximise, and make a fit that predicts each class. `refused` has reasons, by residual."""
    problem, recipe = objective.problem, sample.data.recipe
    found = objective.maximise(objective.improved(start), problem.coordinates.space)
    solved = Solved.of(objective, found)
    warnings = [*report.warnings, *_empty_classes(recipe), *solved.warnings(found)]
    if found.runaway is not None:
        labels = classes_of(sample.data)
        names = [f"{shorten(recipe.response.name)} = {plain(label)!r}" for label in labels]
        events = partial(_log_chances, objective.distribution, names)
        coef, step = found.state.coef, found.runaway
        warnings.append(separation_warning(problem, recipe, coef, step, events, _REMEDY))
    means: dict[Hashable, Predictor] = {
        label: Chance(problem.design, LOGISTIC, found.state.coef, solved.estimated, code)
        for code, label in enumerate(classes_of(sample.data))
    }
    working = "A class has no working residual. Use type='deviance' or 'response'."
    fitted = assemble(
        solved,
        MultipartRefit(objective, found, start),
        sample,
        replace(report, warnings=warnings),
        means,
        residuals(
            next(iter(means.values())), 1.0, "deviance", {"working": working, **(refused or {})},
            estimated=solved.estimated,
        ),
        {**CLASS_PLOTS, **(plots or {})},
        notes,
    )  # fmt: skip
    return replace(fitted, predictive=_NO_INTERVAL)


def _log_chances(distribution: Distribution, names: list[str], at: Parameters) -> dict[str, Floats]:
    return {name: distribution.chance(code, at).loglik for code, name in enumerate(names)}


def _empty_classes(recipe: Recipe) -> list[GlmkitWarning]:
    response = recipe.response
    message = (
        f"The response {shorten(response.name)} has no rows at {listing(response.empty)}, so the "
        f"model leaves that out and predicts only {listing(response.labels or ())}. If that is "
        "meant, remove the unused levels first."
    )
    return [DataWarning(message)] if response.empty else []


class ClassesFit(MultipartFit):
    """A fit whose `fitted` and `predict` have a column of probabilities for each class."""

    def residuals(self, type: str | None = None) -> Any:
        """Residuals of the rows used.

        Args:
            type: "deviance", the default, or for ordered classes "quantile": one value a row.
                "response" and "pearson" give a frame, which compares each class's indicator
                with its probability.
        """
        return super().residuals(type)
