"""Expressions, distributions, nets and measures."""
