"""Sums of nested integrals. The cells of all are refined together, the worst first.

The error of a cell is a multiple of its last change, and what rounding and the tables add.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from symspn.allowance import afford, seconds_left
from symspn.errors import LimitError
from symspn.methods.classes.cells import RESOLUTIONS, Cell, integral, node_count
from symspn.numeric.estimate import SAFETY, Estimate

Times = Sequence[Fraction] | None

# Empirical.
_SECONDS = 1.5e-8  # for one point and one term; a factor takes three times as long
_CELL_POINTS = 4000  # what Python adds to a cell, in such points
_FIRST_RESOLUTIONS = {0: 0, 1: 6, 2: 2}  # by the depth; a deeper integral begins with the coarsest
_LEAST_SHARE = 0.4  # of an allowance, for one step: the rest is for what follows


class _Refined:
    """A cell at some times, whose positions among all are `rows`, with its value at the finest resolution so far."""

    def __init__(self, cell: Cell, times: Times, rows: list[int]) -> None:
        self._cell = cell
        self._times = None if times is None else [times[k] for k in rows]
        self._resolution = _FIRST_RESOLUTIONS.get(len(cell.limits), 0)
        self.rows = rows

    @property
    def seconds(self) -> float:
        """For the next resolution; infinite if there is none."""
        cell = self._cell
        if self._resolution + 1 == len(RESOLUTIONS):
            return math.inf
        parts = 3 * len(cell.factors) + sum(1 + len(term.monomials) / 3 for term in cell.terms)
        points = len(self.rows) * node_count(self._resolution + 1) ** len(cell.limits)
        return _SECONDS * parts * (points + _CELL_POINTS)

    def begin(self) -> None:
        self.value, self.noise = integral(self._cell, self._times, self._resolution, with_noise=True)
        self.change = np.zeros(len(self.rows))
        if self._times and self._cell.starts_singular:
            self.noise[[t == self._cell.low for t in self._times]] = np.inf
        if self._cell.limits:
            self.refine()

    def refine(self) -> None:
        self._resolution += 1
        value, _ = integral(self._cell, self._times, self._resolution, with_noise=False)
        self.change = np.nan_to_num(SAFETY * np.abs(value - self.value), nan=np.inf, posinf=np.inf)
        self.value = value


class Cubature:
    """It has so many `seconds` in all, as its own forecasts count them."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def sums(self, jobs: Sequence[tuple[Sequence[Cell], Times]], goal: float) -> list[Estimate]:
        """The sum of each job's cells at its times, to the goal relative to its largest value if time allows."""
        refined = [(list(_at(cells, times)), 1 if times is None else len(times)) for cells, times in jobs]
        every = [cell for cells, _ in refined for cell in cells]
        if not self._spend(first := 2 * sum(cell.seconds for cell in every)):
            afford(first / _LEAST_SHARE)
            raise LimitError("its nested integrals are too many; use the method `hybrid` or `simulation`")
        for cell in every:
            cell.begin()
        queue: list[tuple[float, int, float, _Refined]] = []
        for cells, count in refined:
            share = goal * np.abs(_total(cells, count).value).max(initial=0) / math.sqrt(len(cells) or 1)
            for cell in cells:
                allowed = max(share, SAFETY * cell.noise.max(initial=0, where=cell.noise < np.inf), math.ulp(0))
                queue.append((_priority(cell, allowed), len(queue), allowed, cell))
        heapq.heapify(queue)
        while queue and queue[0][0] < -1:
            _, number, allowed, cell = heapq.heappop(queue)
            if self._spend(cell.seconds):
                cell.refine()
                heapq.heappush(queue, (_priority(cell, allowed), number, allowed, cell))
        return [_total(*job) for job in refined]

    def _spend(self, seconds: float) -> bool:
        if seconds and seconds > min(self._seconds, _LEAST_SHARE * seconds_left()):
            return False
        self._seconds -= seconds
        return True


def _priority(cell: _Refined, allowed: float) -> float:
    return -float(min(cell.change.max(), 1e100 * allowed) / allowed)


def _at(cells: Sequence[Cell], times: Times) -> Iterator[_Refined]:
    for cell in cells:
        if rows := [0] if times is None else [k for k, t in enumerate(times) if cell.low <= t < cell.high]:
            yield _Refined(cell, times, rows)


def _total(cells: list[_Refined], count: int) -> Estimate:
    total = Estimate(np.zeros(count), np.zeros(count))
    for cell in cells:
        total.value[cell.rows] += cell.value
        total.error[cell.rows] += cell.change + cell.noise
    return total
