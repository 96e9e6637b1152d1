"""What the diagnostics ask of a fit, and what they say when it falls short."""

from __future__ import annotations

from typing import Any

from glmkit.errors import FitError
from glmkit.inference.contract import Fitted, need


def unsuited(fitted: Fitted[Any], caller: str, needed: str, remedy: str) -> FitError:
    """The error for a kind of fit that a function has no meaning for."""
    is_glm = fitted.glm and not fitted.squares
    kind = f"a {fitted.predictor.model.family.name} GLM" if is_glm else fitted.report.kind
    return FitError(f"{caller}() needs {needed}, but this is {kind}. {remedy}")


def check_not_absorbed(fitted: Fitted[Any], caller: str, remedy: str = "") -> None:
    if fitted.absorbed:
        raise FitError(
            f"{caller}() needs a column for every effect, and this fit absorbs some. "
            f"{remedy}Write the factors before the bar to use it, as in + C(firm)."
        )


def check_residuals(fitted: Fitted[Any], caller: str, least_df: int = 1) -> None:
    """Refuse a fit whose residuals can say nothing."""
    if fitted.df_resid < least_df:
        raise FitError(
            f"{caller}() needs at least {least_df} residual df, and the fit has {fitted.df_resid}. "
            "Drop terms or add rows."
        )
    if not (fitted.glm or need(fitted.residuals)).dispersion > 0:
        raise FitError(
            f"The fit is exact, so {caller}() has no residuals to test. Is the response "
            "computed from the predictors?"
        )
