"""A net with its phase-type delays written out as places and exponential transitions.

The place `serve@2` counts the clocks of `serve` that are in phase 2. A step between two phases is a transition that is
enabled where `serve` is, at the rate of the step times that count and the speed. A phase that can end has a copy of
`serve`, with its arcs. A firing that would lose the clocks empties their places by an `update`.

If every clock starts in one phase, that needs no place: it has the busy servers that are in no other. Otherwise
immediate transitions of the lowest priority draw the first phase, so that a clock starts only where time will pass.

The expansion of the marking graph is that of the method `phase`. To write it as a net, with counts, is our own.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from symspn.model.distributions import Exp, Immediate
from symspn.model.expression import Expression, call, joined, minus, named, number
from symspn.model.net import Net, Transition
from symspn.model.phases import PhaseChain
from symspn.model.policy import Policy
from symspn.model.primitives import Throughput
from symspn.statespace.enabling import busy_servers, enabling, not_yielding, tokens_in
from symspn.statespace.graph import MarkingGraph

_ZERO = number(0)
_ONE = number(1)
_NO_ARCS = Transition("", Immediate(), {}, {}, {}, Policy.PRD, (), None, None, None, {}, (), None, None, None)


class PhasedNet:
    """The `net` in which the general transitions of `chains` are expanded. Its first places are the original ones.

    The `graphs` are those of the original net that are needed. They tell which firings disable a clock.
    """

    def __init__(self, graphs: Sequence[MarkingGraph], chains: Mapping[int, PhaseChain]) -> None:
        self._semantics = semantics = graphs[0].semantics
        taken = [*semantics.places, *semantics.numbers, *semantics.scope.definitions]
        self.mark = "@" * (1 + max(name.count("@") for name in taken))
        self._clocks = {semantics.transitions[t].name: _Clock(graphs, t, chains[t], self.mark) for t in chains}
        self.net: Net = copy.copy(semantics.net)
        self.net._measures = {}
        self.net._places |= {place: _ZERO for clock in self._clocks.values() for place in clock.places.values()}
        self.net._transitions = {transition.name: transition for transition in self._transitions()}

    def measure(self, node: Expression) -> Expression:
        """The firings of an expanded transition are those of its copies."""

        def change(part: Expression) -> Expression:
            if not Throughput.matches(part):
                return part
            copies = self._copies(part.operands[0].value)
            return joined("+", (Throughput.of(named(name), *part.operands[1:]) for name in copies))

        return node.rewritten(change)

    def is_exact_on(self, graph: MarkingGraph) -> bool:
        """For a graph of the expanded net: whether no server is ever taken away while others go on.

        The youngest clock would go, and counts do not tell its phase. If it has run at all, then so have the older
        ones, and all may have left the first phase; so it shows as more counted clocks than busy servers.
        """
        semantics = self._semantics
        busy = dict(zip(semantics.general, semantics.busy_clocks(graph.tokens[: len(semantics.places)]), strict=True))
        for clock in self._clocks.values():
            counted = graph.tokens[[graph.semantics.places[place] for place in clock.places.values()]].sum(axis=0)
            too_many = (counted > busy[clock.t]) & ~graph.stopped
            if clock.transition.policy.keeps_age:
                too_many &= (busy[clock.t] > 0) & ~graph.vanishing
            if too_many.any():
                return False
        return True

    def _copies(self, name: str) -> list[str]:
        return list(self._clocks[name].endings.values()) if name in self._clocks else [name]

    def _transitions(self) -> Iterator[Transition]:
        semantics = self._semantics
        priority = math.floor(min(map(semantics.priority, range(len(semantics.transitions)))))
        for t, original in enumerate(semantics.transitions):
            cleared = {place: x for clock in self._clocks.values() for place, x in clock.after_firing(t).items()}
            # "any" is written out, since a step between phases is no firing.
            resamplers = semantics.names(np.flatnonzero(semantics.resampled_by(t))) if original.is_general else []
            transition = replace(
                not_yielding(semantics, original, self._clocks),
                update={**original.update, **cleared},
                resample_on=tuple(each for name in resamplers for each in self._copies(name)),
            )
            if original.name in self._clocks:
                # A priority for each, so that the draws of two transitions do not interleave.
                priority -= 1
                yield from self._clocks[original.name].transitions(transition, priority)
            else:
                yield transition


class _Clock:
    """The clocks of one transition. `places` has the phases that are counted, and `endings` the names of its copies."""

    def __init__(self, graphs: Sequence[MarkingGraph], t: int, chain: PhaseChain, mark: str) -> None:
        self._semantics = semantics = graphs[0].semantics
        self.t = t
        self.transition = semantics.transitions[t]
        self._chain = chain
        self._prefix = self.transition.name + mark
        implied = set(chain.initial) if len(chain.initial) == 1 else set()
        self.places = {i: f"{self._prefix}{i + 1}" for i in range(chain.count) if i not in implied}
        self.endings = {i: f"{self._prefix}{i + 1}>end" for i in chain.ending}
        if len(self.endings) == 1:
            self.endings = dict.fromkeys(chain.ending, self.transition.name)
        self._enabled = enabling(semantics, t)
        self._uncounted = minus(busy_servers(semantics, t), joined("+", map(tokens_in, self.places.values())))
        self._disabling = {
            u
            for graph in graphs
            for u in np.unique(graph.via[graph.enabled[t][graph.source] & ~graph.enabled[t][graph.target]]).tolist()
        }

    def after_firing(self, u: int) -> dict[str, Expression]:
        """The updates by which a firing of u loses these clocks, as `Memory` has it."""
        if self._semantics.resampled_by(self.t)[u]:
            return dict.fromkeys(self.places.values(), _ZERO)
        is_spent = u == self.t and self.transition.servers is None
        if self.transition.policy.keeps_age or u not in self._disabling or is_spent:
            return {}
        # Updates are applied at once, so this one must foresee the others.
        update = self._semantics.transitions[u].update
        stays = self._enabled.rewritten(lambda x: update.get(x.value, x) if x.operator in ("name", "tokens") else x)
        return {place: call("if", stays, tokens_in(place), _ZERO) for place in self.places.values()}

    def transitions(self, firing: Transition, priority: int) -> Iterator[Transition]:
        """The draws, the steps, and the copies of the `firing`. The draws have this priority."""
        inner = replace(_NO_ARCS, guard=self._enabled)
        for i, weight in self._chain.initial.items():
            if i in self.places:
                draw = replace(inner, name=f"{self._prefix}start>{i + 1}", output=self._arc(i))
                yield replace(draw, guard=self._with_uncounted(draw), weight=weight, priority=number(priority))
        for (i, j), rate in self._chain.moves.items():
            yield self._leaving(i, rate, replace(inner, name=f"{self._prefix}{i + 1}>{j + 1}", output=self._arc(j)))
        for i, rate in self._chain.ending.items():
            ending = replace(firing, name=self.endings[i], policy=Policy.PRD, resample_on=(), servers=None)
            yield self._leaving(i, rate, ending)

    def _leaving(self, phase: int, rate: Expression, transition: Transition) -> Transition:
        """The transition as one that takes a clock out of the phase, at this rate for each."""
        is_counted = phase in self.places
        count = tokens_in(self.places[phase]) if is_counted else self._uncounted
        return replace(
            transition,
            delay=Exp(joined("*", [rate, count])),
            speed=self.transition.speed,
            input={**transition.input, **self._arc(phase)},
            guard=transition.guard if is_counted else self._with_uncounted(transition),
        )

    def _with_uncounted(self, transition: Transition) -> Expression:
        """Its guard, and that some busy server has no clock in a counted phase."""
        return joined("and", filter(None, [transition.guard, Expression(">", (self._uncounted, _ZERO))]))

    def _arc(self, phase: int) -> dict[str, Expression]:
        return {self.places[phase]: _ONE} if phase in self.places else {}
