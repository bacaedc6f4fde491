"""What can happen: the firings, closed classes and ties that the delays allow, before any probability is computed.

The marking graph ignores timing, so it holds paths that the delays rule out. Grids, stages and quadratures give those
a small probability, which the long run can magnify to 1. The graph of state classes has only the true paths. If it is
too large, the marking graph stands in for it, and the timing is unchecked.
"""

from __future__ import annotations

import itertools
import math
import random
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices, Mask, closed_classes
from symspn.errors import ModelError, SymspnError
from symspn.statespace.cascade import are_synchronised
from symspn.statespace.classes import StateClass, StateClasses, Successor
from symspn.statespace.exits import doubtful_exits
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.rewards import Reward
from symspn.statespace.support import parts_of
from symspn.statespace.zones import Zone, fixed_differences, includes

# Limits on work, in successors of classes, each of which takes about 50 µs.
_SOME_STEPS = 10_000
_STEPS_AN_EDGE = 20
_MOST_STEPS = 200_000
_COMPARISONS_A_STEP = 8  # empirical: of two zones
_MOST_PARTS = 40  # of a law, each of which is a branch of the search
_MOST_DOUBTS = 4  # each of which gets searches of its own
_SHORTEST_WALK = 600  # empirical: firings, in half of which a net that mixes at all forgets its offsets
_SPELL = 40  # firings
_CALM = 0.02  # the weight of an exponential event in a calm spell


class ClosedClass(NamedTuple):
    """States that are never left: the markings in which time passes there, and the edges that fire."""

    markings: Indices
    edges: Indices


@dataclass(frozen=True, eq=False)
class Timing:
    """What can happen on a marking graph. Whatever it rules out is certain not to happen.

    `possible` marks the edges that may fire, and `occupied` the markings in which time may pass. If `is_exact`, each
    of those has a positive probability, and `closed` are the true closed classes; two of them may share markings.
    `is_checked` is false if the marking graph stands in. `ambiguity` is a tie that may come and that nothing decides.

    `is_locked` says that in the long run two cycles of fixed delays run side by side with no random event between
    them. Their offset then stays as it is, or drifts steadily, where any spread of the delays would mix it.
    If that was checked, they repeat after at most `locked_classes` instants.
    """

    graph: MarkingGraph
    possible: Mask
    occupied: Mask
    closed: list[ClosedClass]
    is_checked: bool = True
    is_exact: bool = True
    has_ties: bool = False
    is_locked: bool = False
    locked_classes: int = 0
    ambiguity: ModelError | None = None
    # The transitions without which the net may never reach `closed`, and of which it is unknown whether they can fire.
    doubtful: list[int] = field(default_factory=list)

    def long_run_value(self, reward: Reward) -> sp.Expr | None:
        """The long-run mean of a reward, if that is the same wherever the net may end up and whatever it does there."""
        graph = self.graph
        markings, edges = (np.concatenate(part) for part in zip(*self.closed, strict=True))
        if not self._surely_ends_in_closed():
            markings, edges = np.flatnonzero(self.occupied), np.flatnonzero(self.possible)
        passed = graph.source[edges][graph.vanishing[graph.source[edges]]]
        counted = np.flatnonzero(np.isin(reward.edges, edges))
        rates = set(reward.rate.at(markings).values)
        is_quiet = all(value == 0 for value in [*reward.rate.at(passed).values, *reward.impulse.at(counted).values])
        return rates.pop() if is_quiet and len(rates) == 1 else None

    def constant_value(self, reward: Reward) -> sp.Expr | None:
        """The rate of a reward, if that is the same at all times."""
        everything = ClosedClass(np.flatnonzero(self.occupied), np.flatnonzero(self.possible))
        return replace(self, closed=[everything]).long_run_value(reward)

    def may_never_stop(self) -> bool | None:
        """On the graph of a first passage, whether its mean time is infinite for that reason. None if unknown."""
        stops = [bool(self.graph.stopped[part.markings].all()) for part in self.closed]
        if not any(stops):
            return True
        if all(stops):
            return None if self.doubtful else False
        return True if self.is_exact else None

    def only_end(self) -> int | None:
        """The marking in which the net spends the long run, if there is just one."""
        markings = np.unique(np.concatenate([part.markings for part in self.closed]))
        return int(markings[0]) if len(markings) == 1 and self._surely_ends_in_closed() else None

    def _surely_ends_in_closed(self) -> bool:
        """`doubtful` is judged on the markings, so it says nothing of a class that only the clocks close."""
        return not self.doubtful and (self.is_exact or not self.leaks())

    def is_clockwork(self) -> bool:
        """Whether only discrete delays and immediate transitions fire in the long run, or nothing hangs on offsets."""
        semantics = self.graph.semantics
        discrete = [t for t, law in semantics.laws.items() if all(piece.lattice for piece in law.pieces)]
        fired = self.graph.via[np.concatenate([part.edges for part in self.closed])]
        return bool((np.isin(fired, discrete) | semantics.immediate[fired]).all()) or not self.leaks()

    def leaks(self) -> list[int]:
        """The transitions that lead out of the markings of a closed class, as they can only before it is entered."""
        graph = self.graph
        found: set[int] = set()
        for part in self.closed:
            inside = np.zeros(len(graph), dtype=bool)
            inside[part.markings] = inside[graph.source[part.edges]] = True
            found |= set(graph.via[self.possible & inside[graph.source] & ~inside[graph.target]].tolist())
        return sorted(found)

    def shares_markings(self) -> bool:
        """Whether only the clocks tell two closed classes apart."""
        markings = np.concatenate([part.markings for part in self.closed])
        return len(np.unique(markings)) < len(markings)


