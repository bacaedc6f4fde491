"""The text of PNML's labels."""

from __future__ import annotations

import re

from symspn.errors import ModelError, shorten
from symspn.formats.xml_tree import Element
from symspn.model.expression import Expression, number
from symspn.model.grammar import parse


def label(node: Element, tag: str) -> str:
    """The standard has it in <text>, and PIPE in <value>."""
    found = node.all(tag)
    if len(found) > 1:
        raise found[1].error(f"<{tag}> is given twice; keep one")
    return next((part.text for entry in found for part in [*entry.all("text", "value"), entry]), "")


def expression_in(text: str) -> Expression:
    """PIPE writes #(place), or #(place, colour), for tokens."""
    return parse(re.sub(r"#\(\s*([^(),`]+?)\s*(?:,[^(),]*)?\)", r"#`\1`", text))


def count_in(text: str) -> Expression:
    """A number, or PIPE's pairs of a colour and a number, of which one may be in use."""
    words = _words(text)
    if len(words) == 1 or not re.match(r"[^\W\d]", text):
        return expression_in(text)
    if len(words) % 2:
        raise ModelError(f"cannot read '{shorten(text)}'; expected a number, or a colour and a number")
    used = [count for count in words[1::2] if count != "0"]
    if len(used) > 1:
        raise ModelError(f"'{shorten(text)}' has tokens of several colours; unfold the net first")
    return expression_in(used[0]) if used else number(0)


def colours_in(text: str) -> set[str]:
    words = _words(text)
    pairs = zip(words[::2], words[1::2], strict=False) if re.match(r"[^\W\d]", text) else ()
    return {colour for colour, count in pairs if count != "0"}


def _words(text: str) -> list[str]:
    """Split at the commas, other than that of #(place, colour)."""
    return [word.strip() for word in re.split(r",(?![^(),]*\))", text)]
