"""The kinds of plot that `Fit.plot` offers, by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from glmkit.errors import FitError, GlmkitError, check_choice, listing, suggestion
from glmkit.inference.contract import Fitted
from glmkit.plots import curve, diagnostics, partial, summaries

KINDS: dict[str, Callable[..., Any]] = {
    "diagnostics": diagnostics.overview,
    "residuals": diagnostics.residuals,
    "qq": diagnostics.qq,
    "pp": diagnostics.pp,
    "scale_location": diagnostics.scale_location,
    "leverage": diagnostics.leverage,
    "observed": diagnostics.observed,
    "partial": partial.partial_residuals,
    "added": partial.added_variables,
    "fit": curve.fitted_curve,
    "means": curve.group_means,
    "coefficients": summaries.coefficients,
    "ellipse": summaries.ellipse,
    "calibration": summaries.calibration,
}
# What to say when a fit is asked for another estimator's own plot.
_OTHERS = {
    "convergence": "This fit has no history of iterations to draw. glm() records one.",
    "probabilities": "This plot is for multinomial() and ordinal(). Use plot('fit').",
    "counts": "This plot is for zero_inflated() and hurdle(). Use plot('qq').",
    "posterior": "This fit has no posterior. Use bayes(), or plot('coefficients').",
    "trace": "The ridge trace is for ridge(). A lasso() fit has plot('path').",
    "path": "This plot is for lasso(). A ridge() fit has plot('trace').",
    "cv": "This plot shows how cross-validation chooses a penalty. Use lasso().",
}


def plot_fit(fitted: Fitted[Any], kind: str | None = None, **options: Any) -> Any:
    """Draw one kind of plot, by default the diagnostic panels, and return its figure."""
    if kind is None:  # The panels need one mean a row.
        kind = next(iter(fitted.plots), "diagnostics") if fitted.outcomes else "diagnostics"
    kinds = {**KINDS, **fitted.plots}
    if isinstance(kind, str) and kind in _OTHERS and kind not in kinds:
        raise FitError(_OTHERS[kind])
    check_choice("kind", kind, kinds)
    known = list(inspect.signature(kinds[kind]).parameters)[1:]
    for name in options:
        if name not in known:
            raise GlmkitError(
                f"The {kind!r} plot has no option {name!r}.{suggestion(name, known)} "
                f"Its options are {listing(known, 20)}."
            )
    return kinds[kind](fitted, **options)
