"""Dropping and adding terms."""
