"""How a lasso fit is saved, with the path that chose its penalty."""

from __future__ import annotations

from typing import Any

from glmkit.inference.contract import Fitted
from glmkit.models.lasso.fit import LassoFit
from glmkit.models.lasso.path import LassoSolution, plot_cv, plot_path
from glmkit.models.lasso.solver import Path
from glmkit.saving.document import Fields, Section, Writer
from glmkit.saving.fits import register_fit


def _write(solution: LassoSolution, writer: Writer) -> Fields:
    fields: Fields = {
        "penalty": solution.penalty,
        "l1_ratio": solution.l1_ratio,
        "null_deviance": solution.null_deviance,
        "column_sds": solution.spreads,
    }
    if (path := solution.path) is not None:
        fields["path"] = {
            "penalties": path.penalties,
            "coefficients": path.coef,
            "deviance": path.deviance,
            "cv_deviance": path.cv_deviance,
            "cv_se": path.cv_se,
            "failures": path.n_failed,
        }
    return fields


def _read(own: Section, fitted: Fitted[Any]) -> LassoSolution:
    width, path = len(fitted.estimate.working), None
    if own.has("path"):
        it = own.section("path")
        count = len(penalties := it.array("penalties", None))
        path = Path(
            penalties,
            it.array("coefficients", count, width),
            it.array("deviance", count),
            it.array("cv_deviance", count),
            it.array("cv_se", count),
            it.count("failures"),
        )
    penalty, l1_ratio, null_deviance = map(own.number, ("penalty", "l1_ratio", "null_deviance"))
    return LassoSolution(penalty, l1_ratio, null_deviance, own.array("column_sds", width), path)


register_fit("lasso", LassoFit, _write, _read, plots=[plot_path, plot_cv])
