"""Covariances, hypotheses and intervals."""
