"""Losses for `rlm()`, and the base class for writing your own."""

from glmkit.families.losses import Bisquare, Hampel, Huber, Loss

__all__ = ["Bisquare", "Hampel", "Huber", "Loss"]
