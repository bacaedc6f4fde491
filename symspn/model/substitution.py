"""Values that change the net itself: a distribution for a `General` law, and expressions that bring new names."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from symspn.errors import ModelError, SymspnError, located, quoted, shorten, unknown
from symspn.model.checks import Names
from symspn.model.delays import distribution
from symspn.model.distributions import Distribution, General, Immediate, unspecified_in
from symspn.model.expression import CONSTANTS, Expression
from symspn.model.grammar import expression
from symspn.model.moments import named_moment
from symspn.model.net import Net
from symspn.model.scope import Scope, ShapeParametersError
from symspn.model.values import Values, name_of, parsed_values


def laws_among(net: Net, values: Values) -> dict[str, Distribution]:
    """The values that are distributions for the net's `General` laws, or for those that they bring in turn."""
    waiting = {name_of(key): value for key, value in values.items()} if isinstance(values, Mapping) else {}
    known = unspecified_in(transition.delay for transition in net.transitions.values()) if waiting else set()
    laws: dict[str, Distribution] = {}
    while named := sorted(known & waiting.keys()):
        for name in named:
            with located("values", name):
                laws[name] = _timed(name, waiting.pop(name))
        known |= unspecified_in(laws.values())
    for name in (name for name, value in waiting.items() if isinstance(value, Distribution)):
        if name in net.parameters or not known:
            raise ModelError(f"'{name}' takes a distribution only if a delay of the net is General({name})")
        raise unknown("General law", name, known)
    return laws


def with_laws(net: Net, values: Values) -> tuple[Net, Values]:
    """The net with each `General` law that has a value replaced by it, and the other values.

    A new name in a distribution is a parameter without a default.
    """
    if not (laws := laws_among(net, values)):
        return net, values
    twin = copy.copy(net)
    twin._laws |= {name: _replaced(General(name), laws) for name in laws}
    twin._transitions = {name: replace(t, delay=_replaced(t.delay, laws)) for name, t in net.transitions.items()}
    names = {name for law in laws.values() for node in law.parameters() for name in node.names}
    twin._parameters |= dict.fromkeys(_new(twin, names, net.parameters))
    return twin, {key: value for key, value in (values or {}).items() if name_of(key) not in laws}


def with_new_symbols(net: Net, measures: Mapping[str, Expression], values: Mapping[str, Expression]) -> Net:
    """The net with a parameter for each new name in the values, such as the rho of lam = rho*mu.

    Its default is the one that leaves the defined parameter at its own, where that is plain. So the same case of an
    ordering is picked as without it.
    """
    if not any(value.names for value in values.values()):
        return net
    known = Names(net, measures).parameters
    twin = copy.copy(net)
    brought = {}
    for name, value in values.items():
        brought[name] = _new(twin, value.names, [*known, *twin.parameters])
        twin._parameters |= dict.fromkeys(brought[name])
    known = Names(twin, measures, values).parameters | known  # with the moments that only the values use
    for name, new in brought.items():
        if len(new) == 1 and new[0] not in values and net.parameters.get(name) is not None:
            with located("values", name):
                twin._parameters[new[0]] = _keeping_default(known | twin._parameters, name, values[name], new[0])
    return twin


def with_given_symbols(net: Net, values: Values, varied: Iterable[Any] = ()) -> Net:
    """The same for the new names that have a value in turn, or are `varied`. Any other is more likely misspelt."""
    given = parsed_values(values)
    used = {other for name, value in given.items() for other in value.names - {name}}
    if not (new := _new(net, used & {*given, *map(name_of, varied)}, net.parameters)):
        return net
    twin = copy.copy(net)
    twin._parameters |= dict.fromkeys(new)
    return twin


def _keeping_default(
    definitions: Mapping[str, Expression | None], name: str, value: Expression, new: str
) -> Expression | None:
    """The positive, rational root of value = name, if that equation is linear in the new name."""
    try:
        scope = Scope(definitions, [new])
        gap = scope.value(value) - scope.parameter(name)
    except (SymspnError, ShapeParametersError):  # the analysis will meet it again, and say why
        return None
    line = gap.as_numer_denom()[0].as_poly(scope.symbols[new]) if gap.free_symbols else None
    root = -line.TC() / line.LC() if line is not None and line.degree() == 1 else sp.S.Zero
    return expression(root) if root.is_Rational and root > 0 else None


def _new(net: Net, names: Iterable[str], known: Iterable[str]) -> list[str]:
    laws = {*net._laws, *unspecified_in(transition.delay for transition in net.transitions.values())}
    unused = set(names) - {*known, *net.places, *net.fluids, *CONSTANTS, *laws}
    return sorted(name for name in unused if " " not in name and named_moment(name)[0] not in laws)


def _timed(name: str, given: Any) -> Distribution:
    if not isinstance(given, Distribution | str) or (isinstance(given, str) and "(" not in given):
        raise ModelError(f"'{name}' is a law, so it takes a distribution such as Weibull(2, 1), not {shorten(given)}")
    law = distribution(given)
    if isinstance(law, Immediate):
        raise ModelError("a law must be a timed distribution, such as Exp(2) or Det(0), not Immediate")
    return law


def _replaced(part: Any, laws: Mapping[str, Distribution], pending: tuple[str, ...] = ()) -> Any:
    """A distribution, or one of its arguments, with these laws put in."""
    if isinstance(part, tuple):
        return tuple(_replaced(item, laws, pending) for item in part)
    if not isinstance(part, Distribution) or laws.keys().isdisjoint(unspecified_in([part])):
        return part
    if not isinstance(part, General):
        return type(part)(*_replaced(part.arguments(), laws, pending))
    if part.name in pending:
        raise ModelError(f"the law {quoted(pending)} is defined by itself; give the inner General another name")
    return _replaced(laws[part.name], laws, (*pending, part.name))
