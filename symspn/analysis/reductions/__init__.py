"""Reductions: a problem as smaller or plainer ones, which every method and `formula` then take unchanged."""
