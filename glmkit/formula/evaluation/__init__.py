"""Evaluates expressions on data, and keeps what they learn."""
