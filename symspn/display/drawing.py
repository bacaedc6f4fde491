"""A net in the field's notation, and its marking graph."""

from __future__ import annotations

import os
import textwrap
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from symspn.analysis.attempts import symbolically, taking_laws
from symspn.display import images
from symspn.display.diagram import Arrow, Diagram, Node, graphviz
from symspn.errors import LimitError, NoGraphvizError, shorten
from symspn.formats.files import write_bytes
from symspn.methods.problem import Problem
from symspn.model.checks import Names
from symspn.model.distributions import Det, Exp
from symspn.model.expression import Expression
from symspn.model.net import Net, Transition, blaming
from symspn.model.values import Values, parsed_values
from symspn.spelling import one_of
from symspn.statespace.graph import TooManyMarkingsError
from symspn.statespace.hierarchy import classify

DRAWING_FORMATS = (*images.IMAGE_FORMATS, "dot")
# Past these a drawing cannot be read.
_MOST_NODES = 400
_MOST_ARROWS = 1000
_MOST_MARKINGS = 120
# Width and height in points.
_PLACE = (26, 26)
_BOX = (11, 28)
_BAR = (2.5, 28)


@dataclass(frozen=True, repr=False)
class Drawing:
    """What `draw` returns. It shows itself in a notebook, and has `image(format)` and `save(path)`.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.draw(net).image("dot")[:7]
    b'digraph'
    """

    _diagram: Diagram

    def image(self, format: str = "svg") -> bytes:
        """As svg, png, pdf or dot."""
        format = one_of("format for a drawing", format, DRAWING_FORMATS)
        return self._diagram.dot().encode() if format == "dot" else images.image(self._diagram.figure(), format)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_bytes(Path(path), self.image(images.format_of(path, DRAWING_FORMATS)))

    def _repr_svg_(self) -> str | None:
        try:
            return self.image().decode()
        except NoGraphvizError:  # the notebook then shows the repr, which says why
            return None

    def __repr__(self) -> str:
        try:
            graphviz()
        except NoGraphvizError as error:
            return f"<Drawing: {error}>"
        return "<Drawing: use .save(path)>"


@taking_laws
def draw(
    net: Net, path: str | os.PathLike[str] | None = None, *, graph: bool = False, values: Values = None
) -> Drawing:
    """A picture of the net in the field's notation, or of its marking graph.

    Parameters
    ----------
    net : Net
        The net.
    path : path-like, optional
        Where to save it, as the suffix says: .svg, .png, .pdf or .dot.
    graph : bool, default False
        Draw the marking graph, with its regeneration states.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.

    Returns
    -------
    Drawing
        It shows itself in a notebook.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> b"repair" in spn.draw(net).image("dot")
    True
    """
    with blaming(net):
        diagram = symbolically(net, values, {}, _of_markings, only_free=True) if graph else _of_net(net, values)
        if len(diagram.arrows) > _MOST_ARROWS:
            raise LimitError(f"the drawing would have more than {_MOST_ARROWS:,} arrows, too many to read")
    if path is not None:
        Drawing(diagram).save(path)
    return Drawing(diagram)


def _of_net(net: Net, values: Values) -> Diagram:
    given = parsed_values(values)
    Names(net, values=given)
    if len(net.places) + len(net.transitions) > _MOST_NODES:
        raise LimitError(f"the net has more than {_MOST_NODES} places and transitions, too many to draw")
    diagram = Diagram()
    places = {}
    text = partial(_text, given=given)
    # Graphviz starts from the first nodes, and a reader from the marked places.
    for name in sorted(net.places, key=lambda name: str(net.places[name]) == "0"):
        tokens = text(net.places[name])
        held = {"dots": int(tokens)} if tokens in ("0", "1", "2", "3", "4") else {"inside": tokens}
        held = {"below": tokens} if len(tokens) > 4 else held
        places[name] = diagram.add(Node("circle", _PLACE, above=_title(net, name), **held))
    for name, fluid in net.fluids.items():
        facts = [f"{key} {text(node)}" for key, node in vars(fluid).items() if node is not None]
        diagram.add(Node("doublecircle", _PLACE, above=name, below=_wrapped(facts)))
    for name, transition in net.transitions.items():
        size, fill = _symbol(transition)
        own = diagram.add(Node("box", size, fill, above=_title(net, name), below=_wrapped(_facts(transition))))
        for key in ("input", "output", "inhibit"):
            for place, count in getattr(transition, key).items():
                ends = (own, places[place]) if key == "output" else (places[place], own)
                label = "" if text(count) == "1" else shorten(text(count), 24)
                diagram.arrows.append(Arrow(*ends, "odot" if key == "inhibit" else "normal", label))
    return diagram


