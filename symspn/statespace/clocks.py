"""Where each general clock runs, and along which edges it keeps a memory that can still matter."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np

from symspn.calculus.graphs import Mask, reachable
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.memory import Fate, Memory


class Clocks:
    """The rule of `Memory` laid over a marking graph. Each general transition has three masks:

    - `running`, of markings: it may fire there.
    - `live`, of markings: a memory held there can last until the clock runs again.
    - `survives`, of edges: the memory outlives the firing, and is live after it.

    Forgetting dead memories is our own step, and makes more instants regenerative: a prs job on a machine that has
    failed for good holds nothing up. Nor does one that only an edge which is not `possible` would take up again.
    """

    def __init__(self, graph: MarkingGraph, forgetful: Collection[int] = (), possible: Mask | None = None) -> None:
        self.possible = possible
        self._graph = graph
        self.memory = Memory(graph.semantics, forgetful)
        self.running: dict[int, Mask] = {}
        self.live: dict[int, Mask] = {}
        self.survives: dict[int, Mask] = {}
        for t, policy in self.memory.policy.items():
            self.running[t] = np.zeros(len(graph), dtype=bool)
            self.running[t][graph.source[graph.via == t]] = True
            keeps = self.memory.outlives(t, graph.via, graph.enabled[t][graph.target])
            keeps[graph.ruled_out] = False
            if not policy.keeps_sample:  # then it has nothing to keep where it was disabled
                keeps &= graph.enabled[t][graph.source]
            running = np.flatnonzero(self.running[t])
            leads = keeps if possible is None or not policy.keeps_sample else keeps & possible
            self.live[t] = reachable(len(graph), graph.target[leads], graph.source[leads], running)
            self.survives[t] = keeps & self.live[t][graph.target]

    def running_in(self, marking: int) -> frozenset[int]:
        return frozenset(t for t, running in self.running.items() if running[marking])

    def surviving(self, clocks: Iterable[int], edge: int) -> frozenset[int]:
        return frozenset(t for t in clocks if self.survives[t][edge])

    def keeping_age(self, clocks: Iterable[int], edge: int) -> frozenset[int]:
        """Of clocks that survive along an edge, those that do not start over."""
        graph = self._graph
        fates = {t: self.memory.fate(t, graph.via[edge], False, graph.enabled[t][graph.target[edge]]) for t in clocks}
        return frozenset(t for t, fate in fates.items() if fate is Fate.KEPT)
