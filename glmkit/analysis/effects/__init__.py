"""Marginal means and marginal effects."""
