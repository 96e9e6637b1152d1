"""The joint confidence ellipsoid of some or all of a fit's coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit.arrays import Floats
from glmkit.boundary import Guarded
from glmkit.drawing.ellipse import Ellipsoid, draw_ellipsoid
from glmkit.errors import FitError, GlmkitError, check_fraction, counted, listing, shorten
from glmkit.formula import canonical
from glmkit.inference import distributions
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.equations import find_coefficient
from glmkit.inference.estimate import Estimate
from glmkit.inference.report import table_notes
from glmkit.solvers.triangle import solve_upper, upper_factor
from glmkit.tables import Table, format_number

_MOST_DRAWN = 4


def confidence_region(
    fit: FitBase[Any], terms: Any = None, level: float = 0.95
) -> ConfidenceRegion:
    """The ellipsoid that holds several true coefficients at once, with this confidence.

    It is the set of values that a Wald test doesn't reject: exact for `lm` with normal errors,
    and otherwise a large-sample approximation.

    Args:
        fit: Any fit that has tests. A covariance from `with_vcov` is used.
        terms: Names of terms or of coefficients. By default all that aren't aliased.
        level: The confidence level.

    Examples:
        >>> import glmkit as gk
        >>> region = gk.confidence_region(gk.lm("dist ~ speed", gk.datasets.load("cars")))
        >>> region.contains([-10, 3.5]), region.contains([-10, 4.5])
        (True, False)
    """
    fitted = contract_of(fit, "confidence_region")
    need(fitted.tests)
    return ConfidenceRegion(
        fitted, coefficient_columns(fitted, terms), check_fraction("level", level)
    )


def coefficient_columns(fitted: Fitted[Any], terms: Any) -> list[int]:
    """The positions of the named terms' or coefficients' columns, without aliased ones."""
    coordinates = fitted.estimate.coordinates
    aliased = set(coordinates.aliased.tolist())
    if terms is None:
        return [column for column in range(len(coordinates.names)) if column not in aliased]
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not names or not all(isinstance(name, str) for name in names):
        raise GlmkitError(
            f"terms must be one or more names of terms or coefficients, not {shorten(repr(terms))}."
            f" The coefficients are {listing(coordinates.names, 10)}."
        )
    spans = {canonical(term.name): term.columns for term in coordinates.terms}
    columns: list[int] = []
    for name in names:
        span = spans.get(canonical(name)) or [find_coefficient(name, coordinates.names)]
        if aliased.issuperset(span):
            raise FitError(f"{name!r} is aliased, so it has no estimate. Leave it out of terms.")
        columns += [column for column in span if column not in aliased]
    return list(dict.fromkeys(columns))


class ConfidenceRegion(Guarded):
    """What `confidence_region` returns. It prints the least and the most of each coefficient."""

    def __init__(self, fitted: Fitted[Any], columns: list[int], level: float) -> None:
        estimate = fitted.estimate
        self._known = estimate.coordinates.names
        self._names = [self._known[column] for column in columns]
        self._level, self._df_resid = level, estimate.df
        self._own_df = np.broadcast_to(estimate.coef_df, len(self._known))[columns]
        self._centre, self._root = estimate.coef[columns], estimate.reported_root()[columns]
        self._free, self._ties = _free_and_tied(estimate, columns)
        self._upper = _covariance_factor(fitted, [columns[j] for j in self._free])
        scale = 1.0
        if estimate.df_rule is not None:
            rows = estimate.coordinates.coefficient_rows()[[columns[j] for j in self._free]]
            # The test of a point one error away shows how the rule scales Wald's statistic.
            point = rows @ estimate.working + self._upper[0]
            scale, self._df_resid = estimate.df_rule.joint(rows, point, 1.0)
        self._radius = distributions.scheffe_multiplier(level, self.df, self._df_resid)
        self._radius /= math.sqrt(scale)
        self._notes = table_notes(fitted)
        if len(estimate.coordinates.aliased):
            self._notes.append("The coefficients are those of the model without aliased columns.")
        if self.df < len(columns):
            self._notes.append("The region is flat: its points satisfy the fit's constraints.")

    @property
    def coef(self) -> pd.Series:
        """The estimates, which are the region's centre."""
        return pd.Series(self._centre.copy(), self._names, name="estimate")

    @property
    def level(self) -> float:
        """The confidence level."""
        return self._level

    @property
    def df(self) -> int:
        """The region's dimension: its coefficients, less those that constraints tie."""
        return len(self._free)

    def contains(self, beta: Any) -> bool:
        """Whether the region holds these coefficients.

        Args:
            beta: A value for each of `coef`: in order, or by name in a dict or a Series, where
                the fit's other coefficients may appear too.
        """
        values, free = self._read(beta), self._free
        gap, size = values - self._centre, np.abs(values) + np.abs(self._centre)
        with np.errstate(over="ignore", invalid="ignore"):
            rounding = 1e-9 * (size + np.abs(self._ties) @ size[free])
            is_allowed = (np.abs(gap - self._ties @ gap[free]) <= rounding).all()
            distance = np.linalg.norm(solve_upper(self._upper, gap[free], transpose=True))
        return bool(is_allowed and distance <= self._radius)

    def plot(self, terms: Any = None, *, ax: Any = None) -> Any:
        """A Matplotlib figure of the ellipse beside the individual intervals.

        A region of three or four coefficients gets a panel for its shadow on each pair.

        Args:
            terms: Two of the region's coefficients, to draw only its shadow on those.
            ax: Axes to draw on, one for each panel.
        """
        names, chosen = self._names, list(range(len(self._names)))
        if terms is not None:
            is_pair = isinstance(terms, list | tuple) and len(terms) == 2
            chosen = [find_coefficient(str(name), names) for name in terms] if is_pair else []
        if not 0 < len(set(chosen)) == len(chosen) <= _MOST_DRAWN:
            raise GlmkitError(
                f"Name two of the region's coefficients to draw, as in terms=[a, b]. They are "
                f"{listing(names, 10)}."
            )
        critical = distributions.critical_value((1 - self._level) / 2, self._own_df)
        percent = distributions.percent(self._level)
        shape = Ellipsoid(
            names, self._centre, self._root, self._radius, critical, percent, self._notes
        )
        return draw_ellipsoid(shape, chosen, ax)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str | None:
        return self._table()._repr_html_()

    def _table(self) -> Table:
        reach = self._radius * np.linalg.norm(self._root, axis=1)
        reference = f"chi-square on {self.df} df"
        if math.isfinite(self._df_resid):
            reference = f"{self.df} F on {self.df} and {distributions.df_text(self._df_resid)} df"
        return Table(
            {
                "estimate": self._centre,
                "lower": self._centre - reach,
                "upper": self._centre + reach,
            },
            self._names,
            title=f"{distributions.percent(self.level)} joint confidence region",
            notes=[
                f"Where the Wald statistic is at most {format_number(self._radius**2)} "
                f"({reference}).",
                "lower and upper are the sides of the smallest box around it.",
                *self._notes,
            ],
        )

    def _read(self, beta: Any) -> Floats:
        if isinstance(beta, pd.Series) and isinstance(beta.index, pd.RangeIndex):
            beta = beta.to_numpy()
        if isinstance(beta, Mapping | pd.Series):
            given = {self._known[find_coefficient(str(k), self._known)]: v for k, v in beta.items()}
            if absent := [name for name in self._names if name not in given]:
                raise GlmkitError(
                    f"beta has no value for {listing(absent)}. Give one, or make the region with "
                    "terms= for just the coefficients that you have."
                )
            beta = [given[name] for name in self._names]
        try:
            values = np.atleast_1d(np.asarray(beta, dtype=float))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != self._centre.shape or not np.isfinite(values).all():
            raise GlmkitError(
                f"beta must be {counted(len(self._names), 'finite number')}, for "
                f"{listing(self._names, 10)}; not {shorten(repr(beta))}."
            )
        return values


