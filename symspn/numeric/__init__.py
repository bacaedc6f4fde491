"""Floating-point methods, for nets that are too large for a formula."""
