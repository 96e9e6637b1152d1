"""How zero-inflated and hurdle models are saved."""

from __future__ import annotations

from glmkit.models.multipart.stored import (
    read_multipart,
    read_solved,
    write_multipart,
    write_solved,
)
from glmkit.models.zeros.distributions import COUNT, Hurdle, ZeroInflated
from glmkit.models.zeros.fit import HurdleFit, ZeroInflatedFit
from glmkit.models.zeros.rows import Mean, OnePart, ZeroHeavyPredictive
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import register_fit
from glmkit.saving.predictors import read_predictive, write_predictive


def _write_predictive(predictive: ZeroHeavyPredictive, writer: Writer) -> Fields:
    count = write_multipart(predictive.count, writer)
    return write_predictive(predictive, writer) | {"count": count, "root": predictive.root}


def _read_predictive(own: Section) -> ZeroHeavyPredictive:
    count = OnePart(**read_multipart(own.section("count")), which=COUNT)
    return ZeroHeavyPredictive(
        *read_predictive(own), count, own.array("root", len(count.coef), None)
    )


register("excess_zeros", ZeroInflated, lambda *_: {}, lambda _: ZeroInflated())
register("truncated_counts", Hurdle, lambda *_: {}, lambda _: Hurdle())
register("count_mean", Mean, write_multipart, lambda own: Mean(**read_multipart(own)))
register("count_scatter", ZeroHeavyPredictive, _write_predictive, _read_predictive)
register_fit("zero_inflated", ZeroInflatedFit, write_solved, read_solved)
register_fit("hurdle", HurdleFit, write_solved, read_solved)
