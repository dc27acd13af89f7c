"""Gatepass itself, run in the ways that tests need."""
