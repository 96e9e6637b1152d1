"""Maximum likelihood with any density for the errors."""
