"""What the writers of other tools' formats share."""

from __future__ import annotations

import json
from collections.abc import Collection
from xml.etree import ElementTree

from symspn.errors import ModelError, located
from symspn.formats import toml_file
from symspn.model.net import Net, Transition

ORIGINAL = "symspn"


def cannot_hold(format: str, what: str) -> ModelError:
    return ModelError(f"{format} cannot hold {what}; write TOML instead")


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


def document(root: ElementTree.Element, original: Net | None) -> str:
    """Names, parameters and measures that the format has no room for travel in an instruction that tools skip."""
    if original is not None:
        text = json.dumps(toml_file.written(original)).replace(">", r"\u003e")
        root.append(ElementTree.ProcessingInstruction(ORIGINAL, text))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
