"""The stored forms of families, links, and the predictors that several estimators share."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from glmkit import families
from glmkit.arrays import Floats
from glmkit.design.centring import Centring
from glmkit.design.design import Design
from glmkit.design.layout import Layout
from glmkit.design.storage import Storage
from glmkit.errors import GlmkitError, shorten
from glmkit.families.links import CountLogit
from glmkit.families.response_model import ResponseModel
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import NO_ROWS, LinearPredictor, Predictor
from glmkit.saving.document import Fields, Section, Writer, form_of, register


@dataclass(frozen=True)
class Catalogue:
    """Stores glmkit's own subclasses of `base` by name and constants, and the user's by name.

    Attributes:
        known: By its stored name, each class and the names of its arguments.
    """

    base: type
    known: Mapping[str, tuple[Any, ...]]

    def write(self, thing: Any, writer: Writer) -> Fields:
        for name, (cls, *arguments) in self.known.items():
            if type(thing) is cls:
                return {"name": name, **{key: getattr(thing, key) for key in arguments}}
        if form_of(thing):
            return {"part": writer.part(thing)}
        return writer.by_name(type(thing).__name__, thing) | {"constants": _constants(thing)}

    def read(self, own: Section) -> Any:
        if own.has("part"):
            return own.part("part", self.base)
        if not own.has("own"):
            cls, *arguments = self.known[own.text("name", self.known)]
            return cls(*map(own.number, arguments))
        name, constants = own.text("own"), own.section("constants")
        given = own.source.own(name, f"{shorten(name)}(...)")
        saved = {key: constants.number(key) for key in constants.fields}
        if not isinstance(given, self.base) or any(
            str(float(number)) != str(_constants(given).get(key)) for key, number in saved.items()
        ):
            had = f", which had {shorten(str(saved))}" if saved else ""
            raise GlmkitError(
                f"functions[{name!r}] must be the {self.base.__name__} object that the fit was "
                f"made with{had}. It is {shorten(repr(given))}."
            )
        return given


def _constants(thing: object) -> dict[str, float]:
    """The numbers that tell two objects of one class apart."""
    public = {k: v for k, v in getattr(thing, "__dict__", {}).items() if not k.startswith("_")}
    return {key: float(it) for key, it in public.items() if isinstance(it, numbers.Real)}


FAMILIES = Catalogue(
    families.Family,
    {
        "gaussian": (families.Gaussian,),
        "binomial": (families.Binomial,),
        "poisson": (families.Poisson,),
        "gamma": (families.Gamma,),
        "inverse_gaussian": (families.InverseGaussian,),
        "negative_binomial": (families.NegativeBinomial, "theta"),
        "geometric": (families.Geometric,),
        "exponential": (families.Exponential,),
        "quasibinomial": (families.QuasiBinomial,),
        "quasipoisson": (families.QuasiPoisson,),
        "tweedie": (families.Tweedie, "power"),
    },
)
LINKS = Catalogue(
    families.Link,
    {
        "power": (families.Power, "exponent"),
        "log": (families.Log,),
        "logit": (families.Logit,),
        "probit": (families.Probit,),
        "cloglog": (families.CLogLog,),
        "cauchit": (families.Cauchit,),
        "count_logit": (CountLogit, "theta"),
    },
)


def write_model(model: ResponseModel, writer: Writer) -> Fields:
    return {"family": FAMILIES.write(model.family, writer), "link": LINKS.write(model.link, writer)}


def read_model(own: Section) -> ResponseModel:
    return ResponseModel(FAMILIES.read(own.section("family")), LINKS.read(own.section("link")))


def write_predictor(predictor: Predictor, writer: Writer) -> Fields:
    """The fields that every predictor has."""
    return {
        "design": writer.part(predictor.design.layout),
        "centring": writer.part(predictor.design.centring),
        **write_model(predictor.model, writer),
        "coefficients": predictor.coef,
        "predicts_quantile": predictor.is_quantile,
    }


def read_predictor(own: Section, coef: Floats | None = None) -> Fields:
    """Those fields, as the arguments of a `Predictor`."""
    layout, centring = own.part("design", Layout), own.part("centring", Centring)
    return {
        "design": Design(layout, NO_ROWS, centring, Storage(layout, centring.centres)),
        "model": read_model(own),
        "coef": own.array("coefficients", None) if coef is None else coef,
        "is_quantile": own.flag("predicts_quantile"),
    }


def write_predictive(predictive: Predictive, writer: Writer) -> Fields:
    """The fields that every distribution of a new response has."""
    return write_model(predictive.model, writer) | {"dispersion": predictive.dispersion}


def read_predictive(own: Section) -> tuple[ResponseModel, float]:
    return read_model(own), own.number("dispersion")


register(
    "linear", LinearPredictor, write_predictor, lambda it: LinearPredictor(**read_predictor(it))
)
register("scatter", Predictive, write_predictive, lambda it: Predictive(*read_predictive(it)))
