"""The priors of `bayes()`: reading those that are given, and scaling the weak ones to the data."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.errors import FormulaError, GlmkitError, listing, shorten
from glmkit.families import Gaussian, NegativeBinomial
from glmkit.families.response_model import ResponseModel
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.equations import find_coefficient

_WEAK = 2.5
_NORMAL_IQR = 1.3489795003921634
# On these scales a change of 1 is large, whatever the units of the response.
_UNITLESS_LINKS = ("log", "logit", "probit", "cloglog", "cauchit")


@dataclass(frozen=True, eq=False)
class Prior:
    """One parameter's prior: normal, unless there is a `distribution`.

    Attributes:
        centre: The median.
        spread: The SD of the normal that has the same quartiles. Infinite for a flat prior.
        distribution: A frozen SciPy distribution.
    """

    centre: float
    spread: float
    distribution: Any = None
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_flat(self) -> bool:
        return math.isinf(self.spread)

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def log_density(self, values: Floats) -> Floats:
        """Up to a constant, if the prior is flat."""
        if self.distribution is not None:
            return self.distribution.logpdf(values)
        if self.is_flat:
            return -np.log(values) if self.low == 0 else np.zeros_like(values)
        standard = (values - self.centre) / self.spread
        return -(standard**2) / 2 - math.log(self.spread * math.sqrt(2 * math.pi))

    def __str__(self) -> str:
        if self.is_flat:
            return "1/sigma" if self.low == 0 else "flat"
        if (given := self.distribution) is None:
            return f"norm({self.centre:.4g}, {self.spread:.4g})"
        parts = [f"{float(value):.4g}" for value in given.args]
        parts += [f"{name}={float(value):.4g}" for name, value in given.kwds.items()]
        return f"{given.dist.name}({', '.join(parts)})"


@dataclass(frozen=True, eq=False)
class _Exponential(Prior):
    """The weak prior for sigma. It is written out, as SciPy's costs more than the likelihood."""

    def log_density(self, values: Floats) -> Floats:
        return -values / self.spread - math.log(self.spread)

    def __str__(self) -> str:
        return f"expon(scale={self.spread:.4g})"


FLAT = Prior(0.0, math.inf)


@dataclass(frozen=True, eq=False)
class Priors:
    """Independent priors on parameters, which are the coefficients but for a centred intercept.

    Attributes:
        basis: This times the parameters gives the working coefficients.
        is_centred: Whether the first parameter is the linear predictor at the columns' means.
    """

    each: tuple[Prior, ...]
    basis: Floats
    is_centred: bool = False

    @property
    def is_flat(self) -> bool:
        return self.each[0].is_flat

    @property
    def is_conjugate(self) -> bool:
        """Whether all are normal or flat."""
        return all(prior.distribution is None for prior in self.each)


@dataclass(frozen=True)
class Carried:
    """An earlier fit's `prior`, which may name coefficients that a refit lacks."""

    given: Any
    terms: Mapping[str, str]  # Of that fit's coefficients.

    @classmethod
    def of(cls, given: Any, coordinates: Coordinates) -> Carried:
        return cls(given, _terms_by_name(coordinates))


def _terms_by_name(coordinates: Coordinates) -> dict[str, str]:
    return {coordinates.names[j]: term.name for term in coordinates.terms for j in term.columns}


def prior_in_force(prior: Any, coordinates: Coordinates) -> Any:
    """A new prior as it is, and a carried one without what has left the model."""
    if not isinstance(prior, Carried):
        return dict(prior) if isinstance(prior, Mapping) else prior
    given, names = prior.given, coordinates.names
    if not isinstance(given, Mapping):
        return given if is_flat(given) or len(names) > coordinates.has_intercept else None
    kept, earlier = {}, list(prior.terms)
    for name, value in given.items():
        try:
            kept[names[find_coefficient(str(name), names)]] = value
        except FormulaError:
            term = prior.terms[earlier[find_coefficient(str(name), earlier)]]
            new = [k for k, v in _terms_by_name(coordinates).items() if v == term]
            if not prior.terms.keys() >= set(new):
                raise GlmkitError(
                    f"The fit has a prior for {name!r}, but {term} now has the coefficients "
                    f"{listing(new)}. Give prior= again for those, or None for the default."
                ) from None
    return kept


