"""How a pooled fit is saved."""

from __future__ import annotations

from functools import partial
from typing import Any

from glmkit.inference.contract import Fitted
from glmkit.inference.cr2 import Satterthwaite
from glmkit.inference.predictor import Predictor
from glmkit.models.impute.averaged import Averaged, AveragedOnNominalLink
from glmkit.models.impute.fit import PooledFit
from glmkit.models.impute.pooling import Pooled
from glmkit.models.impute.rubin import Rubin
from glmkit.saving.document import Fields, Section, Writer, register
from glmkit.saving.fits import LEFT_OUT, register_fit
from glmkit.saving.predictors import read_predictor, write_predictor


def _write_rubin(rule: Rubin, writer: Writer) -> Fields:
    roots = {"within_root": rule.within, "between_root": rule.between}
    own = {"complete_df_rule": writer.part(rule.complete_rule)} if rule.complete_rule else {}
    return {"coefficients": rule.coef, **roots, "complete_df": rule.complete_df, **own}


def _read_rubin(own: Section) -> Rubin:
    coef = own.array("coefficients", None)
    within, between = (own.array(key, len(coef), None) for key in ("within_root", "between_root"))
    rule = own.optional_part("complete_df_rule", Satterthwaite)
    return Rubin(coef, within, between, own.number("complete_df"), rule)


def _write_average(average: Averaged, writer: Writer) -> Fields:
    each = zip(average.parts, average.changes, average.roots, strict=True)
    fits = [{"mean": writer.part(it), "change": change, "root": root} for it, change, root in each]
    return write_predictor(average, writer) | {"imputations": fits}


def _read_average(cls: type[Averaged], own: Section) -> Averaged:
    shared, each = read_predictor(own), own.sections("imputations")
    parts, width = [it.part("mean", Predictor) for it in each], len(shared["coef"])
    # Averages of averages would let a small file ask for endless work.
    own.require(not any(isinstance(it, Averaged) for it in parts), "imputations", "single fits")
    changes = [it.array("change", width, width) for it in each]
    return cls(
        **shared, parts=parts, changes=changes, roots=[it.array("root", width, None) for it in each]
    )


def _write(pooled: Pooled, writer: Writer) -> Fields:
    return {"rule": writer.part(pooled.rubin)}


def _read(own: Section, fitted: Fitted[Any]) -> Pooled:
    return Pooled(LEFT_OUT, own.part("rule", Rubin))


register("rubin", Rubin, _write_rubin, _read_rubin)
for _name, _cls in [("average", Averaged), ("multipart_average", AveragedOnNominalLink)]:
    register(_name, _cls, _write_average, partial(_read_average, _cls))
register_fit("pool", PooledFit, _write, _read)
