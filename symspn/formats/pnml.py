"""Reads PNML. The standard has no timing, so each family of tools has its own tags for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from symspn.errors import ModelError, shorten
from symspn.formats import pnml_mining, pnml_pipe
from symspn.formats.draft import Draft, chosen_page
from symspn.formats.pnml_labels import count_in, label
from symspn.formats.xml_tree import Element
from symspn.model.expression import number
from symspn.model.net import Net
from symspn.typed import one_of

DIALECTS = ("pipe", "storm", "pm4py", "prom")
_DECORATION = ("name", "graphics", "toolspecific")
_KNOWN = {
    "place": (*_DECORATION, "initialmarking", "capacity", "tagged"),
    "transition": (*_DECORATION, "rate", "timed", "priority", "infiniteserver", "orientation", "parameter", "tagged"),
    "arc": (*_DECORATION, "inscription", "type", "arctype", "arcpath", "tagged"),
}
_REFERENCES = ("referenceplace", "referencetransition")
_IN_A_NET = (*_DECORATION, *_KNOWN, *_REFERENCES, "page", "finalmarkings", "variables")
_OF_PIPE = ("token", "tokenclass", "definition", "stategroup", "labels", "label")


def read(root: Element, path: Path, page: str | None, dialect: str | None) -> Net:
    holders = [root, *root.all("module")]
    nets = [(label(net, "name") or net.get("id"), (holder, net)) for holder in holders for net in holder.all("net")]
    with root.blamed():
        holder, net = chosen_page(nets, page)
    if net.all("declaration") or net.get("type").lower().endswith(("symmetricnet", "hlpng", "highlevelnet")):
        raise net.error("the net is coloured; unfold it first")
    parts = list(_flattened(net))
    places, transitions, arcs = ([part for part in parts if part.tag == tag] for tag in _KNOWN)
    for part in (*places, *transitions, *arcs):
        part.allow_only(_KNOWN[part.tag])
        if label(part, "tagged").lower() == "true":
            raise part.error(
                f"<{part.tag}> '{part.get('id')}' is for a tagged token, which is a colour; remove the tag"
            )
    is_mined = any(map(pnml_mining.properties, transitions))
    draft = Draft(path, label(net, "name"))
    names = _names(draft, [*places, *transitions], by_label=is_mined)
    timing = pnml_mining.Timing(draft, parts, dialect) if is_mined else pnml_pipe.Timing(draft, parts, dialect)
    for place in places:
        with place.blamed("places", name := names[place.get("id")]):
            draft.place(place.get("id"), name, place.line, timing.tokens(place))
    for transition in transitions:
        with transition.blamed("transitions", name := names[transition.get("id")]):
            draft.transition(transition.get("id"), name, transition.line)
            draft.transitions[name] |= timing.keys(name, transition)
    _connect(draft, parts)
    timing.finish([*parts, *holder.children])
    others = {name: label(node, "name") for node in (*places, *transitions) for name in [names[node.get("id")]]}
    draft.label({name: id if name != id else others[name] for id, name in names.items()})
    return draft.finished()


def _flattened(page: Element) -> Iterator[Element]:
    page.allow_only([*_IN_A_NET, *_OF_PIPE])
    for child in page.children:
        if child.tag == "variables" and child.children:
            raise child.error("the net has data variables, which are not supported; model them with places")
        yield from _flattened(child) if child.tag == "page" else [child]


def _names(draft: Draft, nodes: list[Element], by_label: bool) -> dict[str, str]:
    """PIPE's expressions go by ids. The ids of mined nets mean nothing, but their labels may repeat."""
    labels = {node.need("id"): " ".join(label(node, "name").split()) for node in nodes}
    taken = Counter([*labels.values(), *(id for id, text in labels.items() if id != text)])
    return {
        id: text if by_label and text and taken[text] == 1 and "`" not in text else id for id, text in labels.items()
    }


def _connect(draft: Draft, parts: list[Element]) -> None:
    references = {part.need("id"): part.need("ref") for part in parts if part.tag in _REFERENCES}

    def node(id: str) -> str:
        for _ in range(100):
            if id not in references:
                return id
            id = references[id]
        raise ModelError(f"the reference '{shorten(id)}' leads to no node; correct it")

    resets = []
    for arc in (part for part in parts if part.tag == "arc"):
        with arc.blamed():
            stated = next((kind.get("value") for kind in arc.all("type")), "") or label(arc, "type")
            stated = stated or label(arc, "arctype") or arc.get("type", "normal")
            kind = one_of("type of arc", stated, ["normal", "inhibitor", "inhibition", "reset"])
            source, target = node(arc.need("source")), node(arc.need("target"))
            if kind == "reset":
                resets.append(draft.ends(source, target))
            else:
                count = draft.resolved(count_in(label(arc, "inscription") or "1"))
                is_blank = kind != "normal" and count == number(0)
                draft.arc(source, target, None if is_blank else count, kind != "normal")
    for place, transition, _ in resets:
        keys = draft.transitions[transition]
        keys.setdefault("update", {})[place] = keys["output"].get(place, number(0))
