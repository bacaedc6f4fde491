"""A stochastic state class, and the step to those that follow it.

A class is entered by a firing. It has a node, the instants at which its clocks started, and the joint density of those
and of the firing. A clock's own law enters only when it ends: its density or an atom if it runs out, and its survival
if it is cleared. So clocks that start together share one variable, and a constant delay adds none. With y the instant
of the next event, and now that of the firing,

    occupancy(starts, y) = ∫ density(starts, now) · exp(Q (y − now)) d now

is the density of being in a node at y. Times the survivals of all clocks, its integral is the mean time there.

Source: Horváth, Paolieri, Ridi and Vicario, "Transient analysis of non-Markovian models using stochastic state
classes", 2012. They keep the times left in place of the starts.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import sympy as sp

from symspn.calculus.piecewise.constants import Constant, Form, Polynomial, Ring
from symspn.calculus.piecewise.density import Density
from symspn.calculus.piecewise.zones import Instant
from symspn.statespace.cascade import FRESH, Node, Outcome
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.tree.cascades import ExactCascades
from symspn.statespace.tree.clocks import Clock, Clocks
from symspn.statespace.tree.waiting import Waiting

_ORIGIN = Instant(0)


class StateClass(NamedTuple):
    """`young` is a transition whose restarts on the node's cycle have all been counted, so that none is to come."""

    node: Node
    now: Instant
    starts: tuple[Instant, ...]
    young: int | None = None


class Weighted(NamedTuple):
    """A class with its density."""

    state: StateClass
    density: Density


class Listener(Protocol):
    """What is told of each step."""

    def wants(self, key: int) -> bool:
        """Whether the time in a marking m counts, or the firings along an edge ~e."""

    def earn(self, amount: Weighted, counts: Mapping[int, sp.Expr]) -> None:
        """So many times the amount is spent in these markings, or fires along these edges."""

    def enter(self, following: Weighted, weight: Polynomial) -> None: ...


