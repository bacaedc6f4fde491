"""Races that are over within one step of a grid, or one stage of a fit. All resolutions get them wrong alike.

A clock whose density does not vanish at 0 wins against an event of the rate r with a probability of the order 1/r.
On a grid it never does, and with stages it does too often. The estimate is our own.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import sparse

from symspn.calculus.graphs import Mask, reachable
from symspn.numeric.markov import Floats, csr_from_triplets
from symspn.process.delay import FAR, Delay, speeds_of
from symspn.process.outputs import floats
from symspn.statespace.graph import MarkingGraph

_OUTRUN = 3  # so many events in a step leave a clock e^−3 = 5% of its probability to see the first tick


class Races:
    """The races of the general clocks on a graph. As a rival, each of the `delays` has the rate 1 / median."""

    def __init__(self, graph: MarkingGraph, delays: Mapping[int, Delay]) -> None:
        self._graph = graph
        self._delays = delays
        medians = np.ones(len(graph.semantics.transitions))
        medians[list(delays)] = [delay.median or np.inf for delay in delays.values()]
        self._rates = floats(graph.pace) / medians[graph.via] * ~graph.vanishing[graph.source]
        self._against: dict[int, Floats] = {}

    def lost_wins(self, t: int, step: float, time: float) -> float:
        """How often a clock may fire before a rival that is far briefer than the step.

        Against the rate r the probability of that is about the mean of the distribution function over the first 2/r.
        If another clock starts the race, it may be that of any age. The count is for a `time` in which the race is run
        once, or as often as other events start it.
        """
        graph = self._graph
        if np.bincount(graph.source, self._rates).max(initial=0) * step <= _OUTRUN:
            return 0
        if t not in self._against:
            self._against[t] = np.bincount(graph.source, self._rates * self._conflicts_with(t), len(graph))
        against = self._against[t]
        is_fast = against * step > _OUTRUN
        if not is_fast.any():
            return 0
        fast = against[is_fast]
        delay = self._delays[t]
        age = 2 * max(speeds_of(graph, t)) / Fraction(fast.min())

        def races(edges: Mask) -> float:
            return float(max(1, min(self._rates[edges].max(initial=0), fast.max()) * time))

        starts = ~graph.enabled[t][graph.source] & graph.enabled[t][graph.target]
        wins = races(starts) * max(0, delay.rounded_up(age) / float(age))
        if (late := self._leading_soon_to(is_fast, t, step)).any():
            wins = max(wins, races(late) * _heaviest(delay, float(age)))
        return wins

    def _leading_soon_to(self, markings: Mask, t: int, step: float) -> Mask:
        """The general firings elsewhere that one of the markings may follow within a step, while the clock runs on."""
        graph = self._graph
        general = graph.semantics.general
        servers = graph.semantics.busy_clocks(graph.tokens)[general.index(t)]
        goes_on = servers[graph.source] > (graph.via == t)
        is_brief = goes_on & (graph.vanishing[graph.source] | (self._rates * step > 1))
        is_near = reachable(len(graph), graph.target[is_brief], graph.source[is_brief], np.flatnonzero(markings))
        return np.isin(graph.via, general) & goes_on & is_near[graph.target] & ~markings[graph.source]

    def _conflicts_with(self, t: int) -> Mask:
        """The edges that may disable a transition, or whose order with it shows in the marking or in what fires."""
        graph = self._graph
        is_beside = graph.enabled[t][graph.source] & (graph.via != t) & (self._rates > 0)
        if graph.semantics.worths:  # what a firing is worth may tell the order
            return is_beside
        conflicts = is_beside & (self._passed @ (1.0 * ~graph.enabled[t]) > 0)[graph.target]
        for rival in np.unique(graph.via[is_beside]):
            differs = (self._in_turn(t, rival) != self._in_turn(rival, t)).sum(axis=1) > 0
            conflicts |= is_beside & (graph.via == rival) & differs[graph.source]
        return conflicts

    def _in_turn(self, first: int, second: int) -> sparse.csr_array:
        """For each marking: where two firings may end, and the immediate transitions that may fire on the way.

        One that is not enabled when its turn comes is left out.
        """
        graph = self._graph
        tangible = sparse.diags_array(1.0 * ~graph.vanishing)
        shape = len(graph), len(graph.semantics.transitions)
        immediate = csr_from_triplets(1.0 * graph.vanishing[graph.source], graph.source, graph.via, shape)
        earlier = self._or_staying(graph.via == first) @ self._passed
        later = earlier @ tangible @ self._or_staying(graph.via == second) @ self._passed
        return sparse.hstack([later @ tangible, (earlier + later) @ immediate], format="csr") > 0

    @cached_property
    def _passed(self) -> sparse.csr_array:
        """From each marking to itself, and to those that may follow within the instant."""
        graph = self._graph
        passed = self._or_staying(graph.vanishing[graph.source]) + sparse.eye_array(len(graph))
        for _ in range(int(graph.vanishing.sum()).bit_length()):
            passed = 1.0 * (passed @ passed > 0)
        return passed

    def _or_staying(self, edges: Mask) -> sparse.csr_array:
        graph = self._graph
        still = np.setdiff1d(np.arange(len(graph)), graph.source[edges])
        rows = np.append(graph.source[edges], still)
        return csr_from_triplets(np.ones(len(rows)), rows, np.append(graph.target[edges], still), (len(graph),) * 2)


def _heaviest(delay: Delay, width: float) -> float:
    """About the most that the density has within so much age."""
    masses = [0.0]
    for stretch in (stretch for stretch in delay.stretches if stretch.has_density):
        table = stretch.tabulators[0](stretch.extent(FAR))
        masses.append(table.integrals(np.array([width]))[0, 0])
        masses += [series[0, 0] * min(width, length) for _, length, series in table.panels()]
    return float(max(masses))
