"""The method `classes`: numbers from the trees of stochastic state classes in statespace/tree.

Each module imports only those above it:

    tables    the densities and tails that are not expolynomial, in floats
    cells     one nested integral, by a product rule
    cubature  many sums of such integrals, refined together
    long_run  the embedded chain and its rewards
    curves    the kernels as functions of time, and the renewal equations
    method    the `Method`
"""
