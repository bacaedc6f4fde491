"""Regeneration periods.

A marking is not a regeneration state by itself: it is one when it is entered with no general clock carrying
a memory. The general clocks that then start are dominant, and the period lasts as long as their memory.
The search runs on pairs (marking, dominant clocks), for all markings at once.

Other general clocks may come and go inside a period, if none outlives the dominant one. The subordinated
process then has regeneration periods of its own, and the same search finds them.

The terms are those of Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and
Techniques", 1997. The search is our own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from symspn.calculus.graphs import Indices, Mask, reachable
from symspn.errors import UnsolvableError, quoted
from symspn.statespace.clocks import Clocks
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.vanishing import refuse_ambiguity, refuse_traps

_OVERLAP = "general clocks overlap: "
_REMEDY = ". `steady` and `transient` choose a method for that"
_DEEPEST_NEST = 4  # a limit on work: each depth may try every clock in turn


@dataclass(frozen=True, eq=False)
class Period:
    """The periods that one set of clocks dominates. The edges are those out of `markings`, by what they do.

    `nested` describes the subordinated process where it is no CTMC.
    """

    dominant: tuple[int, ...]
    starts: Indices
    markings: Indices
    inner: Indices
    concluding: Indices
    firings: Indices
    nested: Periods | None = None


@dataclass(frozen=True, eq=False)
class Periods:
    """The process inside the periods of the `outer` sets of clocks, outermost first; with none, the whole of it.

    `memoryless` are the regeneration states in which no general clock starts, vanishing ones included.
    `overlap` says why no clocks dominate some period, which is then a matter for `tree`; the lists are then incomplete.
    """

    graph: MarkingGraph
    clocks: Clocks
    outer: tuple[tuple[int, ...], ...]
    starts: Indices
    memoryless: Indices
    dominated: list[Period]
    overlap: str | None

    @property
    def states(self) -> Indices:
        return np.sort(np.concatenate([self.memoryless, *(period.starts for period in self.dominated)]))

    @property
    def has_clocks(self) -> bool:
        return bool(self.dominated) or self.overlap is not None

    @property
    def overlap_cause(self) -> str | None:
        """Which clocks overlap, and where."""
        return self.overlap and self.overlap.removeprefix(_OVERLAP).removesuffix(_REMEDY)

    @property
    def is_nested(self) -> bool:
        return any(period.nested is not None for period in self.dominated)

    def edges_from(self, markings: Indices) -> Indices:
        """Without the firings of the outer clocks, which this process does not see coming."""
        edges = self.graph.edges_from(markings)
        return edges[~np.isin(self.graph.via[edges], sum(self.outer, ()))] if self.outer else edges

    def ended(self, edges: Indices) -> Indices:
        """How many of the outer periods end along each edge."""
        ended = np.array([~self.clocks.survives[t][edges] for t, *_ in self.outer], dtype=np.int64)
        return ended.reshape(len(self.outer), len(edges)).sum(axis=0)

    def inside(self, period: Period) -> Periods:
        """The process subordinated to a period. Where that is a CTMC, each of its markings regenerates it."""
        outer = (*self.outer, period.dominant)
        return period.nested or Periods(self.graph, self.clocks, outer, period.starts, period.markings, [], None)

    def on(self, graph: MarkingGraph) -> Periods:
        """For a graph with the same markings and edges."""
        dominated = [
            period if period.nested is None else replace(period, nested=period.nested.on(graph))
            for period in self.dominated
        ]
        return replace(self, graph=graph, dominated=dominated)

    def refuse_overlap(self) -> None:
        if self.overlap is not None:
            raise UnsolvableError(self.overlap)

    def every_period(self) -> Iterator[Period]:
        """The nested ones too."""
        for period in self.dominated:
            yield period
            if period.nested is not None:
                yield from period.nested.every_period()


def find_periods(graph: MarkingGraph, possible: Mask | None = None) -> Periods:
    """The periods of the whole process, once what happens in no time is known to be sound."""
    refuse_traps(graph)
    clocks = Clocks(graph, possible=possible)
    refuse_ambiguity(graph, clocks)
    return periods_from(graph, clocks, np.array([0]))


def periods_from(graph: MarkingGraph, clocks: Clocks, starts: Indices) -> Periods:
    """The periods of the process that may start in any of these markings."""
    periods = _search(graph, clocks, (), starts)
    if periods.overlap is None:
        return periods
    forgetful = without_constant_samples(periods)
    return forgetful if forgetful.overlap is None else periods


def without_constant_samples(periods: Periods) -> Periods:
    """With prd for pri wherever the delay is a constant: a new sample is then the old one."""
    graph = periods.graph
    forgetful = periods.graph.semantics.constant_samples()
    if not forgetful:
        return periods
    return _search(graph, Clocks(graph, forgetful, periods.clocks.possible), (), periods.starts)


def _search(graph: MarkingGraph, clocks: Clocks, outer: tuple[tuple[int, ...], ...], starts: Indices) -> Periods:
    """The periods of the process that is entered at `starts`, inside the periods of the `outer` clocks.

    The nodes are the markings entered without a memory, and after them those of each candidate. A candidate that is
    reached and fails tries other dominant clocks, and the search is repeated.
    """
    size = len(graph)
    general = [t for t in graph.semantics.general if (t,) not in outer]
    process = Periods(graph, clocks, outer, starts, np.arange(size), [], None)
    if not graph.semantics.general:
        return process
    running = np.array([clocks.running[t] for t in general]).reshape(-1, size)
    running_count = running.sum(axis=0)
    plain = process.edges_from(np.flatnonzero(running_count == 0))
    plain = plain[process.ended(plain) == 0]
    candidates = [
        _Candidate(process, tuple(t for t in general if clocks.running[t][group[0]]), group, running_count)
        for group in _equal_columns(running, np.flatnonzero(running_count))
    ]
    while True:
        links = [(graph.source[plain], graph.target[plain])]
        nodes = size
        for candidate in candidates:
            candidate.offset = nodes
            links += candidate.links()
            nodes += len(candidate.markings)
        source, target = (np.concatenate(ends) for ends in zip(*links, strict=True))
        reached = reachable(nodes, source, target, starts)
        found = {candidate: candidate.period(reached) for candidate in candidates if reached[candidate.starts].any()}
        failed = next((candidate for candidate, period in found.items() if period is None), None)
        if failed is None or not failed.try_next_dominant():
            return replace(
                process,
                memoryless=np.flatnonzero(reached[:size] & (running_count == 0)),
                dominated=[period for period in found.values() if period is not None],
                overlap=None if failed is None else failed.overlap,
            )


def _equal_columns(table: Mask, columns: Indices) -> list[Indices]:
    """These columns of the table, in groups of equal ones."""
    if not len(columns):
        return []
    packed = np.packbits(table[:, columns], axis=0)
    permutation = np.lexsort(packed)
    changes = np.flatnonzero((np.diff(packed[:, permutation], axis=1) != 0).any(axis=0)) + 1
    return sorted(np.split(columns[permutation], changes), key=lambda group: group[0])


class _Candidate:
    """The markings in which the dominant clocks could all have a memory, numbered as nodes from `offset` on.

    The clocks that start together are first taken to dominate together. If that fails, each in turn
    dominates alone, with the others nested in its period.
    """

    def __init__(self, process: Periods, together: tuple[int, ...], starts: Indices, running_count: Indices) -> None:
        self.process = process
        self.graph = process.graph
        self.clocks = process.clocks
        self.starts = starts
        self.offset = 0
        self._running_count = running_count
        self.overlap: str | None = None
        self._untried = list(together) if len(process.outer) < _DEEPEST_NEST else []
        self._choose(together)

    def try_next_dominant(self) -> bool:
        if not self._untried:
            return False
        self._choose((self._untried.pop(0),))
        self._nests = True
        return True

    def _choose(self, dominant: tuple[int, ...]) -> None:
        self.dominant = dominant
        self._nests = False
        self.markings = np.flatnonzero(np.logical_and.reduce([self.clocks.live[t] for t in dominant]))
        self.edges = self.process.edges_from(self.markings)
        self.survivors = np.sum([self.clocks.survives[t][self.edges] for t in dominant], axis=0)

    def node(self, markings: Indices) -> Indices:
        return self.offset + np.searchsorted(self.markings, markings)

    def links(self) -> list[tuple[Indices, Indices]]:
        """Sources and targets among the nodes: into the period, within it, and out of it."""
        source, target = self.node(self.graph.source[self.edges]), self.graph.target[self.edges]
        inside = self.process.ended(self.edges) == 0
        kept = inside & (self.survivors == len(self.dominant))
        ended = inside & (self.survivors == 0)
        return [
            (self.starts, self.node(self.starts)),
            (source[kept], self.node(target[kept])),
            (source[ended], target[ended]),
        ]

    def period(self, reached: Mask) -> Period | None:
        """None if clocks overlap in it. The first cause met is kept."""
        used = reached[self.node(self.graph.source[self.edges])]
        edges = self.edges[used]
        kept = self.survivors[used] > 0
        fires = np.isin(self.graph.via[edges], self.dominant)
        markings = self.markings[reached[self.node(self.markings)]]
        starts = self.starts[reached[self.starts]]
        period = Period(self.dominant, starts, markings, edges[kept], edges[~kept & ~fires], edges[fires])
        cause = self._several_servers(markings) or self._outlives(markings)
        if self._nests:
            return None if cause else self._nest(period)
        cause = cause or self._overlap_cause(reached, markings)
        if cause:
            self.overlap = self.overlap or f"{_OVERLAP}{cause}{_REMEDY}"
            return None
        return period

    def _nest(self, period: Period) -> Period | None:
        """The period with the other clocks nested in it; None if they overlap there too."""
        graph = self.graph
        [t] = self.dominant
        nested = _search(graph, self.clocks, (*self.process.outer, (t,)), period.starts)
        if nested.overlap is not None:
            return None
        # A restart sets the age back to 0, and is understood only where the age stands still anyway.
        if self.clocks.memory.policy[t].restarts and not graph.enabled[t][period.markings].all():
            for inner in nested.dominated:
                if self.clocks.running[t][inner.markings].any() or graph.enabled[t][inner.starts].any():
                    return None
        return replace(period, nested=nested)

    def _several_servers(self, markings: Indices) -> str | None:
        graph = self.graph
        semantics = self.graph.semantics
        for t in self.dominant:
            active = markings[self.clocks.running[t][markings]]
            several = active[semantics.has_several_clocks(t, graph.tokens[:, active])]
            if len(several):
                self._untried = []
                marking = several[0]
                return f"{quoted(semantics.names([t]))} has several busy servers in marking {graph.marking(marking)}"
        return None

    def _outlives(self, markings: Indices) -> str | None:
        if not self.process.outer:
            return None
        edges = self.graph.edges_from(markings)
        last = edges[self.process.ended(edges) > 0]
        outlives = any(self.clocks.survives[t][last].any() for t in self.dominant)
        return "a nested clock outlives the dominant one" if outlives else None

    def _overlap_cause(self, reached: Mask, markings: Indices) -> str | None:
        """Why the dominant clocks do not act as one clock that runs alone, if they do not."""
        graph = self.graph
        clocks = self.clocks
        names = graph.semantics.names
        dominant = quoted(names(self.dominant))
        own = np.sum([clocks.running[t][markings] for t in self.dominant], axis=0)
        joined = markings[self._running_count[markings] > own]
        if len(joined):
            newcomers = quoted(names(sorted(clocks.running_in(joined[0]) - set(self.dominant))))
            return f"{newcomers} starts in marking {graph.marking(joined[0])}, where {dominant} has a memory"
        if len(self.dominant) == 1:
            return None
        split = (self.survivors > 0) & (self.survivors < len(self.dominant))
        split &= reached[self.node(graph.source[self.edges])]
        if split.any():
            edge = self.edges[split.argmax()]
            left = quoted(names(sorted(clocks.surviving(self.dominant, edge))))
            return (
                f"{dominant} start together, but only {left} goes on when "
                f"{quoted(names([graph.via[edge]]))} fires in marking {graph.marking(graph.source[edge])}"
            )
        uneven = (own > 0) & (own < len(self.dominant))
        for t in self.dominant:
            if clocks.memory.policy[t].restarts:
                uneven |= ~graph.enabled[t][markings]
        if uneven.any():
            marking = graph.marking(markings[uneven.argmax()])
            return f"{dominant} start together, but do not keep the same age in marking {marking}"
        return None
