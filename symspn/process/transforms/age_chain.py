"""Functions of β = B(s) − s · diag(lag): the subordinated chain in the age of its dominant clock.

`lag` is the transformed time that one unit of age takes in each state. Integrals against a density use scaling and
squaring on the density's Legendre moments, so stiffness and fast oscillation cost only a logarithm. That scheme
is our own.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from operator import itemgetter

import numpy as np

from symspn.allowance import afford
from symspn.numeric.inversion.series import NOW, Array, Delayed, NotSplitError, accumulate, generator_of, inverse
from symspn.numeric.legendre import LEFT, MONOMIALS, ORDER, RIGHT, Table
from symspn.process.transforms.by_jumps import ByJumps

_TAYLOR_TERMS = 15  # for a norm of at most 1/2, the next term is below 2^−15 / 15! = 2e-17
_SAFE_SQUARINGS = 6  # so many magnify rounding by 64 at most
_OPERATIONS_A_SQUARING = 16 * ORDER  # times the cube of the states: a complex product for each moment, and their mixing


class AgeChain:
    """The chain β. B is given by its `weights` between states, and a column with the rest of each state's outflow.

    Matrices are of shape (states, states), and `discount` is the column s · lag. `lags` are the distinct ones, rising.
    """

    def __init__(self, weights: Delayed, leak: Delayed, lag: Sequence[Fraction]) -> None:
        self.domain = weights.domain
        self.lag = lag
        self.lags = sorted(set(lag))
        self.identity = self.domain.constant(np.eye(len(lag)))
        self._weights = weights
        self._leak = leak
        self._undiscounted = generator_of(weights, leak)
        self.discount = self.domain.constant(self.domain.s[:, None, None] * np.array(lag, dtype=float)[:, None])
        self._steps: dict[tuple[Fraction, Fraction], Delayed] = {}
        self._within: dict[float, Delayed] = {}
        self._latest: dict[Fraction, tuple[Fraction, Delayed]] = {}

    @cached_property
    def beta(self) -> Delayed:
        return self._undiscounted - self.discount * np.eye(len(self.lag))

    @cached_property
    def resolvent(self) -> Delayed:
        """(−β)⁻¹."""
        return inverse(self._weights, self._leak + self.discount)

    def exponential(self, age: Fraction) -> Delayed:
        """e^(βx), with a delay for each lag. Rising ages are cheapest."""
        if age == 0:
            return self.identity
        if len(self.lags) > 1 and self.domain.radius is None:
            return self._stepped(NOW, age, self.beta, self._leak + self.discount, self.identity)
        parts = [self.domain.delayed(self._stepped(lag, age, *part), lag * age) for lag, part in self._parts.items()]
        return sum(parts[1:], parts[0])

    def exponentials(self, ages: Array) -> Delayed:
        """e^(βx) at the nodes of whole panels, or at one age, along a new first axis. No delays are split off."""
        if len(self.lags) > 1:
            return self._on_panels(ages.reshape(-1, ORDER)) if len(ages) > 1 else self.with_integrals(ages)[0]
        ages = ages[:, None, None, None]
        turns = np.exp(-float(self.lags[0]) * ages * self.domain.s[:, None, None])
        return _squared(self._undiscounted, self._leak, ages)[0] * turns

    def with_integrals(self, ages: Array) -> tuple[Delayed, Delayed]:
        """e^(βx) and its integral from 0."""
        return _squared(self.beta, self._leak + self.discount, ages[:, None, None, None])[:2]

    def integrals(self, tables: Sequence[Table]) -> list[Delayed]:
        """For each table, ∫ f(x) e^(βx) dx with its functions f along a new first axis."""
        found = {k: sums for k, table in enumerate(tables) if (sums := self._by_jumps(table)) is not None}
        for length in {table.length for k, table in enumerate(tables) if k not in found}:
            numbers = [k for k, table in enumerate(tables) if table.length == length and k not in found]
            integrals = _squared(self.beta, self._leak + self.discount, float(length), [tables[k] for k in numbers])[2]
            found |= dict(zip(numbers, integrals, strict=True))
        return [found[k] for k in range(len(tables))]

    def _by_jumps(self, table: Table) -> Delayed | None:
        """The integrals by uniformization, if B is the same at all points and that is less work than squaring."""
        generator, *delayed = self._undiscounted.terms.values()
        if delayed or len(generator) > 1 or len(self.lags) > 1 or np.iscomplexobj(generator):
            return None
        series = ByJumps(generator[0], self.domain.s * float(self.lags[0]), self.domain.variant)
        squarings = math.log2(2 + self.beta.norm() * float(table.length))
        if not series.operations(table) < _OPERATIONS_A_SQUARING * squarings * len(self.lag) ** 3:
            return None
        return Delayed(self.domain, {NOW: series.integrals(table)})

    def _on_panels(self, ages: Array) -> Delayed:
        """e^(βx) = e^(βx₀) e^(β(x − x₀)) from the first node x₀ of a panel. Equal panels share the last factor."""
        offsets = ages - ages[:, :1]
        # Widths differ by powers of two, and by the rounding of the ages.
        keys = [float(f"{width:.9e}") for width in offsets[:, -1]]
        for key, row in zip(keys, offsets, strict=True):
            if key not in self._within:
                self._within[key] = self.with_integrals(row)[0]
        first = self.with_integrals(ages[:, 0])[0].map(lambda term: term[:, None] if term.ndim > 3 else term)
        every = first @ _gathered([self._within[key] for key in keys])
        return every.map(lambda term: term.reshape(ages.size, *term.shape[2:]))

    def _stepped(self, key: Fraction, age: Fraction, matrix: Delayed, leak: Delayed | None, start: Delayed) -> Delayed:
        """start · e^(matrix · age), from the latest result under this key. Equal steps share one exponential."""
        before, value = self._latest.get(key, (NOW, start))
        if before > age:
            before, value = NOW, start
        if age > before:
            if (key, age - before) not in self._steps:
                self._steps[key, age - before] = _squared(matrix, leak, float(age - before))[0]
            step = self._steps[key, age - before]
            value = step if value is self.identity else value @ step
        self._latest[key] = age, value
        return value

    @cached_property
    def _parts(self) -> dict[Fraction, tuple[Delayed, Delayed | None, Delayed]]:
        """For each lag: β + s·lag on the invariant subspace that belongs to it, its leak, and the projector P.

        Where s is large against B, the eigenvalues of β cluster around each −s·lag. Then

            e^(βx) = Σ over the lags of e^(−s·lag·x) P e^(P (β + s·lag) P x)

        in which only the first factor is a delay. Lagrange's polynomial in β is a first guess at P.
        """
        if len(self.lags) == 1:
            return {self.lags[0]: (self._undiscounted, self._leak, self.identity)}
        s = self.domain.s[:, None, None]
        if s.real.min() * float(min(b - a for a, b in itertools.pairwise(self.lags))) < 2 * self._undiscounted.norm():
            raise NotSplitError
        centred = {
            lag: self._undiscounted + self.domain.constant(s * np.diag([float(lag - own) for own in self.lag]))
            for lag in self.lags
        }
        parts: dict[Fraction, tuple[Delayed, Delayed | None, Delayed]] = {}
        for lag in self.lags:
            projector = self.identity
            for other in set(self.lags) - {lag}:
                projector = projector @ (centred[other] * (1 / (s * float(other - lag))))
            projector = _purified(projector)
            parts[lag] = projector @ centred[lag] @ projector, None, projector
        return parts


def _purified(near: Delayed) -> Delayed:
    """The projector next to a matrix. P ← 3P² − 2P³ takes the eigenvalues to 0 and 1, and squares the defect.

    See McWeeny, "Some Recent Advances in Density Matrix Theory" (1960).
    """
    for _ in range(12):
        square = near @ near
        defect = (square - near).norm()
        near = square * 3 - (square @ near) * 2
        if defect < 1e-9:
            return near
    raise NotSplitError


def _squared(
    matrix: Delayed, leak: Delayed | None, length: float | Array, tables: Sequence[Table] = ()
) -> tuple[Delayed, Delayed, list[Delayed]]:
    """e^(A · length) for the matrix A; the integral of e^(Ax); and its integrals against the tables' functions.

    On a panel of width h, with pⱼ its Legendre polynomials, the moments are Mⱼ(h) = ∫₀ʰ pⱼ(x) e^(Ax) dx. They come
    from Taylor's series on the finest panel, and then from

        M(2h) = LEFT · M(h) + RIGHT · M(h) e^(Ah)        e^(2Ah) = e^(Ah) e^(Ah)

    A leaf of a table is a combination of the moments of its depth. Two halves of a panel join as left + right e^(Ah).
    `leak` is the column −A·1, if it is known.
    """
    size = matrix.norm() * float(np.max(length))
    if not math.isfinite(size):
        raise NotSplitError
    squarings = max(0, math.ceil(math.log2(2 * size))) if size else 0
    width = length * 2.0**-squarings
    leaves: dict[int, list[tuple[int, int, Array]]] = defaultdict(list)
    for number, table in enumerate(tables):
        for depth, found in table.no_finer_than(squarings).items():
            leaves[depth] += [(number, index, leaf) for index, leaf in found.items()]
    degree = max((len(leaf) for found in leaves.values() for *_, leaf in found), default=1)
    powers = [matrix.domain.constant(np.eye(matrix.shape[0])), matrix * width]
    for n in range(2, _TAYLOR_TERMS if size > 1e-4 else 6):
        powers.append((powers[-1] @ powers[1]) * (1 / n))
    exponential = sum(powers[-2::-1], powers[-1])
    moments = _mixed(MONOMIALS[:degree, : len(powers)], _gathered(powers)) * width
    partial: dict[tuple[int, int], Delayed] = {}
    for depth in range(squarings, -1, -1):
        afford()
        if leaves[depth]:
            # All in one product, since reading the moments is what takes the time.
            rows = [np.pad(leaf.T, [(0, 0), (0, degree - len(leaf))]) for *_, leaf in leaves[depth]]
            together = _mixed(np.vstack(rows), moments)
            ends = np.cumsum([len(own) for own in rows])
            for (number, index, _), own, end in zip(leaves[depth], rows, ends, strict=True):
                partial[number, index] = together.map(itemgetter(slice(end - len(own), end)))
        if depth == 0:
            break
        halves = partial
        partial = {}
        for (number, index), value in halves.items():
            accumulate(partial, (number, index // 2), value @ exponential if index % 2 else value)
        moments = _mixed(LEFT[:degree, :degree], moments) + _mixed(RIGHT[:degree, :degree], moments) @ exponential
        exponential = exponential @ exponential
        if leak is not None and squarings > _SAFE_SQUARINGS:
            # Squaring doubles the rounding error of the row sums, unless they are put back to 1.
            kept = exponential.terms[NOW].sum(axis=-1, keepdims=True) + moments.terms[NOW][0] @ leak.terms[NOW]
            exponential *= 1 / kept
            moments *= 1 / kept
    return exponential, moments.map(lambda term: term[0]), [partial[number, 0] for number in range(len(tables))]


def _gathered(matrices: Sequence[Delayed]) -> Delayed:
    """The matrices along a new first axis."""
    delays = {tau for matrix in matrices for tau in matrix.terms}
    shape = np.broadcast_shapes(*(term.shape for matrix in matrices for term in matrix.terms.values()))
    terms = {tau: np.stack([np.broadcast_to(m.terms.get(tau, 0.0), shape) for m in matrices]) for tau in delays}
    return Delayed(matrices[0].domain, terms)


def _mixed(weights: Array, gathered: Delayed) -> Delayed:
    """Real linear combinations along the first axis, one for each row of the weights."""

    def mix(term: Array) -> Array:
        flat = np.ascontiguousarray(term[: weights.shape[1]]).reshape(weights.shape[1], -1)
        return (weights @ flat.view(float)).view(term.dtype).reshape(len(weights), *term.shape[1:])

    return gathered.map(mix)
