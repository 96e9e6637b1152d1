"""From checked data to a zero-inflated or hurdle fit, with warnings about its boundaries."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    GlmkitError,
    GlmkitWarning,
    counted,
    listing,
    shorten,
)
from glmkit.families import NegativeBinomial, Poisson
from glmkit.families.response_model import resolve
from glmkit.formula import ModelData, Recipe
from glmkit.inference import report
from glmkit.inference.contract import Fitted, Lines, Sample
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.parts import LinearPart, Offset
from glmkit.models.common import describe
from glmkit.models.multipart.fitting import Solved, assemble
from glmkit.models.multipart.likelihood import Maximum, MultipartObjective
from glmkit.models.multipart.problem import Problem
from glmkit.models.multipart.refit import MultipartRefit
from glmkit.models.multipart.separation import separation_warning
from glmkit.models.zeros import plot
from glmkit.models.zeros.counts import count_family
from glmkit.models.zeros.distributions import COUNT, ZERO, Hurdle, Unrelated, ZeroInflated
from glmkit.models.zeros.rows import (
    Mean,
    OnePart,
    ZeroHeavyPredictive,
    ZeroHeavyResiduals,
    zero_heavy,
)
from glmkit.solvers.factorise import find_rank, prior_weights
from glmkit.tables import format_number

_PREFIXES = ("count~", "zero~")
# With theta this many times the mean, the extra variance is too small to estimate.
_POISSON_BEYOND = 1e6
_FEW_ROWS = 2000  # Up to here every start is tried. Beyond it, rival maxima are rare.
_NO_RESIDUAL = "A two-part model has no {} residuals. Use 'pearson', 'response' or 'quantile'."


class _Totals(NamedTuple):
    """Weighted sums over the rows, and counts of the rows that are unfit or above 1."""

    weight: float
    zeros: float
    response: float
    count_offset: float
    zero_offset: float
    n_unfit: float
    n_above_one: float


def fit_zero_inflated(data: ModelData, *, family: Any) -> Fitted[Solved]:
    return _fit(data, family, is_hurdle=False)


def fit_hurdle(data: ModelData, *, family: Any) -> Fitted[Solved]:
    return _fit(data, family, is_hurdle=True)


def _fit(data: ModelData, family: Any, *, is_hurdle: bool) -> Fitted[Solved]:
    caller, has_theta = "hurdle" if is_hurdle else "zero_inflated", _has_theta(family)
    data.recipe.response.check_numeric(f"{caller}()")
    design, offsets = Design.of(data.recipe.layout, data.rows), _offsets(data.recipe)
    distribution = Hurdle() if is_hurdle else ZeroInflated()
    with design.running(caller):
        totals = _check_counts(data, design, offsets, caller)
        parts = _parts(data.recipe, design, offsets, totals.weight, is_hurdle)
        poisson = asked = MultipartObjective(Problem.of(parts, _PREFIXES), distribution)
        starts = partial(_starts, totals, is_hurdle)
        if has_theta:
            problem = Problem.of(parts, _PREFIXES, nuisance=["log(theta)"])
            asked = MultipartObjective(problem, distribution)
        objective = asked
        found = _by_sample(asked, poisson.problem, starts)
        found = found or _best(asked, starts(poisson.problem), data.nobs)
        typical = totals.response / (totals.weight - totals.zeros)
        if has_theta and found.state.coef[-1] > math.log(_POISSON_BEYOND * typical):
            limit = _best(poisson, [found.state.coef[:-1], *starts(poisson.problem)], data.nobs)
            objective, found = poisson, replace(limit, n_iter=found.n_iter + limit.n_iter)
        solved = Solved.of(objective, found)
        warnings = [*solved.warnings(found), *_boundaries(objective.problem, data, found, solved)]
    if objective is not asked:
        message = (
            "The counts are not overdispersed, so theta is infinite and this is the Poisson fit. "
            "Use family='poisson'."
        )
        warnings.append(DataWarning(message))
    estimator = fit_hurdle if is_hurdle else fit_zero_inflated
    sample = Sample(data, objective.problem.design, estimator, {"family": family}, parts)
    constants = [0.0] * asked.problem.stack.n_constants
    levels, rival = _levels(totals, is_hurdle), None
    start = asked.problem.level_start(levels, constants)
    if not is_hurdle and data.nobs <= _FEW_ROWS:
        rival = asked.problem.level_start(_with_few_zeros(levels), constants)
    return _with_abilities(solved, MultipartRefit(asked, found, start, rival), sample, warnings)


def _has_theta(family: Any) -> bool:
    is_negbin = isinstance(family, str) and family.lower() == "negbin"
    found = None if is_negbin else resolve(family).family
    if type(found) is not Poisson and found != NegativeBinomial():
        raise GlmkitError(
            "family must be 'poisson' or 'negative_binomial', whose theta is estimated; "
            f"not {family!r}."
        )
    return type(found) is not Poisson


def _offsets(recipe: Recipe) -> tuple[Offset, Offset]:
    """The count part's and the zero part's."""
    if (second := recipe.parsed.second) is not None:
        names = [recipe.parsed.variables[place].text for place in second.offsets]
        return Offset(), Offset(False, tuple([recipe.slots[name][0] for name in names]))
    if recipe.offset_terms and recipe.offset_argument is not None:
        raise FormulaError(
            f"Without a bar, {recipe.offset_terms[0]} is in both parts, but offset= is only in the "
            "count part. Write the zero part out after a |."
        )
    return Offset(), Offset(bool(recipe.offset_terms))


def _check_counts(
    data: ModelData, design: Design, offsets: tuple[Offset, Offset], caller: str
) -> _Totals:
    def summarise(block: Block) -> tuple[Floats, list[float]]:
        y = block.y
        unfit = y[(y < 0) | (y != np.floor(y))]
        values = np.array([np.ones(block.size), y == 0, y, *(one.of(block) for one in offsets)])
        sums = block.weighted(values).sum(axis=1)
        return np.append(sums, [len(unfit), int(np.count_nonzero(y > 1))]), unfit[:3].tolist()

    sums, examples = design.sum(summarise)
    totals, name = _Totals(*sums.tolist()), shorten(data.recipe.response.name)
    if totals.n_unfit:
        values = listing([int(v) if v.is_integer() else v for v in dict.fromkeys(examples[:3])])
        raise DataError(
            f"{caller}() needs whole counts of 0 or more, but {name} has values such as {values} "
            f"in {counted(totals.n_unfit, 'row')}. Model a rate as a count with an offset; for "
            "amounts with exact zeros, use glm() with gk.families.Tweedie(power=1.5)."
        )
    if not totals.zeros:
        raise DataError(
            f"{name} has no zeros in the rows used, so {caller}() has no zero part to fit. Use "
            "glm() with family='poisson' or 'negative_binomial'."
        )
    if not totals.response:
        raise DataError(
            f"{name} is 0 in every row used, so there are no counts to model. Check the column and "
            "any subset."
        )
    if not totals.n_above_one:
        raise DataError(
            f"{name} is only ever 0 or 1, so a count part can't be told from the zero part. Use "
            "glm() with family='binomial'."
        )
    return totals


def _parts(
    recipe: Recipe, count: Design, offsets: tuple[Offset, Offset], weight: float, is_hurdle: bool
) -> list[LinearPart]:
    zero = count if recipe.parsed.second is None else Design.of(recipe.second_layout(), count.rows)
    weights = _positive_weights if is_hurdle else prior_weights
    of_count = find_rank(count, weights)
    of_zero = of_count if zero is count and not is_hurdle else find_rank(zero)
    first, second = np.split(np.arange(count.width + zero.width), [count.width])
    return [
        LinearPart(count, Coordinates.of(count, of_count, weight), first, offsets[COUNT], weights),
        LinearPart(zero, Coordinates.of(zero, of_zero, weight), second, offsets[ZERO]),
    ]


def _positive_weights(x: BlockMatrix, block: Block) -> Floats:
    """A hurdle's count part learns only from the positive rows."""
    return block.weighted((block.y > 0).astype(float))


