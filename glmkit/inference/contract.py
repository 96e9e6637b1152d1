"""What a kind of fit supplies. Inference, analysis and plots know nothing else about it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

from glmkit.arrays import Floats
from glmkit.boundary import Guarded
from glmkit.design.design import Design
from glmkit.errors import FitError, GlmkitError, GlmkitWarning, listing
from glmkit.formula import ModelData, Recipe
from glmkit.inference.absorbed import Absorbed
from glmkit.inference.estimate import Estimate
from glmkit.inference.parts import LinearPart
from glmkit.inference.posterior import Posterior
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import LinearPredictor, PerRow, Predictor
from glmkit.inference.residuals import Influence, Residuals
from glmkit.inference.sandwich import Scores
from glmkit.inference.tests import Tests

Ability = TypeVar("Ability")
Solution = TypeVar("Solution")
Value = TypeVar("Value")
Lines: TypeAlias = Sequence[tuple[str, str]]  # A label and a text each.


@dataclass(frozen=True)
class Refusal:
    """Stands in for an ability that a fit lacks. The reason says why, and what to use."""

    reason: str

    def __bool__(self) -> Literal[False]:
        return False


def need(ability: Ability | Refusal) -> Ability:
    """The ability, or a FitError with the reason that the fit lacks it."""
    if isinstance(ability, Refusal):
        raise FitError(ability.reason)
    return ability


NOT_SAVED = Refusal(
    "This fit was loaded from a file, which leaves out the rows and what this needs. Fit the "
    "model again on the data."
)


def _no(what: str) -> Refusal:
    return Refusal(f"This kind of fit has no {what}. Its summary() shows what it offers.")


@dataclass(frozen=True, eq=False)
class Report:
    """What a fit says about itself in print.

    Attributes:
        kind: A label for the kind of model. Only fits with equal labels can be compared.
        rows: How many rows were used and dropped, in words.
        sources: Where the weights, freq and offset came from, if they were given.
        facts: The summary's lines about the model, after the formula.
        statistics: Makes its lines below the coefficients. By default the overall test and the
            likelihood. It is a function because it may take a pass over the rows.
        glance: Makes the columns of `glance()` after the counts, likewise.
        notes: Sentences for the summary.
        table_notes: Sentences for every table made from the fit.
        warnings: Given when the fit is made, and repeated in its summary.
        sigma_name: "sigma" if that is a standard deviation, and "scale" if it isn't.
        ratio_name: What the exponential of a coefficient is, if the link doesn't tell.
        is_sparse: Whether coefficients may be exactly 0. A long printed table leaves those out.
    """

    title: str
    _: KW_ONLY
    kind: str
    formula: str
    rows: str
    sources: Mapping[str, str] = field(default_factory=dict)
    facts: Lines = ()
    statistics: Callable[[Fitted[Any]], Lines] | None = None
    glance: Callable[[Fitted[Any]], dict[str, Any]] | None = None
    notes: Sequence[str] = ()
    table_notes: Sequence[str] = ()
    warnings: Sequence[GlmkitWarning] = ()
    sigma_name: str = "sigma"
    ratio_name: str = "exponentiated coefficient"
    is_sparse: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Resampling:
    """What cross-validation and the bootstrap need beyond `Sample.estimator`, if anything.

    Attributes:
        deviances: Each row's part in the fit's deviance, with its weight, if not the family's.
        leverage: Each row's leverage, if the fit is linear in y though it isn't least squares.
        solver: From the fit, makes a function that takes a row of counts for each refit, and gives
            a row of working coefficients: NaN where the estimator must decide.
        takes_start: Whether the option `start` takes a dict of the coefficients.
        held: Options that stay as estimated in a bootstrap.
        quick: Options that save work where only a refit's coefficients are read.
        notes: Sentences for the bootstrap's table.
    """

    cross_validation: Literal[True] | Refusal = True
    bootstrap: Literal[True] | Refusal = True
    deviances: PerRow | None = None
    leverage: PerRow | None = None
    solver: Callable[[Fitted[Any]], Callable[[Floats], Floats]] | None = None
    takes_start: bool = False
    held: Mapping[str, Any] = field(default_factory=dict)
    quick: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows behind a fit, and how to fit the same kind of model to others.

    Attributes:
        estimator: `estimator(data, **options)` fits. It keeps its warnings, and gives none.
        options: The estimator's own arguments, as `update` passes them on.
        parts: Its linear predictors, if it isn't simply linear. They show which fits are nested.
        versions: For a pooled fit, every completed frame's rows, under the one recipe.
    """

    data: ModelData
    design: Design
    estimator: Callable[..., Fitted[Any]]
    options: Mapping[str, Any]
    parts: Sequence[LinearPart] = ()
    resampling: Resampling = field(default=Resampling(), kw_only=True)
    versions: Sequence[ModelData] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The maximised log-likelihood, which may take a pass over the rows to compute.

    Attributes:
        n_parameters: What AIC and BIC count.
        held: Options that stay as estimated while terms are tried, such as a family's theta.
    """

    compute: Callable[[], float]
    n_parameters: float
    held: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def value(self) -> float:
        return self.compute()


@dataclass(frozen=True, eq=False)
class GeneralizedLinear:
    """The fit is a linear or generalised linear model, so its family's variance can be checked.

    Attributes:
        root: A root of the inverse of X'WX, with the working weights in W.
        is_penalised: Whether it maximises Firth's likelihood.
    """

    root: Floats
    dispersion: float
    is_penalised: bool = False
    estimates_theta: bool = False


@dataclass(frozen=True, eq=False)
class SumsOfSquares:
    """How least squares splits y'y. All three are those of the fit without constraints.

    Attributes:
        effects: Q'y, for the columns that aren't aliased.
        explained: The sum of their squares, without the intercept's.
        absorbed: What absorbed effects explain first. It is no part of the other three, or `total`.
    """

    effects: Floats
    explained: float
    residual: float
    absorbed: float = 0.0

    @property
    def total(self) -> float:
        return self.explained + self.residual


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A covariance from `with_vcov`.

    Attributes:
        arguments: Those of `with_vcov` that make it again.
        classical: The tests with the model's own covariance.
        is_robust: Whether it gives up the model's own variance.
    """

    label: str
    arguments: Mapping[str, Any]
    classical: Tests
    warnings: Sequence[GlmkitWarning] = ()
    notes: Sequence[str] = ()
    is_robust: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(Generic[Solution]):
    """A fitted model. The first four fields hold no rows, and are all that predicting needs.

    The abilities, from `sample` on, are refused unless the estimator supplies them.

    Attributes:
        recipe: Turns new data into a block of rows.
        mean: What is predicted: one value a row, or one for each outcome by its label.
        solution: What else the estimator found. Only its own folder reads it.
        standard_errors: A refusal, if the estimate has no covariance. Its root is then NaN.
        plots: The estimator's own kinds of plot by name. Each takes this record, then options.
        sandwich: The robust covariance that `estimate` and `tests` hold, if they hold one.
        attributes: For a fit that was loaded from a file, what makes each `kept` attribute anew.
    """

    estimate: Estimate
    recipe: Recipe
    mean: Predictor | Mapping[Hashable, Predictor]
    report: Report
    nobs: int
    df_resid: Any
    deviance: float
    solution: Solution

    sample: Sample | Refusal = field(default=_no("rows"))
    tests: Tests | Refusal = field(default=_no("tests or confidence intervals"))
    posterior: Posterior | Refusal = field(default=_no("posterior"))
    likelihood: Likelihood | Refusal = field(default=_no("likelihood, AIC or BIC"))
    residuals: Residuals | Refusal = field(default=_no("residuals"))
    influence: Influence | Refusal = field(default=_no("influence measures"))
    scores: Scores | Refusal = field(default=_no("robust covariance"))
    predictive: Predictive | Refusal = field(default=_no("prediction intervals"))
    glm: GeneralizedLinear | Refusal = field(default=_no("variance function"))
    squares: SumsOfSquares | Refusal = field(default=_no("sums of squares"))
    standard_errors: Literal[True] | Refusal = True
    plots: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    sandwich: Sandwich | None = None
    attributes: Mapping[str, Callable[[], Any]] | None = None

    @property
    def predictor(self) -> Predictor:
        """The mean, for work that needs one value a row."""
        if isinstance(self.mean, Predictor):
            return self.mean
        raise FitError(
            f"This needs one mean a row, but the fit predicts each of {listing(self.mean)}. Use "
            "predict(), or fit a binomial glm() to one outcome."
        )

    @property
    def outcomes(self) -> dict[Hashable, Fitted[Solution]]:
        """The fit as a model of each outcome alone. Empty if it has one mean."""
        several = {} if isinstance(self.mean, Predictor) else self.mean
        return {label: replace(self, mean=one) for label, one in several.items()}

    @property
    def with_nuisance(self) -> Fitted[Solution]:
        """The fit with every parameter that its mean depends on, for the errors of predictions."""
        joint = self.estimate.joint
        if joint is None:
            return self
        return replace(self, estimate=replace(joint, df=self.estimate.df))

    @property
    def parts(self) -> Sequence[LinearPart]:
        return self.sample.parts if self.sample else ()

    def check_terms(self, caller: str) -> None:
        """Refuse to drop terms from a model whose coefficients belong to none."""
        if self.estimate.coordinates.names and not self.estimate.coordinates.terms:
            raise FitError(
                f"{caller}() needs terms, but {self.report.kind} has parameters and no terms. Fit "
                "the smaller model and use gk.anova(small, large), or test a parameter's value "
                "with linear_hypothesis()."
            )

    @property
    def has_intervals(self) -> bool:
        """Whether there are confidence or credible intervals."""
        return bool(self.tests or self.posterior)

    @property
    def absorbed(self) -> Absorbed | None:
        """The effects after the formula's bar, if the fit has any."""
        return self.mean.absorbed if isinstance(self.mean, Predictor) else None

    @property
    def has_constant(self) -> bool:
        """Whether the model has an intercept, or absorbed effects that hold one."""
        return self.estimate.coordinates.has_intercept or self.absorbed is not None

    @property
    def is_linear(self) -> bool:
        """Whether there is one linear predictor, with a coefficient for each column of X."""
        return isinstance(self.mean, LinearPredictor)

    @property
    def is_least_squares(self) -> bool:
        """Whether the fit is `lm`'s, or the Gaussian GLM that equals it."""
        return bool(self.glm) and self.predictor.model.is_normal_identity

    @property
    def design(self) -> Design:
        return need(self.sample).design

    @property
    def data(self) -> ModelData:
        return need(self.sample).data


