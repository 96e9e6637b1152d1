"""The lasso and the elastic net: `lasso()` and its fit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import (
    ConvergenceWarning,
    DataError,
    FitError,
    GlmkitError,
    GlmkitWarning,
    SeparationWarning,
    listing,
    shorten,
)
from glmkit.families import Family, Link, NegativeBinomial
from glmkit.families.response_model import ResponseModel, resolve
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Lines, Refusal, Sample
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Residuals
from glmkit.models.common import describe
from glmkit.models.glm.fitting import fit_generalized
from glmkit.models.glm.response import check_response
from glmkit.models.lasso.folds import ALL_ROWS, check_folds
from glmkit.models.lasso.path import (
    LassoPath,
    LassoSolution,
    failures,
    lasso_path,
    loss_of,
    plot_cv,
    plot_path,
)
from glmkit.models.lasso.solver import Optimum, Path, fit_at, follow
from glmkit.models.penalty_path import at_penalty, check_penalty, constant_columns, is_size
from glmkit.prepare import prepare
from glmkit.solvers.triangle import Triangle
from glmkit.tables import format_number

_RULES = {
    "cv": "the best in {}-fold cross-validation",
    "cv_1se": "within a standard error of the best in {}-fold cross-validation",
}
_NO_TESTS = Refusal(
    "A lasso fit has no standard errors, tests or intervals: its estimates are shrunk, and the "
    "same rows chose its terms, so the usual ones would be false. Choose the terms on some rows, "
    "and test them with lm() or glm() on the others."
)
_NO_LIKELIHOOD = Refusal(
    "A lasso fit doesn't maximise a likelihood, so it has no log-likelihood, AIC or BIC. Compare "
    "fits by the cv_deviance of glance() or path()."
)
_NO_PREDICTIVE = Refusal(
    "Lasso predictions are biased by an unknown amount, so they have no intervals or quantile "
    "residuals. plot('cv') shows their error on held-out rows."
)
_NO_INFLUENCE = Refusal(
    "The influence measures assume unbiased residuals, which a lasso fit doesn't have. Use "
    "influence() of the lm() or glm() fit."
)


def lasso(
    formula: Any,
    data: Any,
    family: str | Family = "gaussian",
    *,
    penalty: float | str = "cv",
    l1_ratio: float = 1,
    folds: Any = 10,
    seed: int = 0,
    link: str | Link | None = None,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
) -> LassoFit:
    """Fit the lasso or the elastic net, which shrink the slopes and set some to exactly zero.

    It minimises deviance / 2n + penalty (l1_ratio |b| + (1 - l1_ratio) b² / 2), summed over the
    slopes b of the standardised columns. n is the total weight, and the intercept is free.

    Args:
        formula: As for `glm`. There may be more columns than rows.
        data: As for `glm`.
        family: As for `glm`: "gaussian", "binomial", "poisson", "gamma" and so on, or an object
            such as `gk.families.Tweedie(power=1.5)`.
        penalty: A number; "cv" for the least held-out deviance; or "cv_1se" for the largest
            penalty within one standard error of that.
        l1_ratio: 1 is the lasso, 0 is ridge regression, and between them lies the elastic net.
        folds: How many random folds, or each row's fold: a column's name, an array or a Series.
        seed: Sets the random folds.
        link: As for `glm`. By default the family's usual one.
        weights: Precision weights or binomial trials. Standard deviations are weighted too.
        freq: How many times each row counts. Random folds share out a row's copies.
        offset: A known part of the linear predictor.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lasso("mpg ~ .", gk.datasets.load("mtcars"), penalty=1)
        >>> list(fit.coef.index[fit.coef != 0])
        ['Intercept', 'cyl', 'hp', 'wt']
    """
    given = {"weights": weights, "freq": freq, "offset": offset, "subset": subset}
    prepared = prepare(formula, data, **given, contrasts=contrasts, missing=missing)
    fitted = fit_lasso(
        prepared, family=family, link=link, penalty=penalty,
        l1_ratio=l1_ratio, folds=folds, seed=seed,
    )  # fmt: skip
    return LassoFit(report.emit_warnings(fitted))


class LassoFit(Fit[LassoSolution]):
    """What `lasso` returns. `coef` is in the data's units, and `rank` counts those not zero."""

    @property
    def penalty(self) -> float:
        """The penalty, as given or chosen."""
        return self._fitted.solution.penalty

    @property
    def l1_ratio(self) -> float:
        """The share of the penalty that is on the slopes' absolute values."""
        return self._fitted.solution.l1_ratio

    @property
    def null_deviance(self) -> float:
        """The deviance with every slope at zero."""
        return self._fitted.solution.null_deviance

    def path(self, penalties: Any = None) -> LassoPath:
        """The fit at many penalties: a table with a row for each, and a `plot()`.

        If cross-validation chose this fit's penalty, the table has the held-out deviance too.

        Args:
            penalties: By default about 100 or fewer, down from the least that leaves no slope.
        """
        return lasso_path(self._fitted, penalties)


