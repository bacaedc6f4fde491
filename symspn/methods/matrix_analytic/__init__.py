"""The steady state of a net with one unbounded place, whose behaviour repeats past some level."""
