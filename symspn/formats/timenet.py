"""Reads TimeNET's eDSPN XML. An exponential delay is given by its mean."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

from symspn.errors import ModelError, shorten
from symspn.formats.densities import distribution_of, is_density
from symspn.formats.draft import Draft, as_guard, counts_tokens
from symspn.formats.greatspn_syntax import expression_of, measure_of
from symspn.formats.xml_tree import Element
from symspn.model.distributions import Det, Exp, Immediate
from symspn.model.expression import CONSTANTS, Expression, call, joined, named, number, over
from symspn.model.measures import is_primitive
from symspn.model.net import POLICIES, Net
from symspn.typed import one_of

_TRANSITIONS = [f"{kind}transition" for kind in ("exponential", "immediate", "deterministic", "general")]
_UNSETTLED = ("erlang", "pareto", "truncatedexp")


def read(root: Element, path: Path) -> Net:
    if (kind := root.get("netclass", "eDSPN")).lower() != "edspn":
        raise root.error(f"this is a net of TimeNET's class {shorten(kind)}; only eDSPN, which has no colours, is read")
    root.allow_only(["place", *_TRANSITIONS, "arc", "inhibit", "measure", "definition", "comment"])
    draft, definitions = Draft(path), list[tuple[str, Expression | None, int]]()
    for definition in root.all("definition"):
        with definition.blamed("parameters", name := definition.need("name")):
            definitions.append((name, _expression(definition.need("expression")), definition.line))
    draft.define(definitions)
    for place in root.all("place"):
        with place.blamed("places", name := _name(place)):
            draft.place(place.need("id"), name, place.line, _value(draft, place.get("initialmarking", "0")))
    for transition in root.all(*_TRANSITIONS):
        with transition.blamed("transitions", name := _name(transition)):
            guard = as_guard(_value(draft, transition.get("enablingfunction", "1")))
            draft.transition(transition.need("id"), name, transition.line, guard=guard)
            draft.transitions[name] |= _timing(draft, name, transition)
    for arc in root.all("arc", "inhibit"):
        with arc.blamed():
            count = _value(draft, next((x.get("text", "1") for x in arc.all("inscription")), "1"))
            draft.arc(arc.need("fromnode"), arc.need("tonode"), count, arc.tag == "inhibit")
    for measure in root.all("measure"):
        draft.measure(measure.need("name"), measure.line, partial(_measure, draft, measure.get("expression")))
    return draft.finished()


def _name(node: Element) -> str:
    return next((label.get("text") for label in node.all("label")), "") or node.need("id")


def _expression(text: str) -> Expression:
    """`IF c: a ELSE b;` is GreatSPN's `when c: a; ever b;`."""
    if ":" in text:
        text = re.sub(r"(?i);? *\bELSE\b", "; ever", re.sub(r"(?i);? *(?:\bELSE +)?\bIF\b", "; when", text)).lstrip(
            "; "
        )
    return expression_of(text)


def _value(draft: Draft, text: str) -> Expression:
    return draft.resolved(_expression(text))


def _timing(draft: Draft, name: str, transition: Element) -> dict[str, Any]:
    kind = transition.tag.removesuffix("transition")
    if kind == "immediate":
        return {
            "delay": Immediate,
            **{key: _value(draft, transition.setting(key, "1")) for key in ("priority", "weight")},
        }
    policy = one_of("policy", transition.setting("preemptionpolicy", "prd"), POLICIES)
    delay = _value(draft, transition.setting("delay", "UNIFORM(0, 1)" if kind == "general" else "1"))
    servers = one_of(
        "server type", transition.setting("servertype", "ExclusiveServer"), ["ExclusiveServer", "InfiniteServer"]
    )
    keys = {"policy": policy, "servers": "infinite" if servers == "InfiniteServer" else None}
    if kind == "exponential":
        return keys | {"delay": Exp(over(number(1), delay))}
    if kind == "deterministic":
        return keys | {"delay": Det(delay)}
    # No document at hand gives the order of the arguments of other laws.
    if not is_density(delay) or any(x.operator == "call" and x.value.lower() in _UNSETTLED for x in delay.walk()):
        raise ModelError(
            f"the general delay '{shorten(delay)}' is not read; those that are have DETERMINISTIC, UNIFORM, "
            "TRIANGULAR, impulses I[a] and rectangles R[a, b]"
        )
    if "e" not in draft.definitions:
        delay = delay.rewritten(
            lambda x: call("exp", x.operands[1]) if x.operator == "^" and x.operands[0] == named("e") else x
        )
    return keys | {"delay": distribution_of(draft, name, delay)}


def _measure(draft: Draft, text: str) -> Expression:
    """Older versions write P{...} and E{...}; newer ones a bare expression, whose mean is meant."""
    if "{" in text:
        if re.search(r"(?i)\{[^{}:]*\bIF\b[^{}:]*\}", text):
            raise ModelError("its IF may or may not divide by the chance of the condition; give it with --measure")
        return draft.resolved(_expression(text) if "/" in text else measure_of(text))
    node = _value(draft, text)
    if not counts_tokens(node) or any(map(is_primitive, node.walk())):
        return node
    if _is_of_the_marking(draft, node):
        return call("P" if node.is_condition else "E", node)
    return _linear(draft, node)


def _is_of_the_marking(draft: Draft, node: Expression) -> bool:
    return all(name in draft.net.places or name in draft.definitions or name in CONSTANTS for name in node.names)


def _linear(draft: Draft, node: Expression) -> Expression:
    """For a sum with other measures in it, or with #t, which counts the firings of a transition."""
    if not counts_tokens(node):
        return node
    if _is_of_the_marking(draft, node):
        return call("E", node)
    if node.operator == "tokens":
        return call("X", named(node.value))
    varying = [operand for operand in node.operands if counts_tokens(operand)]
    if node.operator in ("+", "-") or (node.operator == "*" and len(varying) == 1):
        operands = [_linear(draft, operand) for operand in node.operands]
        return Expression("-", tuple(operands)) if node.operator == "-" else joined(node.operator, operands)
    raise ModelError(f"'{shorten(node)}' is not a weighted sum of token counts and firings")
