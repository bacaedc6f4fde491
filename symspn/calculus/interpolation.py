"""The results of a circuit as rational functions, from their values modulo primes.

The work grows with the results, and not with the far larger polynomials that an elimination passes through. It is
known beforehand, because a probe along each axis gives the degrees.

1. Each grading under which the circuit is homogeneous lets one indeterminate be 1. The others span a grid.
2. On each line of the grid, Euclid's algorithm gives the common denominator D up to a factor. That factor follows from
   the face of the grid where the lines start, which is the same problem with one indeterminate less.
3. D and each result times D are polynomials, which are interpolated.
4. Primes are added until a lattice shows the factor that makes all coefficients small integers.
5. The answer is compared with the circuit at fresh points, modulo fresh primes.

Source: von zur Gathen and Gerhard, "Modern Computer Algebra", chapter 5, for rational interpolation and Chinese
remainders. The arrangement is our own.
"""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import flint
import numpy as np

from symspn.calculus.budget import TERM_COST
from symspn.calculus.field import Field, Polynomial, Ratio
from symspn.calculus.images import coefficients_along, denominator_of, integers_of, values_at
from symspn.calculus.modular import Circuit, Gate, Modular, inverse, reduced

_PRIME_BITS = 31
# Empirical, in products of two terms: a step at one point; a layer at any number of points; a point's share of the
# interpolation of its line.
_STEP_COST = 0.2
_LAYER_COST = 1000
_POINT_COST = 150
_FIRST_PROBE = 32  # points on each axis, chosen by eye
_PROBE_SHARE = 0.03  # of the budget that is left: all that a refusal may waste on one probe, or on one prime
# A wrong ratio of degree d agrees at a random point with a probability of about d/2³⁰.
_CHECK_PRIMES = 2
_CHECK_POINTS = 2
_MOST_MISHAPS = 8  # primes at which a point hits a pole; for the largest grids that is one prime in a few


class _Degrees(NamedTuple):
    """In one indeterminate: the highest degree of the numerators, and that of their common denominator."""

    top: int
    bottom: int

    @property
    def grid(self) -> int:
        """The points that fix each polynomial."""
        return max(self) + 1

    @property
    def line(self) -> int:
        """The points that fix a ratio, and one to tell that they do."""
        return sum(self) + 2


