"""What is saved of every model with several linear predictors."""

from __future__ import annotations

from typing import Any

from glmkit.inference.contract import Fitted
from glmkit.inference.parts import Offset
from glmkit.models.multipart.likelihood import Distribution
from glmkit.models.multipart.rows import Chance, Estimated, MultipartPredictor
from glmkit.models.multipart.stack import Linear, Stack
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import LeftOut
from glmkit.saving.predictors import read_predictor, write_predictor


def _write_estimated(estimated: Estimated, writer: Writer) -> Fields:
    return {
        "distribution": writer.part(estimated.distribution),
        "coefficients": estimated.coef,
        "linear": [
            {
                "columns": one.columns.tolist(),
                "places": one.places.tolist(),
                "shares_offset": one.offset.is_shared,
                "offsets": one.offset.slots,
            }
            for one in estimated.stack.linear
        ],
    }


def _read_estimated(own: Section) -> Estimated:
    coef = own.array("coefficients", None)
    linear = [
        Linear(
            it.places("columns"),
            it.places("places", len(coef)),
            Offset(it.flag("shares_offset"), it.slots("offsets")),
        )
        for it in own.sections("linear")
    ]
    stack = Stack(tuple(linear), len(coef) - Stack(tuple(linear)).n_slopes)
    return Estimated(stack, own.part("distribution", Distribution), coef)


def write_multipart(predictor: MultipartPredictor, writer: Writer) -> Fields:
    # The coefficients are stored once, and not again for each of many classes.
    fields = write_predictor(predictor, writer) | {"parameters": writer.part(predictor.estimated)}
    del fields["coefficients"]
    return fields


def read_multipart(own: Section) -> Fields:
    estimated = own.part("parameters", Estimated)
    return read_predictor(own, estimated.coef) | {"estimated": estimated}


def write_solved(solved: Any, writer: Writer) -> Fields:
    fields = {"parameters": writer.part(solved.estimated)}
    return fields | {"converged": solved.converged, "iterations": solved.n_iter}


def read_solved(own: Section, fitted: Fitted[Any]) -> LeftOut:
    estimated = own.part("parameters", Estimated)
    return LeftOut(
        estimated=estimated, converged=own.flag("converged"), n_iter=own.count("iterations")
    )


register("parameters", Estimated, _write_estimated, _read_estimated)
register(
    "chance",
    Chance,
    lambda chance, writer: write_multipart(chance, writer) | {"outcome": chance.value},
    lambda own: Chance(**read_multipart(own), value=own.count("outcome")),
)
