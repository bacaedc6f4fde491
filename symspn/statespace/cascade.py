"""A cascade is all that happens at one instant: firings that are due, the immediate ones that they set off, and the
fate of the clocks. It serves every method that follows clocks one by one.

A transition has a slot for each clock with a memory, oldest first. The first of them are enabled, one for each busy
server. `Memory` says what a firing does to each, and `Instant` solves the chain of steps and tests its ties.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from symspn.calculus.graphs import Mask, reachable
from symspn.errors import ModelError
from symspn.model.columns import Tokens
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.instant import Instant, Step, time_stops_in
from symspn.statespace.memory import Fate, Memory
from symspn.statespace.semantics import Semantics

# For `Outcome.origins`.
FRESH = -1
RESTARTED = 10**6  # above any number of slots

_MOST_STATES = 50_000  # a limit on work


class Move(NamedTuple):
    """A firing that a marking allows. `pace` is its weight, its rate or the speed of its clock."""

    transition: int
    target: int
    pace: float
    edge: int
    is_ruled_out: bool = False


class Node(NamedTuple):
    """A marking, and for each general transition whether each of its slots is due."""

    marking: int
    slots: tuple[tuple[bool, ...], ...]


class Outcome(NamedTuple):
    """One end of a cascade. `origins` says where the clock in each slot of the node comes from, in one integer each:

    - k: it is the clock that was in slot k, counted through all transitions.
    - RESTARTED + k: it has the sample of that clock, and the age 0.
    - FRESH: it has a new sample.
    """

    probability: float
    node: Node
    origins: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Cascade:
    """All that one event sets off: its ends, and what is earned on the way.

    `earned` has the mean time in each vanishing marking m under the key m, in the unit that makes weights rates, and
    the mean number of general firings along each edge e under the negative key ~e.
    `is_ranked` says that priorities or weights decided a tie. `ambiguity` is set if nothing did, and it matters.
    """

    outcomes: list[Outcome]
    earned: dict[int, float]
    is_ranked: bool
    ambiguity: ModelError | None


class Markings(Protocol):
    """What a cascade asks about markings, which may be explored in advance or as they are met."""

    semantics: Semantics
    # Whether the net stops somewhere. All that matters then is when it does.
    stops: bool

    def moves(self, marking: int) -> Sequence[Move]: ...

    def busy(self, marking: int) -> Sequence[int] | None:
        """The busy servers of each general transition; None where the net stops."""

    def tokens_of(self, marking: int) -> Tokens: ...


class GraphMarkings:
    """The `Markings` of an explored graph. `pace` has a float for each edge."""

    def __init__(self, graph: MarkingGraph, pace: np.ndarray) -> None:
        self.semantics = graph.semantics
        self._graph = graph
        self._pace = pace
        self._ruled_out = set(graph.ruled_out.tolist())
        self.busy_servers = graph.semantics.busy_clocks(graph.tokens)
        self.stops = bool(graph.stopped.any())
        self.moves = cache(self._moves)

    def _moves(self, marking: int) -> Sequence[Move]:
        graph = self._graph
        return [
            Move(int(graph.via[e]), int(graph.target[e]), float(self._pace[e]), e, e in self._ruled_out)
            for e in graph.edges_of(marking)
        ]

    def busy(self, marking: int) -> Sequence[int] | None:
        return None if self._graph.stopped[marking] else self.busy_servers[:, marking].tolist()

    def tokens_of(self, marking: int) -> Tokens:
        return self._graph.tokens[:, marking]


class _Clock(NamedTuple):
    """The content of a slot during a cascade. `origin` is its slot before the cascade, or FRESH."""

    origin: int
    is_due: bool
    is_restarted: bool = False

    def restarted(self) -> _Clock:
        return _Clock(self.origin, is_due=False, is_restarted=self.origin != FRESH)


class InstantState(NamedTuple):
    """A marking, and the clocks of each general transition."""

    marking: int
    clocks: tuple[tuple[_Clock, ...], ...]

    @classmethod
    def of(cls, node: Node, due: Collection[int]) -> InstantState:
        numbers = itertools.count()
        slots = (zip(held, numbers, strict=False) for held in node.slots)
        return cls(node.marking, tuple(tuple(_Clock(k, was_due or k in due) for was_due, k in own) for own in slots))

    def outcome(self, probability: float) -> Outcome:
        node = Node(self.marking, tuple(tuple(clock.is_due for clock in held) for held in self.clocks))
        clocks = itertools.chain(*self.clocks)
        origins = tuple(RESTARTED + clock.origin if clock.is_restarted else clock.origin for clock in clocks)
        return Outcome(probability, node, origins)


# The start of a clock is a step without a firing.
InstantStep = Step[InstantState, Move | None]


class Cascades:
    """Works out the cascade that follows an event in a node.

    `at_once` has each clock's probability of a delay of 0. A tie with a clock in `accidental` is an artefact of a
    grid. It is decided by lot, or for the transition at the position `favoured` among those due.
    `forgetful` is as for `Memory`.

    An approximation may let a clock run out where the true delays never do. If the edge is not among the `possible`
    ones, the clock stays due until it reaches a marking where it can fire, or is lost.
    """

    def __init__(
        self,
        markings: Markings,
        at_once: Mapping[int, float] | None = None,
        accidental: Collection[int] = (),
        forgetful: Collection[int] = (),
        possible: Mask | None = None,
        favoured: int | None = None,
    ) -> None:
        self._favoured = favoured
        self.has_accidental_ties = False
        self._possible = possible
        self._markings = markings
        self._at_once = at_once or {}
        self._accidental = accidental
        self._semantics = markings.semantics
        self._memory = Memory(markings.semantics, forgetful)
        self.general = markings.semantics.general

    def start(self) -> Cascade:
        """At time 0."""
        return self._followed(InstantState(0, ((),) * len(self.general)))

    def after(self, node: Node, move: Move) -> Cascade:
        """When an exponential transition fires."""
        return self._followed(self._fired(InstantState.of(node, ()), move))

    def when_due(self, node: Node, due: Collection[int]) -> Cascade:
        """When some slots, counted through all transitions, run out."""
        return self._followed(InstantState.of(node, due))

    def exponential(self, marking: int) -> list[Move]:
        """The exponential firings that may come in a tangible marking."""
        moves = self._markings.moves(marking)
        return [move for move in moves if move.transition not in self.general and self._allows(move)]

    def _number(self, share: Any) -> Any:
        return self._semantics.scope.typical(share)

    def _allows(self, move: Move) -> bool:
        return self._possible is None or bool(self._possible[move.edge])

    def _fired(self, state: InstantState, move: Move) -> InstantState:
        """The state after a firing. Of the transition's own clocks, it uses up the oldest that is due."""
        busy = self._markings.busy(move.target)
        if busy is None or move.is_ruled_out:
            return InstantState(move.target, ((),) * len(self.general))
        clocks = []
        for t, held, servers in zip(self.general, state.clocks, busy, strict=True):
            spent = [clock.is_due for clock in held].index(True) if t == move.transition else None
            left: list[_Clock] = []
            for slot, clock in enumerate(held):
                fate = self._memory.fate(t, move.transition, slot == spent, len(left) < servers)
                if fate is not Fate.LOST:
                    left.append(clock if fate is Fate.KEPT else clock.restarted())
            clocks.append(tuple(left))
        return InstantState(move.target, tuple(clocks))

    def _steps_from(self, state: InstantState) -> list[InstantStep]:
        """Immediate firings come first, then the starts of clocks, and then the firings that are due."""
        moves = self._markings.moves(state.marking)
        if moves and self._semantics.immediate[moves[0].transition]:
            total = sum(move.pace for move in moves)
            return [self._step(state, m, m.pace / total, self._semantics.weight_class(m.transition)) for m in moves]
        ready = set()
        for k, servers in enumerate(self._markings.busy(state.marking) or ()):
            if len(state.clocks[k]) < servers:
                return self._starts(state, k)
            if any(clock.is_due for clock in state.clocks[k][:servers]):
                ready.add(self.general[k])
        due = {move.transition: move for move in moves if move.transition in ready and self._allows(move)}
        if len(due) < 2:
            return [self._step(state, move, 1) for move in due.values()]
        if not due.keys().isdisjoint(self._accidental):
            self.has_accidental_ties = True
            drawn = list(due.values()) if self._favoured is None else [list(due.values())[self._favoured]]
            return [self._step(state, move, 1 / len(drawn)) for move in drawn]
        classes = self._semantics.contenders(due)
        return [
            self._step(state, due[t], self._number(share) / len(classes), rivals[0], len(classes) < len(due))
            for rivals in classes
            for t, share in self._semantics.shares(rivals, self._markings.tokens_of(state.marking)).items()
        ]

    def _step(
        self,
        state: InstantState,
        move: Move,
        probability: float,
        weight_class: Hashable = None,
        is_ranked: bool = False,
    ) -> InstantStep:
        return Step(state, self._fired(state, move), probability, move, weight_class, is_ranked)

    def _starts(self, state: InstantState, k: int) -> list[InstantStep]:
        """The k-th general transition gets a new clock, which is due at once if its sample is 0."""
        zero = self._at_once.get(self.general[k], 0)
        steps: list[InstantStep] = []
        for probability, is_due in [(1 - zero, False), (zero, True)]:
            if probability:
                clocks = (*state.clocks[:k], (*state.clocks[k], _Clock(FRESH, is_due)), *state.clocks[k + 1 :])
                steps.append(Step(state, InstantState(state.marking, clocks), probability, None))
        return steps

    def _instant(self, first: InstantState) -> Instant[InstantState, Move | None]:
        instant = Instant(first, self._steps_from, _MOST_STATES)
        if trapped := instant.trapped():
            fired = {step.firing.transition for k in trapped for step in instant.choices[k] if step.firing}
            raise time_stops_in(self._semantics, self._markings.tokens_of(instant.states[trapped[0]].marking), fired)
        return instant

    def _followed(self, first: InstantState) -> Cascade:
        instant = self._instant(first)
        outcomes = []
        earned: dict[int, float] = defaultdict(float)
        for state, steps, visits in zip(instant.states, instant.choices, instant.visits(), strict=True):
            moves = [step.firing for step in steps if step.firing]
            if not steps:
                outcomes.append(state.outcome(visits))
            elif moves and self._semantics.immediate[moves[0].transition]:
                earned[state.marking] += visits * steps[0].probability / moves[0].pace
            elif moves:
                for step, move in zip(steps, moves, strict=True):
                    earned[~move.edge] += visits * step.probability
        is_ranked = any(steps[0].is_ranked for steps in instant.choices if steps)
        return Cascade(outcomes, earned, is_ranked, self._ambiguity(instant))

    def _ambiguity(self, instant: Instant[InstantState, Move | None]) -> ModelError | None:
        """The last tie that is not well defined. In a net that stops, no firing counts, and all stops are alike."""
        markings = self._markings

        def counted(step: InstantStep) -> Iterator[Hashable]:
            if step.firing and not markings.stops:
                t = step.firing.transition
                yield "fired", t, self._semantics.impulses(t, markings.tokens_of(step.source.marking))
            if instant.is_end(step.target):
                yield "stopped" if markings.busy(step.target.marking) is None else step.target

        ties = instant.open_ties(counted)
        if not ties:
            return None
        number, _ = ties[-1]
        rivals = [step.firing.transition for step in instant.choices[number] if step.firing]
        return self._semantics.ill_defined(rivals, markings.tokens_of(instant.states[number].marking))


