"""One period of a nested Markov renewal process, as functions of its age. `periodic` has the equations."""

from __future__ import annotations

import bisect
import math
from collections.abc import Hashable
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm

from symspn.calculus.graphs import Indices
from symspn.calculus.panels import Rule
from symspn.calculus.rounding import exact
from symspn.numeric.legendre import ORDER, Sampler, sampler_of
from symspn.numeric.markov import Floats
from symspn.process.delay import FAR, Delay, Stretch
from symspn.process.outputs import firing_shares, floats
from symspn.statespace.periods import Periods
from symspn.statespace.subordinated import Subordinated

# A formula may have no value on an edge itself. So near to one, even a singular density leaves no mass.
_INSIDE = 1e-300
_NEARLY = Fraction(1, 10**100)


class Layout:
    """The columns of what a nested period leads to and earns, in four blocks:

    the next of the `states`, the time in the `markings`, the probability to be in each, and the general `firings`.
    """

    def __init__(self, nested: Periods, markings: Indices) -> None:
        self.nested = nested
        self.graph = nested.graph
        self.states = nested.states
        self.markings = markings
        edges = nested.edges_from(markings)
        self.firings = edges[np.isin(self.graph.via[edges], self.graph.semantics.general)]
        self.width = len(self.states) + 2 * len(markings) + len(self.firings)

    def time_in(self, markings: Indices) -> Floats:
        return np.eye(self.width)[len(self.states) + self.markings.searchsorted(markings)]

    def presence_in(self, markings: Indices) -> Floats:
        return np.roll(self.time_in(markings), len(self.markings), axis=1)

    def of_edges(self, edges: Indices) -> Floats:
        """One row for each edge that ends a nested period. It leads to no state if the outer one ends too."""
        goes_on = self.nested.ended(edges) == 0
        following = (self.graph.target[edges, None] == self.states) & goes_on[:, None]
        return np.hstack([following, np.zeros((len(edges), 2 * len(self.markings))), edges[:, None] == self.firings])


class Sojourn:
    """The period from the state `start`, whose subordinated chain begins in its tangible marking number `first`.

    `per_time` has what each of these markings earns in a unit of time, and `per_outcome` what it does when the clocks
    run out there, in the columns of the layout. `at_once` is earned on entry.
    """

    def __init__(
        self,
        start: int,
        first: int,
        generator: Floats,
        per_time: Floats,
        per_outcome: Floats,
        at_once: Floats,
        clock: _Clock | None = None,
    ) -> None:
        self.start = start
        self._first = first
        self._generator = generator
        self._per_time = per_time
        self._per_outcome = per_outcome
        self._at_once = at_once
        self._clock = clock
        arrays = generator, per_time, per_outcome, at_once
        self.key: Hashable = start, first, clock and clock.key, *(array.tobytes() for array in arrays)
        self.pattern = np.abs(per_time).sum(axis=0) + np.abs(per_outcome).sum(axis=(0, 1))
        self.edges = [] if clock is None else clock.edges

    @classmethod
    def of_marking(cls, layout: Layout, marking: int) -> Sojourn:
        """In which no nested clock runs."""
        graph = layout.graph
        edges = layout.nested.edges_from(np.array([marking]))
        rates = floats(graph.pace.at(edges))
        [present] = layout.presence_in(np.array([marking]))
        gains = layout.time_in(np.array([marking])) + rates @ layout.of_edges(edges)
        no_outcomes = np.zeros((0, 1, layout.width))
        if graph.vanishing[marking]:
            return cls(marking, 0, np.zeros((1, 1)), 0 * gains, no_outcomes, gains[0] / rates.sum())
        return cls(marking, 0, -np.full((1, 1), rates.sum()), gains - rates.sum() * present, no_outcomes, present)

    @classmethod
    def of_period(cls, layout: Layout, process: Subordinated, start: int) -> Sojourn:
        """The vanishing markings in it are eliminated."""
        graph = layout.graph
        period = process.period
        markings = np.concatenate([process.enabling, process.paused])
        count = len(process.enabling)
        inner, concluding = (_rates(process, markings, edges) for edges in (period.inner, period.concluding))
        full = inner @ (graph.target[period.inner, None] == markings) - np.diag(inner.sum(1) + concluding.sum(1))
        passing = np.linalg.solve(-full[count:, count:].T, full[:count, count:].T).T
        spent = np.hstack([np.eye(count), passing])
        generator = spent @ full[:, :count]
        present = layout.presence_in(process.enabling)
        per_time = spent @ (layout.time_in(markings) + concluding @ layout.of_edges(period.concluding))
        ends = (firing_shares(process, outcome) for outcome in process.race.outcomes)
        per_outcome = np.array([shares @ layout.of_edges(edges) - present for edges, shares in ends])
        first = int(process.enabling.searchsorted(start))
        per_time += generator @ present
        return cls(start, first, generator, per_time, per_outcome, present[first], _Clock(process))

    @property
    def scale(self) -> float:
        """A typical length; infinite if it has none."""
        return (self._clock.median if self._clock else 0) or math.inf

    def impulses(self) -> dict[Fraction, Floats]:
        found = {Fraction(0): self._at_once}
        for age, masses in self._clock.impulses if self._clock else ():
            [there] = self._chain(np.array([float(age)]))
            found[age] = found.get(age, 0) + np.einsum("o,m,omc->c", masses, there, self._per_outcome)
        return found

    def rise(self, rule: Rule, low: float, high: float) -> tuple[Floats, float]:
        """What the continuous part gains from `low` to each point of the panel, and the misfit of its factors."""
        ages = rule.on(low, high)
        there = self._chain(ages)
        slopes = there @ self._per_time * ((high - low) / 2)
        _, misfit = rule.fitted(there)
        if self._clock is not None:
            ended, survival = self._clock.law(ages, (low + high) / 2)
            series, own = rule.fitted(ended)
            misfit = max(own, misfit * survival[0])
            densities = rule.basis[:, :-1] @ rule.slope @ series
            slopes = slopes * survival[:, None] + np.einsum("po,pm,omc->pc", densities, there, self._per_outcome)
        return rule.integral @ slopes[: rule.degree + 1], misfit

    def _chain(self, ages: Floats) -> Floats:
        """The probability of each marking, were there no clock."""
        exponents = ages[:, None, None] * self._generator
        return (np.exp(exponents) if len(self._generator) == 1 else expm(exponents))[:, self._first]


