"""Reads a project of GreatSPN's editor, .PNPRO. Attributes at their default are left out of it."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from symspn.errors import ModelError
from symspn.formats.densities import distribution_of, is_density
from symspn.formats.draft import Draft, as_guard, chosen_page, counts_tokens, never_negative
from symspn.formats.greatspn_syntax import count_of, expression_of, measure_of
from symspn.formats.xml_tree import Element
from symspn.model.distributions import Det, Distribution, Exp, Immediate
from symspn.model.expression import Expression
from symspn.model.net import Net
from symspn.typed import one_of

COLOURED = "the net is coloured; unfold it in GreatSPN first"
_FLUID = "it is continuous, which is not read from this format; declare it under [fluid] in a model file"
_TOOL_ACTIONS = ("stat", "rg", "trg", "srg", "dd", "inc")


def read(project: Element, path: Path, page: str | None) -> Net:
    with project.blamed():
        gspn = chosen_page([(net.get("name"), net) for net in project.all("gspn")], page)
    draft = Draft(path, gspn.get("name"))
    sheets = [sheet for sheet in project.all("measures") if sheet.get("gspn-name") == gspn.get("name")]
    gspn.allow_only(["nodes", "edges"])
    for nodes in gspn.all("nodes"):
        for node in nodes.children:
            if node.tag.startswith("color") or node.get("domain"):
                raise node.error(f"'{node.get('name')}' has colours: {COLOURED}")
        nodes.allow_only(["place", "transition", "constant", "template", "text-box"])
    _define(draft, gspn, sheets)
    for place in gspn.within("nodes", "place"):
        with place.blamed("places", name := place.need("name")):
            if one_of("type", place.get("type", "discrete"), ["discrete", "continuous"]) != "discrete":
                raise ModelError(_FLUID)
            draft.place(name, name, place.line, count_of(place.get("marking", "0")))
    for transition in gspn.within("nodes", "transition"):
        with transition.blamed("transitions", name := transition.need("name")):
            draft.transition(name, name, transition.line, guard=as_guard(expression_of(transition.get("guard", "1"))))
            draft.transitions[name] |= _timing(draft, name, transition)
    for edges in gspn.all("edges"):
        edges.allow_only(["arc"])
    for arc in gspn.within("edges", "arc"):
        with arc.blamed():
            _arc(draft, arc)
    _measures(draft, [formula for sheet in sheets for formula in sheet.within("formulas", "formula")])
    return draft.finished()


def general_delay(draft: Draft, name: str, delay: Expression) -> Distribution:
    if is_density(delay):
        return distribution_of(draft, name, delay)
    draft.warn("transitions", name, f"its delay {delay} is not a density; it is read as the constant I[{delay}]")
    return Det(delay)


def _define(draft: Draft, gspn: Element, sheets: list[Element]) -> None:
    """A template takes the value that its measure pages agree on; `last-binding` is a leftover of the editor."""
    assigned: dict[str, set[str]] = {}
    for entry in (entry for sheet in sheets for entry in sheet.within("assignments", "assignment")):
        is_single = entry.get("bind-model", "single_value").lower() == "single_value"
        assigned.setdefault(entry.get("varname"), set()).add(entry.get("single-val") if is_single else "")
    definitions = []
    for node in (node for nodes in gspn.all("nodes") for node in nodes.all("constant", "template")):
        with node.blamed("parameters", name := node.need("name")):
            texts = assigned.get(name, set()) if node.tag == "template" else {node.need("value")}
            read = count_of if node.get("consttype").lower() == "integer" else expression_of
            definitions.append((name, read(min(texts)) if len(texts) == 1 and all(texts) else None, node.line))
    draft.define(definitions)


def _timing(draft: Draft, name: str, transition: Element) -> dict[str, Any]:
    kind = one_of("type of transition", transition.need("type"), ["EXP", "IMM", "GEN", "CONT"])
    if kind == "CONT":
        raise ModelError(_FLUID)
    if kind == "IMM":
        weight = never_negative(expression_of(transition.setting("weight", "1")))
        return {"delay": Immediate, "weight": weight, "priority": count_of(transition.setting("priority", "1"))}
    delay = expression_of(transition.setting("delay", "1"))
    if kind == "GEN":
        return {"delay": general_delay(draft, name, delay)}
    servers = transition.setting("nservers", "infinite")
    if servers.lower() in ("single", "1"):
        return {"delay": Exp(never_negative(delay))}
    if delay.operator in ("number", "name"):
        return {"delay": Exp(delay), "servers": "infinite" if servers.lower() == "infinite" else count_of(servers)}
    if not counts_tokens(delay):
        draft.warn("transitions", name, f"its rate {delay} is an expression, so it has one server, as in GreatSPN")
    return {"delay": Exp(never_negative(delay))}


def _arc(draft: Draft, arc: Element) -> None:
    if not (arc.get("tail") and arc.get("head")):
        raise ModelError(f"an arc at '{arc.get('tail') or arc.get('head')}' has a loose end; connect or remove it")
    kind = one_of("kind of arc", arc.get("kind") or arc.need("type"), ["input", "output", "inhibitor"])
    if kind not in ("inhibitor", draft.ends(arc.get("tail"), arc.get("head"))[2]):
        raise ModelError(f"the {kind} arc from '{arc.get('tail')}' to '{arc.get('head')}' runs the wrong way")
    draft.arc(arc.get("tail"), arc.get("head"), count_of(arc.setting("mult", "1")), kind == "inhibitor")


def _measures(draft: Draft, formulas: list[Element]) -> None:
    """A measure is named by its comment, or else by its text."""
    seen: set[tuple[str, str]] = set()
    names: set[str] = set()
    for formula in formulas:
        language, text = formula.get("language").lower(), " ".join((formula.get("expr") or formula.text).split())
        name = formula.get("comment", text)
        if language in ("all", *_TOOL_ACTIONS) or not text or (name, text) in seen:
            continue
        seen.add((name, text))
        if (name := text if name in names else name) not in names:
            names.add(name)
            draft.measure(name, formula.line, partial(_measure, language, text))
    if draft.measures and any(formula.get("language").lower() == "all" for formula in formulas):
        draft.add_basic_measures()


def _measure(language: str, text: str) -> Expression:
    if language not in ("perf", ""):
        raise ModelError(f"symspn has no {language.upper()} formulas")
    return measure_of(text)