class Interpolation:
    """The gates of a circuit as ratios of a field. The random choices are seeded, so every machine does the same.

    `height` estimates the bits of a coefficient for each degree of a result. It serves only the forecast.
    """

    def __init__(self, field: Field, circuit: Circuit, results: Sequence[Gate], height: float) -> None:
        self._field = field
        self._circuit = circuit
        self._results = results
        self._height = height
        self._random = random.Random(0)
        self._used: set[int] = set()
        self._gradings = circuit.gradings()
        self._degrees = [_Degrees(0, 0)] * len(circuit.positions)
        self._free: list[int] = []
        self._dropped: dict[int, list[Fraction]] = {}

    def forecast(self) -> float:
        """The cost of `ratios`. The probes stop, and it is infinite, as soon as it is known to pass the budget."""
        budget = self._field.budget
        unknown = list(range(len(self._degrees)))
        count = _FIRST_PROBE
        while unknown:
            if self._cost(count * len(unknown)) > _PROBE_SHARE * budget.left:
                return math.inf
            with suppress(ZeroDivisionError):
                unknown = self._probe(unknown, count)
            self._choose_axes()
            if self._whole_cost() > budget.left:
                return math.inf
            count *= 2
        # Only the first prime tells how many of the possible terms there are.
        may_be_too_long = 2 * TERM_COST * math.prod(self._degrees[axis].grid for axis in self._free) > budget.left
        return math.inf if may_be_too_long and self._image_cost() > _PROBE_SHARE * budget.left else self._whole_cost()

    def ratios(self) -> list[Ratio] | None:
        """None if the points keep hitting poles, or the check keeps failing. Either takes great bad luck."""
        images: dict[int, Modular] = {}
        rejected = None
        mishaps = 0
        while mishaps < _MOST_MISHAPS + len(images):
            try:
                prime = self._prime()
                images[prime] = self._image(prime)
                bottom, *tops = (int(np.count_nonzero(each)) for each in images[prime])
                self._field.budget.foresee_terms(bottom + max(tops, default=0))
                if (integers := integers_of(images, self._random)) is not None:
                    found = self._assembled(integers)
                    if all(self._agree(found, self._prime()) for _ in range(_CHECK_PRIMES)):
                        return found
                    # Where few coefficients are large the lattice errs, but then another prime changes its answer.
                    if integers == rejected:
                        break
                    rejected = integers
            except ZeroDivisionError:
                mishaps += 1
        return None

    def _cost(self, points: int) -> float:
        """Of the values at so many points modulo one prime, and of their interpolation."""
        circuit = self._circuit
        steps = circuit.steps + len(self._results) * sum(self._degrees[axis].grid for axis in self._free)
        return points * (_STEP_COST * steps + _POINT_COST) + _LAYER_COST * len(circuit.products)

    def _image_cost(self) -> float:
        free = [self._degrees[axis] for axis in self._free]
        faces = (each.line * math.prod(rest.grid for rest in free[k + 1 :]) for k, each in enumerate(free))
        return sum(map(self._cost, faces))

    def _whole_cost(self) -> float:
        primes = 1 + self._height * max(map(max, self._degrees)) / _PRIME_BITS
        return primes * self._image_cost()

    def _probe(self, axes: list[int], count: int) -> list[int]:
        """Find the degrees on a line along each axis. Returns the axes for which the points were too few."""
        prime = self._prime()
        starts = self._random_numbers(len(self._degrees), prime)
        points = np.tile(starts[:, None, None], (1, len(axes), count))
        for line, axis in enumerate(axes):
            points[axis, line] += np.arange(count, dtype=np.uint64)
        lines = self._mixed(self._values(points, prime), prime)
        unknown = []
        for axis, values in zip(axes, lines, strict=True):
            start = int(starts[axis])
            [found] = denominator_of(values[:, None], start, prime)
            if found is None:
                unknown.append(axis)
                self._degrees[axis] = _Degrees(count // 2, count // 2 - 1)  # the least that is still possible
            else:
                self._degrees[axis] = _Degrees(max(found[0], 0), found[1].degree())
        return unknown

    def _choose_axes(self) -> None:
        """Drop the indeterminates of the highest degrees. Each gets a grading in which it alone of them has weight."""
        axes = sorted(range(len(self._degrees)), key=lambda axis: -self._degrees[axis].grid)
        self._dropped = {}
        if self._gradings:
            echelon = flint.fmpq_mat([[weights[axis] for axis in axes] for weights in self._gradings]).rref()[0]
            for row in echelon.tolist():
                weights = {axis: Fraction(int(weight.p), int(weight.q)) for axis, weight in zip(axes, row, strict=True)}
                self._dropped[next(axis for axis in axes if weights[axis])] = [weights[k] for k in sorted(axes)]
        self._free = [axis for axis in axes if axis not in self._dropped]

    def _image(self, prime: int) -> Modular:
        """The coefficients of D and of each numerator, by the powers of the free indeterminates, up to one factor."""
        starts = self._random_numbers(len(self._degrees), prime)
        starts[list(self._dropped)] = 1
        bottom, values = self._on_grid(self._free, starts, prime)
        image = np.concatenate([bottom[None], reduced(values * bottom, prime)])
        for k, axis in enumerate(self._free, start=1):
            image = coefficients_along(image.swapaxes(0, k), int(starts[axis]), prime).swapaxes(0, k)
        return image

    def _on_grid(self, axes: list[int], starts: Modular, prime: int) -> tuple[Modular, Modular]:
        """D and the results on the grid that these axes span from the starts. D is 1 at the starts."""
        if not axes:
            return np.ones((), np.uint64), self._values(starts, prime)
        degrees = self._degrees[axes[0]]
        shape = degrees.line, *(self._degrees[axis].grid for axis in axes[1:])
        points = np.multiply.outer(starts, np.ones(shape, np.uint64))
        points[axes] += np.indices(shape, np.uint64)
        values = self._values(points, prime)
        start = int(starts[axes[0]])
        bottoms = []
        for found in denominator_of(self._mixed(values, prime).reshape(degrees.line, -1), start, prime):
            if found is None or found[1].degree() != degrees.bottom:
                raise ZeroDivisionError
            bottoms.append(found[1])
        lines = values_at(bottoms, start, degrees.grid, prime)
        face = self._on_grid(axes[1:], starts, prime)[0].ravel() if axes[1:] else np.uint64(1)
        bottom = reduced(lines * reduced(face * inverse(lines[0], prime), prime), prime)
        return bottom.reshape(degrees.grid, *shape[1:]), values[:, : degrees.grid]

    def _values(self, points: Modular, prime: int) -> Modular:
        """The results at an array of points, whose first index is the indeterminate."""
        count = math.prod(points.shape[1:])
        self._field.budget.spend(self._cost(count))
        values = self._circuit(self._results, points.reshape(len(points), count) % prime, prime)
        return values.reshape(len(values), *points.shape[1:])

    def _mixed(self, values: Modular, prime: int) -> Modular:
        """A random sum of the results, which has their common denominator."""
        weights = self._random_numbers(len(values), prime)
        return reduced(reduced(values.T * weights, prime).sum(axis=-1), prime).T

    def _assembled(self, integers: Sequence[dict[tuple[int, ...], int]]) -> list[Ratio]:
        """The ratios in lowest terms, from the terms of D and of the numerators in the free indeterminates."""
        field = self._field
        bottom, *tops = map(self._polynomial, integers)
        found = []
        for top, gate in zip(tops, self._results, strict=True):
            found.append(field.zero if top.is_zero() else self._homogenised(field.ratio(top, bottom), gate))
        return found

    def _polynomial(self, terms: dict[tuple[int, ...], int]) -> Polynomial:
        powers = np.zeros((len(terms), self._field.context.nvars()), np.int64)
        if terms:
            powers[:, [self._circuit.positions[axis] for axis in self._free]] = list(terms)
        return self._field.context.from_dict(dict(zip(map(tuple, powers.tolist()), terms.values(), strict=True)))

    def _homogenised(self, ratio: Ratio, gate: Gate) -> Ratio:
        """With the dropped indeterminates put back, to the least powers that give the ratio the gate's weight."""
        positions = list(self._circuit.positions)
        top, bottom = ratio.parts
        powers = np.array([list(map(int, term)) for term in top.monoms() + bottom.monoms()])
        relative = powers[:, positions]
        relative[: len(top)] -= self._circuit.exponents([gate.monomial or 0])
        for axis, weights in self._dropped.items():
            unit = math.lcm(*(weight.denominator for weight in weights))
            weight = relative @ [int(weight * unit) for weight in weights]
            powers[:, positions[axis]] = (weight.max() - weight) // unit
        terms = list(zip(map(tuple, powers.tolist()), top.coeffs() + bottom.coeffs(), strict=True))
        parts = (self._field.context.from_dict(dict(part)) for part in (terms[: len(top)], terms[len(top) :]))
        return Ratio(self._field, *parts)

    def _agree(self, found: list[Ratio], prime: int) -> bool:
        """Whether the ratios have the circuit's values at random points, where no indeterminate is 1."""
        context = flint.nmod_mpoly_ctx.get(self._field.context.names(), modulus=prime, ordering="lex")
        points = np.array([self._random_numbers(context.nvars(), prime) for _ in range(_CHECK_POINTS)])
        for ratio, values in zip(found, self._values(points.T[list(self._circuit.positions)], prime), strict=True):
            top, bottom = (context.from_dict(part.to_dict()) for part in ratio.parts)
            for point, value in zip(points.tolist(), values.tolist(), strict=True):
                if not bottom(*point) or (int(top(*point)) - value * int(bottom(*point))) % prime:
                    return False
        return True

    def _prime(self) -> int:
        """One that has not been used."""
        while True:
            candidate = self._random.randrange(3 << _PRIME_BITS - 2, 1 << _PRIME_BITS) | 1
            if candidate not in self._used and flint.fmpz(candidate).is_prime():
                self._used.add(candidate)
                return candidate

    def _random_numbers(self, count: int, prime: int) -> Modular:
        return np.array([self._random.randrange(1, prime) for _ in range(count)], np.uint64)
