"""Closed forms for a net with one unbounded place."""