def _text(node: Expression, given: dict[str, Expression]) -> str:
    return str(node.rewritten(lambda part: given.get(part.value, part) if part.operator == "name" else part))


def _title(net: Net, name: str) -> str:
    return _wrapped([f"{name}: {net._labels[name]}" if name in net._labels else name], 20)


def _wrapped(facts: list[str], width: int = 26) -> str:
    return "\n".join(line for fact in facts for line in textwrap.wrap(fact, width, max_lines=3, placeholder=" ..."))


def _symbol(transition: Transition) -> tuple[tuple[float, float], str]:
    """A bar is immediate, an empty box exponential, a black one deterministic and a grey one general."""
    if transition.is_immediate:
        return _BAR, "black"
    return _BOX, "white" if isinstance(transition.delay, Exp) else "black" if isinstance(
        transition.delay, Det
    ) else "gray"


def _facts(transition: Transition) -> list[str]:
    facts = [] if transition.is_immediate else [f"{transition.delay}{f', {transition.policy}' * transition.is_general}"]
    facts += [f"[{transition.guard}]"] * (transition.guard is not None)
    facts += [f"{place} := {value}" for place, value in transition.update.items()]
    for key, usual in [("servers", "1"), ("speed", "1"), ("weight", "1"), ("priority", "0"), ("weight_class", "")]:
        if (value := getattr(transition, key)) is not None and str(value) != usual:
            facts.append(f"{key.replace('_', ' ')} {value}")
    for key in ("resample_on", "yields_to"):
        facts += [f"{key.replace('_', ' ')} {', '.join(names)}" for names in [getattr(transition, key)] if names]
    return facts


def _of_markings(problem: Problem) -> Diagram:
    try:
        periods = problem.periods(limit=_MOST_MARKINGS)
    except TooManyMarkingsError:
        raise LimitError(
            f"the net has more than {_MOST_MARKINGS} markings, too many to draw; give it a smaller size with --set"
        ) from None
    graph = periods.graph
    dominant = classify(periods).dominant
    transitions = problem.semantics.transitions
    diagram = Diagram(caption="Shaded: a regeneration state. Thick: a general firing.")
    diagram.caption = "General clocks overlap: regenerations are not shown." if periods.overlap else diagram.caption
    diagram.caption += " Dashed: a vanishing marking." * bool(graph.vanishing.any())
    for k in range(len(graph)):
        text = _wrapped([str(graph.marking(k))[1:-1]], 28)
        text += "".join(
            f"\ndominant: {shorten(transitions[t].name, 20)} ({transitions[t].policy})" for t in dominant.get(k, ())
        )
        line = "dashed" if graph.vanishing[k] else "bold" if k in dominant else "solid"
        diagram.add(Node("rounded", fill="#dbe9f6" if k in dominant else "white", line=line, inside=text))
    diagram.arrows.append(Arrow(diagram.add(Node("circle", (5, 5), "black")), 0))
    for source, target, t in np.column_stack([graph.source, graph.target, graph.via])[graph.allowed()].tolist():
        label = diagram.add(Node("none", inside=shorten(transitions[t].name, 24)))
        style = "", 1.7 if transitions[t].is_general else 0.8, target < source
        diagram.arrows += [Arrow(source, label, "none", *style), Arrow(label, target, "normal", *style)]
    return diagram
