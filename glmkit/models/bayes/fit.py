"""Bayesian regression: `bayes()` and its fit."""

from __future__ import annotations

from typing import Any

import pandas as pd

from glmkit.families import Family, Link
from glmkit.fit import Fit
from glmkit.inference.contract import kept, need
from glmkit.inference.report import emit_warnings
from glmkit.models.bayes import events
from glmkit.models.bayes.fitting import fit_bayes
from glmkit.models.bayes.report import BayesSolution, prior_texts
from glmkit.models.bayes.sampler import CHAINS
from glmkit.prepare import prepare


def bayes(
    formula: Any,
    data: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    prior: Any = None,
    sigma: Any = None,
    draws: int = 4000,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
    seed: int = 0,
) -> BayesianFit:
    """Find the posterior of a linear or generalised linear model.

    Args:
        formula: As for `glm`.
        data: As for `glm`, but in memory.
        family: "gaussian", "binomial", "poisson", "negative_binomial" or "gamma".
        link: As for `glm`.
        prior: None for weak normal priors that are scaled to the data, "flat", a frozen
            `scipy.stats` distribution for every slope, or a dict of them by coefficient. They are
            in the data's units. A coefficient that is given none keeps the weak one.
        sigma: Its known value, a distribution for it, or "flat" for 1/sigma. It is the Gaussian's
            SD, the gamma's coefficient of variation, or the negative binomial's 1 / sqrt(theta).
        draws: How many draws to keep, over four chains. It is rounded up to a multiple of four.
        weights: Precision weights or binomial trials.
        freq: How many times each row counts.
        offset: A known part of the linear predictor.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        seed: Seeds the draws.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.bayes("dist ~ speed", gk.datasets.load("cars"), prior="flat")
        >>> round(fit.probability("speed > 3"), 3)
        0.985
    """
    prepared = prepare(
        formula,
        data,
        weights=weights,
        freq=freq,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        missing=missing,
    )
    fitted = fit_bayes(
        prepared, family=family, link=link, prior=prior, sigma=sigma, draws=draws, seed=seed
    )
    return BayesianFit(emit_warnings(fitted))


class BayesianFit(Fit[BayesSolution]):
    """What `bayes` returns. `coef` and `se` are the posterior's means and SDs."""

    @property
    def draws(self) -> pd.DataFrame:
        """Draws from the posterior, indexed by chain and draw, with a column a coefficient."""
        estimate = self._fitted.estimate
        deviations = estimate.coordinates.report(need(self._fitted.posterior).deviations)
        return pd.DataFrame(estimate.coef + deviations.T, self._draw_index, self._names)

    @property
    def sigma(self) -> float:
        """Its posterior mean, or its known value. It is 1 if the family has none."""
        return self._fitted.solution.sigma

    @property
    def sigma_draws(self) -> pd.Series:
        """Sigma in each row of `draws`."""
        return pd.Series(self._fitted.solution.sigma_draws.copy(), self._draw_index, name="sigma")

    @property
    @kept
    def prior(self) -> pd.Series:
        """Each parameter's prior, as text."""
        names, texts = zip(*prior_texts(self._fitted), strict=True)
        return pd.Series(texts, names, name="prior")

    @property
    def family(self) -> Family:
        """The family. An unknown `theta` is given at sigma's posterior mean."""
        return self._fitted.predictor.model.family

    @property
    def link(self) -> Link:
        """The link."""
        return self._fitted.predictor.model.link

    @property
    def deviance(self) -> float:
        """The deviance at the posterior mean of the coefficients."""
        return self._fitted.deviance

    def probability(self, statement: str) -> float:
        """The posterior probability of a statement about the coefficients or sigma.

        Args:
            statement: Linear inequalities, such as "GPA > 2" or "0 < x - z < 1", which may be
                joined by & and |.
        """
        found = self._fitted.solution
        has_sigma = found.sigma_prior is not None and "sigma" not in self._names
        extras = {"sigma": found.sigma_draws} if has_sigma else {}
        return events.probability(self._fitted, statement, extras)

    @property
    def _draw_index(self) -> pd.MultiIndex:
        length = len(self._fitted.solution.sigma_draws) // CHAINS
        return pd.MultiIndex.from_product([range(CHAINS), range(length)], names=["chain", "draw"])
