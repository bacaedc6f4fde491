"""The markings that are likely when some firings are rare.

A firing costs the order in ε by which it is less likely than the fastest timed one, or than its immediate rivals.
A firing that costs nothing is fast. A home is a set of markings that no fast firing leaves. The depth of a marking is
the least cost of a path to it from the start or from a home, and the graph of depth k has the firings on paths of at
most that cost. What it lacks is of the order k + 1, if every marking has a fast way to one that it has.

The orders are those of Shahabuddin, "Importance Sampling for the Simulation of Highly Reliable Markovian
Systems", 1994.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symspn.allowance import afford
from symspn.calculus.graphs import Indices, Mask, closed_labels
from symspn.model.columns import Tokens
from symspn.model.expression import Expression
from symspn.statespace.graph import MarkingGraph, TooManyMarkingsError
from symspn.statespace.semantics import Semantics

_NEVER = 2**20  # the cost of a firing that cannot happen


@dataclass(frozen=True)
class Costs:
    """`order` gives that of a pace. A timed firing costs that, plus the transition's entry in `offsets`."""

    semantics: Semantics
    order: Callable[[sp.Expr], int]
    offsets: Mapping[int, int]

    def of(self, tokens: Tokens, fires: Mask, vanishing: Mask) -> Indices:
        """One row a transition."""
        costs = np.full(fires.shape, _NEVER, dtype=np.int32)
        for t in np.flatnonzero(fires.any(axis=1)).tolist():
            fixed = self.semantics.fixed_pace(t)
            if fixed is None:
                costs[t, fires[t]] = self.semantics.pace(t, tokens[:, fires[t]]).map(self.order, int)
            else:
                costs[t, fires[t]] = self.order(fixed)
            costs[t, fires[t]] += self.offsets.get(t, 0)
        return np.where(fires & vanishing, costs - costs.min(axis=0), costs)


@dataclass(frozen=True)
class Likely:
    """The graph of some depth. `is_whole` says that no firing is left out."""

    graph: MarkingGraph
    depths: Indices
    fast: Mask
    numbers: Mapping[bytes, int]
    is_whole: bool

    def holds(self, tokens: Tokens) -> Mask:
        """Which of these markings are in it."""
        return np.array([key in self.numbers for key in _keys(tokens)])

    def deep_homes(self) -> Indices:
        """A marking of each home whose depth is not yet 0. A passage ends where the net stops, so that is no home."""
        graph = self.graph
        source = graph.source[self.fast]
        target = graph.target[self.fast]
        is_left = closed_labels(len(graph), source, target) < 0
        return np.flatnonzero(~is_left & ~graph.stopped & (self.depths > 0))


def explore_likely(costs: Costs, stop: Expression | None, depth: int, limit: int) -> Likely:
    """The search starts again whenever it meets new homes."""
    starts = costs.semantics.initial
    while True:
        likely = explore_from(starts, costs, stop, depth, limit)
        homes = likely.deep_homes()
        if not len(homes):
            return likely
        starts = np.concatenate([starts, likely.graph.tokens[:, homes]], axis=1)


def explore_from(starts: Tokens, costs: Costs, stop: Expression | None, depth: int, limit: int) -> Likely:
    """Dijkstra's search, with a list of arrivals for each depth."""
    search = _Search(costs, stop, depth)
    nowhere = np.full(starts.shape[1], -1)
    search.arrivals[0].append(_Arrivals(starts, nowhere, nowhere, nowhere))
    for level, waiting in enumerate(search.arrivals):
        while waiting:
            afford()
            found = [search.enter(waiting.pop(), limit) for _ in range(len(waiting))]
            search.leave(np.concatenate(found, axis=1), level)
    return search.result()


@dataclass(frozen=True)
class _Arrivals:
    """Firings, with the markings that they lead to."""

    tokens: Tokens
    source: Indices
    via: Indices
    cost: Indices


class _Search:
    """The markings and firings found so far."""

    def __init__(self, costs: Costs, stop: Expression | None, depth: int) -> None:
        self._costs = costs
        self._stop = stop
        self.arrivals: list[list[_Arrivals]] = [[] for _ in range(depth + 1)]
        self._numbers: dict[bytes, int] = {}
        self._edges: list[Indices] = []
        self._markings: list[tuple[Tokens, Mask, Mask, Indices]] = []
        self._is_whole = True

    def enter(self, arrivals: _Arrivals, limit: int) -> Tokens:
        """Record the firings, and return the markings that are new."""
        numbers = self._numbers
        known = len(numbers)
        target = np.array([numbers.setdefault(key, len(numbers)) for key in _keys(arrivals.tokens)])
        if len(numbers) > limit:
            raise TooManyMarkingsError(f"more than {limit:,} markings matter")
        self._edges.append(np.stack([arrivals.source, target, arrivals.via, arrivals.cost]))
        distinct, first = np.unique(target, return_index=True)
        return arrivals.tokens[:, first[distinct >= known]].astype(np.int64)

    def leave(self, tokens: Tokens, level: int) -> None:
        """Fire what the depth allows in the newest markings."""
        semantics = self._costs.semantics
        first = len(self._numbers) - tokens.shape[1]
        fires, vanishing, stopped = semantics.firing(tokens, self._stop)
        self._markings.append((tokens, vanishing, stopped, np.full(len(stopped), level)))
        costs = self._costs.of(tokens, fires, vanishing)
        taken = level + costs < len(self.arrivals)
        self._is_whole &= bool((taken == fires).all())
        for t in np.flatnonzero(taken.any(axis=1)).tolist():
            for cost in np.unique(costs[t, taken[t]]).tolist():
                [chosen] = np.nonzero(costs[t] == cost)
                after = semantics.fire(t, tokens[:, chosen])
                same = np.ones_like(chosen)
                # They wait in great numbers, so in the narrowest type.
                narrow = after.astype(np.min_scalar_type(after.max()))
                self.arrivals[level + cost].append(_Arrivals(narrow, first + chosen, t * same, cost * same))

    def result(self) -> Likely:
        tokens, vanishing, stopped, depths = (
            np.concatenate(part, axis=-1) for part in zip(*self._markings, strict=True)
        )
        edges = np.concatenate(self._edges, axis=1)
        edges = edges[:, edges[0] >= 0]
        source, target, via, cost = edges[:, np.lexsort((edges[2], edges[0]))].astype(np.int32)
        graph = MarkingGraph(self._costs.semantics, tokens, vanishing, stopped, source, target, via)
        return Likely(graph, depths, cost == 0, self._numbers, self._is_whole)


def _keys(tokens: Tokens) -> Iterator[bytes]:
    return map(np.ndarray.tobytes, np.ascontiguousarray(tokens.T, dtype=np.int64))
