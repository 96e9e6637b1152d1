"""Frames of any library as typed columns, and their missing rows."""
