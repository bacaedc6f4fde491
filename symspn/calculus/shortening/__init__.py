"""The search for the shortest way to write a rational function. `calculus.tidy` is its entry."""
