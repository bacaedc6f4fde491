"""Checks on what happens in no time: immediate transitions must come to an end, and in a definite way."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import sympy as sp

from symspn.calculus.balls import ball_of
from symspn.calculus.graphs import closed_classes, reachable
from symspn.model.scope import Scope
from symspn.statespace.clocks import Clocks
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.instant import Instant, Step, time_stops_in


class _State(NamedTuple):
    """A marking, with the general clocks whose sample, and those whose age too, have lasted since the choice."""

    marking: int
    with_sample: frozenset[int]
    with_age: frozenset[int]


def refuse_traps(graph: MarkingGraph) -> None:
    """Refuse vanishing markings from which no tangible one can be reached."""
    if not graph.vanishing.any():
        return
    instant = graph.vanishing[graph.source]
    source, target = graph.source[instant], graph.target[instant]
    if reachable(len(graph), target, source, np.flatnonzero(~graph.vanishing)).all():
        return
    trap = next(members for members in closed_classes(len(graph), source, target) if graph.vanishing[members[0]])
    raise time_stops_in(graph.semantics, graph.tokens[:, trap[0]], set(graph.via[graph.edges_from(trap)].tolist()))


def refuse_ambiguity(graph: MarkingGraph, clocks: Clocks) -> None:
    """Put each marking in which immediate transitions of several weight classes may fire to the test of `Instant`.

    Once all pass, the methods can use the weights as if there were one class.
    """
    semantics = graph.semantics
    classes = [semantics.weight_class(t) for t in range(len(semantics.transitions))]
    if len({classes[t] for t in np.flatnonzero(semantics.immediate)}) < 2:
        return
    label = np.array([classes.index(name) for name in classes])[graph.via]
    mixed = graph.vanishing[graph.source[1:]] & (np.diff(graph.source) == 0) & (np.diff(label) != 0)
    weights = graph.pace.map(sampler(semantics.scope), float)

    def steps_from(state: _State) -> list[Step[_State, int]]:
        if not graph.vanishing[state.marking]:
            return []
        edges = graph.edges_of(state.marking)
        total = weights[edges.start : edges.stop].sum()
        steps = []
        for edge in sorted(edges, key=label.__getitem__):
            kept = clocks.surviving(state.with_sample, edge)
            after = _State(int(graph.target[edge]), kept, clocks.keeping_age(state.with_age & kept, edge))
            steps.append(Step(state, after, weights[edge] / total, int(graph.via[edge]), int(label[edge])))
        return steps

    def counted(step: Step[_State, int]) -> list[Hashable]:
        return [step.firing] if graph.vanishing[step.target.marking] else [step.firing, step.target]

    for marking in np.unique(graph.source[1:][mixed]).tolist():
        held = frozenset(t for t, live in clocks.live.items() if live[marking])
        instant = Instant(_State(marking, held, held), steps_from)
        steps = instant.choices[0]
        for number, other in instant.open_ties(counted):
            if number == 0:  # a later state has its own turn, with all the clocks that are live there
                rivals = [step.firing for step in steps if step.weight_class in (steps[0].weight_class, other)]
                raise semantics.ill_defined(rivals, graph.tokens[:, marking])


def sampler(scope: Scope) -> Callable[[sp.Expr], float]:
    """Gives weights as floats. Symbols get irrational values near their defaults, to avoid coincidences."""
    point = {
        symbol: (scope.defaults.get(symbol) or sp.Rational(1, 7)) * (1 - 1 / sp.sqrt(1009 + 10 * k))
        for k, symbol in enumerate(scope.symbols.values())
    }
    return lambda value: abs(float(ball_of(value, point)))