def _rates(process: Subordinated, markings: Indices, edges: Indices) -> Floats:
    """Markings × edges."""
    return (markings[:, None] == process.graph.source[edges]) * floats(process.graph.pace.at(edges))


class _Clock:
    """The race of a period's clocks in real time. Its tables are made when they are first needed."""

    def __init__(self, process: Subordinated) -> None:
        self._speed = exact(process.graph.pace[process.speed_edges[0]])
        laws = process.race.outcomes.values()
        parts = ((law.impulses, *((x.low, x.high, x.density) for x in law.pieces)) for law in laws)
        self.key = self._speed, *parts
        self._delay = Delay(process.race, process.graph.semantics.scope)
        self.impulses = [(age / self._speed, masses) for age, masses in self._delay.impulses]
        self.edges = [float(edge / self._speed) for edge in self._delay.edges]
        self._stretches = [_Cumulative(stretch) for stretch in self._delay.stretches]

    @property
    def median(self) -> float:
        return self._delay.median / float(self._speed)

    def law(self, times: Floats, middle: float) -> tuple[Floats, Floats]:
        """On one panel: the continuous part of each outcome's cdf, up to a constant, and the survival function."""
        ages = times * float(self._speed)
        ended = np.zeros((len(times), len(self._delay.outcomes)))
        survival = np.zeros(len(times))
        if (k := bisect.bisect_left(self.edges, middle)) < len(self._stretches):
            ended, survival = self._stretches[k](ages)
        # A panel starts just before its edge, and even so short a time may hold mass.
        if k and (early := times < self.edges[k - 1]).any():
            before, _ = self._stretches[k - 1](np.append(ages[early], np.inf))
            ended[early] += before[:-1] - before[-1]
        return ended, survival


class _Cumulative:
    """Of a stretch. A lone clock needs only its survival function; a race has its densities integrated."""

    def __init__(self, stretch: Stretch) -> None:
        self._stretch = stretch
        self._low = float(stretch.low)
        self._last = Fraction(FAR) if stretch.high is None else (stretch.high - stretch.low) * (1 - _NEARLY)
        self._width = float(self._last)

    def __call__(self, ages: Floats) -> tuple[Floats, Floats]:
        offsets = np.clip(ages - self._low, _INSIDE, self._width)
        exactly = [Fraction(x) if x < self._width else self._last for x in offsets.tolist()]
        ended, survival = self._sampler(exactly)[0].T
        if len(self._stretch.functions) == 2:
            return ended[:, None], survival
        starts, widths, before, series = self._table
        k = starts.searchsorted(offsets, "right") - 1
        shares = np.minimum((offsets - starts[k]) / widths[k], 1)
        basis = legendre.legvander(2 * shares - 1, series.shape[1] - 1)
        return before[k] + np.einsum("pk,pko->po", basis, series[k]), survival

    @cached_property
    def _sampler(self) -> Sampler:
        """The cdf is sampled by itself, so that it keeps its digits where it is tiny."""
        survival = self._stretch.functions[-1]
        return sampler_of([1 - survival, survival], self._stretch.edges[0], self._stretch.landmarks)

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats, Floats]:
        """For each panel of the densities: its start and width, the mass before it, and the series of that in it."""
        panels = self._stretch.tabulators[0](self._stretch.extent(FAR)).panels()
        starts, widths, leaves = zip(*panels, strict=True)
        densities = np.array([np.pad(leaf[:, :-1], [(0, ORDER - len(leaf)), (0, 0)]) for leaf in leaves])
        series = legendre.legint(densities, lbnd=-1, axis=1) * np.array(widths)[:, None, None] / 2
        masses = series.sum(axis=1)
        return np.array(starts), np.array(widths), masses.cumsum(axis=0) - masses, series
