"""Matplotlib figures of fits. Matplotlib itself is imported only when one is drawn."""

from glmkit.plots.kinds import plot_fit

__all__ = ["plot_fit"]
