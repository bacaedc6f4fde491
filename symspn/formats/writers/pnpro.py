"""Spells a net as a PNPRO project, term for term. The writers for GreatSPN and Storm build on this.

Files of format version 1 are this spelling as it stands, and `note` knows them by it: tests/released pins it.
"""

from __future__ import annotations

import re
from fractions import Fraction
from functools import reduce
from xml.etree.ElementTree import Element, SubElement

from symspn.errors import ModelError, located, quoted, shorten
from symspn.formats.writers.shared import ascii_name, cannot_hold, positions, refuse_fluid, refuse_keys
from symspn.model.checks import Names
from symspn.model.composite import DENSITY_VARIABLE, Mixture, Pdf
from symspn.model.distributions import Det, Distribution, Erlang, Exp, Pareto, Triangular, Uniform
from symspn.model.expression import (
    COMPARISONS,
    INFINITIES,
    TRUTHS,
    Expression,
    call,
    joined,
    minus,
    named,
    number,
    over,
)
from symspn.model.grammar import expression
from symspn.model.measures import selected
from symspn.model.net import Net, Transition
from symspn.model.primitives import is_primitive
from symspn.model.scope import Scope

_FORMAT = "PNPRO"
_SPACING = 7
_RESERVED = re.compile(
    r"(?i:and|or|not|true|false|inf|infinite|infinity|when|ever|pi)|in|is|clock|x|I|R|Act|All|CN|Card|Subclass|If|M(in|ax|od)"
    r"|Pow|Fract|Abs|Exp|Log|Sqrt|Ceil|Floor|Round|Uniform|Triangular|Erlang|Pareto|[EAXFGU]|[EA][XFG]"
)
_CALLS = {name: name.title() for name in ("if", "mod", "abs", "floor", "ceil", "sqrt", "exp", "log")}


