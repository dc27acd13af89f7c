"""Real servers and outside clients for the end-to-end tests."""
