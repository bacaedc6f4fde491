"""Whether a net surely reaches the closed classes of its graph, where the state classes cannot tell."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from symspn.calculus.graphs import Mask, closed_labels, components, reachable
from symspn.statespace.cascade import are_synchronised
from symspn.statespace.clocks import Clocks
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.support import Part, hull, parts_of

_MOST_ROUNDS = 200  # a limit on work, past which the doubt stands
_BELOW_ROUNDING = 1 - 1e-12  # so that a tie in floats counts as lost


def doubtful_exits(graph: MarkingGraph, possible: Mask) -> list[int]:
    """The transitions that may always lose their races, and so keep the net from the closed classes for ever.

    Only the `possible` edges count. The markings of the closed classes are safe, and so is each from which a safe one
    is reached with a positive probability whatever the clocks show. `_Safety` has the rules, which are our own.
    """
    safety = _Safety(graph, possible)
    for _ in range(_MOST_ROUNDS):
        before = safety.is_safe.copy()
        safety.spread()
        if safety.is_safe.all() or (safety.is_safe == before).all():
            break
    return safety.doubtful()


class _Safety:
    """The markings known to be safe, and the rules that add to them. An edge is open if both its ends are unsafe."""

    def __init__(self, graph: MarkingGraph, possible: Mask) -> None:
        self._graph = graph
        self._possible = possible
        self._clocks = clocks = Clocks(graph)
        self._source, self._target, self._via = (part[possible] for part in (graph.source, graph.target, graph.via))
        self.is_safe = closed_labels(len(graph), self._source, self._target) >= 0
        # A prompt firing can come first if any time passes in its marking, and a sure one always can.
        self._is_prompt = ~_may_be_beaten(graph, clocks)[possible]
        self._is_fleeting = _may_be_fleeting(graph, clocks, possible)
        self._is_sure = self._is_prompt & ~self._is_fleeting[self._source]
        semantics = graph.semantics
        bounded = [t for t, law in semantics.laws.items() if all(part.high < math.inf for part in parts_of(law))]
        self._is_forced = np.isin(self._via, bounded) | semantics.immediate[self._via]
        self._is_exponential = ~np.isin(self._via, semantics.general) & ~semantics.immediate[self._via]

    def spread(self) -> None:
        self.is_safe = self._leading_to(self.is_safe, self._is_sure)
        self.is_safe |= ~self._having(~self.is_safe[self._target])
        self.is_safe |= self._passing_time_by_an_exit()
        for t in self._clocks.running:
            self.is_safe |= self._outlasted_by(t)

    def doubtful(self) -> list[int]:
        is_exit = ~self.is_safe[self._source] & self.is_safe[self._target]
        return np.unique(self._via[is_exit & ~self._is_sure]).tolist()

    def _passing_time_by_an_exit(self) -> Mask:
        """The markings after which time must pass again and again where a prompt firing leads to safety.

        It has passed there whenever an exponential firing leaves such a marking, so only other cycles can avoid that.
        """
        has_exit = self._having(self._is_prompt & self.is_safe[self._target])
        is_open = self._open()
        avoids = is_open & ~(self._is_exponential & has_exit[self._source])
        label = components(len(self._graph), self._source[avoids], self._target[avoids])
        in_cycle = self._having(avoids & (label[self._source] == label[self._target]))
        return ~self._leading_to(in_cycle & ~has_exit & ~self._graph.vanishing, is_open)

    def _outlasted_by(self, t: int) -> Mask:
        """The markings in which a clock runs that no forced firing resets, and whose own firing leads to safety."""
        graph = self._graph
        running = self._clocks.running[t]
        goes_on = graph.enabled[t][self._target] | self._clocks.memory.policy[t].keeps_age
        is_kept = self._clocks.survives[t][self._possible] & goes_on
        is_open = self._open()
        is_paused = ~(running | graph.vanishing)
        never_reset = ~self._leading_to(self._having(is_open & ~is_kept), is_open)
        never_reset &= ~(self._is_fleeting & self._leading_to(is_paused, is_open))  # it may never get any time
        # Firings that are not forced may all stay away until it is due, if it runs all the while.
        is_forced = is_open & self._is_forced
        is_lost = self._having(is_forced & ~is_kept) | self._having(is_open & (self._via == t))
        return running & (never_reset | ~self._leading_to(is_lost | is_paused, is_forced))

    def _open(self) -> Mask:
        return ~self.is_safe[self._source] & ~self.is_safe[self._target]

    def _having(self, edges: Mask) -> Mask:
        return np.bincount(self._source[edges], minlength=len(self._graph)) > 0

    def _leading_to(self, markings: Mask, edges: Mask) -> Mask:
        return reachable(len(self._graph), self._target[edges], self._source[edges], np.flatnonzero(markings))


def _may_be_beaten(graph: MarkingGraph, clocks: Clocks) -> Mask:
    """The edges of clocks that need some time, in markings where a bounded rival may not leave them that.

    A rival that is drawn anew whenever the marking is entered may last as long as its law allows.
    """
    semantics = graph.semantics
    needs = np.zeros(len(graph.via))
    leaves = {}
    for t, servers in zip(semantics.general, semantics.busy_clocks(graph.tokens), strict=True):
        parts = parts_of(semantics.laws[t]) or (Part(Fraction(0), 0, True, False),)
        whole = hull(parts)
        edges = np.flatnonzero(graph.via == t)
        speeds = graph.pace.at(edges).map(float, float)
        is_old = (_may_be_old(graph, clocks.survives[t]) | (servers.max() > 1))[graph.source[edges]]
        if len(parts) > 1 or whole.low or whole.has_atoms or semantics.transitions[t].policy.restarts:
            needs[edges] = np.where(is_old, float(whole.high), float(whole.low)) / speeds + np.finfo(float).tiny
        if whole.high < math.inf:
            leaves[t] = np.full(len(graph), np.inf)
            leaves[t][graph.source[edges]] = np.where(is_old, 0, float(whole.high)) / speeds * _BELOW_ROUNDING
    is_beaten = np.zeros(len(graph.via), dtype=bool)
    for t, time in leaves.items():
        is_beaten |= (graph.via != t) & (needs > time[graph.source])
    return is_beaten


def _may_be_old(graph: MarkingGraph, survives: Mask) -> Mask:
    """The markings that a clock may enter with a memory from an earlier instant."""
    entered = graph.target[survives & ~graph.vanishing[graph.source]]
    return reachable(len(graph), graph.source[survives], graph.target[survives], entered)


def _may_be_fleeting(graph: MarkingGraph, clocks: Clocks, possible: Mask) -> Mask:
    """The markings that may always be left at once, because a delay is 0 or a clock is due with one that just fired."""
    laws = graph.semantics.laws
    is_fleeting = np.zeros(len(graph), dtype=bool)
    for t in (t for t, law in laws.items() if not parts_of(law)):
        is_fleeting |= clocks.running[t]
    pointed = [t for t, law in laws.items() if law.has_atoms]
    if are_synchronised(graph, pointed, servers=True):
        is_instant = possible & graph.vanishing[graph.source]
        entered = graph.target[possible & np.isin(graph.via, pointed)]
        follows = reachable(len(graph), graph.source[is_instant], graph.target[is_instant], entered)
        is_fleeting |= follows & np.any([clocks.running[t] for t in pointed], axis=0)
    return is_fleeting
