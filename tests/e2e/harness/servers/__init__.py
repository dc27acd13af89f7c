"""The real servers that a site works with."""
