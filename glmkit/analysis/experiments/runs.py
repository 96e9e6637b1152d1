"""What each possible run of an experiment would tell about a model's coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.data.libraries import is_lazy
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.storage import Storage
from glmkit.errors import (
    DataError,
    DataWarning,
    FitError,
    FormulaError,
    GlmkitError,
    counted,
    listing,
    shorten,
    warn,
)
from glmkit.families import NegativeBinomial
from glmkit.families.response_model import ResponseModel
from glmkit.formula import ModelData
from glmkit.formula.parsing.formula import sides
from glmkit.formula.parsing.formulaic_objects import formula_text
from glmkit.formula.parsing.syntax import Name, Read, parse_expression, walk
from glmkit.inference.coordinates import Coordinates
from glmkit.prepare import prepare
from glmkit.solvers.factorise import find_rank
from glmkit.solvers.triangle import from_householder, upper_factor


def as_frame(what: str, points: Any) -> pd.DataFrame:
    if is_lazy(points):
        raise DataError(f"{what} must be in memory. Call .compute() on the Dask frame first.")
    return Frame.of(points).to_pandas(None)


@dataclass(frozen=True, eq=False)
class Runs:
    """A model's rows without a response.

    Attributes:
        what: What messages call them, such as "candidates".
        coef: The guess at the coefficients, on which a GLM's information depends.
    """

    what: str
    data: ModelData
    design: Design
    model: ResponseModel
    coef: Floats

    @classmethod
    def of(
        cls, what: str, formula: Any, points: pd.DataFrame, model: ResponseModel, coef: Any
    ) -> Runs:
        if isinstance(model.family, NegativeBinomial) and model.family.theta is None:
            raise GlmkitError(
                "What a run tells depends on theta. Give a guess, as in "
                "family=gk.families.NegativeBinomial(theta=2)."
            )
        data = _without_response(formula, points)
        if data.n_missing:
            dropped = f"{counted(data.n_missing, 'row')} of the {what}"
            warn(DataWarning(f"Left out {dropped}, where a value is missing or undefined."))
        for variable in data.recipe.variables.values():
            if variable.levels is not None and len(variable.levels) == 1:
                raise FitError(
                    f"The {what} can't identify the term {variable.name!r}: it is "
                    f"{variable.levels[0]!r} in every row. Add another level, or drop the term."
                )
        for warning in data.warnings:
            warn(warning)
        design = Design.of(data.recipe.layout, data.rows)
        if not design.width:
            raise FitError("The formula has no coefficients to estimate. Add a term.")
        return cls(what, data, design, model, _read_guess(coef, design.layout.names, model))

    @property
    def block(self) -> Block:
        return self.design.rows.whole(self.what)

    def matrix(self, block: Block) -> Floats:
        """X in the data's own units."""
        return BlockMatrix(Storage(self.design.layout), block).matrix()

    def eta(self, block: Block) -> Floats:
        eta = self.matrix(block) @ self.coef
        return eta if block.offset is None else eta + block.offset

    @cached_property
    def weights(self) -> Floats:
        """Each run's expected information about its own linear predictor."""
        model, eta = self.model, self.eta(self.block)
        with np.errstate(all="ignore"):
            weights = model.contributions(model.mean(eta), eta).information + np.zeros(len(eta))
            valid = np.isfinite(weights) & (weights >= 0) & (model.slack(eta) > 0)
        if not valid.all():
            raise FitError(
                f"With this coef the linear predictor is {eta[~valid][0]:.4g} at one of the "
                f"{self.what}, which gives no valid {model.family.name} mean with the "
                f"{model.link.name} link. Change the guess, or leave out such settings."
            )
        return weights

    @cached_property
    def weighted(self) -> Floats:
        """The rows F whose F'F is the information, in the working basis."""
        return self.design.whole(self.what)[0] * np.sqrt(self.weights)[:, None]

    @cached_property
    def coordinates(self) -> Coordinates:
        """The information of all rows together, which must determine every coefficient."""
        count = self.data.nobs
        found = Coordinates.of(self.design, find_rank(self.design), count)
        remedy = "Add other settings (a power k needs k + 1 values), or drop the term."
        if not len(found.aliased) and not self.model.is_normal_identity:
            norms = np.linalg.norm(self.weighted, axis=0)
            triangle, _ = from_householder(upper_factor(self.weighted), norms)
            found = Coordinates.of(self.design, triangle, count)
            remedy = "With this coef, too few settings have a mean away from its limit: check it."
        if len(found.aliased):
            null = np.abs(self.design.centring.original(found.triangle.null)[:, 0])
            null = null * self.design.centring.original_norms(found.triangle.norms)
            lost = found.terms_of(found.aliased)
            others = [
                t for t in found.terms_of(np.flatnonzero(null > 1e-7 * null.max())) if t != lost[0]
            ]
            cause = f"can't be told from {listing(others)}" if others else "has no information"
            raise FitError(
                f"The {self.what} can't identify {listing(lost)}: in these "
                f"{counted(count, 'row')}, {lost[0]!r} {cause}. {remedy}"
            )
        return found

    def mean_gradients(self, block: Block) -> Floats:
        """The mean's derivatives by the working coefficients, a row for each of these rows."""
        with np.errstate(all="ignore"):
            rates = self.model.link.derivative(self.eta(block)) + np.zeros(block.size)
        return BlockMatrix(self.design.storage, block).matrix() * rates[:, None]


def _without_response(formula: Any, points: pd.DataFrame) -> ModelData:
    """A response, if the formula has one, is not read: it stands for what will be measured."""
    text = formula_text(formula)
    left, right = sides(text if "~" in text else f"~ {text}")
    nodes = walk(parse_expression(left.strip())) if left.strip() else ()
    measured = {
        n.text if isinstance(n, Name) else n.column for n in nodes if isinstance(n, Name | Read)
    }
    if left.strip().startswith("cbind"):
        raise FormulaError(
            f"A run is one trial, so the numbers of trials in {shorten(left.strip())} would be "
            "ignored. Leave out the response, and repeat each row once for each of its trials."
        )
    response = "response"
    while response in points.columns or response in right:
        response += "_"
    known = points.loc[:, [str(name) not in measured for name in points.columns]]
    try:
        return prepare(f"{response} ~ {right.strip()}", known.assign(**{response: 0.0}))
    except FormulaError as error:  # The user knows nothing of the stand-in.
        message = str(error).replace(f", {response!r}", "").replace(f"{response} ~", "~")
        raise FormulaError(message) from None


def _read_guess(coef: Any, names: tuple[str, ...], model: ResponseModel) -> Floats:
    if coef is None:
        if model.is_normal_identity:
            return np.zeros(len(names))
        raise GlmkitError(
            f"What a run tells about a {model.family.name} model with the {model.link.name} link "
            f"depends on its coefficients. Give a guess as coef=, for {listing(names, 12)}."
        )
    if model.is_normal_identity:
        raise GlmkitError(
            "A linear model's precision doesn't depend on its coefficients. Leave out coef, or "
            "give the GLM's family."
        )
    if isinstance(coef, Mapping | pd.Series):
        given = dict(coef)
        if odd := [name for name in (*given, *names) if (name in given) != (name in names)]:
            raise GlmkitError(
                f"coef {'has' if odd[0] in given else 'lacks'} {odd[0]!r}. It needs a value for "
                f"each of {listing(names, 12)}."
            )
        coef = [given[name] for name in names]
    try:
        values = np.atleast_1d(np.array(coef, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise GlmkitError(
            f"coef must be {counted(len(names), 'finite number')}, as a list or a dict, for "
            f"{listing(names, 12)}."
        )
    return values
