"""How a Gaussian process is saved. It predicts from its inputs, so the file holds them."""

from __future__ import annotations

from typing import Any

from glmkit.design.layout import Layout
from glmkit.inference.contract import Fitted
from glmkit.models.gp.fit import MOST_ROWS, GaussianProcessFit, Process
from glmkit.models.gp.kernels import KERNELS, Kernel
from glmkit.models.gp.predictor import Inputs, ProcessPredictor
from glmkit.models.gp.search import Hyperparameters
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import LEFT_OUT, register_fit
from glmkit.saving.predictors import read_predictor, write_predictor


def _write_process(process: ProcessPredictor, writer: Writer) -> Fields:
    return write_predictor(process, writer) | {
        "input_design": writer.part(process.inputs.layout),
        "offsets": process.inputs.offset_slots,
        "kernel": process.kernel.name,
        "length_scale": process.kernel.length_scale,
        "period": process.kernel.period,
        "amplitude": process.amplitude,
        "sites": process.sites,
        "noise": process.noise,
        "weights": process.dual,
        "trend_weights": process.trend_dual,
    }


def _read_process(own: Section) -> ProcessPredictor:
    layout, name = own.part("input_design", Layout), own.text("kernel", KERNELS)
    sites, shared = own.array("sites", None, layout.width), read_predictor(own)
    own.require(len(sites) <= MOST_ROWS, "sites", f"at most {MOST_ROWS:,} points")
    period = own.array("period", layout.width if name == "periodic" else 0)
    return ProcessPredictor(
        **shared,
        inputs=Inputs(layout, own.slots("offsets")),
        kernel=Kernel(name, own.array("length_scale", layout.width), period),
        amplitude=own.number("amplitude"),
        sites=sites,
        noise=own.array("noise", len(sites)),
        dual=own.array("weights", len(sites)),
        trend_dual=own.array("trend_weights", len(sites), len(shared["coef"])),
    )


def _write(process: Process, writer: Writer) -> Fields:
    note = "This file holds the inputs of the fitted rows, and their responses follow from it."
    return {"sigma": process.found.sigma, "note": note}


def _read(own: Section, fitted: Fitted[Any]) -> Process:
    mean: Any = fitted.predictor
    found = Hyperparameters(mean.kernel, mean.amplitude, own.number("sigma"))
    return Process(mean.inputs.layout.names, LEFT_OUT, found)


register("process", ProcessPredictor, _write_process, _read_process)
register_fit("gp", GaussianProcessFit, _write, _read)