def is_flat(given: object) -> bool:
    return isinstance(given, str) and given == "flat"


def flat_priors(coordinates: Coordinates) -> Priors:
    """A flat prior is flat in any basis. It says nothing of aliased columns, which are left out."""
    basis = np.eye(len(coordinates.names))[:, coordinates.triangle.kept]
    return Priors((FLAT,) * basis.shape[1], basis)


def proper_priors(
    given: Any,
    x: Floats,
    block: Block,
    model: ResponseModel,
    coordinates: Coordinates,
    width: float = _WEAK,
) -> Priors:
    """The priors that were given, and weak ones for the rest. `x` is the working matrix."""
    chosen = _read_priors(given, coordinates)
    basis = coordinates.centring.working(np.eye(x.shape[1]))
    level, unit = _predictor_scale(block, model)
    if not coordinates.has_intercept:
        unit = math.hypot(level, unit)  # The other columns have to make up the level.
    spreads = _column_spreads(x @ basis, block, coordinates)
    weak = [Prior(0.0, width * unit / spread) for spread in spreads.tolist()]
    is_centred = coordinates.has_intercept and 0 not in chosen
    if is_centred:
        weak[0] = Prior(level, width * unit)
        basis[0, 1:] = -np.average(x, axis=0, weights=block.mass)[1:] @ basis[1:, 1:]
    each = tuple(chosen.get(column, prior) for column, prior in enumerate(weak))
    return Priors(each, basis, is_centred and len(each) > 1)


def read_sigma(given: Any, prior: Any, block: Block, model: ResponseModel) -> Prior | float | None:
    """Sigma's prior or its known value. None if the family has no such parameter."""
    family = model.family
    is_count = isinstance(family, NegativeBinomial)
    if family.fixed_dispersion and not (is_count and getattr(family, "theta", None) is None):
        if given is not None:
            raise GlmkitError(
                f"This {family.name} family fixes the variance, so it has no sigma: leave that "
                "out. For overdispersed counts, use family='negative_binomial'."
            )
        return None
    if is_flat(given) and is_count:
        raise GlmkitError(
            "sigma='flat' makes every negative binomial posterior improper, as it piles up at the "
            "Poisson. Leave sigma out, or give a distribution such as scipy.stats.expon()."
        )
    scale = _response_sd(block, model) if isinstance(family, Gaussian) else 1.0
    if is_flat(given) or (given is None and is_flat(prior) and not is_count):
        return Prior(scale, math.inf, low=0.0)
    if given is None:
        return _Exponential(scale * math.log(2), scale, low=0.0)
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not 0 < float(given) < math.inf:
            raise GlmkitError(f"sigma must be a positive number or a distribution, not {given!r}.")
        return float(given)
    found = _read_distribution("sigma", given)
    if not given.sf(0) > 0:
        raise GlmkitError(f"sigma is positive, but its prior {found} has no mass above 0.")
    # A distribution that reaches below zero is cut there, so a normal becomes a half-normal.
    centre = float(given.isf(given.sf(0) / 2))
    return Prior(centre, found.spread, given, max(found.low, 0.0), found.high)


def _read_priors(given: Any, coordinates: Coordinates) -> dict[int, Prior]:
    names = coordinates.names
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        shared = _read_distribution("prior", given)
        if len(names) == int(coordinates.has_intercept):
            raise GlmkitError(
                "One distribution is the prior of every slope, and this model has none. Write "
                "prior={'Intercept': ...}."
            )
        return dict.fromkeys(range(int(coordinates.has_intercept), len(names)), shared)
    chosen = {}
    for name, value in given.items():
        try:
            column = find_coefficient(str(name), names)
        except FormulaError as error:
            hint = " Give sigma's prior as sigma=." if name in ("sigma", "theta") else ""
            raise FormulaError(f"prior: {error}{hint}") from None
        if column in chosen:
            raise GlmkitError(f"prior names the coefficient {names[column]!r} twice. Keep one.")
        chosen[column] = _read_distribution(f"prior[{name!r}]", value)
    return chosen


