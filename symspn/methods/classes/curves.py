"""Transients: the kernels of a forest as functions of time, put into the Markov renewal equations.

What follows a regeneration at a fixed time is evaluated directly. So a net that has no other kind needs no grid.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction

import numpy as np
from flint import arb, ctx, fmpq

from symspn.allowance import afford
from symspn.calculus.balls import FIRST_PRECISION, Evaluator, to_float
from symspn.calculus.piecewise.balls import PieceEvaluator
from symspn.calculus.piecewise.density import Density
from symspn.methods.classes.cubature import Cubature, is_closed, real_time
from symspn.numeric.curves import Curves
from symspn.numeric.estimate import SAFETY, Estimate, refine
from symspn.numeric.legendre import Tabulator
from symspn.numeric.markov import Floats
from symspn.numeric.panels import Panels
from symspn.numeric.renewal import Kernel, Measure, RenewalDensity, impulses_of
from symspn.process.delay import common_step
from symspn.statespace.tree.periods import Curve, Forest

ALWAYS = "always"  # the reward of 1 in every marking, whose curve shows what has been lost
_ROUNDING = 2 * np.finfo(float).eps
_SHARP = 2.0**-60  # relative to a value, or to the square of this
_JUST_BEFORE = Fraction(1, 2**70)  # of an edge
# Empirical.
_TABLE_ROUNDING = 2e-14  # for each regeneration
_RANGE = 16  # times within this factor share a grid
_FEWEST_CELLS = 4
_MOST_ALIGNED = 2000  # cells, for a grid that holds every edge
_MOST_HALVINGS = 12


class Transient:
    """The curves of a forest's rewards, the last of which is ALWAYS. `is_bound` says so of the errors so far."""

    def __init__(self, forest: Forest, tolerance: float, seconds: float) -> None:
        self._forest = forest
        self._ring = forest.ring
        self._tolerance = tolerance
        self._cubature = Cubature(forest.ring, seconds)
        self._evaluators: dict[int, PieceEvaluator] = {}
        self._cells: dict[int, list] = {}
        self._horizon = Fraction(str(forest.question.horizon))
        self._table_error = 0.0
        self.is_bound = True
        number = {state: k for k, state in enumerate(forest.periods)}
        columns: dict[Hashable, int] = {reward: k for k, reward in enumerate(forest.question.rewards)}
        periods = forest.periods.items()
        self._moves = {(number[i], number[j]): x for i, period in periods for j, x in period.moves.items()}
        self._gains = {(number[i], columns[r]): x for i, period in periods for r, x in period.gains.items()}
        self._lost = np.array([period.lost for period in forest.periods.values()])
        self._width = len(columns)

    def curves(self, times: Sequence[Fraction], sizes: Floats) -> Curves:
        """`sizes` has the most that each reward earns in a unit of time, integrated as it is, one row a time."""
        kernel = {key: self._measure(curve) for key, curve in self._moves.items()}
        fixed = impulses_of(kernel, len(self._lost), times[-1])
        values, errors = self._after_fixed(fixed, times)
        visits = sum(fixed.values())
        if any(entry.density is not None for entry in kernel.values()):
            gains = {key: self._measure(curve) for key, curve in self._gains.items()}
            for rows in _groups(times):
                estimate, mass = self._after_spread(kernel, fixed, gains, [times[k] for k in rows])
                values[rows] += estimate.value
                errors[rows] += estimate.error
            visits = visits + mass
            self.is_bound = False
        if self._lost.any() or not self.is_bound:
            missing = np.abs(values[:, -1:] - 1) + self._table_error * visits.sum()
            errors += SAFETY * (missing * np.abs(values) + self._lost @ visits * np.maximum(sizes, np.abs(values)))
            self.is_bound = False
        impulses = self._impulses(fixed)
        kind = "bound" if self.is_bound else "estimate"
        return Curves(values[:, :-1], errors[:, :-1], impulses, self._jumps(fixed, times[-1]), kind)

    def _after_fixed(self, fixed: dict[Fraction, Floats], times: Sequence[Fraction]) -> Estimate:
        found = Estimate(*np.zeros((2, len(times), self._width)))
        jobs = {}
        for (state, column), curve in self._gains.items():
            own = [(at, masses[state]) for at, masses in fixed.items() if masses[state]]
            if None in curve and (rows := [(k, t - at, p) for at, p in own for k, t in enumerate(times) if at <= t]):
                jobs[state, column] = curve[None], *zip(*rows, strict=True)
        estimates = self._values([(density, since) for density, _, since, _ in jobs.values()], self._tolerance / 8)
        for ((_, column), (_, rows, _, masses)), (values, errors) in zip(jobs.items(), estimates, strict=True):
            rounding = _ROUNDING * (len(fixed) - 1 + (len(self._lost) > 1)) * np.abs(values)
            found.value[:, column] += np.bincount(rows, values * masses, len(times))
            found.error[:, column] += np.bincount(rows, (errors + rounding) * masses, len(times))
        self.is_bound &= len(self._lost) == 1
        return found

    def _after_spread(
        self, kernel: Kernel, fixed: dict[Fraction, Floats], gains: Kernel, times: list[Fraction]
    ) -> tuple[Estimate, Floats]:
        """What follows the density of regenerations, on ever finer grids; and the mean number of those."""

        def solve(step: Fraction) -> tuple[Floats, Floats]:
            density = RenewalDensity(kernel, fixed, step, int(times[-1] / step) + 1)
            values = np.zeros((len(times), self._width))
            for (state, column), curve in gains.items():
                afford()
                values[:, column] += [density.convolved(state, curve, t) for t in times]
            return values, density.mass

        def compare(found: Sequence[tuple[Floats, Floats]]) -> Estimate | None:
            """Off a grid that holds the edges, one change may be small by chance."""
            needed = 2 if is_aligned else 3
            if len(found) < needed:
                return None
            values, mass = found[-1]
            change = np.max([np.abs(values - other) for other, _ in found[-needed:-1]], axis=0)
            return Estimate(values, SAFETY * change + _TABLE_ROUNDING * (1 + mass.sum()) * np.abs(values))

        first, is_aligned = self._first_step(kernel, times[-1])
        steps = (first / 2**k for k in range(_MOST_HALVINGS))
        result = refine(solve, steps, compare, lambda estimates: estimates[-1].meets(self._tolerance / 2))
        return result.estimate, result.solution[1]

    def _first_step(self, kernel: Kernel, last: Fraction) -> tuple[Fraction, bool]:
        """It resolves each cycle that may ring, and holds all edges if they allow it."""
        longest = min(last / _FEWEST_CELLS or self._horizon, _shortest_cycle(kernel, len(self._lost)))
        edges = [x for curve in (*self._moves.values(), *self._gains.values()) for x in self._edges(curve)]
        step = common_step([edge for edge in edges if 0 < edge <= last])
        is_aligned = not step or last <= _MOST_ALIGNED * step
        step = step if step and is_aligned else Fraction(1)
        halvings = math.ceil(math.log2(step / longest))
        return step / Fraction(2) ** (max(halvings, 0) if is_aligned and any(0 < x <= last for x in edges) else halvings), is_aligned

    def _edges(self, curve: Curve) -> list[Fraction]:
        """The times at which it has an impulse or changes its formula."""
        ring = self._ring
        edges = {real_time(ring, when) for when in curve if when is not None}
        if None in curve:
            closed = (piece.zone for piece in curve[None] if is_closed(piece))
            edges |= {real_time(ring, end) for zone in closed for end in (-zone[0][1], zone[1][0])}
            edges |= {end for cell in self._cells_of(curve[None]) for end in (cell.low, cell.high)}
        return sorted(Fraction(edge) for edge in edges if edge < self._horizon)

    def _measure(self, curve: Curve) -> Measure:
        return Measure(self._table(curve) if curve.get(None) else None, self._masses(curve))

    def _masses(self, curve: Curve) -> dict[Fraction, float]:
        masses: dict[Fraction, float] = {}
        for when, amount in curve.items():
            if when is not None:
                [([value], [error])] = self._values([(amount, None)], self._tolerance / 100)
                at = Fraction(real_time(self._ring, when))
                masses[at] = masses.get(at, 0) + value
                self._table_error = max(self._table_error, error)
        return masses

    def _table(self, curve: Curve) -> Panels:
        density = curve[None]
        panels = []
        rates = [abs(self._balls(FIRST_PRECISION).rate(r)) for x in density for own, _ in x.terms for r in own if r]
        scales = [1 / float(rate) for rate in rates] + [cell.integrand.scale for cell in self._cells_of(density)]
        marks = [min(scales), max(scales)] if scales else []
        for low, high in itertools.pairwise(sorted({Fraction(0), *self._edges(curve), self._horizon})):
            worst: dict[Fraction, float] = {}

            def sample(points: Sequence[Fraction], low: Fraction = low, worst: dict = worst) -> tuple[Floats, Floats]:
                [(values, errors)] = self._values([(density, [low + x for x in points])], self._tolerance / 300)
                worst |= zip(points, errors, strict=True)
                return values[:, None], errors[:, None]

            table = Tabulator(sample, marks)(high - low)
            panels += [(float(low) + start, width, series[:, 0]) for start, width, series in table.panels()]
            points = sorted(worst)
            error = np.trapezoid([worst[x] for x in points], [float(x) for x in points])
            self._table_error = max(self._table_error, error / max(1, sum(abs(w * c[0]) for _, w, c in panels)))
        return Panels(panel for panel in panels if panel[0] + panel[1] > panel[0])

    def _values(self, jobs: Sequence[tuple[Density, Sequence[Fraction] | None]], goal: float) -> list[Estimate]:
        """Of each density at its times, as the limits from the right."""
        integrals = self._cubature.sums([(self._cells_of(density), times) for density, times in jobs], goal)
        found = []
        for (density, times), (values, errors) in zip(jobs, integrals, strict=True):
            closed = [(x, *(real_time(self._ring, end) for end in (x.zone[0][-1], x.zone[-1][0]))) for x in density if is_closed(x)]
            self.is_bound &= len(closed) == len(density)
            for k, t in enumerate([None] if times is None else times):
                value, error = self._closed([x for x, before, high in closed if t is None or -before <= t < high], t)
                values[k] += value
                errors[k] += error
            found.append(Estimate(values, errors))
        return found

    def _closed(self, pieces: list, t: Fraction | None) -> tuple[float, float]:
        precision = FIRST_PRECISION
        while True:
            with ctx.workprec(precision):
                point = [] if t is None else [arb(fmpq(t.numerator, t.denominator))]
                ball = self._balls(precision).total(pieces, point)
                if ball.rad() <= _SHARP * abs(ball).max(_SHARP) or precision > 2**14 or self._is_rough(precision):
                    return to_float(ball)
            precision *= 2

    def _is_rough(self, precision: int) -> bool:
        """Whether a constant of a law needed a quadrature, which more bits would slow and hardly sharpen."""
        self.is_bound &= not self._balls(precision).used_quadrature
        return self._balls(precision).used_quadrature and precision > 2 * FIRST_PRECISION

    def _balls(self, precision: int) -> PieceEvaluator:
        if precision not in self._evaluators:
            with ctx.workprec(precision):
                evaluate = Evaluator({}, self._forest.graph.semantics.scope.landmarks)
                self._evaluators[precision] = PieceEvaluator(self._ring, evaluate)
            self.is_bound &= not evaluate.used_quadrature
        return self._evaluators[precision]

    def _cells_of(self, density: Density) -> list:
        if id(density) not in self._cells:
            self._cells[id(density)] = self._cubature.cells(density)
        return self._cells[id(density)]

    def _impulses(self, fixed: dict[Fraction, Floats]) -> dict[Fraction, Floats]:
        """What is earned at an instant."""
        found: dict[Fraction, Floats] = {}
        for (state, column), curve in self._gains.items():
            for (when, mass), (at, masses) in itertools.product(self._masses(curve).items(), fixed.items()):
                found.setdefault(at + when, np.zeros(self._width - 1))[column] += masses[state] * mass
        return found

    def _jumps(self, fixed: dict[Fraction, Floats], last: Fraction) -> list[float]:
        """The times at which some curve is seen to jump, among the edges after a regeneration at a fixed time."""
        steps: dict[tuple[Fraction, int], float] = {}
        for (state, column), curve in self._gains.items():
            edges = [edge for edge in self._edges(curve) if edge <= last]
            starts = [(at, masses[state]) for at, masses in fixed.items() if masses[state]]
            if None in curve and starts and not curve[None].hidden_count:
                [(values, _)] = self._values([(curve[None], [*edges, *(x - _JUST_BEFORE for x in edges)])], 1)
                for (edge, step), (at, mass) in itertools.product(zip(edges, values[: len(edges)] - values[len(edges) :], strict=True), starts):
                    steps[at + edge, column] = steps.get((at + edge, column), 0) + mass * step
        return sorted({float(at) for (at, _), step in steps.items() if 0 < at <= last and abs(step) > self._tolerance})


