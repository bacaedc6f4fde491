"""Transients of a small Markov chain by repeated squaring, whose cost grows only as the logarithm of its stiffness.

With P(t) = e^(Qt), and Iⱼ(t) the j-fold integral of P(t)R over time,

    P(a + b) = P(a) P(b)        Iⱼ(a + b) = Σ over i < j of bⁱ/i! · Iⱼ₋ᵢ(a)  +  P(a) Iⱼ(b)

A short step is uniformized and then doubled again and again. Each time takes the doublings that its binary digits
name. No probability is subtracted from another, so small ones keep their digits. After Xue and Ye, "Computing
exponentials of essentially non-negative matrices entrywise to high relative accuracy", 2013.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from symspn.allowance import afford
from symspn.numeric.markov import Floats
from symspn.numeric.uniformization import poisson, poisson_terms, powers, tails, uniformized, weighted_sums

_LOST = 1e-60  # the Poisson mass that is cut off in all the short steps together
_SMALLEST = 1e-150  # the root of the range of floats: products of smaller entries are denormal, and slow
_PRODUCT_SECONDS = 1e-10  # measured: for a product of matrices, over the cube of their size


class Span(NamedTuple):
    """A length of time from some starts, one a row: the probabilities at its end, and the stack I₁, I₂, ..."""

    reached: Floats
    integrals: Floats

    def then(self, other: Span, length: float) -> Span:
        """Followed by another span, of this length and with a row for each state."""
        integrals = self.reached @ other.integrals
        for i in range(len(integrals)):
            integrals[i:] += np.float64(length) ** i / math.factorial(i) * self.integrals[: len(integrals) - i]
        reached = self.reached @ other.reached
        reached[reached < _SMALLEST] = 0
        # Each squaring would double the error of the row sums, unless they are put back to 1.
        return Span(reached / reached.sum(axis=1, keepdims=True), integrals)


def seconds_to_square(size: int, steps: float) -> float:
    """A forecast for so many states, and so many steps of uniformization."""
    return (math.log2(2 + steps) + 30) * (_PRODUCT_SECONDS * size**3 + 1e-4)


def lost_by_squaring(size: int, steps: float) -> float:
    """The most probability that the cut series and the dropped entries can misplace."""
    return _LOST + 64 * size * (1 + steps) * _SMALLEST


def by_squaring(
    moves: Floats, start: Floats, rewards: Floats, integrations: int, times: Sequence[Fraction], step_mean: float
) -> Floats:
    """start · e^(Qt) · rewards and its repeated integrals, indexed by their number, the time and the reward.

    `step_mean`, between 1/16 and 1, is the mean number of events in the short step. Another gives other roundings.
    """
    outflow = moves.sum(axis=1)
    # Every state keeps a share of each event, or the diagonal would cancel.
    rate = float(outflow.max()) * (1 + step_mean)
    short = Fraction(step_mean / rate)
    counts, rests = zip(*(divmod(t, short) for t in times), strict=True)
    terms = poisson_terms(step_mean, _LOST / (1 + max(counts))) + integrations
    step = uniformized(moves, outflow, rate)

    def weights(length: Fraction) -> Floats:
        afford()
        rows = [poisson(rate * float(length), terms)]
        for _ in range(integrations):
            rows.append(tails(rows[-1]) / rate)
        return np.array(rows)

    sums = weighted_sums(lambda power: power @ step, np.eye(len(step)), weights(short))
    span = Span(sums[0], sums[1:] @ rewards)
    visited = np.array([row for _, row in zip(range(terms), powers(lambda row: row @ step, start), strict=False)])
    sums = np.stack([weights(rest) for rest in rests], axis=1) @ visited
    reached, integrals = sums[0], sums[1:] @ rewards
    for digit in range(max(counts).bit_length()):
        afford()
        length = float(short * 2**digit)
        if digit:
            span = span.then(span, length / 2)
        named = np.array([count >> digit & 1 for count in counts], dtype=bool)
        reached[named], integrals[:, named] = Span(reached[named], integrals[:, named]).then(span, length)
    return np.concatenate([(reached @ rewards)[None], integrals])
