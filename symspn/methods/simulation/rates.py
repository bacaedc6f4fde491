"""The rate at which a transition that is not exponential fires at one moment, from its firings around it.

A wide window has little noise, and a bias that shows when it is set against the trend on each side of the
moment: a jump or a kink spoils only one of the two. Each moment takes the width with the least error. This is
our own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from symspn.calculus.graphs import Indices
from symspn.methods.simulation.intervals import Sample
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats
from symspn.process.delay import common_step, exact
from symspn.statespace.semantics import Semantics

GROUPS = 32  # of replications, whose spread gives the noise
_FINEST = 2.0**-10  # empirical: the narrowest window, as a share of the shortest delay
_MOST_WIDTHS = 32  # a limit on memory; each is twice the last
_INSTANT = 1e-11  # a relative difference of times that may be rounding
_ACCIDENT = 1e-4  # a firing at the very instant is an impulse if the rate would give one less often than this
_CONTRADICTION = 1.5  # empirical: two estimates contradict each other if they differ by so many times their errors
_PEAK = 32  # the width of a peak over its `narrowest` part, which holds 1/32 of the mass
_RISE = 30  # empirical: in so many times a typical delay, a few of them in a row are over
_MOSTLY_BIAS = 8  # empirical: an error of so many times the noise is not worth more replications
# From the counts in four windows of one width: the rate, and how far it is from two other estimates.
_AROUND = np.array([[0, 1, 1, 0], [1, -2, 1, 0], [0, 1, -2, 1]]) / 2
_AFTER = np.array([[6, -2, 0, 0], [3, -5, 1, 1], [3, -5, 1, 1]]) / 4


class Windows:
    """Windows of time in which to count firings, for each time, width and side.

    Side 0 has four windows around the time. Side 1 has four just after it, as far as the rate is known to be smooth
    there. A counter has a row for each gap between the `edges`, and a column for each group of replications.

    The finest window resolves the `narrowest` peak of a density. If `is_wary`, none is wide enough to hide a feature.
    If a density `is_singular`, no trend holds over more than the time since it may have begun.
    """

    def __init__(
        self,
        times: Sequence[Fraction],
        typical: Sequence[float],
        lattice: Fraction | None,
        narrowest: float = np.inf,
        is_wary: bool = False,
        is_singular: bool = False,
    ) -> None:
        at = np.array(times, dtype=float)
        shortest = min([length for length in typical if length] or [at[-1] or 1])
        smoothest = min(shortest, float(lattice or shortest))
        finest = min(_FINEST * smoothest, narrowest, at[at > 0].min(initial=np.inf) / 8)
        widest = max(at[-1], shortest) / 8
        if is_wary:
            widest = finest if lattice is None else max(finest, min(smoothest / 4, 4 * narrowest))
        count = min(_MOST_WIDTHS, 1 + int(math.log2(widest / finest)))
        self._widths = finest * 2.0 ** np.arange(count)
        if lattice is None:  # nothing lies before the start, so there the one side must do
            smooth = np.where(at < 2 * finest, shortest / 8, 0)
        else:
            smooth = np.array([float(lattice - t % lattice) if lattice else np.inf for t in times])
        smooth = np.minimum(smooth, _PEAK * narrowest)  # a peak starts a rise as an edge does, but anywhere
        self._is_unknown = is_singular & (at == 0)
        if is_singular:
            since = np.array([float(t % lattice or t) if lattice else float(t) for t in times])
            smooth = np.minimum(smooth, 4 * np.maximum(since, finest))
        ages = np.array([float(t % lattice if lattice else t) for t in times])
        for length in filter(None, typical):  # a brief delay after an edge makes a rise that wide windows step over
            smooth = np.where(ages < _RISE * length, np.minimum(smooth, 2 * length), smooth)
        # time, width, side
        self._allowed = np.stack([2 * self._widths <= at[:, None], 4 * self._widths <= smooth[:, None]], axis=-1)
        self._instant = instant = _INSTANT * (at + finest)
        steps = self._widths[:, None, None] * np.array([np.arange(-2, 3), np.arange(5)])
        ends = (at + instant)[:, None, None, None] + steps * self._allowed[..., None]
        self.edges = np.unique([*ends.ravel(), *(at - instant)])
        self._ends = self.edges.searchsorted(ends)
        self._instants = self.edges.searchsorted([at - instant, at + instant])

    def counter(self) -> Floats:
        return np.zeros((len(self.edges) + 1, GROUPS))

    def count(self, counter: Floats, now: Floats, replication: Indices, worth: Floats) -> None:
        np.add.at(counter, (self.edges.searchsorted(now), replication % GROUPS), worth)

    def observed(self, counter: Floats, replications: int) -> tuple[Sample, Sample]:
        """The estimates, as times × widths × sides × 3; and whether anything fired at the very instants."""
        before = counter.cumsum(axis=0) * GROUPS / replications
        rates = np.diff(before[self._ends], axis=-2) / self._widths[:, None, None, None]
        at_once = np.diff(before[self._instants], axis=0)[0] != 0
        return Sample.of(np.array([_AROUND, _AFTER]) @ rates), Sample.of(1.0 * at_once)

    def best(
        self, estimates: Sample, instants: Sample, replications: int, worth: float = 1
    ) -> tuple[Estimate, np.ndarray]:
        """The rate at each time, and where a jump nearby makes most of the error. `worth` is that of a firing."""
        unit = worth * estimates.count / replications / self._widths[:, None, None]
        noise = estimates.half_width(unit)[..., 0]
        bias = (np.abs(estimates.mean) + estimates.standard_error)[..., 1:].max(axis=-1)
        error = np.where(self._allowed, noise + bias, np.inf)
        value, noise, error = (part.reshape(len(part), -1) for part in (estimates.mean[..., 0], noise, error))
        # Firings at regular instants look like a steady rate in a wide window, which the narrow ones contradict.
        apart = np.abs(value[:, :, None] - value[:, None]) > _CONTRADICTION * (error[:, :, None] + error[:, None])
        choice = np.where(np.tril(apart).any(axis=-1), np.inf, error).argmin(axis=-1)
        value, noise, error = (part[np.arange(len(part)), choice] for part in (value, noise, error))
        value = np.where(np.abs(value) < error, np.maximum(value, 0), value)
        sightings = np.round(instants.mean * instants.count)
        accidents = (np.abs(value) + error) / worth * 2 * self._instant * replications
        is_impulse = (sightings > 0) & (np.minimum(accidents, 1) ** sightings < _ACCIDENT)
        is_impulse |= sightings > 1 + 2 * accidents
        error = np.where((sightings > 0) | self._is_unknown, np.inf, error)
        estimate = Estimate(np.where(is_impulse, np.inf, value), np.where(is_impulse, 0, error))
        return estimate, error > _MOSTLY_BIAS * noise


def lattice_of(semantics: Semantics) -> Fraction | None:
    """A time at whose multiples alone a rate of firing can jump or kink, where one is known; 0 if it never does."""
    lengths = []
    for t, law in semantics.laws.items():
        pace = semantics.fixed_pace(t)
        if not pace or any(piece.lattice for piece in law.pieces):
            return None
        edges = [*(at for at, _ in law.impulses), *(end for piece in law.pieces for end in (piece.low, piece.high))]
        lengths += [exact(edge / pace) for edge in edges if edge.is_finite and edge]
    step = common_step(lengths)
    return step if step >= min(lengths, default=0) / 1000 else None
