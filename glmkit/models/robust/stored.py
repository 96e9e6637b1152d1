"""How a robust fit is saved."""

from __future__ import annotations

from typing import Any

from glmkit.families.losses import Bisquare, Hampel, Huber, Loss
from glmkit.inference.contract import Fitted
from glmkit.models.robust.fit import RobustFit
from glmkit.saving.document import Fields, Section, Writer
from glmkit.saving.fits import LEFT_OUT, LeftOut, register_fit
from glmkit.saving.predictors import Catalogue

_LOSSES = Catalogue(
    Loss, {"huber": (Huber, "k"), "bisquare": (Bisquare, "c"), "hampel": (Hampel, "a", "b", "c")}
)


def _write(solution: Any, writer: Writer) -> Fields:
    return {} if solution is LEFT_OUT else {"loss": _LOSSES.write(solution.weighting.loss, writer)}


def _read(own: Section, fitted: Fitted[Any]) -> Any:
    # Predicting doesn't need the loss, so the user's own may be left out.
    loss = own.section("loss") if own.has("loss") else None
    if loss is None or (loss.has("own") and loss.text("own") not in own.source.functions):
        return LEFT_OUT
    return LeftOut(weighting=LeftOut(loss=_LOSSES.read(loss)))


register_fit("rlm", RobustFit, _write, _read)
