"""Exact regression quantiles."""
