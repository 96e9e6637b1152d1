"""What takes a finished fit: diagnostics, marginal means, effects and selection."""
