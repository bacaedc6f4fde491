"""Nets with the same process as a given one, but without some feature that a tool lacks."""

from __future__ import annotations

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy as sp

from symspn.errors import UnsolvableError, located, shorten
from symspn.formats.writers.shared import cannot_hold, refuse_fluid, unused
from symspn.model.checks import Names
from symspn.model.distributions import Exp
from symspn.model.expression import Expression, call, joined, named, number, over
from symspn.model.grammar import expression
from symspn.model.net import Net, Transition
from symspn.model.scope import Scope
from symspn.statespace.graph import MarkingGraph, explore
from symspn.statespace.semantics import Semantics

# Enough for the nets that these tools solve, and explored in seconds.
_MOST_MARKINGS = 200_000
_MOST_COPIES = 10_000
_ZERO = number(0)
_ONE = number(1)


def pace_of(transition: Transition) -> Expression:
    """The weight of an immediate transition, or the rate of one server of an exponential one."""
    if transition.is_immediate:
        return transition.weight or _ONE
    assert isinstance(transition.delay, Exp)
    return joined("*", [expression(transition.delay.rate), transition.speed or _ONE])


def with_pace(transition: Transition, pace: Expression) -> Transition:
    if transition.is_immediate:
        return replace(transition, weight=pace)
    return replace(transition, delay=Exp(pace), speed=None)


