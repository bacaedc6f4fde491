"""Reads the .xpn files of ORIS."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from symspn.errors import ModelError, located, shorten, unknown
from symspn.formats.draft import Draft, as_guard
from symspn.formats.xml_tree import Element
from symspn.model.composite import Pdf
from symspn.model.distributions import Det, Erlang, Exp, Immediate, Uniform
from symspn.model.expression import Expression, number
from symspn.model.grammar import parse
from symspn.model.net import Net, blaming
from symspn.typed import one_of

_KINDS = ["immediate", "uniform", "deterministic", "exponential", "erlang", "expolynomial"]
_PROPERTIES = ["name", "marking", "enablingFunction", "markingUpdate", "resetTransitions", "stochastic", "timed"]


def read(root: Element, path: Path) -> Net:
    root.allow_only(["tpn-entities"])
    draft, resets = Draft(path), {}
    for entities in root.all("tpn-entities"):
        entities.allow_only(["place", "transition", "joint", "arc", "inhibitor-arc", "note", "note-connector"])
        for node in entities.all("place", "transition"):
            name = _name(node)
            with node.blamed(f"{node.tag}s", name):
                properties = _properties(node)
                if node.tag == "place":
                    draft.place(node.need("uuid"), name, node.line, parse(_text(properties, "marking", "marking", "0")))
                else:
                    draft.transition(node.need("uuid"), name, node.line, **_keys(properties))
                    resets[name] = re.findall(r"[^\s,;]+", _text(properties, "resetTransitions", "reset-transitions"))
        _arcs(draft, entities)
    for name, others in resets.items():
        for other in others:
            if other not in draft.transitions:
                with blaming(draft.net), located("transitions", name):
                    raise unknown("transition to reset", other, draft.transitions)
            draft.transitions[other].setdefault("resample_on", []).append(name)
    _fire_in_two_steps(draft)
    return draft.finished()


def _name(node: Element) -> str:
    names = (x.get("name") for x in node.within("properties", "property") if x.get("id").lower().endswith(".name"))
    return next(names, "") or node.need("uuid")


def _properties(node: Element) -> dict[str, Element]:
    found = {}
    for entry in node.within("properties", "property"):
        if (key := entry.need("id").rpartition(".")[2]).lower() == "preemptive":
            raise entry.error("it competes for a resource, which is not supported; model the resource with a place")
        found[one_of("property", key, _PROPERTIES)] = entry
    return found


def _text(properties: dict[str, Element], key: str, attribute: str, default: str = "") -> str:
    return properties[key].get(attribute, default) if key in properties else default


def _keys(properties: dict[str, Element]) -> dict[str, Any]:
    if "stochastic" not in properties:
        raise ModelError("its timing is missing; make it a stochastic transition in ORIS")
    guard = as_guard(parse(_text(properties, "enablingFunction", "enabling-function", "1")))
    update = _updates(_text(properties, "markingUpdate", "marking-update"))
    return {"guard": guard, "update": update, **_timing(properties["stochastic"])}


def _timing(entry: Element) -> dict[str, Any]:
    kind = one_of("type of delay", entry.need("property-data-type").rpartition(".")[2], _KINDS)
    if kind in ("immediate", "deterministic"):
        delay = Immediate if kind == "immediate" else Det(entry.need("value"))
        return {"delay": delay, "priority": _whole(entry.get("priority", "0")), "weight": entry.get("weight", "1")}
    if kind == "uniform":
        return {"delay": Uniform(entry.need("eft"), entry.need("lft"))}
    if kind == "exponential":
        return {"delay": Exp(entry.need("lambda"))}
    if kind == "erlang":
        return {"delay": Erlang(entry.need("k"), entry.need("lambda"))}
    lows, highs, densities = (entry.need(key).strip("; ").split(";") for key in ("efts", "lfts", "expressions"))
    if not len(lows) == len(highs) == len(densities):
        raise ModelError("its efts, lfts and expressions are not equally many; give one of each for each piece")
    # Exp[-2 x] has an unwritten product. The file's own normalizationFactor may be stale.
    densities = [re.sub(r"(?<=[\d.])\s*(?=x\b)", "*", density) for density in densities]
    return {"delay": Pdf(*zip(lows, highs, densities, strict=True), normalize=True)}


def _whole(text: str) -> int:
    if not re.fullmatch(r"-?[0-9]{1,15}", text):
        raise ModelError(f"its priority must be a whole number, not '{shorten(text)}'")
    return int(text)


def _updates(text: str) -> dict[str, Expression]:
    parts, depth, separator = [""], 0, ";" if ";" in text[:10_000] else ","
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    updates = {}
    for part in filter(str.strip, parts):
        if not (match := re.fullmatch(r"\s*(\w+)(?:\s*=|\s)(.+)", part, re.DOTALL)) or match[1] in updates:
            raise ModelError(f"cannot read the update '{shorten(part)}'; write place = value, once for each place")
        updates[match[1]] = parse(match[2])
    return updates


def _arcs(draft: Draft, entities: Element) -> None:
    """An arc with bends is a chain of arcs through joints."""
    joints, arcs = {joint.need("uuid") for joint in entities.all("joint")}, entities.all("arc", "inhibitor-arc")
    onward: dict[str, Element] = {}
    for arc in arcs:
        if arc.need("from") in joints and onward.setdefault(arc.get("from"), arc) is not arc:
            raise arc.error("two arcs leave one joint; draw them apart")
    for arc in (arc for arc in arcs if arc.get("from") not in joints):
        chain = [arc]
        while chain[-1].need("to") in onward:
            chain.append(onward.pop(chain[-1].get("to")))
        with arc.blamed():
            draft.arc(arc.get("from"), chain[-1].get("to"), inhibits=any(x.tag == "inhibitor-arc" for x in chain))
    for arc in onward.values():
        raise arc.error("an arc starts at a joint that nothing leads to; connect or remove it")


def _fire_in_two_steps(draft: Draft) -> None:
    """In ORIS a clock is lost if its transition is disabled between the removal of the inputs and the rest.

    Whether it is depends on the marking. So where that can happen, the rest of the firing becomes an
    immediate transition that goes before all others.
    """
    readers: dict[str, list[str]] = defaultdict(list)
    watched: dict[str, set[str]] = {}
    for name, keys in draft.transitions.items():
        if keys["delay"] is not Immediate and not isinstance(keys["delay"], Exp):
            guarded = keys["guard"].names if keys["guard"] else set()
            watched[name] = {*keys["input"], *guarded}
            for place in watched[name]:
                readers[place].append(name)

    def interrupts(name: str, keys: dict[str, Any]) -> bool:
        changed = {*keys["output"], *keys["update"]}
        return any(
            other != name and (place in changed or (draft.transitions[other]["guard"] and changed & watched[other]))
            for place in keys["input"]
            for other in readers[place]
        )

    split = [name for name, keys in draft.transitions.items() if interrupts(name, keys)]
    if not split:
        return
    draft.add_basic_measures()
    priorities = {keys["priority"] for keys in draft.transitions.values() if "priority" in keys} | {0}
    highest = max(priorities) + 1
    for name in split:
        keys, line = draft.transitions[name], draft.net._lines["transitions", name]
        draft.place(between := f"{name} (firing)", between, line, number(0))
        rest = {"input": between, "output": keys["output"], "update": keys["update"], "priority": highest}
        draft.transition(ending := f"{name} (fired)", ending, line, delay=Immediate, **rest)
        keys |= {"output": between, "update": {}}
