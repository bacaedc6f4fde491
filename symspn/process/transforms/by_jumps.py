"""Integrals against a density, for a subordinated chain B that does not depend on s. With P = I + B/λ,

    ∫ f(x) e^(Bx) e^(−zx) dx = Σₖ Pᵏ ∫ f(x) Poisson(k; λx) e^(−zx) dx

This is Jensen's uniformization. All points z share the powers of P, so a point costs the square of the states, where
squaring costs the cube. But the work grows with the jumps and the waves in a delay, and not with their logarithms.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from symspn.allowance import afford
from symspn.numeric.inversion.series import Array
from symspn.numeric.legendre import ORDER, Table
from symspn.numeric.markov import Floats
from symspn.numeric.uniformization import poisson_terms, powers

_MOST_JUMPS = 600  # on average in a table, so that the probability of none is within the range of floats
_MOST_ENTRIES = 2e7  # a limit on memory, for the powers
_MOST_PANELS = 4000  # a limit on work
_LOST = 1e-19  # the Poisson mass that is cut off: far below rounding
_WIDEST = 6  # times 1/|λ + z|: on such a panel Gauss's rule integrates a table times e^(−(λ + z)x) to rounding
_NODES_AT_ONCE = 512  # empirical: their probabilities stay in the cache
# Empirical, in floating-point operations: a complex exponential, and one entry of a table of probabilities.
_EXPONENTIAL = 1000
_PROBABILITY = 150


class ByJumps:
    """The integrals of one chain at the points `z`. Each `variant` has a rate λ of its own, and so its own rounding."""

    def __init__(self, generator: Floats, z: Array, variant: int) -> None:
        self._rate = float(-generator.diagonal().min()) * (1 + (1 + variant % 8) / 100)
        self._jump = np.eye(len(generator)) + generator / (self._rate or 1)
        self._z = z
        self._fastest = self._rate + float(np.abs(z).max())

    def operations(self, table: Table) -> float:
        """A forecast for each point; infinite beyond the limits."""
        length = float(table.length)
        panels = 1.5 * length * self._fastest / _WIDEST + sum(map(len, table.leaves.values()))
        if not 0 < self._rate * length <= _MOST_JUMPS or panels > _MOST_PANELS:
            return math.inf
        terms = poisson_terms(self._rate * length, _LOST)
        if terms * self._jump.size > _MOST_ENTRIES:
            return math.inf
        shared = terms * (_PROBABILITY * ORDER * panels + 2 * len(self._jump) ** 3) / len(self._z)
        return shared + ORDER * panels * _EXPONENTIAL + 4 * table.count * terms * (ORDER * panels + self._jump.size)

    def integrals(self, table: Table) -> Array:
        """Of shape (functions, points, states, states)."""
        ages, weights = table.rule(1 / self._fastest, lambda _: _WIDEST / self._fastest)
        terms = poisson_terms(self._rate * float(table.length), _LOST)
        mixed = np.zeros((terms, table.count * len(self._z)), dtype=complex)
        order = np.argsort(ages)
        for nodes in np.array_split(order, math.ceil(len(order) / _NODES_AT_ONCE)):
            afford()
            discounted = weights[nodes, :, None] * np.exp(-np.outer(ages[nodes], self._z))[:, None]
            probabilities = _poisson(self._rate * ages[nodes], terms)
            mixed[: len(probabilities)] += _real_product(probabilities, discounted.reshape(len(nodes), -1))
        every = np.array(list(itertools.islice(powers(self._jump.__matmul__, np.eye(len(self._jump))), terms)))
        sums = _real_product(every.reshape(terms, -1).T, mixed)
        return np.ascontiguousarray(sums.T).reshape(table.count, len(self._z), *self._jump.shape)


def _poisson(means: Floats, most_terms: int) -> Floats:
    """With a column for each mean. It goes by ratios, since logarithms would lose digits."""
    counts = np.arange(1, min(most_terms, poisson_terms(float(means.max()), _LOST)))
    return np.cumprod(np.vstack([np.exp(-means), means / counts[:, None]]), axis=0)


def _real_product(real: Floats, other: Array) -> Array:
    """Half of the work of a product of two complex matrices."""
    return (real @ other.astype(complex, order="C", copy=False).view(float)).view(complex)
