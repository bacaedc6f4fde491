"""A rational computation, recorded once and then run at many points modulo a prime.

A `Circuit` has two kinds of step, `sum += a · b` and `1/a`. The steps that do not wait for one another form a layer,
and NumPy does a whole layer at all points at once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import flint
import numpy as np
from numpy.typing import NDArray

from symspn.calculus.field import Polynomial, Ratio

Modular = NDArray[np.uint64]  # numbers modulo a prime below 2³¹, so that a · b + c fits

# Empirical: the numbers in one batch of points (8 MiB), and the fewest points that are worth a call of NumPy.
_BATCH_SIZE = 2**20
_FEWEST_POINTS = 128
_FEW_INVERSES = 24  # empirical: Python inverts so many sooner than NumPy halves them
_DIGIT = 32  # the bits of one exponent in a packed monomial


class Gate:
    """One number in a circuit. Arithmetic on gates is recorded and not done.

    `depth` is the number of layers that it waits for, and `monomial` has the exponents of one of its terms, packed
    into an integer. That is None while the gate is an empty sum.
    """

    __slots__ = ("_inverse", "circuit", "depth", "monomial", "number")

    def __init__(self, circuit: Circuit, monomial: int | None = None) -> None:
        self.circuit = circuit
        self.number = circuit.gates
        circuit.gates += 1
        self.depth = 0
        self.monomial = monomial
        self._inverse: Gate | None = None

    def accumulate(self, a: Gate, b: Gate) -> Gate:
        """Add a · b in place. No step may have used this gate yet."""
        if a.monomial is None or b.monomial is None:
            return self
        self.circuit.products[depth := max(self.depth, a.depth, b.depth)] += (self.number, a.number, b.number)
        self.circuit.steps += 1
        self.depth = depth + 1
        if self.monomial is None:
            self.monomial = a.monomial + b.monomial
        else:
            self.circuit.alike.add(a.monomial + b.monomial - self.monomial)
        return self

    def __add__(self, other: Gate) -> Gate:
        return (self * self.circuit.one).accumulate(other, self.circuit.one)

    def __mul__(self, other: Gate) -> Gate:
        return Gate(self.circuit).accumulate(self, other)

    def __rmul__(self, constant: int) -> Gate:
        return self * self.circuit.constant(constant)

    def __truediv__(self, other: Gate) -> Gate:
        if other.monomial is None:
            raise ZeroDivisionError
        if other._inverse is None:
            other._inverse = Gate(self.circuit, -other.monomial)
            other._inverse.depth = other.depth + 1
            self.circuit.inverses[other.depth] += (other._inverse.number, other.number)
        return self * other._inverse


class Circuit:
    """A computation in the given indeterminates of a field, by their positions. It is complete before it first runs."""

    def __init__(self, positions: Sequence[int]) -> None:
        self.positions = positions
        self.gates = 0
        self.steps = 0
        self.products: dict[int, list[int]] = defaultdict(list)  # by layer: sum, a, b, sum, a, b, ...
        self.inverses: dict[int, list[int]] = defaultdict(list)  # by layer: 1/a, a, ...
        self.alike: set[int] = set()  # the quotients of monomials that were added to one another
        self._constants: dict[int, Gate] = {}
        self._powers = {position: [Gate(self, 1 << _DIGIT * k)] for k, position in enumerate(positions)}
        self.one = self.constant(1)
        self._monomials: dict[tuple[int, ...], Gate] = {}

    def constant(self, value: int) -> Gate:
        if value not in self._constants:
            self._constants[value] = Gate(self, 0 if value else None)
        return self._constants[value]

    def ratio(self, ratio: Ratio) -> Gate:
        """A new gate, to which more may be added."""
        top, bottom = ratio.parts
        return self._polynomial(top) if bottom.is_one() else self._polynomial(top) / self._polynomial(bottom)

    def exponents(self, monomials: Sequence[int]) -> NDArray[np.int64]:
        """Packed monomials as rows, with a column for each indeterminate."""
        width = len(self.positions)
        half = 1 << _DIGIT - 1
        offset = sum(half << _DIGIT * k for k in range(width))  # so that no digit borrows from the next
        packed = b"".join((monomial + offset).to_bytes(width * _DIGIT // 8, "little") for monomial in monomials)
        return np.frombuffer(packed, "<u4").astype(np.int64).reshape(len(monomials), width) - half

    def gradings(self) -> list[list[int]]:
        """A basis of the weights for the indeterminates under which every gate is homogeneous.

        The unit of time is one: it gives the weight 1 to each rate and −1 to each delay.
        """
        quotients = self.exponents(list(self.alike))
        basis, count = flint.fmpz_mat((quotients.T @ quotients).tolist()).nullspace()
        return [list(map(int, weights)) for weights in basis.transpose().tolist()[:count]]

    def __call__(self, results: Sequence[Gate], points: Modular, prime: int) -> Modular:
        """A row for each result, from a row for each indeterminate. Raises ZeroDivisionError at a pole of any gate."""
        count = points.shape[1]
        batches = -(-count // max(_FEWEST_POINTS, _BATCH_SIZE // self.gates))
        wanted = [gate.number for gate in results]
        return np.hstack([self._run(batch, prime)[wanted] for batch in np.array_split(points, batches, axis=1)])

    def _run(self, points: Modular, prime: int) -> Modular:
        values = np.zeros((self.gates, points.shape[1]), np.uint64)
        values[: len(points)] = points
        for value, gate in self._constants.items():
            values[gate.number] = value % prime
        for (sums, a, b), (inverted, divisors) in self._layers:
            if len(sums):
                total = values.take(a, axis=0)
                total *= values.take(b, axis=0)
                total += values.take(sums, axis=0)
                values[sums] = reduced(total, prime)
            if len(inverted):
                values[inverted] = inverse(values[divisors], prime)
        return values

    @cached_property
    def _layers(self) -> list[tuple[tuple[NDArray[np.intp], ...], ...]]:
        def columns(steps: list[int], width: int) -> tuple[NDArray[np.intp], ...]:
            return tuple(np.array(steps, np.intp).reshape(-1, width).T.copy())

        depths = sorted({*self.products, *self.inverses})
        return [(columns(self.products[depth], 3), columns(self.inverses[depth], 2)) for depth in depths]

    def _polynomial(self, polynomial: Polynomial) -> Gate:
        total = Gate(self)
        for powers, coefficient in polynomial.terms():
            total.accumulate(self.constant(int(coefficient)), self._monomial(powers))
        return total

    def _monomial(self, powers: tuple[int, ...]) -> Gate:
        if powers not in self._monomials:
            product = self.one
            for position, known in self._powers.items():
                if power := int(powers[position]):
                    while len(known) < power:
                        known.append(known[len(known) // 2] * known[(len(known) - 1) // 2])
                    product = known[power - 1] if product is self.one else product * known[power - 1]
            self._monomials[powers] = product
        return self._monomials[powers]


def reduced(values: Modular, prime: int) -> Modular:
    """The values modulo the prime, in place. NumPy divides by a constant far faster than it takes a remainder."""
    multiple = values // prime
    multiple *= prime
    values -= multiple
    return values


def inverse(values: Modular, prime: int) -> Modular:
    """1/a for each value, at three products apiece, since 1/a = b/(ab).

    Source: Montgomery, "Speeding the Pollard and Elliptic Curve Methods of Factorization", 1987.
    """
    flat = values.ravel()
    if len(flat) <= _FEW_INVERSES:
        if not flat.all():
            raise ZeroDivisionError
        return np.array([pow(value, -1, prime) for value in flat.tolist()], np.uint64).reshape(values.shape)
    pairs = (np.append(flat, np.uint64(1)) if len(flat) % 2 else flat).reshape(2, -1)
    both = inverse(reduced(pairs[0] * pairs[1], prime), prime)
    return reduced(pairs[::-1] * both, prime).ravel()[: len(flat)].reshape(values.shape)
