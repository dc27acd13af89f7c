"""Gateways, from other people's libraries and from ours."""
