"""Bayesian regression: `bayes()`."""
