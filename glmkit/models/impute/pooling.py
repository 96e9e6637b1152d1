"""One fit's record from the records of the same model on several completed data sets."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.rows import MemoryRows
from glmkit.errors import DataWarning, FitError, GlmkitWarning, listing
from glmkit.formula import ModelData, Recipe
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Lines, Refusal, Resampling, need
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import LinearPredictor, Predictor
from glmkit.inference.refit import refit
from glmkit.inference.tests import Tests
from glmkit.models.impute.alike import check_alike
from glmkit.models.impute.averaged import Averaged, AveragedOnNominalLink
from glmkit.models.impute.rubin import Rubin, narrowed
from glmkit.tables import format_number

_NO_LIKELIHOOD = Refusal(
    "A pooled fit has no one likelihood, so no log-likelihood, AIC or BIC. Test terms with "
    "anova(), drop1() or linear_hypothesis()."
)
_NO_RESAMPLING = Resampling(
    cross_validation=Refusal(
        "The imputations have seen every row's response, so no fold would be truly held out. "
        "Cross-validate the fit to the complete rows."
    ),
    bootstrap=Refusal(
        "Resampling completed frames would treat the imputed values as observed. Use confint(), "
        "which allows for them, or with_vcov() for robust errors."
    ),
)
_NO_INFLUENCE = Refusal(
    "Influence is measured within one completed data set. Fit one frame of gk.impute(data)."
)


@dataclass(frozen=True, eq=False)
class Pooled:
    """The fits behind a pooled one.

    Attributes:
        incomplete: For missing="impute", the model's data before any value was filled in.
    """

    parts: Sequence[Fitted[Any]]
    rubin: Rubin
    incomplete: ModelData | None = None
    seed: int = 0


def pooled(parts: Sequence[Fitted[Any]]) -> Fitted[Pooled]:
    """Rubin's rules, in the working basis of the first fit, whose rows the result also has."""
    check_alike(parts)
    first, m = parts[0], len(parts)
    estimate, rubin = _estimate([part.estimate for part in parts], _complete_df(parts))
    if first.estimate.joint is not None:
        joint, _ = _estimate([part.with_nuisance.estimate for part in parts], estimate.df)
        estimate = replace(estimate, joint=joint)
    mean: Any = {label: _mean([p.outcomes[label] for p in parts]) for label in first.outcomes}
    mean = mean or _mean(parts)
    deviance = float(np.mean([part.deviance for part in parts]))
    df_resid = min(part.df_resid for part in parts)
    residuals, predictive = first.residuals, first.predictive
    if residuals:
        dispersion = float(np.mean([need(part.residuals).dispersion for part in parts]))
        one = next(iter(mean.values())) if first.outcomes else mean
        residuals = residuals.about(one, dispersion)
    if predictive:
        dispersion = float(np.mean([need(part.predictive).dispersion for part in parts]))
        joint = estimate.joint or estimate
        predictive = predictive.about(joint.working, joint.root, dispersion)
    sample, versions = first.sample, _versions(parts)
    if sample:
        sample = replace(
            sample,
            estimator=_recoded,
            options={"parts": parts},
            resampling=_NO_RESAMPLING,
            versions=versions,
        )
    counts = sorted({part.nobs for part in parts})
    about = replace(
        first.report,
        title=f"{first.report.title}, pooled",
        kind=f"{first.report.kind}, pooled over {m} imputations",
        rows=first.report.rows if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,} used",
        facts=[*_facts(parts), ("Imputations", f"{m}"), *_covariance(first)],
        statistics=_statistics,
        glance=_glance,
        warnings=[
            *_warnings(parts),
            *(_basis_warnings(parts[-1].data, versions[-1]) if versions else ()),
        ],
    )
    return Fitted(
        estimate=estimate,
        recipe=first.recipe,
        mean=mean,
        report=about,
        nobs=first.nobs,
        df_resid=df_resid,
        deviance=deviance,
        solution=Pooled(parts, rubin),
        sample=sample,
        tests=Tests(
            estimate,
            df_resid,
            deviance,
            only_wald="a pooled fit has no one likelihood",
            embed=need(first.tests).embed,
            is_small_sample=True,
        ),
        likelihood=_NO_LIKELIHOOD,
        residuals=residuals,
        influence=_NO_INFLUENCE,
        predictive=predictive,
        # Those of a model with several parts don't read its solution, as the others' do.
        plots=first.plots if first.outcomes or first.parts else {},
    )