class ProjectWriter:
    """A writer of one net as a project.

    Parameters with a number become constants, free ones templates, and the others are written out.
    `remarks` has the warnings for the user, once the project is written.
    """

    def __init__(self, net: Net) -> None:
        refuse_fluid(net, _FORMAT)
        self._net = net
        self._parameters = Names(net).declared
        self._derived = {name: x for name, x in self._parameters.items() if x is not None and x.operator != "number"}
        self._whole: set[str] = set()
        self._names: dict[tuple[bool, str], str] = {}
        self._taken: set[str] = set()
        self.remarks: list[str] = []

    def project(self) -> Element:
        net = self._net
        title = " ".join(self._net.name.split()) or "net"
        root = Element("project", name=title, version="121")
        page = SubElement(root, "gspn", name=title)
        nodes = SubElement(page, "nodes")
        edges = SubElement(page, "edges")
        at = positions(net)
        spots = {node: {"x": f"{_SPACING * x}.0", "y": f"{_SPACING * y}.0"} for node, (x, y) in at.items()}
        for name, tokens in net.places.items():
            with located("places", name):
                SubElement(nodes, "place", spots["place", name], name=self._name(name), marking=self._marking(tokens))
        for transition in net.transitions.values():
            with located("transitions", transition.name):
                self._arcs(edges, transition)
        levels = self._priorities()
        for name, transition in net.transitions.items():
            with located("transitions", name):
                keys = spots["transition", name] | self._timing(transition, levels)
                keys |= {} if transition.guard is None else {"guard": self._text(transition.guard, is_test=True)}
                SubElement(nodes, "transition", keys, name=self._name(name, is_transition=True))
        self._measures(SubElement(root, "measures", {"gspn-name": title, "name": "Measures"}))
        for k, (name, value) in enumerate(x for x in self._parameters.items() if x[0] not in self._derived):
            kind = "INTEGER" if name in self._whole else "REAL"
            keys = {"x": f"{_SPACING * (k + 1)}.0", "y": "2.0"}
            if value is None:
                keys["type"] = kind
            else:
                keys |= {"consttype": kind, "value": self._literal(value.value, is_real=kind == "REAL")}
            SubElement(nodes, "template" if value is None else "constant", keys, name=self._name(name))
        return root

    def _name(self, name: str, is_transition: bool = False) -> str:
        """GreatSPN has one space of names, all ASCII."""
        if (is_transition, name) not in self._names:
            text = ascii_name(name)
            while text in self._taken or _RESERVED.fullmatch(text):
                text += "_"
            self._names[is_transition, name] = text
            self._taken.add(text)
        return self._names[is_transition, name]

    def _marking(self, tokens: Expression) -> str:
        return self._count(tokens)

    def _arcs(self, edges: Element, transition: Transition) -> None:
        for key, kind in [("input", "INPUT"), ("output", "OUTPUT"), ("inhibit", "INHIBITOR")]:
            for place, count in getattr(transition, key).items():
                tail, head = [self._name(place), self._name(transition.name, True)][:: -1 if key == "output" else 1]
                if key == "inhibit" and count.names & self._net.places.keys():
                    raise cannot_hold(_FORMAT, "an inhibitor arc that depends on the marking, where 0 means no arc")
                is_known = key == "inhibit" and all(self._parameters.get(name) for name in count.names)
                if count != number(0) and not (is_known and Scope(self._parameters).value(count) == 0):
                    SubElement(edges, "arc", tail=tail, head=head, kind=kind, mult=self._count(count))

    def _priorities(self) -> dict[str, int]:
        """From 1 up, in the same order."""
        scope = Scope(self._parameters)
        values = {name: scope.value(t.priority or 0) for name, t in self._net.transitions.items() if t.is_immediate}
        ranks = {value: k for k, value in enumerate(sorted(set(values.values())), start=1)}
        return {name: ranks[value] for name, value in values.items()}

    def _timing(self, transition: Transition, levels: dict[str, int]) -> dict[str, str]:
        refuse_keys(transition, _FORMAT, ["policy", "resample_on", "update", "yields_to", "weight_class"])
        if transition.is_immediate:
            weight = self._text(transition.weight or number(1))
            return {"type": "IMM", "weight": weight, "priority": str(levels[transition.name])}
        if not isinstance(transition.delay, Exp):
            refuse_keys(transition, _FORMAT, ["speed", "servers", "priority", "weight"])
            return {"type": "GEN", "delay": self._density(transition.delay)}
        rate = joined("*", [expression(transition.delay.rate), transition.speed or number(1)])
        return self._exponential(transition, rate, transition.servers or number(1))

    def _exponential(self, transition: Transition, rate: Expression, servers: Expression) -> dict[str, str]:
        is_endless = servers.value in INFINITIES
        is_constant = rate.operator == "name" and rate.value in self._parameters
        if rate.operator == "number" or (is_constant and rate.value not in {*self._derived, *self._whole}):
            count = "Infinite" if is_endless else self._count(servers)
            return {"type": "EXP", "delay": self._text(rate), "nservers": count}
        # GreatSPN gives any other rate one server, so the busy ones go into it.
        if servers != number(1):
            degrees = [
                named(p) if n == number(1) else call("floor", over(named(p), n)) for p, n in transition.input.items()
            ]
            if any(count.names & self._net.places.keys() for count in transition.input.values()) or not degrees:
                raise cannot_hold(_FORMAT, "several servers with such a rate and such arcs")
            rate = Expression("*", (rate, call("min", *degrees, *([] if is_endless else [servers]))))
        return {"type": "EXP", "delay": self._text(rate), "nservers": "1"}

    def _density(self, law: Distribution) -> str:
        def applied(function: str, *arguments: object) -> str:
            return f"{function}[{', '.join(self._text(expression(x)) for x in arguments)}]"

        if isinstance(law, Det):
            return applied("I", law.delay)
        if isinstance(law, Uniform):
            return applied("Uniform", law.low, law.high)
        if isinstance(law, Pareto):
            return applied("Pareto", law.scale, law.shape)
        if isinstance(law, Erlang):
            return f"Erlang[{self._text(expression(law.rate))}, {self._count(expression(law.stages))}]"
        if isinstance(law, Triangular):
            low, mode, high = map(expression, law.arguments())
            sides = [(low, mode, minus(DENSITY_VARIABLE, low), minus(mode, low))] * (low != mode)
            sides += [(mode, high, minus(high, DENSITY_VARIABLE), minus(high, mode))] * (mode != high)
            peak = over(number(2), minus(high, low))
            law = Pdf(*((a, b, joined("*", [peak, over(rise, run)])) for a, b, rise, run in sides))
        if isinstance(law, Mixture):
            return " + ".join(
                f"({self._text(probability)})*({self._density(inner)})" for probability, inner in law.branches
            )
        if (
            isinstance(law, Pdf)
            and not law.normalize
            and not any(high.value in INFINITIES for _, high, _ in law.pieces)
        ):
            return " + ".join(f"({self._text(f, in_density=True)})*{applied('R', a, b)}" for a, b, f in law.pieces)
        raise cannot_hold(_FORMAT, f"the delay {shorten(law)}")

    def _measures(self, sheet: Element) -> None:
        """Those that GreatSPN's language has: weighted sums of P, E and X."""
        SubElement(sheet, "assignments")
        SubElement(sheet, "greatspn")
        formulas = SubElement(sheet, "formulas")
        left_out = []
        for name, node in selected(self._net, None).items() if self._net.measures else ():
            terms = [self._term(term) for term in (node.operands if node.operator == "+" else [node])]
            if all(terms) and not terms[0].startswith("-"):
                SubElement(formulas, "formula", language="PERF", comment=name, expr=" ".join(terms).removeprefix("+ "))
            else:
                left_out.append(name)
        if left_out:
            self.remarks.append(
                f"GreatSPN will not see the measures {quoted(left_out)}; symspn reads them until the net is edited"
            )
        if not len(formulas):
            SubElement(formulas, "formula", language="ALL")

    def _term(self, node: Expression) -> str:
        sign, node = ("-", node.operands[0]) if node.operator == "-" else ("+", node)
        *factors, node = node.operands if node.operator == "*" else [node]
        if len(factors) > 1 or any(x.operands or x.value in self._derived or str(x)[0] == "-" for x in factors):
            return ""
        if not is_primitive(node) or node.value not in ("P", "E", "X") or len(node.operands) > 1:
            return ""
        [inner] = node.operands
        try:
            if node.value == "E":
                body = self._averaged(inner)
            else:
                body = self._name(inner.value, True) if node.value == "X" else self._text(inner, is_test=True)
        except ModelError:
            return ""
        return " ".join([sign, *map(self._text, factors), f"{node.value}{{{body}}}"]) if body else ""

    def _averaged(self, node: Expression) -> str:
        """The body of an E{}, which must be an integer; or else nothing."""
        body = self._text(node)
        return "" if "." in body or node.names - {*self._net.places, *self._whole} else body

    def _count(self, node: Expression) -> str:
        text = self._text(node, is_count=True)
        return f"Floor[{text}]" if "." in text and node.value not in ("floor", "ceil") else text

    def _text(self, node: Expression, is_test: bool = False, is_count: bool = False, in_density: bool = False) -> str:
        def part(node: Expression, is_test: bool = False, depth: int = 0) -> str:
            def each(is_test: bool = False) -> list[str]:
                texts = (part(operand, is_test, depth + 1) for operand in node.operands)
                return [text if re.fullmatch(r"[#\w.]+", text) else f"({text})" for text in texts]

            operator = node.operator
            name = node.value
            is_declared = name in self._parameters or name in self._net.places
            if depth > 100 or (operator == "name" and name in ("pi", *INFINITIES) and not is_declared):
                raise cannot_hold(_FORMAT, f"the expression {shorten(node)}")
            if operator == "name" and name in self._derived and not (in_density and name == "x"):
                return part(self._derived[name], is_test, depth + 1)
            if operator == "call" and name == "if":
                branches = [part(x, k == 0 or is_test, depth + 1) for k, x in enumerate(node.operands)]
                return (
                    "({0}) && ({1}) || !({0}) && ({2})".format(*branches) if is_test else f"If[{', '.join(branches)}]"
                )
            if is_test != node.is_condition:
                return f"({part(node, False, depth)}) != 0" if is_test else f"If[{part(node, True, depth)}, 1, 0]"
            if operator == "number":
                return self._literal(name, is_real=False)
            if operator in ("name", "tokens"):
                return self._leaf(name, is_count, in_density)
            if operator in ("and", "or", "not"):
                return ("!" if operator == "not" else "") + f" {'&&' if operator == 'and' else '||'} ".join(each(True))
            if operator in (*COMPARISONS, "+", "*"):
                return f" {operator} ".join(each())
            if operator in ("-", "/", "^"):
                return {"-": "-{}", "/": "1.0/{}", "^": "Pow[{}, {}]"}[operator].format(*each())
            return self._call(name, each())

        return part(node, is_test)

    def _call(self, name: str, operands: list[str]) -> str:
        if name in ("min", "max"):
            return reduce(lambda left, right: f"{name.title()}[{left}, {right}]", operands)
        if name not in _CALLS:
            raise cannot_hold(_FORMAT, f"the function {name}")
        return f"{_CALLS[name]}[{', '.join(operands)}]"

    def _leaf(self, name: str, is_count: bool, in_density: bool) -> str:
        if in_density and name == "x":
            return name
        if name in self._net.places:
            return f"#{self._name(name)}"
        if name not in self._parameters:
            return str(TRUTHS[name])
        if is_count:
            if (value := self._parameters[name]) is not None and value.value.denominator != 1:
                return self._literal(value.value, is_real=True)
            self._whole.add(name)
        return self._name(name)

    def _literal(self, value: Fraction, is_real: bool) -> str:
        """A real needs a point, also before an exponent."""
        if value.denominator == 1:
            return f"{value}.0" if is_real else str(value)
        text = str(number(value))
        return text.replace("/", ".0/") if "/" in text else re.sub(r"^(-?\d+)e", r"\1.0e", text)
