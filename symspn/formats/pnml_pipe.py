"""The timing in the PNML of PIPE, which Storm follows."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

from symspn.errors import ModelError, quoted, unknown
from symspn.formats.draft import Draft
from symspn.formats.pnml_labels import colours_in, count_in, expression_in, label
from symspn.formats.xml_tree import Element
from symspn.model.distributions import Exp, Immediate
from symspn.model.expression import Expression, call, joined, minus, named, number
from symspn.model.grammar import parse
from symspn.typed import one_of


class Timing:
    def __init__(self, draft: Draft, parts: list[Element], dialect: str | None) -> None:
        self._draft, self._places = draft, [part for part in parts if part.tag == "place"]
        _refuse_colours(parts)
        # PIPE always writes layout, and Storm none.
        is_drawn = any(part.all("arcpath", "graphics", "infiniteserver") for part in parts)
        self._is_storm = dialect == "storm" or (dialect != "pipe" and not is_drawn)
        self._capacities = {
            place.get("id"): label(place, "capacity").removeprefix("Default,") for place in self._places
        }
        definitions = []
        for part in (part for part in parts if part.tag == "definition"):
            with part.blamed("parameters", name := part.get("id") or part.need("name")):
                definitions.append((name, self._expression(part.need("expression")), part.line))
        draft.define(definitions)

    def tokens(self, place: Element) -> Expression:
        return self._defined(place, "markingdefinition") or count_in(label(place, "initialmarking") or "0")

    def keys(self, name: str, transition: Element) -> dict[str, Any]:
        text, is_timed = label(transition, "rate"), _flag(transition, "timed")
        rate = self._defined(transition, "ratedefinition") or (self._expression(text) if text else None)
        if rate is None and (is_timed or not label(transition, "timed")):
            raise ModelError(
                "its timing is missing: plain PNML has no rates or delays. Use the tool's own file, or add them"
            )
        rate = rate and self._draft.resolved(rate)
        if is_timed and rate is not None:
            return {"delay": Exp(rate), "servers": "infinite" if _flag(transition, "infiniteserver") else None}
        keys = {
            "delay": Immediate,
            "priority": parse(label(transition, "priority") or ("0" if self._is_storm else "1")),
        }
        # Storm leaves a choice without weights open, so it must not matter.
        return keys | ({"weight_class": name} if self._is_storm and rate in (None, number(0)) else {"weight": rate})

    def finish(self, parts: list[Element]) -> None:
        draft, bounds = self._draft, {}
        for place in self._places:
            with place.blamed("places", place.get("id")):
                if (text := self._capacities[place.get("id")].strip()) not in ("", "0", "-1"):
                    bounds[place.get("id")] = parse(text)
        for name, keys in draft.transitions.items():
            for place in [place for place in keys["output"] if place in bounds]:
                after = minus(joined("+", [named(place), keys["output"][place]]), keys["input"].get(place, number(0)))
                draft.require(name, Expression("<=", (after, bounds[place])))
        for group in (part for part in parts if part.tag == "stategroup"):
            draft.add_basic_measures()
            draft.measure(label(group, "name") or group.need("id"), group.line, partial(_chance, group))

    def _expression(self, text: str) -> Expression:
        def capacity(match: re.Match[str]) -> str:
            if match[1] not in self._capacities:
                raise unknown("place", match[1], self._capacities)
            return self._capacities[match[1]] or "0"

        return expression_in(re.sub(r"\bcap\(\s*([^()]+?)\s*\)", capacity, text))

    def _defined(self, node: Element, attribute: str) -> Expression | None:
        return next((named(tool.get(attribute)) for tool in node.all("toolspecific") if tool.get(attribute)), None)


def _flag(node: Element, tag: str) -> bool:
    return one_of(f"value of <{tag}>", label(node, tag) or "false", ["true", "false"]) == "true"


def _chance(group: Element) -> Expression:
    conditions = (expression_in(value.text) for value in group.within("statecondition", "value"))
    return call("P", joined("and", conditions))


def _refuse_colours(parts: list[Element]) -> None:
    colours: set[str] = set()
    for part in parts:
        colours |= colours_in(label(part, "initialmarking") or label(part, "inscription"))
        if len(colours) > 1:
            raise part.error(f"the net has tokens of several colours, {quoted(sorted(colours)[:5])}; unfold it first")
