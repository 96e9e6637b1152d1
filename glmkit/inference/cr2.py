"""Bell and McCaffrey's clustered covariance, CR2, with Satterthwaite's degrees of freedom.

Residuals are smaller than errors, and more so in a cluster with high leverage. CR2 stretches each
cluster's so that the covariance is unbiased if the errors are independent, with the variances
Phi of a working model. The hat matrix is H = T K', with T = X R, K = W X R and R R' = (X'WX)^-1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.errors import FitError
from glmkit.inference.estimate import DfRule, JointTest

_MOST_FLOATS = 2**25  # In each of the three tables that the degrees of freedom keep.
_CHUNK_FLOATS = 2**21


class WhitenedRows(NamedTuple):
    """A fit's rows, scaled so that the model gives each error the same variance.

    Attributes:
        basis: Orthonormal columns, W^(1/2) X R. The first belong to the coefficients.
        variances: The model's variance of each row before that scaling.
    """

    basis: Floats
    residuals: Floats
    variances: Floats
    groups: Integers


def check_size(count: int, width: int, rank: int) -> None:
    if count * width * rank > _MOST_FLOATS:
        raise FitError(
            f"CR2 is too large for {count:,} clusters and {width:,} columns. Absorb a factor that "
            "the clusters contain, as in y ~ x | firm. With many clusters, type='HC1' is as good."
        )


def bias_reduced(
    rows: WhitenedRows, count: int, bread: Floats, is_homoskedastic: bool
) -> tuple[Floats, Satterthwaite]:
    """Each cluster's adjusted total of whitened scores, and the rule for degrees of freedom.

    The working model is the fit's own, or else one of equal variances whatever the weights.
    """
    scale = np.sqrt(rows.variances / rows.variances.mean())[:, None]
    phi = np.ones_like(scale) if is_homoskedastic else scale**2
    left, right, errors = rows.basis * scale, rows.basis / scale, rows.residuals * scale[:, 0]
    omega, rank = right.T @ (phi * right), bread.shape[1]
    totals, own = np.empty((count, rank)), np.empty((count, rank, rank))
    loadings = np.empty((count, 2 * len(omega), rank))
    ends = np.cumsum(np.bincount(rows.groups, minlength=count))
    for number, at in enumerate(np.split(np.argsort(rows.groups, kind="stable"), ends[:-1])):
        sides = np.hstack([left[at], phi[at] * right[at]])
        adjusted = _adjusted(right[at, :rank], sides, phi[at], omega)
        totals[number] = errors[at] @ adjusted
        own[number], loadings[number] = adjusted.T @ (phi[at] * adjusted), sides.T @ adjusted
    return totals, Satterthwaite(bread, own, loadings, omega)


def _coupled(omega: Floats, loadings: Floats) -> Floats:
    """J times the loadings, where (I - H) Phi (I - H)' = Phi + [T, Phi K] J [T, Phi K]'."""
    first, second = np.split(loadings, 2, axis=-2)
    return np.concatenate([omega @ first - second, -first], axis=-2)


def _adjusted(columns: Floats, sides: Floats, phi: Floats, omega: Floats) -> Floats:
    """A times the columns: A = D (D C D)^(-1/2) D, for D^2 = Phi and residual covariance C."""
    root = np.sqrt(phi)
    sides, columns = root * sides, root * columns
    axes = _axes(np.hstack([sides, columns]), phi**2)
    # Phi's range is kept out of the eigenproblem, whose rounding would hide an eigenvalue of 0.
    turned, upper = np.linalg.qr(phi * axes)
    reduced = turned.T @ (sides / phi)
    values, vectors = np.linalg.eigh(np.eye(len(upper)) + reduced @ _coupled(omega, reduced.T))
    # A cluster's own dummy leaves a direction with no residual, which is left out.
    kept = values > 1e-10 * max(values[-1], 1)
    vectors, sizes = vectors[:, kept], np.sqrt(values[kept])
    # In this form A has no part along that direction, where it would be huge and have to cancel.
    left, _, right = np.linalg.svd(upper.T @ (vectors * sizes), full_matrices=False)
    return turned @ ((vectors / sizes) @ (right.T @ (left.T @ (axes.T @ columns)))) / root


def _axes(columns: Floats, diagonal: Floats) -> Floats:
    """Orthonormal axes that hold any smooth function of the diagonal times the columns.

    A large cluster's matrix is diagonal but for a low rank, so these few are all that it needs.
    """
    low, high = diagonal.min(), diagonal.max()
    count = 0 if low == high else math.ceil(2 * math.log(16 * high / low))
    if (count + 1) * columns.shape[1] >= len(columns):
        return np.eye(len(columns))
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    columns = vectors[:, sizes > 1e-13 * sizes[0]]
    shifts = np.geomspace(low / 4, 4 * high, count)
    return np.linalg.qr(np.hstack([columns, *(columns / (diagonal + s) for s in shifts)]))[0]


@dataclass(frozen=True, eq=False)
class Satterthwaite(DfRule):
    """Matches the variance of CR2 under the working model to a Wishart's.

    The adjusted totals of clusters i and j have covariance S_ij = loadings_i' J loadings_j, plus
    own_i if they are the same cluster.
    """

    bread: Floats
    own: Floats
    loadings: Floats
    omega: Floats

    def single(self, rows: Floats) -> Floats:
        size = max(_CHUNK_FLOATS // max(self.loadings[..., 0].size, self.omega.size), 1)
        parts = np.split(rows @ self.bread, range(size, len(rows), size))
        with np.errstate(all="ignore"):
            return np.concatenate([self._single(part) for part in parts])

    def _single(self, rows: Floats) -> Floats:
        rows = rows / np.abs(rows).max(axis=1, keepdims=True)
        own = np.einsum("gkr,rk->rg", self.own @ rows.T, rows)
        loadings = (self.loadings @ rows.T).transpose(2, 1, 0)
        coupled = _coupled(self.omega, loadings)
        shared = np.sum(loadings * coupled, axis=1)
        square = coupled @ loadings.transpose(0, 2, 1)
        spread = np.einsum("rab,rba->r", square, square) + np.sum(own * (own + 2 * shared), axis=1)
        df = np.sum(own + shared, axis=1) ** 2 / spread
        # It lies between 1 and the number of clusters, unless extreme weights left no digits.
        return np.where((df > 0.99) & (df < 1.01 * len(self.own)), df, np.nan)

    def joint(self, rows: Floats, values: Floats, wald: float) -> JointTest:
        """Hotelling's approximation, which clubSandwich calls HTZ."""
        size, axes = len(rows), np.linalg.qr((rows @ self.bread).T)[0]
        means, vectors = np.linalg.eigh(np.sum(self._moments(axes)[2:], axis=(0, 1)))
        if not means[0] > 1e-10 * means[-1]:
            return JointTest(math.nan, math.nan)
        loadings, coupled, own, shared = self._moments(axes @ (vectors / np.sqrt(means)))
        spread = _spread(own + shared) - _spread(shared) + _spread_of_pairs(loadings, coupled)
        wishart_df = size * (size + 1) / spread
        df = wishart_df - size + 1
        return JointTest(wald * df / wishart_df, df) if df > 0 else JointTest(math.nan, math.nan)

    def _moments(self, axes: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        loadings = self.loadings @ axes
        coupled = _coupled(self.omega, loadings)
        return loadings, coupled, axes.T @ self.own @ axes, loadings.transpose(0, 2, 1) @ coupled


def _spread(blocks: Floats) -> float:
    """The sum of tr(S S) + tr(S)^2 over a stack of square matrices S."""
    return float(np.einsum("gst,gts->", blocks, blocks) + np.sum(np.einsum("gss->g", blocks) ** 2))


def _spread_of_pairs(loadings: Floats, coupled: Floats) -> float:
    """`_spread` of loadings_i' coupled_j over all pairs of clusters, by the cheaper order."""
    if len(loadings) <= loadings[0].size:
        return sum(_spread(one.T @ coupled) for one in loadings)
    first, second = (np.tensordot(side, side, (0, 0)) for side in (loadings, coupled))
    return float(np.sum(first * second) + np.einsum("asbt,atbs->", first, second))
