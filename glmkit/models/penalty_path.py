"""What penalised fits share: reading penalties, and the table and plot of a path."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.layout import Layout
from glmkit.drawing import marks
from glmkit.drawing.canvas import COLOURS, GREY, axes, literal
from glmkit.errors import GlmkitError, GlmkitWarning, RankWarning, check_choice, listing, shorten
from glmkit.inference.contract import Resampling
from glmkit.tables import Table


class PenaltyPath(Table):
    """A row for each penalty: some figures about the fit, then its coefficients."""

    _metadata: ClassVar[list[str]] = [*Table._metadata, "_n_criteria", "_lengths", "_chosen"]
    _plot_title: ClassVar[str]
    _plot_label: ClassVar[str]
    _n_criteria: int
    _lengths: tuple[float, ...]
    _chosen: float

    def _marked(self, n_criteria: int, lengths: Floats, chosen: float) -> Self:
        """Say how many columns precede the coefficients, the slopes' scales, and the penalty."""
        self._n_criteria, self._lengths, self._chosen = n_criteria, tuple(lengths), chosen
        return self

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients alone, in the data's units."""
        return self.iloc[:, self._n_criteria :].copy()

    @property
    def standardized(self) -> pd.DataFrame:
        """The slopes of the scaled columns, which are what the penalty acts on."""
        return self.iloc[:, -len(self._lengths) :] * np.array(self._lengths)

    def plot(self, ax: Any = None) -> Any:
        """The standardised slopes against the penalty, as a Matplotlib figure.

        Args:
            ax: Existing axes to draw on.
        """
        return _draw(self.standardized, self._chosen, self._plot_title, self._plot_label, ax)


def is_size(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_number and 0 <= float(value) < math.inf


def at_penalty(penalty: float, **cleared: None) -> Resampling:
    """In a resample, copies of a row would predict each other and so choose too small a penalty."""
    note = (
        "The penalty is held at the fit's. The estimates are shrunk, so these intervals show how "
        "they scatter, and not where the true values lie."
    )
    return Resampling(held={"penalty": penalty, **cleared}, notes=[note])


def check_penalty(penalty: Any, rules: Collection[str], caller: str) -> None:
    if isinstance(penalty, str):
        check_choice("penalty", penalty, rules)
    elif not is_size(penalty):
        raise GlmkitError(
            f"penalty must be a number of at least 0, or one of {listing(rules)}, not "
            f"{shorten(repr(penalty))}. For several penalties, use {caller}(...).path(penalties)."
        )


def read_penalties(given: Any) -> Floats:
    penalties = read_numbers("penalties", given)
    if penalties.min() < 0:
        raise GlmkitError(f"penalties must be at least 0, not {penalties.min():g}.")
    return penalties


def read_numbers(name: str, given: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise GlmkitError(f"{name} must be a list of finite numbers, not {shorten(repr(given))}.")
    return values


def constant_columns(layout: Layout, lengths: Floats) -> list[GlmkitWarning]:
    """A warning if any of the penalised columns has no length."""
    pairs = zip(layout.names[layout.has_intercept :], lengths, strict=True)
    if constant := [name for name, length in pairs if not length]:
        message = f"{listing(constant)}: constant in these rows, so given a coefficient of 0."
        return [RankWarning(f"{message} Drop such terms.")]
    return []


def _draw(slopes: pd.DataFrame, chosen: float, title: str, label: str, ax: Any) -> Any:
    """Draw a frame with a row for each penalty. Only the largest slopes get a colour and a name."""
    figure, ax = axes(ax)
    slopes = slopes.sort_index()
    penalties, values = slopes.index.to_numpy(), slopes.to_numpy()
    named = np.sort(np.argsort(-np.abs(values).max(axis=0))[: len(COLOURS)])
    ax.axhline(0, color=GREY, linewidth=0.6)
    if (others := np.delete(values, named, axis=1)).size:
        ax.plot(penalties, others, color=GREY, linewidth=0.6, alpha=0.4)
    for column, colour, dashes in zip(named, COLOURS, marks.DASHES, strict=False):
        name = literal(slopes.columns[column])
        ax.plot(penalties, values[:, column], color=colour, linestyle=dashes, label=name)
    if penalties[0] <= chosen <= penalties[-1]:
        ax.axvline(chosen, label=f"penalty {chosen:.3g}", **marks.GUIDE)
    if penalties[0] > 0:
        ax.set_xscale("log")
    notes = [f"The {others.shape[1]:,} in grey are the smallest."] if others.shape[1] > 1 else []
    marks.describe(ax, title, "Penalty", label, notes)
    marks.legend(ax, needs_room=True)
    return figure
