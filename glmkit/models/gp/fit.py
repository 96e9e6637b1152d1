"""Gaussian-process regression: `gp()` and its fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitError,
    GlmkitWarning,
    check_count,
    listing,
)
from glmkit.families.response_model import NORMAL_IDENTITY
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.formula.parsing.formula import split_at
from glmkit.formula.parsing.formulaic_objects import formula_text, is_formula
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Likelihood, Lines, Refusal, Resampling, Sample
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictive import Predictive
from glmkit.inference.residuals import Residuals
from glmkit.inference.tests import Tests
from glmkit.models.common import describe
from glmkit.models.gp.arguments import (
    inherited,
    quoting,
    read_hyperparameters,
    read_inputs,
    with_trend,
)
from glmkit.models.gp.likelihood import LEAST_NOISE, Sites
from glmkit.models.gp.predictor import ProcessPredictor
from glmkit.models.gp.search import Hyperparameters, Search
from glmkit.models.in_memory import Groundwork
from glmkit.prepare import frame_of, prepare
from glmkit.solvers.least_squares import least_squares, shifted_response
from glmkit.solvers.triangle import invert_upper, solve_upper, upper_factor
from glmkit.tables import format_number

MOST_ROWS = 10_000
_LEAST_MISS = 1e-3  # Of the response's SD about the trend.

_NO_BOOTSTRAP = Refusal(
    "A resample repeats rows, which a Gaussian process would take as proof that there is no noise. "
    "Use confint(), or predict(interval='confidence')."
)
_NO_INFLUENCE = Refusal(
    "The influence measures are for independent rows, and a Gaussian process's are correlated. "
    "Look at its residuals(), or update() it without the rows in doubt."
)
_NO_SCORES = Refusal(
    "A Gaussian process models the correlation between rows, so it has no robust covariance. "
    "For that, fit lm() with a spline such as ns(x, 5)."
)


def gp(
    formula: Any,
    data: Any,
    kernel: str = "matern52",
    *,
    trend: str = "1",
    length_scale: Any = None,
    amplitude: float | None = None,
    sigma: float | None = None,
    period: Any = None,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    missing: str = "drop",
    seed: int = 0,
) -> GaussianProcessFit:
    """Fit a smooth function of unknown shape: a trend, plus a Gaussian process, plus noise.

    The covariance is amplitude^2 k(distance / length_scale) + sigma^2 I. The hyperparameters
    that aren't given maximise the marginal likelihood. There may be at most 10,000 rows.

    Args:
        formula: The response and the numeric inputs, such as "y ~ x + log(z)".
        data: As for `lm`, but in memory.
        kernel: From rough to smooth, "matern12", "matern32", "matern52" or "rbf"; or "periodic".
        trend: The right side of a linear model for the mean, or "0" for none. It gives `coef`.
        length_scale: In the inputs' units: one number, one for each input, or a dict of some.
        amplitude: The standard deviation of the process about the trend.
        sigma: The standard deviation of the noise. With 0, the fit passes through the data.
        period: For the periodic kernel, given like `length_scale`, which then has no units.
        weights: Precision weights: a row's noise has variance sigma^2 / weight.
        freq: How many times each row counts.
        offset: A known part of the mean.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code the trend's factors, by name: {"g": "sum"}.
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        seed: Seeds the starts of the search.
    """
    if is_formula(data) and not is_formula(formula):
        formula, data = data, formula
    text = formula_text(formula)
    whole = with_trend(text, trend) if split_at(text, "~") else text
    with quoting(text, trend, "", frame_of(data).names):
        prepared = prepare(
            whole, data, weights=weights, freq=freq, offset=offset, subset=subset,
            contrasts=contrasts, missing=missing, second_part="terms",
        )  # fmt: skip
    fitted = fit_process(
        prepared, kernel=kernel, length_scale=length_scale, amplitude=amplitude, sigma=sigma,
        period=period, seed=seed,
    )  # fmt: skip
    return GaussianProcessFit(report.emit_warnings(fitted))


@dataclass(frozen=True, eq=False)
class Process:
    """The inputs' names, and the hyperparameters as they were given and as they were fitted."""

    names: tuple[str, ...]
    given: Hyperparameters
    found: Hyperparameters


