"""Solvers: arrays in, a frozen solution out."""
