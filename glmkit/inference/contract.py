"""A fit's private side: what each kind supplies, and what the rest of the package builds on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from glmkit.design.design import Design
from glmkit.design.layout import Layout
from glmkit.errors import FitError
from glmkit.families.response_model import ResponseModel, resolve
from glmkit.formula import ModelData
from glmkit.inference.estimate import Estimate
from glmkit.inference.residuals import Rowwise
from glmkit.inference.tests import Evidence
from glmkit.models import habits
from glmkit.models.common import Parts

Solved = TypeVar("Solved")


class Internals(ABC, Generic[Solved]):
    """The base of `Fit`, which adds the public methods."""

    # What this kind of fit can't do, each with the reason and what to use instead. The keys are
    # "likelihood", "tests", "prediction", "influence", "with_vcov" and "classify".
    _lacks: ClassVar[dict[str, str]] = {}
    _default_residuals: ClassVar[str] = "response"
    _IDENTITY: ClassVar[ResponseModel] = resolve("gaussian")

    def __init__(self, parts: Parts, solved: Solved) -> None:
        self._parts, self._solved = parts, solved

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name: str) -> Any:
            habits.redirect(name)
            return object.__getattribute__(self, name)  # Python's own error, or a property's.

    # What each kind of fit supplies.

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @property
    @abstractmethod
    def _classical(self) -> Evidence:
        """The fit as tests see it, with the model's own covariance."""

    @property
    @abstractmethod
    def _rowwise(self) -> Rowwise: ...

    @classmethod
    @abstractmethod
    def _fit(cls, data: ModelData, layout: Layout, **options: Any) -> Self:
        """Fit with the options of `Parts.options`. Warnings are kept, not given."""

    @abstractmethod
    def _glance(self) -> dict[str, Any]: ...

    @abstractmethod
    def _statistics(self) -> list[tuple[str, str]]:
        """The summary's lines below the coefficients."""

    def _likelihood(self) -> tuple[float, float]:
        """The log-likelihood, and how many parameters it has."""
        raise NotImplementedError

    def _facts(self) -> list[tuple[str, str]]:
        """The summary's lines about the model, after the formula."""
        return []

    def _notes(self) -> list[str]:
        return []

    def _refit_notes(self) -> list[str]:
        """What a table that rests on refits should say about them."""
        return []

    @property
    def _kind(self) -> str:
        """Words that are equal for two fits just when one can be tested against the other."""
        return f"a {self._title.lower()}"

    def _gain_over(self, smaller: Self) -> float | None:
        """The fall in deviance from a nested fit, or None if only a refit can tell."""
        return None

    @property
    def _model(self) -> ResponseModel:
        return self._IDENTITY

    # What the rest of the package builds on.

    @property
    def _estimate(self) -> Estimate:
        return self._parts.estimate

    @property
    def _evidence(self) -> Evidence:
        """The fit as tests see it, with the covariance in use."""
        if self._parts.robust is None:
            return self._classical
        reason = f"it can't honour the {self._parts.robust.label} covariance"
        return replace(self._classical, estimate=self._estimate, only_wald=reason)

    @property
    def _data(self) -> ModelData:
        if self._parts.data is None:
            raise FitError(
                "This fit was made from cross-products, so it has no rows and no formula. "
                "Use estimate() for a prediction, or fit the data with lm()."
            )
        return self._parts.data

    @property
    def _design(self) -> Design:
        assert self._data is not None
        assert self._parts.design is not None
        return self._parts.design

    def _require(self, ability: str) -> None:
        if ability in self._lacks:
            raise FitError(self._lacks[ability])