class GaussianProcessFit(Fit[Process]):
    """What `gp` returns. Its coefficients and tests are the trend's."""

    @property
    def kernel(self) -> str:
        """The kernel's name."""
        return self._fitted.solution.found.kernel.name

    @property
    def length_scale(self) -> pd.Series:
        """For each input, about how far it must move for the function to change."""
        process = self._fitted.solution
        lengths = process.found.kernel.length_scale
        return pd.Series(lengths, list(process.names), name="length_scale", copy=True)

    @property
    def period(self) -> pd.Series:
        """Each input's period. It is empty unless the kernel is periodic."""
        process = self._fitted.solution
        periods = process.found.kernel.period
        return pd.Series(periods, list(process.names[: len(periods)]), name="period", copy=True)

    @property
    def amplitude(self) -> float:
        """The standard deviation of the process about the trend."""
        return self._fitted.solution.found.amplitude

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise, at a weight of 1."""
        return self._fitted.solution.found.sigma

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Fit again with changes. Hyperparameters that were estimated are estimated again.

        Args:
            formula: A new formula for the response and the inputs, such as ". ~ . - x".
            **options: New values for any arguments of `gp`. In `trend`, `.` is the present one.
        """
        if formula is None and "trend" not in options:
            return super().update(**options)
        text = ". ~ ." if formula is None else formula_text(formula)
        trend, data = options.pop("trend", "."), self._fitted.data
        whole = with_trend(text, trend)
        frame = frame_of(options["data"]) if "data" in options else data.request.frame
        with quoting(text, trend, data.recipe.response.name, frame.names):
            return super().update(whole, **options)


def fit_process(data: ModelData, **options: Any) -> Fitted[Process]:
    ground = _groundwork(data)
    design, coordinates, inputs = ground.design, ground.coordinates, read_inputs(data.recipe)
    names, kept = inputs.layout.names, coordinates.triangle.kept
    given = read_hyperparameters(options, names)
    x, block = design.whole("gp()")
    # The process is fitted to the least-squares residuals, at a size near 1 whatever their units.
    y = shifted_response(block, design.centring.level) - inputs.offset(block)
    y = y - x @ ground.least_squares.coef
    unit = (float(np.std(y)) or 1.0) if ground.least_squares.rss else 1.0
    norms = coordinates.triangle.norms[kept]
    sites = Sites.of(inputs.of(block), x[:, kept] / norms, y / unit, block)
    scaled = Hyperparameters(given.kernel, given.amplitude / unit, given.sigma / unit)
    search = Search(sites, scaled, check_count("seed", options["seed"], least=0))
    _check_estimable(ground, search, names)
    with progress.task("gp"):
        peak = search.run()
        found, ratio = search.condition(peak.point, sites), search.ratio(peak.point)
    kernel, amplitude = search.kernel(peak.point), found.amplitude * unit
    if not math.isnan(given.amplitude):
        amplitude = given.amplitude
    sigma = ratio * amplitude if math.isnan(given.sigma) else given.sigma

    whitened, lift = solve_upper(found.upper, sites.trend, transpose=True), coordinates.space.lift
    root = amplitude * lift(invert_upper(upper_factor(whitened)) / norms[:, None])
    coef = ground.least_squares.coef + ground.level + lift(unit * found.coef / norms)
    trend_dual = solve_upper(found.upper, whitened) * norms
    mean = ProcessPredictor(
        design, NORMAL_IDENTITY, coef, inputs, kernel, amplitude, sites.inputs, sites.noise(ratio),
        dual=unit * found.dual,
        trend_dual=trend_dual @ coordinates.triangle.canonical(np.eye(design.width))[kept],
    )  # fmt: skip
    estimate, residuals = Estimate(coordinates, coef, root, math.inf), Residuals(mean, sigma**2)
    deviance = residuals.pearson_statistic(design)
    loglik = found.loglik - (data.nobs if ratio else len(sites.y)) * math.log(unit)
    process = Process(names, given, Hyperparameters(kernel, amplitude, sigma))
    free = np.isnan([*given.kernel.length_scale, *given.kernel.period, *given[1:]]).sum()
    about = describe(
        data,
        "Gaussian process",
        kind=f"a Gaussian process in {', '.join(names)} with the {kernel.name} kernel",
        facts=[("Kernel", kernel.name), ("Trend", data.recipe.parsed.first_text)],
        statistics=_statistics,
        glance=_glance,
        table_notes=["The errors take the hyperparameters as known."] if free else [],
        warnings=[
            *coordinates.warnings(),
            *_warnings(process, sites, peak.converged),
            *_noise_warnings(process, sites, ratio, found.dual, unit),
        ],
    )
    both, after_bar = split_at(about.formula, "|") or ("", "")
    response, _ = split_at(both, "~") or ("", "")
    return Fitted(
        estimate=estimate,
        recipe=data.recipe,
        mean=mean,
        report=replace(about, formula=f"{response.strip()} ~ {after_bar.strip()}"),
        nobs=data.nobs,
        df_resid=ground.df_resid,
        deviance=deviance,
        solution=process,
        sample=Sample(
            data,
            design,
            fit_process,
            inherited(options, names),
            resampling=Resampling(bootstrap=_NO_BOOTSTRAP),
        ),
        tests=Tests(
            estimate,
            ground.df_resid,
            deviance,
            only_wald="a Gaussian process tests its trend at fixed hyperparameters",
        ),
        likelihood=Likelihood(partial(float, loglik), estimate.rank + int(free)),
        residuals=residuals,
        predictive=Predictive(NORMAL_IDENTITY, sigma**2),
        influence=_NO_INFLUENCE,
        scores=_NO_SCORES,
    )


