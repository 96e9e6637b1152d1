"""Judging and choosing the runs of an experiment, before there is a response."""