class Stepper:
    """The steps of one marking graph, discounted at the rate s.

    With a `horizon`, the variable 0 is the start of the period and stays. Nothing is followed beyond the horizon.
    """

    def __init__(self, graph: MarkingGraph, ring: Ring, s: sp.Expr, horizon: Constant | None) -> None:
        self.ring = ring
        self.cascades = ExactCascades(graph)
        self.clocks = Clocks(graph, self.cascades, ring)
        self.waiting = Waiting(self.cascades, self.clocks, ring, s)
        self._horizon = horizon
        self._when_due = cache(self.cascades.when_due)

    def step(self, entered: Weighted, listener: Listener) -> None:
        state, density = entered
        if state.young is None and (young := self._young(entered)) is not None:
            state = state._replace(young=young)
            self._last_restarts(Weighted(state, density), listener)
        waited = self._waited(Weighted(state, density), self.clocks.of(state.node))
        chain = self.waiting.chain(state.node, None) or self.waiting.alone(state.node)
        for node, probability in chain.items():
            later = waited.density.times([probability], waited.state.now, state.now)
            occupied = self.settled(Weighted(waited.state._replace(node=node), later))
            counts = {node.marking: sp.S.One} | self.waiting.earned(node)
            self._earn(occupied, (), counts, listener)
            self._jumps(occupied, chain, listener)
            self._firings(occupied, listener)
            self._atoms(occupied, listener)

    def amount(self, weighted: Weighted, spared: Collection[int] = ()) -> Weighted:
        """Times the survival of each clock but the spared ones, as a function of now alone."""
        (node, now, starts, _), density = weighted
        clocks = self.clocks.of(node)
        order = sorted((k for k in range(len(starts)) if k not in spared), key=lambda k: starts[k].variable)
        state = StateClass(node, now, tuple(starts[k] for k in order))
        for k in reversed(order):
            state, density = self._trimmed(Weighted(state, density))
            density = density.times(clocks[k].survival, state.now, state.starts[-1])
            state = state._replace(starts=state.starts[:-1])
        return self.settled(Weighted(state, density))

    def settled(self, weighted: Weighted) -> Weighted:
        """In its one form: each variable is in use, and is the first instant that uses it."""
        state, density = self._trimmed(weighted)
        offsets = [0] * density.count
        for variable, offset in reversed(self._instants(state)):
            offsets[variable] = offset
        now, *starts = (Instant(v, offset - offsets[v]) for v, offset in (state.now, *state.starts))
        return Weighted(state._replace(now=now, starts=tuple(starts)), density.shifted(offsets))

    def _instants(self, state: StateClass) -> list[Instant]:
        return [*([] if self._horizon is None else [_ORIGIN]), state.now, *state.starts]

    def _trimmed(self, weighted: Weighted) -> Weighted:
        """With the variables that no instant uses integrated out."""
        state, density = weighted
        used = sorted({instant.variable for instant in self._instants(state)})
        if len(used) == density.count:
            return weighted
        for variable in reversed(range(density.count)):
            if variable not in used:
                density = density.integrated(variable)
        now, *starts = (Instant(used.index(v), offset) for v, offset in (state.now, *state.starts))
        return Weighted(state._replace(now=now, starts=tuple(starts)), density)

    def _waited(self, entered: Weighted, clocks: Sequence[Clock | None]) -> Weighted:
        """At any later instant by which none of these clocks must have run out."""
        state, density = entered
        later = Instant(density.count)
        density = density.extended().between(later, state.now, 0, math.inf)
        for clock, start in zip(clocks, state.starts, strict=True):
            if clock is not None and clock.high != math.inf:
                density = density.between(later, start, -math.inf, clock.high)
        if self._horizon is not None:
            density = density.between(later, _ORIGIN, -math.inf, self._horizon)
        return Weighted(state._replace(now=later), density)

    def _young(self, entered: Weighted) -> int | None:
        """A transition that a cycle restarts, and whose clocks cannot run out as long as the others last."""
        state = entered.state
        clocks = self.clocks.of(state.node)
        for t in self.waiting.renewed(state.node):
            if any(x.transition == t and start != state.now for x, start in zip(clocks, state.starts, strict=True)):
                continue
            own = {x for node in self.waiting.cycle(state.node, t) for x in self.clocks.of(node) if x.transition == t}
            waited = self._waited(entered, [None if x.transition == t else x for x in clocks])
            waits = {piece.zone[entered.density.count][state.now.variable] for piece in waited.density}
            if all(wait - state.now.offset <= clock.low for wait in waits for clock in own):
                return t if self.waiting.chain(state.node, t) else None
        return None

    def _last_restarts(self, entered: Weighted, listener: Listener) -> None:
        """To the last start or end of a young clock on the cycle, after any number of others."""
        state = entered.state
        young = state.young
        clocks = self.clocks.of(state.node)
        waited = self._waited(entered, [None if x.transition == young else x for x in clocks])
        now = waited.state.now
        older = [start for x, start in zip(clocks, state.starts, strict=True) if x.transition != young]
        for node, probability in (self.waiting.chain(state.node, young) or {}).items():
            occupied = waited.density.times([probability], now, state.now)
            for jump in (jump for jump in self.waiting.inner(node, young) if jump.touched):
                kept = iter(older)
                starts = tuple(now if origin == FRESH else next(kept) for origin in jump.outcome.origins)
                following = Weighted(StateClass(jump.outcome.node, now, starts, young), occupied)
                listener.enter(self.settled(following), self.ring.polynomial(jump.rate))

    def _jumps(self, occupied: Weighted, chain: Collection[Node], listener: Listener) -> None:
        """The exponential firings that have not been summed already."""
        state = occupied.state
        counted = [] if state.young is None else self.waiting.inner(state.node, state.young)
        known: dict[Hashable, Weighted] = {}
        for jump in self.waiting.jumps(state.node):
            if jump in counted if jump.touched else jump.outcome.node in chain:
                continue
            following, density = self._after(occupied, (), jump.outcome, known)
            following = following._replace(young=state.young if jump in counted else None)
            listener.enter(Weighted(following, density), self.ring.polynomial(jump.rate))

    def _firings(self, occupied: Weighted, listener: Listener) -> None:
        """Where a clock runs out by its density."""
        state, density = occupied
        for slot, (clock, start) in enumerate(zip(self.clocks.of(state.node), state.starts, strict=True)):
            if clock.density and (due := density.times(clock.density, state.now, start)):
                self._run_out(Weighted(state, due), (slot,), self.ring.one, listener)

    def _atoms(self, occupied: Weighted, listener: Listener) -> None:
        """Where clocks run out at their atoms. They can tie only if their starts share a variable."""
        state, density = occupied
        clocks = self.clocks.of(state.node)
        for instant, masses in self._atom_instants(state).items():
            ended = [
                k
                for k, start in enumerate(state.starts)
                if start.variable == instant.variable and clocks[k].high <= instant.offset - start.offset
            ]
            if not masses.keys() >= set(ended) or not (before := density.just_before(instant)):
                continue
            for due in _subsets(ended, [k for k in masses if k not in ended]):
                mass = math.prod(masses[k] for k in due)
                self._run_out(Weighted(state._replace(now=instant), before), due, mass, listener)

    def _atom_instants(self, state: StateClass) -> dict[Instant, dict[int, Polynomial]]:
        """The instants at which some clock has an atom, with the mass of each that has."""
        found: dict[Instant, dict[int, Polynomial]] = {}
        may_tie = any(isinstance(x, Form) for clock in self.clocks.of(state.node) for x in clock.atoms)
        may_tie |= any(isinstance(start.offset, Form) for start in state.starts)
        for slot, (clock, start) in enumerate(zip(self.clocks.of(state.node), state.starts, strict=True)):
            for age, mass in clock.atoms.items():
                instant = Instant(start.variable, start.offset + age)
                if may_tie and instant not in found:
                    alike = (x for x in found if x.variable == instant.variable)
                    instant = next((x for x in alike if not self.ring.compare(x.offset, instant.offset)), instant)
                masses = found.setdefault(instant, {})
                masses[slot] = masses.get(slot, self.ring.zero) + mass
        return found

    def _run_out(self, event: Weighted, due: tuple[int, ...], mass: Polynomial, listener: Listener) -> None:
        node = event.state.node
        cascade = self._when_due(node, due)
        if not mass.is_one():
            density = Density(self.ring, event.density.count)
            density.add(event.density, mass)
            event = event._replace(density=density)
        self._earn(event, due, cascade.earned, listener)
        known: dict[Hashable, Weighted] = {}
        for outcome in cascade.outcomes:
            self.clocks.check(node, outcome)
            listener.enter(self._after(event, due, outcome, known), self.ring.polynomial(outcome.probability))

    def _earn(self, event: Weighted, due: tuple[int, ...], counts: Mapping[int, sp.Expr], listener: Listener) -> None:
        if wanted := {key: count for key, count in counts.items() if listener.wants(key)}:
            listener.earn(self.amount(event, due), wanted)

    def _after(
        self, event: Weighted, due: tuple[int, ...], outcome: Outcome, known: dict[Hashable, Weighted]
    ) -> Weighted:
        """The class after a cascade. Outcomes with the same origins share it in `known`, but for the node."""
        if outcome.origins not in known:
            (node, now, starts, _), density = event
            for slot, clock in enumerate(self.clocks.of(node)):
                if slot not in due and slot not in outcome.origins:
                    density = density.times(clock.survival, now, starts[slot])
            kept = tuple(now if origin == FRESH else starts[origin] for origin in outcome.origins)
            known[outcome.origins] = self.settled(Weighted(StateClass(node, now, kept), density))
        state, density = known[outcome.origins]
        return Weighted(state._replace(node=outcome.node), density)


def _subsets(certain: list[int], optional: list[int]) -> Iterator[tuple[int, ...]]:
    """Those that hold all the certain slots, and are not empty."""
    for size in range(0 if certain else 1, len(optional) + 1):
        for some in itertools.combinations(optional, size):
            yield tuple(sorted((*certain, *some)))
