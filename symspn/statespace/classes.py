"""State classes: a marking, the clocks that have a memory, and the zone of the times that they have left.

A density's support is taken as an open interval, and an atom as a point. So a firing counts only if it has a positive
probability, and two clocks tie only if their difference is fixed. Exponential events may come at any time.

Some things a zone cannot hold: a clock that pauses or changes its speed is cut loose from the others, a sample that
pri keeps is drawn again, and a law of many parts becomes their hull. Each only adds to what can happen, so what the
classes rule out is certain.

Source: Berthomieu and Diaz, "Modeling and Verification of Time Dependent Systems Using Time Petri Nets", 1991.
The open intervals and the widening are our own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from symspn.calculus.rounding import exact
from symspn.statespace import zones
from symspn.statespace.cascade import FRESH, RESTARTED, Cascade, Cascades, GraphMarkings, Markings, Move, Node, Outcome
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.support import Part, hull, parts_of, stated_ends
from symspn.statespace.zones import ANY_TIME, Span, Zone

_FREE = Part(Fraction(0), math.inf, False, True)


class StateClass(NamedTuple):
    """Each slot of the node has a `clock`: its number in the zone, its Part if it is not in there, or None if due.

    The zone has the running clocks, but for those that may run out at any time.
    """

    node: Node
    clocks: tuple[int | Part | None, ...]
    zone: Zone


class Successor(NamedTuple):
    """A class that can follow, after the exponential `move` or else the running out of the slots that are `due`.

    `sources` has for each slot those of the class before that fix its end, which is none if that is random.
    """

    target: StateClass
    cascade: Cascade
    move: Move | None
    sources: tuple[tuple[int, ...], ...]


class StateClasses:
    """The successors of the classes of a marking graph, whose parameters have numbers.

    A law with more than `most_parts` becomes their hull, and the `loose` transitions may take any time at all.
    `is_exact` stays true while nothing has been widened. `has_ties` says whether two clocks have been found that can
    be due together.
    """

    def __init__(self, graph: MarkingGraph, most_parts: int, loose: Collection[int] = ()) -> None:
        semantics = graph.semantics
        self._pace = graph.pace
        supports = {t: parts_of(law) for t, law in semantics.laws.items()}
        widened = {t: (hull([*supports[t], _FREE]),) for t in loose if supports[t]}
        at_once = {t: sum(float(mass) for at, mass in law.impulses if at == 0) for t, law in semantics.laws.items()}
        self._prepare(GraphMarkings(graph, graph.pace.map(float, float)), supports | widened, at_once, most_parts)
        self.is_exact &= not widened
        paces = graph.pace.at(np.flatnonzero(np.isin(graph.via, self._general))).values
        ends = {end for parts in self._parts.values() for part in parts for end in part[:2] if end < math.inf}
        # Rounded roots do not divide exactly, as in 2/√2 = √2, so the stated numbers are divided first.
        self._times = {
            (exact(end), exact(pace)): exact(end / pace)
            for pace in paces
            if not pace.is_Rational
            for law in semantics.laws.values()
            for end in stated_ends(law)
        }
        self._per_unit = math.lcm(*(self._time(end, exact(pace)).denominator for end in ends for pace in set(paces)))

    def _prepare(
        self, markings: Markings, supports: dict[int, tuple[Part, ...]], at_once: dict[int, float], most_parts: int
    ) -> None:
        """All but the unit of time."""
        semantics = markings.semantics
        self.is_exact: bool = True
        self.has_ties = False
        self._general = semantics.general
        self._markings = markings
        self._parts = supports
        for t, parts in self._parts.items():
            if len(parts) > most_parts:
                self._parts[t] = (hull(parts),)
                self.is_exact = False
        # Among the atoms of a range, two clocks can tie although the zone does not fix their difference.
        self._hides_atoms = any(p.has_atoms and p.low < p.high for parts in self._parts.values() for p in parts)
        self.is_exact &= not self._hides_atoms
        at_once |= {t: 1.0 for t, parts in self._parts.items() if not parts}
        rule = Cascades(self._markings, at_once, forgetful=semantics.constant_samples())
        self._start = rule.start
        self._exponential = cache(rule.exponential)
        self._after = cache(rule.after)
        self._when_due = cache(rule.when_due)
        self._slots = cache(self._slots_of)
        self._span = cache(self._span_of)

    def initial(self) -> Iterator[Successor]:
        nothing = StateClass(Node(0, ((),) * len(self._general)), (), zones.NO_CLOCKS)
        return self._landed(nothing, nothing.zone, self._start(), None, ())

    def successors(self, state: StateClass) -> Iterator[Successor]:
        slots = self._slots(state.node)
        count = len(state.zone)
        moves = self._exponential(state.node.marking)
        free = [k for k, (_, speed) in enumerate(slots) if speed and not isinstance(state.clocks[k], int)]
        if moves or free:
            # Time always passes in a class, so an event that may come at any time may come first.
            zone = zones.when_due(zones.assembled(state.zone, [*range(1, count), ANY_TIME]), [count])
            assert zone is not None
            for move in moves:
                yield from self._landed(state, zone, self._after(state.node, move), move, ())
            for slot in free:
                yield from self._landed(state, zone, self._when_due(state.node, (slot,)), None, (slot,))
        numbers = {slot: clock for slot, clock in enumerate(state.clocks) if isinstance(clock, int)}
        for due in self._sets_due(state, numbers):
            if (zone := zones.when_due(state.zone, [numbers[slot] for slot in due])) is not None:
                self.has_ties |= len(due) > 1
                yield from self._landed(state, zone, self._when_due(state.node, due), None, due)

    def running(self, state: StateClass) -> list[bool]:
        """Of each slot."""
        return [speed > 0 for _, speed in self._slots(state.node)]

    def _sets_due(self, state: StateClass, numbers: dict[int, int]) -> Iterator[tuple[int, ...]]:
        """The sets of slots that may run out at one instant with a positive probability, of those in the zone."""
        equal = (tuple(k for k, j in numbers.items() if zones.are_equal(state.zone, i, j)) for i in numbers.values())
        groups = sorted(set(equal))
        yield from groups
        if self._hides_atoms:
            slots = self._slots(state.node)
            pointed = [group for group in groups if any(part.has_atoms for part in self._parts[slots[group[0]][0]])]
            for count in range(2, len(pointed) + 1):
                yield from (tuple(sorted(sum(some, ()))) for some in itertools.combinations(pointed, count))

    def _slots_of(self, node: Node) -> list[tuple[int, Fraction]]:
        """The transition of each slot, and its speed, which is 0 unless it runs."""
        moves = [move for move in self._markings.moves(node.marking) if move.transition in self._general]
        speeds = {move.transition: self._speed(move) for move in moves}
        busy = self._markings.busy(node.marking) or [0] * len(self._general)
        return [
            (t, speeds.get(t, Fraction(0)) if k < servers and not is_due else Fraction(0))
            for t, held, servers in zip(self._general, node.slots, busy, strict=True)
            for k, is_due in enumerate(held)
        ]

    def _speed(self, move: Move) -> Fraction:
        return exact(self._pace[move.edge])

    def _landed(
        self, state: StateClass, zone: Zone, cascade: Cascade, move: Move | None, due: tuple[int, ...]
    ) -> Iterator[Successor]:
        """The classes after a cascade: one for each outcome, and for each part that a new sample may lie in."""
        for outcome in cascade.outcomes:
            slots = self._slots(outcome.node)
            for choice in itertools.product(*self._clocks_after(state, zone, outcome, due)):
                clocks: list[int | Part | None] = []
                running: list[int | Span] = []
                for (clock, _), (_, speed) in zip(choice, slots, strict=True):
                    if isinstance(clock, int) or (speed and clock is not None and clock != _FREE):
                        running.append(clock if isinstance(clock, int) else self._span(clock, speed))
                        clock = len(running)
                    clocks.append(clock)
                target = StateClass(outcome.node, tuple(clocks), zones.assembled(zone, running))
                yield Successor(target, cascade, move, tuple(sources for _, sources in choice))

    def _clocks_after(
        self, state: StateClass, zone: Zone, outcome: Outcome, due: tuple[int, ...]
    ) -> Iterator[list[tuple[int | Part | None, tuple[int, ...]]]]:
        """For each slot of the outcome, what its clock may be, with its sources."""
        are_due = itertools.chain(*outcome.node.slots)
        for origin, (t, speed), is_due in zip(outcome.origins, self._slots(outcome.node), are_due, strict=True):
            if is_due:
                yield [(None, ())]
            elif origin == FRESH or origin >= RESTARTED:
                self.is_exact &= origin == FRESH
                yield [(part, () if part.has_density else due) for part in self._parts[t]]
            elif speed == (before := self._slots(state.node)[origin][1]):
                yield [(state.clocks[origin], (origin,))]
            else:
                clock = state.clocks[origin]
                left = self._left(zone, clock, before, t) if isinstance(clock, int) else clock
                yield [(left, (origin, *due) if due else ())]

    def _left(self, zone: Zone, i: int, speed: Fraction, t: int) -> Part:
        """What a clock of the zone has left of its delay, regardless of the others."""
        self.is_exact &= zones.is_independent(zone, i)
        upper, lower = zone[i][0], zone[0][i]
        high = math.inf if upper == math.inf else Fraction(upper // 2, self._per_unit) * speed
        low = Fraction(-(lower // 2), self._per_unit) * speed
        has_atoms = low == high or (self._hides_atoms and any(part.has_atoms for part in self._parts[t]))
        return Part(low, high, has_atoms, low < high)

    def _time(self, work: Fraction | float, speed: Fraction) -> Fraction:
        return self._times.get((Fraction(work), speed), Fraction(work) / speed)

    def _span_of(self, part: Part, speed: Fraction) -> Span:
        """In whole units of time, rounded outwards."""
        low = self._time(part.low, speed) * self._per_unit
        high = part.high if part.high == math.inf else self._time(part.high, speed) * self._per_unit
        if low % 1 or (high < math.inf and high % 1):
            self.is_exact = False
            self._hides_atoms |= part.has_atoms
        upper = high if high == math.inf else 2 * math.ceil(high) + part.has_atoms
        return upper, -2 * math.floor(low) + (part.has_atoms and low >= 1)
