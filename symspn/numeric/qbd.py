"""The levels of a quasi-birth-death process, without subtraction.

The blocks `down`, `local` and `up` have the weights, rates or probabilities, of the moves to the next level below, the
same level and the next above. G is the phase in which the level below is first reached, and R the visits to the level
above for each visit to this one, until the process is back. The stationary weights of the levels are x, xR, xR², …

Source: Latouche and Ramaswami, "A Logarithmic Reduction Algorithm for Quasi-Birth-Death Processes", 1993.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from symspn.allowance import afford
from symspn.calculus.graphs import Indices, closed_classes
from symspn.errors import LimitError
from symspn.numeric.markov import ROUNDOFF, Floats, fundamental

_MOST_DOUBLINGS = 70  # 2⁷⁰ levels are more than a drift above rounding can climb
_NEGLIGIBLE = 1e-150  # a product of two such probabilities is still a normal float, and so quick
_ROUNDINGS = 32  # empirical: by which the rows of a matrix of rank one differ


def phase_classes(weights: Floats) -> list[tuple[Indices, Floats]]:
    """Each closed class of a chain, with stationary weights of any scale."""
    found = []
    for members in closed_classes(len(weights), *weights.nonzero()):
        inside = weights[np.ix_(members, members)]
        visits = inside[0, 1:] @ fundamental(inside[1:, 1:], inside[1:, 0])
        found.append((members, np.append(1, visits)))
    return found


def first_descent(down: Floats, local: Floats, up: Floats) -> Floats:
    """G, for a process whose drift is negative in every closed class of phases.

    Each step doubles the distance that `fall` and `climb` span. Once the phase after a fall no longer depends on the
    phase before, every path that is still climbing will end in that same law, and the sum is closed. That ending is
    our own. It makes the number of steps depend on how soon the phases mix, and not on the load.
    """
    sojourn = fundamental(local, (down + up).sum(axis=1))
    fall = sojourn @ down
    climb = sojourn @ up
    descent = fall.copy()
    climbed = climb
    for _ in range(_MOST_DOUBLINGS):
        afford()
        if not climbed.any():
            return descent
        if (law := _common_row(fall)) is not None:
            return descent + np.outer(climbed.sum(axis=1), law)
        falls = _flushed(fall @ fall)
        climbs = _flushed(climb @ climb)
        sojourn = _flushed(fundamental(fall @ climb + climb @ fall, (falls + climbs).sum(axis=1)))
        fall = _flushed(sojourn @ falls)
        climb = _flushed(sojourn @ climbs)
        descent += climbed @ fall
        climbed = _flushed(climbed @ climb)
    raise LimitError("its stability cannot be shown, since the drift is too near 0 for floating point")


def _flushed(matrix: Floats) -> Floats:
    matrix[matrix < _NEGLIGIBLE] = 0
    return matrix


def _common_row(matrix: Floats) -> Floats | None:
    """The law to which all rows are proportional, entry by entry, if there is one."""
    sums = matrix.sum(axis=1)
    if not sums.all():
        return None
    laws = matrix / sums[:, None]
    is_common = np.ptp(laws, axis=0) <= _ROUNDINGS * ROUNDOFF * laws.max(axis=0)
    return laws.mean(axis=0) if is_common.all() else None


class Levels:
    """The solution. `returning` has the weights of the moves within a level, if those above it are censored."""

    def __init__(self, down: Floats, local: Floats, up: Floats) -> None:
        self.returning = local + up @ first_descent(down, local, up)
        self.rate_matrix = up @ fundamental(self.returning, down.sum(axis=1))
        self._blocks = down, local, up
        self._squares = [self.rate_matrix]

    @cached_property
    def residual(self) -> float:
        """How far the flows into and out of the phases of a level differ, as a share of all its flow."""
        down, local, up = self._blocks
        first = self.rate_matrix.sum(axis=0)
        inflow = up.sum(axis=0) + first @ local + first @ self.rate_matrix @ down
        outflow = first * (down + local + up).sum(axis=1)
        return float(np.abs(inflow - outflow).sum() / (inflow.sum() or 1))

    def power_sum(self, vectors: Floats, power: int, start: int, end: float) -> Floats:
        """Σ (j − start)^power · Rʲ · vectors, over start ≤ j < end. The work is logarithmic in both."""
        total = self._endless(vectors, power) if end == math.inf else self._finite(vectors, power, int(end - start))
        for bit in range(start.bit_length()):
            if start >> bit & 1:
                total = self._square(bit) @ total
        return total

    def _endless(self, vectors: Floats, power: int) -> Floats:
        """With Sₑ the sum for the power e, Sₑ = [e = 0] · vectors + R Σ C(e, l) Sₗ over l ≤ e."""
        sums = [self._geometric @ vectors]
        for e in range(1, power + 1):
            sums.append(self._geometric @ (self.rate_matrix @ sum(math.comb(e, k) * sums[k] for k in range(e))))
        return sums[power]

    def _finite(self, vectors: Floats, power: int, length: int) -> Floats:
        """`run` has the sums over 2^bit levels for each power, and `total` those over the lower bits of the length."""
        run = [vectors, *[0 * vectors] * power]
        total = [0 * vectors] * (power + 1)
        for bit in range(length.bit_length()):
            if length >> bit & 1:
                total = self._joined(run, total, bit)
            run = self._joined(run, run, bit)
        return total[power]

    def _joined(self, first: list[Floats], then: list[Floats], bit: int) -> list[Floats]:
        """The sums over 2^bit levels, followed by others."""
        return [
            own + self._square(bit) @ sum(math.comb(e, k) * 2.0 ** (bit * (e - k)) * then[k] for k in range(e + 1))
            for e, own in enumerate(first)
        ]

    def _square(self, bit: int) -> Floats:
        while len(self._squares) <= bit:
            self._squares.append(self._squares[-1] @ self._squares[-1])
        return self._squares[bit]

    @cached_property
    def _geometric(self) -> Floats:
        """(I − R)⁻¹. Only its row sums are found with subtraction, so that its small entries keep their digits."""
        identity = np.eye(len(self.rate_matrix))
        scale = np.linalg.solve(identity - self.rate_matrix, np.ones(len(identity)))
        if not (scale > 0).all():
            raise LimitError("its stability cannot be shown, since the drift is too near 0 for floating point")
        # Row i of R·diag(scale) sums to scale[i] − 1, so this is a chain that leaks at the rate 1.
        return scale[:, None] * fundamental(self.rate_matrix * scale, np.ones(len(scale)))
