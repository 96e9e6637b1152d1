"""A family and a link together, and finding them by name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from glmkit import habits
from glmkit.arrays import Floats
from glmkit.errors import GlmkitError, check_choice
from glmkit.families import continuous, discrete, links
from glmkit.families.family import Contributions, Family
from glmkit.families.links import REAL_LINE, Link

Kind = TypeVar("Kind", Family, Link)

_FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        continuous.Gaussian(),
        discrete.Binomial(),
        discrete.Poisson(),
        continuous.Gamma(),
        continuous.InverseGaussian(),
        discrete.NegativeBinomial(),
        discrete.Geometric(),
        continuous.Exponential(),
        discrete.QuasiBinomial(),
        discrete.QuasiPoisson(),
    )
}
_LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        links.Power(1),
        links.Log(),
        links.Logit(),
        links.Probit(),
        links.CLogLog(),
        links.Cauchit(),
        links.Power(-1),
        links.Power(-2),
        links.Power(0.5),
    )
}
_SPELLINGS = {"normal": "gaussian", "1/mu^2": "inverse_squared"}


@dataclass(frozen=True)
class ResponseModel:
    """How the response depends on the linear predictor."""

    family: Family
    link: Link

    @cached_property
    def mean_range(self) -> tuple[float, float]:
        ours, theirs = self.family.mean_range, self.link.mean_range
        return max(ours[0], theirs[0]), min(ours[1], theirs[1])

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The linear predictor at the lowest and at the highest mean. NaN where it is unknown."""
        if self.mean_range == REAL_LINE:
            return math.nan, math.nan
        with np.errstate(all="ignore"):
            low, high = self.link.link(np.array(self.mean_range))
        return float(low), float(high)

    @cached_property
    def eta_range(self) -> tuple[float, float]:
        """The open interval of valid linear predictors."""
        if math.isnan(self.ends[0]) or math.isnan(self.ends[1]):
            return REAL_LINE
        return min(self.ends), max(self.ends)

    @cached_property
    def is_bounded(self) -> bool:
        return self.eta_range != REAL_LINE

    @cached_property
    def is_concave(self) -> bool:
        """Whether every row's log-likelihood is concave in eta, so that there is one optimum."""
        low, high = self.mean_range
        shares = np.array([1e-3, 0.1, 0.5, 0.9, 0.999])
        means = low + (high - low) * shares if high - low < math.inf else shares / (1 - shares)
        with np.errstate(all="ignore"):
            y, eta = np.repeat(means, len(means)), np.tile(self.link.link(means), len(means))
            return not (self.contributions(y, eta, observed=True).information < -1e-9).any()

    @property
    def is_proportion(self) -> bool:
        """Whether the response is a share of trials: the family is binomial or quasi-binomial."""
        return isinstance(self.family, discrete.QuasiBinomial)

    @property
    def is_normal_identity(self) -> bool:
        return isinstance(self.family, continuous.Gaussian) and self.link.name == "identity"

    def contributions(self, y: Floats, eta: Floats, *, observed: bool = False) -> Contributions:
        return self.family._contributions(self.link, y, eta, observed)

    def score(self, y: Floats, eta: Floats) -> Floats:
        return self.family._score(self.link, y, eta)

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.link.inverse(eta)

    def mean_within(self, eta: Floats, centre: Floats) -> Floats:
        """The mean at eta, stopping at the range's ends or at a pole on the way from `centre`."""
        low, high = self.eta_range
        if self.link.name == "inverse" and not self.is_bounded:
            eta = np.where((eta * np.sign(centre) > 0) | np.isnan(eta), eta, np.copysign(0, centre))
        return self.mean(np.where(eta <= low, low + 0.0, np.minimum(eta, high)))

    def weight_slope(self, eta: Floats) -> Floats:
        """The derivative in eta of the logarithm of a row's expected information."""
        if self.is_proportion:
            _, _, up, down = self.link._tails(eta)
            return 2 * self.link.curvature(eta) - up + down
        mu = self.link.inverse(eta)
        growth = self.family.variance_derivative(mu) / self.family.variance(mu)
        return 2 * self.link.curvature(eta) - self.link.derivative(eta) * growth

    def slack(self, eta: Floats) -> Floats:
        """How far each linear predictor is inside its range."""
        return np.minimum(eta - self.eta_range[0], self.eta_range[1] - eta)

    def start(self, y: Floats, weights: Floats | None, typical: float) -> Floats:
        """Valid linear predictors near the data. `typical` is the mean response."""
        low, high = self.mean_range
        if not low < typical < high:
            typical = (low + high) / 2 if high < math.inf else low + (abs(typical) or 1.0)
        mu = self.family._start(y, weights, typical)
        eta = self.link.link(mu)
        valid = (low < mu) & (mu < high) & np.isfinite(eta)
        if np.count_nonzero(valid) == valid.size:
            return eta
        return self.link.link(np.where(valid, mu, typical or 1.0))

    def escape(self, y: Floats) -> Floats:
        """+1 or -1 for a row that is fitted best as eta runs to that infinity; else 0."""
        signs = np.zeros(len(y))
        for end, beyond in zip(
            self.ends, (y <= self.mean_range[0], y >= self.mean_range[1]), strict=True
        ):
            if math.isinf(end):
                signs[beyond] = math.copysign(1, end)
        return signs


def resolve(family: object, link: object = None) -> ResponseModel:
    """The model that the `family` and `link` arguments name."""
    if isinstance(family, str) and (link is None or isinstance(link, str)):
        return _named_model(family, link)
    return _model(family, link)


def _model(family: object, link: object) -> ResponseModel:
    if isinstance(family, str) and family.lower() == "tweedie":
        raise GlmkitError("A Tweedie family needs its power: gk.families.Tweedie(power=1.5).")
    found = _find("family", family, _FAMILIES, Family)  # type: ignore[type-abstract]
    if link is None:
        link = found.default_link
    if isinstance(link, str) and link.lower() == "canonical":
        link = found.canonical_link()
    return ResponseModel(found, _find("link", link, _LINKS, Link))  # type: ignore[type-abstract]


# A model works out its ranges and its concavity once, which would show in each small fit.
_named_model = lru_cache(maxsize=64)(_model)


def _find(option: str, value: object, known: Mapping[str, Kind], kind: type[Kind]) -> Kind:
    if isinstance(value, type) and issubclass(value, kind):
        raise GlmkitError(f"{option}= takes an object, not a class: write {value.__name__}().")
    if isinstance(value, kind):
        return value
    if not isinstance(value, str):
        raise GlmkitError(
            f"{option}= takes a name or a gk.families.{kind.__name__} object, not a "
            f"{type(value).__name__}. The names are {', '.join(known)}."
        )
    name = value.strip().lower().replace(".", "_").replace(" ", "_").replace("-", "_")
    name = _SPELLINGS.get(name, name)
    if option == "family" and (hint := habits.for_family(name)):
        raise GlmkitError(f"family={value!r} is not known.{hint}")
    check_choice(option, name if name in known else value, known)
    return known[name]


NORMAL_IDENTITY = resolve("gaussian")
