"""Long-run ratios of rewards in an irreducible chain, by elimination or by iteration.

A small residual does not make an iterate right: a nearly decomposable chain hides large errors behind one.
So the error comes from the Poisson equation. For any h, the reward g + (P − I)h has the same mean as g, and
with the right h it is constant. So the error in a mean is at most the residual times the spread of h.

That spread is bounded for all rewards at once. Up to a constant, hᵢ is what g less its mean earns from state i until
some state r is hit. So it is at most the spread of g times the longest mean number of jumps to r. Any vector m ≥ 0
with (I − P)m ≥ 1 outside r bounds those numbers, by Foster's criterion: "On the Stochastic Matrices Associated with
Certain Queuing Processes", 1953. This use of them is our own.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from symspn.allowance import seconds_left
from symspn.numeric.chains import frontal
from symspn.numeric.chains.jumps import Implicit, ImplicitJumps, Jumps
from symspn.numeric.chains.krylov import Report, StalledError, silent, sweep_cost
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import ROUNDOFF, Floats, out_of_range, time_stops
from symspn.progress import progress

_MARGIN = 2e-4  # empirical: the first residual to aim at, as a share of the tolerance
_CHEAP = 5e8  # operations: an elimination below it is not worth avoiding
_BEARABLE = 3e12  # a limit on the operations of an elimination
_MOST_ENTRIES = 3e8  # and on its memory
_ROUGH = 0.03  # empirical: a residual at which the vector shows which states are likely
_DRIFT_ROUNDINGS = 64  # in one entry of (P − I)h, relative to the largest of h
_UNDERFLOW = float(np.finfo(float).tiny)  # below it a float loses its digits, or becomes 0
# Small values are refined until they have this relative error, unless the tolerance is loose.
SIX_DIGITS = 1e-7


class Stationary(Protocol):
    """A solved chain. `how` names the solver, for the user."""

    how: str

    @property
    def visits(self) -> Floats:
        """A multiple of the stationary vector."""

    def ratio(self, gain: Floats, time: Floats, tolerance: float) -> Estimate:
        """(visits · gain)/(visits · time), and its error."""


@dataclass
class WarmStart:
    """The last solution of a chain, from which to start at other rates."""

    visits: Floats | None = None


def stationary(
    weights: sparse.csr_array, implicit: Implicit | None, dropped: float, tolerance: float, memory: WarmStart
) -> Stationary:
    """The irreducible chain solved by elimination where that is cheap or iteration stalls, and else by iteration.

    The states with implicit rows have no weights. Each row may lack a probability of `dropped`.
    """
    plan = None if implicit is not None or frontal.is_wide(weights) else frontal.ordering(weights)
    if plan is not None and _prefers_elimination(weights, plan):
        return Eliminated(weights, plan, dropped)
    # Iteration gets about as long as elimination would take, counted in nanoseconds.
    patience = np.inf
    if plan is not None and _is_bearable(plan):
        patience = (plan.operations / 12 + 30_000 * len(plan.front)) / (4 * sweep_cost(weights))
    try:
        jumps = Jumps(weights) if implicit is None else ImplicitJumps(weights, implicit)
        solution = Iterated(jumps, dropped, tolerance, memory, max(60, patience))
    except StalledError:
        if implicit is not None:
            raise
        plan = plan or frontal.ordering(weights)
        if not _is_bearable(plan):
            raise
        return Eliminated(weights, plan, dropped)
    memory.visits = solution.visits
    return solution


def _is_bearable(plan: frontal.Ordering) -> bool:
    return plan.operations < _BEARABLE and plan.entries < _MOST_ENTRIES


def _prefers_elimination(weights: sparse.csr_array, plan: frontal.Ordering) -> bool:
    """Iteration is slow on a deep graph, and may be on a stiff one."""
    if plan.operations < _CHEAP:
        return True
    is_stiff = weights.data.max() > 1e5 * weights.data[weights.data > 0].min()
    return bool(plan.is_deep or is_stiff) and plan.operations < 50 * _CHEAP and plan.entries < _MOST_ENTRIES


def _divisor(visits: Floats, time: Floats) -> float:
    if not time.any():
        raise time_stops()
    total = float(visits @ time)
    if not total > 1e-290:
        raise out_of_range()
    return total


def _quotient(bound: float, least: float) -> float:
    """A bound on a quotient, from the least that its divisor can be."""
    return bound / least if least > 0 else np.inf


def _report_after(report: Report, before: float, more: float) -> None:
    report(before + more)


class Eliminated:
    """A chain solved by elimination, which gives each entry of the vector a small relative error."""

    how = "solved by elimination"

    def __init__(self, weights: sparse.csr_array, plan: frontal.Ordering, dropped: float) -> None:
        self.visits, self._error = frontal.stationary(weights, plan)
        self._lost = dropped * len(self.visits)

    def ratio(self, gain: Floats, time: Floats, tolerance: float) -> Estimate:
        total = _divisor(self.visits, time)
        value = float((self.visits * gain).sum()) / total
        sizes = np.abs(gain) + abs(value) * time
        error = float((self.visits * self._error) @ sizes + self._lost * sizes.max()) / total
        # Every state is visited, however small its entry has come out.
        if (np.minimum(self.visits, self.visits * np.abs(gain) / total)[gain != 0] < _UNDERFLOW).any():
            error += _UNDERFLOW * (1 + float(sizes[self.visits < _UNDERFLOW].sum()) / total)
        return Estimate(value, error)


class Iterated:
    """A chain solved by Krylov iteration, of which `patience` limits the first iterations.

    The sum of the errors of its vector is at most the residual |x(P − I)|₁ times the condition: the most jumps that it
    takes, in the mean, to reach a likely state. The condition is found on a second thread, beside the vector.
    """

    how = "solved by Krylov iteration"

    def __init__(self, jumps: Jumps, dropped: float, tolerance: float, memory: WarmStart, patience: float) -> None:
        self._jumps = jumps
        self._dropped = dropped
        size = len(jumps.outflow)
        start = np.ones(size) if memory.visits is None else memory.visits * jumps.outflow
        self._shares = start / start.sum()
        self._residual = np.inf
        with progress(f"solving {size:,} states", -np.log10(tolerance * _MARGIN)) as report:
            turns = itertools.count()

            def watched(digits: float) -> None:
                if next(turns) > patience:
                    raise StalledError(size, 10.0**-digits)
                report(digits)

            self._improve(_ROUGH, watched)
            rough = self._shares
            with _on_another_thread(partial(self._most_jumps, rough)) as most_jumps:
                self._improve(tolerance * _MARGIN, watched)
                self._condition = most_jumps()
        # In a nearly decomposable chain the rough vector may have chosen a rare state.
        if self._shares[rough.argmax()] < self._shares.max() / 4 or not np.isfinite(self._condition):
            self._condition = min(self._condition, self._most_jumps(self._shares))
        if not self._residual * self._condition < 1e-2:
            self._improve(0)
        if not self._residual < 1e-12 + tolerance or not np.isfinite(self._condition):
            raise StalledError(size, self._residual)

    @property
    def visits(self) -> Floats:
        return np.maximum(self._shares, 0) / self._jumps.outflow

    def ratio(self, gain: Floats, time: Floats, tolerance: float) -> Estimate:
        """The ratio, from the first of three ever dearer stages whose error is small enough.

        They are the vector as it is, a better vector, and a correction by the Poisson equation of gain − ratio·time.
        """
        gain = gain / self._jumps.outflow
        time = time / self._jumps.outflow
        for attempt in range(2):
            total = _divisor(self._shares, time)
            value = float(self._shares @ gain) / total
            excess = gain - value * time
            goal = min(tolerance * max(1, abs(value)) * 0.9, SIX_DIGITS * abs(value) if tolerance < 1e-9 else np.inf)
            if not excess.any():
                return Estimate(value, 8 * ROUNDOFF * abs(value))
            error = _quotient(self._doubt(excess), total - self._doubt(time)) + 8 * ROUNDOFF * abs(value)
            if error <= goal:
                return Estimate(value, error)
            if attempt == 0:
                self._improve(self._residual * goal / error / 2)
        shift = self._mean(excess, max(goal / error / 4, 1e-13))
        divisor = Estimate(total, self._doubt(time))
        if divisor.error > total / 2:
            divisor = self._mean(time, max(total / divisor.error / 100, 1e-13))
        slack = abs(shift.value) * _quotient(divisor.error, divisor.value) if shift.value else 0
        better = _quotient(shift.error + slack, divisor.value - divisor.error) + 2 * ROUNDOFF * abs(value)
        return Estimate(value + shift.value / divisor.value, better) if better < error else Estimate(value, error)

    def _mean(self, reward: Floats, reduction: float) -> Estimate:
        """The mean of a reward for each jump, after the Poisson equation has cut its spread by the reduction."""
        shares = self._shares
        potential, flattened = self._flattened(reward, shares, reduction)
        noise = 8 * ROUNDOFF * float(np.abs(shares) @ np.abs(reward)) + self._jumps.noise(shares, potential)
        noise += self._dropped * float(np.ptp(potential))
        return Estimate(float(shares @ flattened), self._doubt(flattened) + noise)

    def _doubt(self, reward: Floats) -> float:
        """A bound on the error of the vector times a reward."""
        return self._distance * float(np.ptp(reward)) / 2

    @property
    def _distance(self) -> float:
        """A bound on the sum of the errors of the vector."""
        return min(2.0, (self._residual + self._dropped + self._jumps.rounding) * self._condition)

    def _improve(self, goal: float, report: Report = silent) -> None:
        """Correct the vector until its residual is near the goal, or no longer halves."""
        shares = self._shares
        goal = max(goal, 2 * ROUNDOFF)
        if not self._residual > goal:
            return
        for step in range(10):
            imbalance = self._jumps.imbalance(shares)
            residual = float(np.abs(imbalance).sum())
            stuck = step > 0 and not residual < self._residual / 2
            if residual < self._residual:
                self._shares = shares
                self._residual = residual
            if stuck or residual <= 2 * goal:
                break
            reduction = np.clip(goal / residual, 1e-14, 0.1)
            onward = partial(_report_after, report, -np.log10(residual))
            shares = shares + self._jumps.balancing(imbalance - shares * imbalance.sum(), reduction, onward)
            shares /= shares.sum()

    def _most_jumps(self, shares: Floats, report: Report = silent) -> float:
        """A bound on the mean number of jumps from any state to the likeliest; infinite if none can be verified.

        The potential h of a visit to that state rises by at least some c at each jump elsewhere, so m = (max h − h)/c.
        """
        likeliest = shares.argmax()
        visit = np.zeros(len(shares))
        visit[likeliest] = 1
        potential, flattened = self._flattened(visit, shares, shares[likeliest] / 2, report, until_positive=True)
        spread = float(np.ptp(potential))
        noise = _DRIFT_ROUNDINGS * ROUNDOFF * float(np.abs(potential).max()) + self._dropped * spread
        return _quotient(spread, float(flattened.min()) - noise)

    def _flattened(
        self, reward: Floats, shares: Floats, reduction: float, report: Report = silent, until_positive: bool = False
    ) -> tuple[Floats, Floats]:
        """h, and the reward + (P − I)h, whose spread is smaller by about the reduction, or below its least value."""
        potential = np.zeros_like(reward)
        flattened = reward
        goal = reduction * float(np.ptp(reward))
        for _ in range(6):
            wanted = np.clip(goal / np.ptp(flattened) / 30, 1e-12, 0.1)
            step = self._jumps.solve_poisson(flattened - shares @ flattened, shares, wanted, report)
            step -= shares @ step
            better = flattened + self._jumps.drift(step)
            if not np.ptp(better) < np.ptp(flattened):
                break
            potential = potential + step
            flattened = better
            if until_positive:
                goal = max(flattened.min(), flattened.max() / 4)
            if np.ptp(flattened) <= goal:
                break
        return potential, flattened


@contextmanager
def _on_another_thread(work: Callable[[Report], float]) -> Iterator[Callable[[], float]]:
    """On another thread, which gives up at its next report if this one is interrupted.

    An allowance counts the time of this thread alone, so under one the work waits until its result is asked for.
    """
    if seconds_left() < np.inf:
        yield partial(work, silent)
        return
    abandoned = threading.Event()

    def check(_: float) -> None:
        if abandoned.is_set():
            raise CancelledError

    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(work, check).result
        finally:
            abandoned.set()
