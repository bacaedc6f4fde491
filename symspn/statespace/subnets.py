"""The independent subnets of a net: sets of transitions that neither change nor read what any other changes.

Their marking processes are independent, whatever their laws. Priorities and weights between subnets order firings of
one instant, which no subnet can tell. A place that nothing changes couples nothing, and belongs to all of them.
"""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import TypeAlias

import numpy as np

from symspn.calculus.graphs import components
from symspn.model.expression import Expression, number
from symspn.model.net import ANY, Net, Transition
from symspn.statespace.far import expressions_of

# The numbers of some subnets, which are taken side by side.
Group: TypeAlias = frozenset[int]
NO_PLACE = "`"  # a name that no user can give, for a subnet that is only a clock


class Subnets:
    """The subnets are numbered from 0. `of_place` has the fluid places too, and not the `constant` ones."""

    def __init__(self, net: Net) -> None:
        self._net = net
        transitions = list(net.transitions.values())
        changed = {place for transition in transitions for place in _changed(transition)}
        self.constant = {place: tokens for place, tokens in net.places.items() if place not in changed}
        places = [*(place for place in net.places if place in changed), *net.fluids]
        node = {place: k for k, place in enumerate(places, len(transitions))}
        position = {name: k for k, name in enumerate(net.transitions)}
        links = [(node[name], node[x]) for name, fluid in net.fluids.items() for x in fluid.flow.names & node.keys()]
        for k, transition in enumerate(transitions):
            others = position if ANY in transition.resample_on else (*transition.resample_on, *transition.yields_to)
            links += [(k, node[place]) for place in _named(transition) & node.keys()]
            links += [(k, position[other]) for other in others]
        one, other = np.array(links, dtype=int).reshape(-1, 2).T
        labels = components(len(transitions) + len(places), np.append(one, other), np.append(other, one)).tolist()
        numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
        self.count = len(numbers)
        self.of_transition = {name: numbers[labels[k]] for name, k in position.items()}
        self.of_place = {place: numbers[labels[k]] for place, k in node.items()}

    def named_in(self, node: Expression) -> Group:
        """The subnets whose markings an expression reads."""
        return frozenset(self.of_place[name] for name in node.names if name in self.of_place)

    def places_of(self, chosen: Collection[int]) -> list[str]:
        return [place for place, subnet in self.of_place.items() if subnet in chosen]

    def net_of(self, chosen: Collection[int]) -> Net:
        """These subnets side by side, without measures."""
        net = self._net
        part = copy.copy(net)
        kept = {*self.constant, *self.places_of(chosen)}
        part._places = {place: tokens for place, tokens in net.places.items() if place in kept}
        part._fluids = {place: fluid for place, fluid in net.fluids.items() if place in kept}
        part._transitions = {name: t for name, t in net.transitions.items() if self.of_transition[name] in chosen}
        part._measures = {}
        if not kept:
            part._places[NO_PLACE] = number(0)
        return part


def _changed(transition: Transition) -> set[str]:
    moved = transition.input.keys() | transition.output.keys()
    return {*transition.update, *(x for x in moved if transition.input.get(x) != transition.output.get(x))}


def _named(transition: Transition) -> set[str]:
    """The places that it touches or reads, among other names."""
    arcs = (transition.input, transition.output, transition.inhibit, transition.update)
    return {place for kind in arcs for place in kind}.union(*(node.names for node in expressions_of(transition)))