def under_recipe(data: ModelData, recipe: Recipe) -> ModelData:
    """The same rows, with transforms such as poly() as they were learnt from other rows."""
    rows = data.rows
    assert isinstance(rows, MemoryRows)
    numbers = list(rows.block.numbers)
    for expression in recipe.parsed.variables:
        is_numeric = recipe.variables[expression.text].levels is None
        if is_numeric and not recipe.reads_other_rows(expression):
            columns = {name: data.typed_column(name) for name in expression.columns}
            slots = recipe.slots[expression.text]
            numbers[slots.start : slots.stop] = recipe.evaluate_variable(
                expression, columns, rows.count
            )
    block = replace(rows.block, numbers=tuple(numbers))
    recipe = replace(data.recipe, states=recipe.states)
    return replace(data, recipe=recipe, rows=replace(rows, block=block))


def _complete_df(parts: Sequence[Fitted[Any]]) -> float:
    """The residual df, as in mice even where one fit's tests use z; fewer with clusters."""
    return float(min(min(part.df_resid, part.estimate.df) for part in parts))


def _moved(estimate: Estimate, target: Estimate, working: Floats) -> Floats:
    """Working coefficients in another fit's basis. Each fit centres on its own data."""
    coordinates = target.coordinates
    own = coordinates.centring.working(estimate.coordinates.centring.original(working))
    return coordinates.triangle.canonical(own)


def _estimate(estimates: Sequence[Estimate], df: float) -> tuple[Estimate, Rubin]:
    first, m = estimates[0], len(estimates)
    kept = first.coordinates.triangle.kept
    coefs = np.column_stack([_moved(it, first, it.working) for it in estimates])
    roots = np.hstack([_moved(it, first, it.root) for it in estimates])
    coef, within = coefs.mean(axis=1), narrowed(roots / math.sqrt(m), kept)
    between = (coefs - coef[:, None]) * math.sqrt((1 + 1 / m) / (m - 1))
    rubin = Rubin(coef, within, between, df, first.df_rule)
    root = narrowed(np.hstack([within, between]), kept)
    return Estimate(first.coordinates, coef, root, df, first.constraint, df_rule=rubin), rubin


def _mean(parts: Sequence[Fitted[Any]]) -> Predictor:
    estimates, first = [part.with_nuisance.estimate for part in parts], parts[0].predictor
    coef = np.mean([_moved(it, estimates[0], it.working) for it in estimates], axis=0)
    if type(first) is LinearPredictor and first.absorbed is None:
        return replace(first, coef=coef)
    changes = [_moved(estimates[0], it, np.eye(len(coef))) for it in estimates]
    kind = AveragedOnNominalLink if first.is_link_nominal else Averaged
    predictors, roots = [part.predictor for part in parts], [it.root for it in estimates]
    return kind(
        first.design, first.model, coef, predictors, changes, roots, is_quantile=first.is_quantile
    )


def _recoded(data: ModelData, parts: Sequence[Fitted[Any]]) -> Fitted[Pooled]:
    """The refit that a type 3 table needs: the same rows, with the factors coded anew."""
    if data.rows is not parts[0].data.rows:
        raise FitError(
            "A pooled fit can't be fitted to other rows or further terms, as its imputations were "
            "made for these. Use update(), or work with one frame of gk.impute(data)."
        )
    recipes = [replace(part.recipe, layout=data.recipe.layout) for part in parts]
    pairs = zip(parts, recipes, strict=True)
    return pooled([refit(part, replace(part.data, recipe=recipe)) for part, recipe in pairs])


