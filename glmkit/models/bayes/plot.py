"""Each parameter's posterior beside its prior."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmkit.analysis.region import coefficient_columns
from glmkit.arrays import Floats
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes, literal, panels
from glmkit.errors import GlmkitError, check_fraction
from glmkit.inference.contract import Fitted, need
from glmkit.inference.distributions import percent
from glmkit.inference.posterior import summarise
from glmkit.models.bayes.priors import Prior
from glmkit.models.bayes.report import BayesSolution

_MOST_PANELS = 24


def posterior_plot(
    fitted: Fitted[BayesSolution], *, terms: Any = None, level: float = 0.95, ax: Any = None
) -> Any:
    """A panel for each of `terms`; by default for the slopes, and for sigma if it is unknown."""
    found, estimate, level = fitted.solution, fitted.estimate, check_fraction("level", level)
    coordinates, posterior = estimate.coordinates, need(fitted.posterior)
    asked = [terms] if isinstance(terms, str) else terms
    has_sigma = isinstance(found.sigma_prior, Prior)
    if isinstance(asked, list | tuple) and has_sigma and "sigma" not in coordinates.names:
        has_sigma, asked = "sigma" in asked, [term for term in asked if term != "sigma"]
    elif terms is not None:
        has_sigma = False
    columns = [] if has_sigma and asked == [] else list(coefficient_columns(fitted, asked))
    if terms is None and coordinates.has_intercept and len(columns) > 1:
        columns = columns[1:]
    if len(columns) > _MOST_PANELS:
        raise GlmkitError(
            f"There are {len(columns):,} coefficients to draw, and the plot takes at most "
            f"{_MOST_PANELS}. Choose some with terms=, or use plot('coefficients')."
        )
    values, rows = estimate.coef[columns], coordinates.coefficient_rows()[columns]
    names = [coordinates.names[column] for column in columns]
    priors = [None if found.is_centred and not j else found.priors[j] for j in columns]
    draws, table = posterior.draws(values, rows), posterior.summary(values, rows, level)
    if has_sigma and isinstance(found.sigma_prior, Prior):
        names, priors = [*names, "sigma"], [*priors, found.sigma_prior]
        draws = np.vstack([draws, found.sigma_draws])
        table = np.vstack([table, summarise(draws[-1:], level)])
    figure, grid = panels(ax, len(names)) if len(names) > 1 else axes(ax)
    for place, panel in enumerate(grid if len(names) > 1 else [grid]):
        _draw(panel, draws[place], table[place, 2:], priors[place], level)
        is_centred = priors[place] is None
        notes = ["The intercept's prior is for its value at the predictors' means."]
        name = names[place]
        marks.describe(panel, f"Posterior of {name}", name, "Density", notes if is_centred else [])
        marks.legend(panel)
    return figure


def _draw(ax: Any, draws: Floats, bounds: Floats, prior: Prior | None, level: float) -> None:
    low, high = np.quantile(draws, [0.002, 0.998])
    reach = bounds[1] - bounds[0]  # A long tail must not squeeze the rest out of sight.
    low, high = max(low, bounds[0] - reach), min(high, bounds[1] + reach)
    counts, edges = np.histogram(draws, 40, (low, high))
    heights = counts / (len(draws) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.45, label="Posterior")
    ax.hlines(
        0, *bounds, color=COLOURS[0], linewidth=5, clip_on=False, zorder=4,
        label=f"{percent(level)} credible interval",
    )  # fmt: skip
    places = np.linspace(low - (high - low) / 4, high + (high - low) / 4, 400)
    if prior is not None:
        inside = (prior.low < places) & (places < prior.high)
        curve = np.zeros(len(places))
        curve[inside] = np.exp(prior.log_density(places[inside]))
        if prior.is_flat:  # It has no scale, so any height is as true as another.
            curve *= heights.max() / 10 / np.interp(np.median(draws), places, curve)
        elif prior.distribution is not None:
            curve /= prior.distribution.sf(prior.low)
        ax.plot(places, curve, color=COLOURS[1], linestyle="--", label=literal(f"Prior: {prior}"))
    ax.set(xlim=(places[0], places[-1]), ylim=(0, 1.45 * heights.max()))
