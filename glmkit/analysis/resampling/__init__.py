"""Judge a fit by fitting it again to other rows: cross-validation and the bootstrap."""
