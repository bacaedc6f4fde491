"""The frame of a PNML file, which the writer for each tool fills with its own tags. Parameters go in as numbers."""

from __future__ import annotations

from typing import ClassVar
from xml.etree.ElementTree import Element, SubElement

from symspn.errors import ModelError, located, shorten
from symspn.formats.writers.shared import cannot_hold, double, fraction_of, positions
from symspn.model.checks import Names
from symspn.model.expression import Expression, joined, number
from symspn.model.grammar import Quantity, expression
from symspn.model.net import Net, Transition
from symspn.model.scope import Scope

Node = tuple[str, str]  # "place" or "transition", and its name
_SPACING = 120


class PnmlWriter:
    """A writer of nodes and arcs. `format` names the file in refusals, and `text_tag` holds the text of a label."""

    format: ClassVar[str]
    text_tag: ClassVar[str]

    def __init__(self, net: Net) -> None:
        self._net = net
        self._scope = Scope(Names(net).declared)
        self._spots = {node: (_SPACING * x, _SPACING * y) for node, (x, y) in positions(net).items()}
        self._ids = self._identified()

    def pnml(self) -> Element:
        root = Element("pnml")
        page = self._page(root)
        for kind, name in sorted(self._spots, key=lambda node: node[0]):
            node = SubElement(page, kind, id=self._ids[kind, name])
            x, y = self._spots[kind, name]
            SubElement(SubElement(node, "graphics"), "position", x=str(x), y=str(y))
            self._label(node, "name", name)
            with located(f"{kind}s", name):
                if kind == "place":
                    self._place(node, name)
                else:
                    self._timing(node, self._net.transitions[name])
        for name, transition in self._net.transitions.items():
            with located("transitions", name):
                self._arcs(page, transition)
        return root

    def _identified(self) -> dict[Node, str]:
        shared = self._net.places.keys() & self._net.transitions.keys()
        return {
            (kind, name): f"{name} (transition)" if kind == "transition" and name in shared else name
            for kind, name in self._spots
        }

    def _page(self, root: Element) -> Element:
        """Add the net, and return the element that holds its nodes."""
        net = SubElement(root, "net", id="net", type="http://www.pnml.org/version-2009/grammar/ptnet")
        self._label(net, "name", " ".join(self._net.name.split()))
        return net

    def _place(self, node: Element, name: str) -> None:
        self._label(node, "initialMarking", self._tokens(self._net.places[name]))

    def _timing(self, node: Element, transition: Transition) -> None:
        raise NotImplementedError

    def _tokens(self, count: Expression) -> str:
        raise NotImplementedError

    def _arc(self, arc: Element, ends: list[Node], count: Expression, inhibits: bool) -> None:
        """Add the labels of an arc."""
        raise NotImplementedError

    def _arcs(self, page: Element, transition: Transition) -> None:
        for key in ("input", "output", "inhibit"):
            for place, count in getattr(transition, key).items():
                if not self._varies(count) and self._is_no_arc(count, key):
                    continue
                ends = [("place", place), ("transition", transition.name)][:: -1 if key == "output" else 1]
                source, target = (self._ids[end] for end in ends)
                arc = SubElement(page, "arc", id=f"arc.{len(page)}", source=source, target=target)
                self._arc(arc, ends, count, inhibits=key == "inhibit")

    def _is_no_arc(self, count: Expression, key: str) -> bool:
        value = self._scope.value(count)
        return bool(value == 0 or (key == "inhibit" and value.is_infinite))

    def _label(self, node: Element, tag: str, text: str) -> Element:
        SubElement(label := SubElement(node, tag), self.text_tag).text = text
        return label

    def _priority(self, transition: Transition) -> str:
        """Ours start at 0, and the tools' at 1."""
        priority = self._constant(joined("+", [transition.priority or number(0), number(1)]))
        if not (priority.isdigit() and int(priority) > 0):
            raise self._refusal("a priority that is negative or not whole")
        return priority

    def _varies(self, node: Expression) -> bool:
        return not node.names.isdisjoint(self._net.places)

    def _constant(self, quantity: Quantity) -> str:
        node = expression(quantity)
        if self._varies(node):
            raise self._refusal(f"'{shorten(node)}', which depends on the marking")
        if not (value := self._scope.value(node)).is_finite:
            raise self._refusal(f"'{shorten(node)}', which is infinite")
        nearest = double(fraction_of(value))
        return str(value) if value.is_Integer else repr(nearest)

    def _refusal(self, what: str) -> ModelError:
        return cannot_hold(self.format, what)