def _levels(totals: _Totals, is_hurdle: bool) -> list[float]:
    """About the best constant for each part."""
    positives = totals.weight - totals.zeros
    log_odds = math.log(positives / totals.zeros) * (1 if is_hurdle else -1)
    return [
        math.log(totals.response / positives) - totals.count_offset / totals.weight,
        log_odds - totals.zero_offset / totals.weight,
    ]


def _with_few_zeros(levels: list[float]) -> list[float]:
    return [levels[COUNT], levels[ZERO] - 2]


def _starts(totals: _Totals, is_hurdle: bool, problem: Problem) -> list[Floats]:
    """The coefficients to start from, without theta."""
    levels = _levels(totals, is_hurdle)
    constant = problem.level_start(levels)
    if is_hurdle:
        return [constant]
    # A mixture can have several maxima. The first start is like pscl's; the next has few zeros.
    rough = MultipartObjective(problem, Unrelated())
    first = rough.climb(constant, problem.coordinates.space, max_iter=3).state.coef
    return [first, problem.level_start(_with_few_zeros(levels)), constant]


def _by_sample(
    objective: MultipartObjective, poisson: Problem, starts: Callable[[Problem], list[Floats]]
) -> Maximum | None:
    """The finite maximum that a sample of many rows leads to, if it leads to one."""
    problem = objective.problem
    if objective.pilot is objective:
        return None
    start = starts(replace(poisson, design=objective.pilot.problem.design))[0]
    start = np.append(start, np.zeros(problem.stack.n_constants))
    if (near := objective.improved(start)) is start:
        return None
    found = objective.maximise(near, problem.coordinates.space)
    return found if found.converged else None


