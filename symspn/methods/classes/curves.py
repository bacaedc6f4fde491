"""Transients: the kernels of a forest, put into the Markov renewal equations.

What follows a regeneration at a fixed time is evaluated directly. So a net that has no other kind needs no grid.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from symspn.allowance import afford
from symspn.methods.classes.kernels import Kernels
from symspn.numeric.curves import Curves
from symspn.numeric.estimate import SAFETY, Estimate, refine
from symspn.numeric.markov import Floats
from symspn.numeric.renewal import NEGLIGIBLE, Kernel, RenewalDensity, check_size, impulses_of, shortest_ringing_cycle
from symspn.process.delay import common_step
from symspn.statespace.tree.periods import Forest

ALWAYS = "always"  # the reward of 1 in every marking, whose curve shows what has been lost
_ROUNDING = 2 * np.finfo(float).eps
_JUST_BEFORE = Fraction(1, 2**70)  # of an edge
# Empirical.
_MARCH_ROUNDING = 1e-14  # for each regeneration
_TABLE_SECONDS = 0.012  # the least for one entry of a kernel
_RANGE = 16  # times within this factor share a grid
_FEWEST_CELLS = 4
_MOST_ALIGNED = 1000  # cells, for a first grid that holds every edge
_MOST_HALVINGS = 12

# The probability of a regeneration in each state, by its fixed time.
Fixed = dict[Fraction, Floats]


class Transient:
    """The curves of a forest's rewards, the last of which is ALWAYS. States and rewards go by their positions."""

    def __init__(self, forest: Forest, tolerance: float, seconds: float) -> None:
        self._tolerance = tolerance
        self._kernels = Kernels(forest, tolerance, seconds)
        number = {state: k for k, state in enumerate(forest.periods)}
        column = {reward: k for k, reward in enumerate(forest.question.rewards)}
        periods = forest.periods.items()
        self._moves = {(number[i], number[j]): x for i, period in periods for j, x in period.moves.items()}
        self._gains = {(number[i], column[r]): x for i, period in periods for r, x in period.gains.items()}
        self._lost = np.array([period.lost for period in forest.periods.values()])
        self._width = len(column)

    def curves(self, times: Sequence[Fraction], sizes: Floats) -> Curves:
        """`sizes` has the most that each reward earns in a unit of time, integrated as it is, one row a time."""
        kernels = self._kernels
        if any(None in curve for curve in self._moves.values()):
            check_size(len(self._lost), _FEWEST_CELLS, _FEWEST_CELLS)
            afford(_TABLE_SECONDS * (len(self._moves) + len(self._gains)))
        kernel = {key: kernels.measure(curve) for key, curve in self._moves.items()}
        fixed = impulses_of(kernel, len(self._lost), times[-1])
        values, errors = self._after_fixed(fixed, times)
        visits = np.sum(list(fixed.values()), axis=0)
        if any(entry.density is not None for entry in kernel.values()):
            gains = {key: kernels.measure(curve) for key, curve in self._gains.items()}
            for rows in _groups(times):
                estimate, mass = self._after_spread(kernel, fixed, gains, [times[k] for k in rows])
                values[rows] += estimate.value
                errors[rows] += estimate.error
            visits += mass
        is_bound = kernels.is_bound and not kernel and not self._lost.any()
        if not is_bound:
            missing = np.abs(values[:, -1:] - 1) + kernels.error * visits.sum()
            lost = self._lost @ visits + NEGLIGIBLE * len(fixed) * bool(kernel)
            errors += SAFETY * (missing * np.abs(values) + lost * np.maximum(sizes, np.abs(values)))
        jumps = self._jumps(fixed, times[-1])
        return Curves(values[:, :-1], errors[:, :-1], self._impulses(fixed), jumps, "bound" if is_bound else "estimate")

    def _after_fixed(self, fixed: Fixed, times: Sequence[Fraction]) -> Estimate:
        found = Estimate(*np.zeros((2, len(times), self._width)))
        jobs = []
        places = []
        for (state, column), curve in self._gains.items():
            starts = _starts(fixed, state) if None in curve else []
            if points := [(k, t - at, mass) for at, mass in starts for k, t in enumerate(times) if at <= t]:
                rows, since, masses = zip(*points, strict=True)
                jobs.append((curve[None], since))
                places.append((rows, column, masses))
        estimates = self._kernels.values(jobs, self._tolerance / 8)
        rounding = _ROUNDING * len(fixed) if self._moves else 0
        for (rows, column, masses), (values, errors) in zip(places, estimates, strict=True):
            found.value[:, column] += np.bincount(rows, values * masses, len(times))
            found.error[:, column] += np.bincount(rows, (errors + rounding * np.abs(values)) * masses, len(times))
        return found

    def _after_spread(
        self, kernel: Kernel, fixed: Fixed, gains: Kernel, times: list[Fraction]
    ) -> tuple[Estimate, Floats]:
        """What follows the density of regenerations, on ever finer grids; and the mean number of those."""
        first, is_aligned = self._first_step(kernel, times[-1])
        # Off a grid that holds the edges, one change may be small by chance.
        needed = 2 if is_aligned else 3

        def solve(step: Fraction) -> tuple[Floats, Floats]:
            density = RenewalDensity(kernel, fixed, step, int(times[-1] / step) + 1)
            values = np.zeros((len(times), self._width))
            for (state, column), curve in gains.items():
                afford()
                values[:, column] += [density.convolved(state, curve, t) for t in times]
            return values, density.mass

        def compare(found: Sequence[tuple[Floats, Floats]]) -> Estimate | None:
            if len(found) < needed:
                return None
            values, mass = found[-1]
            change = np.max([np.abs(values - other) for other, _ in found[-needed:-1]], axis=0)
            return Estimate(values, SAFETY * change + _MARCH_ROUNDING * (1 + mass.sum()) * np.abs(values))

        steps = (first / 2**k for k in range(_MOST_HALVINGS))
        result = refine(solve, steps, compare, lambda estimates: estimates[-1].meets(self._tolerance / 2))
        return result.estimate, result.solution[1]

    def _first_step(self, kernel: Kernel, last: Fraction) -> tuple[Fraction, bool]:
        """It resolves each cycle that may ring; and whether it holds all edges, as it does if they allow it."""
        longest = min(
            float(last / _FEWEST_CELLS or self._kernels.horizon), shortest_ringing_cycle(kernel, len(self._lost))
        )
        curves = (*self._moves.values(), *self._gains.values())
        step = common_step([edge for curve in curves for edge in self._kernels.edges(curve) if 0 < edge <= last])
        if step and last <= _MOST_ALIGNED * step:
            return step / 2 ** max(math.ceil(math.log2(step / longest)), 0), True
        return Fraction(2) ** math.floor(math.log2(longest)), not step

    def _impulses(self, fixed: Fixed) -> dict[Fraction, Floats]:
        """What is earned at an instant."""
        found: dict[Fraction, Floats] = {}
        for (state, column), curve in self._gains.items():
            for (when, size), (at, mass) in itertools.product(
                self._kernels.masses(curve).items(), _starts(fixed, state, 0)
            ):
                found.setdefault(at + when, np.zeros(self._width - 1))[column] += mass * size
        return found

    def _jumps(self, fixed: Fixed, last: Fraction) -> list[float]:
        """Where curves without integrals jump, among the edges after a regeneration at a fixed time."""
        if any(density.hidden_count for curve in self._gains.values() for density in curve.values()):
            return []
        steps: dict[tuple[Fraction, int], float] = {}
        for (state, column), curve in self._gains.items():
            if None in curve and (starts := _starts(fixed, state)):
                edges = self._kernels.edges(curve)
                jobs = [(curve[None], edges), (curve[None], [edge - _JUST_BEFORE for edge in edges])]
                after, before = self._kernels.values(jobs, 1)
                for (k, edge), (at, mass) in itertools.product(enumerate(edges), starts):
                    key = at + edge, column
                    steps[key] = steps.get(key, 0) + mass * (after.value[k] - before.value[k])
        return sorted({float(t) for (t, _), step in steps.items() if 0 < t <= last and abs(step) > self._tolerance})


def _starts(fixed: Fixed, state: int, least: float = NEGLIGIBLE) -> list[tuple[Fraction, float]]:
    return [(at, masses[state]) for at, masses in fixed.items() if masses[state] > least]


def _groups(times: Sequence[Fraction]) -> Iterator[list[int]]:
    """The positions of the times that share a grid, the latest last."""
    ranks = [int(math.log(times[-1] / t, _RANGE)) if t else 0 for t in times]
    return ([k for k, own in enumerate(ranks) if own == rank] for rank in sorted(set(ranks), reverse=True))