def timing_of(graph: MarkingGraph, has_fluid: bool = False, most_steps: int = _MOST_STEPS) -> Timing:
    """The bands of a fluid level are crossed at times that no zone holds, so such a net stays unchecked."""
    if has_fluid:
        return _unchecked(graph)
    if _rules_nothing_out(graph):
        return _untimed(graph)
    most = min(_SOME_STEPS + _STEPS_AN_EDGE * len(graph.via), most_steps)
    parts = max(len(parts_of(law)) for law in graph.semantics.laws.values())
    try:
        for most_parts in [_MOST_PARTS, 1] if 1 < parts <= _MOST_PARTS else [1]:
            classes = StateClasses(graph, most_parts)
            if len(graph.via) < most and (found := _searched(classes, most)) is not None:
                return _checked(graph, classes, *found)
        start = next(classes.initial()).target
        is_locked = _is_locked(classes, classes.successors, start, _SHORTEST_WALK)
        possible = _covered(graph, classes, most // 2)
        timing = _narrowed(_unchecked(graph), most // 2) if possible is None else _unchecked(graph, possible)
        return replace(timing, is_locked=is_locked)
    except SymspnError:  # of an instant that may never come; a method that meets it will say so
        return _unchecked(graph)


def _rules_nothing_out(graph: MarkingGraph) -> bool:
    """Any clock can win any race if all of them may last for ever, or if all may run out at any moment."""
    semantics = graph.semantics
    if any(law.has_atoms for law in semantics.laws.values()):
        return False
    supports = [parts_of(law) for law in semantics.laws.values()]
    if any(semantics.transitions[t].policy.restarts for t in semantics.general):
        return all(parts[-1].high == math.inf for parts in supports)
    return all(parts[-1].high == math.inf for parts in supports) or all(parts[-1].low == 0 for parts in supports)


def _untimed(graph: MarkingGraph, possible: Mask | None = None) -> Timing:
    """From the markings alone, and those edges that are not known to be impossible."""
    possible = graph.allowed() if possible is None else possible & graph.allowed()
    is_reached = np.isin(np.arange(len(graph)), np.append(graph.target[possible], 0))
    closed = []
    for markings in closed_classes(len(graph), graph.source[possible], graph.target[possible]):
        if is_reached[markings[0]]:
            edges = graph.edges_from(markings)
            closed.append(ClosedClass(markings[~graph.vanishing[markings]], edges[possible[edges]]))
    return Timing(graph, possible, is_reached & ~graph.vanishing, closed)


def _unchecked(graph: MarkingGraph, possible: Mask | None = None) -> Timing:
    timing = _untimed(graph, possible)
    pointed = [t for t, law in graph.semantics.laws.items() if law.has_atoms]
    return replace(
        timing,
        is_checked=False,
        is_exact=False,
        has_ties=are_synchronised(graph, pointed) is not None,
        doubtful=doubtful_exits(graph, timing.possible),
    )


def _narrowed(timing: Timing, most: int) -> Timing:
    """Without the firings that the race of each doubtful transition rules out, whenever its bystanders may fire."""
    graph = timing.graph
    choices = {loose for t in timing.doubtful[:_MOST_DOUBTS] for loose in _bystanders(graph, t) if loose}
    possible = timing.possible
    for loose in choices:
        found = _covered(graph, StateClasses(graph, 1, loose), most // min(2, len(choices)))
        possible = possible if found is None else possible & found
    return timing if possible.all() else _unchecked(graph, possible)


def _bystanders(graph: MarkingGraph, t: int) -> list[frozenset[int]]:
    """The clocks that may be running already when that of a transition starts; and those that may outlive it too."""

    def running_through(edges: Mask) -> frozenset[int]:
        source, target, via = graph.source[edges], graph.target[edges], graph.via[edges]
        enabled = graph.enabled
        return frozenset(
            u for u in graph.semantics.general if (enabled[u][source] & enabled[u][target] & (via != u)).any()
        )

    before = graph.enabled[t][graph.source]
    after = graph.enabled[t][graph.target]
    older = running_through(after & ~before)
    return [older, older & running_through(before & ~after & (graph.via != t))]


def _searched(classes: StateClasses, most: int) -> tuple[list[Successor], dict[StateClass, list[Successor]]] | None:
    """The first classes, and the successors of all that follow. None if there are more than `most` of those."""
    first = list(classes.initial())
    found: dict[StateClass, list[Successor]] = {}
    waiting = [step.target for step in first]
    while waiting:
        if (state := waiting.pop()) not in found:
            found[state] = list(itertools.islice(classes.successors(state), most + 1))
            most -= len(found[state]) * (1 + len(state.zone) ** 2 // 16)
            if most < 0:
                return None
            waiting += [step.target for step in found[state]]
    return first, found


def _covered(graph: MarkingGraph, classes: StateClasses, most: int) -> Mask | None:
    """The possible edges, by a search that skips each class that lies within another. None past `most` successors.

    That ends where incommensurate delays cut zones ever finer, but it does not show which classes are closed.
    Only zones with the same fixed differences are compared, since those alone decide the ties.
    """
    if len(graph.via) > most:
        return None
    possible = np.zeros(len(graph.via), dtype=bool)
    seen: dict[Hashable, list[Zone]] = defaultdict(list)
    waiting = deque([list(classes.initial())])
    while waiting and not possible.all():
        steps = waiting.popleft()
        possible[_edges(graph, steps)] = True
        for state in (step.target for step in steps):
            others = seen[state.node, state.clocks, fixed_differences(state.zone)]
            most -= len(others) // _COMPARISONS_A_STEP
            if not any(includes(other, state.zone) for other in others):
                others[:] = [state.zone, *(other for other in others if not includes(state.zone, other))]
                waiting.append(list(itertools.islice(classes.successors(state), max(most, 0) + 1)))
                most -= len(waiting[-1]) * (1 + len(state.zone) ** 2 // 16)
            if most < 0:
                return None
    return possible


def _checked(
    graph: MarkingGraph, classes: StateClasses, first: list[Successor], found: dict[StateClass, list[Successor]]
) -> Timing:
    states = list(found)
    number = {state: k for k, state in enumerate(states)}
    links = [(number[state], number[step.target]) for state, steps in found.items() for step in steps]
    source, target = np.array(links, dtype=int).reshape(-1, 2).T
    markings = np.array([state.node.marking for state in states])
    closed = []
    locked_classes = 0
    for members in closed_classes(len(states), source, target):
        edges = _edges(graph, (step for k in members for step in found[states[k]]))
        closed.append(ClosedClass(np.unique(markings[members]), edges))
        length = max(_SHORTEST_WALK, 4 * len(members))
        if len(members) > locked_classes and _is_locked(classes, found.__getitem__, states[members[0]], length):
            locked_classes = len(members)
    steps = [*first, *(step for steps in found.values() for step in steps)]
    possible = np.isin(np.arange(len(graph.via)), _edges(graph, steps)) & graph.allowed()
    return Timing(
        graph,
        possible,
        np.isin(np.arange(len(graph)), markings),
        closed,
        is_exact=classes.is_exact,
        has_ties=classes.has_ties or any(step.cascade.is_ranked for step in steps),
        is_locked=locked_classes > 0,
        locked_classes=locked_classes,
        ambiguity=next(filter(None, (step.cascade.ambiguity for step in steps)), None),
        doubtful=[] if classes.is_exact else doubtful_exits(graph, possible),
    )


def _edges(graph: MarkingGraph, steps: Iterable[Successor]) -> Indices:
    """Those that fire in the steps: an exponential one, general ones, and all of each vanishing marking."""
    edges: set[int] = set()
    keys: set[int] = set()
    for step in steps:
        keys.update(step.cascade.earned)
        if step.move is not None:
            edges.add(step.move.edge)
    for key in keys:
        edges.update(graph.edges_of(key) if key >= 0 else [~key])
    return np.array(sorted(edges), dtype=int)


def _is_locked(
    classes: StateClasses, successors: Callable[[StateClass], Iterable[Successor]], state: StateClass, length: int
) -> bool:
    """Whether two of the running clocks still fix the ends of later ones, after half of a long walk.

    Each running clock gets a mark, which it hands on to the clocks whose ends it fixes. The marks are given anew when
    at most one is left. The test is our own. It errs only towards locked, if the walk misses a rare way to mix.
    """
    walk = random.Random(0)
    marks: list[int] = []
    age = 0
    for count in range(length):
        if reduce(or_, marks, 0).bit_count() < 2:
            marks = [1 << slot if runs else 0 for slot, runs in enumerate(classes.running(state))]
            age = 0
        if not (steps := list(successors(state))):
            return False
        # Spells with few exponential events let queues run empty, which is how busy servers lose their offsets.
        is_calm = count % (3 * _SPELL) >= _SPELL
        [step] = walk.choices(steps, [_CALM if is_calm and step.move else 1 for step in steps])
        handed = [[marks[slot] for slot in sources] for sources in step.sources]
        marks = [reduce(or_, some, 0) if all(some) else 0 for some in handed]
        state = step.target
        age += 1
    return age > length / 2