def _groundwork(data: ModelData) -> Groundwork:
    """As `Groundwork.of`, but the trend may be empty."""
    data.recipe.response.check_numeric("gp()")
    if data.rows.count > MOST_ROWS:
        raise DataError(
            f"gp() takes at most {MOST_ROWS:,} rows, and this has {data.rows.count:,}: its time "
            "grows as the cube of the rows. Use lm() with a spline such as ns(x, 10), or fit a "
            f"sample, such as data.sample({MOST_ROWS // 5})."
        )
    data.rows.whole("gp()")
    design = Design.of(data.recipe.layout, data.rows)
    solved = least_squares(design)
    coordinates = Coordinates.of(design, solved.triangle, solved.total_weight)
    return Groundwork("gp()", data, design, coordinates, solved)


def _check_estimable(ground: Groundwork, search: Search, names: tuple[str, ...]) -> None:
    sites, (kernel, amplitude, sigma) = search.sites, search.given
    is_free = np.isnan(kernel.length_scale) | np.isnan(kernel.period if len(kernel.period) else 0)
    for j in np.flatnonzero(is_free & (np.ptp(sites.inputs, axis=0) == 0)):
        raise DataError(
            f"The input {names[j]!r} is {format_number(sites.inputs[0, j])} in every row, so it "
            "has no length scale. Take it out of the formula."
        )
    if not ground.least_squares.rss and (search.free.any() or math.isnan(amplitude)):
        raise FitError(
            f"The trend alone fits {ground.data.recipe.response.name!r} exactly, so nothing is "
            "left to learn the hyperparameters from. Use lm(), or give them all."
        )
    if sigma == 0 and sites.within > 1e-20 * sites.weights.sum():
        raise DataError(
            f"With sigma=0 the fit passes through every row, but rows with the same "
            f"{listing(names)} have different responses. Leave sigma out to estimate the noise."
        )


def _warnings(process: Process, sites: Sites, converged: bool) -> list[GlmkitWarning]:
    warnings: list[GlmkitWarning] = []
    if not converged:
        message = "The search for hyperparameters did not settle. Give some, or use fewer inputs."
        warnings.append(ConvergenceWarning(message))
    kernel, amplitude, sigma = process.found
    if math.isnan(process.given.sigma) and not sites.repeats and len(sites.y) > 1:
        some = sites.inputs[:: len(sites.y) // 200 + 1]
        closest = np.sort(kernel.between(some, sites.inputs), axis=1)[:, -2]
        if closest.max() < 0.05 and amplitude > 0.1 * sigma / math.sqrt(sites.weights.mean()):
            message = (
                "The length scales are shorter than the gaps between rows, so the process can't "
                "be told from noise, and the fitted values mean little. Give length_scale or sigma."
            )
            warnings.append(DataWarning(message))
    return warnings


def _noise_warnings(
    process: Process, sites: Sites, ratio: float, dual: Floats, unit: float
) -> list[GlmkitWarning]:
    """With a vast amplitude, the least noise that keeps C regular is no longer negligible."""
    miss = float(np.abs((sites.noise(ratio) - ratio**2 / sites.weights) * dual).max())
    if math.isnan(process.given.sigma) or miss < _LEAST_MISS:
        return []
    least = format_number(process.found.amplitude * math.sqrt(LEAST_NOISE))
    message = (
        f"sigma={process.given.sigma:g} can't be kept to, as the covariance matrix would be "
        f"singular to rounding. The fit is that of a noise SD of {least}, which moves it from the "
        f"rows by up to {format_number(miss * unit)}. Give a shorter length_scale or a rougher "
        "kernel such as 'matern32', or leave sigma out."
    )
    return [DataWarning(message)]


def _glance(fitted: Fitted[Process]) -> dict[str, Any]:
    _, amplitude, sigma = fitted.solution.found
    return {"amplitude": amplitude, "sigma": sigma, **report.usual_columns(fitted)}


def _statistics(fitted: Fitted[Process]) -> Lines:
    def text(value: float, given: float) -> str:
        return format_number(value) + ("" if math.isnan(given) else " (given)")

    names, given, found = fitted.solution.names, fitted.solution.given, fitted.solution.found
    lengths = map(text, found.kernel.length_scale, given.kernel.length_scale)
    periods = map(text, found.kernel.period, given.kernel.period)
    return [
        *((f"Length scale, {name}", it) for name, it in zip(names, lengths, strict=True)),
        *((f"Period, {name}", it) for name, it in zip(names, periods, strict=False)),
        ("Amplitude", text(found.amplitude, given.amplitude)),
        ("Noise SD", text(found.sigma, given.sigma)),
        *report.usual_lines(fitted),
    ]
