"""The method `classes`: numbers from the trees of stochastic state classes in statespace/tree.

Each module imports only those above it:

    tables     functions that are not expolynomial, in floats
    cells      one nested integral, by a product rule
    cubature   many sums of such integrals, refined together
    integrals  from the pieces of a density to cells, with convolutions taken first
    long_run   the embedded chain and its rewards
    kernels    the kernels as functions of time
    curves     transients, from the renewal equations
    method     the `Method`
"""
