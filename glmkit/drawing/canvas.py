"""What every plot starts from: axes to draw on, colours, and names kept as text."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from glmkit.errors import GlmkitError

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"


def axes(ax: Any = None) -> tuple[Any, Any]:
    """The figure and the axes to draw on: those given, or new ones."""
    if ax is None:
        figure, ax = _pyplot().subplots(layout="constrained")
    elif isinstance(ax, _pyplot().Axes):
        figure = ax.figure.figure  # The second step leads out of a subfigure.
    else:
        raise GlmkitError(
            f"ax must be one Matplotlib Axes, as from plt.subplots(), not {type(ax).__name__}."
        )
    return _shown_once(figure), ax


def panels(ax: Any, count: int) -> tuple[Any, list[Any]]:
    """The figure and `count` axes: those given, or a new grid of two columns."""
    if ax is None:
        rows = -(-count // 2)
        figure = _pyplot().figure(figsize=(9, 3.6 * rows), layout="constrained")
        return _shown_once(figure), [figure.add_subplot(rows, 2, i + 1) for i in range(count)]
    given = list(getattr(ax, "flat", ax if isinstance(ax, list | tuple) else [ax]))
    if len(given) != count:
        raise GlmkitError(
            f"This plot has {count} panels, so ax must hold {count} axes, not {len(given)}. "
            "For one panel, name its kind or its term, as in plot('residuals', ax=ax)."
        )
    figures = [axes(one)[0] for one in given]
    return figures[0], given


def palette(count: int) -> list[Any]:
    """A colour for each of any number of lines."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0, 0.95, count)))


def literal(text: object) -> str:
    """A name as Matplotlib must be given it: $ starts no mathematics, and _ hides no legend."""
    escaped = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise GlmkitError(
            "Plots need Matplotlib, which glmkit's plot extra installs. In a clone of glmkit, run "
            'pip install ".[plot]"; or anywhere, pip install matplotlib.'
        ) from error
    return plt


def _shown_once(figure: Any) -> Any:
    """Jupyter shows a cell's value, and then all open figures. So close this one when shown."""
    figure._repr_mimebundle_ = partial(_close_if_inline, figure)
    return figure


def _close_if_inline(figure: Any, **_: Any) -> None:
    plt = _pyplot()
    if "inline" in plt.get_backend():
        plt.close(figure)
