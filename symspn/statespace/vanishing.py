"""Checks on what happens in no time: immediate transitions must come to an end, and in a definite way."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import splu

from symspn.calculus.balls import ball_of
from symspn.calculus.graphs import closed_classes, reachable
from symspn.statespace.cascade import time_stops_in
from symspn.statespace.clocks import Clocks
from symspn.statespace.graph import MarkingGraph

# A marking, with the general clocks whose memory, and whose age, have lasted since the choice.
_State = tuple[int, frozenset[int], frozenset[int]]


def refuse_traps(graph: MarkingGraph) -> None:
    if not graph.vanishing.any():
        return
    instant = graph.vanishing[graph.source]
    source, target = graph.source[instant], graph.target[instant]
    if reachable(len(graph), target, source, np.flatnonzero(~graph.vanishing)).all():
        return
    trap = next(members for members in closed_classes(len(graph), source, target) if graph.vanishing[members[0]])
    raise time_stops_in(graph.semantics, graph.tokens[:, trap[0]], set(graph.via[graph.edges_from(trap)].tolist()))


def refuse_ambiguity(graph: MarkingGraph, clocks: Clocks) -> None:
    """Where immediate transitions of several weight classes may fire, each class must lead to the same outcome.

    Then any rule for choosing a class will do, and the methods can use the weights as if there were one.
    """
    semantics = graph.semantics
    classes = [semantics.weight_class(t) for t in range(len(semantics.transitions))]
    if len({classes[t] for t in np.flatnonzero(semantics.immediate)}) < 2:
        return
    label = np.array([classes.index(name) for name in classes])[graph.via]
    mixed = graph.vanishing[graph.source[1:]] & (np.diff(graph.source) == 0) & (np.diff(label) != 0)
    weights = _sample_weights(graph)
    for marking in np.unique(graph.source[1:][mixed]).tolist():
        edges = np.array(graph.edges_of(marking))
        first, *others = (edges[label[edges] == kind] for kind in np.unique(label[edges]))
        expected = _outcome(graph, clocks, weights, first)
        for other in others:
            found = _outcome(graph, clocks, weights, other)
            if any(not np.isclose(expected[key], found[key], rtol=1e-9, atol=0) for key in {*expected, *found}):
                raise semantics.ill_defined(graph.via[[*first, *other]], graph.tokens[:, marking])


def _sample_weights(graph: MarkingGraph) -> np.ndarray:
    """Symbolic weights get unremarkable values, so that no two outcomes agree by coincidence."""
    scope = graph.semantics.scope
    point = {
        symbol: (scope.defaults.get(symbol) or sp.Rational(1, 7)) * (1 - 1 / sp.sqrt(1009 + 10 * k))
        for k, symbol in enumerate(scope.symbols.values())
    }
    return graph.pace.map(lambda value: abs(float(ball_of(value, point))), float)


def _outcome(graph: MarkingGraph, clocks: Clocks, weights: np.ndarray, first: np.ndarray) -> dict[object, float]:
    """After a choice among the first edges: the chance of each tangible state, and each transition's firings."""
    held = frozenset(t for t, live in clocks.live.items() if live[graph.source[first[0]]])
    states: list[_State] = [(-1, held, held)]
    numbers = {states[0]: 0}
    steps = []
    for number, (marking, kept, aged) in enumerate(states):
        if marking < 0 or graph.vanishing[marking]:
            edges = first if marking < 0 else np.array(graph.edges_of(marking))
            for edge, chance in zip(edges, weights[edges] / weights[edges].sum(), strict=True):
                after = clocks.surviving(kept, edge)
                state = (int(graph.target[edge]), after, clocks.aging(aged & after, graph.target[edge]))
                if state not in numbers:
                    numbers[state] = len(states)
                    states.append(state)
                steps.append((number, numbers[state], chance, int(graph.via[edge])))
    source, target, chances, _ = zip(*steps, strict=True)
    moves = sparse.csc_array((chances, (target, source)), shape=(len(states), len(states)))
    visits = splu(sparse.eye_array(len(states), format="csc") - moves).solve(np.eye(1, len(states))[0])
    outcome: dict[object, float] = defaultdict(float)
    for number, _, chance, transition in steps:
        outcome[transition] += visits[number] * chance
    outcome.update({state: visits[k] for k, state in enumerate(states) if k and not graph.vanishing[state[0]]})
    return outcome
