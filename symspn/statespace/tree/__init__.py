"""Stochastic state classes: the tree of all that can happen between two regenerations, with its probabilities.

Each module imports only those above it:

    cascades  what happens within an instant, with exact probabilities
    clocks    the law of each clock, as piecewise functions of its age
    waiting   the exponential firings between two events of the clocks
    classes   a class, and the step to those that follow it
    limits    when to cut a tree, and when to give it up
    periods   the tree from each regeneration
"""
