"""Regeneration periods.

A marking is not a regeneration state by itself: it is one when it is entered with no general clock carrying
a memory. The general clocks that then start are dominant, and the period lasts as long as their memory.
The search runs on pairs (marking, dominant clocks), for all markings at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symspn.calculus.graphs import Indices, Mask, reachable
from symspn.errors import UnsolvableError, quoted
from symspn.statespace.clocks import Clocks
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.vanishing import refuse_ambiguity, refuse_traps


@dataclass(frozen=True, eq=False)
class Period:
    """The periods that one set of clocks dominates. The edges are those out of `markings`, by what they do."""

    dominant: tuple[int, ...]
    starts: Indices
    markings: Indices
    inner: Indices
    concluding: Indices
    firings: Indices


@dataclass(frozen=True, eq=False)
class Periods:
    """`memoryless` are the regeneration states in which no general clock starts, vanishing ones included.

    `overlap` says why the subordinated process of some period is no CTMC; the lists are then incomplete.
    """

    graph: MarkingGraph
    clocks: Clocks
    memoryless: Indices
    dominated: list[Period]
    overlap: str | None

    def refuse_overlap(self) -> None:
        if self.overlap is not None:
            raise UnsolvableError(self.overlap)


def find_periods(graph: MarkingGraph) -> Periods:
    refuse_traps(graph)
    clocks = Clocks(graph)
    refuse_ambiguity(graph, clocks)
    size, general = len(graph), graph.semantics.general
    if not general:
        return Periods(graph, clocks, np.arange(size), [], None)
    running = np.array([clocks.running[t] for t in general])
    running_count = running.sum(axis=0)
    plain = running_count[graph.source] == 0
    links, layers, nodes = [(graph.source[plain], graph.target[plain])], [], size
    for starts in _equal_columns(running, np.flatnonzero(running_count)):
        dominant = tuple(t for t in general if clocks.running[t][starts[0]])
        layers.append(_Layer(graph, clocks, dominant, starts, nodes))
        links += layers[-1].links()
        nodes += len(layers[-1].markings)
    source, target = (np.concatenate(ends) for ends in zip(*links, strict=True))
    reached = reachable(nodes, source, target, np.array([0]))
    layers = [layer for layer in layers if reached[layer.starts].any()]
    overlap = next(filter(None, (layer.overlap(reached, running_count) for layer in layers)), None)
    memoryless = np.flatnonzero(reached[:size] & (running_count == 0))
    return Periods(graph, clocks, memoryless, [layer.period(reached) for layer in layers], overlap)


def _equal_columns(table: Mask, columns: Indices) -> list[Indices]:
    if not len(columns):
        return []
    packed = np.packbits(table[:, columns], axis=0)
    order = np.lexsort(packed)
    changes = np.flatnonzero((np.diff(packed[:, order], axis=1) != 0).any(axis=0)) + 1
    return sorted(np.split(columns[order], changes), key=lambda group: group[0])


class _Layer:
    """The markings in which one set of clocks could all have a memory, numbered as nodes from `offset` on."""

    def __init__(
        self, graph: MarkingGraph, clocks: Clocks, dominant: tuple[int, ...], starts: Indices, offset: int
    ) -> None:
        self.graph, self.clocks, self.dominant, self.starts, self.offset = (graph, clocks, dominant, starts, offset)
        self.markings = np.flatnonzero(np.logical_and.reduce([clocks.live[t] for t in dominant]))
        self.edges = graph.edges_from(self.markings)
        self.survivors = np.sum([clocks.survives[t][self.edges] for t in dominant], axis=0)

    def node(self, markings: Indices) -> Indices:
        return self.offset + np.searchsorted(self.markings, markings)

    def links(self) -> list[tuple[Indices, Indices]]:
        source, target = self.node(self.graph.source[self.edges]), self.graph.target[self.edges]
        kept, ended = self.survivors == len(self.dominant), self.survivors == 0
        return [
            (self.starts, self.node(self.starts)),
            (source[kept], self.node(target[kept])),
            (source[ended], target[ended]),
        ]

    def period(self, reached: Mask) -> Period:
        used = reached[self.node(self.graph.source[self.edges])]
        edges, kept = self.edges[used], self.survivors[used] > 0
        fires = np.isin(self.graph.via[edges], self.dominant)
        markings = self.markings[reached[self.node(self.markings)]]
        starts = self.starts[reached[self.starts]]
        return Period(self.dominant, starts, markings, edges[kept], edges[~kept & ~fires], edges[fires])

    def overlap(self, reached: Mask, running_count: Indices) -> str | None:
        cause = self._overlap_cause(reached, running_count)
        return cause and (
            f"general clocks overlap in a way that no method takes yet: {cause}. "
            "Make one of the delays Exp, or write its stages out as exponential transitions"
        )

    def _overlap_cause(self, reached: Mask, running_count: Indices) -> str | None:
        graph, clocks, semantics = self.graph, self.clocks, self.graph.semantics
        markings = self.markings[reached[self.node(self.markings)]]
        own = np.sum([clocks.running[t][markings] for t in self.dominant], axis=0)
        dominant = quoted(semantics.names(self.dominant))
        for t in self.dominant:
            active = markings[clocks.running[t][markings]]
            for marking in active[semantics.has_several_clocks(t, graph.tokens[:, active])][:1]:
                return f"{quoted(semantics.names([t]))} has several busy servers in marking {graph.marking(marking)}"
        for marking in markings[running_count[markings] > own][:1]:
            newcomers = quoted(semantics.names(sorted(clocks.running_in(marking) - set(self.dominant))))
            return f"{newcomers} starts in marking {graph.marking(marking)}, where {dominant} has a memory"
        split = (self.survivors > 0) & (self.survivors < len(self.dominant))
        for edge in self.edges[split & reached[self.node(graph.source[self.edges])]][:1]:
            left = quoted(semantics.names(sorted(clocks.surviving(self.dominant, edge))))
            return (
                f"{dominant} start together, but only {left} goes on when "
                f"{quoted(semantics.names([graph.via[edge]]))} fires in marking {graph.marking(graph.source[edge])}"
            )
        restarts = (
            [t for t in self.dominant if semantics.transitions[t].policy == "pri"] if len(self.dominant) > 1 else []
        )
        uneven = (own > 0) & (own < len(self.dominant))
        for t in restarts:
            uneven |= ~graph.enabled[t][markings]
        for marking in markings[uneven][:1]:
            return f"{dominant} start together, but do not keep the same age in marking {graph.marking(marking)}"
        return None