def fit_lasso(data: ModelData, **options: Any) -> Fitted[LassoSolution]:
    model, rule, l1_ratio = _read_options(options), options["penalty"], float(options["l1_ratio"])
    design = Design.of(data.recipe.layout, data.rows)
    if design.width <= design.layout.has_intercept:
        raise FitError("lasso() has nothing to shrink, as there is no predictor. Use glm().")
    path, start, chosen_by, notes = None, None, "", list[str]()
    with design.running("lasso"):
        _, total_weight, warnings = check_response(data, design, model)
        loss = loss_of(data, design, model, options if isinstance(rule, str) else None)
        if isinstance(rule, str):
            path = follow(loss, l1_ratio)
            place, chosen_by = path.chosen()[rule], ", " + _RULES[rule].format(loss.folds.count)
            penalty, start, notes = (
                float(path.penalties[place]),
                path.coef[place],
                _ends(path, place),
            )
            warnings += failures(path)
        elif not (penalty := float(rule)):
            start = _unpenalised(data, model, warnings)
        optimum = fit_at(loss, penalty, l1_ratio, start)

    spreads, first = loss.moments[ALL_ROWS].spreads, int(design.layout.has_intercept)
    warnings += constant_columns(design.layout, spreads[first:])
    if not optimum.converged:
        message = (
            "The fit didn't converge, so its coefficients are unsafe. Use a larger penalty, or the "
            "family's log or logit link."
        )
        warnings.append(ConvergenceWarning(message))
    estimate = _estimate(design, optimum, total_weight)
    mean = LinearPredictor(design, model, estimate.working)
    df_resid = max(data.nobs - estimate.rank, 0)
    scatter = optimum.deviance / df_resid if df_resid else math.nan
    facts = [
        ("Family", f"{model.family.name}, {model.link.name} link"),
        ("Penalty", format_number(penalty) + chosen_by),
    ]
    if l1_ratio < 1:
        facts.append(("L1 ratio", f"{l1_ratio:g}"))
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=describe(
            data,
            "Lasso" if l1_ratio == 1 else "Elastic net",
            kind="a lasso fit",
            facts=facts,
            statistics=_statistics,
            glance=_glance,
            notes=[
                "There are no standard errors or tests: the estimates are shrunk, and the same "
                "rows chose the terms."
            ],
            table_notes=notes,
            warnings=warnings,
            is_sparse=True,
        ),
        nobs=data.nobs,
        df_resid=df_resid,
        deviance=optimum.deviance,
        solution=LassoSolution(penalty, l1_ratio, optimum.null_deviance, spreads, path),
        sample=Sample(data, design, fit_lasso, options, resampling=at_penalty(penalty)),
        residuals=Residuals(
            mean, 1.0 if model.family.fixed_dispersion else scatter, default="deviance"
        ),
        plots={"path": plot_path, "cv": plot_cv},
        standard_errors=_NO_TESTS,
        tests=_NO_TESTS,
        scores=_NO_TESTS,
        likelihood=_NO_LIKELIHOOD,
        influence=_NO_INFLUENCE,
        predictive=_NO_PREDICTIVE,
    )


