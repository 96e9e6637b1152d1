"""How a fit with a given error distribution is saved."""

from __future__ import annotations

from typing import Any

from glmkit.errors import GlmkitError
from glmkit.inference.contract import Fitted
from glmkit.models.mle.density import Density, LocationFamily
from glmkit.models.mle.fit import MaximumLikelihoodFit
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import LeftOut, register_fit

# Those of scipy.stats that a file may name. Some others take minutes for one value.
_NAMES = """
    beta cauchy chi2 cosine expon exponnorm gamma genextreme genlogistic gennorm gumbel_l gumbel_r
    halfnorm hypsecant johnsonsu laplace laplace_asymmetric loggamma logistic lognorm moyal norm
    rayleigh semicircular skewnorm t triang truncnorm uniform weibull_min
"""
DISTRIBUTIONS = frozenset(_NAMES.split())


def _write_family(family: LocationFamily, writer: Writer) -> Fields:
    from scipy import stats

    frozen, fields = family.density.frozen, {"unit_variance": family.unit}
    name = str(frozen.dist.name)
    if name not in DISTRIBUTIONS or type(frozen.dist) is not type(getattr(stats, name)):
        return fields | writer.by_name(name, frozen) | {"text": family.name}
    return fields | {
        "distribution": name,
        "arguments": list(map(float, frozen.args)),
        "keywords": {key: float(value) for key, value in frozen.kwds.items()},
    }


def _read_family(own: Section) -> LocationFamily:
    from scipy import stats

    if own.has("own"):
        density = Density.of(own.source.own(name := own.text("own"), own.text("text")))
        if density.name != own.text("text"):
            raise GlmkitError(
                f"functions[{name!r}] is {density.name}, but the fit was made with "
                f"{own.text('text')}. Pass that."
            )
    else:
        keywords = own.section("keywords")
        freeze = getattr(stats, own.text("distribution", DISTRIBUTIONS))
        named = {key: keywords.number(key) for key in keywords.fields}
        density = Density.of(freeze(*own.items("arguments", float, int), **named))
    return LocationFamily(density, own.number("unit_variance"))


def _read(own: Section, fitted: Fitted[Any]) -> LeftOut:
    family: Any = fitted.predictor.model.family
    return LeftOut(density=family.density)


register("errors", LocationFamily, _write_family, _read_family)
register_fit("mle", MaximumLikelihoodFit, read=_read)
