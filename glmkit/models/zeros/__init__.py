"""Zero-inflated and hurdle models for counts."""
