"""The score test of proportional odds: that the slopes are the same at every threshold."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from glmkit.inference import report
from glmkit.inference.contract import Fitted, Lines
from glmkit.inference.distributions import chi_square_tail
from glmkit.models.multipart.fitting import Solved
from glmkit.models.multipart.likelihood import evaluate
from glmkit.models.multipart.refit import score_statistic
from glmkit.models.multipart.stack import Linear, Stack
from glmkit.models.ordinal.distribution import Cumulative, SeparateSlopes
from glmkit.solvers.subspace import Subspace
from glmkit.tables import format_number, p_text

_MOST_COEFFICIENTS = 2000  # In the wider model. Beyond that a summary would be slow.


class ParallelTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def parallel_test(fitted: Fitted[Solved]) -> ParallelTest:
    """Against the model with slopes of its own at each threshold, which needn't be fitted."""
    (part,), estimated = fitted.parts, fitted.solution.estimated
    assert isinstance(estimated.distribution, Cumulative)
    slopes, thresholds = np.split(estimated.coef, [len(part.places)])
    kept, count = part.coordinates.triangle.kept, len(thresholds)
    df = (count - 1) * (len(kept) - 1)
    if not df or count * len(kept) > _MOST_COEFFICIENTS or not fitted.solution.converged:
        return ParallelTest(math.nan, df, math.nan)
    places = np.arange(count * len(kept)).reshape(count, len(kept))
    stack = Stack(tuple([Linear(kept, own, part.offset) for own in places]))
    coef = np.concatenate([np.append(-threshold, slopes)[kept] for threshold in thresholds])
    with fitted.design.running("proportional odds"):
        state = evaluate(fitted.design, stack, SeparateSlopes(estimated.distribution.link), coef)
    statistic = score_statistic(state, Subspace.whole(stack.width))
    return ParallelTest(statistic, df, float(chi_square_tail(statistic, df)))


def summary_lines(name: str, fitted: Fitted[Solved]) -> Lines:
    """`name` is what the assumption is called under the fit's link."""
    lines, test = report.usual_lines(fitted), parallel_test(fitted)
    if not test.df:
        return lines
    if math.isnan(test.statistic):
        cause = "too many coefficients" if fitted.solution.converged else "no regular optimum"
        return [*lines, (name, f"not tested: the fit has {cause}")]
    text = f"score chi-square = {format_number(test.statistic)} on {test.df:,} df"
    caveat = " (not robust)" if fitted.sandwich else ""
    return [*lines, (name, f"{text}, {p_text(test.p_value)}{caveat}")]


def glance_columns(fitted: Fitted[Solved]) -> dict[str, Any]:
    test = parallel_test(fitted)._asdict()
    return report.usual_columns(fitted) | {f"parallel_{key}": value for key, value in test.items()}
