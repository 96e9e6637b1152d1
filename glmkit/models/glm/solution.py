"""What a GLM's solver is given and what it returns, and the covariance at that solution."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.families.response_model import ResponseModel
from glmkit.models.glm.likelihood import GlmObjective, GlmState
from glmkit.models.glm.separation import Separation
from glmkit.models.glm.start import InitialInformation
from glmkit.solvers.elimination import WIDE, Elimination, orthogonal_positions
from glmkit.solvers.factorise import SAFE_INFLATION, factorise
from glmkit.solvers.newton import Iteration
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import Triangle, inverse_root

ALGORITHMS = ("irls", "fisher", "newton")


@dataclass(frozen=True, eq=False)
class Settings:
    """How to iterate.

    Attributes:
        algorithm: One of `ALGORITHMS`.
        max_iter: The most iterations.
        tol: Stop when the next step is below this many standard errors.
        typical: The mean response.
        penalised: The columns of Firth's penalty, or None for maximum likelihood.
    """

    algorithm: str
    max_iter: int
    tol: float
    typical: float
    penalised: Subspace | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A GLM's estimate in the working basis.

    Attributes:
        state: The objective at the estimate.
        initial: The information at the start, which decided the rank.
        converged: Whether the optimum was reached.
        on_boundary: Whether it lies where a mean reaches the end of its range.
        separation: The evidence, if there is no optimum.
    """

    state: GlmState
    initial: InitialInformation
    history: tuple[Iteration, ...]
    converged: bool
    on_boundary: bool = False
    separation: Separation | None = None

    @property
    def coef(self) -> Floats:
        return self.state.coef

    @property
    def space(self) -> Subspace:
        """The subspace that was asked for, without its aliased columns."""
        return self.initial.space

    @property
    def triangle(self) -> Triangle:
        """The factor that decided which columns are aliased."""
        return self.initial.triangle

    @property
    def total_weight(self) -> float:
        """The sum of the weights in `triangle`."""
        return self.initial.total_weight

    @property
    def is_regular(self) -> bool:
        return self.converged and not self.on_boundary


def covariance_root(design: Design, model: ResponseModel, solution: Solution) -> Floats:
    """A root of the inverse expected information at the estimate."""
    likelihood, state, space = GlmObjective(design, model), solution.state, solution.space
    weights = likelihood.weights(state.coef)
    gram = design.gram(weights) if state.observed or solution.on_boundary else state.information
    if solution.separation and solution.triangle.inflation <= SAFE_INFLATION:
        # The errors that need a Householder mean nothing here. A small ridge leaves the others.
        free = space.project_gram(gram)
        if (root := inverse_root(free + np.diag(1e-14 * free.diagonal()))) is not None:
            return space.lift(root)
    if (root := _by_elimination(design, space, gram)) is not None:
        return space.lift(root)
    triangle = factorise(design, space, gram, weights)
    if triangle.rank < len(space.free):
        return np.full((design.width, len(space.free)), math.nan)
    return space.lift(triangle.inverse)


def _by_elimination(design: Design, space: Subspace, gram: Floats) -> Floats | None:
    """The root without a full factorisation, if there is a wide factor and the digits are safe."""
    diagonal = orthogonal_positions(design.storage, space)
    if len(diagonal) < WIDE:
        return None
    gram = space.project_gram(gram)
    if (parts := Elimination.of(gram, diagonal, 0)) is None:
        return None
    root = parts.root()
    inflation = (np.einsum("ij,ij->i", root, root) * gram.diagonal()).max()
    return root if inflation <= SAFE_INFLATION else None
