"""Piecewise functions of some instants, in exact arithmetic. Each module imports only those above it:

constants  the lengths and rates in them, which may hold symbols, and the ring of their polynomials
zones      the domain of a piece: bounds on the differences of instants
terms      the formula of a piece: an expolynomial, times any functions that are not
primitives antiderivatives of pieces
density    sums of pieces, and their integrals
balls      their values
written    their closed forms
"""
