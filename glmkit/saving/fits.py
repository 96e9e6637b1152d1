"""The stored form of a whole fit: its record without the rows, and its report as it reads."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

import glmkit.saving.estimates
import glmkit.saving.predictors
import glmkit.saving.recipe  # noqa: F401 (Each registers its forms.)
from glmkit import errors
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import FitError, GlmkitError, GlmkitWarning
from glmkit.formula import Recipe, check_text
from glmkit.inference import report
from glmkit.inference.contract import (
    NOT_SAVED,
    FitBase,
    Fitted,
    GeneralizedLinear,
    Likelihood,
    Lines,
    Refusal,
    Report,
    Sandwich,
    SumsOfSquares,
    need,
)
from glmkit.inference.estimate import Estimate
from glmkit.inference.posterior import Posterior
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import Predictor
from glmkit.inference.tests import Refit, Tests
from glmkit.saving.document import Fields, Section, Source, Writer, form_of, register
from glmkit.saving.values import read_value, write_levels, write_value

_WARNINGS = {
    "data": errors.DataWarning,
    "rank": errors.RankWarning,
    "convergence": errors.ConvergenceWarning,
    "separation": errors.SeparationWarning,
    "other": GlmkitWarning,
}
# By its stored name, each field of `Fitted` that may be a refusal.
_ABILITIES = {
    "rows": "sample",
    "residuals": "residuals",
    "influence": "influence",
    "robust_covariance": "scores",
    "standard_errors": "standard_errors",
    "tests": "tests",
    "posterior": "posterior",
    "likelihood": "likelihood",
    "new_response": "predictive",
    "variance": "glm",
    "squares": "squares",
}
_ONLY_WALD = "it refits the model, and a saved fit has no rows"
_WALD_NOTE = "The fit was loaded without its rows, so its tests are Wald's."


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise FitError(NOT_SAVED.reason)


class LeftOut(SimpleNamespace):
    """Stands for a record of which a file holds only the fields given. Other uses are refused."""

    __iter__ = __getitem__ = __len__ = _refuse

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("__") else _refuse()


LEFT_OUT: Any = LeftOut()


def register_fit(
    name: str,
    cls: type[FitBase[Any]],
    write: Callable[[Any, Writer], Fields] = lambda solution, writer: {},
    read: Callable[[Section, Fitted[Any]], Any] = lambda section, fitted: LEFT_OUT,
    plots: Iterable[Callable[..., Any]] = (),
) -> None:
    """Make a class of fit savable. Its `kept` attributes are stored without more ado.

    Args:
        name: The file's `type`.
        cls: The class.
        write: Gives the fields for what the class's methods need of its `solution`.
        read: Makes a solution from those fields and the rest of the record.
        plots: The estimator's own plots that need no rows, named `plot_<kind>`.
    """

    def write_fit(fit: FitBase[Any], writer: Writer) -> Fields:
        details = write(fit._fitted.solution, writer)
        return _write(fit._fitted, writer) | {"attributes": _attributes(fit), "details": details}

    def read_fit(own: Section) -> FitBase[Any]:
        fitted = _read(own)
        _try_out(fitted, own)
        drawn = {**fitted.plots} | {plot.__name__.removeprefix("plot_"): plot for plot in plots}
        return cls(replace(fitted, solution=read(own.section("details"), fitted), plots=drawn))

    register(name, cls, write_fit, read_fit)


def _attributes(fit: FitBase[Any]) -> Fields:
    found = {}
    for name, member in inspect.getmembers(type(fit)):
        if isinstance(member, property) and hasattr(member.fget, "is_kept"):
            with suppress(GlmkitError):  # The loaded fit then refuses it too.
                found[name] = write_value(getattr(fit, name))
    return found


def _write(fitted: Fitted[Any], writer: Writer) -> Fields:
    abilities = {name: getattr(fitted, field) for name, field in _ABILITIES.items()}
    fields = {
        "report": _write_report(fitted),
        "nobs": fitted.nobs,
        "df_resid": fitted.df_resid,
        "deviance": fitted.deviance,
        "inputs": writer.part(fitted.recipe),
        "estimate": writer.part(fitted.estimate),
        "posterior": writer.part(fitted.posterior or None),
        "new_response": writer.part(fitted.predictive or None),
        "refusals": {
            name: it.reason for name, it in abilities.items() if not it and it != NOT_SAVED
        },
        "plots": list(fitted.plots),
    }
    if isinstance(fitted.mean, Predictor):
        fields["mean"] = writer.part(fitted.mean)
    else:
        pairs = zip(write_levels(fitted.mean), fitted.mean.values(), strict=True)
        fields["outcomes"] = [{"label": label, "mean": writer.part(it)} for label, it in pairs]
    if fitted.tests:
        fields["tests"] = _write_tests(fitted.tests, writer)
    if likelihood := fitted.likelihood:
        try:
            fields["likelihood"] = {"log": likelihood.value, "parameters": likelihood.n_parameters}
        except GlmkitError as error:  # As from a family without a density.
            fields["refusals"]["likelihood"] = str(error)
    if glm := fitted.glm:
        flags = {"firth": glm.is_penalised, "estimates_theta": glm.estimates_theta}
        fields["variance"] = {"unscaled_root": glm.root, "dispersion": glm.dispersion, **flags}
    if squares := fitted.squares:
        sums = {"explained": squares.explained, "residual": squares.residual}
        fields["squares"] = {"effects": squares.effects, **sums, "absorbed": squares.absorbed}
    if sandwich := fitted.sandwich:
        fields["robust"] = {
            "estimator": sandwich.arguments["type"],
            "label": sandwich.label,
            "classical": writer.part(sandwich.classical.estimate),
            "notes": sandwich.notes,
            "warnings": _write_warnings(sandwich.warnings),
        }
    return fields


def _read(own: Section) -> Fitted[Any]:
    estimate, refusals = own.part("estimate", Estimate), own.section("refusals")
    found: Fields = dict.fromkeys(_ABILITIES.values(), NOT_SAVED) | {"standard_errors": True}
    found |= {
        it: Refusal(refusals.text(key)) for key, it in _ABILITIES.items() if refusals.has(key)
    }
    width = len(estimate.working)
    if own.has("posterior"):
        found["posterior"] = own.part("posterior", Posterior)
    if own.has("new_response"):
        found["predictive"] = own.part("new_response", Predictive)
    if own.has("tests"):
        found["tests"] = _read_tests(own.section("tests"), estimate)
    if own.has("likelihood"):
        it = own.section("likelihood")
        found["likelihood"] = Likelihood(partial(float, it.number("log")), it.number("parameters"))
    if own.has("variance"):
        it = own.section("variance")
        flags = it.flag("firth"), it.flag("estimates_theta")
        root = it.array("unscaled_root", width, None)
        found["glm"] = GeneralizedLinear(root, it.number("dispersion"), *flags)
    if own.has("squares"):
        it = own.section("squares")
        sums = map(it.number, ("explained", "residual", "absorbed"))
        found["squares"] = SumsOfSquares(
            it.array("effects", len(estimate.coordinates.triangle.kept)), *sums
        )
    if own.has("robust"):
        it = own.section("robust")
        classical = replace(need(found["tests"]), estimate=it.part("classical", Estimate))
        found["sandwich"] = Sandwich(
            it.text("label"),
            {"type": it.text("estimator")},
            classical,
            _read_warnings(it),
            it.texts("notes"),
            is_robust=it.text("estimator") != "observed",
        )
    if own.has("outcomes"):
        each = own.sections("outcomes")
        mean = {read_value(it, "label"): it.part("mean", Predictor) for it in each}
    else:
        mean = own.part("mean", Predictor)
    # Read again at each use, since a fit's attributes are copies.
    saved = replace(own.section("attributes"), source=Source({}, own.source.size, {}))
    attributes = {name: partial(read_value, saved, name) for name in saved.fields}
    for read in attributes.values():
        read()
    return Fitted(
        estimate=estimate,
        recipe=own.part("inputs", Recipe),
        mean=mean,
        report=_read_report(own.section("report")),
        nobs=own.count("nobs"),
        df_resid=own.number("df_resid"),
        deviance=own.number("deviance"),
        solution=LEFT_OUT,
        plots=dict.fromkeys(own.texts("plots"), _refuse),
        attributes=attributes,
        **found,
    )


def _write_tests(tests: Tests, writer: Writer) -> Fields:
    loses_refit = tests.refit is not None and form_of(tests.refit) is None
    return {
        "df_resid": tests.df_resid,
        "deviance": tests.deviance,
        "dispersion": tests.dispersion,
        "least_squares": tests.is_least_squares,
        "small_sample": tests.is_small_sample,
        "effects": None if loses_refit else tests.effects,
        "refit": None if loses_refit else writer.part(tests.refit),
        "only_wald": tests.only_wald or (_ONLY_WALD if loses_refit else ""),
        "notes": [*tests.notes, *([_WALD_NOTE] if loses_refit and not tests.only_wald else [])],
    }


def _read_tests(own: Section, estimate: Estimate) -> Tests:
    return Tests(
        estimate,
        own.number("df_resid"),
        own.number("deviance"),
        dispersion=own.number("dispersion"),
        refit=own.optional_part("refit", Refit),
        only_wald=own.text("only_wald"),
        is_least_squares=own.flag("least_squares"),
        effects=own.array("effects", len(estimate.working)) if own.has("effects") else None,
        notes=own.texts("notes"),
        is_small_sample=own.flag("small_sample"),
    )


def _write_report(fitted: Fitted[Any]) -> Fields:
    about = fitted.report
    glance = (about.glance or report.usual_columns)(fitted)
    return {
        "title": about.title,
        "kind": about.kind,
        "formula": about.formula,
        "rows": about.rows,
        "sources": _write_lines(about.sources.items()),
        "facts": _write_lines(about.facts),
        "statistics": _write_lines((about.statistics or report.usual_lines)(fitted)),
        "glance": [{"label": key, "value": write_value(it)} for key, it in glance.items()],
        "notes": about.notes,
        "table_notes": about.table_notes,
        "warnings": _write_warnings(about.warnings),
        "sigma_name": about.sigma_name,
        "ratio_name": about.ratio_name,
        "sparse": about.is_sparse,
    }


def _read_report(own: Section) -> Report:
    check_text(own.text("formula"), "formula")
    glance = {it.text("label"): read_value(it, "value") for it in own.sections("glance")}
    return Report(
        own.text("title"),
        kind=own.text("kind"),
        formula=own.text("formula"),
        rows=own.text("rows"),
        sources=dict(_read_lines(own, "sources")),
        facts=_read_lines(own, "facts"),
        statistics=partial(_as_saved, _read_lines(own, "statistics")),
        glance=partial(_as_saved, glance),
        notes=own.texts("notes"),
        table_notes=own.texts("table_notes"),
        warnings=_read_warnings(own),
        sigma_name=own.text("sigma_name"),
        ratio_name=own.text("ratio_name"),
        is_sparse=own.flag("sparse"),
    )


def _as_saved(saved: Any, fitted: Fitted[Any]) -> Any:
    return copy.copy(saved)


def _write_lines(lines: Iterable[tuple[str, str]]) -> list[Fields]:
    return [{"label": label, "text": text} for label, text in lines]


def _read_lines(own: Section, key: str) -> Lines:
    return [(line.text("label"), line.text("text")) for line in own.sections(key)]


def _write_warnings(warnings: Iterable[GlmkitWarning]) -> list[Fields]:
    return [
        {"kind": next(k for k, cls in _WARNINGS.items() if isinstance(it, cls)), "text": str(it)}
        for it in warnings
    ]


def _read_warnings(own: Section) -> list[GlmkitWarning]:
    each = own.sections("warnings")
    return [_WARNINGS[it.text("kind", _WARNINGS)](it.text("text")) for it in each]


def _try_out(fitted: Fitted[Any], own: Section) -> None:
    """Use the parts together once, so that a file whose sizes disagree fails now and not later."""
    report.tidy(fitted)
    if own.source.uses_own:  # The user's functions shouldn't meet made-up rows.
        return
    recipe, estimate = fitted.recipe, fitted.with_nuisance.estimate
    sizes = [len(it.levels) for it in recipe.variables.values() if it.levels is not None]
    codes = tuple([np.array([0, size - 1]) for size in sizes])
    block = Block(2, (np.ones(2),) * recipe.n_numbers, codes, np.empty(0))
    for one in fitted.outcomes.values() or [fitted]:
        predictor = one.predictor
        own.require(len(predictor.coef) == len(estimate.working), "mean", "the estimate's")
        x = BlockMatrix(predictor.design.storage, block)
        predictor.mean(x, block)
        with suppress(FitError):  # Some fits' predictions have no errors.
            predictor.gradient_times(x, block, estimate.root[:, :1])
