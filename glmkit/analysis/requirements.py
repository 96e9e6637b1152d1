"""What the diagnostics ask of a fit, and what they say when it falls short."""

from __future__ import annotations

from typing import Any

from glmkit.design.design import Design
from glmkit.errors import FitError, GlmkitError
from glmkit.families import Gaussian
from glmkit.fit import Fit
from glmkit.inference import report as reporting
from glmkit.models.glm.fit import GeneralizedLinearFit
from glmkit.models.linear.fit import LinearFit
from glmkit.models.quantile.several import QuantileFits


def check_fit(fit: object, caller: str) -> None:
    if isinstance(fit, QuantileFits):
        raise GlmkitError(
            f"{caller}() takes the fit at one quantile: pick it, as in fits[{next(iter(fit)):g}]."
        )
    if not isinstance(fit, Fit):
        raise GlmkitError(
            f"{caller}() takes a fit, such as gk.lm('y ~ x', data), not {type(fit).__name__}."
        )


def rows_of(fit: Fit[Any], caller: str) -> Design:
    """The fit's design, if it has rows."""
    check_fit(fit, caller)
    if fit._parts.data is None:
        raise FitError(
            f"{caller}() needs the rows, and a fit from cross-products has none. "
            "Fit the data with lm()."
        )
    return fit._design


def unsuited(fit: Fit[Any], caller: str, need: str, remedy: str) -> FitError:
    """The error for a kind of fit that a function has no meaning for."""
    kind = f"a {fit.family.name} GLM" if isinstance(fit, GeneralizedLinearFit) else fit._kind
    return FitError(f"{caller}() needs {need}, but this is {kind}. {remedy}")


def is_least_squares(fit: Fit[Any]) -> bool:
    """Whether the fit is `lm`'s, or the Gaussian GLM that equals it."""
    if isinstance(fit, GeneralizedLinearFit):
        return isinstance(fit.family, Gaussian) and fit.link.name == "identity"
    return isinstance(fit, LinearFit)


def check_residuals(fit: Fit[Any], caller: str, least_df: int = 1) -> None:
    """Refuse a fit whose residuals can say nothing."""
    if fit.df_resid < least_df:
        raise FitError(
            f"{caller}() needs at least {least_df} residual df, and the fit has {fit.df_resid}. "
            "Drop terms or add rows."
        )
    if not fit._classical.dispersion > 0:
        raise FitError(
            f"The fit is exact, so {caller}() has no residuals to test. Is the response "
            "computed from the predictors?"
        )


def caveats(fit: Fit[Any]) -> list[str]:
    """The fit's caveats, for a table in which a robust covariance has no part."""
    notes, robust = reporting.caveats(fit), fit._parts.robust
    if robust is not None:
        notes[0] = f"These figures don't use the fit's covariance ({robust.label})."
    return notes
