"""From checked data and `bayes()`'s options to a fit."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import (
    DataError,
    FitError,
    GlmkitError,
    GlmkitWarning,
    RankWarning,
    SeparationWarning,
    check_count,
    counted,
    listing,
)
from glmkit.families import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from glmkit.families.response_model import ResponseModel, resolve
from glmkit.formula import ModelData
from glmkit.inference.contract import Fitted, Refusal, Sample
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.posterior import Posterior
from glmkit.inference.residuals import Residuals
from glmkit.models.bayes import report
from glmkit.models.bayes.conjugate import Draws, conjugate_posterior
from glmkit.models.bayes.density import Density, find_guide, starting_values
from glmkit.models.bayes.likelihood import BatchLikelihood, compressed
from glmkit.models.bayes.mixing import Mixing, mixing_of
from glmkit.models.bayes.plot import posterior_plot
from glmkit.models.bayes.predictive import PosteriorMean, PosteriorPredictive
from glmkit.models.bayes.priors import (
    FLAT,
    Carried,
    Prior,
    Priors,
    flat_priors,
    is_flat,
    prior_in_force,
    proper_priors,
    read_sigma,
)
from glmkit.models.bayes.report import BayesSolution
from glmkit.models.bayes.sampler import CHAINS, sample
from glmkit.models.common import describe
from glmkit.models.glm.irls import fit_glm
from glmkit.models.glm.response import check_response
from glmkit.models.glm.solution import Settings
from glmkit.solvers.factorise import find_rank
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, upper_factor

_STAND_IN = 25.0  # Ten times the weak prior's width.
_REFUSALS: dict[str, Any] = {
    "tests": Refusal(
        "A Bayesian fit has a posterior in place of tests, p-values and confidence regions. Use "
        "probability('x > 0'), estimate(), confint() or draws; or glm() for tests."
    ),
    "likelihood": Refusal(
        "A Bayesian fit doesn't maximise the likelihood, so it has no log-likelihood, AIC or BIC. "
        "Compare models by their predictions of new rows, or use glm()."
    ),
    "influence": Refusal(
        "The influence measures are for maximum likelihood. Use glm(), or update(data=...) to see "
        "the posterior without a row."
    ),
    "scores": Refusal(
        "A posterior comes from the model and the prior, and has no robust covariance. Use "
        "glm(...).with_vcov()."
    ),
}
_NO_RESIDUAL = (
    "Deviance and working residuals belong to a maximum-likelihood fit. Use 'response', 'pearson' "
    "or 'quantile', which are about the posterior mean."
)


def fit_bayes(data: ModelData, **options: Any) -> Fitted[BayesSolution]:
    model = _read_model(options["family"], options["link"])
    length = -(-check_count("draws", options["draws"], least=4 * CHAINS) // CHAINS)
    rng = np.random.default_rng(check_count("seed", options["seed"], least=0))
    data.rows.whole("bayes()")  # A cluster refuses here, before any work is done.
    design = Design.of(data.recipe.layout, data.rows)
    with design.running("bayes"), np.errstate(all="ignore"):
        typical, total_weight, warnings = check_response(data, design, model)
        coordinates = Coordinates.of(design, find_rank(design), total_weight)
        if not coordinates.triangle.rank:
            raise FitError("bayes() has no coefficient to estimate. Add an intercept or a term.")
        x, block = design.whole("bayes()")
        prior = prior_in_force(options["prior"], coordinates)
        sigma = read_sigma(options["sigma"], prior, block, model)
        if not is_flat(prior):
            priors = proper_priors(prior, x, block, model, coordinates)
        elif cause := _improper(design, model, coordinates, typical):
            priors = proper_priors(None, x, block, model, coordinates, _STAND_IN)
            warnings.append(_improper_warning(cause))
        else:
            priors = flat_priors(coordinates)
        likelihood = BatchLikelihood.of(model, x @ priors.basis, block)
        draws = _posterior(likelihood, priors, sigma, coordinates.triangle.rank, length, rng)
        found = BayesSolution(
            model,
            (FLAT,) * design.width if priors.is_flat else priors.each,
            priors.is_centred,
            sigma,
            draws.sigma_mean,
            draws.sigma,
            draws.method,
        )
        coordinates, rank_warnings = _identified(coordinates, priors)
        estimate = Estimate(
            coordinates, priors.basis @ draws.mean, priors.basis @ draws.root, math.inf
        )
        posterior, sampling = _summarised(draws, priors.basis, estimate, sigma)
    warnings = [*rank_warnings, *warnings, *sampling]
    rows = Sample(data, design, fit_bayes, options | {"prior": Carried.of(prior, coordinates)})
    return _with_abilities(found, estimate, posterior, rows, likelihood.has_theta, warnings)


def _read_model(family: Any, link: Any) -> ResponseModel:
    model = resolve(family, link)
    if not isinstance(model.family, Gaussian | Binomial | Poisson | NegativeBinomial | Gamma):
        raise GlmkitError(
            f"bayes() has no posterior for the {model.family.name} family. Use 'gaussian', "
            "'binomial', 'poisson', 'gamma', or for overdispersed counts 'negative_binomial'."
        )
    return model


def _improper(
    design: Design, model: ResponseModel, coordinates: Coordinates, typical: float
) -> str:
    """Why the likelihood has no finite integral, or nothing if it has one."""
    if isinstance(model.family, Gaussian) and model.link.name in ("log", "inverse"):
        return f"with the {model.link.name} link the likelihood levels off as the means near 0"
    if not model.family.discrete:
        return ""
    if isinstance(model.family, NegativeBinomial):  # The same rows of zeros escape.
        model = ResponseModel(Poisson(), model.link)
    settings = Settings("irls", 200, 1e-8, typical, None)
    separation = fit_glm(design, model, Subspace.whole(design.width), settings).separation
    if separation is None:
        return ""
    columns = [j for j in separation.columns if j or not coordinates.has_intercept] or [0]
    return (
        f"the data are separated, as {listing(coordinates.terms_of(columns))} can fit "
        f"{counted(separation.rows, 'row')} perfectly"
    )


def _improper_warning(cause: str) -> GlmkitWarning:
    return SeparationWarning(
        f"With a flat prior the posterior is improper: {cause}. Very wide normal priors stand in "
        "for it, and the figures may depend on their arbitrary width. Leave out prior='flat', or "
        "give a prior of your own."
    )


def _posterior(
    likelihood: BatchLikelihood,
    priors: Priors,
    sigma: Prior | float | None,
    rank: int,
    length: int,
    rng: np.random.Generator,
) -> Draws:
    if isinstance(sigma, Prior):
        density = Density(likelihood, [*priors.each, sigma], None)
    else:
        density = Density(likelihood, priors.each, sigma or 1.0)
    starts = starting_values(density)
    if isinstance(sigma, Prior) and sigma.distribution is None and not likelihood.has_theta:
        _check_scatter(likelihood, starts[0, :-1], rank, sigma.is_flat)
    if likelihood.model.is_normal_identity and sigma is not None:
        likelihood = compressed(likelihood, starts[0, : len(priors.each)])
        if priors.is_conjugate:
            return conjugate_posterior(likelihood, priors.each, sigma, CHAINS * length, rng)
        density = replace(density, likelihood=likelihood)
    points, method = sample(density, find_guide(density, starts), length, rng)
    coef, sigmas = density.split(density.parameters(points.reshape(CHAINS * length, -1)).values)
    mean = coef.mean(axis=0)
    root = upper_factor(coef - mean).T / math.sqrt(len(coef) - 1)
    sigma_mean = float(sigmas.mean()) if density.sigma is None else density.sigma
    return Draws(
        mean, root, coef, sigmas, sigma_mean, f"{method}, in {CHAINS} chains", is_chain=True
    )


def _check_scatter(likelihood: BatchLikelihood, coef: Floats, rank: int, is_flat: bool) -> None:
    """Refuse data that would leave all of sigma's posterior at 0. `coef` is a close fit."""
    if likelihood.nobs <= rank:
        if is_flat:
            raise FitError(
                f"The posterior is improper: with {counted(rank, 'coefficient')} and no more rows, "
                "the data say nothing of sigma, and nor does a flat prior. Leave out 'flat', or "
                "give sigma=."
            )
        return
    y = likelihood.y
    gaps = y - likelihood.model.mean(likelihood.eta(coef))
    if np.abs(gaps).max() <= 64 * EPSILON * np.abs(y).max():
        raise DataError(
            "The fit is exact, so sigma's posterior is improper: it piles up at 0. Is the response "
            "constant, or computed from the predictors? If its error is known, give sigma=."
        )


