"""Factors after the bar, whose effects are fitted without a column each. `lm` and `glm` use it."""
