"""Baseline-category logit models."""