def _identified(
    coordinates: Coordinates, priors: Priors
) -> tuple[Coordinates, list[GlmkitWarning]]:
    """A proper prior gives aliased coefficients a posterior too."""
    if priors.is_flat or not len(coordinates.aliased):
        return coordinates, coordinates.warnings()
    names, norms = coordinates.names, coordinates.triangle.norms
    warning = RankWarning(
        f"The data can't tell {listing(names[j] for j in coordinates.aliased)} from the other "
        "columns, so only the prior shares out their effects. Drop terms, or choose it with care."
    )
    whole = Coordinates.uncentred(names, (), np.diag(np.where(norms > 0, norms, 1)), 0)
    return replace(coordinates, triangle=whole.triangle), [warning]


def _summarised(
    draws: Draws, basis: Floats, estimate: Estimate, sigma: Prior | float | None
) -> tuple[Posterior, list[GlmkitWarning]]:
    coordinates, deviations = estimate.coordinates, basis @ (draws.coef - draws.mean).T
    kept = coordinates.triangle.kept
    names, values = [coordinates.names[j] for j in kept], coordinates.report(deviations)[kept]
    if isinstance(sigma, Prior):
        names, values = [*names, "sigma"], np.vstack([values, draws.sigma])
    counts = np.full(len(values), float(len(draws.coef)))
    mixing = Mixing(counts, counts, np.ones(len(values)))
    if draws.is_chain:
        mixing = mixing_of(values.reshape(len(values), CHAINS, -1))
    ess, r_hat = np.full((2, len(deviations)), np.nan)
    ess[kept], r_hat[kept] = mixing.ess[: len(kept)], mixing.r_hat[: len(kept)]
    if draws.exact is None:
        return Posterior(deviations, ess, r_hat), report.sampling_warnings(names, values, mixing)
    exact, warnings = replace(draws.exact, root=basis @ draws.exact.root), list[GlmkitWarning]()
    if exact.df <= 2:
        message = (
            f"The posterior is a t on {exact.df:g} df, which has no SD. Its intervals are right. "
            "Add rows, or leave out prior='flat'."
        )
        warnings.append(RankWarning(message))
    return Posterior(deviations, ess, r_hat, exact), warnings


