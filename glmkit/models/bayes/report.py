"""What a Bayesian fit says about itself: its priors, its sampler and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import ConvergenceWarning, GlmkitWarning, listing
from glmkit.families.response_model import ResponseModel
from glmkit.inference.contract import Fitted, Lines, need
from glmkit.inference.posterior import summarise
from glmkit.models.bayes.mixing import Mixing
from glmkit.models.bayes.priors import Prior
from glmkit.tables import format_number

_LEAST_ESS = 400
_MOST_R_HAT = 1.05
_MOST_PRIORS = 12


@dataclass(frozen=True, eq=False)
class BayesSolution:
    """What `bayes` found besides the coefficients' posterior.

    Attributes:
        priors: One for each coefficient.
        is_centred: Whether the intercept's prior is for its value at the columns' means.
        sigma_prior: Or its known value, or None if the family has no sigma.
        sigma: The posterior mean.
    """

    model: ResponseModel
    priors: Sequence[Prior]
    is_centred: bool
    sigma_prior: Prior | float | None
    sigma: float
    sigma_draws: Floats
    method: str


def prior_texts(fitted: Fitted[BayesSolution]) -> list[tuple[str, str]]:
    found = fitted.solution
    texts = [str(prior) for prior in found.priors]
    if found.is_centred:
        texts[0] += " at the predictors' means"
    pairs = list(zip(fitted.estimate.coordinates.names, texts, strict=True))
    has_prior = isinstance(found.sigma_prior, Prior)
    return [*pairs, ("sigma", str(found.sigma_prior))] if has_prior else pairs


def statistics(fitted: Fitted[BayesSolution]) -> Lines:
    found, lines = fitted.solution, []
    if isinstance(found.sigma_prior, Prior):
        lower, upper = map(format_number, summarise(found.sigma_draws[None], 0.95)[0, 2:])
        lines.append(("Sigma", f"{format_number(found.sigma)}, with 95% from {lower} to {upper}"))
        if found.model.family.discrete:
            lines.append(("Theta", f"{format_number(found.sigma**-2)}, which is 1 / sigma^2"))
    elif found.sigma_prior is not None:
        lines.append(("Sigma", f"{format_number(found.sigma)} (known)"))
    lines += [("Posterior", found.method), ("Draws", f"{len(found.sigma_draws):,}")]
    sharing: dict[str, list[str]] = {}
    for name, text in prior_texts(fitted):
        sharing.setdefault(text, []).append(name)
    priors = [
        f"{', '.join(names) if len(names) <= 3 else f'{len(names):,} coefficients'} ~ {text}"
        for text, names in sharing.items()
    ]
    if len(priors) > _MOST_PRIORS:
        priors[_MOST_PRIORS - 2 : -1] = ["... (the fit's `prior` lists them all)"]
    return [*lines, *(("Prior", text) for text in priors)]


def glance(fitted: Fitted[BayesSolution]) -> dict[str, Any]:
    found, posterior = fitted.solution, need(fitted.posterior)
    return ({} if found.sigma_prior is None else {"sigma": found.sigma}) | {
        "deviance": fitted.deviance,
        "draws": len(found.sigma_draws),
        "ess": np.nanmin(posterior.ess),
        "r_hat": np.nanmax(posterior.r_hat),
    }


def sampling_warnings(names: Sequence[str], draws: Floats, mixing: Mixing) -> list[GlmkitWarning]:
    """`draws` has a row for each name."""
    found: list[GlmkitWarning] = []
    labels, ess = np.array(names, dtype=object), mixing.least_ess
    if (poor := (ess < _LEAST_ESS) | (mixing.r_hat > _MOST_R_HAT)).any():
        found.append(
            ConvergenceWarning(
                f"The draws of {listing(labels[poor])} are too few to trust: the effective sample "
                f"size falls to {ess.min():,.0f} (it should be {_LEAST_ESS} or more), and R-hat "
                f"reaches {mixing.r_hat.max():.2f} (it should be under {_MOST_R_HAT}). Raise "
                "draws=, or use a narrower prior."
            )
        )
    _, sd, lower, upper = summarise(draws, 0.95).T
    if (heavy := sd > (upper - lower) / 2).any():
        found.append(
            GlmkitWarning(
                f"The posterior of {listing(labels[heavy])} has so long a tail that its mean and "
                "SD are unreliable, and may not exist. Use confint() and probability(), or a "
                "prior with shorter tails, such as a normal."
            )
        )
    return found
