"""Large Markov chains: stationary vectors, linear systems and matrix exponentials."""
