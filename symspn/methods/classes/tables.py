"""A function that is not expolynomial, as a table of the distance from its start."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from symspn.errors import UnsolvableError
from symspn.model.law import Law
from symspn.numeric.estimate import Estimate
from symspn.numeric.legendre import ORDER, Tabulator
from symspn.numeric.markov import Floats
from symspn.numeric.panels import Panels
from symspn.process.delay import FAR, Stretch

_NARROW = 12  # empirical: a panel so many times shorter than its distance from the start marks a peak or a kink
_NEAR_START = 2.0**-16  # of the median: where a function shows how it begins
_FLAT = 0.01  # empirical: a lesser power is the slope of a function that starts above 0
_NO_ONSET = 0.01  # the least power that a table can hold


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A function with its absolute `errors`. A tail that `is_heavy` was cut where its mean is still felt.

    Its `shape` shows where it changes: that is the function itself, or for a tail the density.
    """

    values: Panels
    errors: Panels
    shape: Panels
    edges: tuple[Fraction, ...] = ()
    is_heavy: bool = False

    def at(self, points: Floats) -> Floats:
        """The first panel holds the mass of a power, but not its value at the start."""
        return self.values(points) * (points > 0) if self.power > _FLAT else self.values(points)

    def error_at(self, points: Floats) -> Floats:
        return self.errors(points) * (points > 0) if self.power > _FLAT else self.errors(points)

    @property
    def power(self) -> float:
        """Of x, with which the function starts; 0 if it is smooth there."""
        return self.onset - 1 if self.values is self.shape and self.onset < math.inf else 0

    @cached_property
    def scale(self) -> float:
        return self.shape.median or float(self.shape.edges[-1])

    @cached_property
    def cuts(self) -> list[Fraction]:
        """Its edges, peaks and kinks. Each of the latter is the middle of a run of narrow panels between wider ones."""
        shape = self.shape
        runs = [(width, list(run)) for width, run in itertools.groupby(range(len(shape.widths)), shape.widths.item)]
        found = list(self.edges)
        for (before, _), (width, run), (after, _) in zip(runs, runs[1:], runs[2:], strict=False):
            middle = (shape.edges[run[0]] + shape.edges[run[-1] + 1]) / 2
            if before > width < after and all(abs(middle - x) > _NARROW * width for x in (0, *self.edges)):
                found.append(Fraction(middle))
        return found

    @cached_property
    def onset(self) -> float:
        """The mass within x of the start is about x to this power. It is infinite if the function is smooth there."""
        near = _NEAR_START * self.scale
        first, second = self.shape(np.array([near, 2 * near]))
        if self.shape.widths[0] > near or min(first, second) <= 0:
            return math.inf
        return max(1 + math.log2(second / first), _NO_ONSET)


def density_and_tail(law: Law) -> tuple[Tabulated, Tabulated]:
    """Of a law with one piece. The table's mass is checked against the tail."""
    [piece] = law.pieces
    return _tables((piece.low, piece.high), piece.spread(), law.landmarks)


@lru_cache(maxsize=64)
def _tables(*formulas: Any) -> tuple[Tabulated, Tabulated]:
    stretch = Stretch(*formulas)
    try:
        length = stretch.extent(math.inf)
    except UnsolvableError:
        length = None
    table = stretch.tabulators[0](length or stretch.extent(FAR)).panels()
    columns = [[(start, width, series[:, k]) for start, width, series in table] for k in (0, 1)]
    density, tail = map(Panels, columns)
    is_heavy = length is None
    return (
        Tabulated(density, _errors(columns[0]), density, (), is_heavy),
        Tabulated(tail, _errors(columns[1]), density, (), is_heavy),
    )


def table_of(
    function: Callable[[list[Fraction]], Estimate], edges: Sequence[Fraction], marks: Iterable[float]
) -> Tabulated:
    """Of a function that is smooth between the edges. It may change on the scale of each mark after any of them."""
    panels = []
    errors: dict[float, float] = {}
    marks = list(marks)
    for low, high in itertools.pairwise(edges):

        def sample(points: Sequence[Fraction], low: Fraction = low) -> tuple[Floats, Floats]:
            found = function([low + x for x in points])
            errors.update(zip((float(low - edges[0] + x) for x in points), found.error, strict=True))
            return found.value[:, None], found.error[:, None]

        for start, width, series in Tabulator(sample, marks)(high - low).panels():
            start += float(low - edges[0])
            if start + width > start:
                panels.append((start, width, series[:, 0]))
    values = Panels(panels)
    points, sampled = np.array(sorted(errors.items())).T
    noise = [np.interp(start + width / 2, points, sampled) for start, width, _ in panels]
    return Tabulated(values, _errors(panels, noise), values, tuple(edge - edges[0] for edge in edges[1:-1]))


def _errors(panels: Sequence[tuple[float, float, Floats]], noise: Iterable[float] | None = None) -> Panels:
    """On each panel, the size of its last terms and the error of its samples.

    At a singular start the terms fall slowly, so there all of them count.
    """
    is_graded = panels[0][1] < _NEAR_START**2 * (panels[-1][0] + panels[-1][1])
    sizes = [np.abs(series[ORDER - 2 :]).max(initial=0) for *_, series in panels]
    sizes[0] += np.abs(panels[0][2][1:]).sum() if is_graded and sizes[0] else 0
    return Panels(
        (start, width, np.array([size + own]))
        for (start, width, _), size, own in zip(panels, sizes, noise or itertools.repeat(0), strict=False)
    )
