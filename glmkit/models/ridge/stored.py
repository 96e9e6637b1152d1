"""How a ridge fit is saved."""

from __future__ import annotations

from functools import partial
from typing import Any

from glmkit.inference.contract import Fitted
from glmkit.models.ridge.fit import PenalisedCoordinates, RidgeFit
from glmkit.models.ridge.path import RidgeSolution
from glmkit.models.ridge.solver import Spectrum
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.estimates import read_coordinates, write_coordinates
from glmkit.saving.fits import LEFT_OUT, register_fit


def _write(solution: RidgeSolution, writer: Writer) -> Fields:
    spectrum = solution.spectrum
    return {
        "penalty": solution.penalty,
        "singular_values": spectrum.values,
        "axes": spectrum.axes,
        "lengths": spectrum.lengths,
        "effects": spectrum.effects,
        "unpenalised_rss": spectrum.rss,
        "intercept_root": spectrum.free_root,
    }


def _read(own: Section, fitted: Fitted[Any]) -> RidgeSolution:
    values, lengths = own.array("singular_values", None), own.array("lengths", None)
    spectrum = Spectrum(
        values=values,
        axes=own.array("axes", len(lengths), len(values)),
        lengths=lengths,
        effects=own.array("effects", len(values)),
        rss=own.number("unpenalised_rss"),
        nobs=fitted.nobs,
        free_root=own.array("intercept_root", None, None),
        level=LEFT_OUT,
        centre=LEFT_OUT,
        directions=LEFT_OUT,
    )
    return RidgeSolution(spectrum, own.number("penalty"))


register(
    "penalised_basis",
    PenalisedCoordinates,
    write_coordinates,
    partial(read_coordinates, PenalisedCoordinates),
)
register_fit("ridge", RidgeFit, _write, _read)
