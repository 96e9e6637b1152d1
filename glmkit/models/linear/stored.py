"""How a linear model is saved."""

from __future__ import annotations

from glmkit.models.linear.fit import LinearFit, LinearRefit
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import register_fit


def _write_refit(refit: LinearRefit, writer: Writer) -> Fields:
    return {"coefficients": refit.coef, "unscaled_root": refit.root}


def _read_refit(own: Section) -> LinearRefit:
    coef = own.array("coefficients", None)
    return LinearRefit(coef, own.array("unscaled_root", len(coef), None))


register("least_squares", LinearRefit, _write_refit, _read_refit)
register_fit("lm", LinearFit)