def are_synchronised(graph: MarkingGraph, clocks: Collection[int], servers: bool = False) -> tuple[int, int] | None:
    """Two of these clocks that start at one instant, if any do. With `servers`, they may be of one transition.

    Only such clocks, and those that their firings start, can be due together with a positive probability.
    """
    semantics = graph.semantics
    busy = dict(zip(semantics.general, semantics.busy_clocks(graph.tokens), strict=True))
    instant = graph.vanishing[graph.source]
    later = {}
    starts = {}
    for t in clocks:
        kept = np.where(semantics.resampled_by(t)[graph.via], 0, busy[t][graph.source] - (graph.via == t))
        starts[t] = busy[t][graph.target] > kept
        # The markings from which the clock may yet start at the same instant.
        later[t] = reachable(
            len(graph), graph.target[instant], graph.source[instant], graph.source[instant & starts[t]]
        )
        if servers and busy[t].max() > 1:
            again = (busy[t][graph.target] > kept + 1) | (starts[t] & later[t][graph.target])
            if busy[t][0] + later[t][0] > 1 or again.any():
                return t, t
    for a, b in itertools.permutations(clocks, 2):
        at_first = busy[a][0] and (busy[b][0] or later[b][0])
        if at_first or (starts[a] & (starts[b] | later[b][graph.target])).any():
            return a, b
    return None