def _read_options(options: dict[str, Any]) -> ResponseModel:
    check_penalty(options["penalty"], _RULES, "lasso")
    check_folds(options["folds"], options["seed"])
    if not is_size(l1_ratio := options["l1_ratio"]) or l1_ratio > 1:
        raise GlmkitError(
            f"l1_ratio must be a number from 0 (ridge) to 1 (lasso), not {shorten(repr(l1_ratio))}."
        )
    model = resolve(options["family"], options["link"])
    if isinstance(model.family, NegativeBinomial) and model.family.theta is None:
        raise FitError(
            "lasso() doesn't estimate theta. Give it, as in gk.families.NegativeBinomial(theta=2), "
            "or use family='poisson'."
        )
    return model


def _unpenalised(data: ModelData, model: ResponseModel, warnings: list[GlmkitWarning]) -> Floats:
    """Without a penalty there may be no optimum, or many. glm() knows how to tell."""
    fitted = fit_generalized(
        data, family=model.family, link=model.link, constraints=None,
        algorithm="irls", start=None, max_iter=200, tol=1e-8, firth=False,
    )  # fmt: skip
    if len(aliased := (coordinates := fitted.estimate.coordinates).aliased):
        raise FitError(
            f"{listing(coordinates.names[j] for j in aliased)}: dependent on other columns, so "
            "penalty=0 doesn't determine the coefficients. Give a positive penalty, or use glm()."
        )
    warnings += [it for it in fitted.report.warnings if isinstance(it, SeparationWarning)]
    return fitted.estimate.coef


def _estimate(design: Design, optimum: Optimum, total_weight: float) -> Estimate:
    is_kept = optimum.coef != 0
    is_kept[0] |= design.layout.has_intercept
    triangle = Triangle.unfactored(np.flatnonzero(is_kept), design.width)
    coordinates = Coordinates.of(design, triangle, total_weight)
    working, root = design.centring.working(optimum.coef), np.full((design.width, 1), np.nan)
    return Estimate(coordinates, working, root, math.inf, precise=optimum.coef)


def _ends(path: Path, place: int) -> list[str]:
    """What to say of a penalty that was chosen at an end of the path."""
    assert path.cv_deviance is not None
    if not math.isfinite(path.cv_deviance[place]):
        raise DataError(
            "At every penalty some held-out row gets an impossible mean. Use link='log' and look "
            "for a row with an extreme predictor, or give a number as the penalty."
        )
    if not place:
        return ["Cross-validation chose the largest penalty: no predictor clearly helps."]
    if place == len(path.penalties) - 1:
        return ["Cross-validation chose the smallest penalty tried. A smaller one may do as well."]
    return []


def _glance(fitted: Fitted[LassoSolution]) -> dict[str, Any]:
    solution = fitted.solution
    null = solution.null_deviance
    columns = {
        "penalty": solution.penalty,
        "l1_ratio": solution.l1_ratio,
        "nonzero": fitted.estimate.rank - fitted.estimate.coordinates.has_intercept,
        "deviance": fitted.deviance,
        "null_deviance": null,
        "pseudo_r_squared": max(1 - fitted.deviance / null, 0) if null else math.nan,
    }
    if (path := solution.path) and path.cv_deviance is not None and path.cv_se is not None:
        place = path.penalties.tolist().index(solution.penalty)
        columns |= {"cv_deviance": path.cv_deviance[place], "cv_se": path.cv_se[place]}
    return columns


def _statistics(fitted: Fitted[LassoSolution]) -> Lines:
    found, coordinates = _glance(fitted), fitted.estimate.coordinates
    deviance = format_number(fitted.deviance)
    if found["null_deviance"]:
        deviance += f" ({found['pseudo_r_squared']:.1%} of the null deviance explained)"
    slopes = len(coordinates.names) - coordinates.has_intercept
    lines = [("Non-zero slopes", f"{found['nonzero']:,} of {slopes:,}"), ("Deviance", deviance)]
    if "cv_deviance" in found:
        mean, se = format_number(found["cv_deviance"]), format_number(found["cv_se"])
        lines.append(("Mean held-out deviance", f"{mean} (se {se})"))
    return lines
