"""Finite marking graphs that stand for a net with one unbounded place, so that its periods are found as any others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices, closed_labels, reachable
from symspn.errors import UnsolvableError, quoted
from symspn.model.expression import Expression, number
from symspn.model.primitives import Mean, Throughput, kind_of
from symspn.statespace.clocks import Clocks
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.periods import Periods, periods_from, without_constant_samples
from symspn.statespace.piecewise import Span
from symspn.statespace.repeating import Repetition, find_repetition
from symspn.statespace.rewards import reward_of
from symspn.statespace.semantics import Semantics
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.vanishing import refuse_ambiguity, refuse_traps


class Tiers:
    """The marking graph of the boundary and the lowest tiers. A firing that would pass the top tier ends in it.

    If the top `is_far`, it stands for a tier far above all others, and no firing leaves it.

    Markings are numbered by tier and then by phase, after those of the boundary, whose `tier` and `phase` are −1.
    `rise` has the true change of the tier along each edge that starts and ends in a tier.
    """

    def __init__(self, repetition: Repetition, height: int, is_far: bool = False) -> None:
        self.repetition = repetition
        self.top = height - 1
        self.is_far = is_far
        self.low = len(repetition.boundary)
        self.count = len(repetition.phases)
        self.tier = np.concatenate([np.full(self.low, -1), np.repeat(np.arange(height), self.count)])
        self.phase = np.concatenate([np.full(self.low, -1), np.tile(np.arange(self.count), height)])
        self.graph, self.rise = self._graph()

    def number(self, tier: int, phase: int = 0) -> int:
        return self.low + tier * self.count + phase

    def classes(self) -> list[Indices]:
        """The closed classes of the graph. A small one needs no SciPy."""
        graph = self.graph
        label = closed_labels(len(graph), graph.source, graph.target)
        return [np.flatnonzero(label == k) for k in np.unique(label[label >= 0])]

    @cached_property
    def periods(self) -> Periods:
        """A phase that regenerates in one tier does so in all."""
        graph = self.graph
        clocks = Clocks(graph)
        if not self.is_far:  # in a far tier, immediate firings may take tokens for ever
            refuse_traps(graph)
            refuse_ambiguity(graph, clocks)
        states = np.array([0])
        periods = None
        while periods is None or len(states) > len(periods.states):
            periods = periods_from(graph, clocks, states)
            if periods.overlap is not None:
                raise UnsolvableError(f"general clocks overlap: {periods.overlap_cause}")
            simpler = without_constant_samples(periods)
            periods = periods if simpler.overlap else simpler
            states = periods.states
            states = np.union1d(states, np.flatnonzero(np.isin(self.phase, self.phase[states[states >= self.low]])))
        for period in periods.every_period():
            if Subordinated(graph, period).is_concurrent:
                raise UnsolvableError(
                    f"other general clocks run beside {quoted(graph.semantics.names(period.dominant))}"
                )
        return periods

    @property
    def do_periods_end(self) -> bool:
        """In a far tier a clock may wait for ever, for a level that never comes."""
        graph = self.graph
        for period in self.periods.every_period():
            last = graph.source[np.concatenate([period.concluding, period.firings])]
            ends = reachable(len(graph), graph.target[period.inner], graph.source[period.inner], last)
            if not ends[period.markings].all():
                return False
        return True

    def earnings(self, primitive: Expression) -> dict[int, tuple[sp.Expr, list[Span]]]:
        """For each phase in which P, E or X earns anything, a factor and the pieces of what it multiplies.

        It is earned in a unit of time there, or at a firing if X counts those of a general transition.
        """
        graph = self.graph
        is_flow = Throughput.matches(primitive)
        unit = reward_of(Throughput.of(primitive.operands[0]) if is_flow else Mean.of(number(1)), graph)
        factors = {phase: unit.rate[self.number(0, phase)] for phase in range(self.count)}
        factors |= {phase: sp.S.One for phase in self.phase[graph.source[unit.edges]].tolist() if phase >= 0}
        reward = kind_of(primitive).reward(primitive)
        return {phase: (x, self.repetition.spans(reward, phase)) for phase, x in factors.items() if x != 0}

    def _graph(self) -> tuple[MarkingGraph, Indices]:
        repetition = self.repetition
        semantics = repetition.semantics
        place = repetition.place
        tokens = np.array(repetition.boundary + repetition.phases * (self.top + 1), dtype=np.int64).T
        tokens[place] += repetition.width * np.maximum(self.tier, 0)
        fires, vanishing, stopped = semantics.firing(tokens, None)
        source, via = np.nonzero(fires.T)
        after = tokens[:, source]
        for t in np.unique(via).tolist():
            after[:, via == t] = semantics.fire(t, after[:, via == t])
        reached = (after[place] - repetition.first) // repetition.width
        is_folded = (reached > self.top) | ((self.tier[source] == self.top) & self.is_far)
        after[place] -= repetition.width * (reached - self.top) * is_folded
        numbers = {state: k for k, state in enumerate(map(tuple, tokens.T.tolist()))}
        target = np.array([numbers[state] for state in map(tuple, after.T.tolist())], dtype=np.intp)
        return MarkingGraph(semantics, tokens, vanishing, stopped, source, target, via), reached - self.tier[source]


def repetition_of(semantics: Semantics, places: Sequence[str], rewards: Sequence[Expression]) -> Repetition:
    """With tiers so wide that the phases keep what the net keeps, as steps of 2 keep the parity of the level.

    The levels that it can never reach would otherwise be closed classes of their own.
    """
    repetition = find_repetition(semantics, places, rewards, 1)
    tiers = Tiers(repetition, 1, is_far=True)
    graph = tiers.graph
    factor = 1
    for start, *_ in tiers.classes():
        if start >= tiers.low:
            factor = math.lcm(factor, _common_rise(tiers, int(start)))
        if not factor:
            raise UnsolvableError(
                f"from marking {graph.marking(start)} on, '{repetition.name}' stays near the level that it has "
                "by then, so the net has a closed class at every level"
            )
    return repetition if factor == 1 else find_repetition(semantics, places, rewards, factor * repetition.width)


def _common_rise(tiers: Tiers, start: int) -> int:
    """The greatest common divisor of the rises along the cycles of a closed class of phases."""
    heights = {start: 0}
    waiting = [start]
    divisor = 0
    while waiting:
        source = waiting.pop()
        for edge in tiers.graph.edges_of(source):
            target = int(tiers.graph.target[edge])
            height = heights[source] + int(tiers.rise[edge])
            if target not in heights:
                waiting.append(target)
            divisor = math.gcd(divisor, heights.setdefault(target, height) - height)
    return divisor


def refuse_unless_reached(repetition: Repetition, phases: list[int]) -> None:
    """Before a class of phases is blamed for instability: the phases may be more than the net reaches."""
    tiers = Tiers(repetition, 3)
    graph = tiers.graph
    if not reachable(len(graph), graph.source, graph.target, np.array([0]))[tiers.number(2) + np.array(phases)].any():
        raise UnsolvableError(
            f"its stability cannot be shown: '{repetition.name}' may grow in phases that may not come"
        )
