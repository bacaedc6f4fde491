"""The enabling rule of `Semantics` as expressions in the marking, for nets that are rewritten."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from symspn.model.columns import MOST_TOKENS
from symspn.model.expression import Expression, call, joined, number, over
from symspn.model.net import Transition
from symspn.statespace.semantics import Semantics

_ZERO = number(0)
_UNLIMITED = number(MOST_TOKENS - 1)


def tokens_in(place: str) -> Expression:
    return Expression("tokens", value=place)


def enabling(semantics: Semantics, t: int) -> Expression:
    """Where the transition is enabled. The tests come in the order of `Semantics`, since each may guard the next."""
    transition = semantics.transitions[t]
    fixed = [_is_disabled(semantics, other) for other in transition.yields_to]
    varying = []
    for kind, operator in (("input", ">="), ("inhibit", "<")):
        for place, count in _arcs(semantics, t, kind).items():
            if isinstance(count, int):
                fixed.append(Expression(operator, (tokens_in(place), number(count))))
            else:
                is_absent = Expression("==", (count, _ZERO))
                varying.append(Expression("or", (is_absent, Expression(operator, (tokens_in(place), count)))))
    guard = [] if transition.guard is None else [transition.guard]
    is_active = [] if transition.is_general else [Expression(">", (semantics.pace_expression(t), _ZERO))]
    return joined("and", [*fixed, *guard, *varying, *is_active])


def busy_servers(semantics: Semantics, t: int) -> Expression:
    """How many servers are busy, where the transition is enabled."""
    servers = semantics.scope.value(semantics.transitions[t].servers or 1)
    limits = [number(int(servers))] if servers < MOST_TOKENS else []
    for place, count in _arcs(semantics, t, "input").items() if servers > 1 else ():
        if isinstance(count, int):
            limits.append(tokens_in(place) if count == 1 else call("floor", over(tokens_in(place), number(count))))
        else:
            degree = call("floor", over(tokens_in(place), count))
            limits.append(call("if", Expression(">", (count, _ZERO)), degree, _UNLIMITED))
    return limits[0] if len(limits) == 1 else call("min", _UNLIMITED, *limits)


def not_yielding(semantics: Semantics, transition: Transition, others: Collection[str]) -> Transition:
    """The same transition with a guard in the place of its `yields_to` these others."""
    tests = [_is_disabled(semantics, other) for other in transition.yields_to if other in others]
    if not tests:
        return transition
    guard = joined("and", tests if transition.guard is None else [*tests, transition.guard])
    return replace(transition, guard=guard, yields_to=tuple(x for x in transition.yields_to if x not in others))


def _is_disabled(semantics: Semantics, name: str) -> Expression:
    return Expression("not", (enabling(semantics, semantics.numbers[name]),))


def _arcs(semantics: Semantics, t: int, kind: str) -> dict[str, int | Expression]:
    places = list(semantics.places)
    return {places[place]: count for place, count in semantics.arcs(t, kind).items()}
