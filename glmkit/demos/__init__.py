"""Worked examples. Run `python -m glmkit.demos`, and add `--help` for their names."""
