"""Response families and links for `glm()`, and the base classes for writing your own."""

from glmkit.families.continuous import Exponential, Gamma, Gaussian, InverseGaussian, Tweedie
from glmkit.families.discrete import (
    Binomial,
    Geometric,
    NegativeBinomial,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
)
from glmkit.families.family import Family
from glmkit.families.links import Cauchit, CLogLog, Link, Log, Logit, Power, Probit

__all__ = [
    "Binomial",
    "CLogLog",
    "Cauchit",
    "Exponential",
    "Family",
    "Gamma",
    "Gaussian",
    "Geometric",
    "InverseGaussian",
    "Link",
    "Log",
    "Logit",
    "NegativeBinomial",
    "Poisson",
    "Power",
    "Probit",
    "QuasiBinomial",
    "QuasiPoisson",
    "Tweedie",
]