def _best(objective: MultipartObjective, starts: list[Floats], nobs: int) -> Maximum:
    """The highest finite maximum, unless the first start leads to a higher limit."""
    problem, results = objective.problem, []
    for start in starts:
        start = np.append(start, np.zeros(problem.stack.n_constants))
        results.append(objective.maximise(start, problem.coordinates.space))
        if results[-1].is_settled and nobs > _FEW_ROWS:
            break
    best = results[0]
    for found in results[1:]:
        is_fit = found.converged or not best.is_settled
        if is_fit and found.state.deviance < best.state.deviance - 1e-6 * problem.mean_weight:
            best = found
    return best


def _boundaries(
    problem: Problem, data: ModelData, found: Maximum, solved: Solved
) -> list[GlmkitWarning]:
    """Why the estimates run off, if they do."""
    if found.runaway is None:
        return []
    estimated, step = solved.estimated, found.runaway
    distribution, coef = zero_heavy(estimated), estimated.coef
    if problem.stack.n_constants and step[-1] < -0.1 and coef[-1] < -7:
        message = (
            "Theta runs to 0, and the count part's intercept to minus infinity with it: the "
            "positive counts have too long a tail to fix either. Predictions and slopes still "
            "hold. Look for a missing predictor, or use family='poisson' and with_vcov()."
        )
        return [ConvergenceWarning(message)]
    remedy = "Drop the term from that part, or merge levels."
    if isinstance(distribution, ZeroInflated):
        largest = problem.design.reduce(
            lambda x, block: float(estimated.parameters(x, block).etas[ZERO].max()), max
        )
        if special.expit(largest) < 1e-5:
            message = (
                f"{shorten(data.recipe.response.name)} has no excess zeros: their probability runs "
                "to 0 in every row, so the zero part's estimates and errors mean nothing. Use "
                "glm(), or hurdle() if there are too few zeros."
            )
            return [ConvergenceWarning(message)]
        remedy += " If there are few excess zeros, try | 1 or glm()."
    return [separation_warning(problem, data.recipe, coef, step, distribution.events, remedy)]


def _with_abilities(
    solved: Solved, refit: MultipartRefit, sample: Sample, warnings: list[GlmkitWarning]
) -> Fitted[Solved]:
    estimated, recipe = solved.estimated, sample.data.recipe
    is_hurdle = isinstance(estimated.distribution, Hurdle)
    family = count_family(estimated.coef[estimated.stack.n_slopes :])
    if refit.objective.problem.stack.n_constants > estimated.stack.n_constants:
        family = NegativeBinomial(math.inf)
    model, name = resolve(family), family.name.replace("_", " ").replace("poisson", "Poisson")
    mean = Mean(sample.design, model, estimated.coef, estimated)
    count = OnePart(sample.design, model, estimated.coef, estimated, COUNT)
    notes = []
    if recipe.offset_terms and recipe.parsed.second is None:
        notes = [f"{recipe.offset_terms[0]} is in both parts. Use a | to keep it to the counts."]
    about = describe(
        sample.data,
        "Hurdle model" if is_hurdle else "Zero-inflated model",
        kind=f"a {'hurdle' if is_hurdle else 'zero-inflated'} {name} model",
        facts=[
            ("Count part", f"{name}{' above 0' if is_hurdle else ''}, log link"),
            ("Zero part", f"log odds of {'a count above 0' if is_hurdle else 'an excess zero'}"),
        ],
        statistics=_summary_lines,
        glance=_glance_columns,
        notes=notes,
        warnings=warnings,
        ratio_name="rate or odds ratio",
    )
    refused = {kind: _NO_RESIDUAL.format(kind) for kind in ("deviance", "working")}
    residuals = ZeroHeavyResiduals(mean, 1.0, "pearson", refused, estimated=estimated)
    notes = ["A term is tested in both parts at once, if it is in both."]
    fitted = assemble(solved, refit, sample, about, mean, residuals, {"counts": plot.counts}, notes)
    return replace(fitted, predictive=ZeroHeavyPredictive(model, 1.0, count, solved.root))


def _theta(fitted: Fitted[Solved]) -> dict[str, float]:
    """Theta and its standard error, or nothing for the Poisson."""
    family, joint = fitted.predictor.model.family, fitted.estimate.joint
    if not isinstance(family, NegativeBinomial) or family.theta is None:
        return {}
    return {"theta": family.theta, "theta_se": family.theta * joint.se[-1] if joint else math.nan}


def _summary_lines(fitted: Fitted[Solved]) -> Lines:
    lines = report.usual_lines(fitted)
    if not (found := _theta(fitted)):
        return lines
    theta, se = map(format_number, found.values())
    return [("Theta", f"{theta} (se {se})" if fitted.estimate.joint else "infinite"), *lines]


def _glance_columns(fitted: Fitted[Solved]) -> dict[str, Any]:
    return report.usual_columns(fitted) | _theta(fitted)
