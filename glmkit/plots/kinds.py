"""The kinds of plot that `Fit.plot` offers, by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from glmkit.errors import GlmkitError, check_choice, listing, suggestion
from glmkit.fit import Fit
from glmkit.models.ridge import plot as ridge
from glmkit.plots import curve, diagnostics, ellipse, summaries

KINDS: dict[str, Callable[..., Any]] = {
    "diagnostics": diagnostics.overview,
    "residuals": diagnostics.residuals,
    "qq": diagnostics.qq,
    "pp": diagnostics.pp,
    "scale_location": diagnostics.scale_location,
    "leverage": diagnostics.leverage,
    "observed": diagnostics.observed,
    "fit": curve.fitted_curve,
    "means": curve.group_means,
    "coefficients": summaries.coefficients,
    "ellipse": ellipse.ellipse,
    "calibration": summaries.calibration,
    "convergence": summaries.convergence,
    "trace": ridge.trace,
}


def plot_fit(fit: Fit[Any], kind: str | None = None, **options: Any) -> Any:
    """Draw one kind of plot, by default the diagnostic panels, and return its figure."""
    kind = "diagnostics" if kind is None else kind
    check_choice("kind", kind, KINDS)
    known = list(inspect.signature(KINDS[kind]).parameters)[1:]
    for name in options:
        if name not in known:
            raise GlmkitError(
                f"The {kind!r} plot has no option {name!r}.{suggestion(name, known)} "
                f"Its options are {listing(known, 20)}."
            )
    return KINDS[kind](fit, **options)
