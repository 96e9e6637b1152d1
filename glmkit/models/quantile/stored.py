"""How quantile fits are saved, alone or as a set."""

from __future__ import annotations

from glmkit.models.quantile.fit import QuantileFit
from glmkit.models.quantile.several import QuantileFits
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import register_fit


def _write_several(fits: QuantileFits, writer: Writer) -> Fields:
    return {"fits": [{"fit": writer.part(fit)} for fit in fits.values()]}


def _read_several(own: Section) -> QuantileFits:
    fits = [it.part("fit", QuantileFit) for it in own.sections("fits")]
    own.require(fits, "fits", "a list of at least one")
    return QuantileFits({fit.tau: fit for fit in fits})


register_fit("rq", QuantileFit, lambda tau, writer: {"tau": tau}, lambda own, _: own.number("tau"))
register("rq_set", QuantileFits, _write_several, _read_several)