def _with_abilities(
    found: BayesSolution,
    estimate: Estimate,
    posterior: Posterior,
    rows: Sample,
    has_theta: bool,
    warnings: list[GlmkitWarning],
) -> Fitted[BayesSolution]:
    data, model, dispersion = rows.data, found.model, found.sigma**2
    if has_theta:
        model, dispersion = ResponseModel(NegativeBinomial(1 / dispersion), model.link), 1.0
    mean = PosteriorMean(rows.design, model, estimate.working, posterior)
    refused = dict.fromkeys(("deviance", "working"), _NO_RESIDUAL)
    residuals = Residuals(mean, dispersion, refused={} if model.is_normal_identity else refused)
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=describe(
            data,
            "Bayesian regression",
            kind="a Bayesian regression",
            facts=[("Family", f"{model.family.name}, {model.link.name} link")],
            statistics=report.statistics,
            glance=report.glance,
            table_notes=["Estimates are posterior means, and standard errors are posterior SDs."],
            warnings=warnings,
        ),
        nobs=data.nobs,
        df_resid=max(data.nobs - estimate.rank, 0),
        deviance=rows.design.reduce(
            lambda x, block: block.total(residuals.contributions(x, block).deviance)
        ),
        solution=found,
        sample=rows,
        posterior=posterior,
        residuals=residuals,
        predictive=PosteriorPredictive(model, dispersion, mean, found.sigma_draws, has_theta),
        plots={"posterior": posterior_plot},
        **_REFUSALS,
    )
