"""The marks that several plots make: titles, points, row labels and a smooth trend."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.drawing.canvas import COLOURS, GREY, literal
from glmkit.errors import shorten
from glmkit.tables.terminal import shorten_labels, wrap, wrap_labels

# Shapes repeat what colours say, for print and for readers who can't tell the colours apart.
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (2, 3)))
GUIDE = {"color": GREY, "linewidth": 0.9, "linestyle": ":", "zorder": 1}
_WIDEST_INCHES = 4.8
_TICKS_AN_INCH = 5.5
_LABEL_OFFSETS = [
    (side * (12 if up else 5), up) for up in (0, 10, -10, 20, -20, 30, -30, -40) for side in (1, -1)
]


def describe(ax: Any, title: str, x: str, y: str, notes: Iterable[str] = ()) -> None:
    """Name the plot and its axes, and write any notes below it."""
    ax.spines[["top", "right"]].set_visible(False)
    # Long labels on the left will take their room from a wide figure once it is laid out.
    inches, tall = np.minimum(inches_of(ax), _WIDEST_INCHES)
    ax.set_title("\n".join(map(literal, wrap(title, max(int(11 * inches), 32)))), loc="left")
    ax.set_xlabel(wrapped([x], max(int(13 * inches), 36))[0])
    ax.set_ylabel(wrapped([y], max(int(13 * tall), 34))[0])
    _thin_ticks(ax.xaxis, 72 * inches)
    if text := " ".join(dict.fromkeys(notes)):
        ax.annotate(
            literal("\n".join(wrap(text, max(int(16 * inches), 30)))),
            (0, 0), (0, -6), xycoords=("axes fraction", ax.xaxis.label),
            textcoords="offset points", va="top", fontsize=8, color=GREY, annotation_clip=False,
        )  # fmt: skip


def inches_of(ax: Any) -> Any:
    return ax.get_position().size * ax.figure.bbox.size / ax.figure.dpi


def wrapped(names: Sequence[str], room: int, most_lines: int = 3) -> list[str]:
    """Names on up to about so many lines each, and still different from one another."""
    labels = wrap_labels(shorten_labels(names, most_lines * room), room)
    return ["\n".join(map(literal, lines)) for lines in labels]


def level_ticks(ax: Any, names: Sequence[str], *, is_own: bool = False) -> None:
    """Names at 0, 1, ... along the horizontal axis. A figure of our own grows to hold them."""
    is_crowded = len(names) * max(map(len, names), default=0) > 45
    if is_crowded and is_own:
        width, height = ax.figure.get_size_inches()
        wanted = min(1.35 * len(names) / _TICKS_AN_INCH, 16)
        slanted = 0.05 * min(max(map(len, names)), 28)
        ax.figure.set_size_inches(max(width, wanted), height + slanted)
    most = max(int(_TICKS_AN_INCH * inches_of(ax)[0]), 12)
    ticks = range(0, len(names), -(-len(names) // most) or 1)
    shown = [names[tick] for tick in ticks]
    has_room = 3 * len(shown) <= most + 3 or not is_crowded
    labels = wrapped(shown, 28, 3 if has_room else 1)
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, labels, **(slant if is_crowded else {}))
    ax.set_xlim(-0.6, len(names) - 0.4)


def date_ticks(ax: Any) -> None:
    """Short dates along the horizontal axis, where whole ones would collide."""
    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _thin_ticks(axis: Any, room: float) -> None:
    """Fewer ticks, until their labels fit. Matplotlib allows for only about four characters."""
    from matplotlib import ticker

    locator, formatter = axis.get_major_locator(), axis.get_major_formatter()
    low, high = sorted(axis.axes.get_xlim())
    if not isinstance(locator, ticker.MaxNLocator) or not low < high:
        return
    size = axis.get_major_ticks(1)[0].label1.get_size()
    # A fixed number, or it would rise again when the layout widens the axes.
    for count in range(int(np.clip(room / (3 * size), 2, 9)), 1, -1):
        locator.set_params(nbins=count)
        ticks = locator.tick_values(low, high)
        longest = max(map(len, formatter.format_ticks(ticks)))
        if (0.64 * longest + 1) * size <= room * (ticks[1] - ticks[0]) / (high - low):
            return


def legend(ax: Any, *, needs_room: bool = False, title: str | None = None) -> None:
    """A key to whatever has a label. With `needs_room`, it gets a strip above the marks."""
    if not ax.get_legend_handles_labels()[0]:
        return
    place = {"loc": "upper left", "ncols": 2, "columnspacing": 1} if needs_room else {}
    key = ax.legend(
        title=title, title_fontsize="small", fontsize="small", edgecolor="0.85", **place
    )
    if needs_room:
        low, high = ax.get_ylim()
        # Slanted names will take their room from the axes once the figure is laid out.
        slanted = [it for it in ax.get_xticklabels() if it.get_rotation()]
        taken = 0.8 * max((it.get_window_extent().height for it in slanted), default=0)
        needed = key.get_window_extent().height + 0.08 * ax.figure.dpi
        share = needed / max(ax.bbox.height - taken, 2 * needed)
        ax.set_ylim(low, low + (high - low) / (1 - share))


def scatter(
    ax: Any, x: Floats, y: Floats, freq: Floats | None = None, crowd: int = 0, **style: Any
) -> None:
    """Points, smaller and fainter the more there are, and larger for a row that repeats."""
    crowd = max(crowd, len(x), 1)
    size, alpha = np.interp(np.log10(crowd), [1.5, 3.7], [24, 6]), min(0.75, 2.5 * crowd**-0.25)
    sizes = size if freq is None or not len(freq) else size * np.sqrt(freq / freq.mean())
    ax.scatter(x, y, sizes, **{"color": COLOURS[0], "alpha": alpha, "linewidths": 0, **style})


def extremes(ax: Any, x: Floats, y: Floats, colour: str = GREY) -> None:
    """The rows drawn beside a sample. Marked apart, or they would pass for clusters."""
    if len(x):
        ax.scatter(x, y, 14, color=colour, marker="+", linewidths=0.7)


def name_points(ax: Any, x: Floats, y: Floats, names: Sequence[object], others: Floats) -> None:
    """Label points, each where it covers the least of the other points and labels."""
    limits, size = np.array([ax.get_xlim(), ax.get_ylim()]), ax.bbox.size * 72 / ax.figure.dpi
    corner, stretch = limits[:, 0], size / (limits[:, 1] - limits[:, 0])
    obstacles = (others - corner) * stretch
    taken = np.empty((0, 3))  # Each label's centre and half width, in points.
    for point, name in zip(np.column_stack([x, y]), names, strict=True):
        text = shorten(str(name), 24)
        half, anchor = 2.5 * len(text), (point - corner) * stretch
        costs = []
        for across, up in _LABEL_OFFSETS:
            centre = anchor + np.array([across + np.sign(across) * half, up])
            covers = (np.abs(obstacles - centre) < [half + 2, 6]).all(axis=1).sum()
            gaps = np.abs(taken[:, :2] - centre)
            clashes = np.sum((gaps[:, 0] < half + taken[:, 2] + 4) & (gaps[:, 1] < 10))
            is_outside = (np.abs(centre - size / 2) > size / 2 - [half, 3]).any()
            costs.append((min(covers, 3) + 5 * clashes + 20 * is_outside + abs(up) / 40, *centre))
        best = min(range(len(costs)), key=lambda i: costs[i][0])
        taken = np.vstack([taken, [*costs[best][1:], half]])
        across, up = _LABEL_OFFSETS[best]
        leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0}
        ax.annotate(
            literal(text), point, (across, up), textcoords="offset points", fontsize=8,
            ha="left" if across > 0 else "right", va="center",
            arrowprops={**leader, "relpos": (across < 0, 0.5)} if up else None,
        ).set_in_layout(False)  # fmt: skip


def trend(x: Floats, y: Floats, freq: Floats) -> tuple[Floats, Floats]:
    """A local straight line through the nearest two thirds of the rows, with tricube weights.

    It doesn't discount outliers: a binary response's rarer class would count as such.
    """
    known = np.isfinite(x) & np.isfinite(y)
    x, y, freq = x[known], y[known], freq[known]
    if freq.sum() < 8 or np.ptp(x) <= 1e-10 * np.abs(x).max():
        return np.empty(0), np.empty(0)
    # Equal fitted values differ by rounding, which a local slope would magnify.
    low, span = x.min(), np.ptp(x)
    places, which = np.unique(np.round((x - low) / span, 4), return_inverse=True)
    counts = np.bincount(which, freq)
    means = np.bincount(which, freq * y) / counts
    if len(places) <= 6:
        return low + span * places, means
    grid = np.linspace(0, 1, 60)
    heights = np.empty_like(grid)
    for i, at in enumerate(grid):
        gaps = places - at
        order = np.argsort(np.abs(gaps))
        last = max(int(np.searchsorted(np.cumsum(counts[order]), 2 / 3 * counts.sum())), 3)
        weights = counts * np.clip(1 - np.abs(gaps / (1.001 * gaps[order[last]])) ** 3, 0, 1) ** 3
        weights /= weights.sum()
        centre = weights @ gaps
        slope = weights @ ((gaps - centre) * means) / (weights @ (gaps - centre) ** 2)
        heights[i] = weights @ means - slope * centre
    return low + span * grid, np.clip(heights, y.min(), y.max())