def _groups(times: Sequence[Fraction]) -> Iterator[list[int]]:
    """The positions of the times that share a grid, the latest last."""
    ranks = [int(math.log(times[-1] / t, _RANGE)) if t else 0 for t in times]
    return ([k for k, own in enumerate(ranks) if own == rank] for rank in sorted(set(ranks), reverse=True))


def _shortest_cycle(kernel: Kernel, size: int) -> float:
    """The typical length of the shortest cycle with a step that is sharper than an exponential one."""
    lengths = np.full((size, size), np.inf)
    sharp = []
    for key, entry in kernel.items():
        lengths[key] = min([*map(float, entry.impulses), *([entry.density.median] if entry.density else [])], default=np.inf)
        if entry.impulses or (entry.density is not None and not _falls(entry.density)):
            sharp.append(key)
    shortest = np.where(np.eye(size), 0, lengths)
    for k in range(size):
        shortest = np.minimum(shortest, shortest[:, k, None] + shortest[k])
    return min((lengths[i, j] + shortest[j, i] for i, j in sharp), default=math.inf)


def _falls(density: Panels) -> bool:
    """A density that never rises has no frequency at which it rings."""
    values = density(density.rule(np.zeros(0), 0, math.inf)[0])
    return bool((np.diff(values) <= 1e-9 * values.max()).all())
