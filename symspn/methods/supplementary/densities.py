"""A delay on the cells of age: its impulses, its densities as polynomials, and the check that those hold its mass.

Polynomials of two orders agree on a peak that lies between the nodes of both. So the mass that the nodes see in each
cell is held against the fall of the survival function there. The scheme is our own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
import sympy as sp

from symspn.calculus.integrate import X
from symspn.numeric.legendre import Sampler, Tabulator, gauss, sampler_of, values_at
from symspn.numeric.markov import ROUNDOFF, Floats
from symspn.process.delay import Delay, Stretch

_MASS_ROUNDINGS = 32  # in a sum over the nodes of a cell, and in the survival function at its two ends
_JUST_INSIDE = Fraction(1, 2**200)  # of a cell: a formula may have no value on the edge of its stretch
_GROWING = 1.001  # towards its edge, by a factor of 2^100: as x^(−α) does for any α above 2e-5
_HALVES = [Fraction(1, 2**k) for k in range(1, 11)]  # empirical: a peak nearer to an edge acts like roughness on it
_WHOLE = [Fraction(0), Fraction(1)]
_TOWARDS_THE_ENDS = sorted({*_WHOLE, *_HALVES, *(1 - share for share in _HALVES)})
_CROWDED = 1 / 32  # of a cell: landmarks so close may fit between two nodes
_MOST_PARTS = 100  # a limit on work; with more, the whole grid is made finer first


class GridDelay:
    """The delay of a clock whose unit of age takes the time `lag`, on `cells` of time of this `width`.

    The grid holds every edge up to the last time. A later edge may lie inside the last cell, where it does not act: the
    stretch before it goes on to the end of that cell, if `can_go_on` allows that.

    `misfit` has, for each cell of age, the mass that the nodes of the `order` get wrong; the cell is *rough* if that is
    more than rounding, or if a peak may hide in it.
    """

    def __init__(self, delay: Delay, lag: Fraction, width: Fraction, cells: int, order: int) -> None:
        self.count = age_cells(delay, lag, width, cells)
        self.outcomes = len(delay.outcomes)
        self._lag = lag
        self._age = age = width / lag
        self._order = order
        self.impulses = {int(instant / age): masses for instant, masses in delay.impulses if instant % age == 0}
        self._stretches = list(self._with_cells(delay))
        self._sampled: dict[int, Floats] = {}
        self.misfit = np.zeros(self.count)
        seen = float(width) * self._at_nodes(order).sum(axis=2) @ gauss(order)[1]
        for stretch, ages in self._stretches:
            self.misfit[ages] = _misfits(stretch, [age * j for j in range(ages.start, ages.stop + 1)], seen[ages])
            # The survival function cannot show a mass below its own rounding, but its landmarks crowd there.
            marks = np.unique(stretch.marks) / float(age)
            crowded = [int(mark) for mark in marks[1:][np.diff(marks) < _CROWDED] if ages.start <= mark < ages.stop]
            self.misfit[crowded] = np.maximum(self.misfit[crowded], ROUNDOFF)

    def _with_cells(self, delay: Delay) -> Iterator[tuple[Stretch, range]]:
        for stretch in delay.stretches:
            end = self.count if stretch.high is None else min(self.count, math.ceil(stretch.high / self._age))
            if stretch.has_density and stretch.low % self._age == 0 and stretch.low < end * self._age:
                yield stretch, range(int(stretch.low / self._age), end)

    def widest_cell(self, tolerance: float) -> Fraction | float:
        """The width in time that resolves the peaks of the density, but for this mass; infinite if this one does.

        Roughness at an edge is no peak, since no width resolves it. So a cell on an edge is looked at in parts that
        shrink towards its ends, without the last.
        """
        parts = []
        for stretch, ages in self._stretches:
            for j in (j for j in ages if self.misfit[j]):
                starts, ends = (self._age * j == stretch.low), (self._age * (j + 1) == stretch.high)
                shares = _TOWARDS_THE_ENDS[starts : len(_TOWARDS_THE_ENDS) - ends] if starts or ends else _WHOLE
                parts += [(stretch, self._age * (j + a), self._age * (j + b)) for a, b in itertools.pairwise(shares)]
        widest: Fraction | float = math.inf
        while len(parts) <= _MOST_PARTS or widest == math.inf:
            misfits = [_misfit(*part, self._order) for part in parts]
            if sum(misfits) <= tolerance:
                break
            wrong = [part for part, misfit in zip(parts, misfits, strict=True) if misfit > tolerance / len(parts)]
            parts = [half for s, a, b in wrong for half in ((s, a, (a + b) / 2), (s, (a + b) / 2, b))]
            widest = min(b - a for _, a, b in parts) * self._lag
        return widest

    def _at_nodes(self, order: int) -> Floats:
        if order not in self._sampled:
            nodes = [Fraction(x) for x in gauss(order)[0]]
            density = np.zeros((self.count, order, self.outcomes))
            for stretch, ages in self._stretches:
                values = _densities(stretch, [self._age * (j + x) for j in ages for x in nodes])
                density[ages] = values.reshape(len(ages), order, -1) / float(self._lag)
            self._sampled[order] = density
        return self._sampled[order]

    def density(self, order: int) -> Floats:
        """The densities in time at the Gauss nodes, indexed by the cell of age, the node and the outcome.

        In a rough cell they are the values of the polynomial that has the same moments, and so the same mass.
        """
        density = self._at_nodes(order).copy()
        synthesis = values_at(gauss(order)[0], order) * (2 * np.arange(order) + 1)
        length = float(self._age)
        for stretch, ages in self._stretches:
            for j in (j for j in ages if self.misfit[j]):
                nodes, weights = _tabulator(stretch, j * self._age)(self._age).rule(length / 256, lambda _: length / 4)
                density[j] = synthesis @ values_at(nodes / length, order).T @ weights / float(self._age * self._lag)
        return density

    def exact_at(self, j: int, share: float) -> Floats:
        """The densities in time, at this share of the way through a cell of age."""
        stretch = next(stretch for stretch, ages in self._stretches if j in ages)
        return _densities(stretch, [self._age * (j + max(Fraction(share), _JUST_INSIDE))])[0] / float(self._lag)

    def poles(self) -> dict[int, Floats]:
        """For each cell of age that starts a stretch: the densities just inside it that are infinite on its edge."""
        found = {}
        for stretch, ages in self._stretches:
            near, nearer = _densities(stretch, [stretch.low + self._age * _JUST_INSIDE * k for k in (2**100, 1)])
            found[ages.start] = np.where(nearer > _GROWING * near, nearer, 0)
        return found


def can_go_on(delay: Delay, start: Fraction, end: Fraction) -> bool:
    """Whether each stretch that ends between these ages has polynomials, which are as smooth beyond its edge."""
    cut = (stretch for stretch in delay.stretches if stretch.high is not None and start < stretch.high < end)
    return all(f.is_polynomial(X) for stretch in cut if stretch.has_density for f in stretch.functions)


def age_cells(delay: Delay, lag: Fraction, width: Fraction, cells: int) -> int:
    """The number of cells of age in which the clock may still be alive, at most that of the `cells` of time."""
    last = delay.stretches[-1]
    return min(cells, math.ceil((last.low + last.extent(float(cells * width / lag))) * lag / width))


def _misfits(stretch: Stretch, cuts: list[Fraction], seen: Floats) -> Floats:
    """How far the masses seen between the cuts are from the falls of the survival function; 0 if within rounding."""
    inside = (cuts[1] - cuts[0]) * _JUST_INSIDE
    survival = _samplers(stretch)[1]([cuts[0] + inside, *cuts[1:-1], cuts[-1] - inside])[0][:, 0]
    misfits = np.nan_to_num(np.abs(seen + np.diff(survival)), nan=1)
    return np.where(misfits > _MASS_ROUNDINGS * ROUNDOFF, misfits, 0)


def _misfit(stretch: Stretch, low: Fraction, high: Fraction, order: int) -> float:
    nodes, weights = gauss(order)
    density = _densities(stretch, [low + (high - low) * Fraction(x) for x in nodes]).sum(axis=1)
    return float(_misfits(stretch, [low, high], float(high - low) * weights @ density)[0])


@lru_cache(maxsize=16)
def _tabulator(stretch: Stretch, low: Fraction) -> Tabulator:
    """Of the densities from an age on. It is kept, since the cell on an edge has the same panels on every grid."""
    marks = [mark - float(low) for mark in stretch.marks]
    return Tabulator(lambda points: (_densities(stretch, [low + x for x in points]), 0.0), marks)


@lru_cache(maxsize=16)
def _samplers(stretch: Stretch) -> list[Sampler]:
    """Of the densities, and of the survival function. That is needed at few points, and may be a costly integral."""
    return [sampler_of(part, sp.S.Zero, stretch.landmarks) for part in (stretch.functions[:-1], stretch.functions[-1:])]


def _densities(stretch: Stretch, points: Sequence[Fraction]) -> Floats:
    return _samplers(stretch)[0](points)[0]
