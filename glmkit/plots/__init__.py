"""Matplotlib figures of fits. Matplotlib itself is imported only when one is drawn."""
