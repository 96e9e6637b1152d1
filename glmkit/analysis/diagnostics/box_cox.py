"""Box and Cox's choice of a power for the response, by its profile likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from glmkit.analysis.diagnostics.auxiliary import Auxiliary
from glmkit.arrays import Floats
from glmkit.data.missing import RowExamples
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, axes
from glmkit.errors import DataError, FitError, check_fraction, shorten
from glmkit.inference.contract import FitBase, Fitted, contract_of
from glmkit.inference.distributions import chi_square_tail, percent
from glmkit.inference.report import table_notes
from glmkit.tables import Table, p_text

_LARGEST_EXPONENT = 100  # Of e, in a transformed response. Its square must not overflow.
_POINTS = 41


class BoxCoxTable(Table):
    """The best power, with its interval. `plot()` draws the profile."""

    _metadata: ClassVar[list[str]] = [*Table._metadata, "_powers", "_loglik", "_cutoff"]
    _powers: Floats
    _loglik: Floats
    _cutoff: float

    def plot(self, ax: Any = None) -> Any:
        """A Matplotlib figure of the log-likelihood against the power.

        Args:
            ax: The axes to draw on. By default, new ones.
        """
        figure, ax = axes(ax)
        estimate, *bounds = self.iloc[0]
        ax.plot(self._powers, self._loglik, color=COLOURS[0], linewidth=2)
        ax.axvspan(*np.clip(bounds, *self._powers[[0, -1]]), color=COLOURS[0], alpha=0.12, lw=0)
        ax.axhline(self._cutoff, **marks.GUIDE)
        ax.axvline(estimate, **marks.GUIDE)
        marks.describe(ax, self.title, "Power (0 is the log)", "Log-likelihood, less its maximum")
        return figure


def box_cox(fit: FitBase[Any], *, level: float = 0.95) -> BoxCoxTable:
    """The power p for which (y^p - 1) / p best suits the model. A power of 0 is the log.

    Args:
        fit: A least-squares fit with a positive response.
        level: The level of the profile-likelihood interval.

    Returns:
        One row: `estimate`, `lower` and `upper`. The table's `plot()` draws the profile.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lm("Volume ~ Girth + Height", gk.datasets.load("trees"))
        >>> gk.box_cox(fit).round(2).to_numpy().tolist()
        [[0.31, 0.12, 0.49]]
    """
    from scipy.optimize import brentq, minimize_scalar  # Slow to import.

    fitted, level = contract_of(fit, "box_cox"), check_fraction("level", level)
    deviance, limit = _profile(fitted)
    found = minimize_scalar(
        deviance, bounds=(-limit, limit), method="bounded", options={"xatol": 1e-9}
    )
    best, least = float(found.x), float(found.fun)
    if abs(best) > 0.99 * limit:
        raise FitError(
            "The likelihood rises without end as the power grows, so no power is best. Look for "
            "outliers with plot(), or choose a family for glm()."
        )
    reach = float(special.chdtri(1, 1 - level))

    def bound(end: float) -> float:
        if deviance(end) - least < reach:
            return math.copysign(math.inf, end)
        return float(brentq(lambda power: deviance(power) - least - reach, best, end))

    lower, upper = bound(-limit), bound(limit)
    log, none = (p_text(float(chi_square_tail(deviance(power) - least, 1))) for power in (0.0, 1.0))
    table = BoxCoxTable(
        {"estimate": [best], "lower": lower, "upper": upper},
        ["power"],
        title=f"Box-Cox power for {fitted.recipe.response.name}, with a {percent(level)} interval",
        notes=[
            f"Likelihood-ratio test of the log (power 0): {log}.",
            f"Likelihood-ratio test of no change (power 1): {none}.",
            *table_notes(fitted, uses_covariance=False),
        ],
    )
    ends = np.clip(best + 2.5 * (np.array([lower, upper]) - best), -limit, limit)
    table._powers, table._cutoff = np.linspace(ends[0], ends[1], _POINTS), -reach / 2
    table._loglik = np.array([(least - deviance(power)) / 2 for power in table._powers])
    return table


def _profile(fitted: Fitted[Any]) -> tuple[Callable[[float], float], float]:
    """Minus twice the log-likelihood by power, up to a constant; and the largest power to try."""
    rows = Auxiliary(fitted, "box_cox", "Use it on the lm() fit of the same formula.")
    y, name = rows.block.y, shorten(fitted.recipe.response.name)
    if fitted.recipe.has_offset:
        raise FitError("An offset has no meaning once the response is transformed. Leave it out.")
    if (y <= 0).any():
        where = RowExamples.of(y <= 0, fitted.design.per_row(fitted.predictor.eta, "eta").index)
        raise DataError(
            f"box_cox() needs a positive response, but {name} is 0 or less in {where}. Add a "
            "constant to it, or for counts use glm(..., family='poisson')."
        )
    if not ((y > y.min()) & (y < y.max())).any():
        raise DataError(f"{name} has two values, so every power fits alike. Use a binomial glm().")
    # In units of the geometric mean the transformation's Jacobian is 1.
    centre = np.average(np.log(y), weights=rows.block.freq)
    logs = np.log(y) - centre
    shift = 0.0 if rows.has_constant else centre

    def deviance(power: float) -> float:
        z = logs * special.exprel(power * logs) + shift * special.exprel(-power * shift)
        return fitted.nobs * math.log(max(rows.fit(z).deviance, np.finfo(float).tiny))

    return deviance, _LARGEST_EXPONENT / max(np.abs(logs).max(), abs(shift))