def _free_and_tied(estimate: Estimate, columns: list[int]) -> tuple[list[int], Floats]:
    """Which of the columns can vary freely, and the matrix that takes their changes to all."""
    if estimate.constraint is None:
        return list(range(len(columns))), np.eye(len(columns))
    # The rank comes from the equations: the covariance can't tell a tie from collinearity.
    matrix = estimate.constraint.equations.matrix
    matrix = np.vstack([matrix, np.eye(matrix.shape[1])[estimate.coordinates.aliased]])
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    scale = np.where(matrix.any(axis=0), np.abs(matrix).max(axis=0), 1)
    moves = linalg.null_space(matrix / scale)[columns]
    if not moves.size:
        return [], moves
    _, upper, order = linalg.qr(moves.T, mode="economic", pivoting=True)
    free = np.sort(order[: np.count_nonzero(np.abs(upper.diagonal()) > 1e-10)])
    ties = moves @ np.linalg.pinv(moves[free])
    ties[np.abs(ties) < 1e-12] = 0
    return free.tolist(), ties * scale[columns][free] / scale[columns][:, None]


def _covariance_factor(fitted: Fitted[Any], columns: list[int]) -> Floats:
    """The triangle T with T'T the covariance of these coefficients, if that isn't singular."""
    if not columns:
        raise FitError(
            "These coefficients are fixed by the fit's constraints, or there are none, so they "
            "have no region. Choose terms that were estimated."
        )
    root = fitted.estimate.reported_root()[columns]
    if not np.isfinite(root).all() or not root.any():
        raise FitError(
            "The fit has no standard errors, so it has no confidence region. summary() says why."
        )
    if (robust := fitted.sandwich) is not None:
        # Measured against the model's own covariance, so that units and collinearity cancel.
        own = upper_factor(robust.classical.estimate.reported_root()[columns].T)
        ratios = np.linalg.svd(solve_upper(own, root, transpose=True), compute_uv=False)
        if len(ratios) < len(columns) or ratios[-1] < 1e-6 * ratios[0]:
            raise FitError(
                f"The covariance ({robust.label}) of these {len(columns)} coefficients is "
                "singular, as happens with too few clusters. Choose fewer terms."
            )
    return upper_factor(root.T)
