"""Fits as JSON files. docs/file-format.md is the schema; these modules write and read it."""
