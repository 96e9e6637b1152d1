"""The kinds of plot that every fit shares. Each takes a `Fitted`."""