def _read_distribution(option: str, given: Any) -> Prior:
    from scipy import stats

    if not isinstance(getattr(given, "dist", None), stats.rv_continuous):
        others = {
            "prior": "None, 'flat', a dict by coefficient or ",
            "sigma": "a number, 'flat' or ",
        }
        shown = getattr(getattr(given, "dist", given), "name", None)
        raise GlmkitError(
            f"{option} must be {others.get(option, '')}a continuous scipy.stats distribution with "
            f"its parameters, such as stats.norm(0, 2.5), not {shown or shorten(repr(given))}."
        )
    is_single = all(np.ndim(value) == 0 for value in (*given.args, *given.kwds.values()))
    with np.errstate(all="ignore"):
        lower, centre, upper = given.ppf([0.25, 0.5, 0.75]) if is_single else [math.nan] * 3
    if not 0 < upper - lower < math.inf:
        raise GlmkitError(
            f"{option} has invalid parameters for {given.dist.name}: {given.args or given.kwds}. "
            "Each must be one finite number, and the scale must be positive."
        )
    if isinstance(given.dist, type(stats.norm)) and option != "sigma":
        return Prior(float(given.mean()), float(given.std()))
    low, high = map(float, given.support())
    return Prior(float(centre), float(upper - lower) / _NORMAL_IQR, given, low, high)


def _predictor_scale(block: Block, model: ResponseModel) -> tuple[float, float]:
    """A typical linear predictor without its offset, and the size of a large change in it."""
    mass, offset = block.mass, np.zeros(block.size) if block.offset is None else block.offset
    total = block.size if mass is None else float(mass.sum())
    mean = float(np.average(block.y, weights=mass))
    if model.link.name not in _UNITLESS_LINKS:
        eta = model.start(block.y, block.weights, mean) - offset
        level = float(np.average(eta, weights=mass))
        return level, math.sqrt(np.average((eta - level) ** 2, weights=mass)) or abs(level) or 1.0
    if model.family.discrete:  # Half an event keeps the level finite where there are none.
        mean = (mean * total + 0.5) / (total + int(model.is_proportion))
    elif mean <= 0:
        mean = float(np.average(np.abs(block.y), weights=mass)) or 1.0
    with np.errstate(all="ignore"):
        level = float(model.link.link(np.array(mean)))
    return (level if math.isfinite(level) else 0.0) - float(np.average(offset, weights=mass)), 1.0


def _response_sd(block: Block, model: ResponseModel) -> float:
    """The SD about the mean, of a row of weight 1."""
    y = block.y - block.offset if model.is_normal_identity and block.offset is not None else block.y
    squares = block.prior() * (y - np.average(y, weights=block.mass)) ** 2
    return math.sqrt(np.average(squares, weights=block.freq)) or abs(float(y[0])) or 1.0


def _column_spreads(x: Floats, block: Block, coordinates: Coordinates) -> Floats:
    """How much each column varies apart from the others.

    Correlated columns, such as a year and its square, need large coefficients that cancel. A prior
    scaled by their plain SDs would flatten the fit.
    """
    lows, highs = x.min(axis=0), x.max(axis=0)
    centred = x - np.average(x, axis=0, weights=block.mass) if coordinates.has_intercept else x
    plain = np.sqrt(np.average(centred**2, axis=0, weights=block.mass))
    # A rare level's indicator has a tiny SD, though its effect is no larger than any other's.
    is_indicator = ((x == lows) | (x == highs)).all(axis=0)
    spreads = np.where(is_indicator, np.maximum(plain, (highs - lows) / 2), plain)
    spreads = np.where(lows == highs, np.where(highs == 0, 1, np.abs(highs)), spreads)
    if len(coordinates.aliased):
        return spreads
    errors = np.linalg.norm(coordinates.report(coordinates.whitening), axis=1)
    return spreads / np.maximum(plain * errors * math.sqrt(coordinates.total_weight), 1)
