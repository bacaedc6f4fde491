"""Checks that every name in a net means something where it stands, and finds the net's parameters."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from symspn.errors import ModelError, located, quoted, shorten, unknown
from symspn.model.composite import DENSITY_VARIABLE, Pdf
from symspn.model.distributions import Exp, LogNormal, unspecified_in
from symspn.model.expression import CONSTANTS, FUNCTIONS, Expression
from symspn.model.measures import selected
from symspn.model.moments import Moment, named_moment
from symspn.model.net import ANY, FLUID_KEYS, INFINITE, Net, Transition
from symspn.model.primitives import PRIMITIVES, Argument, is_primitive, kind_of
from symspn.model.scope import Scope

_NO_MARKING = {
    "delay": "only the rate of Exp may depend on the marking; to slow a clock down, use `speed`",
    "measures": "a measure must wrap it, as in E({0}) or P({0} > 0)",
}


_COUNTS = ("input", "output", "inhibit", "update", "servers")


class Names:
    """Walks a net and the measures of an analysis.

    In a net built in Python, a SymPy symbol is a parameter without being declared. So is a new name in text,
    except in guards, updates and primitives, where it is more likely a misspelt place.
    """

    def __init__(
        self, net: Net, measures: Mapping[str, Expression] | None = None, values: Mapping[str, Expression] | None = None
    ) -> None:
        self._net = net
        self.parameters: dict[str, Expression | None] = dict(net.parameters)
        self.own_symbols: dict[str, sp.Symbol] = {}
        # The parameters that may well be negative, and those that the net's behaviour depends on.
        self.signed: set[str] = set()
        self.structural: set[str] = set()
        self.unspecified = unspecified_in(transition.delay for transition in net.transitions.values())
        # The moments of `General` laws that are used. They count as parameters.
        self.moments: set[str] = set()
        self._unresolved: list[tuple[tuple[str, ...], str]] = []
        if not (net.places or net.fluids):
            raise ModelError("the net has no place; declare some under [places]")
        for name, default in net.parameters.items():
            if default is not None:
                self._check(default, ("parameters", name), marking=False)
                if not default.names:
                    Scope({name: default}).parameter(name)
        for name, tokens in net.places.items():
            self._check(tokens, ("places", name), marking=False)
        for name, fluid in net.fluids.items():
            for key in FLUID_KEYS:
                if (node := getattr(fluid, key)) is not None:
                    self._check(node, ("fluid", name, key), marking=key == "flow")
        for transition in net.transitions.values():
            self._transition(transition)
        for name, node in [*selected(net, None).items(), *(measures or {}).items()]:
            self._check(node, ("measures", name), marking=False)
        for name, value in (values or {}).items():
            self._check(value, ("values", name), marking=False, implied=False)
        for name, value in (values or {}).items():
            if self._note_moment(name) and named_moment(name)[0] in net._laws:
                raise ModelError(f"'{name}' follows from the law that is given; leave one of them out")
            if name not in self.parameters and (net._file or all(name != used for _, used in self._unresolved)):
                raise unknown("parameter", name, self.parameters)
            self.parameters[name] = value
        for where, name in self._unresolved:
            if name not in self.parameters:
                with located(*where):
                    raise self._unknown(name, where)
        for name in self.unspecified:
            if clash := {name, f"{name}_star", f"{name}_mean", f"{name}_renewal"} & self.declared.keys():
                raise ModelError(f"General({name}) needs the name {quoted(sorted(clash))}; rename the parameter")
        self.signed |= self.parameters.keys() - self.structural - self.moments
        yielding_order(net)

    @property
    def declared(self) -> dict[str, Expression | None]:
        """The parameters that a file has to declare."""
        return {name: default for name, default in self.parameters.items() if name not in self.moments}

    def check_constant(self, node: Expression) -> Expression:
        """An expression from outside the net, such as a time, which may use the parameters."""
        for part in node.walk():
            check_form(part)
        for name in sorted(node.names - {*self.parameters, *CONSTANTS}):
            raise ModelError(f"it is not a number: {unknown('parameter', name, self.parameters)}")
        return node

    def _transition(self, transition: Transition) -> None:
        net = self._net
        at = ("transitions", transition.name)
        for key in ("input", "output", "inhibit", "update"):
            for place, node in getattr(transition, key).items():
                if place not in net.places:
                    with located(*at, key):
                        raise _not_tokens(place) if place in net.fluids else unknown("place", place, net.places)
                self._check(node, (*at, key), marking=True, implied=key != "update")
        for key in ("resample_on", "yields_to"):
            for other in getattr(transition, key):
                if other not in net.transitions and (key, other) != ("resample_on", ANY):
                    with located(*at, key):
                        raise unknown("transition", other, net.transitions)
        for key in ("speed", "weight", "guard", "servers", "priority"):
            if (node := getattr(transition, key)) is not None:
                self._check(node, (*at, key), marking=key not in ("servers", "priority"), implied=key != "guard")
        if transition.servers == INFINITE and INFINITE.value in net.parameters:
            with located(*at, "servers"):
                raise ModelError("it is unclear whether this is infinity or the parameter 'inf'; rename the parameter")
        with located(*at, "guard"):
            self._condition(transition.guard)
        for part in transition.delay.parts():
            densities = [piece[2] for piece in part.pieces] if isinstance(part, Pdf) else []
            for node in part.expressions():
                is_rate = part is transition.delay and isinstance(part, Exp)
                self._check(node, (*at, "delay"), marking=is_rate, in_density=any(node is d for d in densities))
            if isinstance(part, LogNormal) and isinstance(part.mu, Expression) and part.mu.operator == "name":
                self.signed |= part.mu.names
        if transition.is_immediate:
            for key in ("speed", "servers"):
                if getattr(transition, key) is not None and str(getattr(transition, key)) != "1":
                    with located(*at, key):
                        raise ModelError(f"an immediate transition has no clock; remove `{key}`")

    def _check(
        self, node: Expression, where: tuple[str, ...], *, marking: bool, implied: bool = True, in_density: bool = False
    ) -> None:
        with located(*where):
            if in_density and node == DENSITY_VARIABLE:
                return
            if node.operator in ("name", "tokens"):
                self._name(node, where, marking, implied)
            elif is_primitive(node) and where[0] == "measures" and not marking:
                self._primitive(node, where)
            else:
                check_form(node)
                for operand in node.operands:
                    self._check(operand, where, marking=marking, implied=implied, in_density=in_density)

    def _name(self, node: Expression, where: tuple[str, ...], marking: bool, implied: bool) -> None:
        name = node.value
        net = self._net
        if name in net.fluids and (node.operator == "tokens" or (where[0] == "transitions" and where[-1] in _COUNTS)):
            raise _not_tokens(name)
        if name in net.places or name in net.fluids:
            if not marking:
                remedy = _NO_MARKING.get(where[0] if where[0] == "measures" else where[-1], "use parameters only")
                raise ModelError(f"'{name}' is a place, and cannot stand here: {remedy.format(name)}")
            return
        if node.operator == "tokens":
            raise unknown("place", name, net.places)
        if self._note_moment(name):
            return
        if node.symbol is not None:
            if self.own_symbols.setdefault(name, node.symbol) != node.symbol:
                raise ModelError(f"two different SymPy symbols are named '{name}'; use one of them throughout")
            self.parameters.setdefault(name, None)
        elif name in CONSTANTS:
            return
        elif implied and not (
            net._file or " " in name or difflib.get_close_matches(name, [*net.places, *net.fluids], 1, 0.8)
        ):
            self.parameters.setdefault(name, None)
        else:
            self._unresolved.append((where, name))
        if where[0] != "measures":
            self.structural.add(name)

    def _note_moment(self, name: str) -> bool:
        """Whether the name is a moment of a `General` law. A declared parameter keeps its own meaning."""
        law, order = named_moment(name)
        given = self._net._laws.get(law)
        if name in self._net.parameters or not (given or law in self.unspecified):
            return False
        self.moments.add(name)
        self.parameters.setdefault(name, Moment(given, order).definition() if given else None)
        return True

    def _primitive(self, node: Expression, where: tuple[str, ...]) -> None:
        kind = kind_of(node)
        counts = range(len(kind.arguments) - kind.optional, len(kind.arguments) + 1)
        if len(node.operands) not in counts:
            raise ModelError(f"{kind.name} takes {' or '.join(map(str, counts))} argument(s), in {shorten(node)}")
        for argument, operand in zip(kind.arguments, node.operands, strict=False):
            if argument is not Argument.TRANSITION:
                is_of_marking = argument in (Argument.CONDITION, Argument.REWARD)
                self._check(operand, where, marking=is_of_marking, implied=argument is Argument.CONSTANT)
            elif operand.operator != "name" or operand.value not in self._net.transitions:
                raise unknown("transition", operand, self._net.transitions)
            if argument is Argument.CONDITION:
                self._condition(operand)

    def _condition(self, node: Expression | None) -> None:
        if node is not None and not node.is_condition:
            if node.operator == "name" and node.value not in {*self._net.places, *self._net.fluids, *self.parameters}:
                raise unknown("name", node.value, self._net.places)
            raise ModelError(f"'{shorten(node)}' is a number, not a condition; write {shorten(node)} > 0, say")

    def _unknown(self, name: str, where: tuple[str, ...]) -> ModelError:
        measures = self._net.measures if where[0] == "measures" else ()
        known = [*self._net.places, *self._net.fluids, *self.parameters, *measures]
        if " " in name and name.split()[0] in known:
            return ModelError(f"unknown name '{shorten(name)}'; write * for a product")
        return unknown("name", name, known)


def _not_tokens(name: str) -> ModelError:
    return ModelError(
        f"'{name}' is a fluid place, and holds a level where tokens are needed; change it by its `flow`, "
        "and test it in a `guard`"
    )


def check_form(node: Expression) -> None:
    if node.operator in ("tuple", "list"):
        raise ModelError(f"'{shorten(node)}' is a list, where one value is expected; write decimals with a point")
    if node.operator == "call":
        if node.value in PRIMITIVES:
            raise ModelError(f"{shorten(node)} is a measure, and cannot stand here; use places and parameters")
        if node.value not in FUNCTIONS:
            raise unknown("function", node.value, [*FUNCTIONS, *PRIMITIVES])
        fewest, most = FUNCTIONS[node.value]
        if not fewest <= len(node.operands) <= (most or len(node.operands)):
            raise ModelError(f"{node.value} takes {fewest}{'' if most else ' or more'} argument(s), in {shorten(node)}")


def yielding_order(net: Net) -> list[str]:
    """The transitions, each after those that it yields to."""
    try:
        return list(TopologicalSorter({t.name: t.yields_to for t in net.transitions.values()}).static_order())
    except CycleError as error:
        cycle = error.args[1]
        with located("transitions", cycle[0], "yields_to"):
            raise ModelError(f"transitions yield in a circle ({' -> '.join(reversed(cycle))}); break it") from None
