"""What fitted delays get wrong in the same way at every low order, so that comparing orders does not show it.

The test is our own, and its factors are empirical.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from symspn.methods.expansion.phase_type import stage_of
from symspn.process.delay import Delay
from symspn.process.outputs import floats
from symspn.statespace.cascade import are_synchronised
from symspn.statespace.graph import MarkingGraph

_BRIEF = 10  # empirical: an exponential delay so many times shorter than the spread of a fit is lost in it
_PEAK = 4  # empirical: how far a peak stands above the stages around it


def unresolved_share(graph: MarkingGraph, fitted: Mapping[int, Delay], order: int) -> float:
    """The share by which results may be off for atoms that are too early, or too close, for this order.

    With stages of length h, an atom at a is spread by about √(ah). A peak that is narrower than a stage counts as one.
    """
    stages = {t: stage_of(delay, order) for t, delay in fitted.items()}
    atoms = {t: [(float(at), float(masses.sum())) for at, masses in x.impulses if at] for t, x in fitted.items()}
    peaks = {t: _peaked_share(delay, stages[t]) for t, delay in fitted.items()}
    if not any([*atoms.values(), *peaks.values()]):
        return 0
    rates = floats(graph.pace)[graph.is_exponential()]
    fastest = max(rates.max(initial=0), *(1 / (x.median or math.inf) for x in fitted.values()))
    # An atom inside the first stage is extrapolated to 0.
    shares = [mass * min(1, 2 * at * fastest) for t in atoms for at, mass in atoms[t] if at < stages[t]]
    # Two chains of sharp delays that start nearly together, and are nearly as long, toss a coin.
    sharp = [t for t in fitted if atoms[t] or peaks[t]]
    if any((graph.enabled[a] & graph.enabled[b]).any() for a, b in itertools.combinations(sharp, 2)):
        spread = max(math.sqrt(fitted[t].median * stages[t]) for t in sharp)
        if rates.max(initial=0) * spread > _BRIEF:
            shares.append(0.5)
        elif are_synchronised(graph, sharp):  # between atoms alone, the state classes would have decided
            shares.append(max(peaks.values()))
    return sum(shares)


def is_sharp(delay: Delay, order: int) -> bool:
    """Whether the law has atoms, or peaks that the stages of this order do not resolve."""
    return bool(delay.impulses) or _peaked_share(delay, stage_of(delay, order)) > 0


def _peaked_share(delay: Delay, stage: Fraction) -> float:
    """The probability of the stages that stand out from those two away, if the law has a density."""
    if not any(stretch.has_density for stretch in delay.stretches):
        return 0
    padded = np.pad(delay.on_grid(stage, sys.maxsize), 2)
    middle = padded[2:-2]
    stands_out = middle > _PEAK * np.maximum(padded[:-4], padded[4:])
    return float((middle * stands_out)[2:].sum())
