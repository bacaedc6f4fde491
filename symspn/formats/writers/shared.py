"""What the writers of other tools' formats share."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Collection, Mapping
from decimal import Decimal
from fractions import Fraction

import sympy as sp

from symspn.errors import ModelError, located
from symspn.model.checks import Names
from symspn.model.expression import Expression
from symspn.model.net import Net, Transition
from symspn.model.scope import Scope


def cannot_hold(format: str, what: str, remedy: str = "write TOML instead") -> ModelError:
    return ModelError(f"{format} cannot hold {what}; {remedy}")


def refuse_fluid(net: Net, format: str) -> None:
    for name in net.fluids:
        with located("fluid", name):
            raise cannot_hold(format, "a fluid place")


def refuse_keys(transition: Transition, format: str, keys: Collection[str]) -> None:
    """Of the keys, those that make a difference to this transition."""
    idle = {"policy", "resample_on"} if not transition.is_general else set()
    if not (transition.is_general or transition.is_immediate):
        idle |= {"priority", "weight", "weight_class"}
    for key in (key for key in keys if key not in idle):
        value = getattr(transition, key)
        if value and (key, str(value)) not in [("policy", "prd"), ("speed", "1"), ("servers", "1")]:
            with located("transitions", transition.name, key):
                raise cannot_hold(format, f"the policy {value}" if key == "policy" else f"`{key}` on this transition")


def check_counts(net: Net) -> None:
    """Another tool would round 1.5 tokens, or wrap -1, where an analysis of ours stops."""
    parameters = Names(net).declared
    scope = Scope(parameters)

    def check(node: Expression, what: str, least: int = 0, may_be_infinite: bool = False) -> None:
        if has_default(node, net.places, parameters):
            value = scope.value(node)
            if not (may_be_infinite and value is sp.oo):
                scope.whole(value, what, least)

    for name, tokens in net.places.items():
        with located("places", name):
            check(tokens, "the number of tokens")
    for name, transition in net.transitions.items():
        for key in ("input", "output", "inhibit"):
            with located("transitions", name, key):
                for place, count in getattr(transition, key).items():
                    check(count, f"the multiplicity of '{place}'", may_be_infinite=key == "inhibit")
        if transition.servers is not None:
            with located("transitions", name, "servers"):
                check(transition.servers, "servers", least=1, may_be_infinite=True)


def has_default(node: Expression, places: Collection[str], parameters: Mapping[str, Expression | None]) -> bool:
    """Whether it rests on no place and on no free parameter."""
    pending = list(node.names)
    seen = set(pending)
    for name in pending:
        if name in places or (name in parameters and parameters[name] is None):
            return False
        if definition := parameters.get(name):
            pending += definition.names - seen
            seen |= definition.names
    return True


def positions(net: Net) -> dict[tuple[str, str], tuple[int, int]]:
    """A column and a row for each ("place" or "transition", name), with the flow from left to right."""
    onward: dict[tuple[str, str], list[tuple[str, str]]] = {("place", name): [] for name in net.places}
    for name, transition in net.transitions.items():
        onward["transition", name] = [("place", place) for place in transition.output]
        for place in transition.input:
            onward["place", place].append(("transition", name))
    found: dict[tuple[str, str], tuple[int, int]] = {}
    heights: dict[int, int] = {}
    for start in sorted(onward, key=lambda node: node[0] != "place" or str(net.places[node[1]]) == "0"):
        queue = [(start, int(start[0] == "transition"))]
        for node, column in queue:
            if node not in found:
                heights[column] = heights.get(column, 0) + 1
                found[node] = column + 1, heights[column]
                queue += [(following, column + 1) for following in onward[node]]
    return found


def ascii_name(name: str) -> str:
    """Letters, digits and _, with a letter first."""
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    text = re.sub(r"\W", "_", unaccented, flags=re.ASCII)
    return text if text[:1].isalpha() else f"n{text}"


def unused(name: str, taken: Collection[str]) -> str:
    """The name, with a number after it if it is taken."""
    numbered = (f"{name}{k}" for k in range(2, len(taken) + 3))
    return name if name not in taken else next(text for text in numbered if text not in taken)


def double(value: Fraction | float) -> float:
    size = value if value >= 0 else -value
    if size and not sys.float_info.min <= size <= sys.float_info.max:
        raise cannot_hold("this format", "a number beyond the range of a double", "scale the model")
    return float(value)


def fraction_of(value: sp.Expr) -> Fraction:
    """Exact if it is rational, and else the nearest double."""
    return Fraction(value.p, value.q) if value.is_Rational else Fraction(double(float(value)))


def decimal(value: Fraction | float) -> str:
    """The nearest double, with a point and without an exponent, which not every tool reads."""
    text = format(Decimal(repr(double(value))), "f")
    return text if "." in text else f"{text}.0"
