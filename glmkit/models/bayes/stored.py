"""How a Bayesian fit is saved. Its priors are kept only as text."""

from __future__ import annotations

from typing import Any

from glmkit.inference.contract import Fitted, need
from glmkit.inference.posterior import Posterior
from glmkit.models.bayes.fit import BayesianFit
from glmkit.models.bayes.predictive import PosteriorMean, PosteriorPredictive
from glmkit.models.bayes.sampler import CHAINS
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import LEFT_OUT, LeftOut, register_fit
from glmkit.saving.predictors import (
    read_predictive,
    read_predictor,
    write_predictive,
    write_predictor,
)


def _write_mean(mean: PosteriorMean, writer: Writer) -> Fields:
    return write_predictor(mean, writer) | {"posterior": writer.part(mean.posterior)}


def _read_mean(own: Section) -> PosteriorMean:
    return PosteriorMean(**read_predictor(own), posterior=own.part("posterior", Posterior))


def _write_predictive(predictive: PosteriorPredictive, writer: Writer) -> Fields:
    return write_predictive(predictive, writer) | {
        "mean": writer.part(predictive.predictor),
        "sigma_draws": predictive.sigma,
        "has_theta": predictive.has_theta,
    }


def _read_predictive(own: Section) -> PosteriorPredictive:
    mean = own.part("mean", PosteriorMean)
    draws = own.array("sigma_draws", mean.posterior.deviations.shape[1])
    own.require(len(draws) and not len(draws) % CHAINS, "sigma_draws", "whole chains")
    return PosteriorPredictive(*read_predictive(own), mean, draws, own.flag("has_theta"))


def _write(solution: Any, writer: Writer) -> Fields:
    return {"sigma": solution.sigma, "has_sigma": solution.sigma_prior is not None}


def _read(own: Section, fitted: Fitted[Any]) -> LeftOut:
    predictive: Any = need(fitted.predictive)
    prior = LEFT_OUT if own.flag("has_sigma") else None
    return LeftOut(sigma=own.number("sigma"), sigma_draws=predictive.sigma, sigma_prior=prior)


register("posterior_mean", PosteriorMean, _write_mean, _read_mean)
register("posterior_scatter", PosteriorPredictive, _write_predictive, _read_predictive)
register_fit("bayes", BayesianFit, _write, _read)
