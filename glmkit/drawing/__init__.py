"""Matplotlib marks for plain numbers. Matplotlib itself is imported only to draw."""
