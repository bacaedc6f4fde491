"""What a primitive may earn beyond a region.

Let p(n) be the probability, or in the long run the rate, of passing level n on a face. It is known at the bound N, and
is continued by its decay over the last regions: geometrically if the exponent has kept pace with the level, and else
as a power, which is slower. With r(n) the largest reward up to level n, read from its expression, and T(n) the time
for which it is earned, the part that is cut off is taken to be

    Σ over n ≥ N of (p(n) − p(n + 1))·r(n + 1)·T(n + 1).

This estimate is our own. For a probability at a time it is p(N), which is a bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from symspn.analysis.truncation.region import Cut, Face
from symspn.model.expression import Expression
from symspn.model.primitives import Throughput, kind_of
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats
from symspn.statespace.far import in_floats
from symspn.statespace.semantics import Semantics

_SCALES = 1.05 ** np.arange(1, 500)  # of the bound, at which rewards are read
_SAMPLES = 60  # a limit on work: the markings from which they are read
_CAUTION = 0.85  # empirical: the share of an observed exponent that is counted on
_KEEPS_PACE = 0.85  # empirical: an exponent that grows by this power of the level is that of a geometric tail
_NEGLIGIBLE = 1e-3  # of a sum: a last term above this shows that it does not converge


@dataclass(frozen=True)
class Decay:
    """The crossings of a face fall like level^(−exponent) near its bound, and faster beyond it if `is_geometric`."""

    exponent: float
    is_geometric: bool = False

    @classmethod
    def of(cls, history: Sequence[tuple[int, Estimate]]) -> Decay | None:
        """From the crossings at rising bounds. None if they are not seen to fall."""
        chords: list[tuple[float, float]] = []  # each exponent, and the level at which a geometric tail has it
        for (near, before), (far, after) in pairwise(history):
            most = after.value + after.error
            exponent = math.log(before.value / most) / math.log(far / near) if before.value > 0 < most else 0
            if after.value <= after.error < 1:  # it is lost in rounding, and so at least as steep as it was
                exponent = max(exponent, chords[-1][0] if chords else -math.log(max(most, 1e-300)) / 2)
            chords.append((exponent, (far - near) / math.log(far / near)))
        if not chords or chords[-1][0] <= 0:
            return None
        exponent, level = chords[-1]
        earlier, lower = chords[max(len(chords) - 2, 0)]
        if len(chords) > 1 and exponent >= earlier * (level / lower) ** _KEEPS_PACE and earlier > 0:
            return cls(exponent * history[-1][0] / level, is_geometric=True)
        return cls(exponent)

    def mean(self, sizes: Floats) -> float:
        """Of a size at each of the `_SCALES`, over the level that is reached given that the bound is passed."""
        steps = np.concatenate([[1], _SCALES])
        tail = np.exp(-_CAUTION * self.exponent * (steps - 1 if self.is_geometric else np.log(steps)))
        shares = -np.diff(tail)
        terms = shares[shares > 0] * np.maximum.accumulate(sizes)[shares > 0]
        total = float(terms.sum())
        return total if len(terms) == 1 or (len(terms) and terms[-1] <= _NEGLIGIBLE * total) else math.inf


def far_levels(cut: Cut, face: Face) -> Floats:
    """They start where the largest jump across the face lands."""
    return cut.height(face, cut.crossings[face]).max() * _SCALES


def far_rewards(primitive: Expression, semantics: Semantics, cut: Cut, face: Face) -> Floats:
    """The largest size of its reward at each of the `far_levels`, over markings of the region that are moved there."""
    kind = kind_of(primitive)
    if kind.is_probability or kind.is_passage:
        return np.ones(len(_SCALES))

    def sizes(tokens: Floats) -> Floats:
        reward = np.abs(in_floats(kind.reward(primitive), semantics, tokens))
        with np.errstate(all="ignore"):
            reward = reward * _rate(primitive, semantics, tokens) if kind is Throughput else reward
        return np.nan_to_num(reward, nan=0, posinf=np.inf)

    every = np.arange(len(cut.graph))
    richest = sizes(cut.tokens(every).astype(float)).argmax()
    samples = [some[:: len(some) // _SAMPLES + 1] for some in (every, cut.crossings[face])]
    tokens = np.multiply.outer(cut.tokens(np.concatenate([*samples, [richest]])), np.ones(len(_SCALES)))
    for place in cut.open_places:
        row = semantics.places[place]
        tokens[row] = np.ceil(far_levels(cut, face) / len(face) if place in face else tokens[row] * _SCALES)
    return sizes(tokens).max(axis=0)


def _rate(throughput: Expression, semantics: Semantics, tokens: Floats) -> Floats:
    """Of the transition's firings, at most. One that is not exponential may follow any other, or run on its own."""
    t = semantics.numbers[throughput.operands[0].value]
    transition = semantics.transitions[t]
    rate = np.zeros(tokens.shape[1:])
    for u in np.flatnonzero(~semantics.immediate).tolist() if transition.is_immediate or transition.is_general else [t]:
        other = semantics.transitions[u]
        busy = 1 if other.servers is None else in_floats(other.servers, semantics, tokens)
        inputs = [tokens[semantics.places[place]] for place in other.input]
        busy = np.minimum(busy, np.max(inputs, axis=0)) if inputs else busy
        rate += np.abs(in_floats(semantics.pace_expression(u), semantics, tokens)) * busy
    return rate