class FitBase(Guarded, Generic[Solution]):
    """The base of the public `Fit`, which the layers below that can take apart."""

    def __init__(self, fitted: Fitted[Solution]) -> None:
        self._fitted = fitted


def kept(compute: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Goes under `@property`: a saved fit keeps the attribute's value, under its public name."""

    @wraps(compute)
    def get(fit: FitBase[Any]) -> Value:
        if (saved := fit._fitted.attributes) is None:
            return compute(fit)
        return need(saved.get(compute.__name__, NOT_SAVED))()

    vars(get)["is_kept"] = True
    return get


class FitSet(Guarded, Mapping[Any, Any]):
    """Fits of one model at several values of an option, such as the quantile."""

    _option: ClassVar[str]


def labelled_fits(fits: FitSet) -> dict[str, Any]:
    return {f"{fits._option}={value:g}": fit for value, fit in fits.items()}


def contract_of(fit: object, caller: str) -> Fitted[Any]:
    """The record behind the fit that a user passed to a public function."""
    if isinstance(fit, FitBase):
        return fit._fitted
    if isinstance(fit, FitSet):
        raise GlmkitError(
            f"{caller}() takes the fit at one {fit._option}: pick it, as in "
            f"fits[{next(iter(fit)):g}]."
        )
    raise GlmkitError(
        f"{caller}() takes a fit, such as gk.lm('y ~ x', data), not {type(fit).__name__}."
    )
