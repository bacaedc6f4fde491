"""A density or a tail that is not expolynomial, as a table of the distance from the start of its piece."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from symspn.errors import UnsolvableError
from symspn.model.law import Law
from symspn.numeric.panels import Panels
from symspn.process.delay import FAR, Stretch

_NARROW = 12  # empirical: a panel so many times shorter than its distance from the start marks a peak or a kink
_NEAR_START = 2.0**-16  # of the median: where a density shows how it begins


@dataclass(frozen=True)
class Tabulated:
    """`cuts` are the peaks and kinks of the density. Near its start the mass within x is about x^`onset`.

    The onset is infinite if the density is smooth there. A tail that `is_heavy` was cut where its mean is still felt.
    """

    density: Panels
    tail: Panels
    cuts: tuple[float, ...]
    onset: float
    is_heavy: bool


@lru_cache(maxsize=64)
def tabulated(law: Law) -> Tabulated:
    """Of a law with one piece. The table's mass is checked against the tail."""
    [piece] = law.pieces
    stretch = Stretch((piece.low, piece.high), piece.spread(), law.landmarks)
    try:
        length = stretch.extent(math.inf)
    except UnsolvableError:
        length = None
    panels = stretch.tabulators[0](length or stretch.extent(FAR)).panels()
    density, tail = (Panels((start, width, series[:, k]) for start, width, series in panels) for k in (0, 1))
    return Tabulated(density, tail, _cuts(density), _onset(density), length is None)


def _cuts(density: Panels) -> tuple[float, ...]:
    """The middle of each run of narrow panels that has wider ones on both sides."""
    runs = [(width, list(run)) for width, run in itertools.groupby(range(len(density.widths)), density.widths.item)]
    return tuple(
        middle
        for (before, _), (width, run), (after, _) in zip(runs, runs[1:], runs[2:], strict=False)
        if before > width < after
        and (middle := float(density.edges[run[0]] + density.edges[run[-1] + 1]) / 2) > _NARROW * width
    )


def _onset(density: Panels) -> float:
    """A table that is graded towards its start has met a power there."""
    near = _NEAR_START * density.median
    first, second = density(np.array([near, 2 * near]))
    if density.widths[0] > near or min(first, second) <= 0:
        return math.inf
    return max(1 + math.log2(second / first), 0.01)
