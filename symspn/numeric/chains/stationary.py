"""Long-run ratios of rewards in an irreducible chain, by elimination or by iteration.

A small residual does not make an iterate right: a nearly decomposable chain hides large errors behind one.
So the error comes from the Poisson equation. For any h, the reward g + (P − I)h has the same mean as g, and
with the right h it is constant. So the error in a mean is at most the residual times the spread of h.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from symspn.numeric.chains import frontal
from symspn.numeric.chains.krylov import StalledError, Sweep, solve
from symspn.numeric.markov import ROUNDOFF, Floats, out_of_range, time_stops
from symspn.progress import progress

_CHEAP, _BEARABLE, _MOST_ENTRIES = 2e10, 3e12, 3e8
# Small values are refined until they have this relative error, whatever the tolerance.
SIX_DIGITS = 1e-7


class Stationary(Protocol):
    how: str

    @property
    def visits(self) -> Floats:
        """A multiple of the stationary vector."""

    def ratio(self, gain: Floats, time: Floats, tolerance: float) -> tuple[float, float]:
        """(visits · gain)/(visits · time), and its error."""


def stationary(
    weights: sparse.csr_array, implicit: LinearOperator | None, dropped: float, tolerance: float, guess: Floats | None
) -> Stationary:
    """The rows of `implicit` sum to 1, and those states have no other weights. Each row may lack `dropped`."""
    plan = None if implicit is not None or frontal.is_wide(weights) else frontal.ordering(weights)
    if plan is not None and plan.operations < _CHEAP and plan.entries < _MOST_ENTRIES:
        return Eliminated(weights, plan, dropped)
    try:
        return Iterated(weights, implicit, dropped, tolerance, guess)
    except StalledError:
        if implicit is not None:
            raise
        plan = plan or frontal.ordering(weights)
        if plan.operations > _BEARABLE or plan.entries > _MOST_ENTRIES:
            raise
        return Eliminated(weights, plan, dropped)


def _divisor(visits: Floats, time: Floats) -> float:
    if not time.any():
        raise time_stops()
    if not (total := float(visits @ time)) > 1e-290:
        raise out_of_range()
    return total


def _offset(report: Callable[[float], None], before: float, more: float) -> None:
    report(before + more)


class Eliminated:
    how = "solved by elimination"

    def __init__(self, weights: sparse.csr_array, plan: frontal.Ordering, dropped: float) -> None:
        self.visits, self._error = frontal.stationary(weights, plan)
        self._lost = dropped * len(self.visits)

    def ratio(self, gain: Floats, time: Floats, tolerance: float) -> tuple[float, float]:
        total = _divisor(self.visits, time)
        value = float((self.visits * gain).sum()) / total
        sizes = np.abs(gain) + abs(value) * time
        return value, float((self.visits * self._error) @ sizes + self._lost * sizes.max()) / total


class Iterated:
    """Works on the jump chain."""

    how = "solved by Krylov iteration"

    def __init__(
        self,
        weights: sparse.csr_array,
        implicit: LinearOperator | None,
        dropped: float,
        tolerance: float,
        guess: Floats | None,
    ) -> None:
        outflow = weights @ np.ones(weights.shape[0])
        self._is_implicit, self._implicit, self._dropped = outflow == 0, implicit, dropped
        self._outflow = np.where(self._is_implicit, 1, outflow)
        shares = weights.data / np.repeat(self._outflow, np.diff(weights.indptr))
        jumps = sparse.csr_array((shares, weights.indices, weights.indptr), shape=weights.shape)
        self._backward, self._forward = Sweep(jumps, backwards=True), Sweep(jumps.T.tocsr())
        start = np.ones(len(outflow)) if guess is None else guess * self._outflow
        self._jump_shares, self._residual = start / start.sum(), np.inf
        with progress(f"solving {len(outflow):,} states", 15) as report:
            self._improve(tolerance * 1e-3, report)
        if not self._residual * self._condition < 1e-2:
            self._improve(0)
        if not self._residual < 1e-12 + tolerance or not np.isfinite(self._condition):
            raise StalledError(len(outflow), self._residual)

    @property
    def visits(self) -> Floats:
        return np.maximum(self._jump_shares, 0) / self._outflow

    def ratio(self, gain: Floats, time: Floats, tolerance: float) -> tuple[float, float]:
        gain, time = gain / self._outflow, time / self._outflow
        for attempt in range(2):
            total = _divisor(self._jump_shares, time)
            value = float(self._jump_shares @ gain) / total
            excess = gain - value * time
            goal = min(tolerance * max(1, abs(value)) / 2, SIX_DIGITS * abs(value))
            error = self._distance * float(np.ptp(excess)) / 2 / total + 8 * ROUNDOFF * abs(value)
            if error <= goal or not excess.any():
                return value, error
            if attempt == 0:
                self._improve(self._residual * goal / error / 2)
        potential, levelled = self._levelled(excess, max(goal / error / 4, 1e-13))
        shift = float(self._jump_shares @ levelled)
        unsure = self._distance * float(np.ptp(levelled)) / 2
        noise = 8 * ROUNDOFF * float(np.abs(self._jump_shares) @ np.abs(excess)) + self._operator_noise(potential)
        # The same uncertain vector is in the divisor.
        slack = (abs(shift) + unsure) * min(self._distance * float(np.ptp(time)) / total, 1e3)
        return min(
            [(value, error), (value + shift / total, (unsure + noise + slack) / total)], key=lambda pair: pair[1]
        )

    @property
    def _distance(self) -> float:
        """A bound on the sum of the errors of the vector."""
        return min(2.0, (self._residual + self._dropped + ROUNDOFF) * self._condition)

    def _operator_noise(self, potential: Floats) -> float:
        if self._implicit is None:
            return self._dropped * float(np.ptp(potential))
        sizes = np.abs(potential) + self._implicit @ np.abs(potential)
        return self._dropped * float(np.ptp(potential)) + 64 * ROUNDOFF * float(
            np.abs(self._jump_shares) @ (sizes * self._is_implicit)
        )

    def _improve(self, goal: float, report: Callable[[float], None] = lambda _: None) -> None:
        def inflow(x: Floats) -> Floats | None:
            return None if self._implicit is None else self._implicit.rmatvec(x)

        shares, goal = self._jump_shares, max(goal, 2 * ROUNDOFF)
        for _ in range(10):
            if self._residual <= goal:
                break
            arriving = inflow(shares)
            residual = float(
                np.abs(self._forward.product(shares) + (0 if arriving is None else arriving) - shares).sum()
            )
            stuck = not residual < self._residual / 2
            if residual < self._residual:
                self._jump_shares, self._residual = shares, residual
            if stuck or residual <= goal:
                break
            change = self._forward(shares, arriving) - shares
            reduction, digits = np.clip(goal / residual / 3, 1e-13, 0.1), -np.log10(residual)
            step, _ = solve(
                lambda x: x - self._forward(x, inflow(x)), change, reduction, partial(_offset, report, digits)
            )
            shares = shares + step
            shares /= shares.sum()

    @cached_property
    def _condition(self) -> float:
        """The spread of h for a reward of spread 2 that is random on every scale, with a margin."""
        size, rng = len(self._outflow), np.random.default_rng(1)
        coarse = np.interp(np.linspace(0, 7, size), np.arange(8), rng.uniform(-1, 1, 8))
        reward = (rng.uniform(-1, 1, size) + coarse + self._forward_mark()) / 3
        potential, levelled = self._levelled(reward - self._jump_shares @ reward, 1e-4)
        return 20 * float(np.ptp(potential)) + 2 if np.ptp(levelled) < 2e-4 else np.inf

    def _forward_mark(self) -> Floats:
        """1 in the states that hold the most visits, and −1 in the rest."""
        return np.sign(self._jump_shares - 1 / len(self._outflow))

    def _levelled(self, reward: Floats, reduction: float) -> tuple[Floats, Floats]:
        """h, and the reward + (P − I)h, whose spread is smaller by about the reduction."""
        implicit, shares = self._implicit, self._jump_shares
        uniform = self._backward(np.zeros_like(reward), np.ones_like(reward))

        def apply(h: Floats) -> Floats:
            # The last term makes the system regular: it takes up whatever mean the reward still has.
            return h - self._backward(h, None if implicit is None else implicit @ h) + (shares @ h) * uniform

        potential, levelled, goal = np.zeros_like(reward), reward, reduction * float(np.ptp(reward))
        for _ in range(6):
            right = self._backward(np.zeros_like(reward), levelled - shares @ levelled)
            step = solve(apply, right, np.clip(goal / np.ptp(levelled) / 10, 1e-12, 0.1))[0]
            step -= shares @ step
            better = levelled + self._backward.drift(step)
            if implicit is not None:
                better += implicit @ step - self._is_implicit * step
            if not np.ptp(better) < np.ptp(levelled):
                break
            potential, levelled = potential + step, better
            if np.ptp(levelled) <= goal:
                break
        return potential, levelled
