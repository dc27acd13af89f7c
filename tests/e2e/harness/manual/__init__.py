"""Readers of the manual and of `--help`."""