class Rewriter:
    """A copy of a net at its default values, with the ways to change it. `format` names the file in refusals.

    The copy has no measures, and no transition whose rate or weight is always 0, since tools differ over those.
    """

    def __init__(self, net: Net, format: str) -> None:
        refuse_fluid(net, format)
        self._format = format
        self._original = net
        self.net = copy.copy(net)
        self.net._parameters = Names(net).declared
        self.net._measures = {}
        self._scope = Scope(self.net.parameters)
        for name, transition in net.transitions.items():
            with located("transitions", name):
                if not transition.is_general and self.value(pace_of(transition)) == 0:
                    self._remove(name)

    def _remove(self, name: str) -> None:
        del self.net._transitions[name]
        for other in [other for other in self.net.transitions.values() if name in other.resample_on]:
            self.put(replace(other, resample_on=tuple(x for x in other.resample_on if x != name)))

    def put(self, transition: Transition) -> None:
        self.net._transitions[transition.name] = transition

    def value(self, node: Expression, empty: str = "") -> sp.Expr | None:
        """With no tokens in the place `empty`. It is None if it depends on any other."""
        if (node.names - {empty}) & self.net.places.keys():
            return None
        tokens = {named(empty): sp.S.Zero, Expression("tokens", value=empty): sp.S.Zero}
        return self._scope.value(node, tokens)

    def explored(self, net: Net, limit: int = _MOST_MARKINGS) -> MarkingGraph:
        return explore(Semantics(net, self._scope), limit=limit)

    @cached_property
    def _graph(self) -> MarkingGraph | None:
        try:
            return self.explored(self._original)
        except UnsolvableError:
            return None

    def graph(self, what: str) -> MarkingGraph:
        """That of the net as it was given."""
        if self._graph is None:
            raise cannot_hold(self._format, f"{what} in a net of more than {_MOST_MARKINGS:,} markings")
        return self._graph

    def change(self, transition: Transition, place: str) -> int | None:
        """What a firing adds to the place, if that is always the same."""
        taken, given = (self.value(arcs.get(place, _ZERO)) for arcs in (transition.input, transition.output))
        return None if taken is None or given is None else int(given - taken)

    def thresholds(self, place: str) -> dict[str, int]:
        """The multiplicity of each inhibitor arc from the place that can block, by its transition."""
        found = {}
        for name, transition in self.net.transitions.items():
            if place in transition.inhibit:
                with located("transitions", name, "inhibit"):
                    if (count := self.value(transition.inhibit[place])) is None:
                        raise cannot_hold(self._format, "an inhibitor arc that depends on the marking")
                    if count.is_finite and count != 0:
                        found[name] = self._scope.whole(count, "the multiplicity")
        return found

    def drop_inhibitors(self, place: str, names: Collection[str]) -> None:
        for transition in [self.net.transitions[name] for name in names]:
            self.put(replace(transition, inhibit={p: n for p, n in transition.inhibit.items() if p != place}))

    def complement(self, place: str, thresholds: dict[str, int]) -> None:
        """Replace these inhibitor arcs by tests of a new place, which holds the room that is left in this one."""
        with located("transitions", next(iter(thresholds)), "inhibit"):
            graph = self.graph(f"this inhibitor arc from '{place}'")
        semantics = graph.semantics
        tokens = graph.tokens[semantics.places[place]]
        bound = int(tokens.max())
        self.drop_inhibitors(place, thresholds)
        if not (thresholds := {name: count for name, count in thresholds.items() if count <= bound}):
            return
        changes = {name: self._fixed_change(transition, place) for name, transition in self.net.transitions.items()}
        for name, enabled in zip(semantics.numbers, semantics.enabled(graph.tokens), strict=True):
            if name in changes and enabled.any():  # the room must not disable what only an immediate one preempts
                bound = max(bound, int(tokens[enabled].max()) + changes[name])
        room = unused(f"{place}_room", {*self.net.places, *self.net.transitions, *self.net.parameters})
        self.net.place(room, bound - int(tokens[0]))
        for name, change in changes.items():
            taken = max(0, change, bound + 1 - thresholds.get(name, bound + 1))
            transition = self._with_one_server(name) if taken else self.net.transitions[name]
            inputs = {**transition.input, room: number(taken)}
            self.put(replace(transition, input=inputs, output={**transition.output, room: number(taken - change)}))

    def _fixed_change(self, transition: Transition, place: str) -> int:
        if (change := self.change(transition, place)) is None:
            with located("transitions", transition.name):
                what = f"arcs at '{place}' that depend on the marking, beside the inhibitor arcs from it"
                raise cannot_hold(self._format, what)
        return change

    def _with_one_server(self, name: str) -> Transition:
        """With the busy servers in its rate, so that a new input arc does not limit them."""
        transition = self.net.transitions[name]
        if self.value(transition.servers or _ONE) == 1:
            return transition
        arcs = [(place, count) for place, count in transition.input.items() if self.value(count) != 0]
        if len(arcs) != 1:
            with located("transitions", name, "servers"):
                raise cannot_hold(self._format, "servers with several input arcs, beside a weighted inhibitor arc")
        [(place, count)] = arcs
        busy = named(place) if count == _ONE else call("floor", over(named(place), count))
        return replace(with_pace(transition, joined("*", [pace_of(transition), busy])), servers=None)

    def check_copies(self, name: str, count: int) -> None:
        if len(self.net.transitions) + count > len(self._original.transitions) + _MOST_COPIES:
            with located("transitions", name):
                raise cannot_hold(self._format, f"it, unless in more than {_MOST_COPIES:,} copies")

    def replace_by(self, name: str, copies: list[Transition]) -> list[str]:
        """Return the names of the copies. The first keeps that of the transition."""
        self._remove(name)
        taken = {*self.net.transitions, *self.net.places}
        names = []
        for k, transition in enumerate(copies):
            names.append(unused(f"{name}_{k}", taken) if k else name)
            taken.add(names[-1])
            self.put(replace(transition, name=names[-1]))
        return names

    def unfold(self, name: str, read: Collection[str]) -> list[str]:
        """Replace a transition by one with constant arcs and pace for each way in which it finds the places `read`."""
        transition = self.net.transitions[name]
        with located("transitions", name):
            graph = self.graph(f"a dependence on the tokens in {shorten(', '.join(sorted(read)))}")
        rows = {place: graph.semantics.places[place] for place in self.net.places if place in read}
        edges = np.flatnonzero(graph.via == graph.semantics.numbers[name])
        found = graph.tokens[list(rows.values())][:, graph.source[edges]]
        edges = edges[np.unique(found, axis=1, return_index=True)[1]] if read and len(edges) else edges[:1]
        self.check_copies(name, len(edges))
        copies = []
        for edge in edges:
            before = {place: int(graph.tokens[row, graph.source[edge]]) for place, row in rows.items()}
            after = {place: int(graph.tokens[row, graph.target[edge]]) for place, row in rows.items()}
            constant = replace(
                with_pace(transition, expression(graph.pace[int(edge)])),
                input={**transition.input, **{place: number(count) for place, count in before.items()}},
                output={**transition.output, **{place: number(count) for place, count in after.items()}},
                inhibit={**transition.inhibit, **{place: number(count + 1) for place, count in before.items()}},
                guard=None,
                update={},
                servers=None,
            )
            copies.append(constant)
        return self.replace_by(name, copies)
