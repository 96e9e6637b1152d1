"""What `estimate()`, `confint()` and `predict()` answer when the fit has a posterior."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.drawing.intervals import EstimatesTable
from glmkit.errors import FitError
from glmkit.inference import distributions, report
from glmkit.inference.contract import Fitted, need
from glmkit.inference.equations import Equations
from glmkit.inference.posterior import SUMMARIES, means_of, summarise
from glmkit.inference.predictor import PerRow


def refuse_option(option: str, value: object) -> FitError:
    """The error for an option that asks for a confidence interval or a test."""
    return FitError(
        f"{option}={value!r} is for confidence intervals and tests, and a posterior has credible "
        f"intervals. Leave {option} out. For several statements at once, use "
        "probability('x > 0 & z > 0') or the fit's draws."
    )


def bounds(
    fitted: Fitted[Any], level: float, method: str, adjust: str | None
) -> tuple[Floats, str]:
    """Each coefficient's central interval, and a sentence on how it was made."""
    if method != "wald":
        raise refuse_option("method", method)
    if adjust is not None:
        raise refuse_option("adjust", adjust)
    values = report.tidy(fitted, level)[["lower", "upper"]].to_numpy()
    return (
        values,
        f"Each leaves out {distributions.percent((1 - level) / 2)} of the posterior a side.",
    )


def combinations(
    fitted: Fitted[Any], equations: Equations, level: float, alternative: str, exponentiate: bool
) -> EstimatesTable:
    """The posterior of each left side, and the probability that it is beyond the right."""
    posterior, estimate = need(fitted.posterior), fitted.estimate
    rows = estimate.coordinates.centring.working_rows(equations.matrix)
    values, sign = rows @ estimate.working, -1 if alternative == "less" else 1
    if alternative != "two-sided" and level <= 0.5:
        raise FitError(f"A one-sided credible interval needs a level above 0.5, not {level:g}.")
    central = level if alternative == "two-sided" else 2 * level - 1
    columns = posterior.summary(values + equations.constants, rows, central)
    frame = pd.DataFrame(columns, equations.combinations, SUMMARIES)
    if alternative != "two-sided":
        frame["lower" if alternative == "less" else "upper"] = sign * np.inf
    frame["probability"] = posterior.chance_positive(
        sign * (values - equations.values), sign * rows
    )
    claims = equations.describe().replace(" = ", " < " if alternative == "less" else " > ")
    what = f"{report.ratio_name(fitted).capitalize()}s" if exponentiate else "Estimates"
    table = EstimatesTable(
        report.exponentiated(frame, exponentiate),
        title=f"{what} with {distributions.percent(level)} credible intervals",
        notes=[
            f"probability is the posterior probability that {claims}.",
            *(report.ratio_notes(fitted) if exponentiate else ()),
            *report.table_notes(fitted),
        ],
    )
    return table._drawn_as(report.forest_of(fitted, exponentiate))


def mean_summaries(fitted: Fitted[Any], level: float, on_link: bool) -> PerRow:
    """A function that gives the posterior of each row's mean, in the columns of `SUMMARIES`."""
    posterior, predictor = need(fitted.posterior), fitted.predictor
    exact, is_linear = posterior.exact, on_link or predictor.model.link.name == "identity"

    def compute(x: BlockMatrix, block: Block) -> Floats:
        if exact is not None and is_linear:
            scales = np.sqrt(predictor.variances(exact.root)(x, block))
            return exact.summary(predictor.eta(x, block), scales, level)
        result = np.empty((block.size, len(SUMMARIES)))
        for rows, eta in posterior.eta_draws(predictor, x, block):
            result[rows] = summarise(eta if is_linear else means_of(predictor.model, eta), level)
        if is_linear:
            result[:, 0] = predictor.eta(x, block)
        return result

    return compute