def _facts(parts: Sequence[Fitted[Any]]) -> Lines:
    """A fact that is estimated, such as theta, differs between the fits, and isn't pooled."""
    facts = []
    for label, text in parts[0].report.facts:
        is_shared = all((label, text) in part.report.facts for part in parts)
        facts.append((label, text if is_shared else f"{text}, in the first imputation"))
    return facts


def _warnings(parts: Sequence[Fitted[Any]]) -> list[GlmkitWarning]:
    """Each once, though the numbers that it gives may differ between the fits."""
    found = (it for part in parts for it in report.warnings_of(part))
    return list({(type(it), re.sub(r"\d[\d., ]*", "", str(it))): it for it in found}.values())


def _covariance(part: Fitted[Any]) -> Lines:
    return [("Covariance", part.sandwich.label)] if part.sandwich else []


def _versions(parts: Sequence[Fitted[Any]]) -> list[ModelData]:
    if not all(part.sample and isinstance(part.data.rows, MemoryRows) for part in parts):
        return []
    recipe = parts[0].recipe
    return [
        part.data if part.recipe.states is recipe.states else under_recipe(part.data, recipe)
        for part in parts
    ]


def _basis_warnings(data: ModelData, version: ModelData) -> list[GlmkitWarning]:
    recipe = version.recipe
    own, shared = (it.rows.whole("").numbers for it in (data, version))
    moved = [
        name
        for name, variable in recipe.variables.items()
        if variable.levels is None
        and any(
            np.abs(own[j] - shared[j]).max() > 1e-9 * np.abs(own[j]).max()
            for j in recipe.slots[name]
        )
    ]
    message = (
        f"Each completed frame gave its own columns for {listing(moved)}, so the coefficients "
        "that are pooled differ a little in meaning. Fix the knots or the centre in the formula, "
        "or use missing='impute', which learns them once."
    )
    return [DataWarning(message)] if moved else []


def missing_information(fitted: Fitted[Pooled]) -> Floats:
    """Each coefficient's fraction of missing information."""
    estimate = fitted.estimate
    fractions = fitted.solution.rubin.missing_information(estimate.coordinates.coefficient_rows())
    return np.where(estimate.se > 0, fractions, np.nan)


def _fit_columns(parts: Sequence[Fitted[Any]]) -> dict[str, float]:
    """A linear model's R-squared, averaged on Fisher's z scale as in mice, and its sigma."""
    if not parts[0].squares:
        return {}
    shares = [report.glance(part)["r_squared"].iloc[0] for part in parts]
    with np.errstate(divide="ignore", invalid="ignore"):
        r_squared = float(np.tanh(np.mean(np.arctanh(np.sqrt(shares)))) ** 2)
    variance = np.mean([part.deviance / part.df_resid for part in parts])
    return {"r_squared": r_squared, "sigma": math.sqrt(variance)}


def _glance(fitted: Fitted[Pooled]) -> dict[str, Any]:
    parts = fitted.solution.parts
    return {"m": len(parts), **_fit_columns(parts), **report.usual_columns(fitted)}


def _statistics(fitted: Fitted[Pooled]) -> Lines:
    columns, lines = _fit_columns(fitted.solution.parts), []
    if columns:
        lines.append(("Residual SD", format_number(columns["sigma"])))
        lines.append(("R-squared", f"{columns['r_squared']:.4f}"))
    if not np.isnan(fractions := missing_information(fitted)).all():
        name = fitted.estimate.coordinates.names[int(np.nanargmax(fractions))]
        lines.append(("Missing information", f"at most {np.nanmax(fractions):.0%}, for {name}"))
    return [*lines, *report.overall_line(fitted)]
