"""A net with exits: conditions under which it leaves its markings for a sink, from which it may start again."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from symspn.model.distributions import Distribution, Immediate
from symspn.model.expression import Expression, call, number
from symspn.model.net import ANY, Net, Transition
from symspn.model.policy import Policy
from symspn.statespace.enabling import tokens_in
from symspn.statespace.semantics import Semantics

# No user can give a name with a backtick.
GATE = "`gate"  # holds k + 1 tokens after exit k, and else none
AGAIN = "`again"


def exit_name(k: int) -> str:
    return f"`exit {k}"


def has_left_by(k: int) -> Expression:
    return Expression("==", (tokens_in(GATE), number(k + 1)))


def before_exit(reward: Expression) -> Expression:
    """The reward, which is 0 in the sink."""
    is_inside = Expression("==", (tokens_in(GATE), number(0)))
    return Expression("and", (is_inside, reward)) if reward.is_condition else call("if", is_inside, reward, number(0))


def with_exits(
    net: Net,
    semantics: Semantics,
    exits: Sequence[Expression],
    again: Distribution | None = None,
    home: Mapping[str, Expression] | None = None,
    urgent: Collection[int] = (),
) -> Net:
    """In a marking that would be tangible, the first exit that holds clears all clocks, and leads to the sink.

    After the delay `again`, if there is one, the net goes on from `home`, or else from its initial marking.
    The `urgent` exits are taken in vanishing markings too. The `semantics` is that of a net with the same priorities.
    """
    priorities = [int(semantics.priority(t)) for t in range(len(semantics.transitions))] or [0]
    names = tuple(map(exit_name, range(len(exits))))
    closed = {GATE: number(1)}
    gated = copy.copy(net)
    gated._places[GATE] = number(0)
    for name, transition in net.transitions.items():
        keeps_clock = transition.is_general and ANY not in transition.resample_on
        resample_on = transition.resample_on + (names if keeps_clock else ())
        gated._transitions[name] = replace(
            transition, inhibit={**transition.inhibit, **closed}, resample_on=resample_on
        )
    for k, (name, condition) in enumerate(zip(names, exits, strict=True)):
        update = {**(home or net.places), GATE: number(k + 1)}
        priority = max(priorities) + 1 + len(exits) - k if k in urgent else min(priorities) - 2 - k
        leaving = _setting(name, Immediate(), update)
        gated._transitions[name] = replace(leaving, inhibit=closed, guard=condition, priority=number(priority))
    if again is not None:
        gated._transitions[AGAIN] = replace(_setting(AGAIN, again, {GATE: number(0)}), input=closed)
    return gated


def _setting(name: str, delay: Distribution, update: Mapping[str, Expression]) -> Transition:
    return Transition(name, delay, {}, {}, {}, Policy("prd"), (), None, None, None, update, (), None, None, None)
