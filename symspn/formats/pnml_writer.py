"""Writes PNML: as PIPE does for a Markovian net, and as ProM does for others. Parameters go in as numbers."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement

from symspn.errors import located, shorten
from symspn.formats.export import cannot_hold, positions, refuse_fluid, refuse_keys
from symspn.formats.pnml_mining import POLICIES, TOOL
from symspn.model.checks import Names
from symspn.model.distributions import Det, Distribution, Erlang, Exp, Gamma, Immediate, LogNormal, Uniform
from symspn.model.expression import Expression, joined, number
from symspn.model.grammar import Quantity, expression
from symspn.model.net import ANY, Net, Transition
from symspn.model.scope import Scope

_FORMAT, _SPACING = "PNML", 120


def pnml(net: Net) -> Element:
    return _Writer(net).pnml()


class _Writer:
    def __init__(self, net: Net) -> None:
        refuse_fluid(net, _FORMAT)
        self._net, self._scope = net, Scope(Names(net).parameters)
        self._general = [transition for transition in net.transitions.values() if transition.is_general]
        self._tag = "text" if self._general else "value"

    def pnml(self) -> Element:
        net, root, at = self._net, Element("pnml"), positions(self._net)
        holder = SubElement(root, "net", id="net", type="http://www.pnml.org/version-2009/grammar/ptnet")
        self._label(holder, "name", " ".join(net.name.split()))
        if self._general:
            _properties(holder, executionPolicy=self._policy(), timeUnit="unspecified")
            holder = SubElement(holder, "page", id="page")
        else:
            SubElement(holder, "token", id="Default", enabled="true", red="0", green="0", blue="0")
        ids = {name: f"{name} (transition)" if name in net.places else name for name in net.transitions}
        for (kind, name), (x, y) in sorted(at.items(), key=lambda item: item[0][0]):
            node = SubElement(holder, kind, id=name if kind == "place" else ids[name])
            SubElement(SubElement(node, "graphics"), "position", x=str(_SPACING * x), y=str(_SPACING * y))
            self._label(node, "name", name)
            with located(f"{kind}s", name):
                if kind == "place":
                    self._label(node, "initialMarking", self._tokens(net.places[name]))
                else:
                    self._timing(node, net.transitions[name])
        for name, transition in net.transitions.items():
            with located("transitions", name):
                self._arcs(holder, transition, ids[name])
        return root

    def _label(self, node: Element, tag: str, text: str) -> None:
        SubElement(SubElement(node, tag), self._tag).text = text

    def _policy(self) -> str:
        """ProM has one for the whole net."""
        found = {}
        for transition in self._general:
            keys = {"policy": transition.policy} if transition.policy != "prd" else {}
            keys |= (
                {"resample_on": ANY if transition.resample_on == (ANY,) else "some"} if transition.resample_on else {}
            )
            found[transition.name] = next((name for name, same in POLICIES.items() if same == keys), "")
            if not found[transition.name] or len({*found.values()}) > 1:
                with located("transitions", transition.name, "policy"):
                    raise cannot_hold(_FORMAT, "any memory policy but one for the whole net: prd, prs or resampling")
        return found[self._general[0].name]

    def _timing(self, node: Element, transition: Transition) -> None:
        refuse_keys(transition, _FORMAT, ["guard", "update", "yields_to", "weight_class"])
        delay, weight = transition.delay, transition.weight or number(1)
        priority = self._constant(joined("+", [transition.priority or number(0), number(1)]))
        if transition.is_immediate and not (priority.isdigit() and int(priority) > 0):
            raise cannot_hold(_FORMAT, "a priority that is negative or not whole")
        if isinstance(delay, Exp) and not transition.is_general:
            delay = Exp(joined("*", [expression(delay.rate), transition.speed or number(1)]))
        if self._general:
            refuse_keys(transition, _FORMAT, ["servers", *(["speed", "priority"] if transition.is_general else [])])
            kind, *values = _mined(delay)
            _properties(
                node,
                distributionType=kind,
                distributionParameters=";".join(map(self._constant, values)),
                priority=priority if transition.is_immediate else "0",
                weight=self._constant(weight),
            )
            return
        servers = self._scope.value(transition.servers or 1)
        if servers != 1 and servers.is_finite:
            raise cannot_hold(_FORMAT, "a number of servers other than 1 or infinite")
        self._label(node, "rate", self._function(expression(delay.rate) if isinstance(delay, Exp) else weight))
        self._label(node, "timed", str(not transition.is_immediate).lower())
        self._label(node, "infiniteServer", str(servers != 1).lower())
        self._label(node, "priority", priority if transition.is_immediate else "1")

    def _arcs(self, holder: Element, transition: Transition, id: str) -> None:
        for key in ("input", "output", "inhibit"):
            for place, count in getattr(transition, key).items():
                if (tokens := self._tokens(count)) in ("0", "Default,0"):
                    continue
                if key == "inhibit" and (count.names & self._net.places.keys() or (self._general and tokens != "1")):
                    raise cannot_hold(_FORMAT, f"an inhibitor arc of multiplicity {shorten(count)} in such a net")
                source, target = (id, place) if key == "output" else (place, id)
                arc = SubElement(holder, "arc", id=f"arc {len(holder)}", source=source, target=target)
                self._label(arc, "inscription", tokens)
                kind = "inhibitor" if key == "inhibit" else "normal"
                self._label(arc, "arctype", kind) if self._general else SubElement(arc, "type", value=kind)

    def _tokens(self, count: Expression) -> str:
        return self._constant(count) if self._general else f"Default,{self._function(count)}"

    def _constant(self, quantity: Quantity) -> str:
        node = expression(quantity)
        if node.names & self._net.places.keys():
            raise cannot_hold(_FORMAT, f"'{shorten(node)}', which depends on the marking, in such a net")
        if not (value := self._scope.value(node)).is_finite:
            raise cannot_hold(_FORMAT, f"'{shorten(node)}', which is infinite")
        return str(value) if value.is_Integer else repr(float(value))

    def _function(self, node: Expression) -> str:
        """PIPE has + - * /, floor and ceil."""
        if not node.names & self._net.places.keys():
            return self._constant(node)
        if not node.operands and not {*"(),"} & {*node.value}:
            return f"#({node.value})"
        parts = [f"({self._function(operand)})" for operand in node.operands]
        if node.operator in ("+", "*"):
            return f" {node.operator} ".join(parts)
        if node.operator in ("-", "/") or (node.operator == "call" and node.value in ("floor", "ceil")):
            return {"-": "0 - ", "/": "1 / "}.get(node.operator, node.value) + parts[0]
        raise cannot_hold(_FORMAT, f"the expression {shorten(node)}")


def _mined(law: Distribution) -> tuple:
    """The type and its parameters, in ProM's meaning."""
    if isinstance(law, Immediate):
        return ("IMMEDIATE",)
    if isinstance(law, Exp):
        return "EXPONENTIAL", Expression("/", (expression(law.rate),))
    if isinstance(law, Erlang | Gamma):
        return "GAMMA", law.arguments()[0], Expression("/", (expression(law.rate),))
    if type(law) not in (kinds := {Det: "DETERMINISTIC", Uniform: "UNIFORM", LogNormal: "LOGNORMAL"}):
        raise cannot_hold(_FORMAT, f"the delay {shorten(law)}")
    return kinds[type(law)], *law.arguments()


def _properties(node: Element, **entries: str) -> None:
    tool = SubElement(node, "toolspecific", tool=TOOL, version="0.2")
    for key, text in entries.items():
        SubElement(tool, "property", key=key).text = text
