"""Cumulative link models for ordered classes."""
